"""Posteriors of counts, classes and shares, against closed forms and quadrature."""

import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import suq_jax as suq
from suq_jax import submodels as sm

COUNT = 2000
rng = np.random.default_rng(0)
COUNTS = rng.negative_binomial(12, 0.7, 60)
FAILED = np.arange(30) % 10 == 0


def assert_moments(values, mean, std):
    assert abs(values.mean() - mean) < 4 * std / np.sqrt(COUNT)
    assert values.std() == pytest.approx(std, rel=4 * np.sqrt((stats.kurtosis(values) + 2) / (4 * COUNT)))


def on_grid(log_density, first, second):
    """Weights over a grid of two logarithms, and the log of the integral."""
    total = special.logsumexp(log_density)
    return np.exp(log_density - total), total + np.log((first[1, 0] - first[0, 0]) * (second[1] - second[0]))


@pytest.mark.parametrize(
    ("learner", "data", "options", "exact"),
    [
        (sm.Poisson(), COUNTS, {}, stats.gamma(COUNTS.sum() + 0.5, scale=1 / 60)),
        (sm.Poisson(), [0, 0, 0], {"prior": {"rate": dist.Gamma(2, 5)}}, stats.gamma(2, scale=1 / 8)),
        (sm.Poisson(), COUNTS, {"method": "importance"}, stats.gamma(COUNTS.sum() + 0.5, scale=1 / 60)),
        (sm.Bernoulli(), [False] * 20, {"capacity": 64}, stats.beta(0.5, 20.5)),
        (sm.Bernoulli(), FAILED, {"prior": {"probability": dist.Beta(2, 8)}}, stats.beta(5, 35)),
        (sm.Bernoulli(), FAILED, {"prior": {"probability": dist.Uniform(0, 1)}}, stats.beta(4, 28)),
    ],
)
def test_conjugate_posteriors(learner, data, options, exact):
    laws = suq.Posterior(learner, data, check=False, **options).draw(0, COUNT).instances
    assert_moments(laws.mean, exact.mean(), exact.std())


@pytest.mark.parametrize(("prior", "added"), [(None, 0.25), ({"probabilities": dist.Dirichlet(np.full(4, 3.0))}, 3.0)])
def test_classes_are_dirichlet(prior, added):
    draws = suq.Posterior(sm.Categorical(4), [0, 2, 2, 1, 2], prior=prior, capacity=8).draw(0, COUNT)
    exact = stats.dirichlet(np.array([1, 1, 3, 0]) + added)
    np.testing.assert_allclose(draws.estimate.probabilities, exact.mean())
    for shares, mean, variance in zip(draws.instances.probabilities.T, exact.mean(), exact.var(), strict=True):
        assert_moments(shares, mean, np.sqrt(variance))
    with pytest.raises(suq.SuqError, match="Dirichlet over the 3 classes"):
        suq.Posterior(sm.Categorical(), [0, 2], prior={"probabilities": dist.Dirichlet(np.ones(4))}).draw(0, 2)


def test_a_beta_agrees_with_quadrature():
    values = np.random.default_rng(1).beta(2, 5, 40)
    first, second = np.linspace(-1, 2.5, 150)[:, None], np.linspace(-0.5, 3.5, 150)
    likelihood = stats.beta.logpdf(values[:, None, None], np.exp(first), np.exp(second)).sum(axis=0)
    weights, _ = on_grid(likelihood + stats.norm.logpdf(first, 0, 4) + stats.norm.logpdf(second, 0, 4), first, second)
    laws = suq.Posterior(sm.Beta(0, 100), 100 * values).draw(0, COUNT).instances
    for found, grid in ((laws.alpha, first), (laws.beta, second)):
        mean = (weights * grid).sum()
        assert_moments(np.log(found), mean, np.sqrt((weights * (grid - mean) ** 2).sum()))


def test_counts_are_averaged_over_by_their_evidence():
    level, shape = np.linspace(1, 2.3, 120)[:, None], np.linspace(-2, 18, 200)
    prior = stats.norm.logpdf(level, np.log((COUNTS.sum() + 0.5) / 60), 10)
    counts = COUNTS[:, None, None]
    mixed = stats.nbinom.logpmf(counts, np.exp(shape), special.expit(shape - level)).sum(axis=0)
    shape_prior = stats.norm.logpdf(shape, 0, 4)
    plain = stats.poisson.logpmf(counts, np.exp(level)).sum(axis=0)
    exact = {
        "NegativeBinomial": on_grid(mixed + prior + shape_prior, level, shape)[1],
        "Poisson": on_grid(plain + prior, level, [0, 1])[1],
    }
    draws = suq.Posterior(sm.FamilyAverage((sm.Poisson(), sm.NegativeBinomial())), COUNTS).draw(0, COUNT)
    for name, evidence in exact.items():
        assert abs(draws.diagnostics[f"log_evidence_{name}"] - evidence) < 4 / np.sqrt(draws.diagnostics["ess"])
    assert draws.instances.sample(np.random.default_rng(0)).dtype.kind == "i"
