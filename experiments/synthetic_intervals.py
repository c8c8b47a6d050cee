"""Main paper, Table 1 and Figure 1: intervals with no, input-only and full submodel uncertainty."""

import numpy as np

import suq_jax as suq
from experiments.common.figures import new_figure, save_figure
from experiments.common.rates import mean, print_table, rate

TRUTH = 49.1332
CASES = {"None": {"vary": []}, "Inputs only": {"vary": ["x1", "x2"]}, "All submodels": {}}
WITHOUT_NOISE = {"All, 2,500 replications": {"replications": 2500}}
PUBLISHED = {"None": "0.61, 20.45", "Inputs only": "0.82, 36.14", "All submodels": "0.87, 38.60"}


def main(quick: bool) -> dict:
    """The `bounds` of each macro-replication by (case, method), and the `inputs` that it observed."""
    trials = 2 if quick else 1000
    example = suq.examples.synthetic()
    sizes = {"instances": 100, "stacks": 1, "replications": 100, "common_numbers": False}
    bounds = {(case, method): [] for case in CASES | WITHOUT_NOISE for method in ("quantile", "calibrated")}
    inputs = []
    for trial in range(trials):
        submodels = example.fit(2 * trial)
        inputs.append([np.asarray(submodels[name].data) for name in ("x1", "x2")])
        for case, options in (CASES | WITHOUT_NOISE).items():
            result = suq.quantify(example.simulator, submodels, key=2 * trial + 1, progress=False, **sizes | options)
            for method in ("quantile", "calibrated"):
                interval = result.interval(method=method)
                bounds[case, method].append((interval.low, interval.high))

    rows = [
        [case, PUBLISHED.get(case, ""), *_summary(bounds[case, "quantile"]), *_summary(bounds[case, "calibrated"])]
        for case in CASES | WITHOUT_NOISE
    ]
    header = ["Uncertainty", "Published", "`quantile`", "Too low", "Width", "`calibrated`", "Too low", "Width"]
    print_table(f"Coverage and width at a nominal 90%, over {trials} macro-replications", header, rows)
    figure = new_figure(11, 3.5)
    for case, axes in zip(CASES, figure.subplots(1, 3, sharey=True), strict=True):
        low, high = np.array(bounds[case, "quantile"][:100]).T
        axes.vlines(np.arange(len(low)), low, high, colors=np.where((low <= TRUTH) & (high >= TRUTH), "C0", "C1"))
        axes.axhline(TRUTH, color="black")
        axes.set(title=case, xlabel="Macro-replication")
    save_figure(figure, "synthetic_intervals")
    return {"bounds": bounds, "inputs": inputs}


def _summary(bounds: list[tuple[float, float]]) -> list[str]:
    low, high = np.array(bounds).T
    return [rate((low <= TRUTH) & (high >= TRUTH)), f"{np.mean(high < TRUTH):.3f}", mean(high - low, 1)]
