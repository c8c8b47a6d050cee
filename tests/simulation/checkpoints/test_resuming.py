import errno
import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import suq_jax as suq
from suq_jax.simulation.batched import BatchedEvaluator
from suq_jax.simulation.checkpoints.fingerprints import fingerprint


def simulator(key, models):
    return {"y": models["a"] + jax.random.normal(key), "z": models["a"] > 1}


def study(simulator=simulator, data=(0.0, 1.0, 2.0, 3.0), **options):
    options = {"key": 0, "instances": 4, "stacks": 2, "replications": 6, "batch_size": 6} | options
    return suq.quantify(simulator, {"a": suq.Instances(list(data))}, **options).to_frame()


@pytest.fixture
def evaluated(monkeypatch):
    """The starts of the chunks that are computed."""
    starts, evaluate = [], BatchedEvaluator.evaluate
    monkeypatch.setattr(BatchedEvaluator, "evaluate", lambda self, a, b: starts.append(a) or evaluate(self, a, b))
    return starts


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space left"), suq.SuqError)],
)
def test_resumes_after_ctrl_c_or_a_full_disk(tmp_path, monkeypatch, evaluated, failure, raised):
    expected, save, saved = study(), np.savez, []

    def fail_in_the_fourth(file, *arrays, **named):
        if len(saved) == 3:
            file.write(b"half a chunk")
            raise failure
        saved.append(named["start"])
        save(file, *arrays, **named)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fail_in_the_fourth)
        with pytest.raises(raised):
            study(checkpoint=tmp_path)
    evaluated.clear()
    assert study(checkpoint=tmp_path).equals(expected)
    assert sorted(evaluated + saved) == list(range(0, 48, 6))


def test_resumes_with_another_batch_size(tmp_path, evaluated):
    expected = study(checkpoint=tmp_path)
    min(tmp_path.glob("chunk-*")).unlink()
    evaluated.clear()
    np.testing.assert_allclose(study(checkpoint=tmp_path, batch_size=12)["y"], expected["y"], rtol=1e-6)
    assert evaluated == [0]


KILLED_SCRIPT = """
import os, pathlib, signal, sys, time
from concurrent.futures import ThreadPoolExecutor
import jax, suq_jax as suq
folder = pathlib.Path(sys.argv[1])
class Model:
    scale = 2.0
    def run(self, rng):
        return self.scale * rng.normal()
def simulator(rng, models):
    if os.getenv("DIE") and len(list(folder.glob("host/chunk-*"))) >= 3:
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.05)
    return Model().run(rng)
suq.simulate(lambda key, m: jax.nn.relu(jax.random.normal(key)), {}, key=0, replications=4, checkpoint=folder / "jax")
options = dict(key=0, replications=40, checkpoint=folder / "host", executor=ThreadPoolExecutor(1))
print(suq.simulate(suq.host(simulator), {}, **options).tolist())
"""


def test_a_new_process_resumes_after_a_kill(tmp_path, monkeypatch):
    command = [sys.executable, "-c", KILLED_SCRIPT, tmp_path]
    monkeypatch.setenv("DIE", "1")
    assert subprocess.run(command).returncode == -signal.SIGKILL
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/chunk-*")}
    monkeypatch.delenv("DIE")
    resumed = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    with ThreadPoolExecutor(1) as here:
        expected = suq.simulate(suq.host(lambda rng, m: 2.0 * rng.normal()), {}, key=0, replications=40, executor=here)
    assert resumed == expected.tolist()
    assert len(kept) > 3
    assert all(path.stat().st_mtime_ns == written for path, written in kept.items())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"key": 1}, "key"),
        ({"replications": 7}, "sizes"),
        ({"data": (0.0, 1.0, 2.0, 3.5)}, "data"),
        ({"simulator": lambda key, m: {"y": m["a"] - jax.random.normal(key), "z": m["a"] > 1}}, "simulator"),
    ],
)
def test_another_studys_checkpoint_is_refused_and_left_alone(tmp_path, change, named):
    study(checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(suq.SuqError, match=f"another study.*{named}"):
        study(checkpoint=tmp_path, **change)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("damage", ["truncated", "flipped", "foreign"])
def test_a_damaged_chunk_is_recomputed(tmp_path, evaluated, damage):
    expected, _ = study(checkpoint=tmp_path / "ours"), study(checkpoint=tmp_path / "theirs", key=1)
    chunk = min((tmp_path / "ours").glob("chunk-*"))
    content, first = chunk.read_bytes(), expected["y"].to_numpy()[:1].tobytes()
    foreign = (tmp_path / "theirs" / chunk.name).read_bytes()
    chunk.write_bytes(
        {"truncated": content[:-40], "flipped": content.replace(first, first[::-1]), "foreign": foreign}[damage]
    )
    evaluated.clear()
    with pytest.warns(suq.SuqWarning, match="damaged"):
        assert study(checkpoint=tmp_path / "ours").equals(expected)
    assert evaluated == [0]
    assert (tmp_path / "ours" / f"damaged-1-{chunk.name}").exists()
    assert study(checkpoint=tmp_path / "ours").equals(expected)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "study.json").write_text('{"format_version": 3, "study": {}}')
    with pytest.raises(suq.SuqError, match="newer"):
        study(checkpoint=tmp_path)


def test_a_python_simulator_is_recognised_by_its_code_and_the_values_it_reads():
    def defined(source):
        namespace = {"__name__": "__main__"}
        exec(source, namespace)
        return fingerprint(namespace["f"])

    source = "RATE = 2\nclass M:\n  def go(self, n=3): return RATE + n\ndef f(rng, m): return M().go()"
    assert defined(source) == defined("\n\n" + source)
    for old, new in [("RATE = 2", "RATE = 3"), ("RATE + n", "RATE - n"), ("n=3", "n=4")]:
        assert defined(source) != defined(source.replace(old, new))


@pytest.mark.parametrize(
    "source", ["import plant.line\nf = lambda: plant.line.run()", "def f():\n from plant.line import run"]
)
def test_an_edit_in_the_users_package_changes_the_simulator(tmp_path, monkeypatch, source):
    (tmp_path / "plant").mkdir()
    (tmp_path / "plant" / "__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)

    def written(value):
        (tmp_path / "plant" / "line.py").write_text(f"def run(): return {value}")
        namespace = {"__name__": "__main__"}
        exec(source, namespace)
        digest = fingerprint(namespace["f"])
        sys.modules.pop("plant", None), sys.modules.pop("plant.line", None)
        return digest

    assert written(1.0) == written(1.0) != written(222.0)


def test_fingerprints_see_into_library_closures_and_survive_linked_objects():
    assert fingerprint(jax.nn.initializers.constant(1.0)) != fingerprint(jax.nn.initializers.constant(5.0))
    stations = [{"rate": 1} for _ in range(30)]
    for station in stations:
        station["neighbours"] = stations
    before = fingerprint(stations)
    stations[-1]["rate"] = 2
    assert fingerprint(stations) != before


def test_a_simulator_with_a_callback_resumes(tmp_path, evaluated):
    def calling(key, models):
        return jax.pure_callback(
            np.square, jax.ShapeDtypeStruct((), np.float32), models["a"], vmap_method="expand_dims"
        )

    expected = study(calling, checkpoint=tmp_path)
    evaluated.clear()
    assert study(calling, checkpoint=tmp_path).equals(expected)
    assert not evaluated
