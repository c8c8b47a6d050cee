"""The values that a user puts beside a result."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from suq_jax.core.errors import SuqError

if TYPE_CHECKING:
    from suq_jax.analysis.result import Result

Observed: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | pd.DataFrame
"""One value, or one for each state; or those by KPI."""


def observed_values(result: "Result", observed: Observed | None, kpi: str | None) -> np.ndarray | None:
    """One value for each state, or None if `observed` has none for this KPI."""
    if isinstance(observed, Mapping | pd.DataFrame):
        if not any(name in observed for name in result.kpis):
            raise SuqError(f"`observed` has none of the KPIs {', '.join(map(repr, result.kpis))}.")
        observed = observed.get(result.kpis[0] if kpi is None else kpi)
    if observed is None:
        return None
    try:
        values = np.atleast_1d(np.asarray(observed, float))
    except (TypeError, ValueError) as error:
        raise SuqError(f"`observed` must hold numbers: {error}") from None
    if values.shape != (result.states or 1,):
        wanted = f"one value for each of the {result.states} states" if result.states else "one value"
        raise SuqError(f"`observed` needs {wanted}, but has shape {values.shape}.")
    return values
