"""Are rows that lie near each other alike?

Such dependence makes a mean vary more than resampling single rows can show, by the factor by which the spectrum at low
frequencies exceeds its average. So the rows' ranks are searched for excess power in ever lower bands: the widest finds
neighbours that are alike, and the narrowest a slow drift. For independent rows, a band's share of the power is Beta.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from suq_jax.submodels.checks.columns import Column
from suq_jax.submodels.numerics import backend

_ROWS_PER_FREQUENCY = 8  # in the widest band
_BAND_RATIO = 4
_FEWEST_FREQUENCIES = 2
_SUGGESTIVE = 0.01  # a band's p-value from which the test of fit allows for its excess


@dataclasses.dataclass(frozen=True)
class Dependence:
    p_value: float
    inflation: float
    """How many times the variance of a mean is that of independent rows; 1 if nothing suggests otherwise."""


def serial_dependence(column: Column) -> Dependence | None:
    """None if the rows are too few, or are sorted and so say nothing of the order in which they arose."""
    changes = np.diff(column.values)
    steps = column.steps
    # Rare events are a few spikes, whose spectrum looks like noise only over as few frequencies.
    informative = min(steps.events.sum(), len(column.values) - steps.events.max())
    bands = [int(informative) // _ROWS_PER_FREQUENCY]
    if bands[0] < _FEWEST_FREQUENCIES or (changes >= 0).all() or (changes <= 0).all():
        return None
    while bands[-1] // _BAND_RATIO >= _FEWEST_FREQUENCIES:
        bands.append(bands[-1] // _BAND_RATIO)

    scores = _rank_scores(column)
    freedom = len(scores) - 1
    power = 2 * np.abs(np.fft.rfft(scores)[1 : bands[0] + 1]) ** 2 / len(scores)
    frequencies = np.array(bands)
    shares = np.minimum(power.cumsum()[frequencies - 1] / (scores @ scores), 1)
    p_values = backend.special(np).betainc(freedom / 2 - frequencies, frequencies, 1 - shares)
    inflations = shares * freedom / (2 * frequencies)
    return Dependence(min(1.0, len(bands) * p_values.min()), inflations[p_values < _SUGGESTIVE].max(initial=1.0))


def cluster_inflation(column: Column, clusters: Int[np.ndarray, " all"]) -> float:
    """The same factor for rows in clusters, from their ranks' level or their spread, whichever is shared more."""
    scores = _rank_scores(column)
    codes = clusters[column.rows]
    others = 1 - ((np.bincount(codes) / len(codes)) ** 2).sum()  # Centring takes the rest out of the clusters' totals.
    factors = [
        (np.bincount(codes, each) ** 2).sum() / max(others * (each @ each), backend.TINY)
        for each in (scores, scores**2 - np.mean(scores**2))
    ]
    return max(1.0, *factors)


def _rank_scores(column: Column) -> Float[np.ndarray, " rows"]:
    """Peto's scores, which are centred ranks if nothing is censored. Dependent censoring leaves them uncorrelated."""
    steps = column.steps
    before = steps.survival[steps.of_row]
    scores = steps.survival[steps.of_row + 1] - 1 + (before if column.censored is None else before * ~column.censored)
    return scores - scores.mean()
