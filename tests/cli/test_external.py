import errno
import json

import numpy as np
import pandas as pd
import pytest

from suq_jax.io.tables import read_table

SMALL = "--instances", 2, "--stacks", 1, "--replications", 2


@pytest.fixture
def data(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"day": np.arange(200) % 10, "time": rng.normal(10, 4, 200), "note": "=1+1", "code": "007"})
    frame.to_csv(tmp_path / "data.csv", sep=";", decimal=",", index=False)
    return tmp_path / "data.csv", frame


def test_a_study_goes_out_to_another_tool_and_comes_back(suq, data, tmp_path):
    (path, frame), out = data, tmp_path / "study"
    submodels = ["--fit", "service", "normal", path, "time", "--resample", "history", path, "--given", "policy", 4]
    suq("design", *submodels, "--out", out, "--replications", 8)
    runs, service, history = (
        pd.read_csv(out / f"{name}.csv", dtype={"code": str}) for name in ("runs", "service", "history")
    )
    assert runs["seed"].is_unique
    assert set(history.groupby("instance").size()) == {200}
    assert (set(history["note"]), set(history["code"])) == ({"'=1+1"}, {"007"})

    # The other tool: output = service mean + half the history's mean + noise. The policy does nothing.
    means = history.astype({"instance": str}).groupby("instance")["time"].mean()
    noise = np.array([np.random.default_rng(seed).normal(0, 0.2) for seed in runs["seed"]])
    first, second = (
        runs["service"].astype(str).map(service.set_index("instance")["mean"]),
        runs["history"].astype(str).map(means) / 2,
    )
    runs.assign(**{"Cost, total": first + second + noise}).sample(frac=0.9, random_state=0).to_excel(
        tmp_path / "runs.xlsx"
    )
    command = ["analyze", tmp_path / "runs.xlsx", "--kpi", "cost, total", "--submodels", "service, history,policy"]
    command += ["--bootstrap", "service,history", "--posterior", "policy"]
    found = json.loads(suq(*command, "--json").stdout)["kpis"]["cost, total"]

    error = frame["time"].std() / np.sqrt(200) * np.sqrt(1.25)
    assert found["interval"]["estimate"] == pytest.approx(1.5 * frame["time"].mean(), abs=4 * error / 8)
    assert found["interval"]["high"] - found["interval"]["low"] == pytest.approx(
        2 * 1.645 * error, rel=4 / np.sqrt(128)
    )
    variances = {row["source"]: row["variance"] for row in found["attribution"]}
    assert list(variances)[:3] == ["service", "history", "policy"]
    assert variances["service"] == pytest.approx(first[runs["service"] != "estimate"].var(), rel=0.1)


def test_clusters_are_resampled_together(suq, data, tmp_path):
    (path, frame), out = data, tmp_path / "study"
    suq("design", "--fit", "a", "normal", path, "time", "--resample", "b", path, "--cluster", "day", "--out", out)
    runs, fitted, rows = (
        pd.read_csv(out / f"{name}.csv", dtype={"instance": str, "a": str, "b": str}) for name in ("runs", "a", "b")
    )
    assert runs["a"].equals(runs["b"])
    assert (rows.groupby(["instance", "day"]).size() % 20 == 0).all()
    means = fitted.set_index("instance")["mean"]
    np.testing.assert_allclose(rows.groupby("instance")["time"].mean()[means.index], means)
    assert means["estimate"] == pytest.approx(frame["time"].mean())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "at least one submodel"),
        (["--given", "../up", 4], "will name a file"),
        (["--given", "a", 4, "--given", "A", 4], "Two submodels"),
        (["--given", "a", 4, "--instances", 10**6, "--stacks", 10**6], "Lower the instances"),
        (["--given", "a", 4, "--instances", 10**9], "2<=x<=1000000"),
        (["--given", "a", 4, "--instances", 10**6, "--stacks", 1000, "--replications", 1], "Lower the instances"),
    ],
)
def test_bad_designs_write_nothing(suq, tmp_path, flags, message):
    assert message in suq("design", *flags, "--out", tmp_path / "study", exit_code=2).stderr
    assert not list(tmp_path.iterdir())


def test_a_design_never_goes_beside_its_inputs(suq, data):
    assert "not empty" in suq("design", "--resample", "data", data[0], "--out", data[0].parent, exit_code=2).stderr


def test_one_stack_gives_an_interval_and_says_why_there_are_no_shares(suq, tmp_path):
    rng = np.random.default_rng(0)
    pd.DataFrame({"a": np.arange(20) // 2, "b": 9 - np.arange(20) // 2, "y": rng.normal(size=20)}).to_csv(
        tmp_path / "runs.csv"
    )
    done = suq("analyze", tmp_path / "runs.csv", "--kpi", "y", "--submodels", "a,b")
    assert "90% interval" in done.stdout
    assert "cannot be told apart" in done.stderr


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_text_is_copied_as_it_was_written(suq, tmp_path, suffix):
    columns = {
        "version": ["1.1", "1.10", "2.0", "1.1"],
        "phone": ["+4420794600", "+4420794601", "", "+4420794603"],
        "account": ["12345678901234567891", "NA", "12345678901234567892", "1"],
        "room": ["12", "12b", "14", "15"],
        "note": ["=1+1", "-", "Zoe\u0308\xa0B", "1.0"],
    }
    pd.DataFrame(columns).to_csv(tmp_path / "data.csv", index=False)
    suq("design", "--resample", "a", tmp_path / "data.csv", "--out", tmp_path / "out", "--format", suffix, *SMALL)
    table = read_table(tmp_path / "out" / f"a.{suffix}")
    table = table.select(table.labels("instance") == "estimate")
    assert {name: table.as_written(name).tolist() for name in columns} == columns


def test_a_design_that_fails_halfway_leaves_no_files(suq, tmp_path):
    (tmp_path / "data.csv").write_text("note\na\x07b\nc\n")
    flags = "--resample", "a", tmp_path / "data.csv", "--out", tmp_path / "out", "--format", "xlsx"
    assert "control character" in suq("design", *flags, *SMALL, exit_code=2).stderr
    assert not (tmp_path / "out").exists()


def test_totals_and_averages_are_no_runs_and_a_failed_write_costs_no_result(suq, tmp_path, monkeypatch):
    (tmp_path / "runs.csv").write_text("a,y\n0,10\n0,12\n1,20\n1,22\nTotal,64\nAverage,16\n")
    command = "analyze", tmp_path / "runs.csv", "--kpi", "y", "--submodels", "a", "--json"

    def fail(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("suq_jax.analysis.result.Result.save", fail)
    done = suq(*command, "--save", tmp_path / "runs.parquet", "--report", tmp_path / "page.html", exit_code=2)
    assert json.loads(done.stdout)["kpis"]["y"]["interval"]["estimate"] == 16
    assert "No space left" in done.stderr
    assert "Average" in (tmp_path / "page.html").read_text(encoding="utf-8")
