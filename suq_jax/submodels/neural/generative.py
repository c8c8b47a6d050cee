"""What the generative learners share: the range of their values, their output layer and their scores."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from suq_jax.core.errors import SuqError, check_count, warn
from suq_jax.core.types import Data
from suq_jax.submodels.data import refuse_rows
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.neural.scaling import Scaling
from suq_jax.submodels.neural.training import NeuralLearner
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array

SCORE_DRAWS = 19
"""A value from the same law falls between the least and the greatest of 19 draws 9 times in 10."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class GenerativeLearner(NeuralLearner):
    """A learner of a law. Its samples are positive if `positive` is true, or if it is None and the data are."""

    components: int = 3
    positive: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("components", self.components)
        if not isinstance(self.positive, bool | None):
            raise SuqError(f"`positive` must be True, False or None, not {self.positive!r}.")

    def _with_range_of(self, values: np.ndarray) -> Self:
        if self.positive:
            refuse_rows(values <= 0, values, "with `positive=True`, values must be above zero")
        if self.positive is not None:
            return self
        if values.min() == 0:
            warn(
                f"The data hold zeros and nothing below, but samples of a {type(self).__name__} are continuous "
                "and will fall on both sides of zero. Pass `positive=False` to accept that, and round or clip "
                "them in the simulator."
            )
        return dataclasses.replace(self, positive=bool(values.min() > 0))

    def _scaling(self, values: Array, weights: Weights) -> Scaling:
        positive = self.positive
        if positive is None:
            if isinstance(values, jax.core.Tracer):
                raise SuqError(f"{type(self).__name__} cannot see the sign of traced data. Give `positive`.")
            positive = bool(np.nanmin(values) > 0)
        return Scaling.of(values, weights, positive=positive)


def value_data(data: Data) -> np.ndarray:
    """Values `(n,)` or `(n, d)`, from an array or from named columns."""
    if isinstance(data, Mapping) and all(np.ndim(column) == 1 for column in data.values()):
        data = np.column_stack(list(data.values())) if len(data) > 1 else next(iter(data.values()))
    if not isinstance(data, np.ndarray) or data.ndim > 2:
        raise SuqError(
            "the data must be one vector, matrix or DataFrame with a row per observation. For values that "
            "depend on features, use ConditionalVAE."
        )
    return data.astype(float)


def as_events(scaling: Scaling, values: Array) -> Array:
    """`values` with their columns on the last axis, which a scalar value gains."""
    values = backend.namespace(scaling, values).asarray(values)
    event = np.shape(scaling.centre)
    if event and values.shape[-1:] != event:
        raise SuqError(f"This model's values have {event[0]} columns, but it was given shape {values.shape}.")
    return values if event else values[..., None]


def from_events(scaling: Scaling, standard: Array) -> Array:
    """Standardised columns as values in the user's units and shape."""
    return scaling.restore(standard if np.ndim(scaling.centre) else standard[..., 0])


def forecast_score(draws: Array, values: jax.Array) -> dict[str, jax.Array]:
    """Scores of `SCORE_DRAWS` draws for each row, averaged over the columns.

    `crps` is E|X - y| - E|X - X'| / 2, in the data's units (Gneiting and Raftery 2007); lower is better.
    `coverage` is 0.9 for a model whose spread is right.
    """
    draws = draws.reshape(SCORE_DRAWS, len(values), -1)
    values = values.reshape(len(values), -1)
    between = jnp.abs(draws - jnp.roll(draws, 1, axis=0))
    crps = (jnp.abs(draws - values) - between / 2).mean(axis=0)
    covered = (draws.min(axis=0) <= values) & (values <= draws.max(axis=0))
    return {"crps": crps.mean(axis=-1), "coverage": covered.mean(axis=-1)}
