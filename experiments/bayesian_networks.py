"""Whether a Bayesian network's instances spread as far as its error, and what share an attribution gives it."""

import warnings

import numpy as np
import pandas as pd

import suq_jax as suq
from experiments.common import learned_curves as curves
from experiments.common.rates import mean, print_table, rate
from suq_jax import submodels as sm

TASKS = {
    "classifier": (sm.MLPClassifier, curves.noisy_labels, curves.of_classifier, curves.TRUE_OF_CLASSIFIER),
    "regressor": (sm.MLPRegressor, curves.noisy_curve, curves.of_regressor, curves.TRUE_OF_REGRESSOR),
}
DATA_SETS = {"laplace": 100, "svi": 12}
LABELS = 1000
VALUES = 1500
CAPACITY = 3000


def trials(task, rows, method, data_sets, **settings):
    learner, observe, simulator, truth = TASKS[task]
    rng = np.random.default_rng([rows, len(task)])
    for key in range(data_sets):
        network = suq.Posterior(learner(**settings), observe(rng, rows), method=method, capacity=CAPACITY)
        result = suq.quantify(simulator, {"f": network}, key=key, stacks=1, replications=2, progress=False)
        for kpi, value in truth.items():
            interval = result.interval(kpi=kpi)
            figures = (
                interval.estimate - value,
                result.means(kpi=kpi).std(ddof=1),
                interval.low <= value <= interval.high,
            )
            yield task, rows, method, kpi, *figures


def spreads(cases, **settings):
    columns = ["Network", "Rows", "Method", "KPI"]
    found = [row for case in cases for row in trials(*case, **settings)]
    figures = pd.DataFrame(found, columns=[*columns, "error", "spread", "covers"])
    table = []
    for case, each in figures.groupby(columns, sort=False):
        error, spread = np.sqrt((each[["error", "spread"]] ** 2).mean())
        ratio = f"{spread / error:.2f} ± {spread / error / np.sqrt(2 * len(each)):.2f}"
        table.append([*case, len(each), f"{error:.4f}", ratio, rate(each["covers"])])
    print_table("Bayesian networks", [*columns, "Data sets", "RMS error", "Spread / error", "Covers"], table)
    return figures


def shares(data_sets):
    """The KPI is the network's mean probability plus a Normal's mean. Each has the variance of its data's mean."""

    def simulator(key, models):
        return curves.of_classifier(key, models)["mean"] + models["x"].mean

    of_network = np.mean(curves.chance(curves.GRID) * (1 - curves.chance(curves.GRID))) / LABELS
    rng = np.random.default_rng(0)
    found = {"laplace": [], "svi": []}
    for key in range(data_sets):
        labels = curves.noisy_labels(rng, LABELS)
        normal = suq.Bootstrap(sm.Normal(), rng.normal(size=VALUES))
        for method, each in found.items():
            network = suq.Posterior(sm.MLPClassifier(), labels, method=method, capacity=CAPACITY)
            result = suq.quantify(simulator, {"f": network, "x": normal}, key=key, replications=2, progress=False)
            each.append(result.attribution()["share"]["f"])
    title = (
        f"The network's share, which should be {of_network / (of_network + 1 / VALUES):.3f}, in {data_sets} data sets"
    )
    table = [[method, mean(each, 3), min(each), max(each)] for method, each in found.items()]
    print_table(title, ["Method", "Mean", "Least", "Greatest"], table, digits=3)
    return pd.DataFrame(found)


def main(quick: bool) -> dict[str, pd.DataFrame]:
    """Each data set's figures."""
    with warnings.catch_warnings(action="ignore", category=suq.SuqWarning):
        if quick:
            return {"spreads": spreads([("regressor", 300, "laplace", 8)], hidden=32, steps=250)}
        cases = [(task, rows, *method) for method in DATA_SETS.items() for task in TASKS for rows in (300, 3000)]
        return {"spreads": spreads(cases), "shares": shares(DATA_SETS["svi"])}
