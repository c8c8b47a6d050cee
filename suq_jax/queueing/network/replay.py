"""The situations in which a log's decisions were made, worked out from its times.

A real log has nothing else, so a simulated one is treated alike, and recording costs a run nothing. A log does not
say in what order things happened at one instant. Here customers move first, and then services start, pool by pool.
That is the engine's order, unless several customers move at that instant.
"""

import dataclasses
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Float, Int

from suq_jax.core.pytree import take
from suq_jax.queueing.network.records import Cases, Names, Visits
from suq_jax.queueing.network.situation import NetworkSituation
from suq_jax.queueing.staffing import Roster


class Run(Protocol):
    """The log of one run, in NumPy arrays."""

    @property
    def cases(self) -> Cases: ...

    @property
    def visits(self) -> Visits: ...

    @property
    def roster(self) -> Roster | None: ...

    @property
    def names(self) -> Names: ...


@dataclasses.dataclass(frozen=True)
class _Order:
    """Where each visit's events come among all the run's events."""

    joins: Int[np.ndarray, " visits"]
    starts: Int[np.ndarray, " visits"]
    ends: Int[np.ndarray, " visits"]
    leaves: Int[np.ndarray, " visits"]


def before_routing(run: Run, rows: Int[np.ndarray, " rows"], options: int, *, entering: bool) -> NetworkSituation:
    """The situation in which each of these visits was sent on or, if `entering`, was sent here from outside."""
    order = _order(run)
    times, moments = (run.visits.arrival, order.joins) if entering else (run.visits.end, order.ends)
    situations = _situations(run, order, rows, np.asarray(times[rows]), moments[rows])
    return dataclasses.replace(situations, feasible=np.ones((len(rows), options), bool))


def before_starts(run: Run, rows: Int[np.ndarray, " rows"], members: Sequence[int] | None = None) -> NetworkSituation:
    """The situation of each of these visits as it started; or, with `members`, that of their pool's rule."""
    order = _order(run)
    situations = _situations(run, order, rows, np.asarray(run.visits.start[rows]), order.starts[rows])
    if members is None:
        return situations
    return dataclasses.replace(
        situations,
        attributes={},
        arrival=situations.uniform,
        joined=situations.uniform,
        repeats=np.zeros(len(rows), np.int32),
        feasible=np.stack([situations.queue_lengths[run.names.stations[member]] > 0 for member in members], -1),
    )


def _order(run: Run) -> _Order:
    visits = run.visits
    pool = np.array(run.names.pool_of)[visits.station]
    zeros = np.zeros_like(pool)
    # A service of no length must start before it ends.
    late = np.where(visits.start == visits.end, len(run.names.pools) + 4, 0)
    at_one_instant = np.concatenate([zeros + 2, pool + 3, late, np.where(np.isinf(visits.start), 3, late + 1)])
    times = np.concatenate([visits.arrival, visits.start, visits.end, visits.left])
    return _Order(*np.argsort(np.lexsort((at_one_instant, times))).reshape(4, -1))


def _situations(
    run: Run, order: _Order, rows: np.ndarray, times: Float[np.ndarray, " rows"], moments: Int[np.ndarray, " rows"]
) -> NetworkSituation:
    """The situations just before the events that come at `moments` in the `order`."""
    visits = run.visits
    queue_lengths = {}
    in_service = {}
    head_waits = {}

    def happened(events: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(events), moments).astype(np.int32)

    for index, name in enumerate(run.names.stations):
        here = (visits.station == index) & np.isfinite(visits.arrival)
        served = here & np.isfinite(visits.start)
        waits_end = np.where(served, order.starts, order.leaves)[here]
        queue_lengths[name] = happened(order.joins[here]) - happened(waits_end)
        in_service[name] = happened(order.starts[served]) - happened(order.leaves[served])
        # Visits are in order of joining, so the head is the first whose wait is not over.
        head = np.searchsorted(np.maximum.accumulate(waits_end), moments)
        joined = np.append(visits.arrival[here], np.inf)[head]
        head_waits[name] = np.where(queue_lengths[name] > 0, times - joined, 0.0)

    idle = {}
    if run.roster is not None:
        on_duty = run.roster.levels[np.maximum(np.searchsorted(run.roster.shifts, times, side="right") - 1, 0)]
        for index, name in enumerate(run.names.pools):
            busy = sum(in_service[run.names.stations[member]] for member in run.names.members(index))
            idle[name] = np.maximum(on_duty[:, index] - busy, 0)
    cases = take(run.cases, visits.customer[rows])
    return NetworkSituation(
        time=times,
        queue_lengths=queue_lengths,
        in_service=in_service,
        idle=idle,
        head_waits=head_waits,
        attributes=cases.attributes,
        arrival=cases.arrival,
        joined=visits.arrival[rows],
        repeats=visits.repeats[rows],
        feasible=np.ones((len(rows), 0), bool),
        uniform=np.zeros(len(rows)),
    )
