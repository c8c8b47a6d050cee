"""Per-state coverage on the contact-center twin, with and without submodel uncertainty (section 6.3)."""

import numpy as np
import pandas as pd

import suq_jax as suq

METHODS = {"conventional": "without submodel uncertainty", "quantile": "with, as published", "calibrated": "with"}
DESIGN = {"instances": 8, "stacks": 6, "replications": 51}


def main(quick: bool) -> None:
    for bayesian, days in [(False, 1)] if quick else [(False, 30), (True, 8)]:
        report(bayesian, days)


def report(bayesian: bool, days: int) -> None:
    """Each day is observed, fitted and forecast. A state's truth is the mean of 1,000 runs of the true models."""
    example = suq.examples.contact_center_twin(bayesian=bayesian)
    covered, widths = ({method: [] for method in METHODS} for _ in range(2))
    shares = []
    for number in range(days):
        day = example.observe(3 * number)
        truth = suq.simulate(example.simulator, example.truth, key=3 * number + 1, replications=1000, states=day.states)
        result = suq.quantify(example.simulator, day.submodels, key=3 * number + 2, states=day.states, **DESIGN)
        for method in METHODS:
            interval = result.interval(0.9, method=method)
            covered[method].append((interval.low <= truth.mean(1)) & (truth.mean(1) <= interval.high))
            widths[method].append(interval.high - interval.low)
        shares.append(result.attribution()["share"])

    print(f"\n{'Bayesian' if bayesian else 'Frequentist'} submodels, {days} days of 18 states, nominal 90%")
    print(f"{'interval':14}{'':30}{'coverage':>9}{'s.e.':>7}{'worst state':>13}{'best state':>12}{'width':>7}")
    for method, meaning in METHODS.items():
        by_day, by_state = np.mean(covered[method], 1), np.mean(covered[method], 0)
        # The states of one day share its submodels, so the days are the independent units.
        error = by_day.std(ddof=1) / np.sqrt(days) if days > 1 else np.nan
        print(
            f"{method:14}{meaning:30}{by_day.mean():9.1%}{error:7.1%}{by_state.min():13.0%}{by_state.max():12.0%}"
            f"{np.mean(widths[method]):7.2f}"
        )
    mean_shares = pd.concat(shares, axis=1).mean(axis=1).sort_values(ascending=False)
    print("Mean shares:", ", ".join(f"{name} {share:.0%}" for name, share in mean_shares.items()), flush=True)
