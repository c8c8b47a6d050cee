"""The Bayesian counterpart of `Logistic`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

from suq_jax.submodels import backend
from suq_jax.submodels.bayesian.model import Priors
from suq_jax.submodels.bayesian.priors import LEVEL_WIDTH, parameter
from suq_jax.submodels.bayesian.supervised import Supervised, feature_scales
from suq_jax.submodels.fitting import origin
from suq_jax.submodels.logistic import LinearClassifier


class LogisticRegression(Supervised):
    """The learner's penalty as a prior: standardised coefficients are normal with variance 1 / penalty.

    A user's priors are on the log odds of each later class against class 0.
    """

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("weights", "intercepts")

    def sample_prior(self, rows: Any, weights: jax.Array, prior: Priors) -> LinearClassifier:
        mean, scale, varies = feature_scales(rows[0], weights)
        others = self.learner.classes - 1
        # Independent priors on all the classes, which favour none, make the contrasts with class 0 correlated.
        coupling = np.linalg.cholesky(np.eye(others) + (others > 1))
        default = dist.MultivariateNormal(scale_tril=coupling / scale[:, None, None] / self.learner.penalty**0.5)
        near = jnp.zeros((len(mean), others))
        slopes = parameter("weights", prior.get("weights", default), near=near, spread=1 / scale[:, None])
        slopes = slopes if "weights" in prior else slopes * varies[:, None]
        near = -backend.matmul(mean, slopes)
        default = dist.MultivariateNormal(near, scale_tril=LEVEL_WIDTH * jnp.asarray(coupling))
        intercepts = parameter("intercepts", prior.get("intercepts", default), near=near, spread=1.0)

        centre = origin(mean, scale)
        table = jnp.pad(jnp.vstack([intercepts + backend.matmul(centre, slopes), slopes]), ((0, 0), (1, 0)))
        table -= table.mean(axis=1, keepdims=True)
        return LinearClassifier(table[1:], table[0], centre)

    def log_likelihood(self, instance: LinearClassifier, rows: Any) -> Any:
        return instance.log_prob(rows[1], given=rows[0])

    def predict(self, instance: LinearClassifier, rows: Any) -> Any:
        return instance.probabilities(rows[0])

    def score(self, predictions: np.ndarray, rows: Any) -> dict[str, float]:
        return {"loo_accuracy": float(np.mean(predictions.argmax(axis=1) == rows[1]))}
