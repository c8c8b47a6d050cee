"""What the rest of the library needs from a submodel: a way to draw plausible instances of it."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Protocol

from jaxtyping import PRNGKeyArray

from suq_jax.core.errors import SuqError, check_kind
from suq_jax.core.types import Data, FitPlot, Influence, Instance, Kind, Learning, Stacked


@dataclasses.dataclass(frozen=True)
class Draws:
    """Plausible instances of one submodel: what `Submodel.draw` returns. Only `instances` is required."""

    instances: Stacked
    """A pytree whose leading axis is the instance. None for a submodel that is known."""
    estimate: Instance = None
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
    influence: Influence | None = dataclasses.field(default=None, repr=False, kw_only=True)
    """From `Bootstrap`, for the interval's allowance for skewed data."""
    fit_plots: tuple[FitPlot, ...] = dataclasses.field(default=(), repr=False, kw_only=True)
    """From the check of a fitted law, for the report."""
    learning: Learning | None = dataclasses.field(default=None, repr=False, kw_only=True)
    """From `Bootstrap`, for `plan`. None if the variance falls as one over the data."""

    def __post_init__(self) -> None:
        check_kind(self.kind)


class Submodel(abc.ABC):
    """A part of a simulation, with what is known about it.

    A subclass defines `draw`. To take new rows in a `LiveTwin`, it also defines `extended`: see `GrowingSubmodel`.

    >>> import jax
    >>> class UnknownRate(Submodel):
    ...     def draw(self, key, count):
    ...         return Draws(jax.random.uniform(key, (count,), minval=1, maxval=2), 1.5, kind="posterior")
    >>> UnknownRate().draw(jax.random.key(0), 8).instances.shape
    (8,)
    """

    group: str | None = None
    """Submodels of one group keep one instance index and count as one source."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, count: int) -> Draws:
        """Draw `count` instances, the same for the same `key`. One that brings its own instances ignores `count`."""

    def in_group(self, members: Mapping[str, "Submodel"]) -> "Submodel":
        """This submodel, ready to be drawn from the same key as its group's `members`, itself among them."""
        return self


class GrowingSubmodel(Protocol):
    """A `Submodel` whose data can grow, as `LiveTwin.update` needs."""

    def extended(self, rows: Data) -> Submodel:
        """A new submodel with `rows` appended. If `update` is given their labels, it also gets `clusters=`."""


class ForgettingSubmodel(GrowingSubmodel, Protocol):
    """One that can also drop old data, as a `LiveTwin` with a `window` needs."""

    def recent(self, window: int, members: Mapping[str, Submodel]) -> Submodel:
        """A new submodel with the last `window` rows alone. `members` are those of its group, itself among them."""


def recent(submodel: Submodel, window: int, members: Mapping[str, Submodel]) -> Submodel:
    """`submodel` within `window`. One that has no data stays as it is."""
    if hasattr(submodel, "recent"):
        return submodel.recent(window, members)
    if hasattr(submodel, "extended"):
        raise SuqError(f"{type(submodel).__name__} cannot forget rows. Define `recent`: see `ForgettingSubmodel`.")
    return submodel
