"""The outputs of a design, and the summary by configuration that every analysis starts from."""

import dataclasses
import functools

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from jaxtyping import Float, Int, Shaped

from suq_jax.core.types import Influence, Kind

PARTS = {
    "design": "the stacked hypercubes",
    "centre": "every source at its point estimate",
    "partial": "the posteriors varying as in the design, and every other source that has a point estimate at it",
    "split": "the design that permutes the members of groups separately",
    "walks": "the pick-freeze design for Shapley shares",
}
"""What a study may run."""


@dataclasses.dataclass(frozen=True)
class Source:
    """One column of a design: a submodel, or a group of them that share an instance index."""

    name: str
    members: tuple[str, ...]
    labels: tuple[int | str, ...]
    """What each instance index is called in tables."""
    units: int | None = None
    """The independent units that were resampled, if the instances come from a bootstrap."""
    observations: int | None = None
    variance_scale: float = 1.0
    by_state: tuple[tuple[int | None, float], ...] = ()
    """Each state's units and variance scale, where the states have submodels of their own."""
    kind: Kind | None = None
    influence: Influence | None = dataclasses.field(default=None, compare=False, repr=False)

    def at(self, state: int) -> "Source":
        units, scale = self.by_state[state] if self.by_state else (self.units, self.variance_scale)
        return dataclasses.replace(self, units=units, variance_scale=scale, by_state=())


@dataclasses.dataclass(frozen=True)
class Cells:
    """One KPI at one state, summarised by configuration."""

    design: Int[np.ndarray, "configurations sources"]
    counts: Int[np.ndarray, " configurations"]
    """Replications."""
    means: Float[np.ndarray, " configurations"]
    noise: Float[np.ndarray, " configurations"]
    """The estimated variance of each mean."""
    shared_noise: scipy.sparse.csr_array | None = None
    """With shared streams: F, of shape (configurations, streams), such that F F' estimates the means' covariance."""
    blocks: Int[np.ndarray, " configurations"] | None = None
    """With shared streams: a number for each set of configurations that streams connect."""

    @property
    def mean(self) -> float:
        return float(self.means[0] + np.mean(self.means - self.means[0]))

    @functools.cached_property
    def mean_by_stream(self) -> Float[np.ndarray, " streams"]:
        """What each shared stream adds to the noise of `mean`."""
        root = self.noise_root()
        return np.bincount(root.indices, root.data, root.shape[1]) / len(self.means)

    @property
    def noise_of_mean(self) -> float:
        if self.shared_noise is None:
            return float(self.noise.mean() / len(self.means))
        return float(self.mean_by_stream @ self.mean_by_stream)

    @property
    def noise_freedom(self) -> float:
        """The degrees of freedom of `noise_of_mean`."""
        runs = self.counts.sum()
        streams = runs if self.shared_noise is None else np.count_nonzero(np.bincount(self.shared_noise.indices))
        return max(1.0, float(streams * (1 - len(self.counts) / runs)))

    def noise_root(self) -> scipy.sparse.csr_array:
        """F, whether or not streams are shared."""
        if self.shared_noise is None:
            return scipy.sparse.diags_array(np.sqrt(self.noise), format="csr")
        return self.shared_noise


