"""What is estimated from one KPI's runs, each thing computed once and only when asked for."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, TypeVar

import numpy as np

from suq_jax.analysis.attribution import Split, split_by_components, split_by_shapley, split_by_trees
from suq_jax.analysis.calibrated.rare import RareEvents, find_rare_events
from suq_jax.analysis.calibrated.spread import Spread, measure_spread
from suq_jax.analysis.runs import Cells, Runs
from suq_jax.analysis.variance.components import Components, fit_components
from suq_jax.core.errors import SuqError

T = TypeVar("T")


class ByState(Sequence[T], Generic[T]):
    """A list whose entries are computed when first used."""

    def __init__(self, states: int, compute: Callable[[int], T]) -> None:
        self._states = range(states)
        self._compute = compute
        self._done: dict[int, T] = {}

    def __len__(self) -> int:
        return len(self._states)

    def __getitem__(self, index: int) -> T:  # type: ignore[override]
        state = self._states[index]
        if state not in self._done:
            self._done[state] = self._compute(state)
        return self._done[state]


@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    parts: Mapping[str, Runs]
    kpi: str
    are_differences: bool = False
    """Between scenarios. They have no range of their own, and zero in every run is no rare event."""

    @property
    def runs(self) -> Runs:
        return self.parts["design"]

    @functools.cached_property
    def plug_in(self) -> ByState[Cells]:
        """The run at the point estimates, as one configuration; or else the design."""
        centre = self.parts.get("centre") if self.runs.sources else self.runs
        if centre is None:
            return self.cells
        return ByState(self.runs.states, functools.partial(centre.at_one_configuration().cells, self.kpi))

    @functools.cached_property
    def cells(self) -> ByState[Cells]:
        return ByState(self.runs.states, functools.partial(self._cells, self.runs))

    @functools.cached_property
    def components(self) -> ByState[Components]:
        return ByState(self.runs.states, self._components)

    @functools.cached_property
    def spreads(self) -> ByState[Spread]:
        return ByState(self.runs.states, self._spread)

    @functools.cached_property
    def splits(self) -> ByState[Split]:
        return ByState(self.runs.states, self._split)

    @functools.cached_property
    def separable(self) -> bool:
        states = range(len(self.runs.design))
        return all(self.components[state].separable for state in states)

    @property
    def noise_is_known(self) -> bool:
        """With one replication for each configuration, it is known only from independent runs at the centre."""
        centre = self.parts.get("centre")
        has_centre = centre is not None and centre.counts.sum() > 1 and self.runs.streams is None
        return bool(self.runs.counts.max() > 1 or has_centre or not self.runs.sources)

    def centre_at(self, state: int) -> Cells:
        """The run on which the interval is centred."""
        if self.centre_part == "partial":
            return self._cells(self.parts["partial"], state)
        return self.plug_in[state] if self.centre_part == "centre" or not self.runs.sources else self.cells[state]

    def tree_splits(self, rng: np.random.Generator, trees: int | None) -> list[Split]:
        self._check_separable()
        rows = enumerate(self.runs.outputs[self.kpi])
        return [split_by_trees(self.cells[state], row, self.runs.sources_at(state), rng, trees) for state, row in rows]

    def shapley_splits(self) -> list[Split]:
        if len(self.runs.sources) < 2:
            return [split.without_interaction() for split in self.splits]
        if (walks := self.parts.get("walks")) is None:
            raise SuqError("Shapley shares need a design of their own: run `quantify` with `shapley=True`.")
        return [
            split_by_shapley(
                walks.design_at(state), row, walks.sources_at(state), float(self.cells[state].noise.mean())
            )
            for state, row in enumerate(walks.outputs[self.kpi])
        ]

    @functools.cached_property
    def state_average(self) -> "Estimates":
        """The same for the output averaged over states, replication by replication."""

        def average(runs: Runs) -> Runs:
            mean = runs.outputs[self.kpi].mean(axis=0, dtype=np.float64, keepdims=True)
            return dataclasses.replace(runs, design=runs.design[:1], outputs={self.kpi: mean})

        return dataclasses.replace(self, parts={part: average(runs) for part, runs in self.parts.items()})

    def subset(self, configurations: np.ndarray) -> "Estimates":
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
    def _limits(self) -> tuple[float, float]:
        """A KPI that keeps to one side of zero, or between zero and one, in every run is taken to do so always."""
        if self.are_differences:
            return -np.inf, np.inf
        lowest = min(float(runs.outputs[self.kpi].min()) for runs in self.parts.values())
        highest = max(float(runs.outputs[self.kpi].max()) for runs in self.parts.values())
        if lowest >= 0:
            return 0.0, 1.0 if 0 < highest <= 1 else np.inf
        return -np.inf, 0.0 if highest <= 0 else np.inf

    @functools.cached_property
    def _event_size(self) -> float:
        """For a state that saw no event: that of the events elsewhere, or else an indicator's."""
        outputs = self.runs.outputs[self.kpi]
        return float(outputs.sum(dtype=float) / np.count_nonzero(outputs)) if outputs.any() else 1.0

    def _cells(self, runs: Runs, state: int) -> Cells:
        if runs.counts.max() > 1 or not self.noise_is_known:
            return runs.cells(self.kpi, state)
        centre = self.plug_in[state]
        return runs.cells(self.kpi, state, centre.noise[0] * centre.counts[0])

    def _components(self, state: int) -> Components:
        return fit_components(self.cells[state])

    def _spread(self, state: int) -> Spread:
        centre = self.centre_at(state)
        varying = [source.name for source in self.parts[self.centre_part].sources]
        is_held = np.array([source.name not in varying for source in self.runs.sources], bool)
        cells = self.cells[state]
        sources = self.runs.sources_at(state)
        spread = measure_spread(cells, sources, self.components[state], None if centre is cells else centre, is_held)
        rare = self._rare_events(state, centre)
        # Among rare events, a configuration that saw none is no atom.
        atoms = spread.atoms if rare is None else np.zeros(0)
        return dataclasses.replace(spread, limits=self._limits, rare=rare, atoms=atoms)

    def _rare_events(self, state: int, centre: Cells) -> RareEvents | None:
        cells = self.cells[state]
        is_deterministic = not cells.noise.any() and np.ptp(cells.means) > 0 and cells.counts.max() > 1
        if self.are_differences or is_deterministic:
            return None
        pooled = [self.parts[part] for part in dict.fromkeys(["design", self.centre_part])]
        outputs = np.concatenate([runs.outputs[self.kpi][state] for runs in pooled])
        shared = [runs.streams for runs in pooled if runs.streams is not None]
        trials = round(centre.noise_freedom) + 1
        return find_rare_events(outputs, np.concatenate(shared) if shared else None, trials, self._event_size)

    def _split(self, state: int) -> Split:
        self._check_separable()
        return split_by_components(self.cells[state], self.components[state], self.runs.sources_at(state))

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
