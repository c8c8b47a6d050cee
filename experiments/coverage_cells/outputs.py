"""Cells for statistics across replications, and for the simultaneous band of a curve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import suq_jax as suq
from experiments.coverage_cells.bayesian import normal_posterior
from experiments.coverage_cells.cell import FEW, Cell, Outcome, new_key, study
from suq_jax import submodels as sm

LEVEL = 0.99
SCORE = scipy.stats.norm.ppf(LEVEL)
DAYS = np.arange(60)
CASES = 0.4
"""A day, so that two days in three have none."""


def loss(key, m):
    count_key, size_key = jax.random.split(key)
    return m["size"].sample(size_key) * jnp.exp(m["market"].sample(count_key))


def loss_world(rng, truth):
    """The loss is lognormal, with a sigma of 1."""
    sizes = suq.Bootstrap(sm.LogNormal(), rng.lognormal(0, 0.8, 100))
    return {"size": sizes, "market": suq.Bootstrap(sm.Normal(), rng.normal(0, 0.6, 100))}, truth


def cases(key, m):
    gap_key, cost_key = jax.random.split(key)
    arrived = jnp.cumsum(m["gap"].sample(gap_key, (8,))) < 1
    return {"cost": (arrived * (m["cost"].sample(cost_key, (8,)) + jnp.arange(8))).sum(), "cases": arrived.sum()}


def cases_world(rng):
    """Each case costs one more than the one before it on that day."""
    gaps = suq.Bootstrap(sm.Exponential(), rng.exponential(1 / CASES, 30))
    return {"gap": gaps, "cost": suq.Bootstrap(sm.Exponential(), rng.exponential(1.0, 200))}, 1 + CASES / 2


def backlog(key, m):
    return jax.random.poisson(key, 20 * jnp.exp(m["t"][0] / 8))


def backlog_world(rng):
    draws, truth = normal_posterior(rng, 1)
    return {"t": draws}, scipy.stats.poisson.ppf(0.95, 20 * np.exp(truth[0] / 8))


def curve(key, m):
    """A level, a growth and a decay, with a random walk about them."""
    mean = m["level"].mean + m["growth"].mean * DAYS / 30 + 3 * jnp.exp(-m["decay"].rate * DAYS)
    return mean + jnp.cumsum(jax.random.normal(key, DAYS.shape)) / 4


def curve_world(rng):
    submodels = {name: suq.Bootstrap(sm.Normal(), rng.normal(1, 1, 100)) for name in ("level", "growth")}
    submodels["decay"] = suq.Bootstrap(sm.Exponential(), rng.exponential(10.0, 50))
    return submodels, 1 + DAYS / 30 + 3 * np.exp(-DAYS / 10)


def rough_curve_world(rng):
    draws, truth = normal_posterior(rng, len(DAYS))
    return {"t": draws}, np.exp(truth / 4)


def band(simulator, world):
    def trial(rng):
        submodels, truth = world(rng)
        ends = suq.quantify(simulator, submodels, key=new_key(rng), progress=False).interval(simultaneous=True)
        too_low = (ends.high < truth).any()
        return Outcome(too_low, (ends.low > truth).any() and not too_low, ends.width.mean())

    return trial


QUANTILE = suq.Quantile("output", LEVEL)
TAIL_MEAN = suq.TailMean("output", LEVEL)
TRUE_TAIL_MEAN = np.exp(0.5) * scipy.stats.norm.cdf(1 - SCORE) / (1 - LEVEL)
tail_world = functools.partial(loss_world, truth=TRUE_TAIL_MEAN)
CELLS = [
    Cell(
        "99% quantile of a lognormal loss",
        "bootstrap",
        "exact",
        study(loss, functools.partial(loss_world, truth=np.exp(SCORE)), QUANTILE),
    ),
    Cell("its tail mean", "bootstrap", "other", study(loss, tail_world, TAIL_MEAN), FEW),
    Cell("its tail mean, 128 replications", "bootstrap", "exact", study(loss, tail_world, TAIL_MEAN, replications=128)),
    Cell("ratio, denominator mostly zero", "bootstrap", "exact", study(cases, cases_world, suq.Ratio("cost", "cases"))),
    Cell(
        "95% quantile of a count",
        "posterior",
        "other",
        study(backlog, backlog_world, suq.Quantile("output", 0.95)),
        FEW,
    ),
    Cell("band of a 60-point curve", "bootstrap", "exact", band(curve, curve_world)),
    Cell(
        "band of 60 unrelated points",
        "posterior",
        "other",
        band(lambda key, m: jnp.exp(m["t"] / 4) + jax.random.normal(key, DAYS.shape), rough_curve_world),
        FEW,
    ),
]
