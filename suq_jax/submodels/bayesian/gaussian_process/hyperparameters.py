"""Default priors for a Gaussian process's hyperparameters, and their most probable values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from suq_jax.submodels.bayesian.gaussian_process.conditioning import ProcessPrior, log_evidence
from suq_jax.submodels.bayesian.gaussian_process.kernels import Kernel
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics.backend import Array
from suq_jax.submodels.numerics.fitting import as_float, maximise, weighted_moments

SCALE_WIDTH = 1.5
"""The prior standard deviation of the log of a lengthscale, or of the function's standard deviation."""
NOISE_WIDTH = 2.5
"""That of the log of the noise's standard deviation."""
MEAN_WIDTH = 3.0
"""That of the mean, in units of the values' spread."""
SIGNAL_TO_NOISE = 10
"""The function's typical standard deviation over the noise's."""


class Typical(NamedTuple):
    """The priors' medians, which follow the data's own scales."""

    lengthscales: jax.Array
    std: jax.Array
    noise: jax.Array
    mean: jax.Array


def typical(x: jax.Array, y: jax.Array, weights: Weights) -> Typical:
    """Lengthscales grow with the root of the dimension, as the distances between points do."""
    _, spreads = weighted_moments(x, weights)
    mean, std = weighted_moments(y, weights)
    std = jnp.where(std > 0, std, jnp.where(mean == 0, 1.0, jnp.abs(mean)))
    return Typical(jnp.where(spreads > 0, spreads, 1.0) * len(spreads) ** 0.5, std, std / SIGNAL_TO_NOISE, mean)


def fit_prior(
    x: Float[Array, "rows inputs"],
    y: Float[Array, " rows"],
    weights: Weights | None = None,
    *,
    smoothness: float = 2.5,
    noise: Float[Array, "#rows"] | None = None,
) -> ProcessPrior:
    """The most probable hyperparameters, in traced code. `noise` holds the variances if they are known."""
    x = as_float(x)
    y = as_float(y)
    weights = jnp.ones(len(y)) if weights is None else as_float(weights)
    centre = typical(x, y, weights)

    def build(z: jax.Array) -> ProcessPrior:
        std = centre.std * jnp.exp(SCALE_WIDTH * z[0])
        lengthscales = centre.lengthscales * jnp.exp(SCALE_WIDTH * z[3:])
        variance = (centre.noise * jnp.exp(NOISE_WIDTH * z[1])) ** 2 if noise is None else noise
        return ProcessPrior(
            Kernel(lengthscales, std**2, smoothness), centre.mean + MEAN_WIDTH * centre.std * z[2], variance
        )

    def objective(z: jax.Array) -> jax.Array:
        return (log_evidence(build(z), x, y, weights) - jnp.sum(z**2) / 2) / weights.sum() + jnp.log(centre.std)

    return build(maximise(objective, 3 + x.shape[1])[0])
