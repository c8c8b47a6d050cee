"""Runs that a table lists twice, as it does when an export is appended to itself."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Bool

from suq_jax.io.options import fold

_RUN_NUMBER = re.compile(r"(replica(tion|te)?|rep|run|seed|member|sample|draw|trial|iteration)( ?(id|no|number))?")
_CHANCE = 1e-3


def numbers_runs(column: Hashable) -> bool:
    """Whether the name is one for a column that tells replications apart."""
    return _RUN_NUMBER.fullmatch(fold(str(column))) is not None


def repeated_runs(runs: pd.DataFrame, setting: list[Hashable], numbering: list[Hashable]) -> Bool[np.ndarray, " rows"]:
    """The rows that repeat an earlier one in full, where `numbering` should tell the runs of one `setting` apart.

    The numbering may also have started again. Then none is a repeat: if some rows agree in it and differ in their
    outputs, or if outputs tie so often, as a rare event's do, that all could agree by chance.
    """
    none = np.zeros(len(runs), bool)
    again = runs.duplicated([*setting, *numbering]).to_numpy()
    if not again.any() or (again != runs.duplicated()).any() or (runs[numbering].nunique() < 2).all():
        return none

    def others_alike(columns: list[Hashable]) -> np.ndarray:
        group = runs.groupby(columns, dropna=False).ngroup().to_numpy() if columns else none.astype(int)
        return np.bincount(group, ~again)[group[again]] - 1

    outputs = [column for column in runs if column not in (*setting, *numbering)]
    ties_overall = others_alike(outputs) / np.maximum(others_alike([]), 1)
    ties_within = others_alike([*setting, *outputs]) / np.maximum(others_alike(setting), 1)
    return again if np.maximum(ties_overall, ties_within).prod() < _CHANCE else none
