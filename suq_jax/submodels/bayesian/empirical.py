"""The Bayesian counterpart of `Empirical`."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np

from suq_jax.keys import numpy_generator
from suq_jax.pytree import take
from suq_jax.submodels.base import Draws
from suq_jax.submodels.bayesian.model import BayesianModel, Problem
from suq_jax.submodels.empirical import Empirical
from suq_jax.submodels.refits import refit


@dataclasses.dataclass(frozen=True)
class DirichletWeights(BayesianModel):
    """The limit of a Dirichlet process as its prior vanishes: the rows get Dirichlet(1, ..., 1) weights."""

    learner: Empirical
    methods: ClassVar[tuple[str, ...]] = ("exact",)

    @property
    def name(self) -> str:
        return "Empirical"

    def prepare(self, data: Any) -> tuple[Self, Any]:
        return self, self.learner.prepare(data)[1]

    def exact(self, problem: Problem, key: jax.Array, count: int) -> Draws:
        weights = np.zeros((count + 1, len(problem.weights)))
        weights[:, problem.weights > 0] = 1.0
        weights[1:, problem.weights > 0] = numpy_generator(key).exponential(size=(count, int(problem.weights.sum())))
        fits = refit(self.learner, key, count + 1, weights=weights.__getitem__, data=problem.rows).instances
        return Draws(take(fits, slice(1, None)), take(fits, 0))