@dataclasses.dataclass(frozen=True)
class Runs:
    """Replications in order of configuration, of which each may have a different number."""

    sources: tuple[Source, ...]
    design: Int[np.ndarray, "states_or_1 configurations sources"]
    counts: Int[np.ndarray, " configurations"]
    """Replications of each configuration."""
    outputs: dict[str, Shaped[np.ndarray, "states runs"]]
    streams: Int[np.ndarray, " runs"] | None = None
    """Runs with one number here, in any part of the study, had the same random numbers. None if no two did."""

    @property
    def states(self) -> int:
        return len(next(iter(self.outputs.values())))

    @property
    def states_share_instances(self) -> bool:
        return bool((self.design == self.design[0]).all()) and not any(source.by_state for source in self.sources)

    def sources_at(self, state: int) -> tuple[Source, ...]:
        return tuple(source.at(state) for source in self.sources)

    def design_at(self, state: int) -> Int[np.ndarray, "configurations sources"]:
        return self.design[state % len(self.design)]

    def cells(self, kpi: str, state: int, lone_variance: float = 0.0) -> Cells:
        cells = summarise(self.design_at(state), self.counts, self.outputs[kpi][state], lone_variance)
        if self.streams is None or self.counts.max() == 1:
            return cells
        deviations = self.outputs[kpi][state] - np.repeat(cells.means, self.counts)
        weights = deviations / np.repeat(np.sqrt(self.counts * np.maximum(self.counts - 1.0, 1)), self.counts)
        # A lone replication shows nothing of its noise, so it gets the others' in a stream of its own.
        is_lone = np.repeat(self.counts == 1, self.counts)
        weights[is_lone] = np.sqrt(cells.noise[self.counts == 1])
        streams = np.where(is_lone, self.streams.max() + 1 + np.arange(len(weights)), self.streams)
        return dataclasses.replace(cells, shared_noise=self._by_stream(weights, streams), blocks=self._blocks)

    def at_one_configuration(self) -> "Runs":
        """For runs in which nothing varies."""
        return dataclasses.replace(self, design=self.design[:, :1], counts=self.counts.sum(keepdims=True))

    @functools.cached_property
    def _blocks(self) -> Int[np.ndarray, " configurations"]:
        """Configurations that share with no other are gathered in one block."""
        assert self.streams is not None
        configuration = np.repeat(np.arange(len(self.counts)), self.counts)
        _, first, stream = np.unique(self.streams, return_index=True, return_inverse=True)
        links = (np.ones(len(stream)), (configuration, configuration[first][stream]))
        graph = scipy.sparse.coo_array(links, shape=(len(self.counts),) * 2)
        blocks = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        return np.unique(np.where(np.bincount(blocks)[blocks] > 1, blocks, -1), return_inverse=True)[1]

    def _by_stream(self, weights: np.ndarray, streams: np.ndarray) -> scipy.sparse.csr_array:
        edges = np.append(0, np.cumsum(self.counts))
        return scipy.sparse.csr_array((weights, streams, edges), shape=(len(self.counts), streams.max() + 1))


def summarise(design: np.ndarray, counts: np.ndarray, values: np.ndarray, lone_variance: float = 0.0) -> Cells:
    """Moments by configuration, in float64.

    A configuration with one replication takes the others' pooled variance, or `lone_variance` if all are so.
    """
    starts = np.cumsum(counts) - counts
    # Measured from one of the values, a constant output has exactly zero variance and an offset costs no digits.
    origin = float(values[0])
    deviations = values.astype(np.float64)
    deviations -= origin
    means = np.add.reduceat(deviations, starts) / counts
    deviations -= np.repeat(means, counts)
    squares = np.add.reduceat(deviations * deviations, starts)

    freedom = counts - 1.0
    pooled = squares.sum() / freedom.sum() if freedom.any() else lone_variance
    variances = np.where(counts > 1, squares / np.maximum(freedom, 1), pooled)
    return Cells(design, counts, origin + means, variances / counts)


def merge_repeats(cells: Cells) -> Cells:
    """Configurations with the same instances as one, within a block. Their differences are noise, not interaction."""
    keys = cells.design if cells.blocks is None else np.column_stack([cells.design, cells.blocks])
    index = row_numbers(keys)
    repeats = np.bincount(index)
    if len(repeats) == len(index):
        return cells
    first = np.unique(index, return_index=True)[1]
    origin = cells.means[0]
    merged = Cells(
        design=cells.design[first],
        counts=np.bincount(index, cells.counts).astype(int),
        means=origin + np.bincount(index, cells.means - origin) / repeats,
        noise=np.bincount(index, cells.noise) / repeats**2.0,
    )
    if cells.shared_noise is None or cells.blocks is None:
        return merged
    root = scipy.sparse.csr_array((1 / repeats[index], (index, np.arange(len(index))))) @ cells.shared_noise
    return dataclasses.replace(merged, noise=(root * root).sum(axis=1), shared_noise=root, blocks=cells.blocks[first])


def row_numbers(rows: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, " rows"]:
    """From zero, and equal for equal rows."""
    numbers = np.zeros(len(rows), np.int64)
    for column in rows.T:
        numbers = np.unique(numbers * (int(column.max()) + 1) + column, return_inverse=True)[1]
    return numbers


def centred(values: np.ndarray) -> np.ndarray:
    """Deviations from the mean that are exactly zero for a constant."""
    shifted = values - values[0]
    return shifted - shifted.mean()
