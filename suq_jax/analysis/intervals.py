"""Intervals for the KPI's true mean."""

import dataclasses
from typing import Any

import numpy as np
import scipy.special

from suq_jax.analysis.calibrated import Spread, calibrated_bounds
from suq_jax.core.formatting import format_interval

INTERVAL_METHODS = ("calibrated", "quantile", "conventional")


@dataclasses.dataclass(frozen=True)
class Interval:
    """Floats, or arrays over states where there are states."""

    estimate: Any
    low: Any
    high: Any
    level: float
    method: str

    @property
    def width(self) -> Any:
        return self.high - self.low

    def __str__(self) -> str:
        rows = zip(*map(np.atleast_1d, (self.estimate, self.low, self.high)), strict=True)
        return "\n".join(format_interval(self.level, *row) for row in rows)


def calibrated_interval(spread: Spread, level: float) -> tuple[float, float, float]:
    return spread.estimate, *calibrated_bounds(spread, level)


def quantile_interval(means: np.ndarray, level: float) -> tuple[float, float, float]:
    """Equation 2 of Ghasemloo, Eckman and Li: empirical quantiles of the configurations' means."""
    low, high = np.quantile(means, [(1 - level) / 2, (1 + level) / 2])
    return float(means[0] + np.mean(means - means[0])), float(low), float(high)


def conventional_interval(spread: Spread, level: float) -> tuple[float, float, float]:
    """Student's interval for the simulation noise alone, as if the estimated submodels were the true ones."""
    half_width = float(scipy.special.stdtrit(spread.centre_freedom, (1 + level) / 2)) * spread.centre_variance**0.5
    return spread.estimate, spread.estimate - half_width, spread.estimate + half_width
