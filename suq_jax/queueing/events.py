"""The event loop, for many replications at once.

Every random input is drawn beforehand, so a queue is a pointer into its group's arrivals, and an expert group
is the sorted times at which its experts finish. Between one start of service and the next, arrivals and
completions change neither. Each step therefore jumps straight to the next moment at which a contact and an
expert can meet, and one contact leaves its queue: about one step a contact, where a calendar takes two or three.

Events at the same instant happen in this order: shift changes and completions, freed experts choosing (lowest
group first), arrivals (lowest group first), abandonments.

In the loop's state the lanes (replications) come last, so that every operation is a vector operation.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from suq_jax.queueing.routing import Router, Situation

LOOKAHEAD = 2
"""Arrivals that each queue's length takes in during one step. If more have come, the step is repeated."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """What is known when the loop is traced."""

    skills: np.ndarray
    fixed_staffing: tuple[int, ...] | None
    counts_queues: bool
    max_queue: int
    record: bool


class Inputs(NamedTuple):
    """One replication. Contacts are listed by group, in order of arrival, and each group ends with infinity."""

    arrival: Any
    deadline: Any
    """When each contact would abandon. None if nobody does."""
    handle: Any
    uniform: Any
    """One for each contact, for the routers. None if they use none."""
    first: Any
    """(contact groups,) Where each group's first contact is."""
    finish: Any
    """(expert groups, experts) When the contacts already in service finish, latest first."""
    staffing: Any
    """(periods, expert groups)"""
    shifts: Any
    """(periods + 1,) When each period starts. None is before the start of the run, and the last is infinity."""
    end: Any


class Outcome(NamedTuple):
    """What happened to each contact, and what went wrong."""

    started: Any
    """When its service started; infinity if it never did."""
    expert_group: Any
    decisions: Any
    """With `record`: whether a freed expert chose it, the idle counts, the queue lengths and the head waits."""
    last_event: Any
    """When the last contact left its queue."""
    stranded: Any
    queue_overflowed: Any
    router_failed: Any


class _Queues(NamedTuple):
    head: Any
    """(contact groups, lanes) The first contact that has not left its queue. It may be yet to arrive."""
    arrival: Any
    deadline: Any
    tail: Any
    """The first contact that is not yet counted in its queue's length."""
    room: Any
    """(contact groups, max_queue, lanes) A ring of the counted contacts' deadlines."""


class _State(NamedTuple):
    queues: _Queues
    finish: Any
    period: Any
    running: Any
    outcome: Outcome


def run_events(layout: Layout, inputs: Inputs, route_contact: Router, route_expert: Router) -> Outcome:
    """Run every lane until all its contacts that arrive before its end have left their queues.

    Every step removes a contact, counts an arrival or starts a shift, so the loop needs no step limit.
    """
    step = functools.partial(_step, layout, inputs, route_contact, route_expert)
    return jax.lax.while_loop(lambda state: state.running.any(), step, _initial(layout, inputs)).outcome


def _initial(layout: Layout, inputs: Inputs) -> _State:
    (lanes, contacts), (groups, teams) = inputs.arrival.shape, layout.skills.shape
    head, abandons, no = inputs.first.T, inputs.deadline is not None, jnp.zeros(lanes, bool)
    queues = _Queues(
        head,
        _read(inputs.arrival, head),
        _read(inputs.deadline, head) if abandons else None,
        head if layout.counts_queues else None,
        jnp.full((groups, layout.max_queue, lanes), -jnp.inf) if layout.counts_queues and abandons else None,
    )
    columns = [((), bool), ((teams,), jnp.int32), ((groups,), jnp.int32), ((groups,), float)]
    decisions = [jnp.zeros((lanes, contacts, *shape), dtype) for shape, dtype in columns if layout.record]
    started = jnp.full((lanes, contacts), jnp.inf)
    outcome = Outcome(started, jnp.zeros((lanes, contacts), jnp.int32), decisions, inputs.shifts[:, 0], no, no, no)
    return _State(queues, jnp.moveaxis(inputs.finish, 0, -1), jnp.zeros(lanes, jnp.int32), ~no, outcome)


