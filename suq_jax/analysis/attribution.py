"""Attribution tables: each source's part of the variance of a configuration's mean, with bounds."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float

from suq_jax.analysis.cells import Cells
from suq_jax.analysis.columns import join_columns, quotient
from suq_jax.analysis.runs import Source
from suq_jax.analysis.variance.components import Components, part_scales
from suq_jax.analysis.variance.shapley import shapley_effects
from suq_jax.analysis.variance.trees import bagged_scores, tree_scores, variance_split
from suq_jax.core.errors import RESERVED_NAMES, SuqError

ATTRIBUTION_METHODS = ("components", "shapley", "tree", "bagged")
AGGREGATES = ("mean", "tss", "output")
BOUND_DRAWS = 1024
MANY_COLUMNS = 64
"""Beyond so many, the bounds of each come from a quarter of the draws."""
ROUNDING_SHARE = 1e-6
"""Rounding in float32 makes even an additive model interact a little."""
_NODES = scipy.special.ndtr(np.linspace(-3.4, 3.4, 69))
_LOG_FREEDOMS = np.linspace(np.log(0.25), np.log(1e7), 200)
"""The chi-squared quantiles are slow to compute, so they are interpolated between these levels and freedoms."""
_SMALLEST_QUANTILE = 1e-20


@dataclasses.dataclass(frozen=True)
class Split:
    """The variance by source, then interaction (unless the sources have been given it), then noise."""

    variances: Float[np.ndarray, "parts columns"]
    plausible: Float[np.ndarray, "draws parts columns"] | None
    """Other shares that the runs support, from which the bounds come."""
    scores: Float[np.ndarray, "parts columns"] | None = None

    @classmethod
    def joined(cls, splits: Sequence[Self]) -> Self:
        """With as many draws as all of them have."""
        if draws := [split.plausible for split in splits if split.plausible is not None]:
            common = min(map(len, draws))
            splits = [dataclasses.replace(s, plausible=own[:common]) for s, own in zip(splits, draws, strict=True)]
        return join_columns(splits)

    @property
    def error(self) -> Float[np.ndarray, " columns"]:
        """The standard error of the least certain share."""
        assert self.plausible is not None
        return self.plausible.std(axis=0, dtype=float).max(axis=0)

    def without_interaction(self) -> "Split":
        """For a single source, which has none."""
        assert self.plausible is not None
        return Split(np.delete(self.variances, -2, axis=0), np.delete(self.plausible, -2, axis=1))

    def over_elements(self, elements: int) -> "Split":
        """A column for each state, with its elements' variances averaged. Those that vary most count most."""
        if elements == 1:
            return self
        variances = self.variances.reshape(len(self.variances), -1, elements)
        weights = shares_of(variances.sum(axis=0), axis=1)
        plausible = self.plausible
        if plausible is not None:
            plausible = np.einsum("dpse,se->dps", plausible.reshape(-1, *variances.shape), weights)
        scores = None if self.scores is None else self.scores.reshape(variances.shape).mean(axis=2)
        return Split(variances.mean(axis=2), plausible, scores)


