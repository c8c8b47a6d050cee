import numpy as np
import pandas as pd
import pytest

from suq_jax import SuqError, SuqWarning
from suq_jax.validation.reading.history import read_history

VALUES = np.random.default_rng(0).normal(size=(4, 6, 2))
OBSERVED, SIMULATED = VALUES[:, 0], VALUES[:, 1:]
DAYS = pd.date_range("2024-01-01", periods=4, name="day")
REAL = pd.DataFrame(OBSERVED, DAYS, ["wait", "lost"])
LONG = pd.DataFrame(
    SIMULATED.reshape(-1, 2), pd.MultiIndex.from_product([DAYS, range(5)], names=["day", "run"]), ["wait", "lost"]
)
WIDE = {name: LONG[name].unstack() for name in LONG}


def shuffled(table):
    return table.sample(frac=1, random_state=1)


@pytest.mark.parametrize(
    "inputs",
    [
        (OBSERVED, SIMULATED),
        (OBSERVED.tolist(), SIMULATED.tolist()),
        ({"wait": OBSERVED[:, 0], "lost": OBSERVED[:, 1]}, {"lost": SIMULATED[..., 1], "wait": SIMULATED[..., 0]}),
        (shuffled(REAL), shuffled(LONG)),
        (
            shuffled(REAL.reset_index()).assign(note="text"),
            shuffled(LONG.reset_index())[["lost", "run", "wait", "day"]],
            "day",
        ),
        (REAL.rename_axis("epoch").reset_index(), LONG.rename_axis(["epoch", "run"]).reset_index()),
        (REAL.rename_axis("epoch"), LONG.rename_axis(["epoch", "run"]).reset_index()),
        (REAL.astype("Float64"), SIMULATED),
        (REAL[::-1], SIMULATED[::-1]),
        (REAL, {name: shuffled(table) for name, table in WIDE.items()}),
        ({"wait": REAL.wait, "lost": shuffled(REAL.lost)}, dict(LONG)),
        (REAL.assign(site=1).reset_index(), shuffled(LONG).assign(site=1).reset_index(), ["site", "day"]),
    ],
)
def test_every_form_gives_the_same_history(inputs):
    history = read_history(*inputs)
    np.testing.assert_array_equal(history.observed, OBSERVED)
    np.testing.assert_array_equal(np.sort(history.simulated), np.sort(SIMULATED.swapaxes(1, 2)))


@pytest.mark.parametrize("simulated", [shuffled(WIDE["wait"]), shuffled(LONG.wait), LONG, SIMULATED[..., :1]])
def test_one_kpi(simulated):
    history = read_history(REAL.wait, simulated)
    assert history.kpis == ("wait",)
    np.testing.assert_array_equal(np.sort(history.simulated[:, 0]), np.sort(SIMULATED[..., 0]))


def test_unequal_replications_from_a_list_a_table_or_a_mask():
    padded = SIMULATED.copy()
    padded[0, 3:] = np.nan
    forms = [
        [SIMULATED[0, :3], *SIMULATED[1:]],
        LONG.drop(LONG.index[3:5]),
        np.ma.array(SIMULATED, mask=np.isnan(padded)),
    ]
    for simulated in forms:
        np.testing.assert_array_equal(read_history(REAL, simulated).simulated, padded.swapaxes(1, 2))


def test_text_epochs_keep_the_order_of_the_observed_rows():
    history = read_history(pd.Series([9, 10], ["week 9", "week 10"]), pd.Series([1, 2], ["week 10", "week 9"]))
    assert history.epochs.tolist() == ["week 9", "week 10"]
    assert history.simulated.ravel().tolist() == [2, 1]


