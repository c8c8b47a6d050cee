import json

import numpy as np
import pandas as pd
import pytest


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
    found = json.loads(suq(*command, "--json").stdout)["kpis"]["cost, total"]

    error = frame["time"].std() / np.sqrt(200) * np.sqrt(1.25)
    assert found["interval"]["estimate"] == pytest.approx(1.5 * frame["time"].mean(), abs=4 * error / 8)
    assert found["interval"]["high"] - found["interval"]["low"] == pytest.approx(
        2 * 1.645 * error, rel=4 / np.sqrt(128)
    )
    variances = {row["source"]: row["variance"] for row in found["attribution"]}
    assert list(variances)[:3] == ["service", "history", "policy"]
    assert variances["service"] == pytest.approx(first.var(), rel=0.1)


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
