"""The customers who wait, for many replications at once.

Most wait in a line: a list that is linked through the log's rows, in order of joining. A station has a line for each
constant priority. A line has no size, and costs the same however long it is, because only its head is looked at.

A customer who may abandon, or whose priority is computed, can leave from anywhere in a queue. It takes one of a fixed
number of seats, and every step looks at all of them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from suq_jax.queueing.network.engine.laws import known_value
from suq_jax.queueing.network.engine.layout import Layout
from suq_jax.queueing.tables import first, look_up, once, one_hot, read, write

T = TypeVar("T")


class Visit(NamedTuple):
    """A customer at a station. In a place that is empty, `row` is the log's spare row, which follows all others."""

    row: Int[Array, "... lanes"]
    """Its row in the log. Rows are in order of joining."""
    customer: Int[Array, "... lanes"]
    station: Int[Array, "... lanes"]
    joined: Float[Array, "... lanes"]
    repeats: Int[Array, "... lanes"]


class Lines(NamedTuple):
    heads: Visit
    tails: Int[Array, "lines lanes"]
    behind: Int[Array, "lanes rows"]
    """For each row of the log, the next in its line."""


class Seats(NamedTuple):
    visits: Visit
    priority: Float[Array, "seats lanes"]
    deadline: Float[Array, "seats lanes"]


class Queues(NamedTuple):
    lines: Lines | None
    seats: Seats | None


def empty_places(count: int, lanes: int, spare: int) -> Visit:
    zeros = jnp.zeros((count, lanes), jnp.int32)
    return Visit(zeros + spare, zeros, zeros, zeros.astype(float), zeros)


def put(where: Array, new: T, old: T) -> T:
    return jax.tree.map(lambda new, old: jnp.where(where, new, old), new, old)


def pick(where: Bool[Array, "places lanes"], visits: Visit, spare: int) -> Visit:
    """The visit in each lane's one true place; without one, a visit whose indices are harmless."""
    return Visit(
        jnp.where(where, visits.row, spare).min(0),
        jnp.where(where, visits.customer, 0).max(0),
        jnp.where(where, visits.station, 0).max(0),
        jnp.where(where, visits.joined, -jnp.inf).max(0),
        jnp.where(where, visits.repeats, 0).max(0),
    )


def earliest(times: Float[Array, "places lanes"], time: Array, visits: Visit, spare: int) -> Int[Array, " lanes"]:
    """The first row among those whose `times` are `time`."""
    return jnp.where(times == time, visits.row, spare).min(0)


def free_place(visits: Visit, wanted: Array, spare: int) -> tuple[Bool[Array, "places lanes"], Bool[Array, " lanes"]]:
    """The first empty place in the lanes that want one, and the lanes that want one in vain."""
    place = first(visits.row == spare)
    return wanted & one_hot(place, len(visits.row)), wanted & (place == len(visits.row))


def empty_queues(layout: Layout, seats: int, lanes: int, spare: int) -> Queues:
    count = layout.line_of.max() + 1
    heads = empty_places(count, lanes, spare)
    lines = Lines(heads, heads.row, jnp.full((lanes, spare + 1), spare, jnp.int32))
    never = jnp.full((seats, lanes), jnp.inf)
    return Queues(lines if count else None, Seats(empty_places(seats, lanes, spare), never, never) if seats else None)


def join(
    layout: Layout,
    queues: Queues,
    joins: Array,
    visit: Visit,
    stage: Array,
    priority: Array,
    deadline: Array,
    spare: int,
) -> tuple[Queues, Bool[Array, " lanes"]]:
    """The queues with `visit` in them, and the lanes in which it found no seat."""
    lines, seats = queues
    line = once(look_up(layout.line_of, stage))
    if lines is not None:
        joined = joins & one_hot(line, len(lines.tails))
        last = jnp.where(joined, lines.tails, spare).min(0)
        heads = put(joined & (lines.heads.row == spare), visit, lines.heads)
        lines = Lines(heads, jnp.where(joined, visit.row, lines.tails), write(lines.behind, last, visit.row))
    if seats is None:
        return Queues(lines, seats), jnp.zeros_like(joins)
    seat, overflows = free_place(seats.visits, joins & (line < 0), spare)
    return Queues(lines, put(seat, Seats(visit, priority, deadline), seats)), overflows


def next_in_turn(
    layout: Layout, queues: Queues, seat_priority: Array | None, is_eligible: Callable[[Array], Array], spare: int
) -> Visit:
    """Of those at stations that are eligible, the one with the lowest priority that came first."""
    places = []
    if queues.lines is not None:
        stations, priorities = _describe_lines(layout)
        places.append((queues.lines.heads._replace(station=jnp.asarray(stations)), jnp.asarray(priorities)))
    if queues.seats is not None and seat_priority is not None:
        places.append((queues.seats.visits, seat_priority))
    eligible = [is_eligible(visits.station) & (visits.row < spare) for visits, _ in places]
    if len({known_value(law) for law in layout.priorities.values()} - {0}):
        each = [jnp.where(mask, priority, jnp.inf).min(0) for mask, (_, priority) in zip(eligible, places, strict=True)]
        lowest = functools.reduce(jnp.minimum, each)
        eligible = [mask & (priority == lowest) for mask, (_, priority) in zip(eligible, places, strict=True)]
    rows = [jnp.where(mask, visits.row, spare).min(0) for mask, (visits, _) in zip(eligible, places, strict=True)]
    row = functools.reduce(jnp.minimum, rows)
    found = [pick(visits.row == row, visits, spare) for visits, _ in places]
    return put(found[0].row == row, found[0], found[-1])._replace(row=row)


def leave_line(queues: Queues, row: Array, visit_in: Callable[[Array], Visit], spare: int) -> Queues:
    """The queues without the head of a line in `row`. `visit_in(row)` reads a visit from the log."""
    if queues.lines is None:
        return queues
    heads, tails, behind = queues.lines
    heads = put((heads.row == row) & (row < spare), visit_in(read(behind, row)), heads)
    return queues._replace(lines=Lines(heads, tails, behind))


def leave_seat(queues: Queues, row: Array, spare: int) -> Queues:
    if queues.seats is None:
        return queues
    visits, priority, deadline = queues.seats
    leaves = visits.row == row
    visits = visits._replace(row=jnp.where(leaves, spare, visits.row))
    return queues._replace(seats=Seats(visits, priority, jnp.where(leaves, jnp.inf, deadline)))


def first_joined(layout: Layout, queues: Queues, station: int, spare: int) -> Float[Array, " lanes"]:
    """When the customer who has waited longest at `station` came; infinity if nobody waits."""
    places = []
    if queues.lines is not None:
        places.append(queues.lines.heads._replace(station=jnp.asarray(_describe_lines(layout)[0])))
    if queues.seats is not None:
        places.append(queues.seats.visits)
    times = [jnp.where((each.station == station) & (each.row < spare), each.joined, jnp.inf).min(0) for each in places]
    return functools.reduce(jnp.minimum, times)


def _describe_lines(layout: Layout) -> tuple[Int[np.ndarray, "lines 1"], Float[np.ndarray, "lines 1"]]:
    """Each line's station and priority."""
    stages = [int(np.argmax(layout.line_of == line)) for line in range(layout.line_of.max() + 1)]
    stations = np.array(stages, np.int32) % (layout.outside + 1)
    return stations[:, None], np.array([[known_value(layout.priorities[stage])] for stage in stages], float)
