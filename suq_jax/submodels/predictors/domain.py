"""Where a surrogate has seen data, and so whether a call asks it to extrapolate.

A call is outside if some feature is beyond its range, or if it is far from every row, as in a gap or off the line of
two features that move together. A few rows stand for all: each in turn is the farthest from those chosen before.
"""

from collections.abc import Hashable, Mapping
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float, Int

from suq_jax.core.errors import SuqError
from suq_jax.core.pytree import pytree
from suq_jax.core.types import Data
from suq_jax.submodels.data import as_rows
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array
from suq_jax.submodels.predictors.estimators import EstimatorLearner, is_estimator
from suq_jax.submodels.predictors.supervised import split_response

NO_CALL, INSIDE, FAR, BEYOND = range(4)
"""The codes of a call. `BEYOND + j` is for feature j."""

Categories: TypeAlias = dict[Hashable, list[Hashable]]

LANDMARKS = 64
_ROWS_PER_LANDMARK = 4  # at least, so that the other rows show how far a new one may lie
_MOST_ROWS = 4096
_REACH = 2.0  # times the distance of the farthest row
_LEAST_REACH = 0.5  # standard deviations
_ROUNDING = 2e-7  # of float32
_CONFIDENCE = 0.99


@pytree
class Domain:
    low: Float[Array, " features"]
    high: Float[Array, " features"]
    scale: Float[Array, " features"]
    """Infinite for a feature that is constant or not a number."""
    landmarks: Float[Array, "landmarks features"]
    reach: Float[Array, ""]
    chance: Float[Array, ""]
    """The most that new rows from the same source would plausibly put outside, as a share."""

    @classmethod
    def of(cls, features: pd.DataFrame) -> Self:
        numeric = features.apply(_as_numbers)
        is_known = np.array(numeric.notna().any())
        x = numeric.fillna(numeric.median()).fillna(0).to_numpy(float)
        slack = _ROUNDING * np.abs(x).max(axis=0)
        is_known |= features.columns.isin(list(categories(features)))  # See `as_calls`.
        low = np.where(is_known, x.min(axis=0) - slack, -np.inf)
        high = np.where(is_known, x.max(axis=0) + slack, np.inf)
        scale = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
        # Each extreme that only one row has leaves about one new row in n + 1 beyond it.
        extremes = sum(np.count_nonzero((x == end).sum(axis=0) == 1) for end in (x.min(axis=0), x.max(axis=0)))
        rows = len(x)

        x = x[np.random.default_rng(0).permutation(len(x))[:_MOST_ROWS]]
        standard = (x - x.mean(axis=0)) / scale
        chosen = [int((standard**2).sum(axis=1).argmin())]
        nearest = ((standard - standard[chosen[0]]) ** 2).sum(axis=1)
        while len(chosen) < min(LANDMARKS, len(x) // _ROWS_PER_LANDMARK):
            chosen.append(int(nearest.argmax()))
            nearest = np.minimum(nearest, ((standard - standard[chosen[-1]]) ** 2).sum(axis=1))
        # Rows on a grid leave its cells empty, and yet a call within one only interpolates.
        steps = [np.median(np.diff(levels)) for levels in map(np.unique, standard.T) if len(levels) > 1]
        reach = max(_REACH * np.sqrt(nearest.max()), _LEAST_REACH, (1 + _ROUNDING) * np.linalg.norm(steps) / 2)
        # So does each landmark that is out of reach of all the others, as in a heavy tail.
        apart = np.linalg.norm(standard[chosen, None] - standard[chosen], axis=-1) > reach
        lonely = extremes + np.count_nonzero(apart.sum(axis=0) == max(len(chosen) - 1, 1))
        chance = scipy.special.betaincinv(1 + lonely, max(rows - lonely, 1), _CONFIDENCE)
        return cls(low, high, scale, x[np.resize(chosen, LANDMARKS)], np.asarray(reach), np.asarray(chance))

    def codes(self, x: Float[Array, "*calls features"]) -> Int[Array, "*calls"]:
        """A feature that is NaN is missing, and the call is judged by its others."""
        xp = backend.namespace(self, x)
        is_beyond = (x < self.low) | (x > self.high)
        squares = xp.nansum(((x[..., None, :] - self.landmarks) / self.scale) ** 2, axis=-1).min(axis=-1)
        within = xp.where(squares > self.reach**2, FAR, INSIDE)
        return xp.where(is_beyond.any(axis=-1), BEYOND + is_beyond.argmax(axis=-1), within)


def training_features(submodel: object) -> pd.DataFrame | None:
    """A column for each feature, in the order of a call. None unless the data are features and responses."""
    data = getattr(submodel, "data", None)
    learner = getattr(submodel, "learner", None)
    if not (isinstance(data, tuple) or (isinstance(data, Mapping | pd.DataFrame) and "y" in data)):
        return None
    try:
        if is_estimator(learner):
            return pd.DataFrame(EstimatorLearner(learner).prepare(data)[1][0])
        features = split_response(as_rows(data))[0]
    except SuqError:
        return None
    named = data[0] if isinstance(data, tuple) else {name: None for name in data if name != "y"}
    has_names = isinstance(named, Mapping | pd.DataFrame) and len(list(named)) == features.shape[1]
    return pd.DataFrame(features, columns=list(named) if has_names else None)


def categories(features: pd.DataFrame) -> Categories:
    """The values of each feature that is not a number."""
    return {
        name: column.unique().tolist()
        for name, column in features.items()
        if column.notna().any() and _as_numbers(column).isna().all()
    }


def as_calls(x: Data, columns: pd.Index, seen: Categories) -> Float[np.ndarray, "calls features"] | None:
    """What a plain Python simulator passed, as rows of numbers. None if it is no such thing.

    A category becomes 0 if it was `seen` in the data, and otherwise 1, which is beyond its range.
    """
    if isinstance(x, Mapping | pd.Series | pd.DataFrame) and all(name in x for name in columns):
        x = np.stack([np.asarray(x[name], object) for name in columns], axis=-1)
    array = np.asarray(x)
    if not array.size or (len(columns) > 1 and array.shape[-1:] != (len(columns),)):
        return None
    array = array.reshape(-1, len(columns))
    if not seen and array.dtype.kind in "biuf":
        return array.astype(float)
    table = pd.DataFrame(array, columns=columns)
    numbers = [~column.isin(seen[name]) if name in seen else _as_numbers(column) for name, column in table.items()]
    return np.column_stack(numbers).astype(float)


def _as_numbers(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column, errors="coerce").astype(float)
