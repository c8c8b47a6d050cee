"""Where a continuous decision may lie: a box, or any set with a projection."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from suq_jax.core.errors import SuqError, warn
from suq_jax.core.pytree import pytree, static
from suq_jax.submodels.numerics import backend

Bounds: TypeAlias = Sequence[ArrayLike] | np.ndarray
"""(low, high): numbers, or arrays of the decision's shape."""

Projection: TypeAlias = Callable[[jax.Array], jax.Array]

RESTART_SHIFT = 0.0317
"""A share of the region's width. A round one might land on another special point."""


@pytree
class Region:
    low: Float[np.ndarray, "*decision"]
    high: Float[np.ndarray, "*decision"]
    start: Float[np.ndarray, "*decision"]
    scale: Float[np.ndarray, "*decision"]
    """What a large move is in each coordinate."""
    projection: Projection | None = static()

    def project(self, decision: Float[backend.Array, "*decision"]) -> Float[jax.Array, "*decision"]:
        if self.projection is None:
            return jnp.clip(decision, self.low, self.high)
        return jnp.asarray(self.projection(jnp.asarray(decision)), float)

    def restarted_near(self, decision: np.ndarray) -> "Region":
        step = RESTART_SHIFT * self.scale
        start = np.where(decision + step <= self.high, decision + step, decision - step)
        return Region(self.low, self.high, start, self.scale, self.projection)


def make_region(bounds: Bounds | None, projection: Projection | None, start: ArrayLike | None) -> Region:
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


def _could_be_pairs(bounds: Bounds) -> bool:
    kinds = list | tuple if isinstance(bounds, list) else tuple
    return all(isinstance(side, kinds) and len(side) == 2 and side[0] < side[1] for side in bounds)
