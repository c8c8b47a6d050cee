"""Pandas inputs: which columns are KPIs, and which rows belong to which epoch."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from suq_jax.core.errors import SuqError, warn
from suq_jax.core.formatting import listing
from suq_jax.io.formats import ordinary_rows


def index_by_epoch(observed: object, simulated: object, epoch: str | Sequence[str] | None) -> tuple[object, object]:
    """Move the epoch column of each DataFrame into its index. A column "epoch" needs no naming."""
    frames = [table for table in (observed, simulated) if isinstance(table, pd.DataFrame)]
    for frame in frames:
        if not frame.columns.is_unique:
            raise SuqError(f"A table repeats the columns {listing(frame.columns[frame.columns.duplicated()])}.")
    if epoch is None:
        if not any("epoch" in frame.columns for frame in frames):
            return observed, simulated
        epoch = "epoch"
    if not frames:
        raise SuqError("`epoch` names a column, but neither `observed` nor `simulated` is a DataFrame.")
    columns = list(epoch) if isinstance(epoch, list | tuple) else [epoch]

    def indexed(table: object, what: str) -> object:
        if not isinstance(table, pd.DataFrame) or list(table.index.names[: len(columns)]) == columns:
            return table
        for column in columns:
            if column not in table.columns:
                raise SuqError(f"`{what}` has no column {column!r}. It has {listing(table.columns)}.")
        return table.set_index(columns)

    return indexed(observed, "observed"), indexed(simulated, "simulated")


def without_summary_rows(table: object, name: str) -> object:
    """Leave out a table's rows such as "Total"."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        return table
    kept = ordinary_rows(pd.DataFrame(table), name)
    return table if len(kept) == len(table) else table.iloc[kept]


def kpi_columns(observed: pd.DataFrame, simulated: object) -> dict[Hashable, pd.Series]:
    """The columns of `observed` that hold KPIs: the numeric ones, and of those the ones that are simulated."""
    offered = list(simulated) if isinstance(simulated, pd.DataFrame | Mapping) else []
    numeric = [name for name in observed if is_numeric_dtype(observed[name])]

    def simulated_as_numbers(name: Hashable) -> bool:
        return name in offered and (not isinstance(simulated, pd.DataFrame) or is_numeric_dtype(simulated[name]))

    # A column that is numeric on one side only is kept, so that its stray text gets an error.
    shared = [name for name in observed if simulated_as_numbers(name) or (name in offered and name in numeric)]
    if shared:
        if unmatched := [name for name in numeric if name not in shared]:
            warn(f"The observed columns {listing(unmatched)} are not simulated, and are not tested.")
        return {name: observed[name] for name in shared}
    if not numeric or (offered and len(numeric) > 1):
        raise SuqError(
            f"The inputs share no numeric column: `observed` has {listing(observed.columns)}"
            + (f" and `simulated` has {listing(offered)}." if offered else ".")
        )
    return {name: observed[name] for name in numeric}


def epoch_labels(observed: Mapping[Hashable, object]) -> pd.Index | None:
    """The epochs of the observed Series, or None if the observations carry no labels."""
    indexes = [column.index for column in observed.values() if isinstance(column, pd.Series)]
    for index in indexes:
        _check_labelled(index, "observed")
        if not index.is_unique:
            raise SuqError(
                f"`observed` needs one row per epoch, but repeats {listing(index[index.duplicated()].unique())}. "
                "Are `observed` and `simulated` swapped?"
            )
        if not index.equals(indexes[0]) and len(differing := index.symmetric_difference(indexes[0], sort=False)):
            raise SuqError(f"The observed KPIs do not all have the epochs {listing(differing)}.")
    return indexes[0] if indexes else None


def time_order(labels: pd.Index) -> np.ndarray | slice:
    """Numbers, dates and times are sorted. Text has no order in time, and keeps that of the observed rows."""
    levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
    is_text = any(level.inferred_type in ("string", "mixed", "mixed-integer", "categorical") for level in levels)
    return slice(None) if is_text or labels.is_monotonic_increasing else labels.argsort()


def replications_by_label(
    simulated: pd.Series | pd.DataFrame,
    names: list[Hashable],
    labels: pd.Index,
    numbers: Callable[[object, str], np.ndarray],
) -> list[np.ndarray]:
    """For each KPI an array (epochs, replications), its rows in the order of `labels`."""
    is_long = isinstance(simulated, pd.DataFrame) and all(name in simulated.columns for name in names)
    if not is_long and len(names) > 1:
        raise SuqError(f"`simulated` must be a DataFrame with a column for each of {listing(names)}.")
    is_wide = isinstance(simulated, pd.DataFrame) and not is_long
    if is_wide and (not simulated.index.is_unique or simulated.index.nlevels > labels.nlevels):
        raise SuqError(
            f"`simulated` has several rows per epoch but no column {names[0]!r}. It has {listing(simulated.columns)}."
        )
    rows = _match(simulated.index, labels)
    if is_wide:
        values = numbers(simulated, "A table with a column per replication")
        block = np.full((len(labels), values.shape[1]), np.nan, values.dtype)
        block[rows] = values
        return [block]
    slots = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    blocks = []
    for name in names:
        values = numbers(simulated[name] if is_long else simulated, f"Simulated {name!r}")
        block = np.full((len(labels), slots.max() + 1), np.nan, values.dtype)
        block[rows, slots] = values
        blocks.append(block)
    return blocks


def _match(index: pd.Index, labels: pd.Index) -> np.ndarray:
    """The position among `labels` of each simulated row's epoch."""
    if index.nlevels > labels.nlevels:
        index = index.droplevel(list(range(labels.nlevels, index.nlevels)))
    _check_labelled(index, "simulated")
    rows = labels.get_indexer(index) if index.nlevels == labels.nlevels else np.full(len(index), -1)
    unsimulated = labels[np.bincount(rows[rows >= 0], minlength=len(labels)) == 0]
    unobserved = index[rows < 0].unique()
    is_by_position = isinstance(index, pd.RangeIndex) and index.name is None
    # An epoch may lack a forecast. Where rows have no labels, though, there is no telling which one does.
    if len(rows) and not len(unobserved) and not (len(unsimulated) and is_by_position):
        return rows
    message = "The epochs do not match."
    if len(unsimulated):
        message += f" Observed but not simulated: {listing(unsimulated)}."
    if len(unobserved):
        message += f" Simulated but not observed: {listing(unobserved)}."
    if is_by_position:
        message += " Rows are matched by their index; name the column that holds the epoch with `epoch=`."
    elif (rows < 0).all() and index.dtype != labels.dtype:
        message += f" The observed epochs have type {labels.dtype} and the simulated {index.dtype}."
    elif len(unobserved):
        message += " An epoch whose observation is missing needs a row with an empty value."
    raise SuqError(message)


def _check_labelled(index: pd.Index, what: str) -> None:
    blank = index.to_frame().isna().any(axis=1).sum()
    if blank:
        raise SuqError(f"The epoch is empty in {blank} of the rows of `{what}`.")
