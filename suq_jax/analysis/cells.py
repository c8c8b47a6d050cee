"""The summary by configuration that every analysis starts from."""

import dataclasses
import functools
from typing import Self

import numpy as np
from jaxtyping import Float, Int, Shaped

from suq_jax.analysis.columns import adder, dot, quotient
from suq_jax.analysis.runs import row_numbers
from suq_jax.analysis.variance.noise import ByConfiguration, Noise, PairNoise, Sharing

VALUES_AT_ONCE = 2**19
"""So many of the runs' values are summarised at a time, which keeps them in the processor's cache."""


@dataclasses.dataclass(frozen=True)
class Cells:
    """The columns that share a design."""

    design: Int[np.ndarray, "configurations sources"]
    counts: Int[np.ndarray, " configurations"]
    """Replications."""
    means: ByConfiguration
    covariance: Noise
    blocks: Int[np.ndarray, " configurations"] | None = None
    """With shared streams: a number for each set of configurations that streams connect."""
    streams: Int[np.ndarray, " streams"] | None = None
    mean_by_stream: Float[np.ndarray, "streams columns"] | None = None
    """With shared streams: what each adds to the noise of `mean`."""

    @functools.cached_property
    def noise(self) -> ByConfiguration:
        """The estimated variance of each mean."""
        return self.covariance.variances()

    @functools.cached_property
    def mean(self) -> Float[np.ndarray, " columns"]:
        return self.means[0] + np.mean(self.means - self.means[0], axis=0)

    @property
    def noise_of_mean(self) -> Float[np.ndarray, " columns"]:
        if self.mean_by_stream is None:
            return self.noise.mean(axis=0) / len(self.means)
        return dot(self.mean_by_stream, self.mean_by_stream)

    @property
    def noise_freedom(self) -> float:
        """The degrees of freedom of `noise_of_mean`."""
        runs = self.counts.sum()
        streams = runs if self.streams is None else len(self.streams)
        return max(1.0, float(streams * (1 - len(self.counts) / runs)))

    @property
    def noise_shape(self) -> tuple[Float[np.ndarray, " columns"], Float[np.ndarray, " columns"]]:
        """The skewness of the noise in `mean`, and the degrees of freedom that its heavy tails leave its variance."""
        freedom = np.full(self.means.shape[1], self.noise_freedom)
        if self.mean_by_stream is None:
            return np.zeros_like(freedom), freedom
        parts = quotient(self.mean_by_stream, np.sqrt(self.noise_of_mean))
        squares = parts**2
        unevenness = np.maximum(dot(squares, squares) - 1 / len(parts), 0)
        return dot(squares, parts), np.minimum(freedom, quotient(2, unevenness, np.inf))

    def of_columns(self, index: Int[np.ndarray, " chosen"]) -> Self:
        """Without the noise by stream."""
        covariance = self.covariance.with_entries(self.covariance.entries[..., index])
        return type(self)(self.design, self.counts, self.means[:, index], covariance, self.blocks)


def summarise(
    design: Int[np.ndarray, "configurations sources"],
    counts: Int[np.ndarray, " configurations"],
    values: Shaped[np.ndarray, "runs columns"],
    sharing: Sharing | None = None,
    lone_variance: Float[np.ndarray, " columns"] | float = 0.0,
) -> Cells:
    """Moments by configuration, in float64.

    A configuration with one replication takes the others' pooled variance, or `lone_variance` if all are so.
    """
    width = max(1, VALUES_AT_ONCE // len(values))
    pieces = [_moments(counts, values[:, start : start + width], sharing) for start in range(0, values.shape[1], width)]
    means, covariances, by_stream = zip(*pieces, strict=True)
    entries = np.concatenate([each.entries for each in covariances], axis=-1)
    covariance = covariances[0].with_entries(entries + lone_variance if counts.max() == 1 else entries)
    cells = Cells(design, counts, np.hstack(means), covariance)
    if sharing is None:
        return cells
    mean_by_stream = np.hstack(by_stream) / len(counts)
    return dataclasses.replace(cells, blocks=sharing.blocks, streams=sharing.streams, mean_by_stream=mean_by_stream)


def merge_repeats(cells: Cells) -> tuple[Cells, Int[np.ndarray, " configurations"]]:
    """Configurations with the same instances as one, within a block; and which one each has become.

    Their differences are noise, not interaction.
    """
    index = row_numbers(cells.design if cells.blocks is None else np.column_stack([cells.design, cells.blocks]))
    repeats = np.bincount(index)
    if len(repeats) == len(index):
        return cells, np.arange(len(index))
    first = np.unique(index, return_index=True)[1]
    origin = cells.means[0]
    merged = Cells(
        design=cells.design[first],
        counts=np.bincount(index, cells.counts).astype(int),
        means=origin + adder(index) @ (cells.means - origin) / repeats[:, None],
        covariance=cells.covariance.averaged(index),
        blocks=None if cells.blocks is None else cells.blocks[first],
    )
    return merged, index


def _moments(
    counts: np.ndarray, values: np.ndarray, sharing: Sharing | None
) -> tuple[ByConfiguration, Noise, Float[np.ndarray, "streams columns"] | None]:
    # Measured from one of its values, a configuration without noise has exactly none, and an offset costs no digits.
    starts = np.cumsum(counts) - counts
    origin = values[starts].astype(np.float64)
    deviations = np.array(values, np.float64, order="C")
    freedom = counts[:, None] - 1.0
    scales = np.sqrt(counts[:, None] * np.maximum(freedom, 1))
    if not np.ptp(counts):
        table = deviations.reshape(len(counts), counts[0], -1)
        table -= origin[:, None]
        means = table.mean(axis=1)
        table -= means[:, None]
        table /= scales[0]
        variances = np.einsum("irc,irc->ic", table, table) if sharing is None else None
    else:
        deviations -= np.repeat(origin, counts, axis=0)
        means = np.add.reduceat(deviations, starts) / counts[:, None]
        deviations -= np.repeat(means, counts, axis=0)
        squares = np.add.reduceat(deviations * deviations, starts)
        pooled = squares.sum(axis=0) / freedom.sum()
        variances = np.where(freedom > 0, squares / scales**2, pooled)
        deviations /= np.repeat(scales, counts, axis=0)
        deviations[starts[counts == 1]] = np.sqrt(pooled)
    if sharing is None:
        assert variances is not None
        return origin + means, PairNoise.independent(variances), None
    return origin + means, sharing.noise(deviations), sharing.by_stream @ deviations
