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

from suq_jax.analysis.columns import map_columns, quotient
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


def fit_thresholds(runs: Runs, values: ByRun, level: float) -> Thresholds:
    starts = np.cumsum(runs.counts) - runs.counts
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
    is_certain = (values == np.repeat(values[starts], runs.counts, axis=0)).all(axis=0) & (runs.counts.max() > 1)
    return _where(is_certain, Thresholds(values, np.zeros_like(values), best.is_beyond), best)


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
