"""What must hold for a run to be sound, each with its message. A cause comes before its symptoms."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from suq_jax.queueing.network.engine.deadlocks import blocking_links
from suq_jax.queueing.network.engine.events import Outcome
from suq_jax.queueing.network.engine.inputs import Arrivals
from suq_jax.queueing.network.engine.laws import Law, known_value
from suq_jax.queueing.network.engine.layout import Layout
from suq_jax.queueing.network.engine.state import Fault, Plan
from suq_jax.queueing.network.log import NetworkLog
from suq_jax.queueing.network.parts import CustomerClass
from suq_jax.queueing.network.records import Fate
from suq_jax.queueing.network.snapshot import NetworkSnapshot
from suq_jax.queueing.windows import CLOCK_MESSAGE, clock_is_fine

Requirements: TypeAlias = Iterator[tuple[Array, str]]

FEW_SERVICES = 10
"""The mean of no more than these can be tiny by chance, in one run of many."""

_OUTLAST = "Use a model of positive values, which can outlast the times in any snapshot."
_MESSAGES = {
    Fault.DURATION: f"The duration at {{}} was negative, infinite or NaN. {_OUTLAST}",
    Fault.PATIENCE: f"The patience at {{}} was negative or NaN. {_OUTLAST}",
    Fault.PRIORITY: "A priority at {} was NaN.",
    Fault.ROUTE: (
        "The step after {} had probabilities below 0 or of more than 1 in all, a score of NaN, or an index that is "
        "not an option's."
    ),
}


def check_inputs(
    layout: Layout, classes: Mapping[str, CustomerClass], arrivals: list[Arrivals], state: NetworkSnapshot | None
) -> Requirements:
    if state is not None:
        reached = jnp.asarray(np.isin(np.arange(layout.stages), list(layout.routes)))
        first_stage = jnp.maximum(state.customer_class, 0) * (layout.outside + 1)
        bound_for = jnp.where(state.next_station >= 0, state.next_station, state.station)
        on_route = reached[first_stage + state.station] & reached[first_stage + bound_for]
        message = "In the snapshot, a customer is at, or is bound for, a station to which its route never leads."
        yield on_route | (state.customer_class < 0), message
    for (name, each), drawn in zip(classes.items(), arrivals, strict=True):
        yield drawn.in_order, f"Class {name!r} drew arrivals that are NaN or go back in time."
        message = f"Class {name!r} had more than {each.max_arrivals} arrivals in a run. Raise its `max_arrivals`."
        yield drawn.first_missing == jnp.inf, message


def check_events(plan: Plan, outcome: Outcome, max_waiting: int, max_delayed: int) -> Requirements:
    layout = plan.layout
    places = [*map(repr, layout.names.stations), "the entrance"]
    laws: dict[Fault, Mapping[int, Law]] = {
        Fault.DURATION: layout.durations,
        Fault.PATIENCE: layout.patience,
        Fault.PRIORITY: layout.priorities,
        Fault.ROUTE: layout.routes,
    }
    for fault, message in _MESSAGES.items():
        # Each check is a part of the program, so a constant that cannot fail has none.
        doubtful = [stage for stage, law in laws[fault].items() if not _is_safe(fault, known_value(law))]
        for place in sorted({stage % len(places) for stage in doubtful}):
            yield outcome.fault != plan.fault_code(fault, place), message.format(places[place])
    for index, pool in enumerate(layout.pools):
        if pool.dispatch is not None:
            message = f"`dispatch` of {pool.name!r} gave a score of NaN, or an index that is not one of its stations'."
            yield outcome.fault != plan.fault_code(Fault.DISPATCH, index), message

    for (origin, target), is_stuck in zip(blocking_links(layout), outcome.deadlocks, strict=True):
        message = (
            f"Deadlock: a customer at {places[origin]} is blocked for ever by {places[target]}, in a circle of full "
            "stations whose servers are all held by blocked customers. Give one of them more `room`, or "
            "`when_full='lose'`."
        )
        yield ~is_stuck, message
    for fault, name, size, what in [
        (Fault.SEATS, "max_waiting", max_waiting, "customers waiting with a patience or a computed priority"),
        (Fault.SERVICES, "max_delayed", max_delayed, "customers in delays at once"),
        (Fault.VISITS, "max_visits", plan.spare, "visits"),
    ]:
        yield outcome.fault != plan.fault_code(fault), f"A run had more than {size} {what}. Raise `{name}`."


def check_ending(log: NetworkLog, outcome: Outcome, length: Array, *, drains: bool) -> Requirements:
    """`length` is the time that the user asked for, which does not depend on chance."""
    if drains:
        message = (
            "Some customers can never leave, because a pool that they need has no servers in its last shift. Staff "
            "that shift, give them a patience, or stop the run with `end`."
        )
        yield (log.cases.fate != Fate.INSIDE) | jnp.isinf(log.cases.arrival), message
    # Station by station, or a long delay would hide a short service.
    typical = jnp.where(outcome.services > FEW_SERVICES, outcome.work / jnp.maximum(outcome.services, 1), 0)
    yield clock_is_fine(log, jnp.append(typical, length)), CLOCK_MESSAGE


def _is_safe(fault: Fault, value: float | None) -> bool:
    return value is not None and value >= 0 and (value < np.inf or fault != Fault.DURATION)
