"""Runs of two studies are never mixed, and what is stored serves wherever it still holds."""

import dataclasses
import random
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.simulation.checkpoints.fingerprints import fingerprint
from suq_jax.simulation.study import DEFAULT_REPLICATIONS
from tests.simulation.checkpoints.folders import as_if_from_another_version, contents, halve, make_fail


@dataclasses.dataclass(frozen=True)
class Level(sm.Submodel):
    mean: float = 0.0
    kind: str | None = None
    group: str | None = None
    units: int | None = None

    def draw(self, key, count):
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return sm.Draws(self.mean + rng.normal(size=count), np.float64(self.mean), self.units, kind=self.kind)


def total(rng, models):
    return models["a"] + models["b"] + rng.normal()


def study(folder, simulator=total, a=None, b=None, **options):
    submodels = {"a": a or Level(), "b": b or Level(5.0)}
    options = {"key": 0, "instances": 4, "stacks": 2, "replications": 4, "batch_size": 8} | options
    with ThreadPoolExecutor(1) as here:
        return suq.quantify(suq.host(simulator), submodels, checkpoint=folder, executor=here, **options)


def assert_refused(folder, named, *arguments, **options):
    before = contents(folder)
    with pytest.raises(suq.SuqError, match=f"another study.*{named}"):
        study(folder, *arguments, **options)
    assert contents(folder) == before


@pytest.fixture
def drawn(monkeypatch):
    """The means of the submodels that are drawn. It hooks `in_group`, which a fingerprint does not see."""
    means = []
    monkeypatch.setattr(sm.Submodel, "in_group", lambda self, members: means.append(self.mean) or self)
    return means


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"a": Level(0.001)}, "settings or data of 'a'"),
        ({"a": Level(kind="posterior")}, "kinds"),
        ({"a": suq.Fixed(0.0)}, "'a'"),
        ({"a": Level(group="a"), "b": Level(5.0, group="a")}, ""),
    ],
)
def test_another_submodel_is_refused(change, named, tmp_path):
    study(tmp_path)
    assert_refused(tmp_path, named, **change)


def test_a_limit_that_lowers_the_replications_is_another_study(tmp_path):
    study(tmp_path, replications=DEFAULT_REPLICATIONS, max_runs=48)
    assert_refused(tmp_path, "sizes or design of the main runs", replications=DEFAULT_REPLICATIONS, max_runs=32)


def test_a_corrected_declaration_counts_and_refits_that_submodel_alone(tmp_path, drawn):
    expected = study(None, b=Level(5.0, units=3))
    assert str(study(tmp_path)) != str(expected)
    halve(tmp_path)
    drawn.clear()
    assert str(study(tmp_path, b=Level(5.0, units=3))) == str(expected)
    assert drawn == [5.0]


def test_fixed_values_that_differ_by_state_are_recognised(tmp_path):
    def run(last):
        submodels = [{"a": Level(), "b": suq.Fixed(value)} for value in (1.0, last)]
        simulator = suq.host(lambda rng, models, state: total(rng, models))
        options = {"key": 0, "instances": 4, "stacks": 2, "replications": 2, "checkpoint": tmp_path}
        with ThreadPoolExecutor(1) as here:
            suq.quantify(simulator, submodels, states=np.zeros(2), executor=here, **options)

    run(2.0)
    with pytest.raises(suq.SuqError, match=r"another study.*fixed data"):
        run(3.0)


def test_the_methods_of_an_instance_are_part_of_a_host_simulator(tmp_path, monkeypatch):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Line:
        slope: np.ndarray

        def at(self, x):
            return self.slope * x

    options = {"simulator": lambda rng, m: m["a"].at(rng.normal()), "a": suq.Instances(Line(np.arange(1.0, 5.0)))}
    study(tmp_path, **options)
    monkeypatch.setattr(Line, "at", lambda self, x: self.slope + x)
    assert_refused(tmp_path, "simulator", **options)


