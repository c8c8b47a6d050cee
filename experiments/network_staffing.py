"""Staffing six stations by integer search under a limit on the wait, against running every plan that is no dearer."""

import itertools

import jax
import numpy as np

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
SCREENING_RUNS = (4, 64, 2048)
SCREENING_SLACK = (4, 1.5, 1)
"""A plan goes on to more runs while its wait is within this multiple of the limit."""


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


def feasible_plans(most_wages):
    """Every plan within the limit that costs no more, with its wait, by runs that no search has seen."""
    plans = np.array(list(itertools.product(range(1, MOST_SERVERS + 1), repeat=len(STATIONS))))
    plans = plans[plans @ WAGES <= most_wages]
    for runs, slack in zip(SCREENING_RUNS, SCREENING_SLACK, strict=True):
        keys = jax.random.split(jax.random.key(runs), runs)

        def wait(plan, keys=keys):
            return jax.lax.map(lambda key: repair_shop(key, {}, plan)["wait"], keys, batch_size=64).mean()

        waits = np.asarray(jax.jit(lambda plans, own=wait: jax.lax.map(own, plans))(plans))
        plans = plans[waits <= slack * WAIT_LIMIT]
    return {tuple(plan.tolist()): wait for plan, wait in zip(plans, waits[waits <= WAIT_LIMIT], strict=True)}


def main(quick: bool) -> dict[str, np.ndarray]:
    """By seed: the `plans`, their `wages` and their `waits` in fresh runs. In full, also the `least wages`."""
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
        feasible = feasible_plans(figures["wages"].max())
        rows = sorted([int(plan @ WAGES), plan, wait] for plan, wait in feasible.items())
        print_table("Every feasible plan that is no dearer", ["Wages", "Plan", "Wait"], rows, digits=1)
        figures["least wages"] = np.array(rows[0][0])
    return figures
