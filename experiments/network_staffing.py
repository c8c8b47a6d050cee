"""Staffing six stations by integer search under a limit on the wait, and a check that no cheaper plan meets it."""

import itertools

import jax
import numpy as np
from scipy import stats

from experiments.common.rates import print_table
from suq_jax import optimization as opt
from suq_jax import queueing as q
from suq_jax import submodels as sm

STATIONS = ("intake", "diagnosis", "mechanics", "electronics", "testing", "dispatch")
MINUTES = np.array([4.0, 9.0, 16.0, 20.0, 6.0, 3.0])
WAGES = np.array([2, 4, 5, 6, 3, 2])
ROUTES = {
    "intake": "diagnosis",
    "diagnosis": {"mechanics": 0.6, "electronics": 0.4},
    "mechanics": "testing",
    "electronics": "testing",
    "testing": {"diagnosis": 0.1, "dispatch": 0.9},
}
ARRIVAL_RATE = 0.2
OPEN_MINUTES = 480
MOST_SERVERS = 6
WAIT_LIMIT = 20
"""Minutes that a job spends in queues, on average."""
BATCH = 16
MOST_BATCHES = 256
CLEAR_ERRORS = 4
"""A plan's runs are doubled until its wait is this many standard errors from the limit."""


def repair_shop(key, models, decision):
    stations = {
        name: q.Station(sm.ExponentialDistribution(1 / minutes), servers=q.Pool(name, count, max_servers=MOST_SERVERS))
        for name, minutes, count in zip(STATIONS, MINUTES, decision, strict=True)
    }
    room = q.room_for(ARRIVAL_RATE * OPEN_MINUTES)
    jobs = q.CustomerClass(sm.ExponentialDistribution(ARRIVAL_RATE), enter="intake", after=ROUTES, max_arrivals=room)
    kpis = q.Network(stations, {"job": jobs}).run(key, close=OPEN_MINUTES).kpis()
    waited = sum(kpis.at(name).mean_wait * kpis.at(name).arrivals for name in STATIONS)
    return {"wages": decision @ WAGES, "wait": waited / kpis.arrivals}


def simulated_waits():
    """A function from a plan to its mean wait and that mean's standard error, by runs that no search has seen."""
    keys = jax.random.split(jax.random.key(1000), (MOST_BATCHES, BATCH))
    batch = jax.jit(jax.vmap(lambda key, plan: repair_shop(key, {}, plan)["wait"], (0, None)))

    def wait_of(plan):
        waits = np.asarray(batch(keys[0], plan))
        while len(waits) < keys.size and abs(waits.mean() - WAIT_LIMIT) < CLEAR_ERRORS * stats.sem(waits):
            done = len(waits) // BATCH
            waits = np.concatenate([waits, *(batch(own, plan) for own in keys[done : 2 * done])])
        return waits.mean(), stats.sem(waits)

    return wait_of


def cheaper_plans(wages, wait_of):
    """The wait and its error for some plans that cost less than `wages`. If all of these miss the limit, all others do.

    With exponential times, a further server never lengthens the mean wait. So a station needs at least the servers
    that it needs when all the others are full, and a plan need not be run if one with a further server is.
    """
    stations = np.arange(len(STATIONS))
    counts = range(1, MOST_SERVERS + 1)

    def could_do(station, count):
        wait, error = wait_of(np.where(stations == station, count, MOST_SERVERS))
        return wait - CLEAR_ERRORS * error <= WAIT_LIMIT

    fewest = [next(count for count in counts if could_do(station, count)) for station in stations]
    plans = np.array(list(itertools.product(*(counts[count - 1 :] for count in fewest))))
    spare = wages - plans @ WAGES
    can_grow = ((plans < MOST_SERVERS) & (spare[:, None] > WAGES)).any(axis=1)
    return {tuple(plan.tolist()): wait_of(plan) for plan in plans[(spare > 0) & ~can_grow]}


def check(plan):
    """Print the wait of `plan` and of its closest cheaper rivals, and return the least wait of those."""
    wait_of = simulated_waits()
    rivals = cheaper_plans(plan @ WAGES, wait_of)
    closest = sorted(rivals.items(), key=lambda item: item[1])[:3]
    rows = [[one, int(one @ WAGES), *wait] for one, wait in [(tuple(plan.tolist()), wait_of(plan)), *closest]]
    title = f"The best plan found, and the closest of {len(rivals)} that stand for all cheaper ones"
    print_table(title, ["Plan", "Wages", "Wait", "Error"], rows, digits=2)
    return closest[0][1][0]


def main(quick: bool) -> dict[str, np.ndarray]:
    """By seed: the `plans`, their `wages` and their `waits` in fresh runs. In full, also the `least cheaper wait`."""
    options = {
        "bounds": (np.ones(len(STATIONS)), np.full(len(STATIONS), MOST_SERVERS)),
        "kpi": "wages",
        "constraint": opt.Constraint("wait", WAIT_LIMIT),
        "replications": 2 if quick else 256,
    }
    solutions = [opt.minimize(repair_shop, {}, key=seed, integer=True, **options) for seed in range(1 if quick else 5)]
    figures = {
        "plans": np.array([one.decision for one in solutions]),
        "wages": np.array([one.value for one in solutions]),
        "waits": np.array([one.constraints["value"].iloc[0] for one in solutions]),
        "runs": np.array([one.trace["runs"].iloc[-1] for one in solutions]),
    }
    title = f"Servers at {', '.join(STATIONS)}, for a wait of at most {WAIT_LIMIT}"
    print_table(title, ["Plan", "Wages", "Wait", "Runs"], zip(*figures.values(), strict=True), digits=1)
    if not quick:
        figures["least cheaper wait"] = check(figures["plans"][figures["wages"].argmin()])
    return figures