def test_an_observed_column_that_is_not_simulated_is_a_warning():
    with pytest.warns(SuqWarning, match="busy are not simulated"):
        assert read_history(REAL.assign(busy=1), LONG).kpis == ("wait", "lost")


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ((OBSERVED, SIMULATED.swapaxes(0, 1)), "epoch and replication axes look swapped"),
        ((OBSERVED[:, 0], SIMULATED[..., 0].T), "epoch and replication axes look swapped"),
        ((OBSERVED, SIMULATED.swapaxes(1, 2)), "replication and KPI axes look swapped"),
        ((OBSERVED.T, SIMULATED), "epoch and KPI axes"),
        ((SIMULATED, OBSERVED), "`observed` and `simulated` swapped"),
        ((SIMULATED[..., 0], OBSERVED[:, 0]), "`observed` and `simulated` swapped"),
        ((LONG.droplevel("run"), REAL), "one row per epoch, but repeats 2024-01-01, "),
        ((OBSERVED[:3], SIMULATED), "3 are observed and 4 simulated"),
        ((REAL[1:], LONG), "Simulated but not observed: 2024-01-01\\."),
        ((REAL.wait.reset_index(drop=True), pd.DataFrame(SIMULATED[1:, :, 0])), "Observed but not simulated: 3"),
        ((REAL.set_axis(range(4)).rename_axis("day"), LONG), "have type int64"),
        ((REAL.reset_index(), LONG.reset_index()), "`epoch=`"),
        ((REAL, LONG, "date"), "no column 'date'"),
        ((OBSERVED, SIMULATED, "day"), "neither"),
        ((OBSERVED, LONG), "same labels"),
        ((REAL.set_axis([1, 2, np.nan, 4]), SIMULATED), "epoch is empty in 1"),
        ((REAL, LONG.rename(columns=str.upper)), "share no numeric column"),
        ((REAL.wait, LONG.rename(columns=str.upper)), "several rows per epoch but no column 'wait'"),
        ((pd.DataFrame({"wait": [1, 2]}), pd.DataFrame({"epoch": [0, 1], "a": 1, "b": 2})), "no column 'epoch'"),
        ((REAL.assign(wait="long"), LONG), "Observed 'wait' must be"),
        (({"a": [1]}, {"b": [[1]]}), "KPIs differ"),
        (({"a": [1], "b": [1, 2]}, {"a": [[1]], "b": [[1]]}), "lengths"),
        (([1], {"a": [[1]]}), "must name its KPIs"),
        (([np.nan, 2], [[1, 2], []]), "No epoch has both"),
        (([1, 2], [[1, 2], [[1, 2]]]), "Epoch 1"),
        (([], []), "no epochs"),
        (([1], np.empty((1, 0))), "no replications"),
        ((["a"], [[1]]), "must hold numbers"),
    ],
)
def test_errors_name_the_cause(inputs, message):
    with pytest.raises(SuqError, match=message):
        read_history(*inputs)


@pytest.mark.parametrize("simulated", [LONG[5:], WIDE["wait"][1:], [[], *SIMULATED[1:, :, 0]]])
def test_an_epoch_with_no_forecast_counts_as_a_missing_observation(simulated):
    with pytest.warns(SuqWarning, match=r"no forecast of wait in 1 epoch \(2024-01-01\)"):
        history = read_history(REAL.wait, simulated)
    assert history.missing() == {"wait": 1}
    np.testing.assert_array_equal(history.simulated[1:, 0], SIMULATED[1:, :, 0])


def test_one_long_table_holds_both_inputs():
    long = LONG.stack().rename("predicted").rename_axis(["day", "run", "kpi"]).reset_index()
    long["observed"] = [REAL.loc[day, kpi] for day, kpi in zip(long.day, long.kpi, strict=True)]
    history = read_history(shuffled(long).sort_values("kpi", ascending=False), None, "day")
    np.testing.assert_array_equal(history.observed, OBSERVED)
    np.testing.assert_array_equal(np.sort(history.simulated), np.sort(SIMULATED.swapaxes(1, 2)))
    wait = long[long.kpi == "wait"].set_index("day")
    np.testing.assert_array_equal(read_history(wait.observed, wait.predicted).simulated[:, 0], SIMULATED[..., 0])
    with pytest.raises(SuqError, match="came again with another value"):
        read_history(long.drop(columns="kpi"), None, "day")


def test_a_row_of_averages_is_no_epoch():
    table = WIDE["wait"].assign(observed=REAL.wait).set_axis(list("abcd"))
    table.loc["Average"] = table.mean()
    with pytest.warns(SuqWarning, match="summary.*Average"):
        assert read_history(table, None).epochs.tolist() == list("abcd")
