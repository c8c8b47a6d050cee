import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from suq_jax import SuqError
from suq_jax import submodels as sm
from suq_jax.submodels.numerics import gamma_transform, normal_tails

KEY = jax.random.key(0)
DRAWS = 20_000
# Dvoretzky-Kiefer-Wolfowitz: an empirical distribution function strays this far once in 10,000 samples.
KS_BOUND = np.sqrt(np.log(2 / 1e-4) / (2 * DRAWS))
LAWS = {
    "normal": (sm.NormalDistribution(3.0, 2.0), stats.norm(3, 2)),
    "exponential": (sm.ExponentialDistribution(0.25), stats.expon(scale=4)),
    "gamma": (sm.GammaDistribution(2.5, 3.0), stats.gamma(2.5, scale=3)),
    "gamma with a pole": (sm.GammaDistribution(0.4, 3.0), stats.gamma(0.4, scale=3)),
    "lognormal": (sm.LogNormalDistribution(1.0, 0.8), stats.lognorm(0.8, scale=np.e)),
    "weibull": (sm.WeibullDistribution(1.7, 5.0), stats.weibull_min(1.7, scale=5)),
}
each_law = pytest.mark.parametrize(("law", "reference"), LAWS.values(), ids=LAWS)


def functions(law, values, levels):
    return law.log_prob(values), law.cdf(values), law.log_survival(values), law.quantile(levels), law.mean


def draws(law, key, elapsed):
    return law.sample(key, DRAWS), law.sample_remaining(key, elapsed)


@each_law
@pytest.mark.parametrize("transform", [jax.jit, lambda function: function], ids=["jax", "numpy"])
def test_functions_agree_with_scipy(law, reference, transform):
    levels = np.array([0, 2.0**-14, 0.125, 0.5, 0.875, 1 - 2.0**-14, 1])
    values = np.array([-1.0, *reference.ppf(levels[1:-1]), reference.isf(1e-30)])
    wanted = reference.logpdf(values), reference.cdf(values), reference.logsf(values), reference.ppf(levels)
    for found, expected in zip(transform(functions)(law, values, levels), [*wanted, reference.mean()], strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-7)


@each_law
@pytest.mark.parametrize("survival", [0.4, 1e-60])
@pytest.mark.parametrize("library", ["jax", "numpy"])
def test_samples_and_remaining_times_follow_the_law(law, reference, survival, library):
    elapsed = np.full(DRAWS, reference.isf(survival))
    if library == "jax":
        whole, remaining = jax.jit(draws)(law, KEY, elapsed)
    else:
        whole, remaining = draws(law, np.random.default_rng(0), elapsed)
    assert stats.kstest(whole, reference.cdf).statistic < KS_BOUND
    hazards = reference.logsf(elapsed) - reference.logsf(elapsed + np.asarray(remaining))
    assert stats.kstest(hazards, "expon").statistic < KS_BOUND


@pytest.mark.parametrize("x64", [False, True])
def test_gamma_transform_is_accurate_at_every_shape(x64):
    shapes, scores = np.geomspace(0.01, 1e5, 57)[:, None], np.linspace(-3.5, 5.5, 91)
    values = np.where(
        scores < 0,
        special.gammaincinv(shapes, special.ndtr(scores)),
        special.gammainccinv(shapes, special.ndtr(-scores)),
    )
    held = values > 1e-300
    logs = np.log(np.where(held, values, 1) / shapes)
    with jax.enable_x64(x64):
        found_logs = np.asarray(jax.jit(gamma_transform.from_normal)(shapes, scores))
        found_scores = np.asarray(jax.jit(gamma_transform.to_normal)(shapes, logs))
    assert (np.abs(found_logs - logs) / np.maximum(1, np.abs(logs)))[held].max() < 5e-5
    assert np.abs(found_scores - scores)[held].max() < 5e-5


def test_gamma_samples_have_the_gradient_of_the_quantile_function():
    scores, step = np.array([-2.0, 0.0, 2.5]), 1e-5
    slope = jax.jit(jax.jacrev(lambda shape: sm.GammaDistribution(shape, 2.0).from_normal(scores)))(1.5)
    ahead, behind = (stats.gamma(1.5 + change, scale=2).ppf(special.ndtr(scores)) for change in (step, -step))
    np.testing.assert_allclose(slope, (ahead - behind) / (2 * step), rtol=1e-3)


