"""Intervals for the KPI's true mean."""

import dataclasses
from typing import Generic, TypeAlias, TypeVar

import numpy as np
import scipy.special
from jaxtyping import Float

from suq_jax.analysis.calibrated.ends import calibrated_ends
from suq_jax.analysis.calibrated.spread import Spread
from suq_jax.analysis.cells import Cells
from suq_jax.analysis.variance.noise import ByConfiguration
from suq_jax.core.formatting import format_interval

INTERVAL_METHODS = ("calibrated", "quantile", "conventional")

Figure = TypeVar("Figure", float, np.ndarray)
Bounds: TypeAlias = Float[np.ndarray, "3 columns"]
"""The estimate, and the low and high ends."""


@dataclasses.dataclass(frozen=True)
class Interval(Generic[Figure]):
    """Floats; or arrays, with an axis for the states, if there are any, and then the KPI's own shape."""

    estimate: Figure
    low: Figure
    high: Figure
    level: float
    method: str

    @property
    def width(self) -> Figure:
        return self.high - self.low

    def __str__(self) -> str:
        rows = zip(*map(np.ravel, (self.estimate, self.low, self.high)), strict=True)
        return "\n".join(format_interval(self.level, *row) for row in rows)


def as_interval(bounds: Bounds, shape: tuple[int, ...], level: float, method: str) -> Interval:
    estimate, low, high = bounds.reshape(3, *shape) if shape else map(float, bounds[:, 0])
    return Interval(estimate, low, high, level, method)


def calibrated_interval(spread: Spread, level: float) -> Bounds:
    return np.array([spread.estimate, *calibrated_ends(spread, level)])


def quantile_interval(means: ByConfiguration, level: float) -> Bounds:
    """Equation 2 of Ghasemloo, Eckman and Li: empirical quantiles of the configurations' means."""
    low, high = np.quantile(means, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return np.array([means[0] + np.mean(means - means[0], axis=0), low, high])


def conventional_interval(centre: Cells, level: float) -> Bounds:
    """Student's interval for the simulation noise alone, as if the estimated submodels were the true ones."""
    half_width = scipy.special.stdtrit(centre.noise_freedom, (1 + level) / 2) * np.sqrt(centre.noise_of_mean)
    return np.array([centre.mean, centre.mean - half_width, centre.mean + half_width])
