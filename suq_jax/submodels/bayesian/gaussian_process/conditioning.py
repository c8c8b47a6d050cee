"""A Gaussian process conditioned on data: its moments, its evidence, and whole functions drawn from it.

Rows of weight 0 are padding and have no effect, so data can grow inside arrays of a fixed shape.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Bool, Float, PRNGKeyArray

from suq_jax.core.pytree import pytree
from suq_jax.submodels.bayesian.gaussian_process.kernels import Kernel
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array

NUGGET = 1e-6
"""The least noise, as a share of the kernel's variance. With less, float32 could not evaluate a draw."""


@pytree
class ProcessPrior:
    """Values are f(x) plus normal noise, where f has this kernel and a constant mean."""

    kernel: Kernel
    mean: Float[Array, ""]
    noise: Float[Array, "#rows"]
    """The noise's variance: one for all rows, or one for each."""


@pytree
class SampledFunction:
    """One whole function: a draw from the prior in random features, plus the correction the data make to it.

    f(x) = mean + sum_i a_i cos(w_i.x + b_i) + sum_j v_j k(x, x_j), so a call costs the same however many came
    before it (Wilson, Borovitskiy, Terenin, Mostowsky and Deisenroth 2020).
    """

    kernel: Kernel
    mean: Float[Array, ""]
    frequencies: Float[Array, "features inputs"]
    phases: Float[Array, " features"]
    amplitudes: Float[Array, " features"]
    points: Float[Array, "rows inputs"]
    coefficients: Float[Array, " rows"]

    def __call__(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch"]:
        """The values at points of shape `(..., d)`."""
        xp = backend.namespace(self, x)
        waves = xp.cos(backend.matmul(x, self.frequencies.T) + self.phases)
        correction = backend.matmul(self.kernel(x, self.points), self.coefficients)
        return self.mean + backend.matmul(waves, self.amplitudes) + correction


@pytree
class Conditioned:
    """The posterior of the noise-free function. Its methods take points of shape `(m, d)`."""

    prior: ProcessPrior
    points: Float[Array, "rows inputs"]
    present: Bool[jax.Array, " rows"]
    factor: Float[jax.Array, "rows rows"]
    """The lower Cholesky factor of the values' covariance."""
    coefficients: Float[jax.Array, " rows"]

    def mean(self, x: Float[Array, "points inputs"]) -> Float[jax.Array, " points"]:
        return jnp.add(self.prior.mean, backend.matmul(self.prior.kernel(x, self.points), self.coefficients))

    def variance(self, x: Float[Array, "points inputs"]) -> Float[jax.Array, " points"]:
        return jnp.maximum(self.prior.kernel.variance - jnp.sum(self._whitened(x) ** 2, axis=0), 0)

    def covariance(self, first: Float[Array, "first inputs"], second: Float[Array, "second inputs"]) -> jax.Array:
        explained = backend.matmul(self._whitened(first).T, self._whitened(second))
        return jnp.subtract(self.prior.kernel(first, second), explained)

    def sample_function(self, key: PRNGKeyArray, features: int = 1024) -> SampledFunction:
        """Matheron's rule: draw from the prior, then add the posterior mean of what that draw gets wrong."""
        feature_key, noise_key = jax.random.split(key)
        kernel = self.prior.kernel
        frequencies, phases, amplitudes = kernel.random_features(feature_key, features)
        at_points = backend.matmul(jnp.cos(backend.matmul(self.points, frequencies.T) + phases), amplitudes)
        noise = jnp.sqrt(_noise(self.prior, self.present)) * jax.random.normal(noise_key, self.present.shape)
        drawn = cho_solve((self.factor, True), jnp.where(self.present, at_points + noise, 0))
        return SampledFunction(
            kernel, self.prior.mean, frequencies, phases, amplitudes, self.points, self.coefficients - drawn
        )

    def _whitened(self, x: Float[Array, "points inputs"]) -> jax.Array:
        return solve_triangular(self.factor, (self.prior.kernel(x, self.points) * self.present).T, lower=True)


def condition(
    prior: ProcessPrior, x: Float[Array, "rows inputs"], y: Float[Array, " rows"], weights: Weights | None = None
) -> Conditioned:
    """The posterior given values `y` of shape `(n,)` at points `x` of shape `(n, d)`."""
    present, factor, residuals = _factorise(prior, x, y, weights)
    return Conditioned(prior, x, present, factor, cho_solve((factor, True), residuals))


def log_evidence(
    prior: ProcessPrior, x: Float[Array, "rows inputs"], y: Float[Array, " rows"], weights: Weights | None = None
) -> jax.Array:
    """The log density of `y` with the function integrated out."""
    present, factor, residuals = _factorise(prior, x, y, weights)
    whitened = solve_triangular(factor, residuals, lower=True)
    return -(jnp.sum(whitened**2) + present.sum() * math.log(2 * math.pi)) / 2 - jnp.log(jnp.diag(factor)).sum()


def _factorise(
    prior: ProcessPrior, x: Float[Array, "rows inputs"], y: Float[Array, " rows"], weights: Weights | None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    present = jnp.ones(len(y), bool) if weights is None else jnp.asarray(weights) > 0
    covariance = jnp.where(present[:, None] & present, prior.kernel(x, x), 0)
    factor = jnp.linalg.cholesky(covariance + jnp.diag(jnp.where(present, _noise(prior, present), 1)))
    return present, factor, jnp.where(present, y - prior.mean, 0)


def _noise(prior: ProcessPrior, present: jax.Array) -> Array:
    rounding = 2 * present.sum() * jnp.finfo(jnp.result_type(float)).eps
    return prior.noise + prior.kernel.variance * jnp.maximum(NUGGET, rounding)
