"""What follows from the part of a KPI that is linear in its resamples. See `submodels.resampling.influence`."""

import dataclasses

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from suq_jax.analysis.columns import dot, quotient
from suq_jax.analysis.runs import Source

INSTANCES_PER_MEAN = 4
"""The fewest from which to regress a KPI on the means of a source's resamples."""
COLLINEAR = 1e-12


@dataclasses.dataclass(frozen=True)
class LinearPart:
    acceleration: Float[np.ndarray, " columns"]
    """As in BCa: how the estimate's standard error grows with its value."""
    chance_offset: Float[np.ndarray, " columns"]
    """In normal scores: how far the resamples that happened to be drawn lie to one side of the data."""


def linear_part(
    denoised: Float[np.ndarray, "configurations columns"],
    design: Int[np.ndarray, "configurations sources"],
    sources: tuple[Source, ...],
) -> LinearPart:
    usable = [
        (source.influence[0][column], source.influence[1])
        for source, column in zip(sources, design.T, strict=True)
        if source.influence and len(np.unique(column)) >= INSTANCES_PER_MEAN * len(source.influence[1])
    ]
    if not usable:
        return LinearPart(*np.zeros((2, denoised.shape[1])))
    # Normal scores stand for the KPI, whose own curvature has no part in this.
    scores = _normal_scores(denoised)
    means = np.column_stack([means for means, _ in usable]).astype(float)
    slopes = np.linalg.pinv(means - means.mean(axis=0), COLLINEAR) @ scores
    # Over all resamples the means have unit variance. The rest of the scores is taken to be symmetric.
    slopes = quotient(slopes, np.sqrt(dot(slopes, slopes) + np.var(scores - means @ slopes, axis=0)))
    each = np.split(slopes, np.cumsum([len(third) for _, third in usable])[:-1])
    skewness = sum(
        np.einsum("ijc,ic,jc->c", third @ own, own, own) for (_, third), own in zip(usable, each, strict=True)
    )
    return LinearPart(np.asarray(skewness) / 6, means.mean(axis=0) @ slopes)


def _normal_scores(values: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows columns"]:
    """Of the ranks, which ties share."""
    rows = np.ascontiguousarray(values.T)
    order = np.argsort(rows, axis=1)
    is_tied = np.diff(np.take_along_axis(rows, order, axis=1), axis=1) == 0
    places = np.arange(len(values))
    first = np.maximum.accumulate(np.where(np.insert(is_tied, 0, False, axis=1), 0, places), axis=1)
    after = np.where(np.insert(is_tied, len(values) - 1, False, axis=1), len(values), places)
    last = np.minimum.accumulate(after[:, ::-1], axis=1)[:, ::-1]
    by_half_rank = scipy.special.ndtri((np.arange(2 * len(values) - 1) + 1) / (2 * len(values)))
    np.put_along_axis(scores := np.empty_like(rows), order, by_half_rank[first + last], axis=1)
    return scores.T
