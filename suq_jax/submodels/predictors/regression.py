"""Least-squares regressions."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, Shaped

from suq_jax.core.errors import SuqError, check_count
from suq_jax.core.pytree import pytree
from suq_jax.core.types import Data
from suq_jax.submodels.data import as_column
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics import backend, normal_tails
from suq_jax.submodels.numerics.backend import Array, Numeric, Randomness, Shape
from suq_jax.submodels.numerics.fitting import as_float, never_zero, origin, weighted_moments
from suq_jax.submodels.predictors.supervised import as_features, regression_data, regression_score

_POLYNOMIAL_SLACK = 3.0  # Powers magnify an offset, so x is centred sooner than a linear feature is.
_SMALLEST_UNSCALED = 0.01  # standard deviation of x
_LARGEST_UNSCALED = 100
_RANK_PRECISION = 0.85  # A direction is collinear if its variance is zero to this share of the digits.


class NoisyFunction(abc.ABC):
    """A function that is also a conditional law: its value plus normal noise of standard deviation `noise`."""

    noise: Numeric

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array: ...

    def sample(
        self, key: Randomness, shape: Shape = (), *, given: Float[Array, "*batch features"]
    ) -> Float[Array, "..."]:
        mean = self._mean_of_response(given)
        return mean + self.noise * backend.normal(key, np.broadcast_shapes(shape, np.shape(mean), np.shape(self.noise)))

    def log_prob(self, value: Array, given: Float[Array, "*batch features"]) -> Array:
        """The log density of each response."""
        mean = self._mean_of_response(given)
        xp = backend.namespace(mean, self.noise, value)
        return normal_tails.log_density((xp.asarray(value) - mean) / self.noise) - xp.log(self.noise)

    def _mean_of_response(self, given: Array) -> Array:
        if isinstance(self.noise, float | int) and self.noise < 0:
            raise SuqError(f"`noise` of a {type(self).__name__} cannot be {self.noise}.")
        return self(given)


@pytree
class LinearFunction(NoisyFunction):
    """(x - centre) @ weights + intercept. A fit leaves `centre` at 0 but for features with a large offset."""

    weights: Float[Array, " features *responses"]
    intercept: Float[Numeric, "*responses"] = 0.0
    noise: Float[Numeric, "*responses"] = 0.0
    centre: Float[Numeric, "#features"] = 0.0

    def __call__(self, x: Float[Array, "*batch features"]) -> Float[Array, "..."]:
        xp = backend.namespace(self, x)
        weights = xp.asarray(self.weights)
        return backend.matmul(as_features(xp, x, len(weights)) - self.centre, weights) + self.intercept


@pytree
class PolynomialFunction(NoisyFunction):
    """The sum of coefficients[k] ((x - centre) / scale)**k, for each element of x.

    A fit leaves `centre` at 0 and `scale` at 1 unless the data's offset or units call for others.

    >>> float(PolynomialFunction([1.0, 0.0, 2.0])(3.0))
    19.0
    """

    coefficients: Float[Array, " powers"]
    noise: Numeric = 0.0
    centre: Numeric = 0.0
    scale: Numeric = 1.0

    def __call__(self, x: Float[Numeric, "*batch"]) -> Float[Array, "*batch"]:
        position = (backend.namespace(self, x).asarray(x) - self.centre) / self.scale
        value = 0.0 * position
        for power in reversed(range(len(self.coefficients))):
            value = value * position + self.coefficients[power]
        return value


@dataclasses.dataclass(frozen=True)
class Linear:
    """Learns a `LinearFunction` from `(features, responses)`, with one or several responses to a row.

    Features that are collinear in a resample get the smallest standardised coefficients that fit.
    """

    float64: ClassVar[bool] = True

    def prepare(self, data: Data) -> tuple[Self, Data]:
        return self, regression_data(data)

    def fit(self, key: PRNGKeyArray, data: Data, weights: Weights) -> LinearFunction:
        features = as_float(data[0]).reshape(len(weights), -1)
        centre = origin(*weighted_moments(features, jnp.ones(len(weights))))
        slopes, intercept, noise = _least_squares(features - centre, as_float(data[1]), as_float(weights))
        return LinearFunction(slopes, intercept, noise, centre)

    def score(self, instance: LinearFunction, data: Data) -> Mapping[str, Shaped[Array, " rows"]]:
        return regression_score(instance, data)


@dataclasses.dataclass(frozen=True)
class Polynomial:
    """Learns a `PolynomialFunction` of the given degree from `(x, y)`."""

    degree: int
    float64: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("degree", self.degree)

    def prepare(self, data: Data) -> tuple[Self, Data]:
        features, response = regression_data(data)
        x = as_column(features, "a polynomial's x")
        y = as_column(response, "a polynomial's y")
        if (distinct := len(np.unique(x))) <= self.degree:
            raise SuqError(
                f"a polynomial of degree {self.degree} needs {self.degree + 1} distinct values of x, "
                f"but the data have {distinct}."
            )
        return self, (x, y)

    def fit(self, key: PRNGKeyArray, data: Data, weights: Weights) -> PolynomialFunction:
        x = as_float(data[0])
        mean, std = weighted_moments(x, jnp.ones(len(x)))
        centre = origin(mean, std, slack=_POLYNOMIAL_SLACK)
        scale = jnp.where((std > _LARGEST_UNSCALED) | ((std > 0) & (std < _SMALLEST_UNSCALED)), std, 1.0)
        position = (x - centre) / scale
        powers = jnp.stack([position**power for power in range(1, self.degree + 1)], axis=1)
        slopes, intercept, noise = _least_squares(powers, as_float(data[1]), as_float(weights))
        return PolynomialFunction(jnp.append(intercept, slopes), noise, centre, scale)

    def score(self, instance: PolynomialFunction, data: Data) -> Mapping[str, Shaped[Array, " rows"]]:
        return regression_score(instance, data)


def _least_squares(
    features: jax.Array, response: jax.Array, weights: Float[jax.Array, " rows"]
) -> tuple[Array, Array, Array]:
    """Slopes, intercept and the root mean squared residual."""
    mean, std = weighted_moments(features, weights)
    level, _ = weighted_moments(response, weights)
    std = jnp.where(std > 0, std, jnp.inf)
    standard = (features - mean) / std
    target = (response - level).reshape(len(weights), -1)
    weighted = (weights / weights.sum()) * standard.T
    with jax.default_matmul_precision("highest"):
        cutoff = float(jnp.finfo(standard.dtype).eps) ** _RANK_PRECISION
        inverse = jnp.linalg.pinv(weighted @ standard, rtol=cutoff, hermitian=True)
        solution = inverse @ (weighted @ target)
        # One round of refinement wins back the digits that the normal equations lose.
        solution += inverse @ (weighted @ (target - standard @ solution))
        _, noise = weighted_moments((target - standard @ solution).reshape(response.shape), weights)
        slopes = (solution / std[:, None]).reshape(-1, *response.shape[1:])
        return slopes, level - mean @ slopes, never_zero(noise)
