"""The shape of the distribution of the configurations' true means, as quantiles by normal score.

Empirical quantiles fit any shape, but from few instances they are noisy and end at the extremes. So the curve is a
lognormal's, fitted by L-moments, and kept within a band around the empirical quantiles. The band narrows as
instances are added, and widens where noise hides the values.
"""

import dataclasses
from typing import Self, TypeAlias

import numpy as np
import scipy.special
from jaxtyping import Float

from suq_jax.analysis.columns import quotient

TYPICAL_SKEWNESS = 0.7
"""The prior standard deviation by which a skewness from few instances is shrunk."""
SKEWNESS_VARIANCE = 7.0
"""Of a skewness from L-moments, times the size of a normal sample."""
LEAST_DILUTION = 0.35
"""Noise dilutes a skewness, which is undone down to this factor. Below it, the skewness seen may be the noise's own."""
BAND = 0.5
"""The band's half-width, in standard errors of an empirical quantile."""
LARGEST_SIGMA = 2.0
FEW_INSTANCES = 30
SCORES = np.linspace(-6, 6, 241)


PerColumn: TypeAlias = Float[np.ndarray, " columns"]


@dataclasses.dataclass(frozen=True)
class Shape:
    quantiles: Float[np.ndarray, "scores columns"]
    """At `SCORES`, in standard deviations from the mean."""

    @classmethod
    def normal(cls, columns: int) -> Self:
        return cls(np.repeat(SCORES[:, None], columns, axis=1))

    @classmethod
    def of(
        cls,
        values: Float[np.ndarray, "configurations columns"],
        *,
        instances: PerColumn,
        reliability: PerColumn,
        expected_skewness: PerColumn,
    ) -> Self:
        """`values` are worth so many independent `instances`."""
        shape = cls.normal(values.shape[1])
        varies = values.any(axis=0) & (len(values) > 2)
        if varies.any():
            ordered = np.sort(values.T[varies], axis=1).T
            figures = (instances[varies], reliability[varies], expected_skewness[varies])
            shape.quantiles[:, varies] = _quantiles(ordered / ordered.std(axis=0), *figures)
        return shape

    def at(self, score: float | Float[np.ndarray, "*rows columns"]) -> Float[np.ndarray, "*rows columns"]:
        """Straight on beyond the scores that are held."""
        inside = np.clip(score, SCORES[0], SCORES[-1])
        return _interpolate(inside, SCORES, self.quantiles) + (score - inside)

    def score_of(self, quantile: PerColumn) -> PerColumn:
        """The one nearest to zero."""
        is_above = quantile >= self.at(0.0)
        passed = np.where(is_above, self.quantiles < quantile, self.quantiles <= quantile).sum(axis=0)
        upper = np.clip(passed, 1, len(SCORES) - 1)
        below, above = np.take_along_axis(self.quantiles, np.array([upper - 1, upper]), axis=0)
        part = np.clip(quotient(quantile - below, above - below, passed > 0), 0, 1)
        score = SCORES[upper - 1] + part * (SCORES[1] - SCORES[0])
        return np.where(is_above, np.maximum(score, 0), np.minimum(score, 0))


def _quantiles(
    ordered: np.ndarray, instances: PerColumn, reliability: PerColumn, expected_skewness: PerColumn
) -> Float[np.ndarray, "scores columns"]:
    dilution = reliability**1.5
    trust = dilution**2 / (dilution**2 + SKEWNESS_VARIANCE / instances / TYPICAL_SKEWNESS**2)
    l_scale, sigma = _fit_by_l_moments(ordered)
    # A lognormal's skewness is about three times its sigma.
    sigma = trust * sigma / np.maximum(dilution, LEAST_DILUTION) + (1 - trust) * expected_skewness / 3
    # Student's allowance for few instances is for their standard deviation.
    l_scale = np.where(instances < FEW_INSTANCES, np.pi**-0.5, l_scale)
    curve = l_scale * _lognormal(np.clip(sigma, -LARGEST_SIGMA, LARGEST_SIGMA))

    grid = SCORES[:, None]
    # Far out, an empirical quantile's error in normal scores levels off at that of the extreme value.
    reach = -scipy.special.ndtri(0.5 / (instances + 1))
    errors = np.minimum(_QUANTILE_ERRORS[:, None], np.interp(reach, SCORES, _QUANTILE_ERRORS)) / np.sqrt(instances)
    band = BAND * errors + (1 - reliability)
    # Blom's scores: where each order statistic of a normal sample is expected.
    scores = scipy.special.ndtri((np.arange(len(ordered)) + 0.625) / (len(ordered) + 0.25))
    lowest = np.where(grid - band < -reach, -np.inf, _interpolate(np.minimum(grid - band, reach), scores, ordered))
    highest = np.where(grid + band > reach, np.inf, _interpolate(np.maximum(grid + band, -reach), scores, ordered))
    quantiles = np.clip(curve, lowest, highest)
    middle = len(SCORES) // 2
    outwards = [np.minimum.accumulate(quantiles[middle::-1])[:0:-1], np.maximum.accumulate(quantiles[middle:])]
    return np.concatenate(outwards)


def _interpolate(points: float | np.ndarray, grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`np.interp` for each column of `values`."""
    places = np.interp(points, grid, np.arange(len(grid)))
    lower = np.minimum(places.astype(int), len(grid) - 2)
    columns = np.arange(values.shape[1])
    below = values[lower, columns]
    return below + (places - lower) * (values[lower + 1, columns] - below)


def _fit_by_l_moments(ordered: np.ndarray) -> tuple[PerColumn, PerColumn]:
    """The L-scale, and the sigma of the lognormal with the same L-skewness, which one extreme value barely moves."""
    ranks = (np.arange(len(ordered)) + 0.5) / len(ordered)
    l_scale = (2 * ranks - 1) @ ordered / len(ordered)
    l_skewness = (6 * ranks**2 - 6 * ranks + 1) @ ordered / len(ordered) / l_scale
    return l_scale, np.sign(l_skewness) * np.interp(np.abs(l_skewness), _L_SKEWNESSES, _SIGMAS)


def _lognormal(sigma: PerColumn) -> Float[np.ndarray, "scores columns"]:
    """The quantiles of a lognormal, or of its mirror image, with mean 0 and L-scale 1."""
    curve = np.expm1(sigma * SCORES[:, None] - sigma**2 / 2)
    return quotient(curve, scipy.special.erf(sigma / 2), SCORES[:, None] * np.sqrt(np.pi))


_RANKS = scipy.special.ndtr(SCORES)
_QUANTILE_ERRORS = np.sqrt(_RANKS * _RANKS[::-1] * 2 * np.pi) * np.exp(SCORES**2 / 2)
"""The standard errors of empirical quantiles, in normal scores, times the root of the sample's size."""
_SIGMAS = np.linspace(0, LARGEST_SIGMA, 21)
_L_SKEWNESSES = np.trapezoid(_lognormal(_SIGMAS).T * (6 * _RANKS**2 - 6 * _RANKS + 1), _RANKS)
