"""What `Bootstrap` needs from a learner, and the hooks by which a learner can do more."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, Literal, Protocol, Self, TypeAlias, TypeGuard, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, Shaped

from suq_jax.core.types import Data, Instance, Stacked

Hook = TypeVar("Hook")

Weights: TypeAlias = Float[jax.Array, " rows"] | Float[np.ndarray, " rows"]
"""How many times each row counts. Rows that a resample left out, and padding, have weight 0."""


class Learner(Protocol):
    """Fits an instance to weighted rows.

    Only `fit` is required. Make the class a frozen dataclass, and equal learners share a compiled program. Each
    optional member has a protocol of its own, which a learner meets by defining the member:

    - `prepare`: `PreparingLearner`
    - `arrange`: `ArrangingLearner`
    - `score`: `ScoringLearner`
    - `simulate`: `SimulatingLearner`
    - `stack`: `StackingLearner`
    - `bayesian`: `BayesianLearner`
    - `float64`, `host` and `merge_duplicates`: `LearnerFlags`

    >>> from suq_jax import Bootstrap
    >>> class Mean:
    ...     def fit(self, key, data, weights):
    ...         return weights @ data / weights.sum()
    >>> float(Bootstrap(Mean(), [1.0, 2.0, 6.0]).estimate())
    3.0
    """

    def fit(self, key: PRNGKeyArray, data: Data, weights: Float[Any, " rows"]) -> Instance:
        """The instance for these weights. It is vmapped over `key` and `weights`, unless the learner is `host`.

        The weights are then NumPy's and otherwise JAX's, and a learner need accept only its own kind.
        """


class PreparingLearner(Learner, Protocol):
    """A learner that looks at the data once, before any fit."""

    def prepare(self, data: Data) -> tuple[Self, Data]:
        """Check the NumPy `data`. Return the learner with its sizes settled, and the same rows as `fit` takes them."""


class ScoringLearner(Learner, Protocol):
    """A learner whose refits are scored on the rows that their resamples left out."""

    def score(self, instance: Instance, data: Data) -> Mapping[str, Shaped[ArrayLike, " rows"]]:
        """Scores of each row, by name. Their means out of bag are reported as `oob_<name>`."""


class SimulatingLearner(Learner, Protocol):
    """A learner that makes its own data for `Parametric`, in place of `instance.sample`."""

    def simulate(self, rng: np.random.Generator, instance: Instance, data: Data) -> Data:
        """New data from `instance`, laid out as the prepared `data` are."""


class StackingLearner(Learner, Protocol):
    """A `host` learner whose instances differ in size, as trees do."""

    def stack(self, instances: list[Instance]) -> Stacked:
        """The instances as one pytree, with the instance on the first axis of every leaf."""


class LearnerFlags(Protocol):
    """Attributes that say how to run `fit`. A learner defines any of them, and the rest are False."""

    @property
    def float64(self) -> bool:
        """Run it with 64-bit floats, whatever JAX's setting."""

    @property
    def host(self) -> bool:
        """Call it in a Python loop, with NumPy arrays."""

    @property
    def merge_duplicates(self) -> bool:
        """It is cheap and ignores the rows' order and number, so equal rows may be merged and padding added.

        A merged row has the sum of the weights. Data of about the same size then share a compiled program. It is
        not for a learner with `score`, which needs the rows as they were given.
        """


def has_hook(thing: object, protocol: Callable[..., Hook]) -> TypeGuard[Hook]:
    """Whether `thing` has the members that `protocol` adds. Unlike `isinstance`, it sees through `__getattr__`."""
    return all(hasattr(thing, name) for name in vars(protocol) if not name.startswith("_"))


def has_flag(learner: object, flag: Literal["float64", "host", "merge_duplicates"]) -> bool:
    return bool(getattr(learner, flag, False))


def precision_of(learner: object) -> contextlib.AbstractContextManager[object]:
    return jax.enable_x64(True) if has_flag(learner, "float64") else contextlib.nullcontext()
