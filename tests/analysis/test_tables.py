from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import suq_jax as suq
from suq_jax.analysis.runs import Runs, Source
from suq_jax.simulation.designs.hypercube import stacked_hypercubes

VERSION_1 = Path(__file__).parent / "result_version_1.parquet"


@pytest.fixture(scope="module")
def result(make_result):
    return make_result(np.random.default_rng(0), lambda a, b: 2 * a + b, sources=2, instances=16)[0]


def test_analyze_reads_text_labels_in_any_order(result, tmp_path):
    frame = result.to_frame().sample(frac=1, random_state=0)
    frame.assign(a="fit " + frame["a"].astype(str)).to_csv(tmp_path / "runs.csv", index=False)
    again = suq.analyze(tmp_path / "runs.csv", kpi="y", submodels=["a", "b"])
    pd.testing.assert_frame_equal(again.attribution(), result.attribution(), atol=1e-6)
    assert again.interval().width == pytest.approx(result.interval().width)


def test_unequal_replications_and_missing_configurations(result):
    frame = result.to_frame()
    frame = frame[(frame["configuration"] % 5 > 0) & (frame["replication"] <= frame["configuration"] % 7)]
    again = suq.analyze(frame, kpi="y", submodels=["a", "b"])
    np.testing.assert_allclose(np.sort(again.means()), np.sort(frame.groupby("configuration")["y"].mean()))
    table, counts = again.attribution(), frame.groupby("configuration").size()
    assert table["variance"]["noise"] == pytest.approx((1 / counts).mean(), rel=0.25)
    np.testing.assert_allclose(table["variance"][:2], result.attribution()["variance"][:2], rtol=0.3)


def test_rows_at_the_estimates_centre_the_interval(result):
    centre = pd.DataFrame({"a": "estimate", "b": "estimate", "y": [4.0, 6.0, 5.5]})
    with pytest.warns(suq.SuqWarning, match=r"far from its value at the point estimates.*a, b have no declared kind"):
        again = suq.analyze(pd.concat([result.to_frame(), centre]), kpi="y", submodels=["a", "b"])
    assert again.interval().estimate == pytest.approx(centre["y"].mean())
    interval = again.interval(method="conventional")
    assert interval.high == pytest.approx(centre["y"].mean() + 2.919986 * centre["y"].sem())


def test_columns_with_the_same_labels_are_one_source(result):
    frame = result.to_frame().assign(c=lambda frame: frame["a"])
    assert list(suq.analyze(frame, kpi="y", submodels=["a", "b", "c"]).attribution().index[:2]) == ["a+c", "b"]


@pytest.mark.parametrize(
    ("change", "message"),
    [({"y": np.nan}, "'y'"), ({"y": "n/a?"}, "'y'"), ({"b": 1}, "only the instance"), ({"a": None}, "'a'")],
)
def test_bad_tables(result, change, message):
    with pytest.raises(suq.SuqError, match=message):
        suq.analyze(result.to_frame().assign(**change), kpi="y", submodels=["a", "b"])


