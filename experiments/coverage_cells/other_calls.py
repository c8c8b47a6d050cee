"""Cells for `bias` and `compare`, for the default priors at a fixed truth, and for the papers' large systems."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import suq_jax as suq
from experiments.common import decision_problems
from experiments.common.known_models import MODELS
from experiments.coverage_cells.bayesian import excess, normal_posterior
from experiments.coverage_cells.bootstrap import epoch, epoch_wait
from experiments.coverage_cells.cell import FEW, Cell, Outcome, new_key, study
from suq_jax import optimization as opt
from suq_jax import submodels as sm

QUEUE = MODELS["M/M/1, load 0.7"]
EPOCHS = 18
DESIGNS = np.array([[0, 0, 0, 1], [0.1, 1, 0, 2], [0.1, -1, 0.5, 3], [0.2, 0, 2, -1], [0.3, 1, -1, -2]], float)
THRESHOLDS = np.array([0.0, 0.5, 1.0])
DURATIONS = sm.CopulaDistribution((sm.GammaDistribution(5.0, 0.9), sm.GammaDistribution(4.0, 1.0)), 0.7)


@jax.jit
def real_day(key):
    def advance(state, key):
        outputs = epoch(key, QUEUE.truth, state)
        return outputs["backlog"], (state, outputs["wait"])

    return jax.lax.scan(advance, jnp.zeros(()), jax.random.split(key, EPOCHS))[1]


def bias_of(simulator, submodels, states, observed, rng):
    sizes = {"instances": 16, "stacks": 2, "replications": 10}
    result = suq.quantify(simulator, submodels, key=new_key(rng), states=states, progress=False, **sizes)
    return Outcome.of(result.bias(observed), result.bias(observed, method="quantile"), 0.0)


def queue_bias(rng):
    states, observed = map(np.asarray, real_day(jax.random.key(new_key(rng) // 2)))
    return bias_of(epoch_wait, QUEUE.fit(rng), states, observed, rng)


def excess_at(key, m, state):
    return state + excess(m["t"]) + 3 * jax.random.normal(key)


def posterior_bias(rng):
    draws, truth = normal_posterior(rng, 60, count=16)
    states = np.arange(float(EPOCHS))
    return bias_of(excess_at, {"t": draws}, states, rng.normal(states + float(excess(truth)), 3), rng)


def all_differences(comparison, means):
    """Too low, or else too high, if any of the simultaneous intervals is."""
    table = comparison.differences
    gaps = np.array([first - second for first, second in itertools.combinations(means, 2)])
    too_low = (table["high"] < gaps).any()
    return Outcome(too_low, (table["low"] > gaps).any() and not too_low, (table["high"] - table["low"]).mean())


def linear_comparison(rng):
    truth = rng.normal(0, 0.5, 2)
    submodels = {
        name: suq.Bootstrap(sm.Normal(), rng.normal(mean, 1, 50)) for name, mean in zip("xy", truth, strict=True)
    }
    comparison = opt.compare(
        decision_problems.linear_simulator, submodels, key=new_key(rng), candidates=DESIGNS, progress=False
    )
    return all_differences(comparison, DESIGNS[:, 0] + DESIGNS[:, 1:3] @ truth)


def cost_of_threshold(key, m, decision):
    return jnp.maximum(m["t"] - decision, 0).sum() + 18 * decision + (1 + decision) * jax.random.normal(key)


def posterior_comparison(rng):
    draws, truth = normal_posterior(rng, 60)
    comparison = opt.compare(cost_of_threshold, {"t": draws}, key=new_key(rng), candidates=THRESHOLDS, progress=False)
    return all_differences(comparison, np.maximum(truth - THRESHOLDS[:, None], 0).sum(axis=1) + 18 * THRESHOLDS)


def default_prior(learner, observe, quantity, truth):
    return study(
        lambda key, m: quantity(m["x"]),
        lambda rng: ({"x": suq.Posterior(learner, observe(rng))}, truth),
        replications=2,
    )


def mean_of(learner, law, *, censored=False):
    def observe(rng):
        values = law.sample(rng, 20)
        limits = rng.exponential(2 * law.mean, 20)
        return (np.minimum(values, limits), values > limits) if censored else values

    return default_prior(learner, observe, lambda fitted: fitted.mean, float(law.mean))


def contacts(rng):
    patience, handle = DURATIONS.sample(rng, 100).T
    offered = rng.exponential(5.0, 100)
    return sm.contact_durations(np.minimum(patience, offered), handle, patience > offered)


def noisy_sine(rng):
    x = rng.uniform(0, 6, 20)
    return x, np.sin(x) + 0.2 * rng.normal(size=20)


def next_order(key, m, state):
    return m["orders"].sample(key)


def after_a_change(windows):
    """2,040 rows at a mean of 20, then that many windows of 200 rows at 24, in updates of 100."""

    def trial(rng):
        orders = suq.Bootstrap(sm.Normal(), rng.normal(20, 4, 2040))
        twin = suq.LiveTwin(next_order, {"orders": orders}, key=new_key(rng), window=200)
        for rows in rng.normal(24, 4, (2 * windows, 100)):
            twin = twin.update({"orders": rows})
        result = twin.forecast(0.0, progress=False)
        return Outcome.of(result.interval(), result.interval(method="quantile"), 24.0)

    return trial


twin_example = functools.cache(suq.examples.contact_center_twin)
chain_example = functools.cache(suq.examples.supply_chain)


def twin_day(rng, bayesian=False):
    """At the paper's sizes. A state's truth is the mean of 1,000 runs of the true models."""
    example = twin_example(bayesian=bayesian)
    day = example.observe(new_key(rng))
    truth = suq.simulate(example.simulator, example.truth, key=new_key(rng), replications=1000, states=day.states)
    sizes = {"instances": 8, "stacks": 6, "replications": 51}
    return study(example.simulator, lambda rng: (day.submodels, truth.mean(axis=1)), states=day.states, **sizes)(rng)


@functools.cache
def true_cost():
    return suq.simulate(chain_example().simulator, chain_example().truth, key=0, replications=40_000).mean(dtype=float)


def supply_chain(rng):
    example = chain_example()
    sizes = {"instances": 11, "stacks": 4, "replications": 64}
    return study(example.simulator, lambda rng: (example.fit(new_key(rng)), true_cost()), **sizes)(rng)


CELLS = [
    Cell("`bias` of an M/M/1 twin", "bootstrap", "other", queue_bias, FEW),
    Cell("`bias`, 60 parameters", "posterior", "other", posterior_bias, FEW),
    Cell("`compare`, 10 differences together", "bootstrap", "other", linear_comparison, FEW),
    Cell("`compare`, 60 parameters", "posterior", "other", posterior_comparison, FEW),
    Cell("Gamma's mean, 20 rows", "default prior", "other", mean_of(sm.Gamma(), sm.GammaDistribution(2.0, 5.0)), FEW),
    Cell(
        "lognormal's mean, 20 rows",
        "default prior",
        "other",
        mean_of(sm.LogNormal(), sm.LogNormalDistribution(1.0, 0.8)),
        FEW,
    ),
    Cell(
        "Weibull's mean, 20 censored rows",
        "default prior",
        "other",
        mean_of(sm.Weibull(), sm.WeibullDistribution(1.5, 3.0), censored=True),
        FEW,
    ),
    Cell(
        "copula's correlation, 100 censored rows",
        "default prior",
        "other",
        default_prior(sm.GaussianCopula((sm.Gamma(), sm.Gamma())), contacts, lambda law: law.correlation, 0.7),
        FEW,
    ),
    Cell(
        "Gaussian process at a point, 20 rows",
        "default prior",
        "other",
        default_prior(sm.GaussianProcess(features=256), noisy_sine, lambda f: f(2.0), np.sin(2)),
        FEW,
    ),
    Cell("contact-center twin, 18 states", "bootstrap", "other", twin_day, 20),
    Cell("contact-center twin, 18 states", "default prior", "other", functools.partial(twin_day, bayesian=True), 8),
    Cell("`LiveTwin`, one window after a change", "bootstrap", "other", after_a_change(1), FEW),
    Cell("`LiveTwin`, two windows after a change", "bootstrap", "other", after_a_change(2), FEW),
    Cell("supply chain", "bootstrap", "other", supply_chain, 30),
]
