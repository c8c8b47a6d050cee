"""Default priors for a Gaussian process's hyperparameters, and their most probable values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from suq_jax.submodels.bayesian.gaussian_process.conditioning import Prior, log_evidence
from suq_jax.submodels.bayesian.gaussian_process.kernels import Kernel
from suq_jax.submodels.numerics.fitting import as_float, maximise, weighted_moments

SCALE_WIDTH, NOISE_WIDTH, MEAN_WIDTH = 1.5, 2.5, 3.0
"""Prior standard deviations: of the log of a lengthscale or of the function's standard deviation; of the log
of the noise's; and of the mean, in units of the values' spread."""


class Typical(NamedTuple):
    """The priors' medians, which follow the data's own scales."""

    lengthscales: jax.Array
    std: jax.Array
    noise: jax.Array
    mean: jax.Array


def typical(x: jax.Array, y: jax.Array, weights: jax.Array) -> Typical:
    """Lengthscales grow with the root of the dimension, as the distances between points do."""
    (_, spreads), (mean, std) = weighted_moments(x, weights), weighted_moments(y, weights)
    std = jnp.where(std > 0, std, jnp.where(mean == 0, 1.0, jnp.abs(mean)))
    return Typical(jnp.where(spreads > 0, spreads, 1.0) * len(spreads) ** 0.5, std, std / 10, mean)


def fit_prior(x: Any, y: Any, weights: Any = None, *, smoothness: float = 2.5, noise: Any = None) -> Prior:
    """The most probable hyperparameters, in traced code. `noise` holds the variances if they are known."""
    x, y = as_float(x), as_float(y)
    weights = jnp.ones(len(y)) if weights is None else as_float(weights)
    centre = typical(x, y, weights)

    def build(z: jax.Array) -> Prior:
        std, lengthscales = centre.std * jnp.exp(SCALE_WIDTH * z[0]), centre.lengthscales * jnp.exp(SCALE_WIDTH * z[3:])
        variance = (centre.noise * jnp.exp(NOISE_WIDTH * z[1])) ** 2 if noise is None else noise
        return Prior(Kernel(lengthscales, std**2, smoothness), centre.mean + MEAN_WIDTH * centre.std * z[2], variance)

    def objective(z: jax.Array) -> jax.Array:
        return (log_evidence(build(z), x, y, weights) - jnp.sum(z**2) / 2) / weights.sum() + jnp.log(centre.std)

    return build(maximise(objective, 3 + x.shape[1])[0])
