"""From a network's description, a key and perhaps a snapshot, to what the event loop reads."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from suq_jax.core.errors import SuqError
from suq_jax.queueing.lanes import TracedRule, trace_rule
from suq_jax.queueing.network.engine.draws import Customers, Drawing, Numbering, Request, Streams, blank_request, label
from suq_jax.queueing.network.engine.laws import Timed, checked_scores
from suq_jax.queueing.network.engine.layout import Layout
from suq_jax.queueing.network.engine.state import Present
from suq_jax.queueing.network.parts import Attribute, CustomerClass, Pool, is_numeric
from suq_jax.queueing.network.records import NOWHERE
from suq_jax.queueing.network.situation import NetworkSituation, blank_situation
from suq_jax.queueing.network.snapshot import NetworkSnapshot
from suq_jax.queueing.sampling import draw_arrivals, limit_arrivals
from suq_jax.queueing.staffing import Roster, Wording, make_roster


class Arrivals(NamedTuple):
    """Whether one class's arrivals are sound."""

    first_missing: Float[Array, ""]
    """The first for which there was no room, or infinity."""
    in_order: Bool[Array, ""]


def draw_customers(
    classes: Mapping[str, CustomerClass], streams: Streams, start: Array, close: Array, state: NetworkSnapshot | None
) -> tuple[Customers, Numbering, list[Arrivals]]:
    parts = []
    checks = []
    for index, (name, each) in enumerate(classes.items()):
        keys = jax.random.split(streams.key(label("arrivals", name)))
        since = None if state is None else jnp.asarray(state.since_arrival, float)[index]
        times = draw_arrivals(f"`arrivals` of {name!r}", keys, each.arrivals, each.max_arrivals + 1, start, since)
        arrival, first_missing, in_order = limit_arrivals(times, start, close)
        draw = functools.partial(_draw_attributes, name, each.attributes, streams)
        new = Customers(arrival, jax.vmap(draw)(jnp.arange(len(arrival)), arrival))
        parts.append(new if state is None else _after_those_present(new, index, state))
        checks.append(Arrivals(first_missing, in_order))

    attributes = {name: _joined(name, parts) for part in parts for name in part.attributes}
    numbering = Numbering(
        offsets=np.cumsum([0, *(len(part.arrival) for part in parts)], dtype=np.int32),
        present=0 if state is None else len(state.station),
        attributes=tuple(tuple(part.attributes) for part in parts),
    )
    return Customers(jnp.concatenate([part.arrival for part in parts]), attributes), numbering, checks


def _draw_attributes(
    customer_class: str, models: Mapping[str, Attribute], streams: Streams, number: Array, arrival: Array
) -> dict[str, Array]:
    drawn: dict[str, Array] = {}
    for name, model in models.items():
        key = streams.key(label("attribute", customer_class, name), number)
        if hasattr(model, "sample"):
            value = model.sample(key, ())
        else:
            value = model(key, {"arrival": arrival, **drawn}) if callable(model) else model
        if not is_numeric(value):
            raise SuqError(
                f"The attribute {name!r} must be a number, a distribution, or a `function(key, known)` that returns "
                f"a number or an array, not {value!r}."
            )
        drawn[name] = jnp.asarray(value)
    return drawn


def _after_those_present(new: Customers, index: int, state: NetworkSnapshot) -> Customers:
    for name, column in new.attributes.items():
        if name not in state.attributes or np.shape(state.attributes[name])[1:] != column.shape[1:]:
            raise SuqError(f"The snapshot lacks the attribute {name!r}, or has it in another shape.")
    arrival = jnp.where(state.customer_class == index, state.time - state.since_entering, jnp.inf)
    present = Customers(arrival, {name: jnp.asarray(state.attributes[name]) for name in new.attributes})
    return jax.tree.map(lambda old, new: jnp.concatenate([old.astype(new.dtype), new]), present, new)


def _joined(name: str, parts: Sequence[Customers]) -> Array:
    """One attribute for all classes. Those that lack it have NaN, or 0 if it is not a float."""
    columns = [part.attributes[name] for part in parts if name in part.attributes]
    if len({column.shape[1:] for column in columns}) > 1:
        raise SuqError(f"The attribute {name!r} must have one shape in all classes.")
    dtype = jnp.result_type(*columns)
    missing = jnp.nan if jnp.issubdtype(dtype, jnp.floating) else 0
    fillers = [jnp.full((len(part.arrival), *columns[0].shape[1:]), missing, dtype) for part in parts]
    return jnp.concatenate([part.attributes.get(name, filler) for part, filler in zip(parts, fillers, strict=True)])


