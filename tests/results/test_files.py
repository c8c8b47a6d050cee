import dataclasses
import datetime
import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import suq_jax as suq
from suq_jax import optimization as opt
from suq_jax import validation
from suq_jax.results import encoding, files
from suq_jax.results.base import BaseResult
from tests.report.conftest import build_history
from tests.results.test_contract import MAKERS, assert_same


class Rota(NamedTuple):
    early: int
    late: np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Policy:
    reorder: float


def solution(decision):
    return opt.Solution(decision, 1.0, 0.1, "budget", pd.DataFrame({"value": [2.0, 1.0]}), "Mean")


@pytest.fixture
def reopened(tmp_path):
    def reopen(result):
        result.save(tmp_path / "saved")
        return suq.load(tmp_path / "saved")

    return reopen


@pytest.mark.parametrize(
    "decision",
    [
        2**70,
        np.float32(0.1),
        {"b": [1, (2.5, None)], "a": np.array([[True]]), "c": -np.inf},
        {1: "one", (2, 3): np.array(["x", "等"])},
        {"$type": "tuple", "items": jnp.arange(3)},
        np.array(["fifo", 3], object),
    ],
)
def test_a_decision_comes_back_with_its_structure(decision, reopened):
    assert_same(reopened(solution(decision)).decision, decision)


def test_a_users_own_record_comes_back_as_a_named_tuple(reopened):
    saved = solution([Rota(3, np.arange(2)), Policy(0.5)])
    loaded = reopened(saved)
    rota, policy = loaded.decision
    assert (rota.early, rota.late.tolist(), policy.reorder) == (3, [0, 1], 0.5)
    assert str(loaded) == str(saved)


@pytest.mark.parametrize(("decision", "message"), [(len, "cannot be saved"), (jnp.ones(2, jnp.bfloat16), "float32")])
def test_what_no_file_can_hold_is_refused(decision, message, tmp_path):
    with pytest.raises(suq.SuqError, match=message):
        solution(decision).save(tmp_path / "saved")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "epochs",
    [
        pd.date_range("2025-03-29", periods=6, freq="12h", tz="Europe/Paris"),
        pd.period_range("2025-01", periods=6, freq="M"),
        pd.Index([datetime.date(2025, 1, day) for day in range(1, 7)]),
        pd.MultiIndex.from_product([["Mon", "Tue"], [8, 9, 10]], names=["day", "hour"]),
    ],
    ids=lambda epochs: type(epochs).__name__,
)
def test_epochs_keep_their_labels(epochs, reopened):
    simulated = pd.DataFrame({"wait": np.random.default_rng(0).normal(size=30)}, epochs.repeat(5))
    saved = suq.monitor(pd.DataFrame({"wait": np.zeros(6)}, epochs), simulated, key=0)
    assert_same(reopened(saved), saved)


def test_a_loaded_monitoring_or_state_goes_on(reopened):
    observed, simulated = build_history(["wait"], epochs=40)
    real, twin = observed.to_numpy()[:, 0], simulated.to_numpy().reshape(40, -1)
    earlier, whole = suq.monitor(real[:-1], twin[:-1], key=3), suq.monitor(real, twin, key=3)
    for state in (reopened(earlier).state, reopened(earlier.state)):
        step = validation.monitor_step(state, real[-1], twin[-1])[1]
        pd.testing.assert_frame_equal(step.table, whole.table)
        pd.testing.assert_frame_equal(step.transformed, whole.transformed[-1:])


def test_a_loaded_comparison_still_attributes(reopened):
    saved = MAKERS[opt.Comparison]()
    assert_same(reopened(saved).attribution(), saved.attribution())


def test_a_batch_of_selections_has_a_table_and_a_file(reopened):
    one = MAKERS[opt.Selection]()
    batch = reopened(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), one))
    pd.testing.assert_frame_equal(batch.to_frame().loc[1], one.to_frame(), check_index_type=False)
    assert "selections of shape (2,)" in batch._repr_html_()
    assert "selections of shape ()" in repr(jax.eval_shape(lambda: one))


def test_a_new_kind_needs_only_its_fields_and_three_methods(reopened, tmp_path, monkeypatch):
    monkeypatch.setattr(encoding, "STORED_CLASSES", dict(encoding.STORED_CLASSES))

    @dataclasses.dataclass(frozen=True)
    class Tally(BaseResult, stored_as="Tally"):
        _counts: np.ndarray

        def _sentences(self):
            return [f"There are {self._counts.sum()}."]

        def to_frame(self):
            return pd.DataFrame({"count": self._counts})

        def plot(self, *, ax=None):
            return ax.bar(range(len(self._counts)), self._counts)

    reopened(Tally(np.array([2, 5]))).report(tmp_path / "page.html")
    assert "There are 7." in (tmp_path / "page.html").read_text(encoding="utf-8")

    @dataclasses.dataclass(frozen=True)
    class Later(Tally, stored_as="Tally"):
        unit: str = "calls"

    assert suq.load(tmp_path / "saved").unit == "calls"
    Later(np.array([1])).save(tmp_path / "later")
    encoding.STORED_CLASSES["Tally"] = Tally
    with pytest.raises(suq.SuqError, match=r"a Tally with 'unit'.*Upgrade"):
        suq.load(tmp_path / "later")
    del encoding.STORED_CLASSES["Tally"]
    with pytest.raises(suq.SuqError, match=r"a 'Tally'.*Upgrade"):
        suq.load(tmp_path / "later")


def test_a_file_names_its_version_and_no_module(tmp_path):
    MAKERS[validation.Monitoring]().save(tmp_path / "saved")
    text = pq.read_schema(tmp_path / "saved").metadata[b"suq_jax"]
    assert json.loads(text)["format_version"] == files.FORMAT_VERSION
    assert b"suq_jax." not in text


def test_damage_anywhere_is_an_error_or_harmless(tmp_path):
    saved, path = solution({"level": np.arange(4.0)}), tmp_path / "saved"
    saved.save(path)
    whole, refused = path.read_bytes(), 0
    for place in range(0, len(whole), 37):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            loaded = suq.load(path)
        except suq.SuqError:
            refused += 1
        else:
            assert_same(loaded, saved)
    assert refused > len(whole) // 37 // 4


def test_another_type_than_the_expected_one_is_refused(tmp_path):
    solution(3).save(tmp_path / "saved")
    assert suq.load(tmp_path / "saved", expect=opt.Solution).decision == 3
    for expect, message in [(suq.Result, "holds a Solution, not a Result"), ("Solution", "must be a type")]:
        with pytest.raises(suq.SuqError, match=message):
            suq.load(tmp_path / "saved", expect=expect)
