"""What the event loop is given, what it carries, and the changes that its events are made of.

Tables have the lanes (replications) first, and are read and written at one place per lane. All else has them last.
A table is never read before it is written in the same step: XLA may repeat a read wherever its result is used, and
would then have to copy the table to keep the old values. What an event needs of a visit travels with it instead.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from suq_jax.core.calls import answers_used_where
from suq_jax.queueing.lanes import Rule
from suq_jax.queueing.network.engine import queues
from suq_jax.queueing.network.engine.draws import Customers, Numbering, Request, Source
from suq_jax.queueing.network.engine.layout import Layout
from suq_jax.queueing.network.engine.queues import Queues, Visit
from suq_jax.queueing.network.records import NOWHERE, Fate, Visits
from suq_jax.queueing.network.situation import NetworkSituation
from suq_jax.queueing.tables import look_up, one_hot, read, write

UNLIMITED = 2**30
"""The servers of a delay, and the room of a station without a limit."""


class Fault(enum.IntEnum):
    """Why a lane stopped early."""

    NONE = 0
    ROUTE = enum.auto()
    DURATION = enum.auto()
    PATIENCE = enum.auto()
    PRIORITY = enum.auto()
    DISPATCH = enum.auto()
    VISITS = enum.auto()
    SEATS = enum.auto()
    SERVICES = enum.auto()


class Present(NamedTuple):
    """The customers who are there at the start, in order of joining, then rows that are not `used`."""

    used: Bool[Array, " present"]
    customer: Int[Array, " present"]
    station: Int[Array, " present"]
    joined: Float[Array, " present"]
    started: Float[Array, " present"]
    """Infinity for those who wait."""
    due: Float[Array, " present"]
    """When its service ends or ended, or when it would abandon."""
    blocked_for: Int[Array, " present"]
    earlier_visits: Int[Array, "present stations"]


class Inputs(NamedTuple):
    """One replication."""

    customers: Customers
    tables: dict[str, Array | None]
    """What was drawn beforehand, by purpose."""
    rooms: Int[Array, " stations"]
    staffing: Int[Array, "periods pools"]
    shifts: Float[Array, " periods+1"]
    """When each period starts. The first is the start of the run, and the last is infinity."""
    end: Float[Array, ""]
    present: Present | None


class Services(NamedTuple):
    """The customers who hold a server or are in a delay, in no order."""

    visits: Visit
    due: Float[Array, "services lanes"]
    """When the service ends, or ended if its customer is blocked."""
    blocked_for: Int[Array, "services lanes"]


class Counts(NamedTuple):
    """The last pool is that of the delays. The compiler drops the counts that nothing reads."""

    queue_lengths: Int[Array, "stations lanes"]
    in_service: Int[Array, "stations lanes"]
    services: Int[Array, "stations lanes"]
    """Those that have started in this run."""
    waiting: Int[Array, "pools+1 lanes"]
    busy: Int[Array, "pools+1 lanes"]
    started: Int[Array, "pools+1 lanes"]


class State(NamedTuple):
    time: Float[Array, " lanes"]
    period: Int[Array, " lanes"]
    next_customer: Int[Array, "classes lanes"]
    next_arrival: Float[Array, "classes lanes"]
    queues: Queues
    services: Services
    counts: Counts
    earlier_visits: Int[Array, "lanes customers*looped_stations"] | None
    rows: Int[Array, " lanes"]
    """The rows of the log that are in use."""
    visits: Visits
    departure: Float[Array, "lanes customers"]
    fate: Int[Array, "lanes customers"]
    work: Float[Array, "stations lanes"]
    """The sum of the durations of `Counts.services`."""
    fault: Int[Array, " lanes"]
    running: Bool[Array, " lanes"]


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is known when the loop is traced."""

    layout: Layout
    numbering: Numbering
    sources: dict[str, Source]
    fixed_staffing: tuple[int, ...] | None
    services: int
    seats: int
    spare: int
    """The log's last row, to which lanes write when they have nothing to say."""

    @property
    def looped_columns(self) -> Int[np.ndarray, " stations+1"]:
        """Each place's column in `State.earlier_visits`, or -1 if nobody can come to it twice."""
        looped = self.layout.on_loop.reshape(-1, self.layout.outside + 1).any(0)
        return np.where(looped, looped.cumsum() - 1, -1).astype(np.int32)

    def fault_code(self, fault: Fault, place: int | Array = 0) -> int | Array:
        return int(fault) * (self.layout.outside + 1) + place