def test_normal_tails_agree_with_scipy():
    scores = np.array([-300, -30, -12.01, -11.99, -5, -0.1, 0, 0.1, 3, 8])
    logs = special.log_ndtr(scores)
    np.testing.assert_allclose(jax.jit(normal_tails.log_cdf)(scores), logs, rtol=2e-5)
    np.testing.assert_allclose(jax.jit(normal_tails.inverse_log_cdf)(logs), scores, rtol=1e-5, atol=1e-6)


def test_array_parameters_get_independent_draws():
    sample = sm.GammaDistribution(np.full(DRAWS, 2.0), 1.0).sample(np.random.default_rng(0))
    assert stats.kstest(sample, stats.gamma(2).cdf).statistic < KS_BOUND
    assert len(np.unique(sm.NormalDistribution(np.zeros(5), 1.0).sample(np.random.default_rng(0)))) == 5


def test_bad_parameters_and_keys_are_refused():
    with pytest.raises(SuqError, match="`scale` of a GammaDistribution"):
        sm.GammaDistribution(2.0, -1.0)
    with pytest.raises(SuqError, match="must be at least"):
        sm.GammaDistribution(0.001, 1.0)
    with pytest.raises(SuqError, match="JAX key"):
        sm.ExponentialDistribution(1.0).sample(0)


@pytest.mark.parametrize("library", ["jax", "numpy"])
def test_empirical_law_draws_its_values_in_proportion(library):
    law = sm.EmpiricalDistribution.from_probabilities([5.0, 0.5, 1.0, 2.0, 9.0], [1, 0, 2, 1, 0])
    key, run = (KEY, jax.jit(draws)) if library == "jax" else (np.random.default_rng(0), draws)
    whole, remaining = map(np.asarray, run(law, key, np.full(DRAWS, 1.0)))
    assert set(whole) == {1, 2, 5}
    assert set(remaining) == {1, 4}
    np.testing.assert_allclose([np.mean(whole == 1), np.mean(remaining == 1)], 0.5, atol=KS_BOUND)
    assert (law.mean, law.cdf(2.0), law.quantile(0.0), law.quantile(1.0)) == (2.25, 0.75, 1.0, 5.0)
    assert law.log_prob(2.0) == np.log(0.25)
    assert law.sample_remaining(np.random.default_rng(0), 7.0) == 0


@pytest.mark.parametrize("periods", [4, 60])
def test_arrivals_invert_their_cumulative_rate(periods):
    edges, rates = np.arange(periods + 1) * 2.0 + 1, np.resize([3.0, 0.0, 0.5, 1.0], periods)
    process, times = sm.ArrivalProcess(edges, rates), np.array([1.5, 5.5, 8.75])
    expected = [integrate.quad(process.rate, 0, time, points=edges[:5])[0] for time in times]
    np.testing.assert_allclose(process.cumulative(times), expected)
    levels = np.array([*expected, 1e3])
    for invert in (process.inverse_cumulative, jax.jit(process.inverse_cumulative)):
        np.testing.assert_allclose(invert(levels), [*times, np.inf], rtol=1e-6)


def test_arrival_counts_are_poisson_from_any_start():
    process, days = sm.ArrivalProcess(jnp.array([0.0, 2, 4, 6]), jnp.array([3.0, 0, 0.5])), 4000
    times = np.asarray(jax.jit(lambda key: process.sample(key, (days, 24), start=1.0))(KEY))
    assert (times[:, 1:] >= times[:, :-1]).all()
    assert np.isinf(times[:, -1]).all()
    counts = np.stack([((times >= low) & (times < high)).sum(axis=1) for low, high in [(0, 2), (2, 4), (4, 6)]])
    means = np.array([3.0, 0.0, 1.0])
    assert (np.abs(counts.mean(axis=1) - means) <= 4 * np.sqrt(means / days)).all()
    assert (np.abs(counts.var(axis=1) - means) <= 4 * np.sqrt((means + 2 * means**2) / days)).all()
