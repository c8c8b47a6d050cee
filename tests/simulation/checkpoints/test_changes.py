"""A study resumes across changes that its user cannot help, and no others."""

import dataclasses
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.simulation.checkpoints import draws as stored_draws
from suq_jax.simulation.checkpoints.fingerprints import fingerprint
from suq_jax.submodels.resampling.resampler import Resampler
from tests.released import studies
from tests.simulation.checkpoints.folders import as_if_from_another_version, contents, halve, make_fail

RELEASED = Path(studies.__file__).parent / "ccc54ce"


@pytest.mark.parametrize("study", [studies.jax_study, studies.host_study, studies.comparison_study])
def test_resuming_fits_nothing(study, tmp_path, monkeypatch):
    expected = study().to_frame()
    study(checkpoint=tmp_path)
    halve(tmp_path)
    monkeypatch.setattr(Resampler, "run", lambda *arguments: pytest.fail("a submodel was fitted again"))
    pd.testing.assert_frame_equal(study(checkpoint=tmp_path).to_frame(), expected, check_exact=True)


ELSEWHERE = """
import sys, jax, numpy as np, suq_jax as suq
from suq_jax import submodels as sm
x = np.linspace(-2, 2, 40)
data = x, 1 + x + np.sin(9 * x)
submodels = {
    "line": suq.Posterior(sm.Linear(), data, method="nuts", chains=1, warmup=100, samples=200),
    "net": suq.Bootstrap(sm.MLPRegressor(hidden=(8,), steps=50), data),
}
def simulator(key, m):
    return m["line"](1.0) + m["net"](np.ones(1)) + 0.1 * jax.random.normal(key)
sizes = dict(instances=4, stacks=2, replications=4, batch_size=8)
print(suq.quantify(simulator, submodels, key=0, checkpoint=sys.argv[1], **sizes).means().tolist())
"""


def test_a_sampler_and_a_network_resume_on_another_processor(tmp_path):
    def run(flags):
        environment = os.environ | {"XLA_FLAGS": f"{os.getenv('XLA_FLAGS', '')} {flags}"}
        command = [sys.executable, "-c", ELSEWHERE, tmp_path]
        return json.loads(subprocess.run(command, env=environment, check=True, capture_output=True).stdout)

    expected = run("")
    halve(tmp_path)
    np.testing.assert_allclose(run("--xla_cpu_max_isa=AVX"), expected, rtol=1e-5)


def test_instances_whose_classes_are_not_found_get_their_stored_arrays(tmp_path, monkeypatch):
    class Unsteady(sm.Submodel):
        def draw(self, key, count):
            return sm.Draws(sm.NormalDistribution(np.random.default_rng().normal(size=count), np.ones(count)))

    def study():
        return suq.quantify(lambda key, m: m["a"].mean, {"a": Unsteady()}, checkpoint=tmp_path, **studies.SIZES).means()

    expected = study()
    halve(tmp_path)
    monkeypatch.setattr(stored_draws, "_loaded_classes", lambda module, name: ())
    np.testing.assert_array_equal(study(), expected)


def test_instances_that_are_not_arrays_are_refitted_and_must_agree(tmp_path, monkeypatch):
    def study():
        submodels = {"line": suq.Bootstrap(LinearRegression(), (studies.LOADS[:, None], studies.DELAYS))}
        simulator = suq.host(lambda rng, m: float(np.squeeze(m["line"](np.ones(1)))) + rng.normal())
        with ThreadPoolExecutor(1) as here:
            return suq.quantify(simulator, submodels, checkpoint=tmp_path, executor=here, **studies.SIZES).to_frame()

    expected = study()
    halve(tmp_path)
    assert study().equals(expected)
    fit = LinearRegression.fit
    monkeypatch.setattr(LinearRegression, "fit", lambda self, x, y, **options: fit(self, x, 2 * y, **options))
    with pytest.raises(suq.SuqError, match=r"another study.*submodels"):
        study()


def test_our_classes_may_move_and_gain_settings():
    def learner(module, *fields):
        return dataclasses.make_dataclass("Learner", fields, frozen=True, namespace={"__module__": module})

    old = learner("suq_jax.old", ("degree", int))
    new = learner("suq_jax.new.place", ("degree", int), ("penalty", float, 0.0))
    old.__module__ = "suq_jax.old"
    new.__module__ = "suq_jax.new.place"
    assert fingerprint([old, old(2)]) == fingerprint([new, new(2)])
    assert len({fingerprint(new(2)), fingerprint(new(3)), fingerprint(new(2, 0.5))}) == 3


