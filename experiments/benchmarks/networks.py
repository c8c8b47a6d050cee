"""Runs a second on the treatment center and the re-entrant line against SimPy, and how a network's cost scales."""

import functools
import itertools
import math

import jax
import numpy as np

import suq_jax as suq
from experiments.benchmarks import network_peers as peers
from experiments.benchmarks.center_peers import on_all_cores
from experiments.benchmarks.harness import compare, measure
from suq_jax import queueing as q
from suq_jax import submodels as sm
from suq_jax.examples import urgent_care, wafer_line

LOAD = 0.9
VISITS = 1500
"""In one run of a scaled network, unless that would leave it fewer than `FEWEST_CUSTOMERS`."""
FEWEST_CUSTOMERS = 500
"""With fewer, none would reach the end of the longest line of stations."""


def main(quick: bool) -> None:
    runs = 256 if quick else 32_768
    peer_runs = 16 if quick else 1024
    center = suq.examples.treatment_center()
    kpis = ("throughput", "non_trauma_time", "trauma_time", "triage_wait")
    race("Treatment center", center.simulator, center.truth, kpis, treatment_peer(), runs, peer_runs)

    line = suq.examples.reentrant_line()
    rule = learned_rule(line)
    models = line.truth | {"dispatch": rule}
    race("Re-entrant line", line.simulator, models, ("cycle_time", "cycle_time_90"), line_peer(rule), runs, peer_runs)
    if not quick:
        scale("stations, of one server each", {size: (size, 1, LOAD, None) for size in (6, 60)}, (4096, 256))
        scale(
            "customers in service, at 3 stations", {3 * size: (3, size, LOAD, None) for size in (5, 50)}, (4096, 1024)
        )
        # An overloaded station's queue grows steadily, to this many by the end.
        scale(
            "customers waiting in a line",
            {size: (1, 1, 1 / (1 - size / VISITS), None) for size in (50, 500)},
            (8192, 8192),
        )
        # With twice the work that it can do, half abandon, and the queue is as long as the patience.
        scale("customers waiting with a patience", {size: (1, 1, 2.0, float(size)) for size in (10, 100)}, (2048, 1024))


def treatment_peer():
    laws = {}
    for name, (law, _) in urgent_care.DURATIONS.items():
        method = {sm.ExponentialDistribution: "expovariate", sm.NormalDistribution: "gauss"}
        laws[name] = (method.get(type(law), "lognormvariate"), *vars(law).values())
    shares = (urgent_care.TRAUMA_SHARE, urgent_care.TREATED_SHARE)
    return peers.treatment_day, urgent_care.RATES.tolist(), *shares, urgent_care.SERVERS, laws, urgent_care.DAY


def learned_rule(line) -> sm.LinearClassifier:
    fitted = line.fit(0)["dispatch"].draw(jax.random.key(0), 2).estimate
    return jax.tree.map(np.asarray, fitted)


def line_peer(rule: sm.LinearClassifier):
    truth = suq.examples.reentrant_line().truth
    laws = {step: (truth[step].mu, truth[step].sigma) for step in wafer_line.MACHINES}
    intercepts = rule.logits(np.zeros(wafer_line.LAYERS))
    system = (wafer_line.RELEASE_RATE, wafer_line.MACHINES, laws, rule.weights.tolist(), intercepts.tolist())
    return peers.line_week, *system, wafer_line.WARM_UP, wafer_line.HORIZON


def race(label, simulator, models, kpis, peer, runs, peer_runs) -> None:
    ours = measure(lambda: suq.simulate(simulator, models, key=0, replications=runs))
    day, *system = peer
    on_all_cores(day, 2, *system)  # Starting workers is not counted against the peer.
    theirs = measure(functools.partial(on_all_cores, day, peer_runs, *system), repeats=0)
    for kpi, column in zip(kpis, theirs.value.T, strict=True):
        check_agreement(f"{label}, {kpi}", ours.value[kpi], column)
    rates = f"{label}, {runs} runs at {runs / ours.warm:,.0f} a second"
    compare(rates, ours, f"SimPy, at {peer_runs / theirs.warm:,.0f} a second", theirs.warm * runs / peer_runs)


def check_agreement(label: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    error = ours.std(ddof=1) * math.sqrt(1 / len(ours) + 1 / len(theirs))
    if not abs(ours.mean() - theirs.mean()) < 4 * error:  # Outputs that never vary show nothing.
        raise AssertionError(f"{label}: SimPy gives {theirs.mean():.3f}, and the engine {ours.mean():.3f}.")


def scale(what: str, systems: dict[int, tuple], counts: tuple[int, int]) -> None:
    """Like stations in turn, each with a mean service of 1. A system is (stations, servers, load, patience)."""
    peer_runs = 128
    costs = []
    print(f"{what}: first call in seconds; microseconds a visit for the engine and for SimPy")
    for runs, (size, (stations, servers, load, patience)) in zip(counts, systems.items(), strict=True):
        rate = load * servers
        length = max(VISITS / stations, FEWEST_CUSTOMERS) / rate
        simulator = functools.partial(tandem, rate, stations, servers, patience, length)
        ours = measure(functools.partial(suq.simulate, simulator, {}, key=0, replications=runs), repeats=1)
        system = (rate, stations, servers, 1.0, patience, length)
        theirs = measure(functools.partial(on_all_cores, peers.tandem_run, peer_runs, *system), repeats=0)
        check_agreement(f"{size} {what}", ours.value["served"], theirs.value)
        costs.append(1e6 / ours.value["visits"].mean() * np.array([ours.warm / runs, theirs.warm / peer_runs]))
        print(f"{size:7}{ours.first:8.1f}{costs[-1][0]:9.3f}{costs[-1][1]:7.2f}", flush=True)
    (small, _), (large, peer) = costs
    sizes = list(systems)
    growth = f"  Ten times as many cost {large / small:.1f} times as much a visit."
    if large < 1.2 * small:
        print(f"{growth} That is no clear growth, so SimPy would not overtake.")
    else:
        crossing = sizes[1] + (peer - large) * (sizes[1] - sizes[0]) / (large - small)
        print(f"{growth} On a straight line, SimPy would overtake at about {crossing:,.0f}.")


def tandem(rate, stations, servers, patience, length, key, models):
    names = [f"station {index}" for index in range(stations)]
    waits = None if patience is None else sm.ExponentialDistribution(1 / patience)
    station = q.Station(sm.ExponentialDistribution(1.0), servers=servers, patience=waits)
    after = dict(itertools.pairwise(names))
    room = q.room_for(rate * length)
    customers = q.CustomerClass(sm.ExponentialDistribution(rate), enter=names[0], after=after, max_arrivals=room)
    # The queue's length varies about the patience by the square root of twice that.
    seats = 1 if patience is None else math.ceil(patience + 8 * math.sqrt(2 * patience))
    log = q.Network(dict.fromkeys(names, station), {"all": customers}, max_waiting=seats).run(key, end=length)
    return {"served": log.kpis().throughput, "visits": (log.visits.arrival < np.inf).sum(dtype=float)}
