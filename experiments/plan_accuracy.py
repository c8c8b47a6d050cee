"""The width that `plan` predicts for four times the leading submodel's data, against a rerun with that much."""

import numpy as np

import suq_jax as suq
from experiments.common.known_models import MODELS, OBSERVATIONS


def main(quick: bool) -> None:
    trials = 2 if quick else 100
    sizes = {"instances": 5, "stacks": 25, "replications": 10} if quick else {}
    print(f"{trials} macro-replications at the default sizes; the rerun adds to the same data.")
    print("| Model | Width now | Predicted | Rerun | Predicted / rerun |\n" + "|---" * 5 + "|")
    for name in ["skewed M/G/1, load 0.82", "learned rule"]:
        model, rng, rows = MODELS[name], np.random.default_rng(0), []
        for trial in range(trials):
            submodels = model.fit(rng)
            result = suq.quantify(model.simulator, submodels, key=2 * trial, progress=False, **sizes)
            leader, plan = result.attribution()["share"].iloc[:-2].idxmax(), result.plan(factors=[4])
            more = submodels | {leader: submodels[leader].extended(model.observe[leader](rng, 3 * OBSERVATIONS).data)}
            rerun = suq.quantify(model.simulator, more, key=2 * trial + 1, progress=False, **sizes)
            rows.append([plan.width, plan.more_data.loc[leader, 4], rerun.interval().width])
        now, predicted, actual = np.transpose(rows)
        ratio = predicted.mean() / actual.mean()
        error = (predicted - ratio * actual).std(ddof=1) / actual.mean() / np.sqrt(trials)
        widths = " | ".join(f"{width.mean():.3g}" for width in (now, predicted, actual))
        print(f"| {name} | {widths} | {ratio:.2f} ± {error:.2f} |", flush=True)
