"""The Bayesian counterpart of `Empirical`."""

import dataclasses
from typing import ClassVar, Self

import numpy as np
from jaxtyping import PRNGKeyArray

from suq_jax.core.keys import numpy_generator
from suq_jax.core.pytree import take
from suq_jax.core.types import Data
from suq_jax.submodels.base import Draws
from suq_jax.submodels.bayesian.model import BayesianModel, Problem
from suq_jax.submodels.inputs.empirical import Empirical
from suq_jax.submodels.resampling.refits import Batch, refit


@dataclasses.dataclass(frozen=True)
class DirichletWeights(BayesianModel):
    """The limit of a Dirichlet process as its prior vanishes: the rows get Dirichlet(1, ..., 1) weights."""

    learner: Empirical
    methods: ClassVar[tuple[str, ...]] = ("exact",)

    @property
    def name(self) -> str:
        return "Empirical"

    def prepare(self, data: Data) -> tuple[Self, Data]:
        return self, self.learner.prepare(data)[1]

    def exact(self, problem: Problem, key: PRNGKeyArray, count: int) -> Draws:
        real = problem.weights > 0
        weights = np.tile(problem.weights, (count + 1, 1))  # The first is the estimate's.
        weights[1:, real] = numpy_generator(key).exponential(size=(count, real.sum()))
        fits = refit(self.learner, key, Batch(count + 1, weights.__getitem__, problem.rows)).instances
        return Draws(take(fits, slice(1, None)), take(fits, 0))
