"""A contact group's submodels, and drawing a run's contacts from them.

Each `draw_` function takes two keys. A run splits all its keys at once, since every split adds to compilation.
"""

import dataclasses
import inspect
import math
from typing import Any

import jax
import jax.numpy as jnp

from suq_jax.core.errors import SuqError
from suq_jax.core.failures import require

REJECTION_BATCH, REJECTION_ROUNDS = 64, 2**14


@dataclasses.dataclass(frozen=True)
class ContactGroup:
    """How one kind of contact arrives, how long it will wait, and how long it takes to handle.

    `arrivals` is an arrival process, whose `sample(key, shape, start=...)` gives the next arrival times, or
    any distribution of the gaps between arrivals. `handle` and `patience` are distributions: objects with
    `sample(key, shape)`. Without `patience`, nobody abandons. In place of both, `durations` draws them
    jointly, with a last axis of (patience, handle time).

    A hot start calls `sample_remaining(key, elapsed)` where a distribution has it, and otherwise draws until
    the elapsed time is exceeded.
    """

    arrivals: Any
    _: dataclasses.KW_ONLY
    handle: Any = None
    patience: Any = None
    durations: Any = None

    def __post_init__(self) -> None:
        if (self.durations is None) == (self.handle is None) or (self.handle is None and self.patience is not None):
            raise SuqError("A ContactGroup needs either `handle`, with or without `patience`, or `durations`.")
        for name, model in vars(self).items():
            if (model is not None or name == "arrivals") and not hasattr(model, "sample"):
                raise SuqError(
                    f"A ContactGroup's `{name}` must be a fitted instance with a method `sample`, such as "
                    f"ExponentialDistribution(rate), not {type(model).__name__}."
                )

    @property
    def abandons(self) -> bool:
        return self.patience is not None or self.durations is not None


def room_for(expected: float) -> int:
    """A `max_arrivals` that a Poisson count with this mean exceeds less than once in a billion runs.

    Pass the largest mean that any plausible instance of the arrival model has.

    >>> room_for(720)
    891
    """
    if not 0 <= expected < math.inf:
        raise SuqError(f"The expected number of arrivals must be finite and not negative, not {expected!r}.")
    return math.ceil(expected + 6 * math.sqrt(expected) + 10)


def draw_arrivals(keys: jax.Array, group: ContactGroup, count: int, start: Any, since: Any) -> jax.Array:
    """The next `count` arrival times after `start`. `since` is the time since the last one, or None."""
    if "start" in inspect.signature(group.arrivals.sample).parameters:
        return _shaped("arrivals", group.arrivals.sample(keys[0], (count,), start=start), (count,))
    gaps = _sample("arrivals", keys[0], group.arrivals, (count,))
    if since is not None:
        gaps = gaps.at[0].set(_remaining("arrivals", keys[1], group.arrivals, since[None])[0])
    # On a CPU this is several times faster than `cumsum`, which keeps XLA from vectorising the draws.
    return jax.lax.scan(lambda time, gap: (time + gap, time + gap), start, gaps)[1]


def draw_durations(keys: jax.Array, group: ContactGroup, count: int) -> tuple[jax.Array, jax.Array]:
    """Patience and handle times for `count` new contacts."""
    if group.durations is not None:
        pairs = _shaped("durations", group.durations.sample(keys[0], (count,)), (count, 2))
        return pairs[:, 0], pairs[:, 1]
    patience = jnp.full(count, jnp.inf)
    if group.patience is not None:
        patience = _sample("patience", keys[0], group.patience, (count,))
    return patience, _sample("handle", keys[1], group.handle, (count,))


def draw_remaining(keys: jax.Array, group: ContactGroup, waited: Any, handled: Any) -> tuple[jax.Array, jax.Array]:
    """The patience and handle time left to contacts that have outlasted `waited` and `handled`.

    Under a joint model the wait that a contact survived also says something about its handle time.
    """
    if group.durations is not None:
        pairs = _remaining("durations", keys[0], group.durations, jnp.stack([waited, handled], axis=-1))
        return pairs[:, 0], pairs[:, 1]
    patience = jnp.full(len(waited), jnp.inf)
    if group.patience is not None:
        patience = _remaining("patience", keys[0], group.patience, waited)
    return patience, _remaining("handle", keys[1], group.handle, handled)


def _remaining(name: str, key: jax.Array, model: Any, elapsed: jax.Array) -> jax.Array:
    """X - `elapsed` given X > `elapsed`, for each row."""
    if hasattr(model, "sample_remaining"):
        return _shaped(name, model.sample_remaining(key, elapsed), elapsed.shape)

    def draw(attempt: Any, count: int) -> jax.Array:
        return _shaped(name, model.sample(jax.random.fold_in(key, attempt), (count,)), (count, *elapsed.shape[1:]))

    def outlasts(drawn: jax.Array, passed: jax.Array) -> jax.Array:
        return ((drawn > passed) | (passed == 0)).reshape(len(drawn), -1).all(1)

    def retry(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        """Many tries for one row, since a few rows far in the tail need nearly all the draws."""
        attempt, values, found = carry
        row, tries = found.argmin(), draw(attempt, REJECTION_BATCH)
        fits = outlasts(tries, elapsed[row])
        return attempt + 1, values.at[row].set(tries[fits.argmax()]), found.at[row].set(fits.any())

    values = draw(0, len(elapsed))
    _, values, found = jax.lax.while_loop(
        lambda carry: (carry[0] < REJECTION_ROUNDS) & ~carry[2].all(), retry, (1, values, outlasts(values, elapsed))
    )
    message = (
        f"In a million draws, `{name}` never exceeded a time that has already elapsed in the snapshot. "
        "Use a model with a longer tail, or give it a method `sample_remaining(key, elapsed)`."
    )
    return require(found, message, values - elapsed)


def _sample(name: str, key: jax.Array, model: Any, shape: tuple[int, ...]) -> jax.Array:
    return _shaped(name, model.sample(key, shape), shape)


def _shaped(name: str, values: Any, shape: tuple[int, ...]) -> jax.Array:
    if jnp.shape(values) != shape:
        raise SuqError(f"A ContactGroup's `{name}` drew an array of shape {jnp.shape(values)}, not {shape}.")
    return jnp.asarray(values, float)
