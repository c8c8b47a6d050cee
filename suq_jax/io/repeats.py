"""Runs that a table lists twice, as it does when an export is appended to itself."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Bool

from suq_jax.io.options import fold

_RUN_NUMBER = re.compile(r"(replica(tion|te)?|rep|run|seed|member|sample|draw|trial|iteration)( ?(id|no|number))?")


def numbers_runs(column: Hashable) -> bool:
    """Whether the name is one for a column that tells replications apart."""
    return _RUN_NUMBER.fullmatch(fold(str(column))) is not None


def repeated_runs(runs: pd.DataFrame, identity: list[Hashable]) -> Bool[np.ndarray, " rows"]:
    """The rows that repeat an earlier one in full, where the columns in `identity` should tell all rows apart.

    If some rows agree in those columns and differ in others, the numbering started again, and none is a repeat.
    """
    again = runs.duplicated(identity).to_numpy()
    return again if again.any() and (again == runs.duplicated()).all() else np.zeros(len(runs), bool)
