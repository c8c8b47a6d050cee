"""What fresh runs say of the decision that a search ended on."""

import numpy as np

from suq_jax.core.errors import warn
from suq_jax.optimization.regions import Region
from suq_jax.optimization.search.objectives import Goals, Measured

NEIGHBOUR_DISTANCE = 0.05
"""As a share of the region's width."""
MOST_NEIGHBOUR_AXES = 4
CLEAR_ERRORS = 5
"""A neighbour counts as better, or as feasible, by this many standard errors."""
ROUNDING = 1e-5
"""Relative to the objective, in float32."""
NEGLIGIBLE_GAP = 0.01
"""Relative to the largest gap to a neighbour."""
BROKEN_ERRORS = 2
"""A limit that fresh runs exceed by this many standard errors gets a warning."""


def with_neighbours(decision: np.ndarray, region: Region, rng: np.random.Generator) -> np.ndarray:
    """`decision`, then points to either side of it along a few axes."""
    axes = rng.permutation(decision.size)[:MOST_NEIGHBOUR_AXES]
    moves = (np.arange(decision.size) == axes[:, None]).reshape(-1, *decision.shape) * NEIGHBOUR_DISTANCE * region.scale
    return np.array([decision, *(region.project(decision + move) for move in (*moves, *-moves))], float)


def has_better_neighbour(fresh: Measured, goals: Goals) -> bool:
    gaps, errors = fresh.gaps(0)
    is_feasible = (fresh.values[1:] + CLEAR_ERRORS * fresh.errors[1:] <= goals.limits[:, None]).all(axis=0)
    rounding = ROUNDING * np.abs(fresh.values[0]).max() + NEGLIGIBLE_GAP * np.abs(gaps).max()
    return bool((is_feasible & (gaps < -CLEAR_ERRORS * errors - rounding)).any())


def warn_if_broken(fresh: Measured, goals: Goals) -> None:
    for label, value, error, limit in zip(
        goals.labels[1:], fresh.values[1:, 0], fresh.errors[1:, 0], goals.limits, strict=True
    ):
        if value - BROKEN_ERRORS * error > limit:
            warn(
                f"In fresh runs, {label} is {value:.5g}, above its limit of {limit:g}: the search misjudged it. Raise "
                "`instances` or `replications`, or lower the limit."
            )
