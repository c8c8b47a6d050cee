"""What a family of statistics may be for a right twin, and Student's way back to the plain test's scale."""

import dataclasses
from typing import TypeAlias

import numpy as np
import scipy
from jaxtyping import Float

ByStatistic: TypeAlias = Float[np.ndarray, "members parts"]

_LEAST_VARIANCE = 1e-4
"""Keeps a statistic that hardly varies from being standardised into an extreme one."""
_MOST_FREEDOM = 1e6
_LEAST_TAIL = 1e-300


@dataclasses.dataclass(frozen=True, eq=False)
class Null:
    """In the plain test's units, so that the defaults are its own null: independent epochs and known submodels."""

    centre: ByStatistic | float = 0.0
    noise: ByStatistic | float = 1.0
    """The variance from chance in the real epochs."""
    submodels: ByStatistic | float = 0.0
    """The variance from the submodels' errors, which all epochs share."""
    doubt: ByStatistic | float = 0.0
    """The sum of each estimated variance's square over its degrees of freedom, as in Satterthwaite's formula."""
    overlap: Float[np.ndarray, "members 1"] | float = 1.0
    """For shape: how many times more its parts vary in their most variable direction than independent ones would."""

    def inflated(self, factor: ByStatistic, freedom: ByStatistic) -> "Null":
        noise = self.noise * factor
        return dataclasses.replace(self, noise=noise, doubt=self.doubt + noise**2 / freedom)

    def scores(self, statistics: ByStatistic) -> ByStatistic:
        """The standard normal values that are as far out as `statistics` are under this null."""
        variance = np.maximum(self.noise + self.submodels, _LEAST_VARIANCE)
        freedom = 1 / np.maximum(self.doubt / variance**2, 1 / _MOST_FREEDOM)
        ratio = (statistics - self.centre) / np.sqrt(variance)
        tail = np.maximum(scipy.special.stdtr(freedom, -np.abs(ratio)), _LEAST_TAIL)
        return -np.sign(ratio) * scipy.special.ndtri(tail)
