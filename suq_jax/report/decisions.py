"""Decisions as text and as the columns of a table."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Shaped

from suq_jax.core.formatting import format_alike
from suq_jax.core.types import Decision, Stacked

_COLUMN = "decision"


def describe_decision(decision: Decision) -> str:
    def rounded(leaf: ArrayLike) -> object:
        array = np.asarray(leaf)
        return (np.char.mod("%.5g", array).astype(float) if array.dtype.kind == "f" else array).tolist()

    return str(jax.tree.map(rounded, decision))


def describe_value(value: float, error: float) -> str:
    """The error gets about two figures."""
    texts = format_alike(value, error, spread=10 * error)
    return f"{texts[0]} (standard error {texts[1]}, from fresh runs)"


def decision_columns(decisions: Stacked) -> dict[str, Shaped[np.ndarray, " decisions"]]:
    """Table columns for stacked decisions: `decision`, or `decision[0]`, `decision[1]` and so on."""
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(decisions):
        name = _COLUMN + jax.tree_util.keystr(path)
        array = np.asarray(leaf)
        for index in np.ndindex(array.shape[1:]):
            columns[f"{name}{list(index) or ''}"] = array[(slice(None), *index)]
    return columns


def candidate_names(table: pd.DataFrame) -> list[str]:
    """For a table with a row for each candidate: its label, and its decision if the table has that."""
    decisions = table.loc[:, table.columns.str.startswith(_COLUMN)]
    if decisions.empty:
        return [str(label) for label in table.index]
    return [
        f"{label}: " + ", ".join(f"{part:.4g}" if isinstance(part, float) else str(part) for part in parts)
        for label, *parts in decisions.itertuples()
    ]
