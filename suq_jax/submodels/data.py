"""Users' data as checked NumPy arrays that share a row axis."""

import contextlib
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from suq_jax.core.errors import SuqError, warn
from suq_jax.core.types import Data
from suq_jax.io.suspects import suspects

_MOST_SCREENED = 64
"""A matrix with more columns holds pixels or the like, and was typed by no one."""


def as_rows(data: Data) -> Data:
    """`data` with a finite NumPy array at each leaf, all of the same length.

    A DataFrame becomes a dict of its columns, or a matrix where it is one part of a tuple or dict. A list of
    numbers, or of lists, is one array.
    """
    count_rows(data)
    return _map_columns(_as_numbers, dict(data.items()) if _is_frame(data) else data)


def count_rows(data: Data) -> int:
    """The number of rows, which every part of `data` must share."""
    lengths: dict[str, int] = {}

    def measure(where: str, column: Data) -> None:
        if not (isinstance(column, list | tuple | range) or len(getattr(column, "shape", ())) > 0):
            raise SuqError(f"`{where}` must be an array with a row per observation, not {column!r}.")
        lengths[where] = column.shape[0] if hasattr(column, "shape") else len(column)

    _map_columns(measure, data)
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"`{where}` has {length}" for where, length in lengths.items())
        raise SuqError(f"the parts of the data must have equally many rows, but {found}.")
    if not any(lengths.values()):
        raise SuqError("the data are empty.")
    return max(lengths.values())


def check_finite(data: Data) -> None:
    """Refuse NaN and infinity in the numeric parts of `data`, whatever else it holds."""

    def check(where: str, column: Data) -> None:
        if _is_frame(column):
            _map_columns(check, dict(column.items()), where)
        elif _as_array(where, column).dtype.kind == "f":
            _as_numbers(where, column)

    _map_columns(check, data)


def warn_of_suspects(data: Data) -> None:
    """Point out totals and codes for missing values. They stay, since other data may be matched to them by row."""

    def check(where: str, column: Data) -> None:
        if hasattr(column, "iloc") and column.index.dtype.kind == "O":
            import pandas as pd

            from suq_jax.io.formats import summary_labels

            if labels := summary_labels(pd.DataFrame(column)):
                found = ", ".join(map(repr, labels))
                warn(f"`{where}`: {found} may sum up the other rows, but was read as data. If it does, drop it.")
                return
        array = _as_array(where, column.select_dtypes("number") if _is_frame(column) else column)
        if array.dtype.kind in "iuf" and array.ndim <= 2 and 0 < array[:1].size <= _MOST_SCREENED:
            for values in array.reshape(len(array), -1).T:
                for position, problem in suspects(values.astype(float)):
                    warn(f"`{where}`, row {position}: {problem}.")

    _map_columns(check, data)


def take_rows(data: Data, index: Int[np.ndarray, " taken"]) -> Data:
    """The given rows of `data`. Series and DataFrames stay what they are."""

    def take(_: str, column: Data) -> Data:
        if hasattr(column, "iloc"):
            return column.iloc[index].reset_index(drop=True)
        return np.asarray(column)[index]

    return _map_columns(take, data)


def append_rows(data: Data, more: Data) -> Data:
    """`data` followed by the rows of `more`, which is laid out in the same way."""
    later: dict[str, Data] = {}
    _map_columns(later.__setitem__, more)

    def join(where: str, column: Data) -> Data:
        addition = later.pop(where, None)
        if addition is not None and np.shape(addition)[:1] == (0,):
            return column
        if addition is None or np.ndim(addition) == 0 or np.shape(addition)[1:] != np.shape(column)[1:]:
            raise SuqError(f"The new rows must be laid out like the old ones, but differ at `{where}`.")
        if not hasattr(column, "iloc"):
            return np.concatenate([np.asarray(column), np.asarray(addition)])
        import pandas as pd

        if not _is_frame(column):
            addition = pd.Series(addition, name=column.name)
        elif not _is_frame(addition):
            addition = pd.DataFrame(addition, columns=column.columns)
        elif set(addition.columns) != set(column.columns):
            raise SuqError(f"The new rows must have the columns {list(column.columns)}.")
        return pd.concat([column, addition], ignore_index=True)

    joined = _map_columns(join, data)
    if later:
        raise SuqError(f"The new rows have parts that the old ones lack: {', '.join(later)}.")
    return joined


