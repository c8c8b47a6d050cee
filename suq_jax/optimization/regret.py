"""What a choice is expected to lose to the true best candidate, and how much of that more data would win back."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from suq_jax.analysis.runs import Source

NORMAL_PAIRS = 8192
REVEALED = {"data_doubled": 0.5, "known": 1.0}
"""The share of a source's variance by which its estimate would move. As many data again halve what is left."""


def value_of_data(
    gaps: Float[np.ndarray, "candidates configurations"],
    centres: Float[np.ndarray, " candidates"],
    sources: Sequence[Source],
    design: Int[np.ndarray, "configurations sources"],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """By source, largest first: the expected fall in regret from choosing again after learning more of it alone.

    The gaps are expected to be `centres`, and are taken to move with a source's main effect, as normal variables.
    """
    half = rng.standard_normal((len(gaps), NORMAL_PAIRS))
    normals = np.concatenate([half, -half], axis=1)
    rows = {}
    for source, instances in zip(sources, design.T, strict=True):
        sizes, axes = np.linalg.eigh(source.variance_scale * _main_effect_covariance(gaps, instances))
        moves = axes * np.sqrt(np.maximum(sizes, 0)) @ normals
        bests = [(centres[:, None] + share**0.5 * moves).min(axis=0).mean() for share in REVEALED.values()]
        rows[source.name] = np.maximum(centres.min() - np.array(bests), 0)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=list(REVEALED)).rename_axis("source")
    return table.sort_values("known", ascending=False, kind="stable")


def _main_effect_covariance(
    gaps: Float[np.ndarray, "candidates configurations"], instances: Int[np.ndarray, " configurations"]
) -> Float[np.ndarray, "candidates candidates"]:
    """By one-way analysis of variance, which takes out what the noise and the other sources add."""
    _, groups, counts = np.unique(instances, return_inverse=True, return_counts=True)
    total = len(instances)
    deviations = gaps - gaps.mean(axis=1, keepdims=True)
    means = np.array([np.bincount(groups, row) for row in deviations]) / counts
    residuals = deviations - means[:, groups]
    within = residuals @ residuals.T / max(total - len(counts), 1)
    return (means * counts @ means.T - (len(counts) - 1) * within) / (total - (counts**2).sum() / total)
