"""The width that `plan` predicts for four times the leading submodel's data, against a rerun with that much."""

import numpy as np
import pandas as pd

import suq_jax as suq
from experiments.common.known_models import MODELS, OBSERVATIONS


def main(quick: bool) -> dict[str, pd.DataFrame]:
    """Model -> each macro-replication's width `now`, as `predicted`, and in the `rerun`."""
    trials = 8 if quick else 100
    names = ["learned rule"] if quick else ["skewed M/G/1, load 0.82", "learned rule"]
    sizes = {"instances": 64, "stacks": 3, "replications": 16} if quick else {}
    figures = {}
    print(f"{trials} macro-replications at {sizes or 'the default sizes'}; the rerun adds to the same data.")
    print("| Model | Width now | Predicted | Rerun | Predicted / rerun |\n" + "|---" * 5 + "|")
    for name in names:
        model = MODELS[name]
        rng = np.random.default_rng(0)
        rows = []
        for trial in range(trials):
            submodels = model.fit(rng)
            result = suq.quantify(model.simulator, submodels, key=2 * trial, progress=False, **sizes)
            leader = result.attribution()["share"].iloc[:-2].idxmax()
            plan = result.plan(factors=[4])
            more = submodels | {leader: submodels[leader].extended(model.observe[leader](rng, 3 * OBSERVATIONS).data)}
            rerun = suq.quantify(model.simulator, more, key=2 * trial + 1, progress=False, **sizes)
            rows.append([plan.width, plan.more_data.loc[leader, 4], rerun.interval().width])
        now, predicted, actual = np.transpose(rows)
        ratio = predicted.mean() / actual.mean()
        error = (predicted - ratio * actual).std(ddof=1) / actual.mean() / np.sqrt(trials)
        widths = " | ".join(f"{width.mean():.3g}" for width in (now, predicted, actual))
        print(f"| {name} | {widths} | {ratio:.2f} ± {error:.2f} |", flush=True)
        figures[name] = pd.DataFrame(rows, columns=["now", "predicted", "rerun"])
    return figures
