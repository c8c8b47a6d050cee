"""From submodels to a design that is ready to run, and from its outputs to a Result."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from suq_jax.analysis.result import Result
from suq_jax.analysis.runs import Runs, Source
from suq_jax.core.errors import SuqError, check_choice, check_count, warn
from suq_jax.core.keys import numpy_generator, stream
from suq_jax.simulation.fingerprints import fingerprint
from suq_jax.simulation.hypercube import stacked_hypercubes
from suq_jax.simulation.work import UNNAMED, Outputs, Work, check_size
from suq_jax.submodels.base import Draws
from suq_jax.submodels.sources import DrawnSubmodels, draw_submodels, group_submodels

DEFAULT_INSTANCES = 64
MAX_DEFAULT_INSTANCES = 1024
MIN_CENTRE_CONFIGURATIONS = 32
CENTRE_SHARE = 8
"""The centre run is an eighth of a large design, so its noise is a small part of the interval."""


@dataclasses.dataclass(frozen=True)
class Setup:
    """The rows of `design` are the main design, then the centre run, then the design that splits groups."""

    known: dict[str, Any]
    pool: dict[str, Any]
    design: np.ndarray
    parts: dict[str, tuple[tuple[Source, ...], np.ndarray]]
    """The sources and instance indices of "design", "centre" and "split", where present, in row order."""
    diagnostics: dict[str, dict[str, float]]
    settings: dict[str, Any]

    @property
    def configurations(self) -> int:
        return self.parts["design"][1].shape[1]

    def work(self, simulator: Any, **options: Any) -> Work:
        return Work(simulator, known=self.known, pool=self.pool, design=self.design, **options)

    def result(self, outputs: Outputs, *, has_states: bool | None = None, warnings: Sequence[str] = ()) -> Result:
        """Analyse `outputs` of shape (cases, rows of the design, replications)."""
        cases, _, replications = next(iter(outputs.values())).shape
        runs, start = {}, 0
        for part, (sources, design) in self.parts.items():
            stop = start + design.shape[1]
            values = {
                "output" if name == UNNAMED else name: array[:, start:stop].reshape(cases, -1)
                for name, array in outputs.items()
            }
            runs[part], start = Runs(sources, design, np.full(stop - start, replications), values), stop
        return Result(
            runs["design"],
            centre=runs.get("centre"),
            split=runs.get("split"),
            has_states=cases > 1 if has_states is None else has_states,
            diagnostics=self.diagnostics,
            settings=self.settings | {"replications": replications},
            warnings=warnings,
        )


def set_up(
    submodels: Any,
    *,
    key: jax.Array,
    instances: int | None,
    stacks: int,
    vary: Collection[str] | None = None,
    centre: bool = True,
    split_groups: bool = False,
    designs: int = 1,
) -> Setup:
    """Draw instances and lay out `designs` designs over them. `submodels` is a dict, or a list of one per state."""
    count = DEFAULT_INSTANCES if instances is None else check_count("instances", instances, 2)
    stacks = check_count("stacks", stacks)
    check_size(count, stacks, designs)
    epochs = _draw_epochs(submodels, instances_key(key), count)
    draws, counts = epochs[0].draws, epochs[0].counts
    groups = _varying_groups(epochs[0], vary)
    if instances is None:
        count = min(max([count, *(counts[source] for source in groups)]), MAX_DEFAULT_INSTANCES)
    configurations = count * stacks
    for source in groups:
        if counts[source] > configurations:
            warn(
                f"{source!r} has {counts[source]} instances, but the design has only {configurations} "
                "configurations, so a random subset of them is used. Raise `instances` to use them all."
            )

    rng = numpy_generator(stream(key, "design"))

    def lay_out(members: Mapping[str, tuple[str, ...]]) -> tuple[tuple[Source, ...], np.ndarray]:
        sources = tuple(_source(name, names, epochs) for name, names in members.items())
        sizes = [len(source.labels) for source in sources]
        return sources, np.stack([stacked_hypercubes(rng, sizes, configurations) for _ in range(designs)])

    varying = [name for members in groups.values() for name in members]
    parts = {"design": lay_out(groups)}
    if centre and varying and all(draws[name].estimate is not None for name in varying):
        rows = min(configurations, max(MIN_CENTRE_CONFIGURATIONS, configurations // CENTRE_SHARE))
        parts["centre"] = (), np.zeros((designs, rows, 0), np.int32)
    if split_groups and len(varying) > len(groups):
        parts["split"] = lay_out({name: (name,) for name in varying})

    known, pool, columns = {}, {}, []
    for name, first in draws.items():
        each = [epoch.draws[name] for epoch in epochs]
        if name not in varying and all(fingerprint(d.estimate) == fingerprint(first.estimate) for d in each[1:]):
            known[name] = first.estimate
            continue
        pool[name], stride = _pooled(name, each, varies=name in varying)
        column = np.concatenate([_column(name, *part, otherwise=stride - 1) for part in parts.values()], axis=1)
        columns.append(column + stride * np.arange(len(epochs))[:, None])
    rows = sum(design.shape[1] for _, design in parts.values())
    return Setup(
        known=known,
        pool=pool,
        design=np.stack(columns, axis=-1).astype(np.int32) if columns else np.zeros((1, rows, 0), np.int32),
        parts=parts,
        diagnostics={name: dict(d.diagnostics) for name, d in epochs[-1].draws.items() if d.diagnostics},
        settings={"key": np.asarray(jax.random.key_data(key)).tolist(), "instances": count, "stacks": stacks},
    )


def instances_key(key: jax.Array) -> jax.Array:
    return stream(key, "instances")


def _draw_epochs(submodels: Any, key: jax.Array, count: int) -> list[DrawnSubmodels]:
    listed = submodels if isinstance(submodels, Sequence) and submodels else [submodels]
    layouts = [{source: list(members) for source, members in group_submodels(one).items()} for one in listed]
    for index, layout in enumerate(layouts):
        if layout != layouts[0]:
            raise SuqError(f"Every state needs the same submodels: state 0 has {layouts[0]}, {index} has {layout}.")
    epochs = [draw_submodels(one, key, count) for one in listed]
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


def _source(name: str, members: tuple[str, ...], epochs: list[DrawnSubmodels]) -> Source:
    by_state = []
    for epoch in epochs:
        draws = [epoch.draws[member] for member in members]
        units = min((d.units for d in draws if d.units is not None), default=None)
        by_state.append((units, max(d.variance_scale for d in draws)))
    sizes = {d.observations for d in draws}
    return Source(
        name=name,
        members=members,
        labels=tuple(range(len(jax.tree.leaves(draws[0].instances)[0]))),
        units=units,
        observations=sizes.pop() if len(sizes) == 1 else units,  # Members with different rows share only units.
        variance_scale=by_state[-1][1],
        by_state=tuple(by_state) if len(epochs) > 1 else (),
    )


def _pooled(name: str, epochs: list[Draws], *, varies: bool) -> tuple[Any, int]:
    """Each epoch's instances and then its estimate, end to end; and how many entries an epoch takes."""
    blocks = []
    for draws in epochs:
        blocks += [draws.instances] if varies else []
        blocks += [] if draws.estimate is None else [jax.tree.map(_stack_of_one, draws.estimate)]
    try:
        pooled = jax.tree.map(lambda *leaves: np.concatenate(leaves), *blocks)
    except ValueError as error:
        raise SuqError(f"The instances of {name!r} must all have one structure and shape: {error}") from None
    return pooled, len(jax.tree.leaves(pooled)[0]) // len(epochs)


def _stack_of_one(leaf: Any) -> np.ndarray:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
        return np.asarray(leaf)[None]
    boxed = np.empty(1, object)
    boxed[0] = leaf
    return boxed


def _column(name: str, sources: tuple[Source, ...], design: np.ndarray, *, otherwise: int) -> np.ndarray:
    for index, source in enumerate(sources):
        if name in source.members:
            return design[..., index]
    return np.full(design.shape[:2], otherwise)
