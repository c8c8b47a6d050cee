"""Rules that choose among options: how their answers are read, and rules that follow a fitted classifier.

A rule returns a score for each option, or the index of the one it wants. An engine takes the feasible option with
the highest score, and the first of those that tie, so an infeasible choice is never carried out.
"""

import functools
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from suq_jax.core.errors import SuqError
from suq_jax.queueing.tables import first
from suq_jax.queueing.types import Numbers, Scorer

LOWEST_LOGIT = -1e30
"""Makes the feasible options equally likely where a classifier rules all of them out."""


class Choosing(Protocol):
    """What the situations of both engines have."""

    @property
    def feasible(self) -> Bool[Numbers, " options"]: ...

    @property
    def uniform(self) -> Float[Numbers, ""]: ...


AnySituation = TypeVar("AnySituation", bound=Choosing)


def learned(
    classifier: Scorer, features: Callable[[AnySituation], Numbers], *, sample: bool = False
) -> Callable[[AnySituation], Float[Numbers, " options"]]:
    """A router that follows a fitted classifier, which needs a method `logits(x)` with one logit per option.

    It takes the most probable feasible option. With `sample`, it draws among the feasible options in
    proportion to their probabilities, which suits a real router that is itself partly random.
    """
    if not hasattr(classifier, "logits"):
        raise SuqError(f"`learned` needs a fitted classifier with a method `logits`, not {type(classifier).__name__}.")

    def most_probable(situation: AnySituation) -> Numbers:
        logits = classifier.logits(features(situation))
        if logits.shape != situation.feasible.shape:
            raise SuqError(
                f"The routing classifier has {logits.size} classes, but there are {situation.feasible.size} "
                f"options to choose from. Fit it with `classes={situation.feasible.size}`."
            )
        return logits

    def drawn(situation: AnySituation) -> Numbers:
        logits = jnp.maximum(most_probable(situation), LOWEST_LOGIT)
        reached = jnp.cumsum(jax.nn.softmax(logits, where=situation.feasible))
        return jnp.where(jnp.isnan(reached), jnp.nan, reached > situation.uniform * reached[-1])

    return drawn if sample else most_probable


def as_scores(name: str, answer: ArrayLike, options: int) -> Float[Array, " options"]:
    """The answer of the rule called `name`, as a score for each option."""
    answer = jnp.asarray(answer)
    if answer.shape == () and not jnp.issubdtype(answer.dtype, jnp.floating):
        answer = jnp.arange(options) == answer
    if answer.shape != (options,):
        raise SuqError(
            f"{name} must return an integer index or {options} scores, one for each option, "
            f"not {answer.dtype} of shape {answer.shape}."
        )
    return answer.astype(float)


def best_option(
    scores: Float[Array, "options lanes"], feasible: Bool[Numbers, "options lanes"]
) -> Int[Array, " lanes"]:
    """The feasible option with the highest score, or the number of options if a feasible score is NaN."""
    scores = jnp.where(feasible, scores, -jnp.inf)
    return first(feasible & (scores == functools.reduce(jnp.maximum, scores)))
