"""The data themselves as a distribution."""

import dataclasses
from types import ModuleType
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from suq_jax.core.errors import SuqError, warn
from suq_jax.core.pytree import pytree
from suq_jax.core.types import Data
from suq_jax.submodels.checks.columns import Column
from suq_jax.submodels.data import durations
from suq_jax.submodels.inputs.families import ALL_CENSORED, simulate_complete, split_censored
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array, Numeric, Randomness, Shape
from suq_jax.submodels.numerics.fitting import as_float

_JUST_OVER_ONE = 1 + 2e-7  # even in float32


@pytree
class EmpiricalDistribution:
    """A discrete law on `values`, which are in increasing order. Ties and zero probabilities are allowed."""

    values: Float[Array, " atoms"]
    cumulative: Float[Array, " atoms"]
    """The running sum of the probabilities, ending in 1. `from_probabilities` works it out."""

    @classmethod
    def from_probabilities(
        cls, values: Float[Array, " atoms"], probabilities: Float[Array, " atoms"] | None = None
    ) -> Self:
        """The law on `values`, in any order, with probabilities in these proportions, or equal ones."""
        xp = backend.namespace(values, probabilities)
        values = xp.asarray(values)
        order = xp.argsort(values)
        shares = xp.ones(len(values)) if probabilities is None else xp.asarray(probabilities)[order]
        return cls(values[order], _running_share(xp, shares))

    @property
    def probabilities(self) -> Float[Array, "*instances atoms"]:
        return backend.namespace(self).diff(self.cumulative, prepend=0.0)

    @property
    def mean(self) -> Float[Array, "*instances"]:
        lowest = self.values[..., 0]
        return lowest + (self.probabilities * (self.values - lowest[..., None])).sum(axis=-1)

    def sample(self, key: Randomness, shape: Shape = ()) -> Float[Array, "*shape"]:
        return self.quantile(1 - backend.uniform(key, shape))

    def sample_remaining(self, key: Randomness, elapsed: Float[Numeric, "*batch"]) -> Float[Array, "*batch"]:
        """A draw of X - elapsed given X > elapsed; 0 where `elapsed` has outlasted every value."""
        xp = backend.namespace(self, key, elapsed)
        passed = self.cdf(elapsed)
        level = 1 - (1 - passed) * backend.uniform(key, np.shape(elapsed))
        level = xp.maximum(level, passed * _JUST_OVER_ONE)  # rounding must not step back onto a value passed
        return xp.maximum(self.quantile(xp.minimum(level, 1.0)) - elapsed, 0.0)

    def log_prob(self, value: Float[Numeric, "*batch"], given: None = None) -> Float[Array, "*batch"]:
        """The log of the probability mass at `value`."""
        mass = self._share(value, "right") - self._share(value, "left")
        return backend.log(backend.namespace(self, value), mass)

    def cdf(self, value: Float[Numeric, "*batch"]) -> Float[Array, "*batch"]:
        return self._share(value, "right")

    def log_survival(self, value: Float[Numeric, "*batch"]) -> Float[Array, "*batch"]:
        return backend.log(backend.namespace(self, value), 1 - self.cdf(value))

    def quantile(self, probability: Float[Numeric, "*batch"]) -> Float[Array, "*batch"]:
        """The smallest value that has some probability, and a distribution function of at least this one."""
        xp = backend.namespace(self, probability)
        index = xp.searchsorted(xp.asarray(self.cumulative), xp.maximum(xp.asarray(probability), backend.TINY))
        return xp.asarray(self.values)[index]

    def to_normal(self, value: Float[Numeric, "*batch"]) -> Float[Array, "*batch"]:
        """The normal score of the middle of the step at `value`."""
        xp = backend.namespace(self, value)
        return backend.special(xp).ndtri((self._share(value, "left") + self._share(value, "right")) / 2)

    def from_normal(self, score: Float[Numeric, "*batch"]) -> Float[Array, "*batch"]:
        xp = backend.namespace(self, score)
        return self.quantile(backend.special(xp).ndtr(xp.asarray(score)))

    def _share(self, value: Numeric, side: str) -> Array:
        xp = backend.namespace(self, value)
        count = xp.searchsorted(xp.asarray(self.values), xp.asarray(value), side=side)
        return xp.where(count > 0, xp.asarray(self.cumulative)[count - 1], 0.0)[()]


def _running_share(xp: ModuleType, shares: Array) -> Array:
    running = xp.cumsum(shares)
    if xp is jnp:
        # A parallel sum rounds each prefix its own way, which would give slivers to values without weight.
        running = jax.lax.cummax(jnp.where(shares > 0, running, 0))
    return xp.where(running < running[-1], running / running[-1], 1.0)


@dataclasses.dataclass(frozen=True)
class Empirical:
    """Learns an `EmpiricalDistribution` from `values`, or by Kaplan-Meier from `(values, censored)`.

    Probability that censoring leaves beyond the largest value is placed on that value.
    """

    float64: ClassVar[bool] = True

    def prepare(self, data: Data) -> tuple[Self, Data]:
        values, censored = durations(data)
        if censored is None:
            return self, values
        if censored.all():
            raise SuqError(ALL_CENSORED)
        if censored[values == values.max()].any():
            warn(
                f"The largest value, {values.max():g}, is censored, so Empirical puts the whole tail on it and "
                "understates the mean. A parametric family can extrapolate."
            )
        return self, (values, censored)

    def simulate(self, rng: np.random.Generator, instance: EmpiricalDistribution, data: Data) -> np.ndarray:
        return simulate_complete(rng, instance, data)

    def checked_columns(self, instance: EmpiricalDistribution, data: Data) -> list[Column]:
        return [Column(*durations(data))]

    def fit(self, key: PRNGKeyArray, data: Data, weights: Weights) -> EmpiricalDistribution:
        values, censored = split_censored(data)
        if censored is None:
            return EmpiricalDistribution.from_probabilities(values, as_float(weights))
        order = jnp.lexsort((censored, values))  # at a tie, the censored rows are still at risk
        weights = as_float(weights)[order]
        at_risk = jax.lax.cumsum(weights, reverse=True)
        last = len(weights) - 1 - jnp.argmax(weights[::-1] > 0)
        hazard = jnp.where(censored[order] | (weights == 0), 0.0, weights / at_risk).at[last].set(1.0)
        reaching = jnp.concatenate([jnp.ones(1), jnp.cumprod(1 - hazard)[:-1]])
        return EmpiricalDistribution(values[order], _running_share(jnp, reaching * hazard))