@dataclasses.dataclass(frozen=True)
class Engine:
    """One batch of replications. Each change applies only in the lanes where its condition is true."""

    plan: Plan
    inputs: Inputs
    rules: dict[str, Rule]
    """By purpose, the laws that are drawn in the loop; and by pool, the dispatching rules."""

    def staffing(self, state: State) -> Int[Array, "pools+1 lanes"]:
        if self.plan.fixed_staffing is not None:
            return jnp.array([*self.plan.fixed_staffing, UNLIMITED], jnp.int32)[:, None]
        return jnp.pad(read(self.inputs.staffing, state.period).T, ((0, 1), (0, 0)), constant_values=UNLIMITED)

    def pool_of(self, station: Array) -> Array:
        names = self.plan.layout.names
        return look_up(np.array([*names.pool_of, len(names.pools)], np.int32), station)

    def stage_of(self, visit: Visit) -> Array:
        return self.plan.numbering.class_of(visit.customer) * (self.plan.layout.outside + 1) + visit.station

    def request(self, state: State, visit: Visit) -> Request:
        """What the laws of `visit` see."""
        layout = self.plan.layout
        stations = layout.names.stations
        joined = [queues.first_joined(layout, state.queues, index, self.plan.spare) for index in range(len(stations))]
        idle = jnp.maximum(self.staffing(state) - state.counts.busy, 0)
        customer = jax.tree.map(lambda table: read(table, visit.customer).T, self.inputs.customers)
        situation = NetworkSituation(
            time=state.time,
            queue_lengths=dict(zip(stations, state.counts.queue_lengths, strict=True)),
            in_service=dict(zip(stations, state.counts.in_service, strict=True)),
            idle=dict(zip(layout.names.pools, idle[:-1], strict=True)),
            head_waits={name: jnp.maximum(state.time - time, 0) for name, time in zip(stations, joined, strict=True)},
            attributes=customer.attributes,
            arrival=customer.arrival,
            joined=visit.joined,
            repeats=visit.repeats,
            feasible=jnp.ones((0, len(state.time)), bool),
            uniform=jnp.zeros_like(state.time),
        )
        return Request(situation, self.stage_of(visit), self.plan.numbering.number_of(visit.customer))

    def value(self, purpose: str, state: State, visit: Visit, is_used: Array) -> Array:
        """The route, duration, patience or priority of `visit`, which matters only where it `is_used`."""
        source = self.plan.sources[purpose]
        # Most laws see nothing, and a situation takes time to trace.
        request = self.request(state, visit) if source.in_loop.any() else None
        table = self.inputs.tables[purpose]
        with answers_used_where(is_used):
            return source.value(table, self.rules[purpose], self.stage_of(visit), visit.customer, request)

    def fail(self, state: State, condition: Array, fault: Fault, place: int | Array = 0) -> State:
        is_first = condition & (state.fault == Fault.NONE)
        return state._replace(fault=jnp.where(is_first, self.plan.fault_code(fault, place), state.fault))

    def record(self, state: State, condition: Array, row: Array, **columns: Array) -> State:
        row = jnp.where(condition, row, self.plan.spare)
        written = {name: write(getattr(state.visits, name), row, value) for name, value in columns.items()}
        return state._replace(visits=dataclasses.replace(state.visits, **written))

    def open_row(self, state: State, comes: Array, visit: Visit) -> State:
        """Enter `visit` in the log's next row."""
        columns = {"customer": visit.customer, "station": visit.station, "repeats": visit.repeats}
        state = self.record(state, comes, visit.row, arrival=visit.joined, **columns)
        return state._replace(rows=state.rows + comes)

    def enqueue(self, state: State, joins: Array, visit: Visit, priority: Array, deadline: Array) -> State:
        stage = self.stage_of(visit)
        joined, overflows = queues.join(
            self.plan.layout, state.queues, joins, visit, stage, priority, deadline, self.plan.spare
        )
        state = self.count_waiting(state._replace(queues=joined), joins, visit.station, 1)
        return self.fail(state, overflows, Fault.SEATS)

    def count_waiting(self, state: State, condition: Array, station: Array, change: int) -> State:
        counts = state.counts._replace(
            queue_lengths=_changed(state.counts.queue_lengths, condition, station, change),
            waiting=_changed(state.counts.waiting, condition, self.pool_of(station), change),
        )
        return state._replace(counts=counts)

    def count_busy(self, state: State, condition: Array, station: Array, change: int) -> State:
        counts = state.counts._replace(
            in_service=_changed(state.counts.in_service, condition, station, change),
            busy=_changed(state.counts.busy, condition, self.pool_of(station), change),
            started=_changed(state.counts.started, condition, self.pool_of(station), max(change, 0)),
        )
        return state._replace(counts=counts)

    def count_work(self, state: State, starts: Array, station: Array, duration: Array) -> State:
        counts = state.counts._replace(services=_changed(state.counts.services, starts, station, 1))
        return state._replace(counts=counts, work=_changed(state.work, starts, station, duration))

    def occupy(
        self, state: State, starts: Array, visit: Visit, due: Array, blocked_for: Array | int = NOWHERE
    ) -> State:
        place, overflows = queues.free_place(state.services.visits, starts, self.plan.spare)
        services = queues.put(place, Services(visit, due, jnp.asarray(blocked_for, jnp.int32)), state.services)
        state = self.count_busy(state._replace(services=services), starts, visit.station, 1)
        return self.fail(state, overflows, Fault.SERVICES)

    def depart(self, state: State, leaves: Array, customer: Array, fate: Array) -> State:
        nobody = state.departure.shape[1] - 1  # The row of infinity that ends the last class.
        row = jnp.where(leaves, customer, nobody)
        return state._replace(departure=write(state.departure, row, state.time), fate=write(state.fate, row, fate))

    def empty(self) -> State:
        """The state of a network that nobody is in."""
        plan = self.plan
        lanes, customers = self.inputs.customers.arrival.shape
        zeros = jnp.zeros(lanes, jnp.int32)
        by_station = jnp.zeros((plan.layout.outside, lanes), jnp.int32)
        by_pool = jnp.zeros((len(plan.layout.pools) + 1, lanes), jnp.int32)
        first = zeros + (plan.numbering.offsets[:-1, None] + np.int32(plan.numbering.present))
        places = queues.empty_places(plan.services, lanes, plan.spare)
        looped = plan.looped_columns.max() + 1
        return State(
            time=self.inputs.shifts[:, 0],
            period=zeros,
            next_customer=first,
            next_arrival=read(self.inputs.customers.arrival, first),
            queues=queues.empty_queues(plan.layout, plan.seats, lanes, plan.spare),
            services=Services(places, places.joined + jnp.inf, places.station + NOWHERE),
            counts=Counts(by_station, by_station, by_station, by_pool, by_pool, by_pool),
            earlier_visits=jnp.zeros((lanes, customers * looped), jnp.int32) if looped else None,
            rows=zeros,
            visits=Visits.unused((lanes, plan.spare + 1), jnp),
            departure=jnp.full((lanes, customers), jnp.inf),
            fate=jnp.full((lanes, customers), Fate.INSIDE, jnp.int32),
            work=jnp.zeros(by_station.shape),
            fault=zeros,
            running=jnp.ones(lanes, bool),
        )


def _changed(counts: Array, condition: Array, index: Array, change: int | Array) -> Array:
    return jnp.where(condition & one_hot(index, len(counts)), counts + change, counts)
