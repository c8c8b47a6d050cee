"""Plain functions as learners."""

import inspect
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from suq_jax.core.errors import SuqError
from suq_jax.core.failures import collect_requirements
from suq_jax.core.types import Data, Instance
from suq_jax.submodels.data import as_rows
from suq_jax.submodels.learner import Weights


def takes_argument(function: object, name: str) -> bool:
    try:
        return callable(function) and name in inspect.signature(function).parameters
    except (TypeError, ValueError):  # built-in functions may not say
        return False


class FunctionLearner:
    """`function(rows)`, or `function(rows, weights=...)` if it has an argument of that name."""

    float64 = True

    def __init__(self, function: Callable[..., Instance], data: Data) -> None:
        self.function = function
        self.weighted = takes_argument(function, "weights")
        self.host = not self._traceable(data)

    def fit(self, key: PRNGKeyArray | None, data: Data, weights: Weights) -> Instance:
        return self.function(data, weights=weights) if self.weighted else self.function(data)

    def _traceable(self, data: Data) -> bool:
        def fit(rows: Data, weights: Weights) -> Instance:
            with collect_requirements():
                return self.fit(None, rows, weights)

        try:
            arrays = as_rows(data)
        except SuqError:  # text, which a NumPy function may well want
            return False
        try:
            with jax.enable_x64(True):
                jax.eval_shape(fit, arrays, np.ones(len(jax.tree.leaves(arrays)[0])))
        except Exception:  # A real mistake raises again on the host, where it is reported.
            return False
        return True
