"""The shape of the distribution of the configurations' true means, as quantiles by normal score.

Empirical quantiles fit any shape, but from few instances they are noisy and end at the extremes. So the curve is a
lognormal's, fitted by L-moments, and kept within a band around the empirical quantiles. The band narrows as
instances are added, and widens where noise hides the values.
"""

import dataclasses
from typing import Self

import numpy as np
import scipy.special
from jaxtyping import Float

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


@dataclasses.dataclass(frozen=True)
class Shape:
    quantiles: Float[np.ndarray, " scores"]
    """At `SCORES`, in standard deviations from the mean."""

    @classmethod
    def normal(cls) -> Self:
        return cls(SCORES)

    @classmethod
    def of(cls, values: np.ndarray, *, instances: float, reliability: float, expected_skewness: float = 0.0) -> Self:
        """`values` are worth so many independent `instances`."""
        if len(values) < 3 or not values.any():
            return cls.normal()
        values = np.sort(values / values.std())
        dilution = reliability**1.5
        trust = dilution**2 / (dilution**2 + SKEWNESS_VARIANCE / instances / TYPICAL_SKEWNESS**2)
        l_scale, sigma = _fit_by_l_moments(values)
        # A lognormal's skewness is about three times its sigma.
        sigma = trust * sigma / max(dilution, LEAST_DILUTION) + (1 - trust) * expected_skewness / 3
        curve = l_scale * _lognormal(float(np.clip(sigma, -LARGEST_SIGMA, LARGEST_SIGMA)))
        if instances < FEW_INSTANCES:
            curve /= l_scale * np.sqrt(np.pi)  # Student's allowance for few instances is for their standard deviation.

        tails = scipy.special.ndtr(-np.abs(SCORES))
        errors = np.sqrt(tails * (1 - tails) / instances * 2 * np.pi) * np.exp(SCORES**2 / 2)
        # Far out, an empirical quantile's error in normal scores levels off at that of the extreme value.
        reach = -scipy.special.ndtri(0.5 / (instances + 1))
        band = BAND * np.minimum(errors, np.interp(reach, SCORES, errors)) + (1 - reliability)
        # Blom's scores: where each order statistic of a normal sample is expected.
        scores = scipy.special.ndtri((np.arange(len(values)) + 0.625) / (len(values) + 0.25))
        lowest = np.where(SCORES - band < -reach, -np.inf, np.interp(SCORES - band, scores, values))
        highest = np.where(SCORES + band > reach, np.inf, np.interp(SCORES + band, scores, values))
        quantiles = np.clip(
            curve,
            np.minimum(lowest, np.interp(reach, scores, values)),
            np.maximum(highest, np.interp(-reach, scores, values)),
        )
        middle = len(SCORES) // 2
        outwards = [np.minimum.accumulate(quantiles[middle::-1])[:0:-1], np.maximum.accumulate(quantiles[middle:])]
        return cls(np.concatenate(outwards))

    def at(self, score: float | np.ndarray) -> np.ndarray:
        """Straight on beyond the scores that are held."""
        inside = np.clip(score, SCORES[0], SCORES[-1])
        return np.interp(inside, SCORES, self.quantiles) + (score - inside)

    def score_of(self, quantile: float) -> float:
        """The one nearest to zero."""
        if quantile >= self.at(0.0):
            return max(0.0, float(-np.interp(-quantile, -self.quantiles[::-1], SCORES)))
        return min(0.0, float(np.interp(quantile, self.quantiles, SCORES)))


def _fit_by_l_moments(ordered: np.ndarray) -> tuple[float, float]:
    """The L-scale, and the sigma of the lognormal with the same L-skewness, which one extreme value barely moves."""
    ranks = (np.arange(len(ordered)) + 0.5) / len(ordered)
    l_scale = float(np.mean(ordered * (2 * ranks - 1)))
    l_skewness = np.mean(ordered * (6 * ranks**2 - 6 * ranks + 1)) / l_scale
    return l_scale, float(np.sign(l_skewness) * np.interp(abs(l_skewness), _L_SKEWNESSES, _SIGMAS))


def _lognormal(sigma: float) -> np.ndarray:
    """The quantiles of a lognormal, or of its mirror image, with mean 0 and L-scale 1."""
    if abs(sigma) < 1e-6:
        return SCORES * np.sqrt(np.pi)
    return np.expm1(sigma * SCORES - sigma**2 / 2) / scipy.special.erf(sigma / 2)


def _l_skewness(sigma: float) -> float:
    ranks = scipy.special.ndtr(SCORES)
    return float(np.trapezoid(_lognormal(sigma) * (6 * ranks**2 - 6 * ranks + 1), ranks))


_SIGMAS = np.linspace(0, LARGEST_SIGMA, 21)
_L_SKEWNESSES = [_l_skewness(sigma) for sigma in _SIGMAS]
