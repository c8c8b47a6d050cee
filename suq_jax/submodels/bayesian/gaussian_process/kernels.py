"""Stationary covariance functions, and random features that reproduce them."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Float, PRNGKeyArray

from suq_jax.core.pytree import pytree, static
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array

SMOOTHNESSES = (0.5, 1.5, 2.5, math.inf)
_STRATUM_MARGIN = 1e-3  # keeps the highest frequency finite
_TAIL_MARGIN = 1e-7  # keeps the lowest above zero


@pytree
class Kernel:
    """A Matérn covariance with one lengthscale per input. Infinite smoothness is the squared exponential."""

    lengthscales: Float[Array, " inputs"]
    variance: Float[Array, ""]
    smoothness: float = static(default=2.5)

    def __call__(
        self, first: Float[Array, "*batch inputs"], second: Float[Array, "points inputs"]
    ) -> Float[Array, "*batch points"]:
        """Covariances between points `(..., d)` and points `(m, d)`, of shape `(..., m)`."""
        xp = backend.namespace(self, first, second)
        squared = xp.sum(((xp.asarray(first)[..., None, :] - second) / self.lengthscales) ** 2, axis=-1)
        if self.smoothness == math.inf:
            return self.variance * xp.exp(-squared / 2)
        # The square root has no gradient at zero, where every point meets itself.
        apart = squared > 0
        r = xp.where(apart, xp.sqrt(2 * self.smoothness * xp.where(apart, squared, 1)), 0)
        polynomial = {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[self.smoothness]
        return self.variance * polynomial * xp.exp(-r)

    def random_features(self, key: PRNGKeyArray, count: int) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Frequencies w, phases b and amplitudes a, so that sum(a cos(w.x + b)) has this covariance.

        Near dense data the posterior's variance comes from high frequencies, which draws from the kernel's
        own spectrum would seldom include. So they are stratified draws from a Cauchy law, reweighted.
        """
        direction_key, radius_key, phase_key, amplitude_key = jax.random.split(key, 4)
        inputs = len(self.lengthscales)
        strata = (jnp.arange(count) + jax.random.uniform(radius_key, (count,), minval=_STRATUM_MARGIN)) / count
        divisors = -ndtri((1 - strata) / 2 + _TAIL_MARGIN)
        frequencies = jax.random.normal(direction_key, (count, inputs)) / divisors[:, None]
        squared = jnp.sum(frequencies**2, axis=-1)
        ratios = jnp.exp(_log_spectrum(squared, inputs, self.smoothness) - _log_spectrum(squared, inputs, 0.5))
        amplitudes = jnp.sqrt(2 * self.variance * ratios / count) * jax.random.normal(amplitude_key, (count,))
        phases = jax.random.uniform(phase_key, (count,), maxval=2 * math.pi)
        return frequencies / self.lengthscales, phases, amplitudes


def _log_spectrum(squared: jax.Array, inputs: int, smoothness: float) -> jax.Array:
    """The spectral density at unit lengthscales: Student's t with twice the smoothness as degrees of freedom."""
    if smoothness == math.inf:
        return -(squared + inputs * math.log(2 * math.pi)) / 2
    power = smoothness + inputs / 2
    constant = math.lgamma(power) - math.lgamma(smoothness) - inputs / 2 * math.log(2 * smoothness * math.pi)
    return constant - power * jnp.log1p(squared / (2 * smoothness))
