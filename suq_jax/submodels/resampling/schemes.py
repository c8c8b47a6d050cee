"""Ways to resample rows. Each runs on the host, so resamples are the same for every kind of learner."""

import abc
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import ClassVar, Protocol, Self

import numpy as np
import numpy.typing as npt
from jaxtyping import Float, Int

from suq_jax.core.errors import SuqError, check_count
from suq_jax.core.types import Data
from suq_jax.submodels.learner import Learner


class Scheme(abc.ABC):
    """Draws one resample, as the rows that it holds or as a weight for each row."""

    leaves_rows_out: ClassVar[bool] = True

    @abc.abstractmethod
    def indices(self, rng: np.random.Generator, rows: int) -> Int[np.ndarray, " drawn"]:
        """The rows of one resample, in order."""

    def weights(self, rng: np.random.Generator, rows: int) -> Float[np.ndarray, " rows"]:
        """How often each row occurs in the resample that `indices` draws from the same generator."""
        return np.bincount(self.indices(rng, rows), minlength=rows).astype(float)

    def settled(self, data: Data, rows: int) -> Self:
        """This scheme, checked against the data, with anything left open chosen from them."""
        if self.units(rows) == 1:
            raise SuqError("one row shows no uncertainty. Give more data, or use Fixed.")
        return self

    def agreed(self, members: Mapping[str, tuple["Scheme", int]]) -> Self:
        """This scheme as a member of a group. `members` has each one's settled scheme and number of rows."""
        if len(set(members.values())) > 1:
            found = "; ".join(f"{name!r} has {rows} rows, {scheme}" for name, (scheme, rows) in members.items())
            raise SuqError(
                f"the submodels of a group are resampled by the same rows, but {found}. Give them the same rows "
                "and scheme, or tie them by a shared label, such as the day, with `scheme=Clusters(labels)`."
            )
        return self

    def warn_if_unreliable(self, rows: int) -> None:  # noqa: B027
        """Say so if the data that settled this scheme cannot bear it."""

    def units(self, rows: int) -> int | None:
        """How many independent pieces the data hold."""
        return rows

    def size(self, rows: int) -> int | None:
        """The number of rows in a resample; None if it varies or a resample is not a list of rows."""
        return rows

    def variance_scale(self, rows: int) -> float:
        return 1.0


class ArrangingLearner(Learner, Protocol):
    """A learner whose rows are not those that the user gave, as when arrival times become counts by day."""

    def arrange(self, data: Data, scheme: Scheme | None) -> tuple[Data, Scheme, int]:
        """The rows to resample, their scheme, and the number of observations. It is called before `prepare`."""


@dataclasses.dataclass(frozen=True)
class Rows(Scheme):
    """The ordinary bootstrap (Efron 1979): as many rows as there are, drawn with replacement."""

    def indices(self, rng: np.random.Generator, rows: int) -> Int[np.ndarray, " drawn"]:
        return rng.integers(rows, size=rows)


@dataclasses.dataclass(frozen=True)
class Subsample(Scheme):
    """`rows` of the n rows, drawn with replacement, and the variance scaled by rows / n (Lam and Qian 2022).

    Instances then differ more, so that far fewer replications tell their effect from simulation noise.
    """

    rows: int

    def __post_init__(self) -> None:
        check_count("rows", self.rows, 2)

    def indices(self, rng: np.random.Generator, rows: int) -> Int[np.ndarray, " drawn"]:
        return rng.integers(rows, size=self.rows)

    def settled(self, data: Data, rows: int) -> Self:
        if self.rows > rows:
            raise SuqError(f"a subsample of {self.rows} rows is larger than the data, which have {rows}.")
        return self

    def size(self, rows: int) -> int:
        return self.rows

    def variance_scale(self, rows: int) -> float:
        return self.rows / rows


@dataclasses.dataclass(frozen=True)
class BayesianWeights(Scheme):
    """The Bayesian bootstrap (Rubin 1981): flat Dirichlet weights, so that no resample lacks a rare row."""

    leaves_rows_out: ClassVar[bool] = False

    def indices(self, rng: np.random.Generator, rows: int) -> Int[np.ndarray, " drawn"]:
        raise SuqError("BayesianWeights gives rows fractional weights. Let the function take `weights` too.")

    def weights(self, rng: np.random.Generator, rows: int) -> Float[np.ndarray, " rows"]:
        gaps = rng.standard_exponential(rows)
        return gaps / gaps.mean()

    def size(self, rows: int) -> None:
        return None


