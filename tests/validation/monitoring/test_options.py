"""Watching from a baseline, and under dependence."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import suq_jax as suq
from suq_jax.validation import monitor_init, monitor_step
from suq_jax.validation.monitoring import baseline
from suq_jax.validation.monitoring import monitor as monitoring
from suq_jax.validation.monitoring.persistence import Persistence

TWIN = np.random.default_rng(0).normal(size=(600, 20))


def autoregressive(seed, correlation, shape):
    noise = np.random.default_rng(seed).normal(size=shape)
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)


def test_ranks_in_the_past_are_uniform_and_independent_whatever_the_error():
    generator = np.random.default_rng(1)
    crowded = generator.choice([0.9, 0.9001, 0.9999], (4, 24_000))
    _, below, earlier = baseline.rank_in_past(
        np.zeros((24_000, baseline.BINS), int), crowded, generator.random(crowded.shape)
    )
    assert earlier[:, 0].tolist() == [0, 1, 2, 3]
    orders = np.ravel_multi_index(tuple(below), (1, 2, 3, 4))
    assert stats.chisquare(np.bincount(orders, minlength=24)).pvalue > 0.001


@pytest.mark.parametrize(
    ("correlation", "error", "options"),
    [(0, 0.5, {"baseline": 50}), (0.5, 0, {"dependent": True}), (0.5, 0.5, {"baseline": 50, "dependent": True})],
)
def test_false_alarms_stay_under_alpha_where_the_plain_monitors_do_not(correlation, error, options):
    real = error + autoregressive(2, correlation, (600, 60)).T
    plain, allowed = (sum(suq.monitor(each, TWIN, key=0, **given).rejected for each in real) for given in ({}, options))
    assert allowed <= stats.binom.isf(0.001, 60, 0.05) < plain


@pytest.mark.parametrize("dependent", [False, True])
def test_a_change_from_the_baseline_is_found_even_if_it_mends_the_twin(dependent):
    real = autoregressive(3, 0, 600) + 1.5 * (np.arange(600) < 300)
    found = suq.monitor(real, TWIN, key=0, baseline=100, dependent=dependent)
    assert found.table.finding[0] == "the twin's output runs too high, relative to the baseline"
    assert abs(found.table.since[0] - 300) <= 10
    assert (found.log_evidence[:100] == 0).all(axis=None)


def test_the_factor_approaches_that_of_the_process():
    for correlation in (0, 0.5, 0.8):
        factors = Persistence.empty(30).advanced(autoregressive(4, correlation, (4000, 30)))[1][-1, :, 0]
        # It is the largest of several estimates, the noisiest of which has about 12 degrees of freedom.
        assert 1 < np.median(factors) * (1 - correlation) / (1 + correlation) < 1 + np.sqrt(2 / 12)


def test_a_twin_that_is_always_far_off_is_found_under_dependence_and_is_no_baseline():
    assert suq.monitor(np.full(600, 9.0), TWIN, key=0, dependent=True).alarm < 40
    with pytest.warns(suq.SuqWarning, match="beyond every replication"):
        assert not suq.monitor(np.full(600, 9.0), TWIN, key=0, baseline=50).rejected


def test_an_alarm_under_very_strong_dependence_comes_with_a_warning():
    with pytest.warns(suq.SuqWarning, match="dependence that strong"):
        assert suq.monitor(
            autoregressive(6, 0.95, 600) + 9 * (np.arange(600) < 60), TWIN, key=0, dependent=True
        ).rejected


def test_a_level_for_each_day_seldom_raises_the_alarm():
    generator = np.random.default_rng(7)
    levels = generator.normal(size=(25, 400)).repeat(24, axis=0)
    real = (levels + generator.normal(size=levels.shape)) / np.sqrt(2)
    # Each KPI is a twin of its own, whose threshold would be 1 / alpha.
    twin = np.broadcast_to(stats.norm.ppf((np.arange(10) + 0.5) / 10)[:, None], (600, 10, 400))
    with warnings.catch_warnings(action="ignore", category=suq.SuqWarning):
        peaks = suq.monitor(real, twin, key=0, dependent=True).log_evidence.max()
    assert (peaks >= np.log(20)).sum() <= stats.binom.isf(0.05, 400, 0.05)


def test_an_alarm_among_long_swings_comes_with_a_warning():
    levels = np.repeat([1.5, -1, 0.5, -0.5, 1, -1], 100)
    with pytest.warns(suq.SuqWarning, match="drift or swing"):
        assert suq.monitor(levels + autoregressive(8, 0, 600), TWIN, key=0, dependent=True).rejected


def test_steps_saved_and_resumed_equal_the_whole_history(tmp_path, monkeypatch):
    monkeypatch.setattr(monitoring, "_BLOCK_EPOCHS", 16)
    options = {"key": 7, "baseline": 20, "dependent": True}
    real = autoregressive(5, 0.3, 50).round()
    real[[0, 30]] = np.nan
    with pytest.warns(suq.SuqWarning, match="2 of output"):
        whole = suq.monitor(real, TWIN[:50].round(), **options)
    state, steps = monitor_init(**options), []
    for observed, twin in zip(real, TWIN.round(), strict=False):
        state.save(tmp_path / "state.json")
        state, result = monitor_step(suq.load(tmp_path / "state.json"), observed, twin)
        steps.append(result)
    pd.testing.assert_frame_equal(pd.concat([step.log_evidence for step in steps]), whole.log_evidence)
    assert steps[9].summary == "Not watching yet: the baseline has 10 of its 20 epochs."
    whole.save(tmp_path / "whole.parquet")
    later = [
        monitor_step(each, 3.0, TWIN[0])[1].log_evidence for each in (state, suq.load(tmp_path / "whole.parquet").state)
    ]
    pd.testing.assert_frame_equal(*later)


@pytest.mark.parametrize(
    "damage", [{"past": [[0] * baseline.BINS]}, {"past": []}, {"baseline": -1}, {"persistence": {"count": [30]}}]
)
def test_a_damaged_state_is_named(tmp_path, damage):
    path = tmp_path / "state.json"
    suq.monitor(TWIN[:30, 0], TWIN[:30, 1:], key=0, baseline=5, dependent=True).state.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(suq.SuqError, match="damaged"):
        suq.load(path)
