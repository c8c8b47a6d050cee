"""A guess at each configuration's quantile, which its own few replications could never show.

The configurations are taken to differ in location and scale, either of the KPI or of its logarithm, or not at all:
whichever fits the quantile best. The standardised runs are then pooled for their quantile.
"""

import dataclasses
import functools
from typing import TypeAlias

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from suq_jax.analysis.columns import adder, map_columns, quotient
from suq_jax.analysis.estimates import Estimates
from suq_jax.analysis.runs import Runs

ByRun: TypeAlias = Float[np.ndarray, "runs columns"]

SMALLEST_SCALE = 0.1
"""The least that is guessed for a configuration's, as a multiple of the average one."""
WIDEST_WINDOW = 0.6
"""In normal scores, to each side of the quantile, for its density. The window narrows as runs are added."""


@dataclasses.dataclass(frozen=True)
class Thresholds:
    values: ByRun
    """The quantile of each run's configuration."""
    slopes: ByRun
    """How fast that grows with its level: one over the density."""
    is_beyond: Bool[np.ndarray, "runs columns"]


def true_means(runs: Runs, values: ByRun) -> ByRun:
    """The mean of each run's configuration, with the noise taken out."""
    if len(runs.counts) == 1:
        return np.broadcast_to(values.mean(axis=0), values.shape)
    outputs = values.reshape(len(values), runs.states, -1).swapaxes(0, 1)
    return np.repeat(Estimates({"design": runs.with_outputs({"": outputs})}, "").true_means, runs.counts, axis=0)


def has_noise(runs: Runs, values: ByRun) -> Bool[np.ndarray, " columns"]:
    """Whether a configuration's replications differ, or may do."""
    starts = np.cumsum(runs.counts) - runs.counts
    return (values != np.repeat(values[starts], runs.counts, axis=0)).any(axis=0) | (runs.counts.max() == 1)


def fit_thresholds(runs: Runs, values: ByRun, level: float) -> Thresholds:
    best = _pooled(runs, values, np.zeros_like(values), np.ones_like(values), level)
    if len(runs.counts) == 1:
        return best
    rivals = [_of_location_and_scale(runs, values, level)]
    if (is_positive := values.min(axis=0) > 0).any():
        logarithmic = _of_location_and_scale(runs, np.log(np.where(is_positive, values, 1.0)), level)
        quantiles = np.where(is_positive, np.exp(logarithmic.values), np.inf)
        rivals.append(Thresholds(quantiles, logarithmic.slopes * np.exp(logarithmic.values), logarithmic.is_beyond))
    for rival in rivals:
        best = _where(_check_loss(values, rival, level) < _check_loss(values, best, level), rival, best)
    return _within_runs(runs, values, best)


def guided_thresholds(runs: Runs, values: ByRun, level: float, guide: Runs, known: Thresholds) -> Thresholds:
    """For runs that use each instance once: those `known` for a larger design, moved to fit these runs together."""
    slopes = carried(guide, known.slopes, runs)
    scales = np.maximum(quotient(slopes, known.slopes.mean(axis=0), 1.0), SMALLEST_SCALE)
    return _within_runs(runs, values, _pooled(runs, values, carried(guide, known.values, runs), scales, level))


def carried(guide: Runs, guesses: ByRun, runs: Runs) -> ByRun:
    """The main effects in a design's `guesses`, at other runs in which some of its sources vary."""
    names = [source.name for source in guide.sources]
    pieces = []
    for state, own in enumerate(np.split(guesses, runs.states, axis=1)):
        mean = own.mean(axis=0)
        piece = np.tile(mean, (len(runs.counts), 1))
        for source, instances in zip(runs.sources, runs.design_at(state).T, strict=True):
            used = np.repeat(guide.design_at(state)[:, names.index(source.name)], guide.counts)
            totals = adder(used, len(source.labels))
            piece += quotient(totals @ (own - mean), totals.sum(axis=1)[:, None])[instances]
        pieces.append(np.repeat(piece, runs.counts, axis=0))
    return np.hstack(pieces)


def _within_runs(runs: Runs, values: ByRun, best: Thresholds) -> Thresholds:
    # A guess from location and scale knows nothing of a floor or a cap.
    best = dataclasses.replace(best, values=best.values.clip(values.min(axis=0), values.max(axis=0)))
    return _where(has_noise(runs, values), best, Thresholds(values, np.zeros_like(values), best.is_beyond))


def _of_location_and_scale(runs: Runs, values: ByRun, level: float) -> Thresholds:
    locations = true_means(runs, values)
    distances = np.abs(values - locations)
    scales = np.maximum(true_means(runs, distances), SMALLEST_SCALE * distances.mean(axis=0))
    return _pooled(runs, values, locations, scales, level)


def _pooled(runs: Runs, values: ByRun, locations: ByRun, scales: ByRun, level: float) -> Thresholds:
    standard = quotient(values - locations, scales)
    score = scipy.special.ndtri(level)
    window = min(WIDEST_WINDOW, (min(level, 1 - level) * runs.independent_runs) ** (-1 / 3))
    levels = [scipy.special.ndtr(score - window), level, scipy.special.ndtr(score + window)]
    below, quantile, above = np.quantile(standard, levels, axis=0, method="inverted_cdf")
    density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
    return Thresholds(
        locations + scales * quantile, scales * (above - below) / (2 * window * density), standard > quantile
    )


def _check_loss(values: ByRun, thresholds: Thresholds, level: float) -> Float[np.ndarray, " columns"]:
    excess = values - thresholds.values
    return np.maximum(level * excess, (level - 1) * excess).mean(axis=0)


def _where(columns: Bool[np.ndarray, " columns"], chosen: Thresholds, otherwise: Thresholds) -> Thresholds:
    return map_columns(functools.partial(np.where, columns), chosen, otherwise)
