"""What follows from the part of a KPI that is linear in its resamples. See `submodels.resampling.influence`."""

import dataclasses

import numpy as np
import pandas as pd
import scipy.special

from suq_jax.analysis.runs import Source
from suq_jax.analysis.variance.components import Components

INSTANCES_PER_MEAN = 4
"""The fewest from which to regress a KPI on the means of a source's resamples."""


@dataclasses.dataclass(frozen=True)
class LinearPart:
    acceleration: float = 0.0
    """As in BCa: how the estimate's standard error grows with its value."""
    chance_offset: float = 0.0
    """In normal scores: how far the resamples that happened to be drawn lie to one side of the data."""


def linear_part(components: Components, sources: tuple[Source, ...]) -> LinearPart:
    usable = [
        (source.influence[0][column], source.influence[1])
        for source, column in zip(sources, components.design.T, strict=True)
        if source.influence and len(np.unique(column)) >= INSTANCES_PER_MEAN * len(source.influence[1])
    ]
    if not usable or not components.denoised.any():
        return LinearPart()
    # Normal scores stand for the KPI, whose own curvature has no part in this.
    ranks = pd.Series(components.denoised).rank().to_numpy()
    scores = scipy.special.ndtri((ranks - 0.5) / len(ranks))
    means = np.column_stack([means for means, _ in usable])
    slopes = np.linalg.lstsq(means - means.mean(axis=0), scores)[0]
    # Over all resamples the means have unit variance. The rest of the scores is taken to be symmetric.
    slopes /= np.sqrt(slopes @ slopes + np.var(scores - means @ slopes))
    each = np.split(slopes, np.cumsum([len(third) for _, third in usable])[:-1])
    skewness = sum(third @ own @ own @ own for (_, third), own in zip(usable, each, strict=True))
    return LinearPart(float(skewness / 6), float(means.mean(axis=0) @ slopes))
