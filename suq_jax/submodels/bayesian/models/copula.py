"""The Bayesian counterpart of `GaussianCopula`."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Float
from numpyro import distributions as dist
from numpyro.distributions import constraints

from suq_jax.core.errors import SuqError
from suq_jax.core.types import Data
from suq_jax.submodels.bayesian.model import Priors
from suq_jax.submodels.bayesian.models.by_family import model_of
from suq_jax.submodels.bayesian.priors import Counterpart, check_known, is_distribution, parameter, priors_under
from suq_jax.submodels.inputs.copula import CopulaDistribution, GaussianCopula
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array


@dataclasses.dataclass(frozen=True)
class Copula(Counterpart):
    """Each marginal has its family's priors, named "0.shape" and so on. The correlation is uniform."""

    learner: GaussianCopula

    def __post_init__(self) -> None:
        for marginal in self.learner.marginals:
            model_of(marginal)

    @property
    def name(self) -> str:
        return "GaussianCopula"

    @property
    def parameters(self) -> tuple[str, ...]:
        models = map(model_of, self.learner.marginals)
        return (*(f"{index}.{name}" for index, model in enumerate(models) for name in model.parameters), "correlation")

    def prepare(self, data: Data) -> tuple[Self, Data]:
        rows = self.learner.prepare(data)[1]
        return self, rows if isinstance(rows, tuple) else (rows, *np.zeros((2, *rows.shape), bool))

    def methods_for(self, rows: Data, prior: Priors) -> tuple[str, ...]:
        values, censored, unseen = rows
        for index, marginal in enumerate(self.learner.marginals):
            seen = ~unseen[:, index]
            model_of(marginal).check(values[seen, index], censored[seen, index], priors_under(str(index), prior))
        if (size := len(self.learner.marginals)) == 2:
            check_known(prior, ["correlation"], -1, 1)
        elif "correlation" in prior and not _is_matrix_prior(prior["correlation"], size):
            raise SuqError(f"the prior of 'correlation' must be numpyro.distributions.LKJCholesky({size}, ...).")
        return self.methods

    def sample_prior(self, rows: Data, weights: Weights, prior: Priors) -> CopulaDistribution:
        values, _, unseen = rows
        laws = []
        for index, marginal in enumerate(self.learner.marginals):
            with numpyro.handlers.scope(prefix=str(index), divider="."):
                seen = jnp.where(unseen[:, index], 0.0, weights)
                laws.append(
                    model_of(marginal).sample_distribution(values[:, index], seen, priors_under(str(index), prior))
                )
        if len(laws) > 2:
            factor = numpyro.sample("correlation", prior.get("correlation", dist.LKJCholesky(len(laws))))
            return CopulaDistribution(tuple(laws), backend.matmul(factor, factor.T))
        stated = prior.get("correlation", dist.Uniform(-1.0, 1.0))
        support = constraints.interval(-1.0, 1.0)
        return CopulaDistribution(tuple(laws), parameter("correlation", stated, near=0.0, spread=1.0, support=support))

    def log_likelihood(self, instance: CopulaDistribution, rows: Data) -> Float[Array, " rows"]:
        return self.learner.log_likelihood(instance, rows)


def _is_matrix_prior(prior: object, size: int) -> bool:
    return is_distribution(prior) and prior.support == constraints.corr_cholesky and prior.shape() == (size, size)
