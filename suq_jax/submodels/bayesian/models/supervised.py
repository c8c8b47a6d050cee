"""What the Bayesian learners of a response from features share: their data and their held-out accuracy."""

import abc
import dataclasses
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import special

from suq_jax.core.pytree import take
from suq_jax.core.types import Data, Instance, Stacked
from suq_jax.submodels.base import Draws
from suq_jax.submodels.bayesian.model import Method, Problem
from suq_jax.submodels.bayesian.priors import Counterpart
from suq_jax.submodels.learner import PreparingLearner, Weights
from suq_jax.submodels.numerics.backend import Array
from suq_jax.submodels.numerics.fitting import weighted_moments

SCORED_DRAWS = 100
SCORED_ROWS = 5000


@dataclasses.dataclass(frozen=True)
class Supervised(Counterpart):
    """Reports leave-one-out accuracy, without a refit.

    Weighting each draw by the inverse of a row's likelihood gives the posterior without that row (Gelfand, Dey
    and Chang 1992). The weights are truncated, which bounds their variance (Ionides 2008).
    """

    learner: PreparingLearner
    methods: ClassVar[tuple[str, ...]] = ("nuts", "svi", "importance")

    @abc.abstractmethod
    def predict(self, instance: Instance, rows: Data) -> Float[Array, "rows ..."]:
        """What is averaged over the posterior, for each row."""

    @abc.abstractmethod
    def score(self, predictions: np.ndarray, rows: Data) -> dict[str, float]:
        """The accuracy of those averages."""

    @property
    def name(self) -> str:
        return type(self.learner).__name__

    def prepare(self, data: Data) -> tuple[Self, Data]:
        learner, rows = self.learner.prepare(data)
        return dataclasses.replace(self, learner=learner), rows

    def infer(self, problem: Problem, key: PRNGKeyArray, count: int, method: Method) -> Draws:
        drawn = max(count, SCORED_DRAWS)
        draws = method.run(problem, key, drawn)
        scores = self._leave_one_out(take(draws.instances, _spaced(SCORED_DRAWS, drawn)), problem)
        instances = take(draws.instances, _spaced(count, drawn))
        return Draws(instances, draws.estimate, diagnostics={**draws.diagnostics, **scores})

    def _leave_one_out(self, instances: Stacked, problem: Problem) -> dict[str, float]:
        # Padding stays in until the end, so that shapes do not depend on the size of the data.
        size = min(len(problem.weights), SCORED_ROWS)
        index = _spaced(size, max(size, int(problem.weights.sum())))
        rows = take(problem.rows, index)
        real = problem.weights[index] > 0
        each = [take(instances, number) for number in range(SCORED_DRAWS)]
        log_ratios = -np.stack([self.log_likelihood(instance, rows) for instance in each])
        ceiling = special.logsumexp(log_ratios, axis=0) - math.log(SCORED_DRAWS) / 2
        shares = special.softmax(np.minimum(log_ratios, ceiling), axis=0)
        predictions = np.stack([self.predict(instance, rows) for instance in each])
        return self.score(np.einsum("dr,dr...->r...", shares, predictions)[real], take(rows, real))


def regression_accuracy(predictions: np.ndarray, response: np.ndarray) -> dict[str, float]:
    """The scores of predictions that were each made without their own row."""
    squared_error = float(np.mean((predictions - response) ** 2))
    variance = float(np.var(response, axis=0).mean())
    return {"loo_rmse": math.sqrt(squared_error)} | ({"loo_r2": 1 - squared_error / variance} if variance > 0 else {})


def feature_scales(features: Array, weights: Weights) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each column's mean, its standard deviation or else 1, and whether it varies."""
    mean, std = weighted_moments(features, weights)
    return mean, jnp.where(std > 0, std, 1.0), std > 0


def _spaced(count: int, total: int) -> np.ndarray:
    return np.arange(count) * total // count
