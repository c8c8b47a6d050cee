"""The stationary contact center in SimPy, Ciw and Numba. Each function gives the first group's mean wait by day.

This module does not import JAX, so that worker processes start quickly.
"""

import collections
import math
import random
from collections.abc import Callable

import ciw
import joblib
import numba
import numpy as np
import simpy


def on_all_cores(day: Callable[..., float], days: int, *arguments: object) -> np.ndarray:
    """`day(seed, *arguments)` for each seed, in one batch a core."""
    batches = np.array_split(np.arange(days), joblib.cpu_count())
    jobs = (joblib.delayed(_run_batch)(day, seeds.tolist(), arguments) for seeds in batches)
    return np.concatenate(joblib.Parallel(n_jobs=-1)(jobs))


def _run_batch(day, seeds, arguments):
    return [day(seed, *arguments) for seed in seeds]


def takes_second(first_length, second_length, first_wait, second_wait):
    return second_wait > 8 * first_wait + 2 or second_length > 10 * first_length + 10


def simpy_day(seed, rates, handle_times, staffing, length):
    env = simpy.Environment()
    rng = random.Random(seed)
    idle = list(staffing)
    queues = (collections.deque(), collections.deque())
    waits = []
    first, second = queues

    def arrive(group):
        while env.now + (gap := rng.expovariate(rates[group])) < length:
            yield env.timeout(gap)
            queues[group].append(env.now)
            if most := max(idle):
                team = idle.index(most)
                idle[team] -= 1
                env.process(work(team, group))

    def work(team, group):
        while True:
            arrival = queues[group].popleft()
            if group == 0:
                waits.append(env.now - arrival)
            yield env.timeout(rng.expovariate(1 / handle_times[group]))
            if first and second:
                group = int(takes_second(len(first), len(second), env.now - first[0], env.now - second[0]))
            elif first or second:
                group = 0 if first else 1
            else:
                idle[team] += 1
                return

    env.process(arrive(0))
    env.process(arrive(1))
    env.run()
    return sum(waits) / len(waits)


class _UntilClosing(ciw.dists.Distribution):
    def __init__(self, rate, length):
        self.rate = rate
        self.length = length

    def sample(self, t=None, ind=None):
        gap = random.expovariate(self.rate)
        return gap if (t or 0) + gap < self.length else math.inf


def ciw_day(seed, rates, handle_times, staffing, length):
    """The experts are one pool here: which group takes a contact has no effect on its wait."""

    def discipline(waiting, now):
        first, second = ([each for each in waiting if each.customer_class == name] for name in "AB")
        if not (first and second):
            return waiting[0]
        waits = now - first[0].arrival_date, now - second[0].arrival_date
        return second[0] if takes_second(len(first), len(second), *waits) else first[0]

    ciw.seed(seed)
    network = ciw.create_network(
        arrival_distributions={name: [_UntilClosing(rate, length)] for name, rate in zip("AB", rates, strict=True)},
        service_distributions={
            name: [ciw.dists.Exponential(1 / mean)] for name, mean in zip("AB", handle_times, strict=True)
        },
        number_of_servers=[sum(staffing)],
        service_disciplines=[discipline],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(10 * length)
    return np.mean([row.waiting_time for row in simulation.get_all_records() if row.customer_class == "A"])


_takes_second = numba.njit(takes_second)


@numba.njit
def _numba_day(rates, handle_times, staffing, length):
    team_of = np.repeat(np.arange(len(staffing)), staffing)
    idle = staffing.copy()
    finish = np.full(len(team_of), np.inf)
    queue = np.empty((2, int(2 * rates.max() * length) + 100))
    head = np.zeros(2, np.int64)
    tail = np.zeros(2, np.int64)
    arrival = np.array([np.random.exponential(1 / rate) for rate in rates])  # noqa: NPY002
    total_wait = 0.0
    while True:
        group = int(arrival[1] < arrival[0])
        expert = finish.argmin()
        if arrival[group] < min(finish[expert], length):
            now = queue[group, tail[group]] = arrival[group]
            tail[group] += 1
            arrival[group] += np.random.exponential(1 / rates[group])  # noqa: NPY002
            team = idle.argmax()
            expert = 0
            if idle[team] == 0:
                continue
            idle[team] -= 1
            while team_of[expert] != team or finish[expert] < np.inf:
                expert += 1
        else:
            now = finish[expert]
            first = tail[0] - head[0]
            second = tail[1] - head[1]
            if now == np.inf:
                return total_wait / tail[0]
            if first and second:
                group = int(_takes_second(first, second, now - queue[0, head[0]], now - queue[1, head[1]]))
            elif first or second:
                group = 0 if first else 1
            else:
                finish[expert] = np.inf
                idle[team_of[expert]] += 1
                continue
        if group == 0:
            total_wait += now - queue[0, head[0]]
        head[group] += 1
        finish[expert] = now + np.random.exponential(handle_times[group])  # noqa: NPY002


@numba.njit(parallel=True)
def numba_days(days, rates, handle_times, staffing, length):
    waits = np.empty(days)
    for day in numba.prange(days):
        np.random.seed(day)  # noqa: NPY002 (Numba's threads each have such a generator, and no other kind.)
        waits[day] = _numba_day(rates, handle_times, staffing, length)
    return waits
