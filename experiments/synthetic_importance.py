"""Main paper, Figure 4 and Table 2: importance, and how much bagging steadies it."""

import numpy as np
import pandas as pd

import suq_jax as suq
from experiments.common.figures import new_figure, save_figure
from experiments.common.rates import mean, print_table

METHODS = ("tree", "bagged", "components")
SIZES = {"instances": 8, "stacks": 64, "replications": 50, "common_numbers": False}
PUBLISHED_REDUCTIONS = (5.4, 4.7, 3.6, 5.6)


def main(quick: bool) -> dict:
    """Each method's attributions, with `fresh` data each time and with the same `instances` (`held`)."""
    trials, trees = (3, 2) if quick else (100, 50)
    example = suq.examples.synthetic(observations=25)

    def attributions(submodels_of) -> dict[str, list[pd.DataFrame]]:
        tables = {method: [] for method in METHODS}
        for trial in range(trials):
            result = suq.quantify(example.simulator, submodels_of(trial), key=2 * trial + 1, progress=False, **SIZES)
            for method in METHODS:
                tables[method].append(result.attribution(method=method, trees=trees, key=trial))
        return tables

    fresh = attributions(lambda trial: example.fit(2 * trial))
    sources = fresh["tree"][0].index
    shares = {method: np.array([table["share"] for table in tables]) for method, tables in fresh.items()}
    rows = [[method, *(mean(column, 3) for column in values.T)] for method, values in shares.items()]
    print_table(f"Mean shares over {trials} macro-replications; {SIZES}", ["Method", *sources], rows)

    held = {}
    instances = {}
    for seed, (name, submodel) in enumerate(example.fit(0).items()):
        draws = submodel.draw(seed, SIZES["instances"])
        instances[name] = draws.instances
        held[name] = suq.Instances(draws.instances, estimate=draws.estimate)
    rows = [["Published", *PUBLISHED_REDUCTIONS]]
    repeated = attributions(lambda _: held)
    for case, tables in {"New data each time": fresh, "One set of instances": repeated}.items():
        rows += [[f"{case}: {name}", *_reductions(tables, name)] for name in ("weights", "scores")]
    print_table("The tree's variance over the bagged trees'", ["", *sources[:4]], rows)

    figure = new_figure(7, 3.5)
    axes = figure.subplots()
    for offset, (method, values) in enumerate(shares.items()):
        errors = values.std(axis=0, ddof=1) / np.sqrt(trials)
        axes.bar(np.arange(6) + (offset - 1) / 4, values.mean(axis=0), 1 / 4, yerr=errors, label=method)
    axes.set(xticks=range(6), xticklabels=sources, ylabel="Share")
    axes.legend(loc="upper center", ncols=3)
    save_figure(figure, "synthetic_importance")
    return {"fresh": fresh, "held": repeated, "instances": instances}


def _reductions(tables: dict[str, list[pd.DataFrame]], name: str) -> list[str]:
    """Of the raw scores, or of the weights, which add to 1 over the four submodels."""
    column = "score" if name == "scores" else "share"
    tree, bagged = (np.array([table[column][:4] for table in tables[method]]) for method in METHODS[:2])
    if name == "weights":
        tree, bagged = (values / values.sum(axis=1, keepdims=True) for values in (tree, bagged))
    resamples = np.random.default_rng(0).integers(len(tree), size=(1000, max(len(tree), 30)))
    errors = (tree[resamples].var(axis=1) / bagged[resamples].var(axis=1)).std(axis=0)
    return [f"{ratio:.2f} ± {error:.2f}" for ratio, error in zip(tree.var(0) / bagged.var(0), errors, strict=True)]
