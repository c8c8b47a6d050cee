"""From contact groups to the flat arrays that the event loop reads, and from its outcome back to groups."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from suq_jax.core.pytree import combine, partition, take
from suq_jax.queueing.center.contacts import ContactGroup, draw_durations, draw_durations_left
from suq_jax.queueing.center.events import BLOCK, Inputs, Outcome
from suq_jax.queueing.center.log import Contacts
from suq_jax.queueing.center.snapshot import Snapshot
from suq_jax.queueing.sampling import draw_arrivals, group_alike, limit_arrivals
from suq_jax.queueing.staffing import Roster
from suq_jax.queueing.types import Numbers

KEYS_PER_GROUP = 6
"""Two each for arrivals, for new contacts' durations, and for what is left to those present."""

T = TypeVar("T")


class Drawn(NamedTuple):
    """One group's contacts in order of arrival: unused rows, those already waiting, new ones, unused rows."""

    arrival: Float[Array, " rows"]
    patience: Float[Array, " rows"]
    handle: Float[Array, " rows"]
    first: int | Int[Numbers, ""]
    first_missing: Float[Array, ""]
    """The first arrival for which there was no room, or infinity."""
    arrivals_valid: Bool[Array, ""]
    durations_valid: Bool[Array, ""]
    handle_left: Float[Array, " max_serving"] | None = None
    """For each row of the snapshot that holds a contact of this group in service; 0 for the other rows."""


def draw_groups(
    keys: jax.Array,
    groups: Sequence[ContactGroup],
    rooms: Sequence[int],
    start: Array,
    close: Array,
    state: Snapshot | None,
) -> list[Drawn]:
    """Draw every random input of a run, from `KEYS_PER_GROUP` keys for each group."""

    def new(group: ContactGroup, index: int | Array, room: int) -> Drawn:
        since = None if state is None else jnp.asarray(state.since_arrival, float)[index]
        return _draw_new(keys[index], group, room, start, close, since)

    drawn = _for_each(new, groups, rooms)
    if state is None:
        return drawn

    def present(group: ContactGroup, index: int | Array, _: int) -> tuple[Array, Array]:
        waited = jnp.asarray(state.waited, float)[index, ::-1]
        wait, elapsed = _in_service(state, index)[1:]
        return draw_durations_left(keys[index, 4:], group, jnp.append(waited, wait), jnp.append(0 * waited, elapsed))

    left = _for_each(present, groups, [0] * len(groups))
    return [_with_present(drawn[index], index, left[index], start, state) for index in range(len(groups))]


def _for_each(
    draw: Callable[[ContactGroup, int | Array, int], T], groups: Sequence[ContactGroup], rooms: Sequence[int]
) -> list[T]:
    """`draw(group, index, room)` for every group. Like groups share one trace."""

    def draw_together(members: list[int]) -> list[T]:
        room = rooms[members[0]]
        if len(members) == 1:
            return [draw(groups[members[0]], members[0], room)]
        parts = [partition(vars(groups[index])) for index in members]
        numbers = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(own for own, _ in parts))
        draw_all = jax.vmap(lambda row, index: draw(ContactGroup(**combine(row, parts[0][1])), index, room))
        stacked = draw_all(numbers, np.array(members))
        return [take(stacked, row) for row in range(len(members))]

    results: dict[int, T] = {}
    for members in group_alike([vars(group) for group in groups], rooms):
        results |= zip(members, draw_together(members), strict=True)
    return [results[index] for index in range(len(groups))]


def _draw_new(keys: Array, group: ContactGroup, room: int, start: Array, close: Array, since: Array | None) -> Drawn:
    times = draw_arrivals("`arrivals`", keys[:2], group.arrivals, room + 1, start, since)
    patience, handle = draw_durations(keys[2:4], group, room + 1)
    arrival, first_missing, in_order = limit_arrivals(times, start, close)
    return Drawn(arrival, patience, handle, 0, first_missing, in_order, _valid(patience, handle))


