"""How long a block must be to hold the dependence between rows.

The rule of Politis and White reads one column's autocorrelations, up to the first few that are lost in noise. It
misses dependence that is weak but long, and dependence that the columns share but none shows alone. Either can make
up most of the variance of a mean. Both show as a peak in the spectrum at frequency zero, so such a peak is looked
for in each column and in combinations of them, and the rule's length is replaced if it is too short for the peak.

Lengths are compared with the *mean lag*: the sum of |k| r(k) over the sum of r(k), for autocorrelations r at all
lags k. Blocks of length b miss about (mean lag) / b of the variance of a mean.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

Columns: TypeAlias = Float[np.ndarray, "rows columns"]
Periodograms: TypeAlias = Float[np.ndarray, "frequencies series"]
"""At 1, 2, ... cycles in the length of the data."""

_ENOUGH_MEAN_LAGS = 3  # Blocks this long miss under a third of the variance, and are left as they are.
_WANTED_MEAN_LAGS = 5  # Longer than is best for the variance, since an interval suffers more from bias than from noise.
FEWEST_BLOCKS = 5  # With fewer, the resamples hardly differ.
_EVIDENCE = 3.5  # The log likelihood ratio of a peak to a flat spectrum that noise seldom reaches.
_FEWEST_FREQUENCIES = 10  # in a band
_BAND_RATIO = 4  # of each band's width to the next one's
_BINS = 64
_GRID = 40  # values of a peak's span, and of its height
_SHORTEST_SPAN = 0.5  # rows over which the correlation falls by a factor of e
_LOWEST_PEAK = 0.25  # as a multiple of the flat part
_PRINCIPAL_COMPONENTS = 3  # that are examined one by one
_MOST_COMPONENTS = 32  # that are combined into the slowest direction
_ROWS_PER_COMPONENT = 10
_RANK_TOLERANCE = 1e-6


class BlockKind(NamedTuple):
    variance_constant: float
    """The variance of the bootstrap's variance is proportional to this."""
    size_bias: int
    """About the mean length of the block that holds a given row, over the mean length of all blocks."""


MOVING = BlockKind(variance_constant=4 / 3, size_bias=1)
STATIONARY = BlockKind(variance_constant=2.0, size_bias=2)


class BlockLength(NamedTuple):
    length: int
    is_enough: bool
    """False if the series is too short for blocks as long as its dependence needs."""


