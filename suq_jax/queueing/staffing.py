"""How many experts are on duty, and when."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from suq_jax.core.errors import SuqError
from suq_jax.core.failures import require
from suq_jax.core.pytree import pytree, static


@pytree
class Roster:
    levels: Any
    """(periods, expert groups)"""
    shifts: Any
    """(periods + 1,) When each period starts, then infinity."""
    most: int = static()
    fixed: tuple[int, ...] | None = static()
    """The staffing, if it never changes and is known when tracing."""

    def expert_time(self, start: Any, end: Any) -> jax.Array:
        """The time on duty between `start` and `end`, summed over each group's experts."""
        spans = jnp.diff(jnp.clip(self.shifts, start, end))
        return (spans[..., None] * self.levels).sum(-2)


def make_roster(staffing: Any, shifts: Any, start: Any, teams: int, max_experts: int | None) -> Roster:
    """Check a user's staffing. The first period is moved up to `start`."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(staffing))
    xp: Any = jnp if traced else np
    levels = xp.asarray(staffing)
    wanted = (teams,) if shifts is None else (len(shifts), teams)
    if teams == 1 and levels.shape == wanted[:-1]:
        levels = levels[..., None]
    if levels.shape != wanted or levels.size == 0:
        raise SuqError(
            f"`staffing` must have shape {wanted}, not {levels.shape}: a number for each of the {teams} expert "
            "groups, or a row of them for each time in `shifts`."
        )
    if traced and max_experts is None:
        raise SuqError("Staffing that is traced needs a bound that is not. Give the Center `max_experts`.")
    levels = levels.reshape(-1, teams)
    whole = xp.isfinite(levels) & (levels >= 0) & (levels == xp.round(levels))
    start = require(whole, "`staffing` must be whole numbers of experts, 0 or more.", start)
    if max_experts is not None:
        message = f"An expert group is staffed above `max_experts`, {max_experts}. Raise `max_experts`."
        start = require(levels <= max_experts, message, start)
    most = max_experts if traced and max_experts else max(int(levels.max()), 1)

    times = jnp.asarray([start] if shifts is None else shifts, float)
    if shifts is not None:
        message = "`shifts` must be increasing times, the first of them no later than the start of the run."
        start = require((jnp.diff(times) > 0).all() & ~(times[0] > start), message, start)
    return Roster(
        jnp.clip(levels, 0, most).astype(jnp.int32),
        jnp.append(jnp.maximum(times, start), jnp.inf),
        most,
        None if traced or len(levels) > 1 else tuple(map(int, levels[0])),
    )
