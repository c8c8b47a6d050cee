import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from suq_jax import SuqError, SuqWarning, monitor
from suq_jax.validation import MonitorState, monitor_init, monitor_step
from suq_jax.validation.monitoring import bets
from suq_jax.validation.monitoring import monitor as monitoring

VERSION_1 = Path(__file__).with_name("monitor_state_version_1.json")


def history(seed, epochs=400, kpis=2, replications=20):
    values = np.random.default_rng(seed).normal(size=(epochs, replications + 1, kpis))
    return values[:, 0], values[:, 1:]


@pytest.mark.parametrize("groups", [[1, 1], [1] * 11, [7, 1, 3], [12], [1] * 100_001])
def test_every_bet_is_fair(groups):
    """The pool's values tie in `groups`, and any member may be the observation."""
    groups = np.array(groups)
    payoffs = np.exp(bets.log_payoffs(groups.cumsum() - groups, groups - 1, groups.sum() - 1))
    np.testing.assert_allclose(np.average(payoffs, axis=0, weights=groups), 1)


def test_evidence_equals_the_sum_over_bets_and_starts():
    observed, simulated = (values[..., 0].round() for values in history(0, epochs=12))
    edges = np.array([(simulated < observed[:, None]).sum(1), (simulated <= observed[:, None]).sum(1) + 1]) / 21
    under_bets = stats.norm.cdf(stats.norm.ppf(edges)[..., None], bets.SHIFTS, bets.SCALES)
    payoffs = (under_bets[1] - under_bets[0]) / (edges[1] - edges[0])[:, None]
    left = [1] + [0.8 / np.sqrt(1 + epoch / 100) for epoch in range(1, 13)]
    expected = [
        left[end] + sum((left[start] - left[start + 1]) * payoffs[start:end].prod(0).mean() for start in range(end))
        for end in range(1, 13)
    ]
    np.testing.assert_allclose(np.exp(monitor(observed, simulated, key=0).log_evidence.output), expected)


def test_false_alarms_on_counts_stay_below_alpha():
    generator = np.random.default_rng(1)
    alarms = [
        monitor(each[:, 0], each[:, 1:], key=0, alpha=0.2).rejected for each in generator.poisson(2, (200, 500, 6, 2))
    ]
    assert 0 < np.mean(alarms) < 0.2 + 3 * np.sqrt(0.16 / 200)


def test_median_delay_for_a_late_shift_is_at_most_30():
    alarms = []
    for seed in range(100):
        observed, simulated = history(seed, epochs=230, kpis=1, replications=100)
        alarms.append(monitor(observed + (np.arange(230) >= 200)[:, None], simulated, key=0).alarm)
    assert np.mean([alarm is not None and alarm >= 200 for alarm in alarms]) > 0.5 + 3 * 0.05


@pytest.mark.parametrize(
    ("shift", "scale", "words"),
    [(1.5, 1, "too low"), (-1.5, 1, "too high"), (0, 3, "too narrow"), (0, 0.2, "too wide")],
)
def test_says_which_kpi_which_way_and_when(shift, scale, words):
    observed, simulated = history(2)
    observed[300:, 1] = shift + scale * observed[300:, 1]
    days = pd.date_range("2024-01-01", periods=400)
    result = monitor(pd.DataFrame(observed, days, ["wait", "lost"]), simulated, key=0, alpha=0.01)
    assert result.table.rejected.tolist() == [False, True]
    assert result.table.finding[1].endswith(words)
    assert abs(result.table.since[1] - 300) <= 15
    assert result.alarm == (result.log_evidence.lost >= result.log_threshold).argmax() >= 300
    assert str(result).startswith(f"Alarm at epoch {days[result.alarm].date()}: the")
    assert result.p_value <= 0.01


def test_a_later_and_larger_error_does_not_take_over_the_alarm():
    observed, simulated = history(2, kpis=1)
    observed[50:80] += 2
    observed[300:] -= 2
    row = monitor(observed, simulated, key=0).table.iloc[0]
    assert 45 <= row.since <= row.alarm < 80
    assert row.finding.endswith("too low")


