"""How many servers are on duty, and when."""

import dataclasses
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from suq_jax.core.errors import SuqError
from suq_jax.core.failures import require
from suq_jax.core.pytree import pytree, static
from suq_jax.queueing.types import Numbers, Staffing, Time, Times
from suq_jax.submodels.numerics import backend


@pytree
class Roster:
    """A team is a center's expert group, or a network's pool."""

    levels: Int[Numbers, "periods teams"]
    shifts: Float[Numbers, " periods+1"]
    """When each period starts, then infinity."""
    most: int = static()
    fixed: tuple[int, ...] | None = static()
    """The staffing, if it never changes and is known when tracing."""

    def time_on_duty(self, start: Time, end: Time) -> Float[Numbers, "... teams"]:
        """The time on duty between `start` and `end`, summed over each team's servers."""
        xp = backend.namespace(self, start, end)
        spans = xp.diff(xp.clip(self.shifts, start, end))
        return (spans[..., None] * self.levels).sum(-2)

    expert_time = time_on_duty
    """The name under which a center's log offers it."""


@dataclasses.dataclass(frozen=True)
class Wording:
    """How an engine's messages name the arguments of its staffing."""

    staffing: str
    shape: str
    """What the staffing should hold, in words."""
    bound: str
    owner: str
    """What takes the bound."""


def make_roster(
    staffing: Staffing, shifts: Times | None, start: Array, teams: int, bound: int | None, wording: Wording
) -> Roster:
    """Check a user's staffing. The first period is moved up to `start`."""
    traced = is_traced(staffing)
    xp: ModuleType = jnp if traced else np
    levels = xp.asarray(staffing)
    listed = jax.eval_shape(jnp.asarray, [] if shifts is None else shifts)
    if listed.ndim != 1:
        raise SuqError(f"`shifts` must be a list of times, not {shifts!r}.")
    wanted = (teams,) if shifts is None else (listed.size, teams)
    if teams == 1 and levels.shape == wanted[:-1]:
        levels = levels[..., None]
    if levels.shape != wanted or levels.size == 0:
        raise SuqError(f"{wording.staffing} must have shape {wanted}, not {levels.shape}: {wording.shape}.")
    if traced and bound is None:
        raise SuqError(f"Staffing that is traced needs a bound that is not. Give {wording.owner} {wording.bound}.")
    levels = levels.reshape(-1, teams)
    whole = xp.isfinite(levels) & (levels >= 0) & (levels == xp.round(levels))
    start = require(whole, f"{wording.staffing} must be whole numbers, 0 or more.", start)
    if bound is not None:
        message = f"{wording.staffing} is above {wording.bound}, {bound}. Raise {wording.bound}."
        start = require(levels <= bound, message, start)
    most = bound if traced and bound else max(int(np.nan_to_num(levels, posinf=0).max()), 1)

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


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
