"""The Bayesian counterpart of `Conditional`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

from suq_jax.submodels.bayesian.model import Priors
from suq_jax.submodels.bayesian.models.laws import law_of
from suq_jax.submodels.bayesian.models.supervised import Supervised, feature_scales
from suq_jax.submodels.bayesian.priors import LEVEL_WIDTH, SPREAD_WIDTH, parameter
from suq_jax.submodels.inputs.conditional import ConditionalDistribution
from suq_jax.submodels.inputs.families import split_censored
from suq_jax.submodels.numerics import backend


class ConditionalLaw(Supervised):
    """The law at the covariates' mean has its family's priors, and the coefficients wide normal ones."""

    @property
    def parameters(self) -> tuple[str, ...]:
        return (*law_of(self.learner.family).parameters, "coefficients")

    def methods_for(self, rows: Any, prior: Priors) -> tuple[str, ...]:
        law_of(self.learner.family).methods_for(rows[1], prior)
        return self.methods

    def sample_prior(self, rows: Any, weights: jax.Array, prior: Priors) -> ConditionalDistribution:
        family, values = self.learner.family, split_censored(rows[1])[0]
        law = law_of(family)
        base = law.sample_law(values, weights, prior)
        mean, scale, varies = feature_scales(rows[0], weights)
        # Coefficients move the location in units of the spread, which is small if the covariates explain much.
        stretch = jnp.maximum(law.location_unit(family.first_fit(values, weights)) / law.location_unit(base), 1.0)
        varying = family.parameters if self.learner.spread else 1
        unit = jnp.array([stretch, 1.0])[:varying] / scale[:, None]
        default = dist.Normal(0.0, unit * jnp.array([LEVEL_WIDTH, SPREAD_WIDTH])[:varying])
        slopes = parameter("coefficients", prior.get("coefficients", default), near=jnp.zeros(unit.shape), spread=unit)
        slopes = slopes if "coefficients" in prior else slopes * varies[:, None]
        coefficients = jnp.pad(slopes, ((0, 0), (0, family.parameters - varying)))
        # The centre is a float32 number, so that a simulator of either precision subtracts the very same one.
        return ConditionalDistribution(base, coefficients, jax.lax.reduce_precision(mean, 8, 23))

    def log_likelihood(self, instance: ConditionalDistribution, rows: Any) -> Any:
        # The learner's own is in JAX alone, which would compile each operation of the leave-one-out score.
        law, response = instance.given(rows[0]), rows[1]
        if not isinstance(response, tuple):
            return law.log_prob(response)
        values, censored = response
        return backend.namespace(law, response).where(censored, law.log_survival(values), law.log_prob(values))

    def predict(self, instance: ConditionalDistribution, rows: Any) -> Any:
        return np.exp(self.log_likelihood(instance, rows))

    def score(self, predictions: np.ndarray, rows: Any) -> dict[str, float]:
        return {"loo_log_prob": float(np.log(np.maximum(predictions, np.finfo(float).tiny)).mean())}