def check_addition(check: Callable[[], object], check_before: Callable[[], object], old: Data) -> None:
    """Refuse rows that turn data which passed a check into data that fail it. Too few rows may yet become enough."""
    try:
        check()
    except SuqError as error:
        try:
            check_before()
        except SuqError:
            return
        raise SuqError(f"the new rows, which follow row {count_rows(old) - 1}, are refused: {error}") from None


def pad_rows(data: Data, capacity: int) -> Data:
    """`data` with its last row repeated up to `capacity` rows. The copies are meant to get zero weight."""
    rows = count_rows(data)
    if rows > capacity:
        raise SuqError(f"the data have {rows} rows, more than `capacity={capacity}`. Raise it.")
    return take_rows(data, np.minimum(np.arange(capacity), rows - 1))


def durations(data: Data) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"] | None]:
    """Values and their right-censoring flags, if any, from `values` or `(values, censored)`.

    A dict or DataFrame has one column of values, and may have another named "censored".
    """
    censored = None
    if isinstance(data, Mapping):
        columns = dict(data)
        censored = columns.pop("censored", None)
        if len(columns) != 1:
            raise SuqError(
                f"a distribution is fitted to one column, and perhaps one named 'censored', not to {list(data)}."
            )
        (data,) = columns.values()
    elif isinstance(data, tuple | list):
        if len(data) != 2:
            raise SuqError(f"the data must be `values` or `(values, censored)`, not {len(data)} arrays.")
        data, censored = data
    values = as_column(data, "the values").astype(float)
    return values, None if censored is None else as_flags(as_column(censored, "`censored`"), "`censored`")


def as_column(array: object, what: str) -> Shaped[np.ndarray, " rows"]:
    if not isinstance(array, np.ndarray) or array.shape[1:] not in ((), (1,)):
        found = f"shape {array.shape}" if isinstance(array, np.ndarray) else f"a {type(array).__name__}"
        raise SuqError(f"{what} must be one number per row, not {found}.")
    return array.reshape(-1)


def as_flags(array: np.ndarray, what: str) -> np.ndarray:
    refuse_rows((array != 0) & (array != 1), array, f"{what} must hold True or False")
    return array.astype(bool)


def refuse_rows(bad: np.ndarray, values: np.ndarray, rule: str) -> None:
    """Raise an error that states `rule` and the first row to break it, if any does."""
    if bad.any():
        first = np.argwhere(bad)[0]
        raise SuqError(
            f"{rule}, but {bad.sum()} of {bad.size} values do not comply; "
            f"the first is {values[tuple(first)]} in row {first[0]}."
        )


def _is_frame(data: object) -> bool:
    return hasattr(data, "iloc") and hasattr(data, "columns")


def _map_columns(function: Callable[[str, Data], object], data: Data, where: str = "data") -> Data:
    """Apply `function(name, array)` to each array of `data`. Unlike JAX, this keeps a dict's order."""
    if isinstance(data, Mapping):
        return {name: _map_columns(function, part, f"{where}[{name!r}]") for name, part in data.items()}
    if isinstance(data, tuple) and not all(np.isscalar(part) for part in data):
        parts = [_map_columns(function, part, f"{where}[{index}]") for index, part in enumerate(data)]
        return type(data)(*parts) if hasattr(data, "_fields") else tuple(parts)
    if data is None or isinstance(data, list | tuple) or jax.tree_util.all_leaves([data]):
        return function(where, data)
    return jax.tree.map_with_path(lambda path, leaf: function(where + jax.tree_util.keystr(path), leaf), data)


def _as_array(where: str, column: Data) -> np.ndarray:
    if np.ma.is_masked(column):
        raise SuqError(f"`{where}` has masked values. Remove those rows first.")
    try:
        return np.asarray(column)
    except ValueError as error:
        raise SuqError(f"`{where}` must be a rectangular array: {error}") from error


def _as_numbers(where: str, column: Data) -> np.ndarray:
    array = _as_array(where, column)
    if array.dtype == object and not any(isinstance(item, str) for item in array.flat):
        missing = np.asarray(column.isna()) if hasattr(column, "isna") else False
        with contextlib.suppress(TypeError, ValueError):
            array = np.where(missing, np.nan, array).astype(float)
    if array.dtype.kind not in "biuf":
        raise SuqError(
            f"`{where}` must hold numbers, not values such as {array.flat[0]!r}. Convert times to a number of "
            "seconds or minutes, and labels to codes (pandas.factorize)."
        )
    if array.size == 0:
        raise SuqError(f"`{where}` is empty.")
    refuse_rows(~np.isfinite(array), array, f"`{where}` must be finite")
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array
