"""Routing: what a router sees when there is a choice to make, and the routers that come with the engine.

A router is any JAX function of a `Situation`. It returns a score for each option, or the index of the one it
wants. The engine takes the feasible option with the highest score, and the first of those that tie, so an
infeasible choice is never carried out.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from suq_jax.core.errors import SuqError
from suq_jax.core.pytree import pytree
from suq_jax.submodels.numerics import backend


@pytree
class Situation:
    """The center at the moment of one routing decision.

    Either a contact has arrived to find a suitable expert idle, and the options are the expert groups; or an
    expert has become free to find a suitable contact waiting, and the options are the contact groups.
    """

    time: Any
    group: Any
    """The group of the arriving contact, or of the freed expert."""
    feasible: Any
    """(options,) Which options can be carried out. At least one can."""
    idle: Any
    """(expert groups,) Idle experts, the freed one included."""
    queue_lengths: Any
    """(contact groups,) Waiting contacts, without any that arrive at this very instant."""
    head_waits: Any
    """(contact groups,) The longest wait so far in each queue; 0 where it is empty."""
    uniform: Any
    """A fresh number in [0, 1), for routers that choose at random."""


Router: TypeAlias = Callable[[Situation], Any]


def first_feasible(situation: Situation) -> jax.Array:
    """Fixed priority: the feasible group with the lowest index."""
    return jnp.zeros(situation.feasible.shape)


def longest_wait(situation: Situation) -> jax.Array:
    """For a freed expert: first come, first served, across the queues."""
    return situation.head_waits


def contact_features(situation: Situation) -> Any:
    """The arriving contact's group, one-hot, then the idle experts in each group."""
    return _features(situation.group, situation.queue_lengths.shape[-1], situation.idle)


def expert_features(situation: Situation) -> Any:
    """The freed expert's group, one-hot, then the length of each queue, then its longest wait."""
    return _features(situation.group, situation.idle.shape[-1], situation.queue_lengths, situation.head_waits)


def _features(group: Any, groups: int, *others: Any) -> Any:
    one_hot = group[..., None] == np.arange(groups)
    return backend.namespace(group).concatenate([one_hot, *others], axis=-1, dtype=float)


STANDARD_FEATURES = {"contact": contact_features, "expert": expert_features}


def as_router(trigger: str, given: Any) -> Router:
    """What `route_contact` or `route_expert` stands for."""
    if given is None:
        return first_feasible if trigger == "contact" else longest_wait
    if hasattr(given, "logits"):
        return learned(given, STANDARD_FEATURES[trigger])
    if not callable(given):
        raise SuqError(
            f"`route_{trigger}` must be a function of a Situation or a fitted classifier, not {type(given).__name__}."
        )
    return given


def learned(classifier: Any, features: Callable[[Situation], Any], *, sample: bool = False) -> Router:
    """A router that follows a fitted classifier, which needs a method `logits(x)` with one logit per option.

    It takes the most probable feasible option. With `sample`, it draws among the feasible options in
    proportion to their probabilities, which suits a real router that is itself partly random.
    """
    if not hasattr(classifier, "logits"):
        raise SuqError(f"`learned` needs a fitted classifier with a method `logits`, not {type(classifier).__name__}.")

    def most_probable(situation: Situation) -> jax.Array:
        logits = classifier.logits(features(situation))
        if logits.shape != situation.feasible.shape:
            raise SuqError(
                f"The routing classifier has {logits.size} classes, but there are {situation.feasible.size} "
                f"groups to choose from. Fit it with `classes={situation.feasible.size}`."
            )
        return logits

    def drawn(situation: Situation) -> jax.Array:
        # The floor makes the feasible options equally likely where the classifier rules all of them out.
        logits = jnp.maximum(most_probable(situation), -1e30)
        reached = jnp.cumsum(jax.nn.softmax(logits, where=situation.feasible))
        return jnp.where(jnp.isnan(reached), jnp.nan, reached > situation.uniform * reached[-1])

    return drawn if sample else most_probable
