"""The Bayesian counterpart of `Conditional`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpyro import distributions as dist

from suq_jax.core.types import Data
from suq_jax.submodels.bayesian.model import Priors
from suq_jax.submodels.bayesian.models.by_family import model_of
from suq_jax.submodels.bayesian.models.supervised import Supervised, feature_scales
from suq_jax.submodels.bayesian.priors import LEVEL_WIDTH, SPREAD_WIDTH, parameter
from suq_jax.submodels.inputs.conditional import Conditional, ConditionalDistribution
from suq_jax.submodels.inputs.families import split_censored
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array
from suq_jax.submodels.numerics.fitting import rounded_to_float32


class ConditionalModel(Supervised):
    """The law at the covariates' mean has its family's priors, and the coefficients wide normal ones."""

    learner: Conditional

    @property
    def parameters(self) -> tuple[str, ...]:
        return (*model_of(self.learner.family).parameters, "coefficients")

    def methods_for(self, rows: Data, prior: Priors) -> tuple[str, ...]:
        model_of(self.learner.family).methods_for(rows[1], prior)
        return self.methods

    def sample_prior(self, rows: Data, weights: Weights, prior: Priors) -> ConditionalDistribution:
        family = self.learner.family
        values = split_censored(rows[1])[0]
        model = model_of(family)
        base = model.sample_distribution(values, weights, prior)
        mean, scale, varies = feature_scales(rows[0], weights)
        # Coefficients move the location in units of the spread, which is small if the covariates explain much.
        stretch = jnp.maximum(model.location_unit(family.first_fit(values, weights)) / model.location_unit(base), 1.0)
        varying = family.parameters if self.learner.spread else 1
        unit = jnp.array([stretch, 1.0])[:varying] / scale[:, None]
        default = dist.Normal(0.0, unit * jnp.array([LEVEL_WIDTH, SPREAD_WIDTH])[:varying])
        slopes = parameter("coefficients", prior.get("coefficients", default), near=jnp.zeros(unit.shape), spread=unit)
        slopes = slopes if "coefficients" in prior else slopes * varies[:, None]
        coefficients = jnp.pad(slopes, ((0, 0), (0, family.parameters - varying)))
        return ConditionalDistribution(base, coefficients, rounded_to_float32(mean))

    def log_likelihood(self, instance: ConditionalDistribution, rows: Data) -> Float[Array, " rows"]:
        # The learner's own is in JAX alone, which would compile each operation of the leave-one-out score.
        law = instance.given(rows[0])
        response = rows[1]
        if not isinstance(response, tuple):
            return law.log_prob(response)
        values, censored = response
        return backend.namespace(law, response).where(censored, law.log_survival(values), law.log_prob(values))

    def predict(self, instance: ConditionalDistribution, rows: Data) -> Float[Array, "rows ..."]:
        return np.exp(self.log_likelihood(instance, rows))

    def score(self, predictions: np.ndarray, rows: Data) -> dict[str, float]:
        return {"loo_log_prob": float(np.log(np.maximum(predictions, np.finfo(float).tiny)).mean())}
