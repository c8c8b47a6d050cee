"""The outputs of a design."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from jaxtyping import Int, Shaped

from suq_jax.analysis.variance.noise import Sharing
from suq_jax.core.types import Influence, Kind, Learning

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
    learning: Learning | None = dataclasses.field(default=None, compare=False, repr=False)

    def at(self, state: int) -> "Source":
        units, scale = self.by_state[state] if self.by_state else (self.units, self.variance_scale)
        return dataclasses.replace(self, units=units, variance_scale=scale, by_state=())

    def at_states(self, states: Int[np.ndarray, " chosen"]) -> Self:
        return dataclasses.replace(self, by_state=tuple(self.by_state[state] for state in states if self.by_state))


@dataclasses.dataclass(frozen=True)
class Runs:
    """Replications in order of configuration, of which each may have a different number."""

    sources: tuple[Source, ...]
    design: Int[np.ndarray, "states_or_1 configurations sources"]
    counts: Int[np.ndarray, " configurations"]
    """Replications of each configuration."""
    outputs: dict[str, Shaped[np.ndarray, "states runs *shape"]]
    streams: Int[np.ndarray, " runs"] | None = None
    """Runs with one number here, in any part of the study, had the same random numbers. None if no two did."""

    @property
    def states(self) -> int:
        return len(next(iter(self.outputs.values())))

    @functools.cached_property
    def independent_runs(self) -> int:
        """At each state."""
        return int(self.counts.sum()) if self.streams is None else len(np.unique(self.streams))

    @functools.cached_property
    def states_share_instances(self) -> bool:
        return bool((self.design == self.design[0]).all()) and not any(source.by_state for source in self.sources)

    def sources_at(self, state: int) -> tuple[Source, ...]:
        return tuple(source.at(state) for source in self.sources)

    def design_at(self, state: int) -> Int[np.ndarray, "configurations sources"]:
        return self.design[state % len(self.design)]

    def shape(self, kpi: str) -> tuple[int, ...]:
        """Of one replication's value."""
        return self.outputs[kpi].shape[2:]

    def columns(self, kpi: str, states: slice) -> Shaped[np.ndarray, "runs columns"]:
        """A column for each state and, within it, for each element of the KPI."""
        outputs = self.outputs[kpi][states]
        return outputs.swapaxes(0, 1).reshape(-1, len(outputs) * math.prod(self.shape(kpi)))

    def with_outputs(self, outputs: Mapping[str, np.ndarray]) -> Self:
        return dataclasses.replace(self, outputs=dict(outputs))

    @functools.cached_property
    def as_one_configuration(self) -> Self:
        """For runs in which nothing varies. Each has a stream, so that the shape of their noise is kept."""
        counts = self.counts.sum(keepdims=True)
        streams = np.arange(counts[0]) if self.streams is None else self.streams
        return dataclasses.replace(self, design=self.design[:, :1], counts=counts, streams=streams)

    @functools.cached_property
    def sharing(self) -> Sharing | None:
        """None unless streams are shared, and there are replications to show their noise."""
        return None if self.streams is None or self.counts.max() == 1 else Sharing(self.counts, self.streams)


def row_numbers(rows: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, " rows"]:
    """From zero, and equal for equal rows."""
    numbers = np.zeros(len(rows), np.int64)
    for column in rows.T:
        numbers = np.unique(numbers * (int(column.max()) + 1) + column, return_inverse=True)[1]
    return numbers