def test_steps_saved_and_resumed_equal_the_whole_history(tmp_path, monkeypatch):
    monkeypatch.setattr(monitoring, "_BLOCK_EPOCHS", 16)
    observed, simulated = (values.round() for values in history(3, epochs=60))
    observed[30:, 0] += 2
    observed[5, 1] = np.nan
    with pytest.warns(SuqWarning, match="1 of kpi_1"):
        whole = monitor(observed, simulated, key=7)
    state, steps = monitor_init(whole.kpis, key=7), []
    for real, twin in zip(observed, simulated, strict=True):
        state.save(tmp_path / "state.json")
        by_name = {"kpi_1": real[1], "kpi_0": real[0]}
        state, result = monitor_step(MonitorState.load(tmp_path / "state.json"), by_name, twin)
        steps.append(result)
    for name in ("log_evidence", "transformed"):
        pd.testing.assert_frame_equal(pd.concat([getattr(step, name) for step in steps]), getattr(whole, name))
    pd.testing.assert_frame_equal(result.table, whole.table)
    assert [step.alarm for step in steps] == [None] * whole.alarm + [whole.alarm] * (60 - whole.alarm)
    assert result.missing == {"kpi_0": 0, "kpi_1": 1}
    assert [path.name for path in tmp_path.iterdir()] == ["state.json"]


def test_a_longer_history_never_rewrites_the_past():
    observed, simulated = (values.round() for values in history(4))
    short, long = monitor(observed[:100], simulated[:100], key=1), monitor(observed, simulated, key=1)
    assert short.log_evidence.equals(long.log_evidence[:100])
    assert short.transformed.equals(long.transformed[:100])


def test_a_constant_kpi_gives_no_evidence_until_it_moves():
    assert monitor(np.zeros(50), np.zeros((50, 5)), key=0).p_value == pytest.approx(1)
    assert monitor(np.ones(2000), np.zeros((2000, 5)), key=0).alarm < 10


def test_a_state_of_version_1_goes_on_as_if_never_saved():
    """The file holds the first 10 of these epochs."""
    observed, simulated = np.arange(30) % 3 + 2.0, np.tile(np.arange(5.0), (30, 1))
    state = MonitorState.load(VERSION_1)
    for epoch in range(10, 30):
        state, result = monitor_step(state, observed[epoch], simulated[epoch])
    whole = monitor({"wait": observed}, {"wait": simulated}, key=0)
    pd.testing.assert_frame_equal(result.table, whole.table)
    pd.testing.assert_frame_equal(result.log_evidence, whole.log_evidence[-1:])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "[]", "not a monitor state"),
        (lambda text: json.dumps(json.loads(text) | {"version": 3}), "version 3.*Upgrade"),
        (lambda text: json.dumps(json.loads(text) | {"kpis": ["a", "b"]}), "damaged"),
        (lambda text: json.dumps(json.loads(text) | {"alpha": 2}), "damaged"),
        (lambda text: text.replace('"peak"', '"top"'), "lacks 'peak'"),
    ],
)
def test_a_bad_state_file_is_named(tmp_path, damage, message):
    path = tmp_path / "state.json"
    with pytest.raises(SuqError, match="Cannot read"):
        MonitorState.load(path)
    path.write_text(damage(VERSION_1.read_text()))
    with pytest.raises(SuqError, match=message):
        MonitorState.load(path)


@pytest.mark.parametrize(
    ("observed", "simulated", "message"),
    [
        ({"a": 1}, np.zeros((5, 2)), "lacks the monitored KPIs b"),
        ([1, 2], np.zeros((2, 5)), "last axis"),
        (np.zeros((3, 2)), np.zeros((3, 5, 2)), "one epoch"),
    ],
)
def test_a_step_refuses_what_is_not_one_epoch(observed, simulated, message):
    with pytest.raises(SuqError, match=message):
        monitor_step(monitor_init(["a", "b"], key=0), observed, simulated)


def test_a_step_with_no_forecast_is_counted_as_missing():
    with pytest.warns(SuqWarning, match="no forecast of a, b"):
        _, result = monitor_step(monitor_init(["a", "b"], key=0), [1, 2], np.full((5, 2), np.nan))
    assert result.missing == {"a": 1, "b": 1}
