"""The map between the user's units and the standard ones in which networks work."""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Float

from suq_jax.core.pytree import pytree
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array
from suq_jax.submodels.numerics.fitting import as_float, weighted_moments

_ROUNDING = 1e-6  # a few relative errors of float32


@pytree
class Scaling:
    """(value - centre) / spread, column by column. A constant column has no spread and maps to zero.

    Positive values are first mapped onto the real line by the inverse of softplus(value / knee). That acts as
    a logarithm near zero and leaves large values alone, so it cannot blow up a tail as `exp` would.
    """

    centre: Array
    spread: Array
    knee: Array | None = None

    @classmethod
    def of(cls, values: Array, weights: Weights, *, positive: bool = False) -> Self:
        values = as_float(values)
        weights = as_float(weights)
        centre, spread = weighted_moments(values, weights)
        if not positive:
            return cls(centre, spread)
        knee = jnp.where(spread > 0, spread, centre)
        return cls(*weighted_moments(_inverse_softplus(values / knee), weights), knee)

    def standardise(self, values: Array) -> Array:
        xp = backend.namespace(self, values)
        return (self._unconstrained(values) - self.centre) / xp.where(self.spread > 0, self.spread, xp.inf)

    def restore(self, standard: Array) -> Array:
        unconstrained = self.centre + self.spread * standard
        return unconstrained if self.knee is None else self.knee * softplus(unconstrained)

    def log_slope(self, values: Array) -> Array:
        """The log derivative of `standardise`, and minus infinity at a value that cannot occur."""
        xp = backend.namespace(self, values)
        varies = self.spread > 0
        possible = varies | xp.isclose(self._unconstrained(values), self.centre, rtol=_ROUNDING, atol=0)
        slope = -xp.log(xp.where(varies, self.spread, 1.0))
        if self.knee is not None:
            possible = possible & (values > 0)
            slope = slope - xp.log(-self.knee * xp.expm1(-xp.where(values > 0, values / self.knee, 1.0)))
        return xp.where(possible, slope, -xp.inf)

    def columns(self, values: Array) -> Float[jax.Array, "rows columns"]:
        """Rows of data as the float32 matrix that a network trains on."""
        return jnp.asarray(self.standardise(as_float(values)).reshape(len(values), -1), jnp.float32)

    def _unconstrained(self, values: Array) -> Array:
        if self.knee is None:
            return values
        return _inverse_softplus(backend.namespace(self, values).where(values > 0, values / self.knee, 1.0))


def softplus(x: Array) -> Array:
    return backend.namespace(x).logaddexp(x, 0.0)


def _inverse_softplus(x: Array) -> Array:
    """The inverse of softplus."""
    xp = backend.namespace(x)
    return x + xp.log(-xp.expm1(-x))