def block_length(tables: Sequence[Columns], kind: BlockKind) -> BlockLength:
    """The length for `tables` that are resampled by the same rows."""
    rows = len(tables[0])
    length = max(politis_white(column, kind) for table in tables for column in table.T)
    mean_lag = _longest_mean_lag(tables)
    enough = _ENOUGH_MEAN_LAGS * mean_lag
    if length < enough:
        wanted = max(_WANTED_MEAN_LAGS * mean_lag, _optimal_length(mean_lag, rows, kind))
        length = max(length, min(math.ceil(wanted), rows // (FEWEST_BLOCKS * kind.size_bias)))
    return BlockLength(length, is_enough=max(length, rows // FEWEST_BLOCKS) >= enough)


def politis_white(series: Float[np.ndarray, " rows"], kind: BlockKind) -> int:
    """The block length of Politis and White (2004), as corrected by Patton, Politis and White (2009).

    The mean lag is taken through a flat-top window twice as wide as the last lag with a clear correlation. The
    constants are the papers'.
    """
    if series.min() == series.max():
        return 1
    rows = len(series)
    centred = series - series.mean()
    spectrum = np.abs(np.fft.rfft(centred / np.abs(centred).max(), 2 * rows)) ** 2
    run = max(5, math.ceil(math.log10(rows)))
    reach = math.ceil(math.sqrt(rows)) + run
    covariance = np.pad(np.fft.irfft(spectrum)[:rows], (0, reach + run))
    correlation = covariance[1:] / covariance[0]
    clear = np.abs(correlation) >= 2 * math.sqrt(math.log10(rows) / rows)
    last = next((lag for lag in range(reach) if not clear[lag : lag + run].any()), reach)
    lags = np.arange(1, min(2 * max(last, 1), reach) + 1)
    tapered = np.minimum(1, 2 * (1 - lags / lags[-1])) * correlation[: len(lags)]
    mean_lag = 2 * (lags * tapered).sum() / max(abs(1 + 2 * tapered.sum()), np.finfo(float).eps)
    best = _optimal_length(mean_lag, rows, kind)
    return max(1, math.ceil(min(best, 3 * math.sqrt(rows), rows // 3)))


def _optimal_length(mean_lag: float, rows: int, kind: BlockKind) -> float:
    """The length at which the bootstrap's variance has the least mean squared error."""
    return (2 * mean_lag**2 * rows / kind.variance_constant) ** (1 / 3)


def _longest_mean_lag(tables: Sequence[Columns]) -> float:
    """Over the columns and their combinations; 0 if none has a clear peak."""
    columns = _standardised(np.hstack(tables))
    if not columns.size or len(columns) <= 2 * _FEWEST_FREQUENCIES:
        return 0.0
    alone = _mean_lag_of_peaks(_periodograms(columns))
    if columns.shape[1] == 1:
        return alone
    totals = [table.sum(axis=1) for table in tables if table.shape[1] > 1]
    totals.append(columns.sum(axis=1))
    components = _principal_components(columns)
    combined = _standardised(np.column_stack([*totals, components[:, :_PRINCIPAL_COMPONENTS]]))
    together = np.column_stack([_periodograms(combined), _slowest_direction(components)])
    return max(alone, _mean_lag_of_peaks(together))


def _standardised(columns: Columns) -> Columns:
    """Without the constant columns."""
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    scaled = (varying - varying.mean(axis=0)) / np.ptp(varying, axis=0)
    return scaled / scaled.std(axis=0)


def _principal_components(columns: Columns) -> Columns:
    """The leading ones, each of length 1."""
    components, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    rank = np.count_nonzero(sizes > _RANK_TOLERANCE * sizes[0])
    return components[:, : min(rank, _MOST_COMPONENTS, len(columns) // _ROWS_PER_COMPONENT)]


def _fourier(columns: Columns) -> np.ndarray:
    return np.fft.rfft(columns, axis=0)[1 : (len(columns) + 1) // 2]


def _periodograms(columns: Columns) -> Periodograms:
    return np.abs(_fourier(columns)) ** 2


def _slowest_direction(components: Columns) -> Float[np.ndarray, " frequencies"]:
    """The periodogram of the combination of `components` that has most of its variance at low frequencies.

    The combination is chosen on the odd frequencies and measured on the even ones, and the other way about.
    Chosen and measured on the same ones, it would find a peak in pure noise.
    """
    coefficients = _fourier(components)
    low = coefficients[: math.isqrt(len(components))]
    periodogram = np.empty(len(coefficients))
    for parity in (0, 1):
        others = low[1 - parity :: 2]
        direction = np.linalg.eigh((others.conj().T @ others).real)[1][:, -1]
        periodogram[parity::2] = np.abs(coefficients[parity::2] @ direction) ** 2
    return periodogram


def _mean_lag_of_peaks(periodograms: Periodograms) -> float:
    """The longest in ever lower bands of frequencies, so that short dependence and seasons cannot hide a peak."""
    half = len(periodograms)
    longest = 0.0
    band = half
    while band >= _FEWEST_FREQUENCIES:
        longest = max(longest, _fit_peaks(periodograms[:band], rows=2 * half).max())
        band //= _BAND_RATIO
    return longest


def _fit_peaks(periodograms: Periodograms, rows: int) -> Float[np.ndarray, " series"]:
    """Each series' mean lag as an AR(1) process plus white noise; 0 where noise alone explains it.

    The fit maximises Whittle's likelihood over a grid, with the higher frequencies gathered in bins.
    """
    band, series = periodograms.shape
    edges = np.unique(np.geomspace(1, band + 1, _BINS).round().astype(int))
    counts = np.diff(edges)
    angles = np.pi * (edges[:-1] + edges[1:] - 1) / rows
    power = np.add.reduceat(periodograms, edges[:-1] - 1, axis=0) + np.finfo(float).eps * rows

    spans, heights = np.meshgrid(np.geomspace(_SHORTEST_SPAN, rows, _GRID), np.geomspace(_LOWEST_PEAK, rows**2, _GRID))
    correlation = np.exp(-1 / spans).reshape(-1, 1)
    height = heights.reshape(-1, 1)
    spectra = 1 + height * (1 - correlation) ** 2 / (1 + correlation**2 - 2 * correlation * np.cos(angles))
    mean_lags = height / (1 + height) * 2 * correlation / (1 - correlation**2)

    log_ratios = band * np.log(power.sum(axis=0) / ((1 / spectra) @ power)) - (np.log(spectra) @ counts)[:, None]
    is_clear = log_ratios.max(axis=0) > _EVIDENCE + math.log(series)  # Bonferroni's allowance for many series
    return np.where(is_clear, mean_lags[log_ratios.argmax(axis=0), 0], 0.0)
