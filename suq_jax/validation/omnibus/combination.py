"""A weighted minimum of p-values, calibrated as a whole on the resamples that gave them."""

import dataclasses
from collections.abc import Mapping

import numpy as np

_TAIL = 5
"""Beyond this many resamples from the top, a p-value is extrapolated."""


@dataclasses.dataclass(frozen=True, eq=False)
class Combination:
    ordered: dict[str, np.ndarray]
    """Family -> its statistic on the observation and on every resample, in ascending order."""
    weights: Mapping[str, float]
    combined: np.ndarray
    """The largest surprise of each, in ascending order."""

    @classmethod
    def of(cls, statistics: Mapping[str, np.ndarray], weights: Mapping[str, float]) -> "Combination":
        ordered = {family: np.sort(values.astype(float)) for family, values in statistics.items()}
        uncalibrated = cls(ordered, weights, np.empty(0))
        return cls(ordered, weights, np.sort(uncalibrated.surprise(statistics)))

    def p_value(self, statistics: Mapping[str, np.ndarray]) -> np.ndarray:
        """The share of resamples in which some family is as surprising as the most surprising of these."""
        return _share_at_least(self.combined, self.surprise(statistics))

    def surprise(self, statistics: Mapping[str, np.ndarray]) -> np.ndarray:
        """The largest log(weight / p-value) over the families."""
        return np.max([self._surprise(family, values) for family, values in statistics.items()], axis=0)

    def _surprise(self, family: str, values: np.ndarray) -> np.ndarray:
        # Counting stops at 1 / resamples, where a family of small weight could never lead, however extreme its
        # statistic. So beyond the last few resamples the p-value falls on as in a normal tail.
        ordered = self.ordered[family]
        values = np.asarray(values, float)
        edge = ordered[-min(_TAIL, len(ordered))]
        counted = _share_at_least(ordered, np.minimum(values, edge))
        return np.log(self.weights[family] / counted) + (np.maximum(values, edge) ** 2 - edge**2) / 2


def _share_at_least(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (len(ordered) - np.searchsorted(ordered, values)) / len(ordered)
