"""Bayesian counterparts of the distribution families, for complete or right-censored values.

By default every family has the same two priors, in terms that do not depend on the data's units: its level is
lognormal about the data's mean, and its relative spread is lognormal about 1. Exact draws use their flat limit.
"""

import abc
import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray
from numpyro import distributions as dist

from suq_jax.core.errors import SuqError
from suq_jax.core.keys import numpy_generator
from suq_jax.core.types import Data, Instance
from suq_jax.submodels.base import Draws
from suq_jax.submodels.bayesian.model import Priors, Problem
from suq_jax.submodels.bayesian.priors import (
    LEVEL_WIDTH,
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
from suq_jax.submodels.data import durations
from suq_jax.submodels.inputs import distributions, families
from suq_jax.submodels.inputs.bounded import BetaDistribution
from suq_jax.submodels.inputs.bounded_families import Beta
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics.backend import Array, Numeric
from suq_jax.submodels.numerics.fitting import weighted_moments
from suq_jax.submodels.numerics.gamma_transform import MIN_SHAPE


@dataclasses.dataclass(frozen=True)
class FamilyModel(Counterpart):
    """The posterior of a family's parameters, which are named as the fields of its distribution."""

    learner: families.BaseFamily
    distribution: ClassVar[Callable[..., Instance]]
    spread: ClassVar[str | None]
    """The parameter that equal values cannot estimate."""

    @abc.abstractmethod
    def sample_distribution(self, values: jax.Array, weights: Weights, prior: Priors) -> distributions.Distribution:
        """Declare the parameters. `values` only set the defaults and the coordinates."""

    def is_conjugate(self, censored: bool, prior: Priors) -> bool:
        return False

    def location_unit(self, instance: Instance) -> Numeric:
        """How far `instance.moved` shifts the location, or its logarithm, for a change of 1."""
        return 1.0

    def comparable_priors(self, problem: Problem) -> Priors:
        """Priors that make the evidence comparable with other families', where the defaults do not."""
        return {}

    @property
    def name(self) -> str:
        return type(self.learner).__name__

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(inspect.signature(self.distribution).parameters)

    def prepare(self, data: Data) -> tuple[Self, Data]:
        return self, self.learner.prepare(data)[1]

    def check(self, values: Float[np.ndarray, " rows"], censored: Bool[np.ndarray, " rows"], prior: Priors) -> None:
        check_known(prior, set(self.parameters) - {"mean", "mu"})
        if self.spread and self.spread not in prior and values.max() <= values[~censored].min():
            raise SuqError(
                f"every uncensored value is {values[~censored][0]:g}, which says nothing of the spread. Give more "
                f"rows, or a prior on {self.spread!r}."
            )

    def methods_for(self, rows: Data, prior: Priors) -> tuple[str, ...]:
        values, censored = _flagged(rows)
        self.check(values, censored, prior)
        return self.methods if self.is_conjugate(bool(censored.any()), prior) else Counterpart.methods

    def sample_prior(self, rows: Data, weights: Weights, prior: Priors) -> distributions.Distribution:
        return self.sample_distribution(families.split_censored(rows)[0], weights, prior)

    def log_likelihood(self, instance: Instance, rows: Data) -> Float[Array, " rows"]:
        return self.learner.log_likelihood(instance, rows)


class ExponentialModel(FamilyModel):
    """Under a Gamma(a, b) prior the rate is Gamma(a + uncensored count, b + total time)."""

    distribution = distributions.ExponentialDistribution
    spread = None
    methods = ("exact", *Counterpart.methods)

    def check(self, values: Float[np.ndarray, " rows"], censored: Bool[np.ndarray, " rows"], prior: Priors) -> None:
        super().check(values, censored, prior)
        if "rate" not in prior and not values.any():
            raise SuqError("every value is 0, so the rate has no bound. Give more rows, or a prior on 'rate'.")

    def is_conjugate(self, censored: bool, prior: Priors) -> bool:
        return "rate" not in prior or gamma_hyperparameters(prior["rate"]) is not None

    def sample_distribution(self, values: jax.Array, weights: Weights, prior: Priors) -> distributions.Distribution:
        rate = 1 / _level_and_variation(values, weights)[0]
        return self.distribution(positive("rate", prior.get("rate", level_prior(rate)), near=rate))

    def exact(self, problem: Problem, key: PRNGKeyArray, count: int) -> Draws:
        values, censored = _flagged(problem.real_rows())
        a, b = gamma_hyperparameters(problem.prior.get("rate")) or (0, 0)
        shape = hyperparameter(a, "rate") + (~censored).sum()
        rate = hyperparameter(b, "rate") + values.sum()
        return Draws(
            self.distribution(numpy_generator(key).gamma(shape, 1 / rate, count)), self.distribution(shape / rate)
        )


class GammaModel(FamilyModel):
    distribution = distributions.GammaDistribution
    spread = "shape"

    def check(self, values: Float[np.ndarray, " rows"], censored: Bool[np.ndarray, " rows"], prior: Priors) -> None:
        super().check(values, censored, prior)
        check_known(prior, ["shape"], MIN_SHAPE)

    def location_unit(self, instance: Instance) -> Numeric:
        return instance.shape**-0.5

    def sample_distribution(self, values: jax.Array, weights: Weights, prior: Priors) -> distributions.Distribution:
        level, variation = _level_and_variation(values, weights)
        default = dist.LogNormal(0.0, 2 * SPREAD_WIDTH)  # The relative spread is shape**-0.5.
        shape = positive("shape", prior.get("shape", default), near=variation**-2, least=MIN_SHAPE)
        scale_prior = prior.get("scale", level_prior(level / shape))
        return self.distribution(shape, positive("scale", scale_prior, near=level / shape, relative_spread=shape**-0.5))


class WeibullModel(FamilyModel):
    distribution = distributions.WeibullDistribution
    spread = "shape"

    def location_unit(self, instance: Instance) -> Numeric:
        return 1 / instance.shape

    def sample_distribution(self, values: jax.Array, weights: Weights, prior: Priors) -> distributions.Distribution:
        mean_log, std_log = _log_moments(values, weights)
        guess = math.pi / math.sqrt(6) / std_log
        shape = positive("shape", prior.get("shape", dist.LogNormal(0.0, SPREAD_WIDTH)), near=guess)
        scale_prior = prior.get("scale", level_prior(_level_and_variation(values, weights)[0]))
        near = jnp.exp(mean_log + np.euler_gamma / guess)
        return self.distribution(shape, positive("scale", scale_prior, near=near, relative_spread=1 / shape))


class _NormalScores(FamilyModel):
    """A law that is normal on some scale.

    It is conjugate for complete values: under the flat prior, or with a known spread and a normal prior.
    """

    methods = ("exact", *Counterpart.methods)

    @abc.abstractmethod
    def normal_values(self, values: np.ndarray) -> np.ndarray: ...

    def location_unit(self, instance: Instance) -> Numeric:
        return getattr(instance, self.parameters[1])

    def is_conjugate(self, censored: bool, prior: Priors) -> bool:
        location, spread = (prior.get(name) for name in self.parameters)
        has_closed_form = location is None or (type(location) is dist.Normal and spread is not None)
        return not censored and not is_distribution(spread) and has_closed_form

    def exact(self, problem: Problem, key: PRNGKeyArray, count: int) -> Draws:
        values = self.normal_values(_flagged(problem.real_rows())[0])
        rng = numpy_generator(key)
        location_name, spread_name = self.parameters
        size = len(values)
        mean = values.mean()
        if spread_name in problem.prior:
            std = hyperparameter(problem.prior[spread_name], spread_name)[()]
            stds = np.full(count, std)
        else:
            std = values.std(ddof=1)
            stds = std * np.sqrt((size - 1) / rng.chisquare(size - 1, count))
        errors = stds / math.sqrt(size)
        if is_distribution(location := problem.prior.get(location_name)):
            centre, width = (hyperparameter(part, location_name) for part in (location.loc, location.scale))
            data_share = width**2 / (width**2 + std**2 / size)
            mean = centre + data_share * (mean - centre)
            errors = errors * np.sqrt(data_share)
        return Draws(self.distribution(rng.normal(mean, errors), stds), self.distribution(mean, std))


class NormalModel(_NormalScores):
    distribution = distributions.NormalDistribution
    spread = "std"

    def sample_distribution(self, values: jax.Array, weights: Weights, prior: Priors) -> distributions.Distribution:
        mean, spread = weighted_moments(values, weights)
        spread = jnp.where(spread > 0, spread, _or_one(jnp.abs(mean)))
        std = positive("std", prior.get("std", level_prior(spread)), near=spread)
        mean_prior = prior.get("mean", dist.Normal(mean, LEVEL_WIDTH * std))
        return self.distribution(parameter("mean", mean_prior, near=mean, spread=std), std)

    def normal_values(self, values: np.ndarray) -> np.ndarray:
        return values

    def comparable_priors(self, problem: Problem) -> Priors:
        level = _flagged(problem.real_rows())[0].mean()
        return {"mean": level_prior(level), "std": dist.LogNormal(np.log(level), SPREAD_WIDTH)}


class LogNormalModel(_NormalScores):
    distribution = distributions.LogNormalDistribution
    spread = "sigma"

    def sample_distribution(self, values: jax.Array, weights: Weights, prior: Priors) -> distributions.Distribution:
        mean_log, std_log = _log_moments(values, weights)
        sigma = positive("sigma", prior.get("sigma", dist.LogNormal(0.0, SPREAD_WIDTH)), near=std_log)
        default = dist.Normal(jnp.log(_level_and_variation(values, weights)[0]), LEVEL_WIDTH)
        return self.distribution(parameter("mu", prior.get("mu", default), near=mean_log, spread=sigma), sigma)

    def normal_values(self, values: np.ndarray) -> np.ndarray:
        return np.log(values)


class BetaModel(FamilyModel):
    """A Beta variable is one Gamma variable's share of two, and each shape has the Gamma family's prior."""

    learner: Beta
    distribution = BetaDistribution
    spread = "alpha"

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("alpha", "beta")

    def check(self, values: Float[np.ndarray, " rows"], censored: Bool[np.ndarray, " rows"], prior: Priors) -> None:
        super().check(values, censored, prior)
        check_known(prior, self.parameters, MIN_SHAPE)

    def sample_distribution(self, values: jax.Array, weights: Weights, prior: Priors) -> distributions.Distribution:
        guess = self.learner.first_fit(values, weights)
        default = dist.LogNormal(0.0, 2 * SPREAD_WIDTH)
        near = jnp.where(weighted_moments(values, weights)[1] > 0, guess.alpha, 1.0)
        alpha = positive("alpha", prior.get("alpha", default), near=near, least=MIN_SHAPE)
        near = alpha * guess.beta / guess.alpha
        spread = jnp.sqrt(1 / alpha + 1 / near)
        beta = positive("beta", prior.get("beta", default), near=near, relative_spread=spread, least=MIN_SHAPE)
        return dataclasses.replace(guess, alpha=alpha, beta=beta)


def _flagged(rows: Data) -> tuple[np.ndarray, np.ndarray]:
    values, censored = durations(rows)
    return values, np.zeros(len(values), bool) if censored is None else censored


def _or_one(value: jax.Array) -> jax.Array:
    return jnp.where(value > 0, value, 1.0)


def _level_and_variation(values: jax.Array, weights: Weights) -> tuple[jax.Array, jax.Array]:
    mean, std = weighted_moments(values, weights)
    return _or_one(mean), _or_one(std / _or_one(mean))


def _log_moments(values: jax.Array, weights: Weights) -> tuple[jax.Array, jax.Array]:
    mean, std = weighted_moments(jnp.log(_or_one(values)), jnp.where(values > 0, weights, 0.0))
    return mean, _or_one(std)