def test_a_table_is_recognised_by_its_index_too():
    rates = pd.Series([1.0, 2.0], index=["day", "night"])
    swapped = rates.set_axis(["night", "day"])
    assert fingerprint(rates) == fingerprint(rates.copy()) != fingerprint(swapped)
    assert fingerprint(rates.to_frame()) != fingerprint(swapped.to_frame())


def test_a_rerun_looks_at_every_state(tmp_path):
    def run(states):
        simulator = suq.host(lambda rng, models, state: rng.normal() + state)
        with ThreadPoolExecutor(1) as here:
            suq.simulate(simulator, {}, states=states, key=0, replications=2, checkpoint=tmp_path, executor=here)

    states = np.arange(100.0)
    run(states)
    as_if_from_another_version(tmp_path)
    states[41] += 1
    with pytest.raises(suq.SuqError, match=r"another study.*states"):
        run(states)


def test_where_a_stage_is_lost_a_later_one_decides(tmp_path):
    expected = study(tmp_path, shapley=True).to_frame()
    for chunk in tmp_path.glob("chunk-0*"):
        chunk.unlink()
    as_if_from_another_version(tmp_path)
    assert_refused(tmp_path, "simulator", lambda rng, models: 2 * total(rng, models), shapley=True)
    assert study(tmp_path, shapley=True).to_frame().equals(expected)


def test_the_runs_of_another_simulator_are_set_aside(tmp_path):
    expected = study(tmp_path / "ours").to_frame()
    study(tmp_path / "theirs", lambda rng, models: -total(rng, models))
    shutil.copy(min((tmp_path / "theirs").glob("chunk-*")), tmp_path / "ours")
    with pytest.warns(suq.SuqWarning, match="belongs to another study"):
        assert study(tmp_path / "ours").to_frame().equals(expected)


@pytest.mark.parametrize("broken", [lambda rng, models: 1 / 0, lambda: 0], ids=["fails", "takes no arguments"])
def test_fits_outlast_a_simulator_that_never_ran(broken, tmp_path, drawn):
    expected = study(None).to_frame()
    with pytest.raises(suq.SuqError):
        study(tmp_path, broken)
    drawn.clear()
    assert study(tmp_path).to_frame().equals(expected)
    assert not drawn


def test_fits_alone_bar_no_other_study(tmp_path):
    with pytest.raises(suq.SuqError):
        study(tmp_path, lambda: 0)
    assert study(tmp_path, a=Level(1.0)).to_frame().equals(study(None, a=Level(1.0)).to_frame())


def test_the_warnings_of_stored_runs_are_repeated_as_long_as_they_last(tmp_path):
    for _ in ("run", "read back"):
        with pytest.warns(suq.SuqWarning, match="`key`|`rng`"):
            study(tmp_path, lambda rng, models: models["a"] + random.SystemRandom().random())
    for chunk in tmp_path.glob("chunk-*"):
        chunk.unlink()
    study(tmp_path)


@pytest.mark.parametrize(
    ("method", "pattern", "change"),
    [
        ("read_bytes", "study.json", {}),
        ("read_bytes", "instances-*", {"a": Level(1.0)}),
        ("iterdir", None, {"simulator": lambda rng, models: rng.normal()}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*could not be read")
def test_an_error_in_reading_lets_no_other_study_in(method, pattern, change, tmp_path, monkeypatch):
    study(tmp_path)
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        make_fail(patch, method, min(tmp_path.glob(pattern)) if pattern else tmp_path)
        with pytest.raises(suq.SuqError, match="try again"):
            study(tmp_path, **change)
    assert contents(tmp_path) == before


def test_a_folder_that_takes_no_files_is_refused_before_any_fit(tmp_path, monkeypatch, drawn):
    def read_only(**options):
        raise OSError("Read-only file system")

    monkeypatch.setattr("tempfile.TemporaryFile", read_only)
    with pytest.raises(suq.SuqError, match="Read-only"):
        study(tmp_path)
    assert not drawn