def _step(layout: Layout, inputs: Inputs, route_contact: Router, route_expert: Router, state: _State) -> _State:
    queues, finish, period, running, outcome = state
    skills = layout.skills[..., None]
    groups, teams = layout.skills.shape

    # The next moment at which a contact and an expert can meet, unless the shift changes first.
    staffing, free, shift_end = _availability(layout, inputs, finish, period)
    offered = _least(jnp.where(skills, free, jnp.inf), axis=1)
    time = jnp.minimum(_least(jnp.maximum(queues.arrival, offered)), shift_end)

    # One thing happens: a head turns out to have gone by then, the shift changes, or a service starts.
    unfinished = _any(queues.arrival < inputs.end)
    running &= unfinished
    deadline = jnp.full((groups, 1), jnp.inf) if queues.deadline is None else queues.deadline
    expired = deadline < time
    abandons = running & _any(expired)
    stranded = running & ~abandons & (time == jnp.inf)
    shifts = running & ~abandons & ~stranded & (time == shift_end)
    starts = running & ~abandons & (time < shift_end)
    lengths, overflowed = jnp.zeros_like(queues.head), False
    if layout.counts_queues:
        queues, lengths, counted, overflowed = _count_queues(layout, inputs, queues, time, starts)
        starts &= counted

    # Who meets whom. Contacts that were already waiting come before one that arrives just now.
    available = skills & (free <= time)
    wanted = available & (queues.arrival < time)[:, None]
    freed = _first(_any(wanted))
    by_expert = freed < teams
    arriving = _first((queues.arrival <= time) & (offered <= time))
    situation = functools.partial(
        Situation,
        time=time,
        idle=jnp.maximum(staffing - _total(finish > time, axis=1), 0),
        queue_lengths=lengths,
        head_waits=jnp.maximum(time - queues.arrival, 0),
        uniform=time if inputs.uniform is None else _read(inputs.uniform, _total(queues.head - inputs.first.T)),
    )
    for_expert = situation(group=freed, feasible=_any(wanted & _one_hot(freed, teams), axis=1))
    for_contact = situation(group=arriving, feasible=_any(available & _one_hot(arriving, groups)[:, None]))
    group = jnp.where(by_expert, _choose(route_expert, for_expert), arriving)
    team = jnp.where(by_expert, freed, _choose(route_contact, for_contact))
    router_failed = starts & ((group == groups) | (team == teams))
    starts &= ~router_failed

    # That contact, or the one that has gone, leaves its queue.
    leaving = _one_hot(jnp.where(starts, group, jnp.where(abandons, _first(expired), groups)), groups)
    contact = _total(jnp.where(leaving, queues.head, 0))
    done = jnp.where(starts & _one_hot(team, teams), time + _read(inputs.handle, contact), -jnp.inf)
    left_at = _fold(jnp.maximum, jnp.where(leaving, jnp.minimum(time, deadline), -jnp.inf))
    row = jnp.where(starts, contact, inputs.arrival.shape[1] - 1)  # The last row is nobody's.
    seen = [by_expert, for_expert.idle, lengths, for_expert.head_waits] if layout.record else []
    outcome = Outcome(
        _write(outcome.started, row, time),
        _write(outcome.expert_group, row, team),
        [_write(column, row, value) for column, value in zip(outcome.decisions, seen, strict=True)],
        jnp.maximum(outcome.last_event, left_at),
        outcome.stranded | stranded,
        outcome.queue_overflowed | overflowed,
        outcome.router_failed | router_failed,
    )
    # NaN times do none of the three things, and must not keep the loop going.
    running &= (abandons | shifts | (time < shift_end)) & ~router_failed
    queues = _advance(inputs, queues, leaving, contact)
    return _State(queues, _insert(finish, done), period + shifts, running, outcome)


def _availability(layout: Layout, inputs: Inputs, finish: Any, period: Any) -> tuple[Any, Any, Any]:
    """This shift's staffing, when each group next has an idle expert in it, and when it ends.

    With s experts on duty one is idle as soon as fewer than s contacts are in service, which is at the s-th
    latest finish. So when staffing falls, idle experts leave at once and busy ones as they finish.
    """
    if layout.fixed_staffing is not None:
        never = jnp.full_like(inputs.end, jnp.inf)
        free = jnp.stack([finish[k, s - 1] if s else never for k, s in enumerate(layout.fixed_staffing)])
        return np.array(layout.fixed_staffing, np.int32)[:, None], jnp.maximum(free, inputs.shifts[:, 0]), jnp.inf
    staffing = _read(inputs.staffing, period).T
    free = jnp.take_along_axis(finish, jnp.maximum(staffing - 1, 0)[:, None], 1, mode="promise_in_bounds")[:, 0]
    free = jnp.where(staffing > 0, jnp.maximum(free, _read(inputs.shifts, period)), jnp.inf)
    return staffing, free, _read(inputs.shifts, period + 1)


