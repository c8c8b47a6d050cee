"""The output layer of the generative networks: a mixture of multivariate normals."""

import math
from typing import Self

import numpy as np
from jaxtyping import Float

from suq_jax.core.pytree import pytree
from suq_jax.submodels.neural.scaling import softplus
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array, Numeric

_LEAST_SPREAD = 0.01  # in standard units; without a floor, tied values would give an unbounded likelihood
_FIRST_REACH = 1.5  # in standard units; the components' means start evenly spaced within it


@pytree
class NormalMixture:
    """Mixtures over `columns` values, one for each index of the leading axes.

    Within a component, each column's deviation from its mean is normal about a linear function of the earlier
    columns' deviations. Every covariance matrix has this form, and the density needs no factorisation.
    """

    logits: Float[Array, "*batch components"]
    means: Float[Array, "*batch components columns"]
    spreads: Float[Array, "*batch components columns"]
    slopes: Float[Array, "*batch components pairs"]
    """The rows of a strictly lower triangle, one after another."""

    @staticmethod
    def width(components: int, columns: int) -> int:
        """How many outputs a network needs to describe a mixture."""
        return components * math.comb(columns + 2, 2)

    @classmethod
    def of(cls, output: Array, columns: int) -> Self:
        each = cls.width(1, columns)
        parts = output.reshape(*output.shape[:-1], output.shape[-1] // each, each)
        # Components that started alike would get the same gradients, and be slow to part.
        apart = np.linspace(-_FIRST_REACH, _FIRST_REACH, parts.shape[-2] + 2, dtype=np.float32)[1:-1, None]
        means = parts[..., 1 : 1 + columns] + apart
        spreads = as_spread(parts[..., 1 + columns : 1 + 2 * columns])
        return cls(parts[..., 0], means, spreads, parts[..., 1 + 2 * columns :])

    def log_prob(self, value: Float[Array, "*batch columns"]) -> Float[Array, "*batch"]:
        xp = backend.namespace(self, value)
        deviations = value[..., None, :] - self.means
        expected = [self._expected(deviations[..., :column]) for column in range(deviations.shape[-1])]
        within = normal_log_density((deviations - xp.stack(expected, axis=-1)) / self.spreads, self.spreads)
        return log_sum_exp(self.logits + within, -1) - log_sum_exp(self.logits, -1)

    def draw(self, noise: Float[Array, "*batch 1+columns"]) -> Float[Array, "*batch columns"]:
        """The value for standard normal `noise` of 1 + columns numbers, the first of which picks the component."""
        xp = backend.namespace(self, noise)
        deviations = self.spreads * noise[..., None, 1:]
        for column in range(1, deviations.shape[-1]):
            shift = self._expected(deviations[..., :column])[..., None]
            deviations = xp.where(np.arange(deviations.shape[-1]) == column, deviations + shift, deviations)
        running = xp.exp(self.logits - self.logits.max(axis=-1, keepdims=True)).cumsum(axis=-1)
        level = backend.special(xp).ndtr(noise[..., :1]) * running[..., -1:]
        chosen = (running[..., :-1] <= level).sum(axis=-1, keepdims=True) == np.arange(running.shape[-1])
        return xp.where(chosen[..., None], self.means + deviations, 0).sum(axis=-2)

    def _expected(self, earlier: Array) -> Array:
        """The mean deviation of the column that follows the `earlier` ones."""
        count = earlier.shape[-1]
        return (self.slopes[..., math.comb(count, 2) : math.comb(count + 1, 2)] * earlier).sum(axis=-1)


def as_spread(output: Array) -> Array:
    return _LEAST_SPREAD + softplus(output)


def normal_log_density(standard: Array, spread: Numeric = 1.0) -> Array:
    """The joint log density of independent normals that lie `standard` deviations from their means."""
    xp = backend.namespace(standard, spread)
    return -(standard**2 / 2 + xp.log(spread) + math.log(2 * math.pi) / 2).sum(axis=-1)


def log_sum_exp(terms: Array, axis: int) -> Array:
    return backend.special(backend.namespace(terms)).logsumexp(terms, axis=axis)
