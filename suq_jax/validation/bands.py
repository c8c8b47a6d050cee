"""A simultaneous band for the empirical distribution function of independent uniform values."""

import functools

import numpy as np
import scipy

_FEWEST_STEPS = 10
_MOST_STEPS = 100
"""Of the grid, which otherwise has one for each value."""
_BISECTIONS = 12


@functools.lru_cache(maxsize=32)
def ecdf_band(count: int, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A grid on [0, 1], and the least and the greatest number of the `count` values at or below each point.

    The bounds are binomial quantiles at one pointwise level, the loosest for which the exact probability of staying
    within all of them is at least `level`.
    """
    grid = np.linspace(0, 1, min(max(count, _FEWEST_STEPS), _MOST_STEPS) + 1)

    def bounds(pointwise: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = scipy.stats.binom.interval(1 - pointwise, count, grid)
        return low.astype(int), high.astype(int)

    safe = (1 - level) / len(grid)
    risky = 1 - level
    for _ in range(_BISECTIONS):
        middle = np.sqrt(safe * risky)
        if _coverage(count, *bounds(middle)) >= level:
            safe = middle
        else:
            risky = middle
    return grid, *bounds(safe)


def _coverage(count: int, low: np.ndarray, high: np.ndarray) -> float:
    """Uniform values are a Poisson process given its total, and that process has independent increments."""
    increment = np.trim_zeros(scipy.stats.poisson.pmf(np.arange(count + 1), count / (len(low) - 1)), "b")
    paths = np.ones(1)
    for step in range(1, len(low)):
        paths = np.convolve(paths, increment)[low[step] - low[step - 1] : high[step] - low[step - 1] + 1]
    return float(paths[-1] / scipy.stats.poisson.pmf(count, count))
