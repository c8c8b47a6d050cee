"""What the checks look at: columns of values, each with the law that was fitted to it."""

import dataclasses
import functools
from typing import Protocol, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from suq_jax.core.types import Data, Instance
from suq_jax.submodels.numerics.backend import Array


class MovableLaw(Protocol):
    """A law, and through `moved` the rest of its family."""

    def log_survival(self, value: Float[np.ndarray, "*batch"]) -> Float[Array, "*batch"]: ...

    def moved(self, change: Float[Array, "*batch parameters"]) -> Self: ...


@dataclasses.dataclass(frozen=True)
class Steps:
    """The Kaplan-Meier estimate at the distinct values. Without censoring, it is the data's own distribution."""

    values: Float[np.ndarray, " steps"]
    events: Float[np.ndarray, " steps"]
    """The uncensored rows at each value."""
    at_risk: Int[np.ndarray, " steps"]
    """The rows at it or beyond."""
    survival: Float[np.ndarray, " steps+1"]
    """The probability of exceeding it, after a first entry of 1."""
    of_row: Int[np.ndarray, " rows"]

    def survival_at(self, points: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        return self.survival[np.searchsorted(self.values, points, side="right")]


@dataclasses.dataclass(frozen=True)
class Column:
    """One variable's rows, in their own order. Without a `law`, only their independence is checked."""

    values: Float[np.ndarray, " rows"]
    censored: Bool[np.ndarray, " rows"] | None = None
    _: dataclasses.KW_ONLY
    law: MovableLaw | None = None
    parameters: int = 0
    family: str = ""
    alternatives: str = ""
    """What to try instead."""
    label: str = ""
    """Which column it is, if there are several."""
    subject: str = "the data"
    is_whole: bool = False
    """Whether the law is on the whole numbers."""
    rows: Bool[np.ndarray, " all"] | slice = dataclasses.field(default_factory=lambda: slice(None))
    """Which of the data's rows these are."""

    @functools.cached_property
    def steps(self) -> Steps:
        values, of_row, rows = np.unique(self.values, return_inverse=True, return_counts=True)
        events = 1.0 * (rows if self.censored is None else np.bincount(of_row, ~self.censored))
        at_risk = rows[::-1].cumsum()[::-1]  # At a tie, the censored rows are still at risk.
        return Steps(values, events, at_risk, np.append(1.0, np.cumprod(1 - events / at_risk)), of_row)


class CheckedLearner(Protocol):
    """A learner that says which of its data to check against which laws."""

    def checked_columns(self, instance: Instance, data: Data) -> list[Column]:
        """For the prepared `data`, and the `instance` fitted to all of them."""


def only_column(data: Data) -> list[Column]:
    """For any other learner: the data, if they are one column of numbers."""
    leaves = jax.tree.leaves(data)
    if len(leaves) != 1 or np.shape(leaves[0])[1:] not in ((), (1,)):
        return []
    values = np.asarray(leaves[0]).ravel()
    return [Column(values.astype(float))] if values.dtype.kind in "biuf" and np.isfinite(values).all() else []
