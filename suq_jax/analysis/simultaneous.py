"""Intervals that hold together: each is taken at a level raised for the correlation of their errors."""

import numpy as np
import scipy.special
from jaxtyping import Float

from suq_jax.analysis.columns import quotient
from suq_jax.analysis.estimates import Batch, Estimates

DRAWS = 2**14
COLUMNS_AT_ONCE = 256
RUNS_FOR_CORRELATION = 256
NEGLIGIBLE_LENGTH = 1e-7
"""Beside the longest, this is rounding error."""


def level_of_each(directions: Float[np.ndarray, "normals errors"], level: float) -> float:
    """The level at which intervals for errors `z @ directions`, with z standard normal, hold together at `level`."""
    lengths = np.linalg.norm(directions, axis=0)
    counts = lengths > NEGLIGIBLE_LENGTH * lengths.max()
    if counts.sum() < 2:
        return level
    directions = np.asarray(np.linalg.qr(directions[:, counts] / lengths[counts], mode="r"), np.float32)
    # This is numerical integration, so the draws are fixed.
    normals = np.random.default_rng(0).standard_normal((DRAWS, len(directions)), np.float32)
    starts = range(0, directions.shape[1], COLUMNS_AT_ONCE)
    pieces = [np.abs(normals @ directions[:, start : start + COLUMNS_AT_ONCE]).max(axis=1) for start in starts]
    each = scipy.special.erf(float(np.quantile(np.max(pieces, axis=0), level)) / 2**0.5)
    return float(np.clip(each, level, level ** (1 / counts.sum())))  # Sidak's level always suffices.


def simultaneous_level(estimates: Estimates, level: float) -> float:
    """For every column's calibrated interval.

    States with designs of their own, and rare events, do not show their correlation. They count as independent,
    which errs on the wide side.
    """
    spread = estimates.spread
    signal = spread.parts.sum(axis=0) * spread.signal
    signal_share = quotient(signal, signal + spread.centre_variance)
    batches = len(estimates.batches)
    pieces = zip(estimates.batches, np.split(signal_share, batches), np.split(spread.is_rare, batches), strict=True)
    return max(level_of_each(_directions(*piece), level ** (1 / batches)) for piece in pieces)


def _directions(batch: Batch, signal_share: np.ndarray, is_rare: np.ndarray) -> Float[np.ndarray, "normals columns"]:
    runs = batch.estimates.runs
    configuration = np.repeat(np.arange(len(runs.counts)), runs.counts)
    distinct = np.arange(len(configuration)) if runs.streams is None else np.unique(runs.streams, return_index=True)[1]
    sample = distinct[:: -(-len(distinct) // RUNS_FOR_CORRELATION)]
    noise = batch.values(runs)[sample] - batch.cells.means[configuration[sample]]
    denoised = batch.components.denoised
    directions = [
        quotient(denoised, np.linalg.norm(denoised, axis=0)) * np.sqrt(signal_share) * ~is_rare,
        quotient(noise, np.linalg.norm(noise, axis=0)) * np.sqrt(1 - signal_share) * ~is_rare,
        np.flatnonzero(is_rare)[:, None] == np.arange(len(is_rare)),
    ]
    return np.vstack(directions)
