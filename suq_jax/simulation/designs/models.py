"""The models of a study: every epoch's submodels drawn, and their instances stacked for the runner."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Self, TypeAlias, cast

import jax
import numpy as np
from jaxtyping import Int

from suq_jax.analysis.runs import Source
from suq_jax.core.errors import SuqError, check_choice
from suq_jax.core.types import UNMEASURED, Influence, Instance, Learning, Stacked
from suq_jax.simulation.checkpoints.fingerprints import fingerprint
from suq_jax.simulation.designs.layout import AT_ESTIMATE, Factor
from suq_jax.submodels.base import Draws, Submodel
from suq_jax.submodels.sources import DrawnSubmodels, draw_submodels, group_submodels

Submodels: TypeAlias = Mapping[str, Submodel] | Sequence[Mapping[str, Submodel]]
"""By name; or a list of such dicts, one for each state."""


@dataclasses.dataclass(frozen=True, eq=False)
class StudyModels:
    epochs: list[DrawnSubmodels]
    groups: dict[str, tuple[str, ...]]
    """Source -> those of its submodels that vary."""
    known: dict[str, Instance]
    """The models that are the same in every run."""
    stacked: dict[str, Stacked]
    """The others: each epoch's instances and then its estimate, end to end."""

    @classmethod
    def of(cls, epochs: list[DrawnSubmodels], vary: Collection[str] | None) -> Self:
        groups = _varying_groups(epochs[0], vary)
        varying = {name for members in groups.values() for name in members}
        known = {}
        stacked = {}
        for name, first in epochs[0].draws.items():
            each = [epoch.draws[name] for epoch in epochs]
            if name not in varying and all(fingerprint(d.estimate) == fingerprint(first.estimate) for d in each[1:]):
                known[name] = first.estimate
            else:
                stacked[name] = _end_to_end(name, each, varies=name in varying)
        return cls(epochs, groups, known, stacked)

    @property
    def varying(self) -> list[str]:
        """The columns of a layout."""
        return [name for members in self.groups.values() for name in members]

    @property
    def counts(self) -> dict[str, int]:
        return {source: self.epochs[0].counts[source] for source in self.groups}

    def factors(self, chosen: Mapping[str, Int[np.ndarray, " instances"]]) -> list[Factor]:
        draws = self.epochs[0].draws
        return [
            Factor(
                columns=tuple(map(self.varying.index, members)),
                instances=chosen[source],
                has_estimate=all(draws[name].estimate is not None for name in members),
                is_posterior=self.source(source, members).kind == "posterior",
            )
            for source, members in self.groups.items()
        ]

    def source(self, name: str, members: tuple[str, ...]) -> Source:
        by_state = []
        for epoch in self.epochs:
            draws = [epoch.draws[member] for member in members]
            units = min((d.units for d in draws if d.units is not None), default=None)
            by_state.append((units, max(d.variance_scale for d in draws)))
        sizes = {d.observations for d in draws}
        kinds = {d.kind for d in draws} - {None}
        return Source(
            name=name,
            members=members,
            labels=tuple(range(len(jax.tree.leaves(draws[0].instances)[0]))),
            units=units,
            observations=sizes.pop() if len(sizes) == 1 else units,  # Members with different rows share only units.
            variance_scale=by_state[-1][1],
            by_state=tuple(by_state) if len(self.epochs) > 1 else (),
            kind=kinds.pop() if len(kinds) == 1 else None,
            influence=draws[0].influence if len(self.epochs) == len(members) == 1 else None,
            learning=_learning_of([epoch.draws[member].learning for epoch in self.epochs for member in members]),
        )

    def indices(self, instances: Int[np.ndarray, "designs rows submodels"]) -> Int[np.ndarray, "cases rows stacked"]:
        """From a layout's instances to their places in `stacked`."""
        columns = []
        for name, stacked in self.stacked.items():
            stride = len(jax.tree.leaves(stacked)[0]) // len(self.epochs)
            is_varied = name in self.varying
            chosen = (
                instances[..., self.varying.index(name)] if is_varied else np.full(instances.shape[:2], AT_ESTIMATE)
            )
            within_epoch = np.where(chosen == AT_ESTIMATE, stride - 1, chosen)
            columns.append(within_epoch + stride * np.arange(len(self.epochs))[:, None])
        return (
            np.stack(columns, axis=-1).astype(np.int32) if columns else np.zeros((1, instances.shape[1], 0), np.int32)
        )

    def joined(self, more: list[DrawnSubmodels]) -> Self:
        """With further draws appended, apart from those of sources that brought the same instances again."""

        def instances_of(epoch: DrawnSubmodels, source: str) -> str:
            return fingerprint([jax.tree.leaves(epoch.draws[name].instances) for name in epoch.sources[source]])

        grown = [
            source for source in self.groups if instances_of(more[0], source) != instances_of(self.epochs[0], source)
        ]
        epochs = []
        for old, new in zip(self.epochs, more, strict=True):
            draws = dict(old.draws)
            for name in (name for source in grown for name in old.sources[source]):
                both = _concatenated(name, [draws[name].instances, new.draws[name].instances])
                influence = _joined_influence(draws[name].influence, new.draws[name].influence)
                draws[name] = dataclasses.replace(draws[name], instances=both, influence=influence)
            counts = old.counts | {source: old.counts[source] + new.counts[source] for source in grown}
            epochs.append(DrawnSubmodels(draws, old.sources, counts))
        return self.of(epochs, self.varying)


