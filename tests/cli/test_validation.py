import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from suq_jax import monitor, validate
from suq_jax.cli.main import main

VALUES = np.random.default_rng(0).normal(size=(12, 4, 2)).round(3)
VALUES[:, 0, 1] += 20
DAYS = pd.date_range("2024-03-10", periods=12)
REAL = pd.DataFrame({"day": DAYS, "wait": VALUES[:, 0, 0], "lost": VALUES[:, 0, 1]})
TWIN = pd.DataFrame(
    {
        "day": DAYS.repeat(3),
        "run": np.tile(range(3), 12),
        "wait": VALUES[:, 1:, 0].ravel(),
        "lost": VALUES[:, 1:, 1].ravel(),
    }
)
WIDE = pd.DataFrame(VALUES[..., 1], columns=["lost", "a", "b", "c"]).assign(day=DAYS, site="north")


@pytest.fixture
def run(tmp_path):
    def invoke(command, *arguments):
        words = []
        for index, argument in enumerate(arguments):
            if isinstance(argument, pd.DataFrame):
                argument.to_csv(tmp_path / f"table{index}.csv", index=False)
                argument = tmp_path / f"table{index}.csv"
            words.append(str(argument))
        return CliRunner().invoke(main, [command, *words], catch_exceptions=False)

    return invoke


def test_long_tables_are_matched_by_value_and_give_the_library_result(run):
    twin = TWIN.assign(day=TWIN.day.dt.strftime("%d.%m.%Y")).sample(frac=1, random_state=0).rename(columns=str.title)
    result = run("validate", REAL[::-1], twin, "--epoch", "day", "--json", "--resamples", 149, "--seed", 3)
    found, expected = json.loads(result.stdout), validate(VALUES[:, 0], VALUES[:, 1:], key=3, resamples=149)
    assert (result.exit_code, found["rejected"], found["epochs"]) == (0, True, 12)
    assert [row["p_value"] for row in found["table"]] == expected.table.p_value.tolist()
    assert found["table"][1]["finding"] == "the twin's lost runs too low"


def test_a_wide_table_equals_long_tables_of_that_kpi(run):
    options = "--epoch", "day", "--window", 10, "--method", "stepdown", "--marginal", "ks", "--resamples", 149
    wide = run("validate", WIDE, "--observed", "lost", *options).stdout
    assert wide == run("validate", REAL, TWIN, "--kpi", "lost", *options).stdout
    assert "10 epochs): the twin's lost runs too low" in wide


def test_dependence_and_a_baseline_reach_the_library(run):
    tables = REAL, TWIN, "--epoch", "day", "--json", "--dependent"
    history = VALUES[:, 0], VALUES[:, 1:]
    watched = json.loads(run("monitor", *tables, "--baseline", 4).stdout)
    expected = monitor(*history, key=0, baseline=4, dependent=True)
    assert (watched["p_value"], watched["alarm"]) == (expected.p_value, None)
    assert watched["serial_dependence"]["p_value"] == expected.serial_dependence.p_value
    assert "fewer than 20 independent" in run("validate", *tables, "--resamples", 149).stderr


def test_monitor_names_its_epochs_and_counts_what_is_missing(run):
    real = REAL.assign(wait=REAL.wait.mask(REAL.index == 2), cost=1.0)
    result = run("monitor", real[::-1], TWIN, "--epoch", "day", "--json")
    found = json.loads(result.stdout)
    assert found["alarm_epoch"] == found["table"][1]["alarm_epoch"] == DAYS[found["alarm"]].isoformat()
    assert (found["table"][0]["alarm"], found["table"][1]["since"]) == (None, 0)
    assert found["missing"] == {"wait": 1, "lost": 0}
    assert "1 of wait" in result.stderr
    assert "no such column: cost" in result.stderr


@pytest.mark.parametrize("command", ["validate", "monitor"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((REAL[1:], TWIN), "Simulated but not observed: 2024-03-10."),
        ((TWIN, REAL), "The observed table comes first"),
        ((REAL, TWIN.assign(wait=TWIN.wait.astype(str).mask(TWIN.index == 4, "oops"))), "row 6, column 'wait'"),
        ((REAL, TWIN[["day", "run"]]), "share no numeric column"),
        ((REAL, TWIN, "--kpi", "wiat"), "Did you mean 'wait'"),
        ((REAL,), "one wide table and --observed"),
        ((WIDE[["day", "lost"]], "--observed", "lost"), "columns of replications"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(run, command, arguments, message):
    result = run(command, *arguments, "--epoch", "day")
    assert result.exit_code == 2
    assert message in result.stderr


def test_european_summers_are_not_rejected(run, shared_data):
    arguments = shared_data / "europe_summer_temperature.csv", "--epoch", "year", "--observed", "obs", "--json"
    for command in ("validate", "monitor"):
        found = json.loads(run(command, *arguments).stdout)
        assert (found["rejected"], found["epochs"]) == (False, 27)


def test_innsbruck_is_too_cold(run, shared_data):
    arguments = shared_data / "innsbruck_temperature.csv", "--epoch", "time", "--observed", "temp", "--json"
    for command in (("monitor",), ("validate", "--resamples", 999)):
        (row,) = json.loads(run(*command, *arguments).stdout)["table"]
        assert row["finding"] == "the twin's temp runs too low"
    assert row["bias"] == pytest.approx(-9, abs=0.5)


def test_columns_are_named_with_their_roles_and_can_be_chosen(run):
    table = WIDE.assign(year=2024, height=np.linspace(300, 900, 12) ** 1.1)
    options = "--epoch", "day", "--observed", "lost"
    clean = run("monitor", WIDE, *options)
    assert clean.stderr == "Columns: epoch: day; observed: lost; replications: a, b, c; not used: site.\n"
    guessed = run("monitor", table, *options)
    assert guessed.stdout == clean.stdout
    assert "year (by its name), height (it lies far from the others)" in guessed.stderr
    chosen = run("monitor", table, *options, "--simulated", "[ab],c", "--json")
    assert not chosen.stderr
    assert json.loads(chosen.stdout)["columns"]["replications"] == ["a", "b", "c"]


def test_one_long_table_and_repeated_rows_give_the_result_of_two_clean_tables(run):
    clean = run("monitor", REAL, TWIN, "--epoch", "day", "--kpi", "lost").stdout
    twice = run("monitor", REAL, pd.concat([TWIN, TWIN[:6]]), "--epoch", "day", "--kpi", "lost")
    assert twice.stdout == clean
    assert "6 simulated rows repeat" in twice.stderr
    long = TWIN.rename(columns={"lost": "predicted"}).merge(REAL[["day", "lost"]])
    assert run("monitor", long, "--epoch", "day", "--observed", "lost").stdout == clean
    named = run("monitor", long.rename(columns={"lost": "Observed"}), "--epoch", "day", "--json")
    assert json.loads(named.stdout)["columns"]["not used"] == ["run", "wait"]


def test_an_epoch_with_no_forecast_is_counted(run):
    found = run("monitor", REAL, TWIN[3:], "--epoch", "day", "--json")
    assert json.loads(found.stdout)["missing"] == {"wait": 1, "lost": 1}
    assert "no forecast of wait, lost in 1 epoch (2024-03-10)" in found.stderr
