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
    """One value for each state, or None if `observed` has none for this KPI. An array KPI adds its shape."""
    kpi = result._order[0] if kpi is None else kpi
    if isinstance(observed, Mapping | pd.DataFrame):
        if not any(name in observed for name in result.kpis):
            raise SuqError(f"`observed` has none of the KPIs {', '.join(map(repr, result.kpis))}.")
        observed = observed.get(kpi)
    if observed is None:
        return None
    try:
        values = np.atleast_1d(np.asarray(observed, float))
    except (TypeError, ValueError) as error:
        raise SuqError(f"`observed` must hold numbers: {error}") from None
    shape = result.shapes[kpi]
    if shape and not result.states:
        values = values[None]
    if values.shape != (result.states or 1, *shape):
        wanted = f"an array of shape {shape}" if shape else "one value"
        each = f" for each of the {result.states} states" if result.states else ""
        raise SuqError(f"`observed` needs {wanted}{each}, but has shape {np.shape(observed)}.")
    return values


def complete_observations(result: "Result", observed: Observed, kpi: str) -> np.ndarray:
    if isinstance(observed, Mapping | pd.DataFrame) and kpi not in observed:
        raise SuqError(f"`observed` has no {kpi!r}; it has {', '.join(map(repr, observed))}.")
    values = observed_values(result, observed, kpi)
    if values is None:
        raise SuqError("`observed` must hold numbers, not None.")
    if missing := np.unique(np.nonzero(~np.isfinite(values))[0]).tolist():
        raise SuqError(f"`observed` is not finite at states {missing[:10]}. Leave those states out of the study.")
    return values
