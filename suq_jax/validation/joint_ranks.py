"""An epoch's observation and replications, ranked together.

If the twin is aligned, the observation is exchangeable with its epoch's replications. So a resample lets a random
member of each epoch play the observation. A test that treats the members alike in everything else it computes is
then exact, for any number of replications and any distribution in each epoch.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from suq_jax.core.errors import warn
from suq_jax.core.formatting import counted, listing
from suq_jax.validation.reading.history import History
from suq_jax.validation.transforms import interpolate

_BLOCK_VALUES = 2**17


@dataclasses.dataclass(frozen=True, eq=False)
class JointRanks:
    """An epoch's members are its observation and its replications."""

    values: Float[np.ndarray, "epochs kpis members"]
    """Member 0 is the observation; NaN fills the places from `sizes` on."""
    ranks: Int[np.ndarray, "epochs kpis members"]
    """From 0 to size - 1 within each epoch and KPI, ties broken at random."""
    sizes: Int[np.ndarray, " epochs"]
    """The number of members."""
    observed: Bool[np.ndarray, "epochs kpis"]
    """Whether there is an observation."""

    def select(self, epochs: np.ndarray | slice = slice(None), kpis: np.ndarray | slice = slice(None)) -> "JointRanks":
        values, ranks, observed = (array[epochs][:, kpis] for array in (self.values, self.ranks, self.observed))
        return JointRanks(values, ranks, self.sizes[epochs], observed)

    @functools.cached_property
    def informative(self) -> Bool[np.ndarray, "epochs kpis"]:
        """Whether there is an observation and the members are not all equal."""
        return self.observed & (np.fmin.reduce(self.values, axis=2) < np.fmax.reduce(self.values, axis=2))

    @property
    def filled(self) -> Bool[np.ndarray, "epochs members"]:
        """Which places hold a member."""
        return np.arange(self.values.shape[2]) < self.sizes[:, None]

    def uniforms(
        self, members: Int[np.ndarray, "... epochs"], generator: np.random.Generator
    ) -> Float[np.ndarray, "... epochs kpis"]:
        """The randomized transform of one member of each epoch."""
        ranks = self.ranks[np.arange(len(self.sizes)), :, members]
        uniforms = (ranks + generator.random(ranks.shape)) / self.sizes[:, None]
        return np.where(self.observed, uniforms, np.nan)

    @functools.cached_property
    def interpolated(self) -> Float[np.ndarray, "epochs members kpis"]:
        """Each member under the interpolated ECDF of the others. NaN if unobserved."""
        result = np.empty(self.values.shape, np.float32)
        places = np.arange(self.values.shape[2])
        for block in _blocks(self.values):
            ordered = np.sort(self.values[block])
            lower = np.roll(ordered, 1, axis=2)
            upper = np.roll(ordered, -1, axis=2)
            levels = interpolate(places, self.sizes[block, None, None] - 1, lower, ordered, upper)
            result[block] = np.take_along_axis(levels, self.ranks[block], axis=2)
        result[~self.observed] = np.nan
        return np.ascontiguousarray(result.transpose(0, 2, 1))


def rank_jointly(history: History, generator: np.random.Generator, *, keep_order: bool = False) -> JointRanks:
    """Rank on the host: in float64, so that no two values tie by rounding.

    With `keep_order`, member j + 1 is replication j in every epoch, and no replication may be absent.
    """
    values = np.concatenate([history.observed[..., None], history.simulated], axis=2)
    observed, kept = _complete_cases(history)
    ranks = np.empty(values.shape, np.int32)
    places = np.arange(values.shape[2], dtype=np.int32)
    for block in _blocks(values):
        members = values[block]
        replications = members[..., 1:]
        if not kept[block].all():
            np.copyto(replications, np.nan, where=~kept[block, None])
        if not keep_order:  # In a fixed order of their own, so that the order of the user's rows changes no result.
            order = _lexical_order(replications, kept[block])
            replications[:] = np.take_along_axis(replications, order[:, None], axis=2)
        members[~observed[block]] = np.nan
        np.put_along_axis(ranks[block], _order_with_random_ties(members, generator), places, axis=2)
    return JointRanks(values, ranks, 1 + kept.sum(1, dtype=np.int32), observed)


def ranks_among(
    values: Float[np.ndarray, "epochs kpis values"],
    replications: Float[np.ndarray, "epochs kpis replications"],
    generator: np.random.Generator,
) -> Int[np.ndarray, "epochs kpis values"]:
    """The rank that each value would have as its epoch's observation, with ties broken at random."""
    ordered = np.sort(replications)
    below = np.empty(values.shape, int)
    at_most = np.empty(values.shape, int)
    for place in np.ndindex(values.shape[:2]):
        below[place] = ordered[place].searchsorted(values[place])
        at_most[place] = ordered[place].searchsorted(values[place], "right")
    return generator.integers(below, at_most, endpoint=True)


def _complete_cases(history: History) -> tuple[np.ndarray, np.ndarray]:
    """The observations (epochs, kpis) and replications (epochs, replications) that can be compared.

    A KPI can be undefined in a run, as a mean wait is when nobody came. Runs that lack it differ in the other
    KPIs too, so the same condition must select the replications and the observations.
    """
    absent = np.isnan(history.simulated)
    observed = ~np.isnan(history.observed)
    exists = ~absent.all(1)
    offered = ~absent.all(2)
    holes = absent & exists[:, None] & offered[..., None]
    patchy = holes.any((0, 2))
    if not patchy.any():
        return observed, exists
    kept = exists & ~holes.any(1)
    comparable = kept.any(1) & (observed | ~offered)[:, patchy].all(1)
    warn(
        f"Some runs have no value of {listing(np.array(history.kpis)[patchy])}, which leaves out "
        f"{counted(exists.sum() - kept.sum(), 'replication')} and "
        f"{counted((observed.any(1) & ~comparable).sum(), 'epoch')}. "
        "Validate the KPIs one at a time to use every value."
    )
    return observed & comparable[:, None], kept


def _lexical_order(replications: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """(epochs, replications): by the first KPI, then by the second and so on, with the empty places last."""
    order = np.argsort(replications[:, 0])
    first = np.take_along_axis(replications[:, 0], order, axis=1)
    unsettled = ~(first[:, 1:] > first[:, :-1]).all(1)
    if unsettled.any() and replications.shape[1] > 1:
        order[unsettled] = np.lexsort([*replications[unsettled].swapaxes(0, 1)[::-1], ~kept[unsettled]])
    return order


def _order_with_random_ties(members: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    order = np.argsort(members)
    ordered = np.take_along_axis(members, order, axis=2)
    tied = (ordered[..., 1:] == ordered[..., :-1]).any(2)
    if tied.any():
        shuffle = generator.permuted(np.broadcast_to(np.arange(members.shape[2]), order[tied].shape), axis=1)
        shuffled = np.take_along_axis(members[tied], shuffle, axis=1)
        order[tied] = np.take_along_axis(shuffle, np.argsort(shuffled, kind="stable"), axis=1)
    return order


def _blocks(values: np.ndarray) -> Iterator[slice]:
    """Runs of epochs small enough that the temporaries stay in cache."""
    step = max(1, _BLOCK_VALUES // values[0].size)
    return (slice(start, start + step) for start in range(0, len(values), step))
