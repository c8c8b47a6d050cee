"""Main paper, Table 1 and Figure 1: intervals with no, input-only and full submodel uncertainty."""

import numpy as np

import suq_jax as suq
from experiments.common.figures import new_figure, save_figure

TRUTH = 49.1332
CASES = {"None": [], "Inputs only": ["x1", "x2"], "All submodels": None}
PUBLISHED = {"None": "61%, 20.45", "Inputs only": "82%, 36.14", "All submodels": "87%, 38.60"}


def main(quick: bool) -> None:
    trials, example = 2 if quick else 500, suq.examples.synthetic()
    sizes = {"instances": 100, "stacks": 1, "replications": 100}
    bounds = {(case, method): [] for case in CASES for method in ("quantile", "calibrated")}
    for trial in range(trials):
        submodels = example.fit(2 * trial)
        for case, vary in CASES.items():
            result = suq.quantify(example.simulator, submodels, key=2 * trial + 1, vary=vary, progress=False, **sizes)
            for method in ("quantile", "calibrated"):
                interval = result.interval(method=method)
                bounds[case, method].append((interval.low, interval.high))

    print(f"Coverage and width at a nominal 90%, {trials} macro-replications, with standard errors.")
    print("| Uncertainty | Published | `quantile` | `calibrated` |\n" + "|---" * 4 + "|")
    figure = new_figure(11, 3.5)
    for case, axes in zip(CASES, figure.subplots(1, 3, sharey=True), strict=True):
        ours = " | ".join(_summary(bounds[case, method]) for method in ("quantile", "calibrated"))
        print(f"| {case} | {PUBLISHED[case]} | {ours} |")
        low, high = np.array(bounds[case, "quantile"][:100]).T
        axes.vlines(np.arange(len(low)), low, high, colors=np.where((low <= TRUTH) & (high >= TRUTH), "C0", "C1"))
        axes.axhline(TRUTH, color="black")
        axes.set(title=case, xlabel="Macro-replication")
    save_figure(figure, "synthetic_intervals")


def _summary(bounds: list[tuple[float, float]]) -> str:
    low, high = np.array(bounds).T
    covered, widths, root = (low <= TRUTH) & (high >= TRUTH), high - low, np.sqrt(len(low))
    return f"{covered.mean():.1%} ± {100 * covered.std() / root:.1f}, {widths.mean():.1f} ± {widths.std() / root:.1f}"
