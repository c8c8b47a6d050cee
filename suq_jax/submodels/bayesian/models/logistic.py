"""The Bayesian counterpart of `Logistic`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float
from numpyro import distributions as dist

from suq_jax.core.types import Data
from suq_jax.submodels.bayesian.model import Priors
from suq_jax.submodels.bayesian.models.supervised import Supervised, feature_scales
from suq_jax.submodels.bayesian.priors import LEVEL_WIDTH, parameter
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics import backend, normal_tails
from suq_jax.submodels.numerics.backend import Array
from suq_jax.submodels.numerics.fitting import origin
from suq_jax.submodels.predictors.logistic import LinearClassifier, Logistic


class _Contrasts(dist.Distribution):
    """Each later class's normal coefficient less that of class 0, on the last axis. Of two classes, just the later's.

    Independent priors on all the classes favour none, and give their k contrasts the covariance I + J in units of
    `scale`, where J is all ones. Its inverse is I - J / (k + 1), and its determinant k + 1.
    """

    support = dist.constraints.real_vector

    def __init__(self, loc: ArrayLike, scale: jax.Array) -> None:
        self.loc = loc
        self.scale = scale
        super().__init__(scale.shape[:-1], scale.shape[-1:])

    def log_prob(self, value: jax.Array) -> jax.Array:
        standard = (value - self.loc) / self.scale
        classes = self.event_shape[0] + 1
        independent = (normal_tails.log_density(standard) - jnp.log(self.scale)).sum(axis=-1)
        return (
            independent if classes == 2 else independent + (standard.sum(axis=-1) ** 2 / classes - np.log(classes)) / 2
        )


class LogisticRegression(Supervised):
    """The learner's penalty as a prior: standardised coefficients are normal with variance 1 / penalty.

    A user's priors are on the log odds of each later class against class 0.
    """

    learner: Logistic

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("weights", "intercepts")

    def sample_prior(self, rows: Data, weights: Weights, prior: Priors) -> LinearClassifier:
        mean, scale, varies = feature_scales(rows[0], weights)
        assert self.learner.classes is not None, "`prepare` sets it"
        others = self.learner.classes - 1
        default = _Contrasts(0.0, jnp.ones(others) / scale[:, None] / self.learner.penalty**0.5)
        near = jnp.zeros((len(mean), others))
        slopes = parameter("weights", prior.get("weights", default), near=near, spread=1 / scale[:, None])
        slopes = slopes if "weights" in prior else slopes * varies[:, None]
        near = -backend.matmul(mean, slopes)
        default = _Contrasts(near, jnp.full(others, LEVEL_WIDTH))
        intercepts = parameter("intercepts", prior.get("intercepts", default), near=near, spread=1.0)

        centre = origin(mean, scale)
        table = jnp.pad(jnp.vstack([intercepts + backend.matmul(centre, slopes), slopes]), ((0, 0), (1, 0)))
        table -= table.mean(axis=1, keepdims=True)
        return LinearClassifier(table[1:], table[0], centre)

    def log_likelihood(self, instance: LinearClassifier, rows: Data) -> Float[Array, " rows"]:
        return instance.log_prob(rows[1], given=rows[0])

    def predict(self, instance: LinearClassifier, rows: Data) -> Float[Array, "rows ..."]:
        return instance.probabilities(rows[0])

    def score(self, predictions: np.ndarray, rows: Data) -> dict[str, float]:
        return {"loo_accuracy": float(np.mean(predictions.argmax(axis=1) == rows[1]))}