@pytest.mark.parametrize("study", [studies.jax_study, studies.host_study])
def test_after_a_change_of_version_a_rerun_decides(study, tmp_path):
    expected = study(checkpoint=tmp_path).to_frame()
    halve(tmp_path)
    as_if_from_another_version(tmp_path, "simulator", "submodel 'gaps'")
    before = contents(tmp_path)
    original = studies.mean_wait if study is studies.jax_study else studies.host_workload
    with pytest.raises(suq.SuqError, match=r"another study.*simulator.*do not come out again"):
        study(lambda key, m: jax.tree.map(lambda kpi: 1.01 * kpi, original(key, m)), checkpoint=tmp_path)
    with pytest.raises(suq.SuqError, match=r"another study.*data"):
        study(gaps=studies.GAPS + 1e-9, checkpoint=tmp_path)
    assert contents(tmp_path) == before
    assert study(checkpoint=tmp_path).to_frame().equals(expected)
    assert json.loads((tmp_path / "study.json").read_text())["versions"]["jax"] == jax.__version__


def test_a_rerun_is_a_sample_that_finds_a_rare_branch(tmp_path):
    calls = []

    def study(penalty):
        def simulator(rng, models):
            calls.append(None)
            return rng.normal() + penalty * (rng.random() < 0.002)

        calls.clear()
        with ThreadPoolExecutor(1) as here:
            return suq.simulate(suq.host(simulator), {}, key=0, replications=4000, checkpoint=tmp_path, executor=here)

    expected = study(100.0)
    as_if_from_another_version(tmp_path, "simulator")
    np.testing.assert_array_equal(study(100.0), expected)
    assert 200 <= len(calls) <= 204  # One in twenty, the two extremes and two of the only case.
    with pytest.raises(suq.SuqError, match=r"another study"):
        study(50.0)


def test_another_learner_is_refused(tmp_path):
    def study(learner):
        suq.quantify(
            lambda key, m: m["a"].mean,
            {"a": suq.Bootstrap(learner, studies.GAPS)},
            checkpoint=tmp_path,
            **studies.SIZES,
        )

    study(sm.Exponential())
    with pytest.raises(suq.SuqError, match=r"another study.*settings"):
        study(sm.LogNormal())


def test_a_simulator_that_failed_before_any_run_may_be_mended(tmp_path):
    with pytest.raises(suq.SuqError, match="ZeroDivisionError"):
        studies.host_study(lambda rng, models: 1 / 0, checkpoint=tmp_path)
    assert studies.host_study(checkpoint=tmp_path).to_frame().equals(studies.host_study().to_frame())


@pytest.mark.parametrize("pattern", ["chunk-*", "instances-*", "design-*"])
def test_a_file_that_cannot_be_read_for_now_is_kept(pattern, tmp_path, monkeypatch):
    expected = studies.jax_study(checkpoint=tmp_path).to_frame()
    unlucky = min(tmp_path.glob(pattern))
    written = unlucky.stat().st_mtime_ns
    make_fail(monkeypatch, "read_bytes", unlucky)
    with pytest.warns(suq.SuqWarning, match="could not be read"):
        assert studies.jax_study(checkpoint=tmp_path).to_frame().equals(expected)
    assert unlucky.stat().st_mtime_ns == written


@pytest.mark.parametrize("name", ["jax", "host"])
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"key": 8}, "key"),
        ({"replications": 5}, "sizes"),
        ({"gaps": 1.01 * studies.GAPS}, "data"),
        ({"common_numbers": True}, "design"),
        ({"precision": 0.01}, "precision"),
    ],
)
def test_a_version_1_folder_refuses_another_study(name, change, named, tmp_path):
    folder = shutil.copytree(RELEASED / name, tmp_path / name)
    with pytest.raises(suq.SuqError, match=f"another study.*{named}"):
        studies.CHECKPOINTED[name](checkpoint=folder, **change)
    assert contents(folder) == contents(RELEASED / name)
