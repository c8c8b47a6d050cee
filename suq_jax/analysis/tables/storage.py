"""A study's runs as the fields of its file: a row for each replication, and what it takes to read those back."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from suq_jax.analysis.runs import Runs, Source
from suq_jax.analysis.tables.frames import ESTIMATE, Columns, to_frame
from suq_jax.report.wording import element_names
from suq_jax.results.files import ROWS


def to_fields(parts: Mapping[str, Runs], *, has_states: bool) -> dict[str, object]:
    """`parts` has the "design", and any of the other `runs.PARTS`."""
    columns = Columns.of(parts["design"])
    frames = [to_frame(runs, has_states=has_states, columns=columns) for runs in parts.values()]
    sizes = [len(frame) for frame in frames]
    arrays = {columns.positions["run"]: pd.Categorical.from_codes(np.repeat(range(len(sizes)), sizes), parts)}
    for name in frames[0]:
        if name in columns.submodels.values():
            # Text labels, which R reads as factors, leave room for the centre run's.
            arrays[name] = pd.api.types.union_categoricals([_as_text(frame, name) for frame in frames])
        else:
            arrays[name] = np.concatenate([frame[name] for frame in frames])
    return {
        ROWS: pd.DataFrame(arrays, copy=False),
        "states": parts["design"].states if has_states else None,
        "kpis": list(parts["design"].outputs),
        "shapes": {kpi: parts["design"].shape(kpi) for kpi in parts["design"].outputs},
        "columns": dataclasses.asdict(columns),
        "sources": {part: [vars(source) for source in runs.sources] for part, runs in parts.items()},
    }


def from_fields(fields: Mapping[str, Any]) -> dict[str, Runs]:
    frame = fields[ROWS]
    columns = Columns(**fields["columns"])
    states = fields["states"] or 1
    shapes = fields.get("shapes", dict.fromkeys(fields["kpis"], ()))
    parts = {}
    for part, described in fields["sources"].items():
        sources = tuple(Source(**{name: _as_tuples(value) for name, value in s.items()}) for s in described)
        rows = frame[frame[columns.positions["run"]] == part]
        firsts = rows[rows[columns.positions["replication"]] == 0]
        counts = np.bincount(rows[columns.positions["configuration"]]) // states
        design = np.zeros((len(firsts), len(sources)), np.int32)
        for index, source in enumerate(sources):
            labels = firsts[columns.submodels[source.members[0]]].astype(str)
            design[:, index] = pd.Index(map(str, source.labels)).get_indexer(labels)
        if design.min(initial=0) < 0:
            raise ValueError("an instance label is unknown")
        outputs = {
            kpi: np.ascontiguousarray(rows[element_names(kpi, shape)]).reshape(states, counts.sum(), *shape)
            for kpi, shape in shapes.items()
        }
        has_streams = columns.positions.get("stream") in rows
        streams = rows[columns.positions["stream"]].to_numpy()[: counts.sum()] if has_streams else None
        parts[part] = Runs(sources, design.reshape(states, len(counts), len(sources)), counts, outputs, streams)
    return parts


def _as_text(frame: pd.DataFrame, name: str) -> pd.Categorical:
    if name not in frame:
        return pd.Categorical.from_codes(np.zeros(len(frame), int), [ESTIMATE])
    return pd.Categorical(frame[name]).rename_categories(str)


def _as_tuples(value: Any) -> Any:
    """Version 1 wrote tuples as lists."""
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
