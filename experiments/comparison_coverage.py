"""Whether the intervals of `compare` hold together, and whether its probabilities of being best are honest."""

import numpy as np

import suq_jax as suq
from experiments.common import decision_problems as problems
from experiments.common.rates import print_table, rate
from suq_jax import optimization as opt
from suq_jax import submodels as sm

DESIGNS = np.array([[0, 0, 0, 1], [0.1, 1, 0, 2], [0.1, -1, 0.5, 3], [0.2, 0, 2, -1], [0.3, 1, -1, -2]], float)
OBSERVATIONS = 50


def main(quick: bool) -> None:
    macros, rng, rows = 3 if quick else 300, np.random.default_rng(0), []
    for replications in (4,) if quick else (4, 64):
        covered, stated, is_best = [], [], []
        for macro in range(macros):
            # True means from a wide law, so that stated probabilities can be held against frequencies.
            truth = rng.normal(0, 0.5, 2)
            means = DESIGNS[:, 0] + DESIGNS[:, 1:3] @ truth
            data = rng.normal(truth[:, None], 1, (2, OBSERVATIONS))
            submodels = {name: suq.Bootstrap(sm.Normal(), rows) for name, rows in zip("xy", data, strict=True)}
            options = {"key": macro, "candidates": DESIGNS, "replications": replications}
            comparison = opt.compare(problems.linear_simulator, submodels, **options)
            table = comparison.differences.reset_index()
            gaps = means[table["first"]] - means[table["second"]]
            covered.append(((table["low"] <= gaps) & (gaps <= table["high"])).all())
            stated.append(comparison.table["probability_best"][comparison.index])
            is_best.append(comparison.index == means.argmin())
        rows.append([replications, rate(covered), f"{np.mean(stated):.3f}", rate(is_best)])
    header = ["Replications", "All 10 intervals cover", "Stated probability of best", "Chosen one is best"]
    print_table(
        f"Five candidates, two inputs fitted to {OBSERVATIONS} data; 90% level; {macros} data sets", header, rows
    )
