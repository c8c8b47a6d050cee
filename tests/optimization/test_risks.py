import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import suq_jax as suq
from suq_jax import optimization as opt
from suq_jax.optimization.search.objectives import Goals, measure


@pytest.mark.parametrize("count", [7, 100])
@pytest.mark.parametrize("level", [0.07, 0.5, 0.9])
def test_tail_risks_agree_with_their_definitions(count, level):
    values = np.random.default_rng(count).integers(0, 40, count).astype(float)
    quantile = min(value for value in values if (values <= value).sum() >= round(level * count, 9))
    shortfall = min(t + np.maximum(values - t, 0).mean() / (1 - level) for t in values)  # Rockafellar and Uryasev
    both = jax.jit(lambda means: (opt.VaR(level)(means), opt.CVaR(level)(means)))
    assert both(values) == pytest.approx((quantile, shortfall), rel=1e-5)
    assert (opt.VaR(level)(values), opt.CVaR(level)(values)) == pytest.approx((quantile, shortfall))


def test_gradients_of_the_newsvendor_risks():
    rates = stats.gamma.ppf((np.arange(20_000) + 0.5) / 20_000, 10) / 50
    risks = opt.Mean(), opt.MeanVariance(0.5), opt.VaR(0.9), opt.CVaR(0.9)
    slopes = jax.jit(jax.jacfwd(lambda x: [risk(x + 3 * jnp.expm1(-rates * x) / rates) for risk in risks]))(4.0)
    assert slopes == pytest.approx([-0.3896, -0.0989, 0.0372, 0.1733], abs=3e-4)


def test_the_corrected_variance_is_the_covariance_of_the_halves():
    runs = np.random.default_rng(0).normal(size=(30, 8))
    goals = Goals(None, opt.MeanVariance(0.5), (), 0.0)
    expected = runs.mean() + 0.5 * np.cov(runs[:, :4].mean(axis=1), runs[:, 4:].mean(axis=1))[0, 1]
    assert goals.values(goals.summarise(runs[None]))[0] == pytest.approx(expected)


@pytest.mark.parametrize("whole_set", [False, True])
def test_values_lose_most_of_their_bias_and_errors_match_their_spread(whole_set):
    rng, goals, count = np.random.default_rng(0), Goals(None, opt.CVaR(0.8), (), 0.0), 300
    grid = stats.norm.ppf((np.arange(100) + 0.5) / 100)[:, None]
    # Independent studies take the place of the decisions.
    runs = (grid if whole_set else rng.normal(size=(count, 100, 1))) + 2 * rng.normal(size=(count, 100, 16))
    found = measure(goals, {"": runs}, rng, whole_set=whole_set)
    truth, values = stats.norm.pdf(stats.norm.ppf(0.8)) / 0.2, found.values[0]
    assert abs(values.mean() - truth) < (opt.CVaR(0.8)(runs.mean(axis=2)).mean() - truth) / 3
    assert found.errors.mean() == pytest.approx(values.std(), rel=0.2)


@pytest.mark.parametrize("radius", [1e-3, 0.3])
def test_the_worst_case_solves_the_dual_and_its_gradient_is_the_worst_law(radius):
    rng = np.random.default_rng(1)
    costs, shares = rng.lognormal(0, [[0.1], [1], [3]], (3, 50)) * [[1], [-1e3], [1]], rng.dirichlet(np.ones(50))
    worst = jax.jit(jax.vmap(jax.value_and_grad(lambda row: opt.worst_case_mean(row, radius, probabilities=shares))))
    for row, value, law in zip(costs, *worst(costs), strict=True):

        def dual(log, row=row):
            return np.exp(log) * (radius + special.logsumexp(row / np.exp(log), b=shares))

        best = optimize.minimize_scalar(dual, bounds=(-10, 15), method="bounded").fun
        assert value == pytest.approx(best, abs=1e-4 * np.ptp(row))
        assert stats.entropy(np.asarray(law, float), shares) == pytest.approx(radius, rel=5e-3)


def test_the_ends_of_the_ball():
    costs = np.array([1.0, 5.0, 5.0, 9.0])
    assert opt.worst_case_mean(costs, 0) == 5
    value, law = jax.value_and_grad(lambda c: opt.worst_case_mean(c, 0.5, probabilities=[1, 1, 1, 0]))(costs)
    assert value == 5
    assert law.tolist() == [0, 0.5, 0.5, 0]


def test_knowledge_gradient_of_independent_normals():
    risks, gains = opt.knowledge_gradient(np.zeros((2, 2)), np.eye(4).reshape(2, 2, 2, 2), key=0, risk=opt.CVaR(0.5))
    error = 4 * 0.43 / 2048**0.5  # |Z1 - Z2| / 2 has the standard deviation 0.43, and the draws come in pairs.
    assert np.asarray(risks) == pytest.approx(np.pi**-0.5, abs=error)
    assert np.asarray(gains) == pytest.approx(0.2095, abs=0.01)


def test_knowledge_gradient_of_the_mean_has_a_closed_form():
    rng = np.random.default_rng(0)
    mean, factor = rng.normal(0, 0.3, (2, 2)), rng.normal(size=(4, 4))
    covariance = factor @ factor.T
    gains = opt.knowledge_gradient(mean, covariance.reshape(2, 2, 2, 2), key=0, risk=opt.Mean(), noise_variance=0.5)[1]
    contrast = np.array([1, 1, -1, -1]) / 2
    spreads = np.abs(contrast @ covariance) / np.sqrt(np.diag(covariance) + 0.5)
    scores = -abs(contrast @ mean.ravel()) / spreads
    expected = spreads * (scores * stats.norm.cdf(scores) + stats.norm.pdf(scores))
    assert np.ravel(gains) == pytest.approx(expected, abs=0.005 * spreads.max())
    with pytest.raises(suq.SuqError, match="positive semidefinite"):
        opt.knowledge_gradient(mean, -covariance.reshape(2, 2, 2, 2), key=0, risk=opt.Mean())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: opt.CVaR(90), "`level` must lie strictly between"),
        (lambda: opt.VaR(1.0), "`level` must lie strictly between"),
        (lambda: opt.MeanVariance(-1), "`weight` must be"),
        (lambda: opt.worst_case_mean([1.0], -0.1), "`radius` must be"),
        (lambda: opt.worst_case_mean([1.0, 2.0], 0.1, probabilities=[-1, 2]), "must not be negative"),
        (lambda: opt.Constraint("wait", np.nan), "finite number"),
        (lambda: opt.Constraint("wait", 1, opt.CVaR), "`risk` must be"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(suq.SuqError, match=message):
        build()