def split_by_components(cells: Cells, components: Components, sources: tuple[Source, ...], columns: int) -> Split:
    """Bounds treat each component as a shifted chi-squared with its standard error and degrees of freedom.

    The KPI has so many `columns` in all.
    """
    shares = shares_of(components.variances)
    scales = part_scales(shares, np.array([source.variance_scale for source in sources]).reshape(-1, 1))
    noise = cells.noise.mean(axis=0)
    # In units of the total, float32 is precise enough for bounds.
    unit = np.abs(components.unconstrained).sum(axis=0) + components.errors.sum(axis=0) + noise
    table = _chi_squared_table(len(shares), BOUND_DRAWS if columns <= MANY_COLUMNS else BOUND_DRAWS // 4)
    places = np.interp(np.log(components.freedom), _LOG_FREEDOMS, np.arange(len(_LOG_FREEDOMS)))
    lower = np.minimum(places.astype(int), len(_LOG_FREEDOMS) - 2)
    rows = np.arange(len(shares))[:, None]
    draws = table[rows, lower]
    draws += (places - lower).astype(np.float32)[..., None] * (table[rows, lower + 1] - draws)
    draws *= quotient(components.errors * scales, unit).astype(np.float32)[..., None]
    draws += quotient(components.unconstrained * scales, unit).astype(np.float32)[..., None]
    plausible = _plausible(np.moveaxis(draws, -1, 0), quotient(noise, unit).astype(np.float32))
    return Split(np.vstack([components.variances * scales, noise]), plausible)


def split_by_shapley(design: np.ndarray, outputs: np.ndarray, sources: tuple[Source, ...], noise: float) -> Split:
    """Of one column. Bounds treat the effects as normal."""
    effects, covariance = shapley_effects(design, outputs)
    sizes, axes = np.linalg.eigh(covariance)
    normals = scipy.special.ndtri(_uniforms(len(sources), BOUND_DRAWS))
    draws = effects + normals @ (axes * np.sqrt(np.maximum(sizes, 0))).T
    scales = np.array([source.variance_scale for source in sources])
    variances = np.append(np.maximum(effects, 0) * scales, noise)
    return Split(variances[:, None], _plausible((draws * scales)[..., None], np.array([noise])))


def split_by_trees(
    cells: Cells, values: np.ndarray, sources: tuple[Source, ...], rng: np.random.Generator, trees: int | None
) -> Split:
    """Of one column, by one tree if `trees` is None. Trees absorb the interaction into the sources."""
    scores = tree_scores(cells, rng)[None] if trees is None else bagged_scores(cells, values, rng, trees)
    signal, noise, mean_square = variance_split(cells)
    informative = scores[scores.any(axis=1)]
    weights = shares_of(informative if len(informative) else scores, axis=1) * [s.variance_scale for s in sources]
    variances = np.column_stack([signal * weights, np.tile([0.0, noise], (len(weights), 1))])[..., None]
    plausible = None if trees is None else shares_of(variances, axis=1)
    return Split(variances.mean(axis=0), plausible, np.append(scores.mean(axis=0), [0.0, mean_square])[:, None])


def shares_of(variances: np.ndarray, axis: int = 0) -> np.ndarray:
    """All zero where nothing varies."""
    return quotient(variances, variances.sum(axis=axis, keepdims=True))


def attribution_table(
    split: Split, weights: Float[np.ndarray, " states"], sources: tuple[Source, ...], level: float
) -> pd.DataFrame:
    """Over all the elements, and averaged over the states with these weights."""
    split = split.over_elements(split.variances.shape[1] // len(weights))
    # A state where nothing varies has no shares to average.
    share_weights = shares_of(weights * split.variances.any(axis=0))[:, None]
    weights = shares_of(weights)[:, None]
    average = Split(
        split.variances @ weights,
        None if split.plausible is None else split.plausible @ share_weights,
        None if split.scores is None else split.scores @ weights,
    )
    columns = _figures(average, shares_of(split.variances) @ share_weights, level)
    return pd.DataFrame(columns, index=_row_names(split, sources))


def attribution_by_column(
    split: Split, axes: dict[str, int], sources: tuple[Source, ...], level: float
) -> pd.DataFrame:
    """Each column's own table. `axes` has the name and the length of each that the columns run over."""
    levels = [*(pd.RangeIndex(length, name=name) for name, length in axes.items()), _row_names(split, sources)]
    return pd.DataFrame(_figures(split, shares_of(split.variances), level), index=pd.MultiIndex.from_product(levels))


def state_weights(aggregate: str | Sequence[float] | np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """A weight for each state (row of `outputs`)."""
    if isinstance(aggregate, str):
        return np.array([row.var(axis=0, dtype=np.float64).sum() if aggregate == "tss" else 1.0 for row in outputs])
    weights = np.asarray(aggregate, float)
    if weights.shape != (len(outputs),):
        raise SuqError(f"`aggregate` needs a weight for each of the {len(outputs)} states, not shape {weights.shape}.")
    if not np.isfinite(weights).all() or weights.min() < 0 or not weights.any():
        raise SuqError("The weights in `aggregate` must be finite, none negative, and not all zero.")
    return weights


def _figures(split: Split, shares: np.ndarray, level: float) -> dict[str, np.ndarray]:
    low = high = np.full_like(shares, np.nan)
    if split.plausible is not None:
        low, high = np.quantile(split.plausible, [(1 - level) / 2, (1 + level) / 2], axis=0)
    figures = {"variance": split.variances, "share": shares, "low": np.minimum(low, shares)}
    figures["high"] = np.maximum(high, shares)
    if split.scores is not None:
        figures["score"] = split.scores
    return {name: values.T.ravel() for name, values in figures.items()}


def _row_names(split: Split, sources: tuple[Source, ...]) -> pd.Index:
    has_interaction = len(split.variances) == len(sources) + len(RESERVED_NAMES)
    names = [*(source.name for source in sources), *(RESERVED_NAMES if has_interaction else ["noise"])]
    return pd.Index(names, name="source")


@functools.cache
def _uniforms(columns: int, draws: int) -> Float[np.ndarray, "draws columns"]:
    """A fixed Latin hypercube: this is numerical integration, and states that share instances share its rows."""
    uniforms = np.tile((np.arange(draws) + 0.5) / draws, (columns, 1))
    return np.random.default_rng(0).permuted(uniforms, axis=1).T


@functools.lru_cache(maxsize=8)
def _chi_squared_table(components: int, draws: int) -> Float[np.ndarray, "components freedoms draws"]:
    """Plausible errors of a variance, in its standard errors."""
    half = np.exp(_LOG_FREEDOMS)[:, None] / 2
    quantiles = np.maximum(scipy.special.gammaincinv(half, _NODES), _SMALLEST_QUANTILE)
    errors = np.sqrt(half) * (half / quantiles - 1)
    uniforms = _uniforms(components, draws).T
    return np.stack([np.interp(uniforms, _NODES, row) for row in errors], axis=1).astype(np.float32)


def _plausible(
    draws: Float[np.ndarray, "draws components columns"], noise: Float[np.ndarray, " columns"]
) -> Float[np.ndarray, "draws parts columns"]:
    # Negative draws stay in the total, where they offset the chance excess of other small components.
    totals = np.maximum(draws.sum(axis=1, keepdims=True), 0) + noise
    shares = np.concatenate([draws, np.broadcast_to(noise, totals.shape)], axis=1)
    shares /= np.where(totals > 0, totals, np.inf)
    np.minimum(shares, 1, out=shares)
    shares *= shares > ROUNDING_SHARE
    return shares + 0.0  # Not -0.0.
