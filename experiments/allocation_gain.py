"""Sequential allocation of data and simulation budgets, against equal allocation of the same budgets."""

import numpy as np

from experiments.common import decision_problems as problems
from experiments.common.rates import print_table, rate

# Ten candidates, of which three are close to the best. The first stream matters five times as much as the second.
RANKS = np.arange(10.0)
TEN_DESIGNS = np.column_stack(
    [0.3 * RANKS, (-1) ** RANKS * np.minimum(RANKS, 1) * 2, 0.4 * (RANKS > 0), np.full(10, 4.0)]
)


def main(quick: bool) -> dict[tuple[str, str], np.ndarray]:
    """(problem, method) -> the estimated means (macro-replications, stages, candidates)."""
    macros, stages = (100, (10,)) if quick else (2000, (5, 10, 25, 50, 100))
    cases = {"Three candidates": problems.TWO_STREAM_DESIGNS} | ({} if quick else {"Ten candidates": TEN_DESIGNS})
    rows = []
    means = {}
    for name, designs in cases.items():
        correct = {}
        for method in ("balance", "equal"):
            run = problems.sequential_allocation(designs, stages[-1], method=method)
            means[name, method] = problems.repeat(lambda key, run=run: run(key).trace["means"], macros)
            correct[method] = means[name, method].argmin(axis=2) == 0
        for stage in stages:
            balanced, equal = (found[:, stage - 1] for found in correct.values())
            gain = balanced.astype(float) - equal
            rows.append(
                [name, stage, rate(balanced), rate(equal), f"{gain.mean():+.3f} ± {gain.std() / macros**0.5:.3f}"]
            )
    title = f"Probability of correct selection over {macros} macro-replications; a stage buys 10 in data and 30 runs"
    print_table(title, ["Problem", "Stages", "Sequential", "Equal", "Gain"], rows)
    return means
