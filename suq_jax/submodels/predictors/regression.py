"""Least-squares regressions."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from suq_jax.core.errors import SuqError, check_count
from suq_jax.core.pytree import pytree
from suq_jax.submodels.data import as_column
from suq_jax.submodels.inputs.distributions import NormalDistribution
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array, Randomness, Shape
from suq_jax.submodels.numerics.fitting import as_float, never_zero, origin, weighted_moments
from suq_jax.submodels.predictors.supervised import as_features, regression_data, regression_score


class NoisyFunction(abc.ABC):
    """A function that is also a conditional law: its value plus normal noise of standard deviation `noise`."""

    noise: Array

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array: ...

    def sample(self, key: Randomness, shape: Shape = (), *, given: Array) -> Array:
        return NormalDistribution(self(given), self.noise).sample(key, shape)

    def log_prob(self, value: Array, given: Array) -> Array:
        """The log density of each response."""
        return NormalDistribution(self(given), self.noise).log_prob(value)


@pytree
class LinearFunction(NoisyFunction):
    """(x - centre) @ weights + intercept. A fit leaves `centre` at 0 but for features with a large offset."""

    weights: Array
    intercept: Array = 0.0
    noise: Array = 0.0
    centre: Array = 0.0

    def __call__(self, x: Array) -> Array:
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

    coefficients: Array
    noise: Array = 0.0
    centre: Array = 0.0
    scale: Array = 1.0

    def __call__(self, x: Array) -> Array:
        position = (backend.namespace(self, x).asarray(x) - self.centre) / self.scale
        value = 0.0
        for power in reversed(range(len(self.coefficients))):
            value = value * position + self.coefficients[power]
        return value


@dataclasses.dataclass(frozen=True)
class Linear:
    """Learns a `LinearFunction` from `(features, responses)`, with one or several responses to a row.

    Features that are collinear in a resample get the smallest standardised coefficients that fit.
    """

    float64: ClassVar[bool] = True

    def prepare(self, data: Any) -> tuple[Self, Any]:
        return self, regression_data(data)

    def fit(self, key: jax.Array, data: Any, weights: Array) -> LinearFunction:
        features = as_float(data[0]).reshape(len(weights), -1)
        centre = origin(*weighted_moments(features, jnp.ones(len(weights))))
        slopes, intercept, noise = _least_squares(features - centre, as_float(data[1]), as_float(weights))
        return LinearFunction(slopes, intercept, noise, centre)

    def score(self, instance: LinearFunction, data: Any) -> dict[str, Array]:
        return regression_score(instance, data)


@dataclasses.dataclass(frozen=True)
class Polynomial:
    """Learns a `PolynomialFunction` of the given degree from `(x, y)`."""

    degree: int
    float64: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("degree", self.degree)

    def prepare(self, data: Any) -> tuple[Self, Any]:
        features, response = regression_data(data)
        x, y = as_column(features, "a polynomial's x"), as_column(response, "a polynomial's y")
        if (distinct := len(np.unique(x))) <= self.degree:
            raise SuqError(
                f"a polynomial of degree {self.degree} needs {self.degree + 1} distinct values of x, "
                f"but the data have {distinct}."
            )
        return self, (x, y)

    def fit(self, key: jax.Array, data: Any, weights: Array) -> PolynomialFunction:
        x = as_float(data[0])
        mean, std = weighted_moments(x, jnp.ones(len(x)))
        centre = origin(mean, std, slack=3.0)
        scale = jnp.where((std > 100) | ((std > 0) & (std < 0.01)), std, 1.0)
        position = (x - centre) / scale
        powers = jnp.stack([position**power for power in range(1, self.degree + 1)], axis=1)
        slopes, intercept, noise = _least_squares(powers, as_float(data[1]), as_float(weights))
        return PolynomialFunction(jnp.append(intercept, slopes), noise, centre, scale)

    def score(self, instance: PolynomialFunction, data: Any) -> dict[str, Array]:
        return regression_score(instance, data)


def _least_squares(features: jax.Array, response: jax.Array, weights: jax.Array) -> tuple[Array, Array, Array]:
    """Slopes, intercept and the root mean squared residual."""
    (mean, std), (level, _) = weighted_moments(features, weights), weighted_moments(response, weights)
    std = jnp.where(std > 0, std, jnp.inf)
    standard, target = (features - mean) / std, (response - level).reshape(len(weights), -1)
    weighted = (weights / weights.sum()) * standard.T
    with jax.default_matmul_precision("highest"):
        cutoff = float(jnp.finfo(standard.dtype).eps) ** 0.85
        inverse = jnp.linalg.pinv(weighted @ standard, rtol=cutoff, hermitian=True)
        solution = inverse @ (weighted @ target)
        # One round of refinement wins back the digits that the normal equations lose.
        solution += inverse @ (weighted @ (target - standard @ solution))
        _, noise = weighted_moments((target - standard @ solution).reshape(response.shape), weights)
        slopes = (solution / std[:, None]).reshape(-1, *response.shape[1:])
        return slopes, level - mean @ slopes, never_zero(noise)
