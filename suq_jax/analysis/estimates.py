"""What is estimated from one KPI's runs, each thing computed once and only when asked for."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Self

import numpy as np
from jaxtyping import Int, Shaped

from suq_jax.analysis.attribution import Split, split_by_components, split_by_shapley, split_by_trees
from suq_jax.analysis.calibrated.linear_part import linear_part
from suq_jax.analysis.calibrated.rare import could_be_rare, find_rare_events
from suq_jax.analysis.calibrated.shape import FEW_INSTANCES
from suq_jax.analysis.calibrated.spread import Spread, measure_spread
from suq_jax.analysis.cells import Cells, merge_repeats, summarise
from suq_jax.analysis.columns import join_columns
from suq_jax.analysis.runs import Runs, Source
from suq_jax.analysis.variance.components import Components, fit_components
from suq_jax.analysis.variance.noise import ByConfiguration
from suq_jax.core.errors import SuqError


@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """Its arrays have a column for each state and, within it, for each element of the KPI."""

    parts: Mapping[str, Runs]
    kpi: str
    limits: tuple[float, float] | None = None
    """The range of the mean, for values that were computed from the runs, such as differences. Their own range says
    nothing of it, and a value that most of them have marks no rare event."""

    @property
    def runs(self) -> Runs:
        return self.parts["design"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.runs.shape(self.kpi)

    @property
    def elements(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def batches(self) -> list["Batch"]:
        """All the states at once, unless they have designs or submodels of their own."""
        if all(runs.states_share_instances for runs in self.parts.values()):
            return [Batch(self, slice(0, self.runs.states))]
        return [Batch(self, slice(state, state + 1)) for state in range(self.runs.states)]

    def gather(self, figure: Callable[["Batch"], np.ndarray]) -> np.ndarray:
        return join_columns([figure(batch) for batch in self.batches])

    @functools.cached_property
    def means(self) -> ByConfiguration:
        return self.gather(lambda batch: batch.cells.means)

    @functools.cached_property
    def noise(self) -> ByConfiguration:
        return self.gather(lambda batch: batch.cells.noise)

    @property
    def true_means(self) -> ByConfiguration:
        """`means` with the noise taken out, as far as it can be."""
        return self.gather(lambda batch: batch.cells.mean + batch.components.denoised[batch.merged[1]])

    @functools.cached_property
    def spread(self) -> Spread:
        return join_columns([batch.spread() for batch in self.batches])

    @functools.cached_property
    def split(self) -> Split:
        self._check_separable()
        columns = self.runs.states * self.elements
        return join_columns([split_by_components(b.cells, b.components, b.sources, columns) for b in self.batches])

    @functools.cached_property
    def separable(self) -> bool:
        return all(batch.components.separable for batch in self.batches)

    @property
    def noise_is_known(self) -> bool:
        """With one replication for each configuration, it is known only from independent runs at the centre."""
        centre = self.parts.get("centre")
        has_centre = centre is not None and centre.counts.sum() > 1 and self.runs.streams is None
        return bool(self.runs.counts.max() > 1 or has_centre or not self.runs.sources)

    def tree_split(self, rng: np.random.Generator, trees: int | None) -> Split:
        self._check_separable()
        splits = [
            split_by_trees(batch.cells.of_columns(np.array([column])), values, batch.sources, rng, trees)
            for batch, column, values in self._columns_of(self.runs)
        ]
        return Split.joined(splits)

    def shapley_split(self) -> Split:
        if len(self.runs.sources) < 2:
            return self.split.without_interaction()
        if (walks := self.parts.get("walks")) is None:
            raise SuqError("Shapley shares need a design of their own: run `quantify` with `shapley=True`.")
        if walks.counts.max() == 1 and self.noise.any():
            raise SuqError(
                "Shapley shares of a noisy simulator need at least two `replications`, to take the noise out."
            )
        splits = [
            split_by_shapley(walks.design_at(batch.state), values, batch.sources, batch.cells.noise[:, column].mean())
            for batch, column, values in self._columns_of(walks)
        ]
        return Split.joined(splits)

    @functools.cached_property
    def state_average(self) -> Self:
        """The same for the output averaged over states, replication by replication."""

        def average(runs: Runs) -> Runs:
            mean = runs.outputs[self.kpi].mean(axis=0, dtype=np.float64, keepdims=True)
            return dataclasses.replace(runs, design=runs.design[:1], outputs={self.kpi: mean})

        return self._with_each_part(average)

    def at_states(self, states: Int[np.ndarray, " chosen"]) -> Self:
        def chosen(runs: Runs) -> Runs:
            return Runs(
                sources=tuple(source.at_states(states) for source in runs.sources),
                design=runs.design[states % len(runs.design)],
                counts=runs.counts,
                outputs={self.kpi: runs.outputs[self.kpi][states]},
                streams=runs.streams,
            )

        return self._with_each_part(chosen)

    def at_element(self, index: tuple[int, ...]) -> Self:
        if not index:
            return self
        place: tuple[slice | int, ...] = (slice(None), slice(None), *index)
        return self._with_each_part(lambda runs: runs.with_outputs({self.kpi: runs.outputs[self.kpi][place]}))

    def subset(self, configurations: np.ndarray) -> Self:
        runs = self.runs
        kept = np.isin(np.arange(len(runs.counts)), configurations)
        kept_runs = np.repeat(kept, runs.counts)
        outputs = {self.kpi: runs.outputs[self.kpi][:, kept_runs]}
        streams = None if runs.streams is None else runs.streams[kept_runs]
        design = Runs(runs.sources, runs.design[:, kept], runs.counts[kept], outputs, streams)
        return dataclasses.replace(self, parts={**self.parts, "design": design})

    @functools.cached_property
    def centre_part(self) -> str:
        """The part on which the interval is centred."""
        if "partial" in self.parts:
            return "partial"
        has_posterior = any(source.kind == "posterior" for source in self.runs.sources)
        return "centre" if "centre" in self.parts and not has_posterior else "design"

    @functools.cached_property
    def range(self) -> tuple[float, float]:
        """A KPI that keeps to one side of zero, or between zero and one, in every run is taken to do so always."""
        if self.limits is not None:
            return self.limits
        lowest = min(float(runs.outputs[self.kpi].min()) for runs in self.parts.values())
        highest = max(float(runs.outputs[self.kpi].max()) for runs in self.parts.values())
        if not self._range_is_explored and lowest and highest:
            return -np.inf, np.inf
        if lowest >= 0:
            return 0.0, 1.0 if 0 < highest <= 1 else np.inf
        return -np.inf, 0.0 if highest <= 0 else np.inf

    @functools.cached_property
    def event_size(self) -> float:
        """For a column that saw no event: that of the events elsewhere, or else an indicator's."""
        outputs = self.runs.outputs[self.kpi]
        return float(outputs.sum(dtype=float) / np.count_nonzero(outputs)) if outputs.any() else 1.0

    @property
    def _range_is_explored(self) -> bool:
        """A few instances can all lie to one side of zero by chance, unless noise spreads their runs far wider."""
        if all(len(np.unique(column)) >= FEW_INSTANCES for column in self.runs.design[0].T):
            return True
        return bool(np.mean(self.noise * self.runs.counts[:, None]) >= self.means.var(axis=0).mean())

    def _with_each_part(self, change: Callable[[Runs], Runs]) -> Self:
        return dataclasses.replace(self, parts={part: change(runs) for part, runs in self.parts.items()})

    def _columns_of(self, runs: Runs) -> Iterator[tuple["Batch", int, np.ndarray]]:
        for batch in self.batches:
            for column, values in enumerate(batch.values(runs).T):
                yield batch, column, values

    def _check_separable(self) -> None:
        if self.separable:
            return
        columns = zip(self.runs.sources, self.runs.design[0].T, strict=True)
        once = [source.name for source, column in columns if np.bincount(column).max() == 1]
        cause = f"each instance of {', '.join(once)} appears only once" if once else "their instances move together"
        raise SuqError(
            f"The submodels cannot be told apart, because {cause}. The interval is still valid. For an "
            "attribution, run at least two stacks, each with its own pairing of the instances."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """States with one design and the same sources."""

    estimates: Estimates
    states: slice

    @property
    def state(self) -> int:
        return self.states.start

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.estimates.runs.sources_at(self.state)

    def values(self, runs: Runs) -> Shaped[np.ndarray, "runs columns"]:
        return runs.columns(self.estimates.kpi, self.states)

    @functools.cached_property
    def cells(self) -> Cells:
        return self._summarise(self.estimates.runs)

    @functools.cached_property
    def merged(self) -> tuple[Cells, Int[np.ndarray, " configurations"]]:
        return merge_repeats(self.cells)

    @functools.cached_property
    def components(self) -> Components:
        return fit_components(self.merged[0])

    @functools.cached_property
    def plug_in(self) -> Cells:
        """The run at the point estimates, as one configuration; or else the design."""
        runs = self.estimates.runs
        centre = self.estimates.parts.get("centre") if runs.sources else runs
        if centre is None:
            return self.cells
        centre = centre.as_one_configuration
        return summarise(centre.design_at(self.state), centre.counts, self.values(centre), centre.sharing)

    @functools.cached_property
    def centre(self) -> Cells:
        """The run on which the interval is centred."""
        part = self.estimates.centre_part
        if part == "partial":
            return self._summarise(self.estimates.parts[part])
        return self.plug_in if part == "centre" or not self.sources else self.cells

    def spread(self) -> Spread:
        varying = [source.name for source in self.estimates.parts[self.estimates.centre_part].sources]
        is_held = np.array([source.name not in varying for source in self.sources], bool)
        linear = linear_part(self.components.denoised, self.merged[0].design, self.sources)
        centre = None if self.centre is self.cells else self.centre
        spread = measure_spread(
            self.cells, self.sources, self.components, linear, centre, is_held, self.estimates.range
        )
        rare = self._rare_events()
        # Among rare events, a configuration that saw none is no atom.
        spread.atoms[rare.astype(bool)] = None
        return dataclasses.replace(spread, rare=rare)

    def _summarise(self, runs: Runs) -> Cells:
        lone_variance: np.ndarray | float = 0.0
        if runs.counts.max() == 1 and self.estimates.noise_is_known:
            lone_variance = self.plug_in.noise[0] * self.plug_in.counts[0]
        return summarise(runs.design_at(self.state), runs.counts, self.values(runs), runs.sharing, lone_variance)

    def _rare_events(self) -> Shaped[np.ndarray, " columns"]:
        cells = self.cells
        rare = np.full(cells.means.shape[1], None)
        if self.estimates.limits is not None:
            return rare
        # A KPI that differs between configurations, states or elements, but never by chance, has no events.
        differs = np.ptp(cells.means, axis=0 if cells.noise.any() else None) > 0
        is_deterministic = ~cells.noise.any(axis=0) & differs & (cells.counts.max() > 1)
        pooled = [self.estimates.parts[part] for part in dict.fromkeys(["design", self.estimates.centre_part])]
        values = [self.values(runs) for runs in pooled]
        shared = [runs.streams for runs in pooled if runs.streams is not None]
        streams = np.unique(np.concatenate(shared), return_inverse=True)[1] if shared else None
        trials = round(self.centre.noise_freedom) + 1
        for column in np.flatnonzero(could_be_rare(values) & ~is_deterministic):
            outputs = np.concatenate([each[:, column] for each in values])
            rare[column] = find_rare_events(outputs, streams, trials, self.estimates.event_size)
        return rare