def draw_epochs(
    submodels: Submodels, key: jax.Array, count: int, ready: Sequence[Mapping[str, Draws]] = ()
) -> list[DrawnSubmodels]:
    """`ready` has, for each epoch, the draws that need not be made again."""
    is_list = isinstance(submodels, Sequence) and len(submodels) > 0
    listed = cast(Sequence[Mapping[str, Submodel]], submodels if is_list else [submodels])
    layouts = [{source: list(members) for source, members in group_submodels(one).items()} for one in listed]
    for index, layout in enumerate(layouts):
        if layout != layouts[0]:
            raise SuqError(f"Every state needs the same submodels: state 0 has {layouts[0]}, {index} has {layout}.")
    epochs = [draw_submodels(one, key, count, ready[index] if ready else {}) for index, one in enumerate(listed)]
    for index, epoch in enumerate(epochs):
        if epoch.counts != epochs[0].counts:
            raise SuqError(
                f"Every state needs equally many instances: state 0 has {epochs[0].counts}, {index} has {epoch.counts}."
            )
    return epochs


def _varying_groups(drawn: DrawnSubmodels, vary: Collection[str] | None) -> dict[str, tuple[str, ...]]:
    if vary is None:
        return drawn.sources
    choices = list(dict.fromkeys([*drawn.sources, *(name for names in drawn.sources.values() for name in names)]))
    chosen = {check_choice("vary", name, choices) for name in ([vary] if isinstance(vary, str) else vary)}
    groups = {}
    for source, members in drawn.sources.items():
        if varying := tuple(name for name in members if {name, source} & chosen):
            groups[source] = varying
        for name in members:
            if name not in varying and drawn.draws[name].estimate is None:
                raise SuqError(f"Submodel {name!r} has no point estimate to stay at. Add it to `vary`, or use Fixed.")
    return groups


def _end_to_end(name: str, epochs: list[Draws], *, varies: bool) -> Stacked:
    pieces = []
    for draws in epochs:
        if varies:
            pieces.append(draws.instances)
        if draws.estimate is not None:
            pieces.append(jax.tree.map(_stack_of_one, draws.estimate))
    return _concatenated(name, pieces)


def _concatenated(name: str, pieces: list[Stacked]) -> Stacked:
    try:
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *pieces)
    except ValueError as error:
        raise SuqError(f"The instances of {name!r} must all have one structure and shape: {error}") from None


def _joined_influence(first: Influence | None, second: Influence | None) -> Influence | None:
    """A checkpoint's may come from a processor whose axes for the same data point the other way."""
    if first is None or second is None or first[1].shape != second[1].shape or not np.allclose(first[1], second[1]):
        return None
    return np.concatenate([first[0], second[0]]), first[1]


def _learning_of(parts: Sequence[Learning | None]) -> Learning | None:
    """Of a source with several members or epochs, only the most that more data may leave is known."""
    ceilings = [part[2] for part in parts if part is not None]
    if len(parts) == 1 or not ceilings:
        return parts[0]
    return *UNMEASURED[:2], max(ceilings)


def _stack_of_one(leaf: object) -> np.ndarray:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
        return np.asarray(leaf)[None]
    boxed = np.empty(1, object)
    boxed[0] = leaf
    return boxed