def _with_present(new: Drawn, index: int, left: tuple[Array, Array], start: Array, state: Snapshot) -> Drawn:
    """Add the contacts that are there at the start. What is left to those waiting is listed first."""
    waited = jnp.asarray(state.waited, float)[index, ::-1]
    patience_left, handle_left = left
    rows = len(waited)
    first = rows - state.queue_lengths[index]
    return new._replace(
        arrival=jnp.concatenate([jnp.where(np.arange(rows) < first, jnp.inf, start - waited), new.arrival]),
        patience=jnp.concatenate([waited + patience_left[:rows], new.patience]),
        handle=jnp.concatenate([handle_left[:rows], new.handle]),
        first=first,
        durations_valid=new.durations_valid & _valid(patience_left, handle_left),
        handle_left=jnp.where(state.serving_group == index, handle_left[rows:], 0),
    )


def _in_service(state: Snapshot, index: int | Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Which contacts in service belong to group `index`, and their waits and times in service; else zeros."""
    serving = jnp.asarray(state.serving_group) == index
    return serving, jnp.where(serving, state.serving_wait, 0.0), jnp.where(serving, state.serving_elapsed, 0.0)


def _valid(patience: jax.Array, handle: jax.Array) -> jax.Array:
    return ((patience >= 0) & (handle >= 0) & (handle < jnp.inf)).all()


def join_groups(drawn: list[Drawn], state: Snapshot | None, roster: Roster, end: Array, *, abandons: bool) -> Inputs:
    """The event loop's inputs."""
    teams = roster.levels.shape[1]
    finish = jnp.full((teams, roster.most), roster.shifts[0])
    if state is not None:
        done = roster.shifts[0] + sum(each.handle_left for each in drawn if each.handle_left is not None)
        in_team = (state.serving_group >= 0) & (state.serving_expert_group == np.arange(teams)[:, None])
        # Contacts beyond the largest staffing never decide when an expert is free, so only the latest are kept.
        finish = jax.lax.top_k(jnp.hstack([finish, jnp.where(in_team, done, -jnp.inf)]), roster.most)[0]
    deadlines = [each.arrival + each.patience for each in drawn]
    return Inputs(
        arrival=jnp.concatenate([each.arrival for each in drawn]),
        deadline=jnp.concatenate([*deadlines, jnp.zeros(BLOCK)]) if abandons else None,
        handle=jnp.concatenate([each.handle for each in drawn]),
        uniform=None,
        first=jnp.array([each.first for each in drawn], jnp.int32) + _offsets(drawn)[:-1],
        finish=finish,
        staffing=jnp.asarray(roster.levels),
        shifts=jnp.asarray(roster.shifts),
        end=end,
    )


def split_groups(drawn: list[Drawn], outcome: Outcome, state: Snapshot | None, end: Array) -> tuple[Contacts, ...]:
    """Each group's table of the contacts that were present at the start or arrived before `end`."""
    tables = []
    offsets = _offsets(drawn)
    for index, each in enumerate(drawn):
        rows = slice(offsets[index], offsets[index + 1])
        followed = each.arrival < end
        served = followed & (outcome.started[rows] < jnp.inf)
        table = Contacts(
            arrival=jnp.where(followed, each.arrival, jnp.inf),
            wait=jnp.where(served, outcome.started[rows] - each.arrival, jnp.where(followed, each.patience, 0)),
            handle=jnp.where(served, each.handle, 0),
            served=served,
            expert_group=jnp.where(served, outcome.expert_group[rows], -1),
            decision=[column[rows] for column in outcome.decisions] or None,
        )
        tables.append(table if state is None else _after_those_in_service(table, index, each, state))
    return tuple(tables)


def _after_those_in_service(table: Contacts, index: int, drawn: Drawn, state: Snapshot) -> Contacts:
    assert drawn.handle_left is not None
    serving, wait, elapsed = _in_service(state, index)
    earlier = Contacts(
        arrival=jnp.where(serving, state.time - elapsed - wait, jnp.inf),
        wait=wait,
        handle=elapsed + drawn.handle_left,
        served=serving,
        expert_group=jnp.where(serving, state.serving_expert_group, -1),
        decision=jax.tree.map(lambda x: jnp.zeros_like(x, shape=(len(serving), *x.shape[1:])), table.decision),
    )
    return jax.tree.map(lambda old, new: jnp.concatenate([old, new], dtype=new.dtype), earlier, table)


def _offsets(drawn: list[Drawn]) -> np.ndarray:
    return np.cumsum([0] + [len(each.arrival) for each in drawn], dtype=np.int32)
