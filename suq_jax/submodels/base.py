"""What the rest of the library needs from a submodel: a way to draw plausible instances of it."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, Protocol

import jax

from suq_jax.core.errors import check_kind
from suq_jax.core.types import Kind


class Learner(Protocol):
    """Fits an instance to weighted rows. `fit` must be vmappable over `key` and `weights`."""

    def fit(self, key: jax.Array, data: Any, weights: jax.Array) -> Any: ...


@dataclasses.dataclass(frozen=True)
class Draws:
    """Plausible instances of one submodel."""

    instances: Any
    """A pytree whose leading axis is the instance. None for a submodel that is known."""
    estimate: Any = None
    """The point estimate, shaped like one instance. None where there is no such thing."""
    units: int | None = None
    """How many independent units (rows, clusters, blocks) a resample draws from. Intervals take their
    small-sample correction from it. None for a posterior, whose spread needs no such correction."""
    observations: int | None = None
    """The size of the data, for advice on collecting more."""
    variance_scale: float = 1.0
    """Turns the variance between instances into the estimate's variance; below 1 under subsampling."""
    diagnostics: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """Figures to report beside the result, such as out-of-bag accuracy, R-hat or family weights."""
    kind: Kind | None = None
    """What the instances are, which decides where an interval lies. Undeclared, it is centred on `estimate`."""

    def __post_init__(self) -> None:
        check_kind(self.kind)


class Submodel(abc.ABC):
    """A part of a simulation, with what is known about it."""

    group: str | None = None
    """Submodels of one group keep one instance index and count as one source."""

    @abc.abstractmethod
    def draw(self, key: jax.Array, count: int) -> Draws:
        """Draw `count` instances. A submodel that brings its own instances ignores `count`."""

    def in_group(self, members: Mapping[str, "Submodel"]) -> "Submodel":
        """This submodel, ready to be drawn from the same key as its group's `members`, itself among them."""
        return self
