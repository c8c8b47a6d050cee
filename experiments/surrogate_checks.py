"""How often the checks on surrogates warn, and what `plan` promises for surrogates against what more data give."""

import warnings

import jax
import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor

import suq_jax as suq
from experiments.common import learned_curves as curves
from experiments.common.rates import mean, print_table, rate
from suq_jax import submodels as sm

ROWS = 3000
FACTOR = 10


def tree(leaf):
    return sm.Trees(DecisionTreeRegressor(min_samples_leaf=leaf))


FITS = {
    "unpruned tree": (tree(1), 40),
    "tree, leaves of 16": (tree(16), 40),
    "tree, leaves of 64": (tree(64), 40),
    "forest of 20": (sm.Trees(RandomForestRegressor(20)), 10),
    "forest of 20, leaves of 64": (sm.Trees(RandomForestRegressor(20, min_samples_leaf=64)), 10),
    "boosted, 30 rounds": (sm.Trees(HistGradientBoostingRegressor(max_iter=30)), 10),
    "network": (sm.MLPRegressor(), 20),
}
"""Each with its number of data sets."""


def study(learner, data, key, simulator=curves.of_regressor, instances=64):
    submodels = {"f": suq.Bootstrap(learner, data)}
    return suq.quantify(simulator, submodels, key=key, instances=instances, stacks=2, replications=2, progress=False)


def warns(result, word):
    return any(word in message for message in result.warnings)


def overfitting(fits):
    rng = np.random.default_rng(0)
    truth = curves.TRUE_OF_REGRESSOR["excess"]
    rows = []
    for name, (learner, data_sets) in fits.items():
        for key in range(data_sets):
            result = study(learner, curves.noisy_curve(rng, ROWS), key, instances=16)
            interval = result.interval(kpi="excess")
            rows.append(
                [name, warns(result, "overfits"), warns(result, "extrapolates"), interval.low <= truth <= interval.high]
            )
    figures = pd.DataFrame(rows, columns=["fit", "overfits", "extrapolates", "covers"]).set_index("fit")
    table = [[name, len(each), *each.apply(rate)] for name, each in figures.groupby("fit", sort=False)]
    header = ["Surrogate", "Data sets", "Warns of overfitting", "Of extrapolation", "Covers the excess"]
    print_table(f"Fits to {ROWS:,} rows, called within their range", header, table)
    return figures


def extrapolation(data_sets):
    def simulator(key, models, state):
        return models["f"](jax.random.uniform(key, (10,), minval=state[0], maxval=state[1])).mean()

    rng = np.random.default_rng(1)
    rows = []
    for size in (100, ROWS):
        for key in range(data_sets):
            submodels = {"f": suq.Bootstrap(sm.Polynomial(5), curves.noisy_curve(rng, size))}
            for low, high in [(-2, 2), (-2, 2.5), (-2, 3), (2, 3)]:
                sizes = {"instances": 8, "stacks": 1, "replications": 2, "progress": False}
                result = suq.quantify(simulator, submodels, key=key, states=np.array([[low, high]], float), **sizes)
                share = result.diagnostics["f"]["calls_outside"]
                rows.append([size, f"{low} to {high}", (high - 2) / (high - low), share, warns(result, "extrapolates")])
    figures = pd.DataFrame(rows, columns=["rows", "calls", "beyond", "share", "warns"])
    groups = figures.groupby(["rows", "calls", "beyond"], sort=False)
    table = [[*case, mean(each["share"], 3), rate(each["warns"])] for case, each in groups]
    print_table(f"Extrapolation, {data_sets} data sets", ["Rows", "Calls", "Beyond 2", "Reported", "Warns"], table, 3)
    return figures


def planning(cases):
    rng = np.random.default_rng(2)
    rows = []
    for name, learner, size, data_sets in cases:
        for key in range(data_sets):
            x, y = curves.noisy_curve(rng, FACTOR * size)
            now = study(learner, (x[:size], y[:size]), 2 * key)
            later = study(learner, (x, y), 2 * key + 1)
            for kpi in now.kpis:
                plan = now.plan(kpi=kpi, factors=[FACTOR])
                widths = (plan.width, plan.more_data.loc["f", FACTOR], later.interval(kpi=kpi).width)
                rows.append([name, size, kpi, plan.training_shares.get("f", np.nan), *widths])
    figures = pd.DataFrame(rows, columns=["fit", "rows", "kpi", "training", "now", "predicted", "rerun"])
    table = []
    for case, each in figures.groupby(["fit", "rows", "kpi"], sort=False):
        made = each.dropna(subset="predicted")
        ratio = made["predicted"].mean() / made["rerun"].mean()
        error = (made["predicted"] - ratio * made["rerun"]).std() / made["rerun"].mean() / np.sqrt(len(made) or 1)
        means = [f"{each[column].mean():.3g}" for column in ("training", "now", "rerun")]
        table.append([*case, *means, f"{len(made)} of {len(each)}", f"{ratio:.2f} ± {error:.2f}" if len(made) else ""])
    header = ["Surrogate", "Rows", "KPI", "Training's share", "Width", "Rerun", "Predicts in", "Predicted / rerun"]
    print_table(f"`plan` for {FACTOR} times the data", header, table)
    return figures


def main(quick: bool) -> dict[str, pd.DataFrame]:
    """Each data set's figures."""
    with warnings.catch_warnings(action="ignore", category=suq.SuqWarning):
        if quick:
            return {"overfitting": overfitting({"unpruned": (tree(1), 3), "pruned": (tree(64), 3)})}
        cases = [
            ("network", sm.MLPRegressor(), 300, 12),
            ("network", sm.MLPRegressor(), ROWS, 8),
            ("network, `polish=False`", sm.MLPRegressor(polish=False), ROWS, 5),
            ("tree, leaves of 64", tree(64), ROWS, 3),
        ]
        return {"overfitting": overfitting(FITS), "extrapolation": extrapolation(40), "planning": planning(cases)}
