"""Every form in which a user can give a duration, a step or a priority, as one kind of thing.

A law gives a value from a key and a situation. It is a pytree, so that laws that differ only in their numbers can
be stacked and traced once.
"""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from suq_jax.core.errors import SuqError, check_choice
from suq_jax.core.pytree import pytree, static
from suq_jax.queueing.lanes import trace_rule
from suq_jax.queueing.network.parts import Choice, Rule, is_numeric
from suq_jax.queueing.network.records import NOWHERE
from suq_jax.queueing.network.situation import NetworkSituation
from suq_jax.queueing.routers import as_scores
from suq_jax.queueing.sampling import draw, draw_remaining
from suq_jax.queueing.staffing import is_traced
from suq_jax.queueing.types import Sampler

SUM_TOLERANCE = 1e-6
"""Probabilities whose sum is this near to 1 leave nothing to the exit."""


@pytree
class Constant:
    value: ArrayLike

    def draw(self, name: str, key: Array, situation: NetworkSituation) -> Array:
        return jnp.asarray(self.value)

    def remaining(self, name: str, key: Array, situation: NetworkSituation, elapsed: Array) -> Array:
        return jnp.where(jnp.asarray(self.value) >= 0, jnp.maximum(self.value - elapsed, 0.0), jnp.nan)


@pytree
class Drawn:
    model: Sampler

    def draw(self, name: str, key: Array, situation: NetworkSituation) -> Array:
        return draw(name, key, self.model, ())

    def remaining(self, name: str, key: Array, situation: NetworkSituation, elapsed: Array) -> Array:
        return draw_remaining(name, key, self.model, elapsed[None])[0]


@pytree
class Computed:
    function: Callable[[Array, NetworkSituation], ArrayLike]

    def draw(self, name: str, key: Array, situation: NetworkSituation) -> Array:
        return _one_number(name, self.function(key, situation))

    def remaining(self, name: str, key: Array, situation: NetworkSituation, elapsed: Array) -> Array:
        sampler = _Sampled(lambda key: self.draw(name, key, situation))
        if trace_rule(lambda given: sampler.function(given.value), Constant(key)).reads:
            return Drawn(sampler).remaining(name, key, situation, elapsed)
        # It ignores its key, so drawing again could never outlast the time that has elapsed.
        return Constant(sampler.function(key)).remaining(name, key, situation, elapsed)


@dataclasses.dataclass(frozen=True)
class _Sampled:
    function: Callable[[Array], Array]

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.vmap(self.function)(jax.random.split(key, shape))


@pytree
class Ranked:
    """A priority that is a function of the situation."""

    rule: Rule

    def draw(self, name: str, key: Array, situation: NetworkSituation) -> Array:
        return _one_number(name, self.rule(situation))


@pytree
class Probabilities:
    probabilities: tuple[ArrayLike, ...]
    destinations: tuple[np.int32, ...]
    """One for each probability, then the exit."""

    def draw(self, name: str, key: Array, situation: NetworkSituation) -> Array:
        shares = [jnp.asarray(probability, float) for probability in self.probabilities]
        total = sum(shares, jnp.zeros(()))
        is_whole = jnp.abs(total - 1) <= SUM_TOLERANCE
        is_valid = is_whole | (total < 1)
        level = jax.random.uniform(key) * jnp.where(is_whole, total, 1.0)
        destination = jnp.asarray(self.destinations[0])
        passed = jnp.zeros(())
        for share, following in zip(shares, self.destinations[1:], strict=True):
            passed += share
            destination = jnp.where(level >= passed, following, destination)
            is_valid &= share >= 0
        return jnp.where(is_valid, destination, NOWHERE)


