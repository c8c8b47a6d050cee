"""Routing: what a router sees when there is a choice to make, and the routers that come with the engine.

A router is any JAX function of a `Situation`. It returns a score for each option, or the index of the one it
wants. The engine takes the feasible option with the highest score, and the first of those that tie, so an
infeasible choice is never carried out.
"""

from collections.abc import Callable
from typing import TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from suq_jax.core.errors import SuqError
from suq_jax.core.pytree import pytree
from suq_jax.queueing.lanes import TracedRule, trace_rule
from suq_jax.queueing.routers import as_scores, learned
from suq_jax.queueing.types import Numbers, Scorer
from suq_jax.submodels.numerics import backend


@pytree
class Situation:
    """The center at the moment of one routing decision.

    Either a contact has arrived to find a suitable expert idle, and the options are the expert groups; or an
    expert has become free to find a suitable contact waiting, and the options are the contact groups.
    """

    time: Float[Numbers, ""]
    group: Int[Numbers, ""]
    """The group of the arriving contact, or of the freed expert."""
    feasible: Bool[Numbers, " options"]
    """Which options can be carried out. At least one can."""
    idle: Int[Numbers, " expert_groups"]
    """Idle experts, the freed one included."""
    queue_lengths: Int[Numbers, " contact_groups"]
    """Waiting contacts, without any that arrive at this very instant."""
    head_waits: Float[Numbers, " contact_groups"]
    """The longest wait so far in each queue; 0 where it is empty."""
    uniform: Float[Numbers, ""]
    """A fresh number in [0, 1), for routers that choose at random."""


Router: TypeAlias = Callable[[Situation], ArrayLike]


def first_feasible(situation: Situation) -> Float[Array, " options"]:
    """Fixed priority: the feasible group with the lowest index."""
    return jnp.zeros(situation.feasible.shape)


def longest_wait(situation: Situation) -> Float[Numbers, " contact_groups"]:
    """For a freed expert: first come, first served, across the queues."""
    return situation.head_waits


def contact_features(situation: Situation) -> Float[Numbers, "... features"]:
    """The arriving contact's group, one-hot, then the idle experts in each group."""
    return _features(situation.group, situation.queue_lengths.shape[-1], situation.idle)


def expert_features(situation: Situation) -> Float[Numbers, "... features"]:
    """The freed expert's group, one-hot, then the length of each queue, then its longest wait."""
    return _features(situation.group, situation.idle.shape[-1], situation.queue_lengths, situation.head_waits)


def _features(group: Numbers, groups: int, *others: Numbers) -> Numbers:
    one_hot = group[..., None] == np.arange(groups)
    return backend.namespace(group).concatenate([one_hot, *others], axis=-1, dtype=float)


STANDARD_FEATURES = {"contact": contact_features, "expert": expert_features}


def as_router(trigger: str, given: Router | Scorer | None) -> Router:
    """What `route_contact` or `route_expert` stands for."""
    if given is None:
        return first_feasible if trigger == "contact" else longest_wait
    if hasattr(given, "logits"):
        return learned(cast(Scorer, given), STANDARD_FEATURES[trigger])
    if not callable(given):
        raise SuqError(
            f"`route_{trigger}` must be a function of a Situation or a fitted classifier, not {type(given).__name__}."
        )
    return given


def trace_router(name: str, router: Router, shape: tuple[int, ...], options: int) -> TracedRule:
    """Trace `router` once, for a skill matrix of this `shape`."""
    groups, teams = shape
    example = Situation(
        time=np.zeros(()),
        group=np.zeros((), np.int32),
        feasible=np.zeros(options, bool),
        idle=np.zeros(teams, np.int32),
        queue_lengths=np.zeros(groups, np.int32),
        head_waits=np.zeros(groups),
        uniform=np.zeros(()),
    )
    return trace_rule(lambda situation: as_scores(f"`{name}`", router(situation), options), example)
