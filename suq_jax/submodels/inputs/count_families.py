"""Maximum-likelihood learners for the laws in `discrete`."""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma
from jaxtyping import Float, PRNGKeyArray

from suq_jax.core.errors import check_count
from suq_jax.core.failures import require
from suq_jax.core.types import Data, Instance
from suq_jax.submodels.checks.columns import Column
from suq_jax.submodels.data import refuse_rows
from suq_jax.submodels.inputs.discrete import (
    BernoulliDistribution,
    CategoricalDistribution,
    NegativeBinomialDistribution,
    PoissonDistribution,
)
from suq_jax.submodels.inputs.families import CompleteFamily
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics.fitting import as_float, weighted_mean, weighted_moments
from suq_jax.submodels.numerics.gamma_transform import MIN_SHAPE
from suq_jax.submodels.predictors.supervised import class_labels

_LEAST_EXCESS = 1e-4  # of the variance over the mean, as a share: what counts get that vary no more than Poisson ones
_HALVINGS = 44


@dataclasses.dataclass(frozen=True)
class CountFamily(CompleteFamily):
    """Fits a law to the whole numbers 0, 1, 2, ..."""

    def check_values(self, values: Float[np.ndarray, " rows"]) -> None:
        rule = f"{type(self).__name__} needs whole numbers of at least 0"
        refuse_rows((values < 0) | (values % 1 != 0), values, rule)

    def checked_columns(self, instance: Instance, data: Data) -> list[Column]:
        return [dataclasses.replace(column, is_whole=True) for column in super().checked_columns(instance, data)]


@dataclasses.dataclass(frozen=True)
class Poisson(CountFamily):
    """Learns a `PoissonDistribution` from counts, such as each day's demand.

    >>> from suq_jax import Bootstrap
    >>> float(Bootstrap(Poisson(), [3, 0, 4, 1]).estimate().rate)
    2.0
    """

    parameters: ClassVar[int] = 1
    alternatives: ClassVar[str] = "NegativeBinomial() if the counts vary more than their mean, or Empirical()"

    def fit(self, key: PRNGKeyArray, data: Data, weights: Weights) -> PoissonDistribution:
        return PoissonDistribution(weighted_mean(as_float(data), as_float(weights)))


@dataclasses.dataclass(frozen=True)
class NegativeBinomial(CountFamily):
    """Learns a `NegativeBinomialDistribution` from counts whose variance exceeds their mean.

    Where it does not, the likelihood grows for ever with the shape, and the law is the Poisson's in all but name.
    """

    def fit(self, key: PRNGKeyArray, data: Data, weights: Weights) -> NegativeBinomialDistribution:
        counts = as_float(data)
        weights = as_float(weights)
        mean, std = weighted_moments(counts, weights)
        largest = jnp.maximum(mean, 1) / _LEAST_EXCESS

        def halve(_: int, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            low, high = bounds
            shape = jnp.sqrt(low * high)
            slope = weighted_mean(digamma(counts + shape) - digamma(shape), weights) - jnp.log1p(mean / shape)
            return jnp.where(slope > 0, shape, low), jnp.where(slope > 0, high, shape)

        found, _ = jax.lax.fori_loop(0, _HALVINGS, halve, (jnp.full_like(mean, MIN_SHAPE / 2), largest))
        shape = jnp.where(std**2 > mean, found, largest)
        message = f"The negative binomial's shape is below {MIN_SHAPE}. Try Empirical."
        return require(shape >= MIN_SHAPE, message, NegativeBinomialDistribution(mean, shape))

    def checked_columns(self, instance: Instance, data: Data) -> list[Column]:
        (column,) = super().checked_columns(instance, data)
        if column.values.var() > column.values.mean():
            return [column]
        # At the family's edge, the shape is no longer free.
        return [dataclasses.replace(column, law=PoissonDistribution(instance.mean), parameters=1)]


@dataclasses.dataclass(frozen=True)
class Bernoulli(CountFamily):
    """Learns a `BernoulliDistribution` from True and False, or 1 and 0."""

    parameters: ClassVar[int] = 1

    def check_values(self, values: Float[np.ndarray, " rows"]) -> None:
        refuse_rows((values != 0) & (values != 1), values, "Bernoulli needs True or False, or 1 or 0")

    def fit(self, key: PRNGKeyArray, data: Data, weights: Weights) -> BernoulliDistribution:
        return BernoulliDistribution(weighted_mean(as_float(data), as_float(weights)))

    def checked_columns(self, instance: Instance, data: Data) -> list[Column]:
        return [Column(data, is_whole=True)]  # The law is the data's own, so it cannot misfit.


@dataclasses.dataclass(frozen=True)
class Categorical(CountFamily):
    """Learns a `CategoricalDistribution` from classes numbered 0, 1, ...

    Args:
        classes: How many there are. Give it if the data may lack the last.
    """

    classes: int | None = None

    def __post_init__(self) -> None:
        if self.classes is not None:
            check_count("classes", self.classes, 2)

    def prepare(self, data: Data) -> tuple[Self, Data]:
        values = super().prepare(data)[1]
        return dataclasses.replace(self, classes=class_labels(values, self.classes)[1]), values

    def fit(self, key: PRNGKeyArray, data: Data, weights: Weights) -> CategoricalDistribution:
        totals = jnp.bincount(jnp.asarray(data).astype(int), as_float(weights), length=self.classes)
        return CategoricalDistribution(totals / totals.sum())

    def checked_columns(self, instance: Instance, data: Data) -> list[Column]:
        return [Column(data, is_whole=True)]