@dataclasses.dataclass(frozen=True)
class Parametric(Scheme):
    """The parametric bootstrap: each refit sees data simulated from the point estimate, at the same features."""

    leaves_rows_out: ClassVar[bool] = False

    def indices(self, rng: np.random.Generator, rows: int) -> Int[np.ndarray, " drawn"]:
        return np.arange(rows)

    def agreed(self, members: Mapping[str, tuple[Scheme, int]]) -> Self:
        raise SuqError(
            "a parametric bootstrap, which one day's arrival times get too, simulates its own data, so it "
            "cannot be resampled with other submodels. Take it out of the group."
        )

    def units(self, rows: int) -> int | None:
        return rows if rows > 1 else None


@dataclasses.dataclass(frozen=True, eq=False)
class Clusters(Scheme):
    """Whole clusters, such as days, drawn with replacement. `labels` names each row's cluster.

    The submodels of a group draw the same clusters, from all the labels that any of them has.
    """

    labels: npt.ArrayLike = dataclasses.field(repr=False)
    others: npt.ArrayLike | None = dataclasses.field(default=None, kw_only=True, repr=False)
    """Labels of further clusters that were observed but have no rows here, such as days without a call."""

    @functools.cached_property
    def names(self) -> np.ndarray:
        """Every cluster's label, in order."""
        return _distinct([self.labels] if self.others is None else [self.labels, self.others])

    @functools.cached_property
    def codes(self) -> np.ndarray:
        """The position in `names` of each row's cluster."""
        return np.searchsorted(self.names, _as_labels(self.labels))

    @functools.cached_property
    def _members(self) -> list[np.ndarray]:
        ends = np.cumsum(np.bincount(self.codes, minlength=len(self.names)))
        return np.split(np.argsort(self.codes, kind="stable"), ends[:-1])

    def indices(self, rng: np.random.Generator, rows: int) -> Int[np.ndarray, " drawn"]:
        return np.concatenate([self._members[cluster] for cluster in Rows().indices(rng, len(self.names))])

    def weights(self, rng: np.random.Generator, rows: int) -> Float[np.ndarray, " rows"]:
        return Rows().weights(rng, len(self.names))[self.codes]

    def matched(self, rows: int) -> Self:
        if len(self.codes) != rows:
            raise SuqError(f"Clusters has {len(self.codes)} labels, but the data have {rows} rows.")
        return self

    def settled(self, data: Data, rows: int) -> Self:
        if len(self.matched(rows).names) < 2:
            raise SuqError("one cluster shows no uncertainty. Give more clusters, or resample by row.")
        return self

    def agreed(self, members: Mapping[str, tuple[Scheme, int]]) -> Self:
        names = [scheme.names for scheme, _ in members.values() if isinstance(scheme, Clusters)]
        return dataclasses.replace(self, others=_distinct(names))

    def units(self, rows: int) -> int:
        return len(self.names)

    def size(self, rows: int) -> int | None:
        return rows if len({len(members) for members in self._members}) == 1 else None


def _as_labels(labels: npt.ArrayLike) -> np.ndarray:
    array = np.asarray(labels)
    if array.ndim != 1:
        raise SuqError(f"Clusters takes one label per row, not an array of shape {array.shape}.")
    if array.dtype == object and all(isinstance(label, str) for label in array):
        return array.astype(str)
    if array.dtype.kind in "OfmM":
        import pandas as pd

        if (missing := pd.isna(array)).any():
            raise SuqError(f"{missing.sum()} cluster labels are missing, the first in row {missing.argmax()}.")
    return array


def _distinct(collections: Sequence[npt.ArrayLike]) -> np.ndarray:
    arrays = [array for array in map(_as_labels, collections) if array.size] or [np.empty(0)]
    kinds = {"number" if array.dtype.kind in "biuf" else array.dtype.kind for array in arrays}
    mixed = SuqError("cluster labels must all be of one kind, such as numbers, dates or text.")
    if len(kinds) > 1:
        raise mixed
    try:
        return np.unique(np.concatenate(arrays))
    except TypeError as error:
        raise mixed from error
