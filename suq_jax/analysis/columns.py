"""Many outputs analysed at once.

A column is one element of a KPI at one state. Every array of the analysis has its columns on the last axis, so a figure
for each column broadcasts against a table of them, and a scalar KPI without states is simply one column.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

T = TypeVar("T")


def map_columns(function: Callable[..., object], first: T, *others: T) -> T:
    """`function` on each array of like dataclasses. Other fields come from the first."""
    if isinstance(first, np.ndarray):
        return function(first, *others)  # type: ignore[return-value]
    if not dataclasses.is_dataclass(first):
        return first
    record: Any = first
    fields = (field.name for field in dataclasses.fields(record))
    mapped = {name: map_columns(function, *(getattr(each, name) for each in (first, *others))) for name in fields}
    return dataclasses.replace(record, **mapped)


def join_columns(items: Sequence[T]) -> T:
    return items[0] if len(items) == 1 else map_columns(lambda *arrays: np.concatenate(arrays, axis=-1), *items)


def take_columns(item: T, index: Sequence[int] | np.ndarray) -> T:
    return map_columns(lambda array: array[..., index], item)


def adder(levels: Int[np.ndarray, " rows"], size: int | None = None) -> scipy.sparse.csc_array:
    """The matrix that adds up the rows at each level."""
    rows = len(levels)
    shape = (levels.max() + 1 if size is None else size, rows)
    return scipy.sparse.csc_array((np.ones(rows), levels, np.arange(rows + 1)), shape=shape)


def centred(values: Float[np.ndarray, "rows ..."]) -> Float[np.ndarray, "rows ..."]:
    """Deviations from the mean that are exactly zero for a constant."""
    shifted = values - values[0]
    return shifted - shifted.mean(axis=0)


def dot(first: np.ndarray, second: np.ndarray) -> Float[np.ndarray, " columns"]:
    """The sum of products down each column."""
    return np.einsum("i...,i...->...", first, second)


def quotient(top: np.ndarray | float, bottom: np.ndarray | float, otherwise: np.ndarray | float = 0.0) -> np.ndarray:
    """`top / bottom`, and `otherwise` where that is undefined."""
    is_zero = np.equal(bottom, 0)
    return np.where(is_zero, otherwise, top / np.where(is_zero, 1.0, bottom))
