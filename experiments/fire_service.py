"""The fire service of Rhodes-Leader and Nelson (2023): how soon the hidden traffic delay is detected."""

import numpy as np

import suq_jax as suq
from experiments.common.rates import print_table, rate
from suq_jax import examples, validation

TESTS = {"KS": validation.kolmogorov_smirnov, "AD": validation.anderson_darling, "chart": validation.control_chart}
OUTCOMES = 200


def main(quick: bool) -> dict[str, np.ndarray]:
    """The shares reached in time (incidents, replications), in the twin and in each real system.

    Each macro-replication draws its decisions from one stock of major incidents, with fresh real outcomes.
    """
    stock, replications, macros, decisions = (2, OUTCOMES, 3, 10) if quick else (40, 1000, 200, 60)
    city = examples.fire_service()
    generator = np.random.default_rng(0)
    states = city.observe(0, stock).states
    twin = suq.simulate(city.simulator, city.twin, key=1, replications=replications, states=states)
    print(f"{macros} macro-replications on {stock} major incidents, each with {replications} replications.")
    outcomes = {"Twin": twin}
    for key, (name, models) in enumerate({"With the delay": city.truth, "Without it": city.twin}.items(), 2):
        real = suq.simulate(city.simulator, models, key=key, replications=OUTCOMES, states=states)
        outcomes[name] = real
        verdicts = []
        for macro in range(macros):
            met = generator.integers(stock, size=decisions)
            verdicts.append(look(real[met, generator.integers(OUTCOMES, size=decisions)], twin[met], macro))
        title = f"{name}: {real.mean():.1%} of incidents are reached in time, and {twin.mean():.1%} in the twin."
        summarise(title, *map(np.transpose, zip(*verdicts, strict=True)))
    return outcomes


def look(observed, simulated, key):
    """The plain transform, whether the monitor is in alarm after each decision, and `validate` after the last."""
    alarm = suq.monitor(observed, simulated, key=key).alarm
    in_alarm = np.arange(len(observed)) >= (np.inf if alarm is None else alarm)
    rejected = suq.validate(observed, simulated[:, :200], key=key, resamples=199).rejected
    return validation.probability_transform(observed, simulated), in_alarm, rejected


def summarise(title, transformed, in_alarm, rejected) -> None:
    decisions = len(transformed)
    counts = range(1, decisions + 1)
    paths = {name: np.array([test(transformed[:count]).rejected for count in counts]) for name, test in TESTS.items()}
    shown = [count for count in (10, 20, 40, 60) if count <= decisions]
    rows = []
    for name, path in (paths | {"`monitor`": in_alarm}).items():
        first = np.median(np.where(path.any(0), path.argmax(0) + 1, np.inf))
        cells = [rate(path[count - 1]) for count in shown]
        rows.append([name, *cells, rate(path[:40].any(0)), f"{first:g}" if first <= decisions else "none"])
    rows.append(["`validate`", *[""] * (len(shown) - 1), rate(rejected), "", ""])
    print_table(title, ["test", *(f"at {count}" for count in shown), "ever by 40", "median first detection"], rows)