def make_pools_roster(pools: Sequence[Pool], start: Array) -> Roster:
    """One roster for all pools, with a period for each shift of any of them. Its `most` is their sum."""
    rosters = []
    for pool in pools:
        wording = Wording(f"`servers` of {pool.name!r}", "one number, or one a shift", "`max_servers`", "the Pool")
        rosters.append(make_roster(pool.servers, pool.shifts, start, 1, pool.max_servers, wording))
    # Where a check cannot raise, it has turned that roster's first shift to NaN.
    start = functools.reduce(jnp.maximum, [roster.shifts[0] for roster in rosters], start)
    times = jnp.concatenate([start[None], *(roster.shifts[1:-1] for roster in rosters)])
    if len(times) > 1:
        times = jnp.maximum(jnp.sort(times), start)
    levels = [jnp.asarray(roster.levels)[(roster.shifts[1:-1] <= times[:, None]).sum(1)] for roster in rosters]
    fixed = [roster.fixed[0] for roster in rosters if roster.fixed is not None]
    return Roster(
        jnp.hstack([jnp.zeros((len(times), 0), jnp.int32), *levels]),
        jnp.append(times, jnp.inf),
        sum(max(roster.most, pool.max_servers or 0) for roster, pool in zip(rosters, pools, strict=True)),
        tuple(fixed) if len(fixed) == len(rosters) else None,
    )


def trace_dispatch(layout: Layout, index: int, streams: Streams, blank: NetworkSituation) -> TracedRule:
    """The rule of one pool, as a function from a request to a score for each of its stations."""
    pool = layout.pools[index]
    stations = [layout.names.stations[member] for member in layout.names.members(index)]

    def scores(request: Request) -> Array:
        assert pool.dispatch is not None
        situation = dataclasses.replace(
            request.situation,
            attributes={},
            arrival=blank.arrival,
            joined=blank.joined,
            repeats=blank.repeats,
            feasible=jnp.stack([request.situation.queue_lengths[station] > 0 for station in stations]),
            uniform=jax.random.uniform(streams.key(label("dispatch", pool.name), request.number)),
        )
        return checked_scores(f"`dispatch` of {pool.name!r}", pool.dispatch(situation), len(stations))

    return trace_rule(scores, blank_request(blank))


def draw_present(state: NetworkSnapshot, drawings: Mapping[str, Drawing], roster: Roster, table: Customers) -> Present:
    """The customers of a snapshot, with what is left of each service and patience given the time elapsed."""
    layout = drawings["duration"].layout
    numbering = drawings["duration"].numbering
    state = jax.tree.map(jnp.asarray, state)
    used = jnp.asarray(state.customer_class >= 0)
    customer_class = jnp.maximum(state.customer_class, 0)
    customer = jnp.asarray(numbering.offsets)[customer_class] + jnp.arange(len(used), dtype=jnp.int32)
    waits = used & ~state.has_started
    is_served = used & state.has_started & ~state.has_ended
    now = _situation_of(state, layout, roster)

    def time_left(purpose: str, row: Array, elapsed: Array) -> Array:
        situation = dataclasses.replace(
            now,
            attributes={name: column[customer[row]] for name, column in table.attributes.items()},
            arrival=table.arrival[customer[row]],
            joined=state.time - state.since_joining[row],
            repeats=state.earlier_visits[row, state.station[row]],
        )
        stage = customer_class[row] * (layout.outside + 1) + state.station[row]

        def remaining(law: Timed, name: str, key: Array, situation: NetworkSituation, applies: Array) -> Array:
            return law.remaining(name, key, situation, jnp.where(applies, elapsed, 0.0))

        drawing = drawings[purpose]
        return drawing.evaluate(list(drawing.laws), Request(situation, stage, row - len(used)), remaining)

    rows = jnp.arange(len(used), dtype=jnp.int32)
    service = jax.vmap(functools.partial(time_left, "duration"))(rows, jnp.where(is_served, state.since_starting, 0))
    patience = jax.vmap(functools.partial(time_left, "patience"))(rows, jnp.where(waits, state.since_joining, 0))
    left = jnp.where(waits, patience, service)
    left = jnp.where(left >= 0, left, jnp.nan)
    return Present(
        used=used,
        customer=customer.astype(jnp.int32),
        station=jnp.asarray(state.station, jnp.int32),
        joined=jnp.asarray(state.time - state.since_joining, float),
        started=jnp.where(state.has_started, state.time - state.since_starting, jnp.inf),
        due=state.time + jnp.where(state.has_ended, -state.since_ending, left),
        blocked_for=jnp.where(used & state.has_ended, state.next_station, NOWHERE).astype(jnp.int32),
        earlier_visits=jnp.asarray(state.earlier_visits, jnp.int32),
    )


def _situation_of(state: NetworkSnapshot, layout: Layout, roster: Roster) -> NetworkSituation:
    names = layout.names
    at_station = (state.customer_class >= 0) & (state.station == np.arange(layout.outside)[:, None])
    waits = at_station & ~state.has_started
    in_service = (at_station & state.has_started).sum(1, dtype=jnp.int32)
    busy = [in_service[np.array(names.members(pool))].sum(dtype=jnp.int32) for pool in range(len(names.pools))]
    return dataclasses.replace(
        blank_situation(names.stations, names.pools, {}),
        time=state.time,
        queue_lengths=dict(zip(names.stations, waits.sum(1, dtype=jnp.int32), strict=True)),
        in_service=dict(zip(names.stations, in_service, strict=True)),
        idle={name: jnp.maximum(roster.levels[0, pool] - busy[pool], 0) for pool, name in enumerate(names.pools)},
        head_waits=dict(zip(names.stations, jnp.where(waits, state.since_joining, 0.0).max(1), strict=True)),
    )
