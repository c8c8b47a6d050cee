"""Checking a pathwise gradient against differences on common random numbers.

The mean of pathwise gradients is the gradient of the mean only if each replication is continuous. So follow one
replication along a segment, and keep halving towards the part where its change differs most from what its slopes
predict. That miss shrinks with the segment at a bend or a kink, and stays as it is at a jump.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, PyTree

from suq_jax.optimization.gradients import differentiate

PATHS = 1024
"""Replications to follow. A jump that fewer than about 3 in so many meet can go unseen."""
HALVINGS = 12
LAST_HALVINGS = 5
KEPT_SHARE = 0.5
"""A jump keeps this share of its miss through the last halvings, in which a kink's falls to a sixteenth."""
LEAST_JUMP = 1e-3
"""As a share of the change along the whole segment."""
ROUNDING = 100
"""Of an output, in units of the machine's precision."""


def has_jumps(
    function: Callable[[PyTree, jax.Array], Float[jax.Array, ""]],
    cases: PyTree,
    starts: Float[jax.Array, "paths ..."],
    ends: Float[jax.Array, "paths ..."],
) -> Bool[jax.Array, ""]:
    """Whether `function(case, point)` jumps between the start and the end, in any of the stacked `cases`."""

    def jumps_along(case: PyTree, start: jax.Array, end: jax.Array) -> jax.Array:
        def value_and_slope(share: jax.Array) -> tuple[jax.Array, jax.Array]:
            gradient, value = differentiate(lambda point: (function(case, point),) * 2, start + share * (end - start))
            return value, (gradient * (end - start)).sum()

        def halve(low: jax.Array, half: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            values, slopes = jax.vmap(value_and_slope)(low + half * jnp.arange(3))
            misses = jnp.abs(jnp.diff(values) - half * (slopes[1:] + slopes[:-1]) / 2)
            return low + half * misses.argmax(), (misses.max(), values)

        misses, values = jax.lax.scan(halve, jnp.zeros(()), 0.5 ** jnp.arange(1, HALVINGS + 1))[1]
        negligible = LEAST_JUMP * jnp.ptp(values) + ROUNDING * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
        return misses[-1] > jnp.maximum(KEPT_SHARE * misses[-LAST_HALVINGS:].max(), negligible)

    return jax.vmap(jumps_along)(cases, starts, ends).any()
