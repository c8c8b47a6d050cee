"""Days a second on the stationary contact center against SimPy, Ciw and Numba, and how the cost scales."""

import functools
import math

import numpy as np

import suq_jax as suq
from experiments.benchmarks import center_peers as peers
from experiments.benchmarks.harness import Timing, compare, describe, measure
from suq_jax import queueing as q
from suq_jax import submodels as sm
from suq_jax.examples import stationary_center as paper

SYSTEM = (paper.ARRIVAL_RATES, paper.MEAN_HANDLE_TIMES, paper.STAFFING, paper.DAY)


def main(quick: bool) -> None:
    days = 256 if quick else 32_768
    example = suq.examples.contact_center()
    ours = measure(lambda: suq.simulate(example.simulator, example.truth, key=0, replications=days))
    print(f"Stationary center: {days / ours.warm:,.0f} days a second, mean wait {ours.value.mean():.3f}")
    for name, run, peer_days in [
        ("SimPy", lambda count: peers.on_all_cores(peers.simpy_day, count, *SYSTEM), 1024),
        ("Ciw", lambda count: peers.on_all_cores(peers.ciw_day, count, *SYSTEM), 128),
        ("Numba", lambda count: peers.numba_days(count, *map(np.array, SYSTEM[:3]), paper.DAY), days),
    ]:
        run(2)  # Starting workers and compiling are not counted against a peer.
        peer_days = 16 if quick else peer_days
        peer = measure(functools.partial(run, peer_days), repeats=0)
        check_agreement(name, ours.value, peer.value)
        label = f"{name} ({peer_days / peer.warm:,.0f} days a second)"
        compare(f"{days} days", ours, label, peer.warm * days / peer_days)
    if not quick:
        scale_with_day_length()
        scale_with_experts()


def check_agreement(name: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    error = ours.std(ddof=1) * math.sqrt(1 / len(ours) + 1 / len(theirs))
    if abs(ours.mean() - theirs.mean()) > 4 * error:
        raise AssertionError(f"{name} gives a mean wait of {theirs.mean():.3f}, and the engine {ours.mean():.3f}.")


def time_system(rates, handle_times, staffing, length, *, days: int) -> Timing:
    center = q.Center(np.ones((2, 3)), max_arrivals=q.room_for(max(rates) * length))
    groups = [
        q.ContactGroup(sm.ExponentialDistribution(rate), handle=sm.ExponentialDistribution(1 / mean))
        for rate, mean in zip(rates, handle_times, strict=True)
    ]

    def simulator(key, models):
        routers = {"route_contact": paper.most_idle, "route_expert": paper.first_group_mostly}
        return center.run(key, groups, staffing=staffing, end=length, **routers).kpis().mean_wait[0]

    return measure(lambda: suq.simulate(simulator, {}, key=0, replications=days), repeats=1)


def scale_with_day_length() -> None:
    short, long = (time_system(*SYSTEM[:3], times * paper.DAY, days=4096) for times in (1, 10))
    describe("4096 days of 9 hours", short)
    describe("4096 days of 90 hours", long)
    print(f"  Ten times the length takes {long.warm / short.warm:.1f} times as long.")


def scale_with_experts() -> None:
    """More experts get more contacts, each handled as before, over a day short enough to keep their number."""
    sizes = (13, 50, 200)
    costs = []
    days = 8192
    peer_days = 256
    print("experts  microseconds a contact: engine  SimPy")
    for experts in sizes:
        growth = experts / sum(paper.STAFFING)
        third = experts // 3
        rates = tuple(rate * growth for rate in paper.ARRIVAL_RATES)
        system = (rates, paper.MEAN_HANDLE_TIMES, (third, third, experts - 2 * third), paper.DAY / growth)
        ours = time_system(*system, days=days)
        peer = measure(functools.partial(peers.on_all_cores, peers.simpy_day, peer_days, *system), repeats=0)
        check_agreement(f"SimPy with {experts} experts", ours.value, peer.value)
        contacts = sum(paper.ARRIVAL_RATES) * paper.DAY
        costs.append(1e6 / contacts * np.array([ours.warm / days, peer.warm / peer_days]))
        print(f"{experts:7}{costs[-1][0]:32.3f}{costs[-1][1]:7.2f}", flush=True)
    slope, intercept = np.polyfit(sizes, [ours for ours, _ in costs], 1)
    crossing = f"at about {(costs[-1][1] - intercept) / slope:,.0f} experts" if slope > 0 else "never"
    print(f"  Extrapolating the engine's cost in a straight line, SimPy would overtake it {crossing}.")
