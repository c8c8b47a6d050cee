"""The log of the normal distribution function and its inverse, accurate far into both tails."""

import math

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array, Numeric

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_FAR = 12.0  # float32 still holds the tail probability here, and the asymptotic series is already exact
_HUGE = 1e30  # finite in float32, even when doubled


def log_density(z: Array) -> Array:
    return -0.5 * z * z - LOG_ROOT_TWO_PI


def log_cdf(z: Array) -> Array:
    if backend.namespace(z) is np:
        return backend.special(np).log_ndtr(z)
    far = z < -_FAR
    near = jnp.where(far, 0.0, z)
    tail = 0.5 * jax.scipy.special.erfc(jnp.where(near > 0, near, -near) / math.sqrt(2))
    central = jnp.where(near > 0, jnp.log1p(-tail), jnp.log(jnp.where(near > 0, 1.0, tail)))
    depth = jnp.where(far, -z, _FAR)
    return backend.computed_once(jnp.where(far, log_density(depth) + _log_mills_ratio(depth), central))


def inverse_log_cdf(log_probability: Array) -> Array:
    if backend.namespace(log_probability) is np:
        return backend.special(np).ndtri_exp(log_probability)
    far = log_probability < -0.5 * _FAR**2
    upper = log_probability > -math.log(2)
    near = jnp.where(far, -1.0, log_probability)
    central = jax.scipy.special.ndtri(jnp.where(upper, -jnp.expm1(near), jnp.exp(near)))
    level = jnp.clip(-log_probability, 0.5 * _FAR**2, _HUGE) - LOG_ROOT_TWO_PI
    depth = jnp.sqrt(2 * level - jnp.log(2 * level))
    for _ in range(3):  # each pass gains a factor of depth**2
        depth = jnp.sqrt(2 * (level + _log_mills_ratio(depth)))
    return backend.computed_once(jnp.where(far, -depth, jnp.where(upper, -central, central)))


def density_over_cdf(z: Array) -> Array:
    """The slope of `log_cdf`."""
    xp = backend.namespace(z)
    near = xp.maximum(z, -_FAR)
    depth = xp.maximum(-z, _FAR)
    return xp.exp(xp.where(z < -_FAR, -_log_mills_ratio(depth), log_density(near) - log_cdf(near)))


def above(bound: Array, exponential: Array) -> Array:
    """A standard normal draw given that it exceeds `bound`, from a unit exponential draw."""
    # A uniform generator can return exactly 0, which would put the draw at an infinite bound.
    return -inverse_log_cdf(log_cdf(-bound) - (exponential + backend.TINY))


def _log_mills_ratio(depth: Array) -> Array:
    """log(P(Z > depth) / density(depth)) for a large depth (Abramowitz and Stegun 26.2.12)."""
    series: Numeric = 1.0
    for odd in (13, 11, 9, 7, 5, 3, 1):
        series = 1 - odd * series / depth**2
    return backend.namespace(depth).log(series / depth)
