import jax
import numpy as np
import pytest
from scipy import signal, stats

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.core.pytree import take

ROWS, PHI, LEVEL, REFITS = 1000, 0.7, -50.0, 11
SLOPE_ERROR, MEAN_ERROR = np.sqrt((1 - PHI**2) / ROWS), 1 / (1 - PHI) / np.sqrt(ROWS)
KEY = jax.random.key(0)
fit_pair = jax.jit(sm.LSTM(8, window=4, components=1, steps=600, positive=False).fit)


def autoregression(seed):
    return LEVEL + signal.lfilter([1], [1, -PHI], np.random.default_rng(seed).normal(size=ROWS + 100))[100:]


def lag_one(paths):
    return np.corrcoef(paths[..., 1:].ravel(), paths[..., :-1].ravel())[0, 1]


def paths_of(law):
    return law.sample(np.random.default_rng(0), (50, ROWS))


@pytest.fixture(scope="module")
def draws():
    return suq.Bootstrap(sm.LSTM(), autoregression(0)).draw(0, REFITS)


def test_it_recovers_an_autoregression_from_the_first_value_on(draws):
    paths = paths_of(draws.estimate)
    assert lag_one(paths) == pytest.approx(PHI, abs=3 * SLOPE_ERROR)
    assert paths.mean() == pytest.approx(LEVEL, abs=3 * MEAN_ERROR)
    first = draws.estimate.sample(np.random.default_rng(0), (4000, 1))
    assert first.std() == pytest.approx(paths.std(), rel=4 / np.sqrt(2 * 4000))
    assert draws.diagnostics["oob_coverage"] == pytest.approx(0.9, abs=3 * 0.3 / np.sqrt(ROWS))


def test_resamples_keep_the_correlation_and_spread_as_the_mean_of_a_series_does(draws):
    paths = [paths_of(take(draws.instances, index)) for index in range(REFITS)]
    assert np.mean(list(map(lag_one, paths))) == pytest.approx(lag_one(autoregression(0)), abs=SLOPE_ERROR)
    # Independent values of this spread would give 0.18 of the variance, which is below these bounds.
    low, high = stats.chi2(REFITS - 1).interval(0.99)
    assert low < (REFITS - 1) * np.var(np.mean(paths, axis=(1, 2)), ddof=1) / MEAN_ERROR**2 < high


def test_forecasts_and_densities_follow_the_history(draws):
    law, history = draws.estimate, np.full(20, LEVEL + 1.5)
    following = law.sample(np.random.default_rng(0), (4000, 1), given=history)
    assert following.mean() == pytest.approx(LEVEL + 1.5 * PHI, abs=0.2)
    series = autoregression(1)
    exact = stats.norm(LEVEL + PHI * (series[:-1] - LEVEL)).logpdf(series[1:])
    terms = law.log_prob(series[1:], given=series[:1])
    assert terms.mean() == pytest.approx(exact.mean(), abs=0.02)
    np.testing.assert_allclose(law.log_prob(series[30], given=series[:30]), terms[29], atol=1e-4)
    grid = LEVEL + np.linspace(-9, 9, 200)
    assert np.trapezoid(np.exp(law.log_prob(grid[:, None])[:, 0]), grid) == pytest.approx(1, abs=1e-3)
    value, _ = law.step(np.random.default_rng(5), law.start(np.random.default_rng(5), given=history))
    assert value == pytest.approx(law.sample(np.random.default_rng(5), given=history))
    with pytest.raises(suq.SuqError, match="one history"):
        law.sample(KEY, 3, given=np.ones((2, 5)))


def test_stepping_in_an_event_loop_gives_the_same_law(draws):
    def simulator(key, models):
        def advance(memory, key):
            value, memory = models["input"].step(key, memory)
            return memory, value

        keys = jax.random.split(key, 11)
        values = jax.lax.scan(advance, models["input"].start(keys[0]), keys[1:])[1]
        return {"before": values[-2], "last": values[-1]}

    runs = suq.simulate(simulator, {"input": draws.estimate}, key=0, replications=4000)
    found = np.corrcoef(runs["before"], runs["last"])[0, 1]
    assert found == pytest.approx(lag_one(paths_of(draws.estimate)), abs=4 * (1 - PHI**2) / np.sqrt(4000))


def echo(seed, sign=1):
    """The second column repeats the first of three steps before, which only a memory can know."""
    first, noise = np.random.default_rng(seed).normal(size=(2, ROWS))
    return np.column_stack([first, sign * 0.8 * np.roll(first, 3) + 0.6 * noise])


def echo_strength(law):
    paths = jax.device_get(law).sample(np.random.default_rng(0), (50, 200))
    return np.corrcoef(paths[:, :-3, 0].ravel(), paths[:, 3:, 1].ravel())[0, 1]


def test_rows_without_weight_are_remembered_but_not_learned():
    # Steps echo with one sign or the other at random, so every stretch holds both kinds.
    plus = np.random.default_rng(2).random(ROWS) < 0.5
    series = np.where(plus[:, None], echo(0), echo(0, sign=-1))
    for sign, weighted in ((1, plus), (-1, ~plus)):
        law = fit_pair(KEY, series, 2.0 * weighted)
        assert echo_strength(law) == pytest.approx(0.8 * sign, abs=3 / np.sqrt(ROWS / 2))


def test_each_term_counts_with_its_own_weight():
    series = np.random.default_rng(3).normal(size=(ROWS, 2))
    weights = np.where(series[:, 0] > 0, 1.5, 0.5)
    paths = jax.device_get(fit_pair(KEY, series, weights)).sample(np.random.default_rng(0), (50, 200))
    wanted = np.average(series, axis=0, weights=weights)
    np.testing.assert_allclose(paths.mean(axis=(0, 1)), wanted, atol=2 / np.sqrt(ROWS))


def test_padding_may_hold_anything():
    weights = 1.0 * (np.arange(ROWS) < 600)
    clean, spoiled = (fit_pair(KEY, np.where(weights[:, None], echo(1), fill), weights) for fill in (0, np.nan))
    jax.tree.map(np.testing.assert_array_equal, clean, spoiled)


def test_a_constant_series_stays_constant_and_a_short_one_is_refused():
    law = jax.device_get(fit_pair(KEY, np.full((ROWS, 2), 3.0), np.ones(ROWS)))
    assert (law.sample(np.random.default_rng(0), (50, 200)) == 3).all()
    with pytest.raises(suq.SuqError, match="20 values is too short"):
        suq.Bootstrap(sm.LSTM(), np.ones(20)).estimate()
