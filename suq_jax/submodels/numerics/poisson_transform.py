"""A Poisson count as an increasing function of a normal score, without iteration.

JAX's own sampler rejects and retries, so that a small change in the rate changes the whole draw and common random
numbers are lost. Here a small rate adds up its probabilities, and a large one rounds down the expansion of the
quantile in powers of rate**-0.5. The distribution function of the counts is then right to 2e-5.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Float, Int

from suq_jax.submodels.numerics.backend import TINY, Numeric

_LARGE_RATE = 16.0
_COUNTS = np.arange(48.0)  # Below the large rate, they hold all but 1e-10 of the probability.
_LOG_FACTORIALS = np.array([math.lgamma(count + 1) for count in _COUNTS])


def from_normal(rate: Float[Numeric, "*#batch"], score: Float[Numeric, "*#batch"]) -> Int[jax.Array, "*batch"]:
    # A count has no derivative.
    rate = jax.lax.stop_gradient(1.0 * jnp.asarray(rate))
    small = jnp.clip(rate, TINY, _LARGE_RATE)[..., None]
    running = jnp.cumsum(jnp.exp(_COUNTS * jnp.log(small) - _LOG_FACTORIALS - small), axis=-1)
    summed = (running[..., :-1] < ndtr(score)[..., None] * running[..., -1:]).sum(axis=-1)

    large = jnp.maximum(rate, _LARGE_RATE)
    root = jnp.sqrt(large)
    square = score**2
    beyond = root * score + (1 / 3 + square / 6) - score * (1 / 36 + square / 72) / root
    beyond += (square * (7 / 810 + square / 270) - 8 / 405) / large
    # The whole part stays out of the sum, where float32 would round the rest away.
    whole = jnp.floor(large)
    expanded = whole.astype(int) + jnp.floor(large - whole + beyond).astype(int)
    return jnp.where(rate < _LARGE_RATE, summed, jnp.maximum(expanded, 0))
