"""Small decision problems whose answers are known."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import suq_jax as suq
from suq_jax import optimization as opt
from suq_jax import submodels as sm

DEMANDS = np.array([1.0, 3.0, 5.0, 8.0, 13.0])
NEWSVENDOR = opt.DrawAndCost(
    draw=lambda key, models: {"demand": models["demand"].sample(key)},
    cost=lambda inputs, order: order - 3 * jnp.minimum(order, inputs["demand"]),
)
UNIT_NORMAL = opt.Stream(lambda mean: sm.NormalDistribution(mean, 1.0))


class Response(NamedTuple):
    """Normal, with unit variance and a mean of `slope` times the decision."""

    slope: Any

    def sample(self, key, given):
        return sm.NormalDistribution(self.slope * given, 1.0).sample(key)

    def log_prob(self, value, given):
        return sm.NormalDistribution(self.slope * given, 1.0).log_prob(value)


def newsvendor_mean(order, rate):
    """The expected cost under exponential demand."""
    return order + 3 * np.expm1(-rate * order) / rate


def demand_posterior(demands=DEMANDS, shape=5.0, rate=20.0):
    from numpyro import distributions

    return {"demand": suq.Posterior(sm.Exponential(), demands, prior={"rate": distributions.Gamma(shape, rate)})}


def linear_simulator(key, models, decision):
    """A candidate is (offset, a slope for each input's mean, the noise's standard deviation)."""
    means = jnp.stack([model.mean for _, model in sorted(models.items())])
    return decision[0] + (decision[1:-1] * means).sum() + decision[-1] * sm.NormalDistribution(0.0, 1.0).sample(key)


def normal_data(rows, names=("x",)):
    """An `observe` that gives standard normal rows for each name."""
    return lambda key: dict(zip(names, sm.NormalDistribution(0.0, 1.0).sample(key, (len(names), rows)), strict=True))


THREE_DESIGNS = np.array([[0.0, 0.0, 1.0], [0.5, 1.0, 1.0], [1.0, -1.0, 1.0]])
TWO_STREAM_DESIGNS = np.array([[0.0, 0.0, 0.0, 1.0], [1.0, 1.0, 0.5, 2.0], [1.5, 0.5, 2.0, 3.0]])


def slope_bounds(designs):
    return {"x": np.abs(designs[:, 1, None] - designs[:, 1])}


def sequential_allocation(designs, stages, *, method="balance", costs=(1.0, 2.0), budgets=(10, 30)):
    """A function from a key to the procedure's Selection, on a linear problem with the streams x and y."""
    streams = {"x": UNIT_NORMAL, "y": UNIT_NORMAL}
    options = {"candidates": designs, "drop_rate": 0.5, "replications": budgets[1], "max_stages": stages}
    estimator = opt.MovingAverage(linear_simulator, streams, **options)
    prices = dict(zip(streams, costs, strict=True))
    procedure = opt.SequentialAllocation(estimator, costs=prices, data_budget=budgets[0], method=method)
    return lambda key: procedure.run(key, normal_data(max(procedure.capacity.values()), tuple(streams)))


def repeat(function, count, seed=0):
    """`function(key)` for `count` independent keys, as NumPy arrays."""
    return jax.device_get(jax.jit(jax.vmap(function))(jax.random.split(jax.random.key(seed), count)))
