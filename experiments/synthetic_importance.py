"""Main paper, Figure 4 and Table 2: importance, and how much bagging steadies it."""

import numpy as np

import suq_jax as suq
from experiments.common.figures import new_figure, save_figure

METHODS = ("tree", "bagged", "components")
PUBLISHED_REDUCTIONS = (5.4, 4.7, 3.6, 5.6)


def main(quick: bool) -> None:
    (trials, trees), example = (3, 2) if quick else (100, 50), suq.examples.synthetic(observations=25)
    sizes = {"instances": 8, "stacks": 64, "replications": 50}
    shares = {method: [] for method in METHODS}
    for trial in range(trials):
        result = suq.quantify(example.simulator, example.fit(2 * trial), key=2 * trial + 1, progress=False, **sizes)
        for method in METHODS:
            table = result.attribution(method=method, trees=trees, key=trial)
            shares[method].append(table["share"].to_numpy())
    shares = {method: np.array(rows) for method, rows in shares.items()}

    print(f"Mean shares over {trials} macro-replications, with standard errors; B = 8, S = 64, n = 50.")
    print(f"| Method | {' | '.join(table.index)} |\n" + "|---" * 7 + "|")
    figure = new_figure(7, 3.5)
    axes = figure.subplots()
    for offset, (method, rows) in enumerate(shares.items()):
        means, errors = rows.mean(axis=0), rows.std(axis=0, ddof=1) / np.sqrt(trials)
        print(f"| {method} | {' | '.join(f'{m:.3f} ± {e:.3f}' for m, e in zip(means, errors, strict=True))} |")
        axes.bar(np.arange(6) + (offset - 1) / 4, means, 1 / 4, yerr=errors, label=method)
    axes.set(xticks=range(6), xticklabels=table.index, ylabel="Share")
    axes.legend()

    tree, bagged = (shares[method][:, :4] / shares[method][:, :4].sum(1, keepdims=True) for method in METHODS[:2])
    resamples = np.random.default_rng(0).integers(trials, size=(1000, max(trials, 30)))
    errors = (tree[resamples].var(axis=1) / bagged[resamples].var(axis=1)).std(axis=0)
    print("Variance of the tree's weights over that of the bagged ones:")
    for row in zip(table.index, tree.var(axis=0) / bagged.var(axis=0), errors, PUBLISHED_REDUCTIONS, strict=False):
        print("  {}: {:.1f} ± {:.1f} (published {})".format(*row))
    save_figure(figure, "synthetic_importance")
