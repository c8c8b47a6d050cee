"""Risk measures. Each maps the instances' mean costs, along the last axis, to one number."""

import abc
import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from suq_jax.core.errors import SuqError, check_positive, check_probability
from suq_jax.submodels.numerics import backend

MOST_COMPARED = 64
"""Up to this length, comparing every pair is much faster in JAX than sorting."""


class Risk(abc.ABC):
    """Call it on NumPy or JAX arrays. `jax.grad` of it gives the nested estimator of Cakmak, Wu and Zhou (2021).

    A subclass must be hashable, and work on both kinds of array.
    """

    @abc.abstractmethod
    def __call__(self, means: ArrayLike) -> Float[backend.Array, "..."]:
        """The risk of equally likely values along the last axis. Larger is worse."""


@dataclasses.dataclass(frozen=True)
class Mean(Risk):
    """The average over instances: neutral to risk."""

    def __call__(self, means: ArrayLike) -> Float[backend.Array, "..."]:
        return _as_array(means).mean(axis=-1)


@dataclasses.dataclass(frozen=True)
class MeanVariance(Risk):
    """The mean plus `weight` times the sample variance over instances."""

    weight: float

    def __post_init__(self) -> None:
        check_positive("weight", self.weight, zero=True)

    def __call__(self, means: ArrayLike) -> Float[backend.Array, "..."]:
        costs = _as_array(means)
        return costs.mean(axis=-1) + self.weight * costs.var(axis=-1, ddof=int(costs.shape[-1] > 1))


@dataclasses.dataclass(frozen=True)
class VaR(Risk):
    """The `level` quantile of the instances' *means*: of n values, the one of rank ceil(level n).

    It says how high the expected cost could be, given the data. For the cost of one bad replication, such as a 99%
    loss, use `suq.Quantile`, which is usually far larger.
    """

    level: float

    def __post_init__(self) -> None:
        check_probability("level", self.level)

    def __call__(self, means: ArrayLike) -> Float[backend.Array, "..."]:
        count = np.shape(means)[-1]
        rank = max(1, math.ceil(round(self.level * count, 9)))  # 0.07 * 100 is a hair above 7.
        return _weigh_by_rank(means, lambda ranks: ranks == rank)


@dataclasses.dataclass(frozen=True)
class CVaR(Risk):
    """The mean of the worst 1 - `level` of the instances. The one on the boundary counts in part.

    Like `VaR`, it is about the instances' means. For the worst replications, use `suq.TailMean`.

    >>> float(CVaR(0.5)([4.0, 1.0, 2.0, 3.0]))
    3.5
    """

    level: float

    def __post_init__(self) -> None:
        check_probability("level", self.level)

    def __call__(self, means: ArrayLike) -> Float[backend.Array, "..."]:
        count = np.shape(means)[-1]
        tail = (1 - self.level) * count
        return _weigh_by_rank(means, lambda ranks: (ranks - count + tail).clip(0, 1) / tail)


@dataclasses.dataclass(frozen=True)
class Worst(Risk):
    """The largest over instances. With `Instances`, this is distributionally robust optimization over a finite set."""

    def __call__(self, means: ArrayLike) -> Float[backend.Array, "..."]:
        return _as_array(means).max(axis=-1)


def check_risk(risk: object) -> None:
    if not isinstance(risk, Risk):
        raise SuqError(
            f"`risk` must be Mean(), MeanVariance(weight), VaR(level), CVaR(level), Worst() or another Risk, "
            f"not {risk!r}."
        )


def _as_array(means: ArrayLike) -> Float[backend.Array, "... instances"]:
    return backend.namespace(means).asarray(means, dtype=float)


def _weigh_by_rank(means: ArrayLike, weight: Callable[[backend.Array], backend.Array]) -> Float[backend.Array, "..."]:
    costs = _as_array(means)
    xp = backend.namespace(costs)
    places = np.arange(costs.shape[-1])
    if xp is np or len(places) > MOST_COMPARED:
        return (xp.sort(costs, axis=-1) * weight(places + 1)).sum(axis=-1)
    own = costs[..., :, None]
    other = costs[..., None, :]
    ranks = jnp.where(places[:, None] >= places, other <= own, other < own).sum(axis=-1, dtype=costs.dtype)
    return (costs * weight(ranks)).sum(axis=-1)
