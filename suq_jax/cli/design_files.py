"""The files that `suq design` reads and writes."""

import math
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
from suq_jax.io.options import MAX_CELLS, MAX_ROWS, ReadOptions, check_size, fold
from suq_jax.io.tables import AmbiguousNumbers, Table, read_table
from suq_jax.io.writing import PARTIAL, PLAIN_NUMBER, atomic_folder, check_folder, write_table
from suq_jax.submodels.base import Submodel
from suq_jax.submodels.learner import Learner

RUNS = "runs"
_CODE = r"0\d|\+[\d ]{7,}$|\d{16,}$"
"""A leading zero, a telephone number, or more digits than a float holds."""


def check_request(names: list[str], folder: Path) -> None:
    if not names:
        raise SuqError("Name at least one submodel, with --fit, --resample or --given.")
    for name in names:
        if not re.fullmatch(r"\w[\w-]{0,60}", name) or fold(name) == RUNS:
            raise SuqError(f"{name!r} will name a file, so it needs letters, digits, _ and - only, and not be 'runs'.")
        if list(map(fold, names)).count(fold(name)) > 1:
            raise SuqError(f"Two submodels are named {name!r}.")
    check_folder(folder)
    # An old design's files could be taken for part of the new one, or be the inputs themselves.
    if folder.is_dir() and any(path.suffix != PARTIAL for path in folder.iterdir()):
        raise SuqError(f"{folder} is not empty. Give --out a new or empty folder.")


def make_tables(
    fits: Sequence[tuple[str, str, Path, str]],
    resamples: Sequence[tuple[str, Path]],
    given: Sequence[tuple[str, int]],
    cluster: str | None,
    reading: ReadOptions,
    suffix: str,
    seed: int,
    sizes: Mapping[str, int | None],
    common_numbers: bool,
) -> dict[str, pd.DataFrame]:
    """File name -> its table: the runs, and then the instances of each submodel that has data."""
    requested = shared.given(**sizes)
    if (runs := math.prod(requested.values())) > MAX_ROWS:
        raise SuqError(
            f"This design has at least {runs:,} runs, and a table can have {MAX_ROWS:,}. "
            "Lower the instances, stacks or replications."
        )
    expect = [] if cluster is None else [cluster]

    def bootstrap(learner: Learner | Callable[..., jax.Array], values: np.ndarray, table: Table) -> suq.Bootstrap:
        if (weights := len(values) * requested.get("instances", 1)) > MAX_CELLS:
            raise SuqError(
                f"Resampling {table.name} that often takes {weights:,} weights, and the limit is {MAX_CELLS:,}. "
                "Lower --instances."
            )
        if cluster is None:
            return suq.Bootstrap(learner, values)
        return suq.Bootstrap(learner, values, scheme=sm.Clusters(table.keys(cluster).astype(str)), group="the clusters")

    submodels: dict[str, Submodel] = {}
    for name, law, path, column in fits:
        table = read_table(path, reading, [column, *expect])
        values = table.numbers(column, blanks=True, screen=False)
        filled = ~np.isnan(values)
        if not filled.all():
            warn(f"{table.name}: {(~filled).sum():,} empty cells in column {column!r} were left out.")
        submodels[name] = bootstrap(getattr(sm, law)(), values[filled], table.select(filled))
    data = {name: read_table(path, reading, expect) for name, path in resamples}
    for name, table in data.items():
        submodels[name] = bootstrap(_row_count, np.arange(len(table)), table)
    submodels |= {name: suq.Instances(np.arange(count)) for name, count in given}

    plan = suq.design(submodels, key=seed, common_numbers=common_numbers, **requested)
    tables = {RUNS: plan.runs} | {name: plan.parameters[name].reset_index() for name, *_ in fits}
    return tables | {name: _resampled(table, plan.weights[name], suffix) for name, table in data.items()}


def write_tables(tables: dict[str, pd.DataFrame], folder: Path, suffix: str) -> dict[str, Path]:
    """All of the files, or none."""
    files = {name: folder / f"{name}.{suffix}" for name in tables}
    with atomic_folder(folder) as temporary:
        for name, table in tables.items():
            try:
                write_table(table, temporary / files[name].name)
            except SuqError as error:
                raise SuqError(str(error).replace(str(temporary), str(folder))) from None
    return files


def _row_count(rows: jax.Array, weights: jax.Array) -> jax.Array:
    """The other tool does the fitting, so only the resamples matter."""
    return weights.sum()


def _resampled(table: Table, weights: pd.DataFrame, suffix: str) -> pd.DataFrame:
    """Each instance's rows, repeated as often as they were drawn."""
    if "instance" in table:
        raise SuqError(f"{table.name} has a column 'instance', which the resampled table needs. Rename it.")
    repeats = weights["weight"].to_numpy(int)
    check_size(f"The table of resamples of {table.name}", rows=int(repeats.sum()), columns=len(table.columns))
    rows = np.repeat(weights["row"].to_numpy(), repeats)
    numeric = table.numeric_columns()
    columns = {name: _copied(table, name, name in numeric, suffix)[rows] for name in table.columns}
    return pd.DataFrame({"instance": np.repeat(weights["instance"].to_numpy(), repeats), **columns})


def _copied(table: Table, name: str, is_numeric: bool, suffix: str) -> np.ndarray:
    """A column as it was written. Only quantities are converted: to a decimal point, or to a format's own numbers."""
    written = table.as_written(name)
    text = pd.Series(written, dtype=object)
    if not is_numeric or table.holds_clock_times(name) or text.str.fullmatch(r"-?\d*").all():
        return written
    try:
        numbers = table.numbers(name, blanks=True)
    except AmbiguousNumbers:
        raise
    except SuqError:
        return written  # Codes such as 12 and 12b.
    is_filled = ~np.isnan(numbers)
    text = text[is_filled]
    if text.str.match(_CODE).any():
        return written
    is_plain = text.str.fullmatch(PLAIN_NUMBER).all() and np.allclose(text.astype(float), numbers[is_filled], atol=0)
    tells_apart = text.nunique() > len(np.unique(numbers[is_filled]))  # As versions 1.1 and 1.10 do.
    return written if is_plain and (suffix in ("csv", "tsv") or tells_apart) else numbers
