"""A day with a shared pool, shifts, blocking, abandonment and rework, against the exact law of its Markov chain.

Nurses serve `intake` and, first, `discharge`. Between them lies a `scan` that blocks, and sends some back to intake.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

import suq_jax as suq
from suq_jax import queueing as q
from suq_jax import submodels as sm
from suq_jax.submodels import ExponentialDistribution as Exponential

SHIFTS = (0.0, 4.0, 8.0, 12.0)
NURSES = (3, 1, 2)
ARRIVAL_RATES = (2.5, 1.0, 1.5)
INTAKE_RATE = 1.5
SCAN_RATE = 1.2
DISCHARGE_RATE = 2.0
INTAKE_ABANDONMENT = 0.3
SCAN_ABANDONMENT = 0.5
REWORK = 0.3
INTAKE_ROOM = 3
SCAN_ROOM = 1
DISCHARGE_ROOM = 1
WARM_UP = SHIFTS[1]
STATIONS = ("intake", "scan", "discharge")


class State(NamedTuple):
    intake: int = 0
    """Waiting, as at `scan` and `discharge`."""
    scan: int = 0
    discharge: int = 0
    at_intake: int = 0
    at_scan: int = 0
    at_discharge: int = 0
    blocked: int = 0

    def plus(self, **changes):
        return self._replace(**{name: getattr(self, name) + change for name, change in changes.items()})

    @property
    def busy(self):
        return self.at_intake + self.blocked + self.at_discharge


def settled(state, nurses):
    """After all that takes no time."""
    if state.discharge and state.busy < nurses:
        return settled(state.plus(discharge=-1, at_discharge=1), nurses)
    if state.intake and state.busy < nurses:
        return settled(state.plus(intake=-1, at_intake=1), nurses)
    if state.scan and not state.at_scan:
        return settled(state.plus(scan=-1, at_scan=1), nurses)
    if state.blocked and state.scan < SCAN_ROOM:
        return settled(state.plus(blocked=-1, scan=1), nurses)
    return state


def moves(state, nurses, arrival_rate):
    has_nurse = state.busy < nurses
    to_intake = int(has_nurse or state.intake < INTAKE_ROOM)
    to_discharge = int(has_nurse or state.discharge < DISCHARGE_ROOM)
    yield arrival_rate, state.plus(intake=to_intake)
    yield state.at_intake * INTAKE_RATE, state.plus(at_intake=-1, blocked=1)
    yield state.at_scan * SCAN_RATE * REWORK, state.plus(at_scan=-1, intake=to_intake)
    yield state.at_scan * SCAN_RATE * (1 - REWORK), state.plus(at_scan=-1, discharge=to_discharge)
    yield state.at_discharge * DISCHARGE_RATE, state.plus(at_discharge=-1)
    yield state.intake * INTAKE_ABANDONMENT, state.plus(intake=-1)
    yield state.scan * SCAN_ABANDONMENT, state.plus(scan=-1)


def exact_means():
    sizes = (INTAKE_ROOM, SCAN_ROOM, DISCHARGE_ROOM, max(NURSES), 1, max(NURSES), max(NURSES))
    states = [State(*counts) for counts in itertools.product(*(range(size + 1) for size in sizes))]
    states = [state for state in states if state.busy <= max(NURSES)]
    index = {state: row for row, state in enumerate(states)}
    size = len(states)
    law = np.eye(size)[index[State()]]
    times = []
    for nurses, arrival_rate, length in zip(NURSES, ARRIVAL_RATES, np.diff(SHIFTS), strict=True):
        law = np.bincount([index[settled(state, nurses)] for state in states], law, size)
        # The second half of the vector gathers the time spent in each state.
        generator = np.eye(2 * size, k=-size)
        for state in {settled(state, nurses) for state in states}:
            for rate, following in moves(state, nurses, arrival_rate):
                if rate:
                    generator[index[settled(following, nurses)], index[state]] += rate
                    generator[index[state], index[state]] -= rate
        law, spent = expm_multiply(sparse.csr_array(length * generator), np.append(law, 0 * law)).reshape(2, -1)
        times.append(spent)
    total = State(*(sum(times[1:]) @ np.array(states)))
    length = SHIFTS[-1] - WARM_UP
    return {name: getattr(total, name) / length for name in (*STATIONS, "blocked")} | {
        "utilisation": total.busy / (np.diff(SHIFTS)[1:] @ NURSES[1:]),
        "throughput": total.at_discharge * DISCHARGE_RATE,
        "unfinished": law @ np.sum(states, axis=1),
    }


def simulator(key, models):
    nurses = q.Pool("nurses", NURSES, shifts=SHIFTS[:-1])
    stations = {
        "intake": q.Station(
            Exponential(INTAKE_RATE), servers=nurses, patience=Exponential(INTAKE_ABANDONMENT), room=INTAKE_ROOM
        ),
        "scan": q.Station(
            Exponential(SCAN_RATE), patience=Exponential(SCAN_ABANDONMENT), room=SCAN_ROOM, when_full="block"
        ),
        "discharge": q.Station(Exponential(DISCHARGE_RATE), servers=nurses, priority=-1, room=DISCHARGE_ROOM),
    }
    after = {"intake": "scan", "scan": {"intake": REWORK, "discharge": 1 - REWORK}}
    patients = q.CustomerClass(sm.ArrivalProcess(SHIFTS, ARRIVAL_RATES), enter="intake", after=after, max_arrivals=60)
    log = q.Network(stations, {"patient": patients}, max_waiting=5).run(key, end=SHIFTS[-1])
    kpis = log.kpis(WARM_UP)
    return {name: kpis.at(name).mean_queue_length for name in STATIONS} | {
        "blocked": kpis.at("intake").mean_blocked,
        "utilisation": kpis.utilisation("nurses"),
        "throughput": kpis.throughput,
        "unfinished": log.kpis().unfinished,
    }


def test_the_means_of_a_day_are_the_chains():
    found = suq.simulate(simulator, {}, key=0, replications=4096)
    for kpi, expected in exact_means().items():
        error = stats.sem(found[kpi])
        assert abs(found[kpi].mean() - expected) < 4 * error, kpi
        assert error < 0.03 * expected, kpi
