"""Finding blocked customers who wait for each other.

A deadlock never ends, so it is looked for once, in the last state of a run.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from suq_jax.queueing.network.engine.layout import Layout, leads_to
from suq_jax.queueing.network.engine.state import Engine, State


def blocking_links(layout: Layout) -> list[tuple[int, int]]:
    """The steps from one station to another that could be part of a deadlock."""
    pool_of = layout.names.pool_of
    steps = [
        (int(origin), int(target))
        for origin, target in np.argwhere(layout.links[:, :-1, :-1].any(0) & layout.blocks)
        if pool_of[origin] < len(layout.pools)
    ]
    if not steps:
        return []
    waits_for = np.zeros((len(layout.pools), len(layout.pools)), bool)
    for origin, target in steps:
        waits_for[pool_of[origin], pool_of[target]] = True
    reaches = leads_to(waits_for)
    return [(origin, target) for origin, target in steps if reaches[pool_of[target], pool_of[origin]]]


def find_deadlocks(engine: Engine, state: State, is_full: Bool[Array, "stations lanes"]) -> list[Array]:
    """For each of `blocking_links`, whether a customer is blocked there for ever, in a circle of such customers."""
    layout = engine.plan.layout
    links = blocking_links(layout)
    if not links:
        return []
    origins, targets = np.array(links).T
    pool_of = np.array(layout.names.pool_of)
    holds = pool_of[origins] == np.arange(len(layout.pools))[:, None]
    wants = pool_of[targets] == np.arange(len(layout.pools))[:, None]

    # Room may still be made by a customer who abandons, or by a later shift with more servers.
    stays_full = is_full
    if state.queues.seats is not None:
        seats = state.queues.seats
        seated = seats.visits.station == np.arange(layout.outside)[:, None, None]
        leaving = (seated & (seats.deadline < jnp.inf)).sum(1)
        stays_full &= state.counts.queue_lengths - leaving >= engine.inputs.rooms.T
    is_to_come = np.arange(engine.inputs.staffing.shape[1]) >= state.period[:, None]
    most_servers = jnp.where(is_to_come[..., None], engine.inputs.staffing, 0).max(1).T

    services = state.services
    on_link = (services.visits.station == origins[:, None, None]) & (services.blocked_for == targets[:, None, None])
    blocked = jnp.where(stays_full[targets], on_link.sum(1), 0)

    def drop_those_who_may_move(_: int, stuck: Array) -> Array:
        is_held = jnp.where(holds[..., None], stuck, 0).sum(1) >= jnp.maximum(most_servers, 1)
        return jnp.where(is_held[pool_of[targets]], stuck, 0)

    def drop_those_outside_a_circle(_: int, stuck: Array) -> Array:
        is_wanted = jnp.where(wants[..., None], stuck, 0).sum(1) > 0
        return jnp.where(is_wanted[pool_of[origins]], stuck, 0)

    stuck = jax.lax.fori_loop(0, len(layout.pools), drop_those_who_may_move, blocked)
    return list(jax.lax.fori_loop(0, len(layout.pools), drop_those_outside_a_circle, stuck) > 0)
