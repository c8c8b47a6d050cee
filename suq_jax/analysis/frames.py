"""Runs as a table with a row for each replication, and back."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from suq_jax.analysis.runs import Runs, Source
from suq_jax.core.errors import RESERVED_NAMES, SuqError, warn
from suq_jax.io.options import ReadOptions
from suq_jax.io.tables import read_table

ESTIMATE = "estimate"
"""The instance label of a run at the point estimates."""
SEED_COLUMNS = ("seed", "replication", "rep", "iteration")


@dataclasses.dataclass(frozen=True)
class Columns:
    """Column names. A KPI keeps its own; anything else that would clash gains an underscore."""

    submodels: dict[str, str]
    positions: dict[str, str]

    @classmethod
    def of(cls, runs: Runs) -> "Columns":
        taken = set(runs.outputs)

        def claim(name: str) -> str:
            while name in taken:
                name += "_"
            taken.add(name)
            return name

        submodels = {member: claim(member) for source in runs.sources for member in source.members}
        return cls(submodels, {name: claim(name) for name in ("run", "state", "configuration", "replication")})


def to_frame(runs: Runs, *, has_states: bool, columns: Columns | None = None) -> pd.DataFrame:
    columns = columns or Columns.of(runs)
    configuration = np.repeat(np.arange(len(runs.counts), dtype=np.int32), runs.counts)
    replication = np.arange(len(configuration)) - (np.cumsum(runs.counts) - runs.counts)[configuration]
    frame = {}
    if has_states:
        frame[columns.positions["state"]] = np.repeat(np.arange(runs.states, dtype=np.int32), len(configuration))
    frame[columns.positions["configuration"]] = np.tile(configuration, runs.states)
    frame[columns.positions["replication"]] = np.tile(replication.astype(np.int32), runs.states)
    for index, source in enumerate(runs.sources):
        instances = np.concatenate([runs.design_at(state)[configuration, index] for state in range(runs.states)])
        frame |= {columns.submodels[member]: np.asarray(source.labels)[instances] for member in source.members}
    return pd.DataFrame(frame | {kpi: values.ravel() for kpi, values in runs.outputs.items()})


def from_table(
    table: Any, kpi: str | Sequence[str], submodels: Sequence[str], options: ReadOptions | None
) -> tuple[Runs, Runs | None]:
    """The design's runs, and those at the point estimates if the table has any."""
    kpis, names = ([value] if isinstance(value, str) else list(value) for value in (kpi, submodels))
    if not kpis or not names:
        raise SuqError("Name at least one column in `kpi` and one in `submodels`.")
    table = read_table(table, options, expect=[*kpis, *names]).without_repeated_runs(names)
    columns = [table.find(name) for name in [*kpis, *names]]
    for name, column in zip([*kpis, *names], columns, strict=True):
        if columns.count(column) > 1:
            raise SuqError(f"Column {name!r} is named twice among the KPIs and submodels.")
    for name in set(names) & set(RESERVED_NAMES):
        raise SuqError(f"{name!r} names a row of the attribution. Rename that column.")
    if "state" in table and table.find("state") not in columns and len(set(table.labels("state"))) > 1:
        warn("The table has several values in `state`, whose differences count as noise. Analyze one at a time.")
    values = {name: table.numbers(name) for name in kpis}
    codes, labels = zip(*(pd.factorize(table.labels(name), sort=True) for name in names), strict=True)

    at_centre = np.all([(label == ESTIMATE)[code] for code, label in zip(codes, labels, strict=True)], axis=0)
    if at_centre.all():
        raise SuqError(f"Every row is labelled {ESTIMATE!r}, so no submodel varies.")
    sources, design = _sources(names, [code[~at_centre] for code in codes], labels)
    runs = _ordered(sources, design, {name: column[~at_centre] for name, column in values.items()})
    for column in SEED_COLUMNS:
        if column in table and table.find(column) not in columns:
            seeds = pd.factorize(table.labels(column, blanks=True))[0][~at_centre]
            _warn_of_common_numbers(column, seeds, design, {name: v[~at_centre] for name, v in values.items()})
    if not at_centre.any():
        return runs, None
    no_design = np.zeros((at_centre.sum(), 0), np.int32)
    return runs, _ordered((), no_design, {name: column[at_centre] for name, column in values.items()})


def _warn_of_common_numbers(column: str, seeds: np.ndarray, design: np.ndarray, values: dict[str, np.ndarray]) -> None:
    """An F test for an effect of the seed that is common to the configurations."""
    cell = pd.DataFrame(design).groupby(list(range(design.shape[1]))).ngroup().to_numpy()
    seeds = np.unique(seeds, return_inverse=True)[1]
    between = seeds.max()
    within = len(seeds) - cell.max() - 1 - between
    if min(between, within) < 1:
        return
    for name, outputs in values.items():
        outputs = outputs - outputs[0]
        residuals = outputs - (np.bincount(cell, outputs) / np.bincount(cell))[cell]
        shared, total = (np.bincount(seeds, residuals) ** 2 / np.bincount(seeds)).sum(), residuals @ residuals
        if (
            total > 1e-20 * (outputs @ outputs)
            and scipy.special.betainc(within / 2, between / 2, max(0, 1 - shared / total)) < 1e-4
        ):
            warn(
                f"Runs with the same {column!r} share their noise in {name!r}: the tool reused its random streams in "
                "every configuration. The intervals are then too narrow. Give every run its own seed, as `design` does."
            )


def _sources(
    names: list[str], codes: list[np.ndarray], labels: Sequence[np.ndarray]
) -> tuple[tuple[Source, ...], np.ndarray]:
    """Submodels that carry the same label in every row were resampled together, and count as one source."""
    groups: dict[tuple[Any, ...], list[str]] = {}
    columns = []
    for name, code, label in zip(names, codes, labels, strict=True):
        used, column = np.unique(code, return_inverse=True)
        if len(used) < 2:
            raise SuqError(f"Submodel {name!r} has only the instance {label[used[0]]!r}. Leave it out of `submodels`.")
        identity = tuple(map(str, label[used])), column.tobytes()
        if identity not in groups:
            columns.append(column)
        groups.setdefault(identity, []).append(name)
    sources = tuple(Source("+".join(members), tuple(members), texts) for (texts, _), members in groups.items())
    return sources, np.stack(columns, axis=1).astype(np.int32)


def _ordered(sources: tuple[Source, ...], design: np.ndarray, values: dict[str, np.ndarray]) -> Runs:
    """Sorted by configuration and then by value, so the table's row order changes nothing."""
    order = np.lexsort([*values.values(), *design.T[::-1]])
    design = design[order]
    starts = np.flatnonzero(np.append(True, (design[1:] != design[:-1]).any(axis=1)))
    outputs = {name: column[order][None] for name, column in values.items()}
    return Runs(sources, design[starts][None], np.diff(starts, append=len(design)), outputs)
