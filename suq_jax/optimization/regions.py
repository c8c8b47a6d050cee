"""Where a continuous decision may lie: a box, or any set with a projection."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from suq_jax.core.errors import SuqError, warn
from suq_jax.core.pytree import pytree, static


@pytree
class Region:
    low: Any
    high: Any
    start: Any
    scale: Any
    """What a large move is in each coordinate."""
    projection: Callable[[jax.Array], jax.Array] | None = static()

    def project(self, decision: Any) -> jax.Array:
        if self.projection is None:
            return jnp.clip(decision, self.low, self.high)
        return jnp.asarray(self.projection(jnp.asarray(decision)), float)

    def restarted_near(self, decision: np.ndarray) -> "Region":
        step = 0.0317 * self.scale  # Not a round share, which might land on another special point.
        start = np.where(decision + step <= self.high, decision + step, decision - step)
        return Region(self.low, self.high, start, self.scale, self.projection)


def make_region(bounds: Any, projection: Any, start: Any) -> Region:
    if bounds is not None and projection is not None:
        raise SuqError("Give `bounds` or a `projection`, not both: a projection can include the bounds.")
    if projection is not None and not callable(projection):
        raise SuqError(f"`projection` must be a function from a point to the nearest allowed one, not {projection!r}.")
    try:
        low, high = (-np.inf, np.inf) if bounds is None else bounds
        first = np.nan if start is None else start
        low, high, first = np.broadcast_arrays(*(np.asarray(value, float) for value in (low, high, first)))
    except (TypeError, ValueError) as error:
        raise SuqError(f"`bounds` must be (low, high): numbers, or arrays of the shape of `start`. {error}") from None
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise SuqError(f"`bounds` allow no decision: low is {low} and high is {high}.")
    if bounds is not None and _could_be_pairs(bounds):
        warn(
            f"`bounds` is (low, high), so low is {low} and high is {high}; SciPy would read a range for each "
            "coordinate. Give two arrays to leave no doubt."
        )
    is_bounded = np.isfinite(low) & np.isfinite(high)
    if start is None:
        if not is_bounded.all():
            raise SuqError("Without finite `bounds` there is no middle to begin at. Give `start`.")
        first = (low + high) / 2
    if not (np.isfinite(first) & (low <= first) & (first <= high)).all():
        raise SuqError(f"`start` must be finite and within the bounds, but is {first}.")
    scale = np.where(is_bounded, high - low, np.abs(first).max() or 1.0)
    return Region(np.array(low), np.array(high), np.array(first), scale, projection)


def _could_be_pairs(bounds: Any) -> bool:
    kinds = list | tuple if isinstance(bounds, list) else tuple
    return all(isinstance(side, kinds) and len(side) == 2 and side[0] < side[1] for side in bounds)
