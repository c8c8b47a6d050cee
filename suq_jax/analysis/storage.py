"""A study as one Parquet file: a row for each replication, and the rest as JSON in the file's metadata."""

import dataclasses
import importlib.metadata
import json
import os
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from suq_jax.analysis.frames import ESTIMATE, Columns, to_frame
from suq_jax.analysis.runs import Runs, Source
from suq_jax.core.errors import SuqError, warn
from suq_jax.io.writing import atomic_write

FORMAT_VERSION = 1
METADATA_KEY = b"suq_jax"
PACKAGES = ("suq_jax", "jax", "jaxlib", "numpy", "scipy", "pandas", "pyarrow")


@dataclasses.dataclass(frozen=True)
class Study:
    parts: dict[str, Runs]
    """The "design", and the "centre" and "split" runs where there are any."""
    has_states: bool
    diagnostics: dict[str, Any]
    settings: dict[str, Any]
    warnings: tuple[str, ...]


def write_study(path: str | os.PathLike[str], study: Study) -> None:
    if os.fspath(path).lower().endswith((".csv", ".tsv", ".xlsx", ".json")):
        warn(f"{os.fspath(path)} will hold Parquet, whatever its name. For another format, write `to_frame()`.")
    columns = Columns.of(study.parts["design"])
    frames = [to_frame(runs, has_states=study.has_states, columns=columns) for runs in study.parts.values()]
    sizes = [len(frame) for frame in frames]
    arrays = {columns.positions["run"]: pd.Categorical.from_codes(np.repeat(range(len(sizes)), sizes), study.parts)}
    for name in frames[0]:
        if name in columns.submodels.values():
            # Text labels, which R reads as factors, leave room for the centre run's.
            arrays[name] = pd.api.types.union_categoricals([_as_text(frame, name) for frame in frames])
        else:
            arrays[name] = np.concatenate([frame[name] for frame in frames])
    metadata = {
        "format_version": FORMAT_VERSION,
        "packages": {name: importlib.metadata.version(name) for name in PACKAGES},
        "settings": study.settings,
        "warnings": study.warnings,
        "diagnostics": study.diagnostics,
        "states": study.parts["design"].states if study.has_states else None,
        "kpis": list(study.parts["design"].outputs),
        "columns": dataclasses.asdict(columns),
        "sources": {part: [vars(source) for source in runs.sources] for part, runs in study.parts.items()},
    }
    text = json.dumps(metadata, default=lambda number: number.item())
    table = pa.table(arrays).replace_schema_metadata({METADATA_KEY: text})
    with atomic_write(path) as temporary:
        pq.write_table(table, temporary, write_page_checksum=True)


def read_study(path: str | os.PathLike[str]) -> Study:
    try:
        with open(path, "rb") as file:
            table = pq.ParquetFile(file, page_checksum_verification=True).read()
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise SuqError(f"Cannot open {path}: {error.strerror}.") from None
    except (OSError, pa.ArrowException) as error:
        raise SuqError(f"{path} is truncated, damaged or not a Parquet file: {error}") from None
    if METADATA_KEY not in (table.schema.metadata or {}):
        raise SuqError(f"{path} was not written by `Result.save`. For another tool's table, use `analyze`.")
    try:
        metadata = json.loads(table.schema.metadata[METADATA_KEY])
        if metadata["format_version"] <= FORMAT_VERSION:
            return _study(table.to_pandas(), metadata)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise SuqError(f"{path} is damaged, or was edited after it was saved: {error!r}.") from error
    raise SuqError(
        f"{path} has format version {metadata['format_version']}, and this suq_jax reads up to {FORMAT_VERSION}. "
        "Upgrade suq_jax to open it."
    )


def _as_text(frame: pd.DataFrame, name: str) -> pd.Categorical:
    if name not in frame:
        return pd.Categorical.from_codes(np.zeros(len(frame), int), [ESTIMATE])
    return pd.Categorical(frame[name]).rename_categories(str)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _study(frame: pd.DataFrame, metadata: dict[str, Any]) -> Study:
    columns, states = Columns(**metadata["columns"]), metadata["states"] or 1
    parts = {}
    for part, described in metadata["sources"].items():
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
        outputs = {kpi: rows[kpi].to_numpy().reshape(states, counts.sum()) for kpi in metadata["kpis"]}
        parts[part] = Runs(sources, design.reshape(states, len(counts), len(sources)), counts, outputs)
    has_states, warnings = metadata["states"] is not None, tuple(metadata["warnings"])
    return Study(parts, has_states, metadata["diagnostics"], metadata["settings"], warnings)
