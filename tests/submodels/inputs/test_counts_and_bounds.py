"""The laws of counts, classes and bounded values, and their learners, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.submodels.numerics import poisson_transform

KEY = jax.random.key(0)
DRAWS = 40_000
SHARES = np.array([0.2, 0.0, 0.5, 0.3, 0.0])
LAWS = [
    (sm.PoissonDistribution(0.3), stats.poisson(0.3)),
    (sm.PoissonDistribution(250.0), stats.poisson(250)),
    (sm.NegativeBinomialDistribution(12.0, 0.7), stats.nbinom(0.7, 0.7 / 12.7)),
    (sm.NegativeBinomialDistribution(20.0, 2e5), stats.nbinom(2e5, 2e5 / (2e5 + 20))),
    (sm.BernoulliDistribution(0.15), stats.bernoulli(0.15)),
    (sm.CategoricalDistribution(SHARES), stats.rv_discrete(values=(range(5), SHARES))),
    (sm.BetaDistribution(0.6, 3.0, 2.0, 6.0), stats.beta(0.6, 3, 2, 4)),
    (sm.TriangularDistribution(-1.0, 0.0, 3.0), stats.triang(0.25, -1, 4)),
    (sm.TriangularDistribution(1.0, 1.0, 3.0), stats.triang(0, 1, 2)),
]
LEVELS = np.array([0.003, 0.11, 0.48, 0.83, 0.997])


@jax.jit
def everything(law, key, points):
    return law.sample(key, DRAWS), law.quantile(LEVELS), law.cdf(points), law.log_survival(points), law.log_prob(points)


@pytest.mark.parametrize(("law", "reference"), LAWS, ids=lambda law: type(law).__name__[:8])
@pytest.mark.parametrize("in_jax", [True, False], ids=["jax", "numpy"])
def test_a_law_is_scipys(law, reference, in_jax):
    is_discrete = hasattr(reference, "pmf")
    quantiles = reference.ppf(LEVELS)
    points = np.append(quantiles, [-5.0, quantiles[2] + 0.5, 1e4])
    found = everything(law, KEY, points) if in_jax else everything.__wrapped__(law, np.random.default_rng(0), points)
    sample, *exact = map(np.asarray, found)
    mass = reference.pmf if is_discrete else reference.pdf
    wanted = (quantiles, reference.cdf(points), reference.sf(points), mass(points))
    for one, other in zip((*exact[:2], *np.exp(exact[2:])), wanted, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-3 if in_jax else 1e-7, atol=1e-6 if in_jax else 1e-12)
    assert law.mean == pytest.approx(reference.mean())
    assert sample.dtype.kind == ("i" if is_discrete else "f")
    # The Dvoretzky-Kiefer-Wolfowitz bound, at a chance of 1 in 10,000.
    assert np.abs((sample[:, None] <= quantiles).mean(axis=0) - wanted[1][:5]).max() < np.sqrt(5 / DRAWS)
    assert (mass(sample[sample > reference.support()[0]]) > 0).all()


def test_the_poisson_transform_steps_where_the_distribution_function_does():
    rates = np.array([1e-3, 2.0, 15.9, 16.0, 40.0, 1e3, 1e6], np.float32)[:, None]
    levels = (np.arange(200_000) + 0.5) / 200_000
    counts = np.asarray(jax.jit(poisson_transform.from_normal)(rates, stats.norm.ppf(levels)))
    for rate, row in zip(rates[:, 0].astype(float), counts, strict=True):
        values, repeats = np.unique(row, return_counts=True)
        assert np.abs(repeats.cumsum() / len(levels) - stats.poisson.cdf(values, rate)).max() < 2e-5


def test_counts_move_little_with_their_parameters():
    low, high = jax.jit(jax.vmap(lambda rate: sm.PoissonDistribution(rate).sample(KEY, 1000)))(np.array([15.9, 16.1]))
    assert set(np.unique(high - low)) == {0, 1}


def estimate(learner, values):
    return suq.Bootstrap(learner, values).estimate()


def test_the_direct_fits_are_the_datas_shares():
    assert estimate(sm.Poisson(), [0, 3, 4]).rate == pytest.approx(7 / 3)
    assert estimate(sm.Bernoulli(), [True, False, False, False]).probability == 0.25
    assert estimate(sm.Categorical(4), [0, 2, 2, 2]).probabilities.tolist() == [0.25, 0, 0.75, 0]


@pytest.mark.parametrize(("shape", "mean"), [(0.2, 3.0), (4.0, 12.0), (30.0, 5000.0)])
def test_the_negative_binomial_maximises_scipys_likelihood(shape, mean):
    counts = stats.nbinom(shape, shape / (shape + mean)).rvs(200, random_state=0)

    def loss(logs):
        size, level = np.exp(logs)
        return -stats.nbinom.logpmf(counts, size, size / (size + level)).sum()

    best = optimize.minimize(loss, np.log([shape, mean]), method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    law = estimate(sm.NegativeBinomial(), counts)
    np.testing.assert_allclose([law.shape, law.mean], np.exp(best.x), rtol=1e-4)


@pytest.mark.parametrize("counts", [[4, 5, 5, 6], [0, 0, 0]])
def test_counts_that_vary_little_get_the_poisson_law(counts):
    law = estimate(sm.NegativeBinomial(), counts)
    np.testing.assert_allclose(law.cdf(np.arange(12)), stats.poisson.cdf(np.arange(12), np.mean(counts)), atol=1e-4)


@pytest.mark.parametrize("shapes", [(0.3, 0.4), (2.0, 9.0), (900.0, 30.0)])
def test_beta_is_scipys_fit(shapes):
    values = stats.beta(*shapes, 10, 5).rvs(200, random_state=0)
    law = estimate(sm.Beta(10, 15), values)
    np.testing.assert_allclose([law.alpha, law.beta], stats.beta.fit(values, floc=10, fscale=5)[:2], rtol=1e-5)


@pytest.mark.parametrize(("mode", "rows"), [(0.3, 200), (0.0, 60), (0.9, 25), (0.5, 8)])
def test_no_triangle_that_scipy_finds_is_likelier(mode, rows):
    values = stats.triang(mode, 100, 20).rvs(rows, random_state=0)
    law = estimate(sm.Triangular(), values)
    width = law.high - law.low
    ours = stats.triang.logpdf(values, (law.mode - law.low) / width, law.low, width).sum()
    with np.errstate(all="ignore"):
        fits = [stats.triang.fit(values, start, loc=99, scale=22) for start in (0.1, 0.3, 0.5, 0.7, 0.9)]
    assert ours >= max(stats.triang.logpdf(values, *fit).sum() for fit in fits) - 1e-5


@pytest.mark.parametrize("learner", [sm.Beta(), sm.Triangular()], ids=repr)
def test_constant_values_give_that_constant(learner):
    np.testing.assert_allclose(estimate(learner, [0.3] * 3).sample(np.random.default_rng(0), 5), 0.3, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: estimate(sm.Poisson(), [1, 2.5]), "whole numbers.*2.5 in row 1"),
        (lambda: estimate(sm.NegativeBinomial(), ([1, 2], [True, False])), "no censored"),
        (lambda: estimate(sm.Bernoulli(), [0, 2]), "True or False"),
        (lambda: estimate(sm.Categorical(2), [0, 2]), "below 2"),
        (lambda: estimate(sm.Beta(), [0.5, 1.0]), "strictly between"),
        (lambda: sm.Beta(3, 1), "increasing order"),
        (lambda: sm.TriangularDistribution(0.0, 5.0, 4.0), "increasing order"),
        (lambda: sm.BernoulliDistribution(1.5), "cannot be 1.5"),
        (lambda: sm.CategoricalDistribution([0.5, 0.6]), "add up to 1"),
        (lambda: sm.GaussianCopula((sm.Poisson(), sm.Gamma())), "continuous"),
        (lambda: sm.FamilyAverage((sm.Poisson(), sm.Gamma())), "all of counts"),
        (lambda: suq.Posterior(sm.Triangular(), [1.0, 2.0]), "no Bayesian counterpart"),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises(suq.SuqError, match=message):
        make()
