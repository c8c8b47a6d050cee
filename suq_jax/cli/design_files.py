"""The files that `suq design` reads and writes."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.cli import shared
from suq_jax.core.errors import SuqError, warn
from suq_jax.io.options import ReadOptions, check_size, fold
from suq_jax.io.tables import Table, read_table
from suq_jax.io.writing import write_table
from suq_jax.submodels.base import Submodel
from suq_jax.submodels.learner import Learner

RUNS = "runs"


def check_request(names: list[str], folder: Path) -> None:
    if not names:
        raise SuqError("Name at least one submodel, with --fit, --resample or --given.")
    for name in names:
        if not re.fullmatch(r"\w[\w-]{0,60}", name) or fold(name) == RUNS:
            raise SuqError(f"{name!r} will name a file, so it needs letters, digits, _ and - only, and not be 'runs'.")
        if list(map(fold, names)).count(fold(name)) > 1:
            raise SuqError(f"Two submodels are named {name!r}.")
    # An old design's files could be taken for part of the new one, or be the inputs themselves.
    if folder.is_dir() and any(folder.iterdir()):
        raise SuqError(f"{folder} is not empty. Give --out a new or empty folder.")


def make_tables(
    fits: Sequence[tuple[str, str, Path, str]],
    resamples: Sequence[tuple[str, Path]],
    given: Sequence[tuple[str, int]],
    cluster: str | None,
    reading: ReadOptions,
    seed: int,
    sizes: Mapping[str, int | None],
) -> dict[str, pd.DataFrame]:
    """File name -> its table: the runs, and then the instances of each submodel that has data."""
    expect = [] if cluster is None else [cluster]

    def bootstrap(learner: Learner | Callable[..., jax.Array], values: np.ndarray, table: Table) -> suq.Bootstrap:
        if cluster is None:
            return suq.Bootstrap(learner, values)
        return suq.Bootstrap(learner, values, scheme=sm.Clusters(table.keys(cluster).astype(str)), group="the clusters")

    submodels: dict[str, Submodel] = {}
    for name, law, path, column in fits:
        table = read_table(path, reading, [column, *expect])
        values = table.numbers(column, blanks=True)
        filled = ~np.isnan(values)
        if not filled.all():
            warn(f"{table.name}: {(~filled).sum():,} empty cells in column {column!r} were left out.")
        submodels[name] = bootstrap(getattr(sm, law)(), values[filled], table.select(filled))
    data = {name: read_table(path, reading, expect) for name, path in resamples}
    for name, table in data.items():
        submodels[name] = bootstrap(_row_count, np.arange(len(table)), table)
    submodels |= {name: suq.Instances(np.arange(count)) for name, count in given}

    plan = suq.design(submodels, key=seed, **shared.given(**sizes))
    tables = {RUNS: plan.runs} | {name: plan.parameters[name].reset_index() for name, *_ in fits}
    return tables | {name: _resampled(table, plan.weights[name]) for name, table in data.items()}


def write_tables(tables: dict[str, pd.DataFrame], folder: Path, suffix: str) -> dict[str, Path]:
    """The runs come last, so a folder that has them is complete."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SuqError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    files = {name: folder / f"{name}.{suffix}" for name in tables}
    for name in reversed(tables):
        write_table(tables[name], files[name])
    return files


def _row_count(rows: jax.Array, weights: jax.Array) -> jax.Array:
    """The other tool does the fitting, so only the resamples matter."""
    return weights.sum()


def _resampled(table: Table, weights: pd.DataFrame) -> pd.DataFrame:
    """Each instance's rows, repeated as often as they were drawn."""
    if "instance" in table:
        raise SuqError(f"{table.name} has a column 'instance', which the resampled table needs. Rename it.")
    repeats = weights["weight"].to_numpy(int)
    check_size(f"The table of resamples of {table.name}", rows=int(repeats.sum()), columns=len(table.columns))
    rows = np.repeat(weights["row"].to_numpy(), repeats)
    numeric = table.numeric_columns()

    def values(name: str) -> np.ndarray:
        """Numbers get one spelling, with a decimal point. Whole ones may be codes, and stay as they were written."""
        labels = table.labels(name, blanks=True)
        is_plain = (
            name not in numeric or table.holds_clock_times(name) or pd.Series(labels).str.fullmatch(r"-?\d*").all()
        )
        return labels if is_plain else table.numbers(name, blanks=True)

    columns = {name: values(name)[rows] for name in table.columns}
    return pd.DataFrame({"instance": np.repeat(weights["instance"].to_numpy(), repeats), **columns})
