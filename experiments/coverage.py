"""The coverage suite: how often the default 90% interval holds the truth, in every kind of study.

`python -m experiments.coverage FIRST STEP` runs every STEPth cell from the FIRST, so that processes can share the work.
"""

import dataclasses
import sys
import warnings
import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

import suq_jax as suq
from experiments.common.rates import print_table
from experiments.coverage_cells import bayesian, bootstrap, new_models, other_calls, outputs, surrogates
from experiments.coverage_cells.cell import Cell

CELLS = [*bootstrap.CELLS, *bayesian.CELLS, *outputs.CELLS, *new_models.CELLS, *surrogates.CELLS, *other_calls.CELLS]
QUICK_CELLS = ("60 parameters, kinked", "48 rates, kinked", "60 parameters and a skewed input")
HEADER = [
    "Sources",
    "Model",
    "Trials",
    "Covers",
    "Too low",
    "Too high",
    "Width",
    "Warns",
    "`quantile` covers",
    "Width",
    "Standard",
]


def run(cell: Cell, trials: int) -> pd.DataFrame:
    """A row for each macro-replication."""
    rng = np.random.default_rng(zlib.crc32(f"{cell.sources} {cell.name}".encode()))
    rows = []
    for _ in range(trials):
        with warnings.catch_warnings(record=True, action="always", category=suq.SuqWarning) as caught:
            outcome = cell.trial(rng)
        rows.append(dataclasses.asdict(outcome) | {"warned": any(w.category is suq.SuqWarning for w in caught)})
    return pd.DataFrame(rows).astype(float).assign(sources=cell.sources, model=cell.name)


def meets_standard(cell: Cell, figures: pd.DataFrame) -> bool:
    """Each limit on a rate is allowed two of its standard errors."""

    def slack(rate: float) -> float:
        return 2 * np.sqrt(rate * (1 - rate) / len(figures))

    too_low, too_high, warned = figures[["too_low", "too_high", "warned"]].mean()
    covers = 1 - too_low - too_high
    if cell.standard == "other":
        return covers >= 0.85 - slack(0.85) or warned > 0.5
    if cell.standard == "few instances":
        return covers >= 0.86 - slack(0.86)
    in_range = 0.87 - slack(0.87) <= covers <= 0.94 + slack(0.94)
    return in_range and max(too_low, too_high) <= 0.075 + slack(0.075) and warned <= 0.1


def table_row(cell: Cell, figures: pd.DataFrame) -> list[str]:
    rates = figures.mean(numeric_only=True)
    published = [f"{rates['published_covers']:.1%}", f"{figures['published_width'].median():.3g}"]
    return [
        cell.sources,
        cell.name,
        f"{len(figures):,}",
        f"{1 - rates['too_low'] - rates['too_high']:.1%}",
        f"{rates['too_low']:.1%}",
        f"{rates['too_high']:.1%}",
        f"{figures['width'].median():.3g}",
        f"{rates['warned']:.0%}",
        *(published if np.isfinite(rates["published_covers"]) else ["", ""]),
        cell.standard if meets_standard(cell, figures) else f"{cell.standard}: **missed**",
    ]


def main(quick: bool, cells: Sequence[Cell] = CELLS) -> pd.DataFrame:
    results = []

    def rows():
        for cell in cells:
            if not quick or cell.name in QUICK_CELLS:
                results.append(run(cell, 40 if quick else cell.trials))
                yield table_row(cell, results[-1])

    print_table("90% intervals. Widths are medians.", HEADER, rows())
    return pd.concat(results, ignore_index=True)


if __name__ == "__main__":
    main(quick=False, cells=CELLS[int(sys.argv[1]) :: int(sys.argv[2])])