@pytree
class Chosen:
    rule: Rule | Sampler
    destinations: tuple[int, ...] = static()

    def draw(self, name: str, key: Array, situation: NetworkSituation) -> Array:
        options = len(self.destinations)
        if hasattr(self.rule, "sample"):
            index = draw(name, key, self.rule, ())
        else:
            offered = dataclasses.replace(situation, feasible=np.ones(options, bool), uniform=jax.random.uniform(key))
            scores = checked_scores(name, self.rule(offered), options)
            index = jnp.where(jnp.isnan(scores).any(), NOWHERE, scores.argmax())
        return jnp.select([index == option for option in range(options)], list(self.destinations), NOWHERE)


Timed: TypeAlias = Constant | Drawn | Computed
Law: TypeAlias = Timed | Ranked | Probabilities | Chosen


def checked_scores(name: str, answer: ArrayLike, options: int) -> Float[Array, " options"]:
    """`as_scores`, with NaN for an index that is not an option's."""
    scores = as_scores(name, answer, options)
    return scores if jnp.ndim(answer) else jnp.where(scores.any(), scores, jnp.nan)


def as_duration(name: str, given: object) -> Timed:
    if is_numeric(given):
        return _constant(name, given)
    if hasattr(given, "sample"):
        if not _accepts(given.sample, 2):
            raise SuqError(
                f"{name} needs more than a key to be drawn. Give a function, as in "
                "`lambda key, situation: model.sample(key, given=...)`."
            )
        return Drawn(given)
    if callable(given) and _accepts(given, 2):
        return Computed(given)
    raise SuqError(
        f"{name} must be a number, a fitted distribution or a `function(key, situation)`, not {type(given).__name__}."
    )


def as_priority(name: str, given: object) -> Constant | Ranked:
    if is_numeric(given) and not is_traced(given) and np.isnan(np.asarray(given, float)).any():
        raise SuqError(f"{name} is NaN.")
    if is_numeric(given):
        return _constant(name, given)
    if callable(given) and _accepts(given, 1):
        return Ranked(given)
    raise SuqError(f"{name} must be a number or a `function(situation)`, not {type(given).__name__}.")


def as_step(name: str, given: object, places: Sequence[str]) -> tuple[Law, list[int]]:
    """The law of a step's destination, and the destinations that it may give. The last of `places` is the exit."""

    def index(place: object) -> int:
        try:
            return places.index(check_choice("station", place, places))
        except SuqError as error:
            raise SuqError(f"{name} is wrong: the {str(error).replace('`', '')}") from None

    if isinstance(given, str):
        return Constant(index(given)), [index(given)]
    if isinstance(given, Choice):
        destinations = [index(option) for option in given.options]
        return Chosen(given.rule, tuple(destinations)), destinations
    if not isinstance(given, Mapping) or not all(is_numeric(p) and np.ndim(p) == 0 for p in given.values()):
        raise SuqError(f"{name} must be a station's name, a dict of probabilities or a Choice, not {given!r}.")
    shares = tuple(p if isinstance(p, jax.Array) else float(p) for p in given.values())
    if not is_traced(shares) and not (all(p >= 0 for p in shares) and sum(shares) <= 1 + SUM_TOLERANCE):
        raise SuqError(f"{name} needs probabilities of at least 0 that sum to at most 1, not {given!r}.")
    destinations = [*map(index, given), len(places) - 1]
    return Probabilities(shares, tuple(map(np.int32, destinations))), destinations


def known_value(law: Law) -> float | None:
    """The value of a constant that is known when tracing."""
    return np.asarray(law.value).item() if isinstance(law, Constant) and not is_traced(law) else None


def _constant(name: str, value: object) -> Constant:
    number = value if isinstance(value, jax.Array) else np.asarray(value, float)
    if number.ndim:
        raise SuqError(f"{name} must be one number, not an array of shape {number.shape}.")
    return Constant(number if isinstance(number, jax.Array) else float(number))


def _one_number(name: str, value: ArrayLike) -> Float[Array, ""]:
    if not is_numeric(value) or jnp.shape(value) != ():
        raise SuqError(f"{name} must return one number, not {value!r}.")
    return jnp.asarray(value, float)


def _accepts(function: Callable[..., object], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * arguments)
    except TypeError:
        return False
    return True