NAMES = st.sampled_from(["a", "run", "state", "replication", "=1+1", "λ <b>", "wait"])


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(
    kpis=st.sets(NAMES, min_size=1, max_size=2),
    submodels=st.sets(NAMES, max_size=3),
    states=st.sampled_from([None, 1, 3]),
    centred=st.booleans(),
    dtype=st.sampled_from([np.float32, np.float64, np.int32]),
    seed=st.integers(0, 99),
)
def test_load_restores_every_analysis(tmp_path_factory, kpis, submodels, states, centred, dtype, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("saved") / "result.parquet"

    def runs(names):
        sources = tuple(Source(name, (name,), (0, 1, 2, 3), units=9, observations=9) for name in sorted(names))
        design = np.stack([stacked_hypercubes(rng, [4] * len(names), 12) for _ in range(states or 1)])
        counts = rng.integers(2, 5, 12)
        outputs = {kpi: rng.normal(0, 9, (states or 1, counts.sum())).astype(dtype) for kpi in sorted(kpis)}
        return Runs(sources, design, counts, outputs)

    extras = {"diagnostics": {"a": {"r_hat": np.float32(1.5)}}, "settings": {"key": [0, seed]}}
    parts = {"design": runs(submodels)} | ({"centre": runs([])} if centred else {})
    saved = suq.Result(parts, has_states=bool(states), **extras)
    saved.save(path)
    loaded = suq.load(path)
    assert (str(loaded), loaded.settings, loaded.states) == (str(saved), saved.settings, states)
    pd.testing.assert_frame_equal(loaded.to_frame(), saved.to_frame())
    for kpi in kpis:
        pd.testing.assert_frame_equal(loaded.attribution(kpi=kpi), saved.attribution(kpi=kpi))
        observed = np.zeros(states or 1)
        assert loaded.bias(observed, kpi=kpi) == saved.bias(observed, kpi=kpi)


def test_a_version_1_file_opens_here_and_in_pandas():
    loaded, frame = suq.load(VERSION_1), pd.read_parquet(VERSION_1)
    assert (loaded.kpis, loaded.states, loaded.settings["stacks"]) == (("cost", "wait"), 2, 2)
    centre = frame[frame["run"] == "centre"].groupby("state")["wait"].mean()
    np.testing.assert_allclose(loaded.interval(kpi="wait").estimate, centre, rtol=1e-6)
    assert list(loaded.attribution(kpi="cost").index[:2]) == ["day", "c"]
    assert list(loaded.attribution(kpi="cost", within_groups=True).index[:3]) == ["a", "b", "c"]
    np.testing.assert_array_equal(loaded.to_frame()["cost"], frame["cost"][frame["run"] == "design"])


def test_files_that_cannot_be_loaded(tmp_path):
    table, path = pq.read_table(VERSION_1), tmp_path / "file.parquet"
    with pytest.raises(suq.SuqError, match="Cannot open"):
        suq.load(path)
    path.write_bytes(VERSION_1.read_bytes()[:-100])
    with pytest.raises(suq.SuqError, match="truncated"):
        suq.load(path)
    for changed, message in [
        (table.replace_schema_metadata({"suq_jax": '{"format_version": 99}'}), "version 99.*Upgrade"),
        (table.replace_schema_metadata({}), "use `analyze`"),
        (table.slice(1), "edited"),
    ]:
        pq.write_table(changed, path)
        with pytest.raises(suq.SuqError, match=message):
            suq.load(path)


def test_a_failed_save_keeps_the_old_file(result, tmp_path, monkeypatch):
    def fill_the_disk(writer, table):
        raise OSError(28, "No space left on device")

    result.save(tmp_path / "result.parquet")
    monkeypatch.setattr(pq.ParquetWriter, "write_table", fill_the_disk)
    with pytest.raises(suq.SuqError, match="No space"):
        result.save(tmp_path / "result.parquet")
    assert [str(suq.load(path)) for path in tmp_path.iterdir()] == [str(result)]


def test_streams_reused_in_every_configuration_get_a_warning(result):
    frame = result.to_frame()
    frame["y"] += np.random.default_rng(1).normal(size=10)[frame["replication"]]
    with pytest.warns(suq.SuqWarning, match="same 'replication' share their noise"):
        suq.analyze(frame, kpi="y", submodels=["a", "b"])


def test_mistaken_uses_of_a_result_name_the_fix(tmp_path):
    result = suq.analyze(pd.DataFrame({"a": [0, 0, 1, 1], "y": [1.0, 2, 4, 6]}), kpi="y", submodels=["a"])
    with pytest.warns(suq.SuqWarning, match="will hold Parquet"):
        result.save(tmp_path / "runs.csv")
    with pytest.raises(suq.SuqError, match="kpi="):
        result.interval("y")
    with pytest.raises(suq.SuqError, match="`simulate`"):
        suq.validate([1.0, 2.0], result, key=0)
