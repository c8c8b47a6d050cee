"""Printing rates and means with their Monte Carlo errors, as Markdown tables."""

import itertools

import numpy as np


def rate(rejections) -> str:
    """The share of independent macro-replications that rejected, with its standard error."""
    share = np.mean(rejections)
    return f"{share:.3f} ± {np.sqrt(share * (1 - share) / np.size(rejections)):.3f}"


def mean(values, digits) -> str:
    """The mean over independent macro-replications, with its standard error."""
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1) / np.sqrt(np.size(values)):.{digits}f}"


def print_table(title, header, rows, digits=None) -> None:
    """With `digits`, floats are rounded to so many decimals."""

    def text(cell):
        return f"{cell:.{digits}f}" if digits is not None and isinstance(cell, float | np.floating) else str(cell)

    print(f"\n{title}\n")
    for cells in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(text, cells)) + " |", flush=True)
