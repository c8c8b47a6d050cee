"""What the logs of both engines share: their span of time, their failures, and quantiles over a window."""

from collections.abc import Iterable
from types import ModuleType
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from suq_jax.core.errors import SuqError, check_count
from suq_jax.core.failures import require
from suq_jax.queueing.types import Numbers, Times
from suq_jax.submodels.numerics import backend

COARSEST_TICK = 0.01
"""The clock's rounding error, as a share of a typical service, beyond which a run is refused."""
CLOCK_MESSAGE = (
    "The clock's rounding error exceeds 1% of a typical service. Count time from the opening, shorten the run, or "
    "turn on JAX's x64 mode."
)


class Span(Protocol):
    @property
    def start(self) -> Numbers: ...

    @property
    def end(self) -> Numbers: ...


AnyLog = TypeVar("AnyLog", bound=Span)


def clock_is_fine(log: Span, typical_service: Float[Array, "*stations"]) -> Bool[Array, "*stations"]:
    tick = jnp.finfo(log.end.dtype).eps * jnp.maximum(jnp.abs(log.start), jnp.abs(log.end))
    return (tick < COARSEST_TICK * typical_service) | (typical_service == 0)


def require_all(requirements: Iterable[tuple[Array, str]], start: Array) -> Array:
    """`start`, if each condition holds. The first that fails raises its message or, where it cannot, gives NaN."""
    for condition, message in requirements:
        start = require(condition, message, start)
    return start


def on_host(log: AnyLog) -> AnyLog:
    """`log` in NumPy arrays."""
    log = jax.tree.map(np.asarray, log)
    if np.isnan(log.end).any():
        raise SuqError("A run in this log failed. Repeat it outside `jit` and `vmap` to see the cause.")
    return log


def check_window(log: Span, start: Times | None, end: Times | None, xp: ModuleType) -> tuple[Numbers, Numbers]:
    """The bounds of a window, by default the whole log, with a last axis that broadcasts against the log's rows."""
    window = (log.start if start is None else xp.asarray(start), log.end if end is None else xp.asarray(end))
    if start is not None or end is not None:
        inside = (log.start <= window[0]) & (window[0] <= window[1]) & (window[1] <= log.end)
        message = "Times must be in order, and between the log's `start` and `end`. Run for longer."
        window = require(inside, message, (window[0] * 1.0, window[1] * 1.0))
    return xp.asarray(window[0])[..., None], xp.asarray(window[1])[..., None]


def padded_size(name: str, given: int | None, needed: int) -> int:
    """The rows that snapshots are padded to."""
    if given is None:
        return max(int(needed), 1)
    if check_count(name, given) < needed:
        raise SuqError(f"A snapshot needs {needed} rows where `{name}` is {given}. Raise `{name}`.")
    return given


def quantile(
    durations: Float[Numbers, "... rows"], counted: Bool[Numbers, "... rows"], level: float
) -> Float[Numbers, "..."]:
    """`numpy.quantile` of the `durations` that are `counted`, or 0 if none is.

    Sorting short rows is slow in XLA. Floats that are not negative are ordered like their bits, so an order
    statistic is found bit by bit, by counting.
    """
    if not isinstance(level, int | float | np.number) or not 0 <= level <= 1:
        raise SuqError(f"A quantile's `level` must be one number from 0 to 1, not {level!r}.")
    xp = backend.namespace(durations, counted)
    values = xp.where(counted, xp.where(durations > 0, durations, 0.0), xp.inf)
    integer = np.dtype(f"i{values.dtype.itemsize}")
    bits = values.view(integer)
    count = counted.sum(-1)
    position = level * (count - 1)
    rank = xp.floor(position)

    def try_bit(found: Numbers, bit: Numbers) -> tuple[Numbers, None]:
        below = (bits < (found | bit)[..., None]).sum(-1)
        return xp.where(below <= rank, found | bit, found), None

    highest_first = 1 << np.arange(8 * integer.itemsize - 2, -1, -1, dtype=integer)
    lower = backend.scan(xp, try_bit, xp.zeros(values.shape[:-1], integer), highest_first)[0].view(values.dtype)
    lower = xp.where(count > 0, lower, 0.0)
    is_above = values > lower[..., None]
    is_tied = (~is_above).sum(-1) > rank + 1
    upper = xp.where(is_tied | (rank + 1 >= count), lower, xp.where(is_above, values, xp.inf).min(-1, initial=xp.inf))
    return lower + (position - rank) * (upper - lower)
