"""Intervals for the KPI's true mean."""

import dataclasses
from typing import Generic, TypeVar

import numpy as np
import scipy.special

from suq_jax.analysis.calibrated.ends import calibrated_ends
from suq_jax.analysis.calibrated.spread import Spread
from suq_jax.analysis.runs import Cells
from suq_jax.core.formatting import format_interval

INTERVAL_METHODS = ("calibrated", "quantile", "conventional")

Figure = TypeVar("Figure", float, np.ndarray)


@dataclasses.dataclass(frozen=True)
class Interval(Generic[Figure]):
    """Floats, or arrays over states where there are states."""

    estimate: Figure
    low: Figure
    high: Figure
    level: float
    method: str

    @property
    def width(self) -> Figure:
        return self.high - self.low

    def __str__(self) -> str:
        rows = zip(*map(np.atleast_1d, (self.estimate, self.low, self.high)), strict=True)
        return "\n".join(format_interval(self.level, *row) for row in rows)


def calibrated_interval(spread: Spread, level: float) -> tuple[float, float, float]:
    return spread.estimate, *calibrated_ends(spread, level)


def quantile_interval(means: np.ndarray, level: float) -> tuple[float, float, float]:
    """Equation 2 of Ghasemloo, Eckman and Li: empirical quantiles of the configurations' means."""
    low, high = np.quantile(means, [(1 - level) / 2, (1 + level) / 2])
    return float(means[0] + np.mean(means - means[0])), float(low), float(high)


def conventional_interval(centre: Cells, level: float) -> tuple[float, float, float]:
    """Student's interval for the simulation noise alone, as if the estimated submodels were the true ones."""
    half_width = float(scipy.special.stdtrit(centre.noise_freedom, (1 + level) / 2)) * centre.noise_of_mean**0.5
    return centre.mean, centre.mean - half_width, centre.mean + half_width