def _count_queues(
    layout: Layout, inputs: Inputs, queues: _Queues, time: Any, active: Any
) -> tuple[_Queues, Any, Any, Any]:
    """Count arrivals up to `time`. Also gives the lengths, whether they are complete, and any overflow."""
    tail, room = jnp.maximum(queues.tail, queues.head), queues.room
    for _ in range(LOOKAHEAD):
        joins = active & (_read(inputs.arrival, tail) < time)
        if room is not None:
            place = jnp.where(joins, tail, -1)
            room = jnp.where(_ring(place, room), _read(inputs.deadline, tail)[:, None], room)
        tail += joins
    counted = ~_any(_read(inputs.arrival, tail) < time)
    if room is None:
        return queues._replace(tail=tail), tail - queues.head, counted, False
    lengths = (room >= time).sum(1, dtype=jnp.int32)
    return queues._replace(tail=tail, room=room), lengths, counted, _any(tail - queues.head > layout.max_queue)


def _advance(inputs: Inputs, queues: _Queues, leaving: Any, contact: Any) -> _Queues:
    """Move the head of the queue that `contact` leaves."""
    _, arrival, deadline, tail, room = queues
    arrival = jnp.where(leaving, _read(inputs.arrival, contact + 1), arrival)
    if deadline is not None:
        deadline = jnp.where(leaving, _read(inputs.deadline, contact + 1), deadline)
    if room is not None:
        room = jnp.where(_ring(jnp.where(leaving, queues.head, -1), room), -jnp.inf, room)
    return _Queues(queues.head + leaving, arrival, deadline, tail, room)


def _ring(contacts: Any, room: Any) -> Any:
    """A mask of each group's place in `room` for its entry of `contacts`; none for -1."""
    size = room.shape[1]
    return jax.lax.rem(contacts, jnp.int32(size))[:, None] == np.arange(size, dtype=np.int32)[:, None]


def _insert(finish: Any, done: Any) -> Any:
    """Put `done` into each group's sorted times and drop the earliest. Minus infinity changes nothing."""
    later = jnp.pad(finish[:, :-1], ((0, 0), (1, 0), (0, 0)), constant_values=jnp.inf)
    return jnp.maximum(finish, jnp.minimum(later, done[:, None]))


def _choose(router: Router, situation: Situation) -> Any:
    """The feasible option with the highest score, or the number of options if a feasible score is NaN."""
    if len(situation.feasible) == 1:
        return jnp.zeros_like(situation.group)
    scores = jnp.where(situation.feasible, router(situation), -jnp.inf)
    return _first(situation.feasible & (scores == _fold(jnp.maximum, scores)))


def _read(table: Any, index: Any) -> Any:
    """Each lane's own row of `table` (lanes first), for an `index` with the lanes last."""
    return (
        table.reshape(-1, *table.shape[2:])
        .at[jnp.arange(len(table), dtype=np.int32) * table.shape[1] + index]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def _write(table: Any, index: Any, value: Any) -> Any:
    return (
        table.reshape(-1, *table.shape[2:])
        .at[jnp.arange(len(table), dtype=np.int32) * table.shape[1] + index]
        .set(value.T, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)
        .reshape(table.shape)
    )


def _fold(combine: Callable[[Any, Any], Any], values: Any, axis: int = 0) -> Any:
    """Reduce a short axis by elementwise operations, which XLA fuses with their neighbours."""
    return combine.reduce(jnp.asarray(values), axis=axis).astype(values.dtype)


_least = functools.partial(_fold, jnp.minimum)
_any = functools.partial(_fold, jnp.logical_or)


def _total(values: Any, axis: int = 0) -> Any:
    return _fold(jnp.add, values.astype(jnp.int32), axis)


def _one_hot(index: Any, size: int) -> Any:
    return index == np.arange(size, dtype=np.int32)[:, None]


def _first(mask: Any) -> Any:
    """The first row that is true in each lane, or the number of rows."""
    rows = np.arange(len(mask), dtype=np.int32)[:, None]
    return _least(jnp.where(mask, rows, np.int32(len(mask))))
