"""What is estimated from one KPI's runs, each thing computed once and only when asked for."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from suq_jax.analysis.attribution import Split, split_by_components, split_by_trees
from suq_jax.analysis.calibrated import Spread, measure_spread
from suq_jax.analysis.components import Components, fit_components
from suq_jax.analysis.runs import Cells, Runs, summarise
from suq_jax.core.errors import SuqError


@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """Lists run over the states."""

    runs: Runs
    centre: Runs | None
    kpi: str

    @functools.cached_property
    def centres(self) -> list[Cells | None]:
        """The run at the point estimates, as one configuration. With nothing uncertain, that is every run."""
        centre = self.centre if self.runs.sources else self.runs
        if centre is None:
            return [None] * self.runs.states
        return [summarise(np.zeros((1, 0), int), np.array([len(row)]), row) for row in centre.outputs[self.kpi]]

    @functools.cached_property
    def cells(self) -> list[Cells]:
        lone = [0.0 if centre is None else centre.noise[0] * centre.counts[0] for centre in self.centres]
        rows = enumerate(self.runs.outputs[self.kpi])
        return [summarise(self.runs.design_at(state), self.runs.counts, row, lone[state]) for state, row in rows]

    @functools.cached_property
    def components(self) -> list[Components | None]:
        return [fit_components(cells) for cells in self.cells]

    @functools.cached_property
    def spreads(self) -> list[Spread]:
        return [
            measure_spread(self.cells[state], self.runs.sources_at(state), fit, self.centres[state])
            for state, fit in enumerate(self.components)
        ]

    @functools.cached_property
    def splits(self) -> list[Split]:
        fits = enumerate(self._separable_components())
        return [split_by_components(self.cells[state], fit, self.runs.sources_at(state)) for state, fit in fits]

    @property
    def separable(self) -> bool:
        return all(fit is not None for fit in self.components)

    def tree_splits(self, rng: np.random.Generator, trees: int | None) -> list[Split]:
        list(self._separable_components())
        rows = enumerate(self.runs.outputs[self.kpi])
        return [split_by_trees(self.cells[state], row, self.runs.sources_at(state), rng, trees) for state, row in rows]

    @functools.cached_property
    def state_average(self) -> "Estimates":
        """The same for the output averaged over states, replication by replication."""

        def average(runs: Runs) -> Runs:
            mean = runs.outputs[self.kpi].mean(axis=0, dtype=np.float64, keepdims=True)
            return dataclasses.replace(runs, design=runs.design[:1], outputs={self.kpi: mean})

        return Estimates(average(self.runs), self.centre and average(self.centre), self.kpi)

    def subset(self, configurations: np.ndarray) -> "Estimates":
        runs, kept = self.runs, np.isin(np.arange(len(self.runs.counts)), configurations)
        outputs = {self.kpi: runs.outputs[self.kpi][:, np.repeat(kept, runs.counts)]}
        return Estimates(Runs(runs.sources, runs.design[:, kept], runs.counts[kept], outputs), self.centre, self.kpi)

    def _separable_components(self) -> Iterator[Components]:
        for cells, fit in zip(self.cells, self.components, strict=True):
            if fit is not None:
                yield fit
                continue
            columns = zip(self.runs.sources, cells.design.T, strict=True)
            once = [source.name for source, column in columns if np.bincount(column).max() == 1]
            cause = f"each instance of {', '.join(once)} appears only once" if once else "their instances move together"
            raise SuqError(
                f"The submodels cannot be told apart, because {cause}. The interval is still valid. For an "
                "attribution, run at least two stacks, each with its own pairing of the instances."
            )
