import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import suq_jax as suq
from suq_jax.validation.serial import serial_dependence

EPOCHS = 400
NOISE = np.random.default_rng(0).normal(size=(2, EPOCHS))


def lagged(correlation, lag):
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, *[0] * (lag - 1), -correlation], NOISE[0])


def of(**scores):
    return serial_dependence(pd.DataFrame(scores).apply(stats.norm.cdf), 0.05)


@pytest.mark.parametrize(("correlation", "lag"), [(0.4, 1), (-0.4, 1), (0.5, 7), (0.5, 48)])
def test_the_kpi_and_the_lag_are_named(correlation, lag):
    scores = lagged(correlation, lag)
    found = of(lost=NOISE[1], wait=scores)
    assert (found.found, found.kpi, found.lag) == (True, "wait", lag)
    assert found.correlation == pytest.approx(scores[lag:] @ scores[:-lag] / (scores @ scores), abs=0.03)


def test_slow_swings_and_runs_of_large_errors_are_found():
    assert "swing slowly" in of(wait=NOISE[0] + np.sin(np.arange(EPOCHS) / 20) / 1.5).finding
    assert "sizes of the errors" in of(wait=NOISE[1] * np.exp(lagged(0.9, 1))).finding


@pytest.mark.parametrize("epochs", [12, 200])
def test_a_constant_error_with_gaps_is_not_dependence(epochs):
    generator = np.random.default_rng(1)
    histories = np.where(generator.random((400, epochs)) < 0.1, np.nan, generator.exponential(size=(400, epochs)))
    assert sum(of(wait=each).found for each in histories) <= stats.binom.isf(0.001, 400, 0.05)


def test_too_few_epochs_are_not_tested():
    found = of(wait=np.arange(9.0))
    assert not found.found
    assert np.isnan(found.p_value)


@pytest.mark.parametrize("call", [suq.validate, suq.monitor])
def test_the_summary_says_whether_the_verdict_allows_for_it(call):
    twin = np.random.default_rng(2).normal(size=(EPOCHS, 20))
    assert call(lagged(0.5, 1), twin, key=0).summary.endswith("use the option `dependent`.")
    assert call(lagged(0.5, 1), twin, key=0, dependent=True).summary.endswith("The verdict allows for that.")


def test_the_monitor_does_not_take_the_change_that_it_found_for_dependence():
    history = NOISE[0] + 1.5 * (np.arange(EPOCHS) >= 200), np.random.default_rng(2).normal(size=(EPOCHS, 20))
    assert suq.validate(*history, key=0).serial_dependence.found
    assert not suq.monitor(*history, key=0).serial_dependence.found
