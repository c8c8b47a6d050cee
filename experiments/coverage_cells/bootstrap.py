"""Cells whose submodels are all bootstrapped. The truth is fixed, and the data are drawn anew."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import suq_jax as suq
from experiments.common.known_models import MODELS
from experiments.coverage_cells.cell import FEW, Cell, study
from suq_jax import submodels as sm

PERIODS = 48
WAVY_RATES = 5 + 2 * np.sin(np.arange(PERIODS) / 7)
CAPACITY = 5.5
BACKLOGS = np.array([0.0, 6.0])


@functools.cache
def true_mean(name):
    return MODELS[name].true_mean(quick=False)


def known(name, observations=100, **options):
    model = MODELS[name]
    sizes = dict.fromkeys(model.observe, observations)
    return study(model.simulator, lambda rng: (model.fit(rng, **sizes), true_mean(name)), **options)


def normal_means(rng, **spreads):
    """Submodels whose true means are zero."""
    return {name: suq.Bootstrap(sm.Normal(), rng.normal(0, spread, 100)) for name, spread in spreads.items()}


def uneven_noise(key, m):
    return m["a"].mean + m["b"].mean / 2 + 3 * jnp.exp(0.7 * m["c"].mean) * jax.random.normal(key)


def larger_mean(key, m):
    return jnp.maximum(m["a"].mean, m["b"].mean)


def arrivals(kpi, rates, days):
    def world(rng):
        counts = rng.poisson(rates, (days, PERIODS))
        return {"arrivals": suq.Bootstrap(sm.PoissonArrivals(range(PERIODS + 1)), counts)}, float(kpi(rates))

    return study(lambda key, m: kpi(m["arrivals"].rates), world)


def excess(rates):
    return jnp.maximum(rates - CAPACITY, 0).sum()


def exceeds(limit):
    def world(rng):
        return {"x": suq.Bootstrap(sm.Exponential(), rng.exponential(2.0, 100))}, np.exp(-limit / 2)

    return study(lambda key, m: m["x"].sample(key) > limit, world)


def epoch(key, models, state):
    """The next 20 customers of a single server, of whom the first waits `state`."""
    gap_key, service_key = jax.random.split(key)
    steps = models["service"].sample(service_key, (20,)) - models["gap"].sample(gap_key, (20,))
    last, waits = jax.lax.scan(lambda wait, step: (jnp.maximum(wait + step, 0), wait), state, steps)
    return {"wait": waits.mean(), "backlog": last}


def epoch_wait(key, models, state):
    return epoch(key, models, state)["wait"]


@functools.cache
def true_epoch_waits():
    truth = MODELS["M/M/1, load 0.7"].truth
    return suq.simulate(epoch_wait, truth, key=2**40, replications=1_000_000, states=BACKLOGS).mean(axis=1, dtype=float)


def curve(x):
    return np.sin(2 * x) + x**2 / 2


def tree_world(rng):
    from sklearn.tree import DecisionTreeRegressor

    x = rng.uniform(-2, 2, (500, 1))
    tree = sm.Trees(DecisionTreeRegressor(max_leaf_nodes=32, min_samples_leaf=10))
    return {"f": suq.Bootstrap(tree, (x, curve(x[:, 0]) + rng.normal(0, 0.5, len(x))))}, 2 / 3


def at_a_random_point(key, m):
    return m["f"](jax.random.uniform(key, (16, 1), minval=-2, maxval=2)).mean()


CELLS = [
    Cell("linear, much noise", "bootstrap", "exact", known("linear, noisy")),
    Cell("linear, noise swamps", "bootstrap", "exact", known("linear, noisy", 5000)),
    Cell(
        "linear, noise swamps, independent streams",
        "bootstrap",
        "exact",
        known("linear, noisy", 5000, common_numbers=False),
    ),
    Cell(
        "uneven noise", "bootstrap", "exact", study(uneven_noise, lambda rng: (normal_means(rng, a=1, b=1, c=10), 0.0))
    ),
    Cell("M/M/1", "bootstrap", "exact", known("M/M/1, load 0.7")),
    Cell("skewed M/G/1", "bootstrap", "exact", known("skewed M/G/1, load 0.82")),
    Cell("survival, censored data", "bootstrap", "exact", known("censored lifetimes")),
    Cell("learned rule", "bootstrap", "exact", known("learned rule")),
    Cell("48 rates, their total", "bootstrap", "exact", arrivals(lambda rates: rates.sum(), WAVY_RATES, days=20)),
    Cell(
        "M/M/1 at 2 states",
        "bootstrap",
        "exact",
        study(epoch_wait, lambda rng: (MODELS["M/M/1, load 0.7"].fit(rng), true_epoch_waits()), states=BACKLOGS),
    ),
    Cell("linear, 5 instances", "bootstrap", "few instances", known("linear, noisy", instances=5)),
    Cell("skewed M/G/1, 5 instances", "bootstrap", "few instances", known("skewed M/G/1, load 0.82", instances=5)),
    Cell("48 rates, kinked", "bootstrap", "other", arrivals(excess, WAVY_RATES, days=5)),
    Cell("48 equal rates, kinked", "bootstrap", "other", arrivals(excess, np.full(PERIODS, 5.0), days=5)),
    Cell(
        "larger of two equal means",
        "bootstrap",
        "other",
        study(larger_mean, lambda rng: (normal_means(rng, a=1, b=1), 0.0)),
    ),
    Cell("probability 0.03", "bootstrap", "other", exceeds(7.0)),
    Cell("probability 0.0004", "bootstrap", "other", exceeds(15.5)),
    Cell("tree surrogate", "bootstrap", "other", study(at_a_random_point, tree_world), FEW),
]
