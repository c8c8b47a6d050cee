"""Bayesian counterparts of the families of counts and classes. The conjugate ones default to Jeffreys's prior."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray
from numpyro import distributions as dist
from numpyro.distributions import constraints

from suq_jax.core.errors import SuqError
from suq_jax.core.keys import numpy_generator
from suq_jax.core.types import Data, Instance
from suq_jax.submodels.base import Draws
from suq_jax.submodels.bayesian.model import BayesianModel, Priors, Problem
from suq_jax.submodels.bayesian.models.families import FamilyModel
from suq_jax.submodels.bayesian.priors import (
    SPREAD_WIDTH,
    Counterpart,
    check_known,
    gamma_hyperparameters,
    hyperparameter,
    is_distribution,
    level_prior,
    parameter,
    positive,
)
from suq_jax.submodels.inputs import count_families, discrete
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics.fitting import weighted_moments
from suq_jax.submodels.numerics.gamma_transform import MIN_SHAPE

PRIOR_COUNT = 0.5
"""What Jeffreys's prior adds to a Poisson total, and to each of two classes."""
_LEAST_EXCESS = 0.1  # of the variance over the mean, as a share, where a search for the shape starts


def _total_and_rows(values: jax.Array, weights: Weights) -> tuple[jax.Array, jax.Array]:
    """With the prior's half count, so that the level is positive even if every count is 0."""
    return (weights * values).sum() + PRIOR_COUNT, jnp.sum(weights)


class PoissonModel(FamilyModel):
    """Under a Gamma(a, b) prior the rate is Gamma(a + total count, b + rows)."""

    distribution = discrete.PoissonDistribution
    spread = None
    methods = ("exact", *Counterpart.methods)

    def is_conjugate(self, censored: bool, prior: Priors) -> bool:
        return "rate" not in prior or gamma_hyperparameters(prior["rate"]) is not None

    def sample_distribution(self, values: jax.Array, weights: Weights, prior: Priors) -> Instance:
        total, rows = _total_and_rows(values, weights)
        default = dist.Gamma(PRIOR_COUNT, rows / total / 1e4)  # Jeffreys's, cut off far beyond the data
        rate = positive("rate", prior.get("rate", default), near=total / rows, relative_spread=total**-0.5)
        return self.distribution(rate)

    def comparable_priors(self, problem: Problem) -> Priors:
        values = problem.real_rows()
        return {"rate": level_prior((values.sum() + PRIOR_COUNT) / len(values))}

    def exact(self, problem: Problem, key: PRNGKeyArray, count: int) -> Draws:
        values = problem.real_rows()
        a, b = gamma_hyperparameters(problem.prior.get("rate")) or (PRIOR_COUNT, 0)
        shape = hyperparameter(a, "rate") + values.sum()
        rows = hyperparameter(b, "rate") + len(values)
        rates = numpy_generator(key).gamma(shape, 1 / rows, count)
        return Draws(self.distribution(rates), self.distribution(shape / rows))


class NegativeBinomialModel(FamilyModel):
    """The Gamma law of the rates has the Gamma family's priors."""

    distribution = discrete.NegativeBinomialDistribution
    spread = None

    def check(self, values: Float[np.ndarray, " rows"], censored: Bool[np.ndarray, " rows"], prior: Priors) -> None:
        check_known(prior, ["mean"])
        check_known(prior, ["shape"], MIN_SHAPE)
        if "mean" not in prior and not values.any():
            raise SuqError("every count is 0, which says nothing of their spread. Use Poisson(), or a prior on 'mean'.")

    def sample_distribution(self, values: jax.Array, weights: Weights, prior: Priors) -> Instance:
        total, rows = _total_and_rows(values, weights)
        level = total / rows
        excess = jnp.maximum(weighted_moments(values, weights)[1] ** 2 / level - 1, _LEAST_EXCESS)
        default = dist.LogNormal(0.0, 2 * SPREAD_WIDTH)
        shape = positive("shape", prior.get("shape", default), near=level / excess, least=MIN_SHAPE)
        error = jnp.sqrt((1 / level + 1 / shape) / rows)
        mean = positive("mean", prior.get("mean", level_prior(level)), near=level, relative_spread=error)
        return self.distribution(mean, shape)


class BernoulliModel(FamilyModel):
    """Under a Beta(a, b) prior the probability is Beta(a + ones, b + zeros)."""

    distribution = discrete.BernoulliDistribution
    spread = None
    methods = ("exact", *Counterpart.methods)

    def check(self, values: Float[np.ndarray, " rows"], censored: Bool[np.ndarray, " rows"], prior: Priors) -> None:
        check_known(prior, ["probability"], 0, 1)

    def is_conjugate(self, censored: bool, prior: Priors) -> bool:
        return "probability" not in prior or type(prior["probability"]) is dist.Beta

    def sample_distribution(self, values: jax.Array, weights: Weights, prior: Priors) -> Instance:
        ones, rows = _total_and_rows(values, weights)
        share = ones / (rows + 2 * PRIOR_COUNT)
        chosen = prior.get("probability", dist.Beta(PRIOR_COUNT, PRIOR_COUNT))
        error = jnp.sqrt(share * (1 - share) / rows)
        support = constraints.unit_interval
        return self.distribution(parameter("probability", chosen, near=share, spread=error, support=support))

    def exact(self, problem: Problem, key: PRNGKeyArray, count: int) -> Draws:
        values = problem.real_rows()
        prior = problem.prior.get("probability")
        ones = values.sum() + hyperparameter(getattr(prior, "concentration1", PRIOR_COUNT), "probability")
        zeros = (1 - values).sum() + hyperparameter(getattr(prior, "concentration0", PRIOR_COUNT), "probability")
        chances = numpy_generator(key).beta(ones, zeros, count)
        return Draws(self.distribution(chances), self.distribution(ones / (ones + zeros)))


@dataclasses.dataclass(frozen=True)
class CategoricalModel(BayesianModel):
    """Under a Dirichlet prior, each class's count is added to its concentration.

    By default the classes share one observation equally, so that many of them cannot swamp the data.
    """

    learner: count_families.Categorical
    methods = ("exact",)

    @property
    def name(self) -> str:
        return "Categorical"

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("probabilities",)

    def prepare(self, data: Data) -> tuple[Self, Data]:
        learner, rows = self.learner.prepare(data)
        return dataclasses.replace(self, learner=learner), rows

    def exact(self, problem: Problem, key: PRNGKeyArray, count: int) -> Draws:
        counts = np.bincount(problem.real_rows().astype(int), minlength=self.learner.classes or 0)
        prior = problem.prior.get("probabilities")
        if prior is not None and not (is_distribution(prior) and _is_dirichlet(prior, len(counts))):
            raise SuqError(
                f"the prior of 'probabilities' must be a Dirichlet over the {len(counts)} classes. If there are more "
                "than the data show, give Categorical(classes)."
            )
        concentration = counts + getattr(prior, "concentration", 2 * PRIOR_COUNT / len(counts))
        law = discrete.CategoricalDistribution
        return Draws(
            law(numpy_generator(key).dirichlet(concentration, count)), law(concentration / concentration.sum())
        )


def _is_dirichlet(prior: dist.Distribution, classes: int) -> bool:
    return type(prior) is dist.Dirichlet and prior.shape() == (classes,)
