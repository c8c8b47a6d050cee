"""Cells with posteriors. The truth is drawn from the prior, so an exact posterior covers at its nominal level."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

import suq_jax as suq
from experiments.coverage_cells.cell import FEW, Cell, study
from suq_jax import submodels as sm

RATE_PRIOR = (8.0, 16.0)
"""A Gamma's shape and rate."""
HORIZONS = np.array([0.5, 5.0])
GROUPS = 20
GRID = np.linspace(0, 6, 60)
PROCESS = {"lengthscales": 0.7, "std": 1.0, "noise": 0.5, "mean": 0.0}
HIDDEN = 8
WEIGHT_VARIANCE = 0.5
FEATURES = np.linspace(-1.7, 1.7, 300)[:, None]
"""With about unit variance, since a network's prior is for standardised features."""


def normal_posterior(rng, size, count=64):
    """t is standard normal, and seen with standard normal noise. Returns exact draws of it, and its true value."""
    truth = rng.normal(size=size)
    mean = (truth + rng.normal(size=size)) / 2
    return suq.Instances(mean + rng.normal(0, 0.5**0.5, (count, size)), estimate=mean, kind="posterior"), truth


def of_normals(kpi, size, noise, count=64):
    def world(rng):
        draws, truth = normal_posterior(rng, size, count)
        return {"t": draws}, float(kpi(truth))

    return study(lambda key, m: kpi(m["t"]) + noise * jax.random.normal(key), world, instances=count)


def excess(t):
    return jnp.maximum(t - 1, 0).sum()


def rate_posterior(rng, rows=20):
    rate = rng.gamma(RATE_PRIOR[0], 1 / RATE_PRIOR[1])
    prior = {"rate": dist.Gamma(*RATE_PRIOR)}
    return suq.Posterior(sm.Exponential(), rng.exponential(1 / rate, rows), prior=prior), rate


def of_rate(simulator, true_mean, **options):
    def world(rng):
        posterior, rate = rate_posterior(rng)
        return {"x": posterior}, true_mean(rate)

    return study(simulator, world, **options)


def outlasts(key, m, state=2.0):
    return (m["x"].sample(key, (20,)) > state).mean()


def hierarchy(means):
    level = numpyro.sample("level", dist.Normal(0, 1))
    spread = numpyro.sample("spread", dist.LogNormal(0, 0.3))
    with numpyro.plate("groups", GROUPS):
        effects = numpyro.deterministic("effects", level + spread * numpyro.sample("scores", dist.Normal(0, 1)))
        numpyro.sample("means", dist.Normal(effects, 1), obs=means)


def hierarchy_world(rng):
    effects = rng.normal() + rng.lognormal(0, 0.3) * rng.normal(size=GROUPS)
    posterior = suq.Posterior(hierarchy, rng.normal(effects, 1), chains=2, warmup=300, samples=400)
    return {"h": posterior}, effects.max()


def process_world(rng):
    """A Matern 5/2 function, drawn from its covariance matrix."""
    seen = rng.uniform(0, 6, 15)
    points = np.append(GRID, seen)
    distance = 5**0.5 * np.abs(points[:, None] - points) / PROCESS["lengthscales"]
    covariance = (1 + distance + distance**2 / 3) * np.exp(-distance)
    values = np.linalg.cholesky(covariance + 1e-9 * np.eye(len(points))) @ rng.normal(size=len(points))
    data = seen, rng.normal(values[len(GRID) :], PROCESS["noise"])
    return {"f": suq.Posterior(sm.GaussianProcess(features=256), data, prior=PROCESS)}, values[: len(GRID)].max()


def network_world(rng):
    def weights(*shape):
        return rng.normal(0, WEIGHT_VARIANCE**0.5, shape)

    logits = np.maximum(FEATURES @ weights(1, HIDDEN) + weights(HIDDEN), 0) @ weights(HIDDEN, 2) + weights(2)
    chances = 1 / (1 + np.exp(logits[:, 0] - logits[:, 1]))
    data = FEATURES, (rng.random(len(chances)) < chances).astype(int)
    prior = {"weights": dist.Normal(0, WEIGHT_VARIANCE**0.5)}
    return {"rule": suq.Posterior(sm.MLPClassifier(HIDDEN, classes=2), data, prior=prior)}, chances.mean()


def many_and_skewed(key, m):
    return excess(m["t"]) + 4 * (m["x"].sample(key, (10,)) ** 2).mean()


def mixed_world(rng):
    draws, truth = normal_posterior(rng, 60)
    return {"t": draws, "x": suq.Bootstrap(sm.Exponential(), rng.exponential(1.0, 100))}, float(excess(truth)) + 8


def both_outlast(key, m, state):
    first, second = jax.random.split(key)
    return (jnp.minimum(m["x"].sample(first, (20,)), m["y"].sample(second, (20,))) > state).mean()


def mixed_states_world(rng):
    posterior, rate = rate_posterior(rng, rows=50)
    submodels = {"x": posterior, "y": suq.Bootstrap(sm.Exponential(), rng.exponential(2.0, 100))}
    return submodels, np.exp(-(rate + 0.5) * HORIZONS)


CELLS = [
    Cell("60 parameters, kinked", "posterior", "exact", of_normals(excess, 60, noise=1)),
    Cell("linear, noise swamps", "posterior", "exact", of_normals(lambda t: t[0], 1, noise=30)),
    Cell("jump", "posterior", "exact", of_normals(lambda t: 5.0 * (t[0] > 0) + 0.1 * t[1], 2, noise=0.1)),
    Cell(
        "third moment",
        "posterior",
        "exact",
        of_rate(lambda key, m: (m["x"].sample(key, (20,)) ** 3).mean(), lambda rate: 6 / rate**3),
    ),
    Cell(
        "survival at 2 states",
        "posterior",
        "exact",
        of_rate(outlasts, lambda rate: np.exp(-rate * HORIZONS), states=HORIZONS),
    ),
    Cell(
        "hierarchy, largest of 20",
        "posterior",
        "exact",
        study(lambda key, m: m["h"]["effects"].max() + jax.random.normal(key), hierarchy_world),
        FEW,
    ),
    Cell(
        "Gaussian process, maximum",
        "posterior",
        "exact",
        study(lambda key, m: m["f"](GRID[:, None]).max(), process_world, replications=2),
        FEW,
    ),
    Cell("60 parameters, 5 instances", "posterior", "few instances", of_normals(excess, 60, noise=1, count=5)),
    Cell(
        "rare event",
        "posterior",
        "other",
        of_rate(lambda key, m: m["x"].sample(key) > 15.5, lambda rate: np.exp(-15.5 * rate)),
    ),
    Cell(
        "Bayesian network",
        "posterior",
        "other",
        study(lambda key, m: m["rule"].probabilities(FEATURES)[:, 1].mean(), network_world, replications=2),
        FEW,
    ),
    Cell("60 parameters and a skewed input", "mixed", "exact", study(many_and_skewed, mixed_world)),
    Cell("survival at 2 states", "mixed", "exact", study(both_outlast, mixed_states_world, states=HORIZONS)),
]
