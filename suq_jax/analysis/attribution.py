"""Attribution tables: each source's part of the variance of a configuration's mean, with bounds."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.special

from suq_jax.analysis.runs import Cells, Source
from suq_jax.analysis.variance.components import Components, part_scales
from suq_jax.analysis.variance.shapley import shapley_effects
from suq_jax.analysis.variance.trees import bagged_scores, tree_scores, variance_split
from suq_jax.core.errors import RESERVED_NAMES, SuqError

ATTRIBUTION_METHODS = ("components", "shapley", "tree", "bagged")
AGGREGATES = ("mean", "tss", "output")
BOUND_DRAWS = 1024
ROUNDING_SHARE = 1e-6
"""Rounding in float32 makes even an additive model interact a little."""
_NODES = scipy.special.ndtr(np.linspace(-3.4, 3.4, 69))
"""The chi-squared quantiles are slow to compute, so they are interpolated between these levels."""


@dataclasses.dataclass(frozen=True)
class Split:
    """One state's variance by source, then interaction (unless the sources have been given it), then noise."""

    variances: np.ndarray
    plausible: np.ndarray | None
    """Rows of other shares that the runs support, from which the bounds come."""
    scores: np.ndarray | None = None

    @property
    def error(self) -> float:
        """The standard error of the least certain share."""
        return np.nan if self.plausible is None else float(self.plausible.std(axis=0).max())

    def without_interaction(self) -> "Split":
        """For a single source, which has none."""
        return Split(
            np.delete(self.variances, -2), None if self.plausible is None else np.delete(self.plausible, -2, 1)
        )


def split_by_components(cells: Cells, components: Components, sources: tuple[Source, ...]) -> Split:
    """Bounds treat each component as a shifted chi-squared with its standard error and degrees of freedom."""
    half = components.freedom / 2
    size = components.errors * np.sqrt(half)
    inverse_chi_squared = half / scipy.special.gammaincinv(half, _NODES[:, None])
    columns = zip(_uniforms(len(half)).T, inverse_chi_squared.T, strict=True)
    ratios = np.column_stack([np.interp(uniforms, _NODES, quantiles) for uniforms, quantiles in columns])
    draws = components.unconstrained - size + size * ratios
    scales = part_scales(shares_of(components.variances), np.array([source.variance_scale for source in sources]))
    noise = cells.noise.mean()
    return _with_noise(components.variances * scales, draws * scales, noise)


def split_by_shapley(design: np.ndarray, outputs: np.ndarray, sources: tuple[Source, ...], noise: float) -> Split:
    """Bounds treat the effects as normal."""
    effects, covariance = shapley_effects(design, outputs)
    sizes, axes = np.linalg.eigh(covariance)
    draws = effects + scipy.special.ndtri(_uniforms(len(sources))) @ (axes * np.sqrt(np.maximum(sizes, 0))).T
    scales = np.array([source.variance_scale for source in sources])
    return _with_noise(np.maximum(effects, 0) * scales, draws * scales, noise)


@functools.cache
def _uniforms(columns: int) -> np.ndarray:
    """A fixed Latin hypercube: this is numerical integration, and states that share instances share its rows."""
    uniforms = np.tile((np.arange(BOUND_DRAWS) + 0.5) / BOUND_DRAWS, (columns, 1))
    return np.random.default_rng(0).permuted(uniforms, axis=1).T


def _with_noise(variances: np.ndarray, draws: np.ndarray, noise: float) -> Split:
    # Negative draws stay in the total, where they offset the chance excess of other small components.
    totals = np.maximum(draws.sum(axis=1), 0) + noise
    draws = np.column_stack([draws, np.full(len(draws), noise)])
    shares = np.minimum(draws / np.where(totals > 0, totals, np.inf)[:, None], 1)
    return Split(np.append(variances, noise), np.where(shares > ROUNDING_SHARE, shares, 0.0))


def split_by_trees(
    cells: Cells, values: np.ndarray, sources: tuple[Source, ...], rng: np.random.Generator, trees: int | None
) -> Split:
    """One tree if `trees` is None. Trees absorb the interaction into the sources."""
    scores = tree_scores(cells, rng)[None] if trees is None else bagged_scores(cells, values, rng, trees)
    signal, noise, mean_square = variance_split(cells)
    informative = scores[scores.any(axis=1)]
    weights = shares_of(informative if len(informative) else scores) * [s.variance_scale for s in sources]
    variances = np.column_stack([signal * weights, np.tile([0.0, noise], (len(weights), 1))])
    plausible = None if trees is None else shares_of(variances)
    return Split(variances.mean(axis=0), plausible, np.append(scores.mean(axis=0), [0.0, mean_square]))


def shares_of(variances: np.ndarray) -> np.ndarray:
    """Along the last axis; all zero where nothing varies."""
    total = variances.sum(axis=-1, keepdims=True)
    return variances / np.where(total > 0, total, 1.0)


def attribution_table(
    splits: Sequence[Split], weights: np.ndarray, sources: tuple[Source, ...], level: float
) -> pd.DataFrame:
    """The weighted average over states."""
    variances = np.array([split.variances for split in splits])
    # A state where nothing varies has no shares to average.
    share_weights = shares_of(weights * variances.any(axis=1))
    columns = {"variance": shares_of(weights) @ variances, "share": share_weights @ shares_of(variances)}
    draws = [split.plausible for split in splits if split.plausible is not None]
    if draws:
        common = min(map(len, draws))
        shares = np.tensordot(share_weights, [rows[:common] for rows in draws], axes=1)
        low, high = np.quantile(shares, [(1 - level) / 2, (1 + level) / 2], axis=0)
        columns |= {"low": np.minimum(low, columns["share"]), "high": np.maximum(high, columns["share"])}
    else:
        columns |= dict.fromkeys(["low", "high"], np.full(variances.shape[1], np.nan))
    if splits[0].scores is not None:
        columns["score"] = shares_of(weights) @ np.array([split.scores for split in splits])
    has_interaction = variances.shape[1] == len(sources) + len(RESERVED_NAMES)
    names = [*(source.name for source in sources), *(RESERVED_NAMES if has_interaction else ["noise"])]
    return pd.DataFrame(columns, index=pd.Index(names, name="source"))


def state_weights(aggregate: str | Sequence[float] | np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """A weight for each state (row of `outputs`)."""
    if isinstance(aggregate, str):
        return np.array([row.var(dtype=np.float64) if aggregate == "tss" else 1.0 for row in outputs])
    weights = np.asarray(aggregate, float)
    if weights.shape != (len(outputs),):
        raise SuqError(f"`aggregate` needs a weight for each of the {len(outputs)} states, not shape {weights.shape}.")
    if not np.isfinite(weights).all() or weights.min() < 0 or not weights.any():
        raise SuqError("The weights in `aggregate` must be finite, none negative, and not all zero.")
    return weights
