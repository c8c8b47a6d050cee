"""A Result in a few plain lines."""

from typing import Any

import numpy as np
import pandas as pd

from suq_jax.analysis.formatting import format_interval
from suq_jax.core.errors import SuqError

STATES_SHOWN = 6


def describe(result: Any) -> str:
    blocks = ["\n".join(_describe_kpi(result, kpi)) for kpi in result.kpis]
    notes = [
        f"{name}: " + ", ".join(f"{label} {value:.3g}" for label, value in figures.items())
        for name, figures in result.diagnostics.items()
    ]
    return "\n\n".join(blocks + ["Fits\n" + "\n".join(f"  {note}" for note in notes)] * bool(notes))


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """An attribution with its submodels in falling order of share, and then interaction and noise."""
    return pd.concat([table.iloc[:-2].sort_values("share", ascending=False, kind="stable"), table.iloc[-2:]])


def ranking_lines(table: pd.DataFrame) -> list[str]:
    width = max(len(name) for name in table.index)
    return [
        f"  {name:<{width}}  {row['share']:4.0%}  ({row['low']:.0%} to {row['high']:.0%})"
        for name, row in ranked(table).iterrows()
    ]


def _describe_kpi(result: Any, kpi: str) -> list[str]:
    interval = result.interval(kpi=kpi)
    if result.states is None:
        lines = [f"{kpi}: {interval}"]
    else:
        rows = np.column_stack([interval.estimate, interval.low, interval.high])[:STATES_SHOWN]
        lines = [f"{kpi}, at {result.states} states:"]
        lines += [f"  state {state}: {format_interval(interval.level, *row)}" for state, row in enumerate(rows)]
        lines += [f"  and {result.states - STATES_SHOWN} more"] * (result.states > STATES_SHOWN)
    try:
        table = result.attribution(kpi=kpi)
    except SuqError as error:
        return [*lines, str(error)]
    if len(table) == 2:
        return [*lines, "No submodel is treated as uncertain: the interval shows simulation noise alone."]
    if not table["variance"].any():
        return [*lines, "The output does not vary."]
    return [
        *lines,
        f"Shares of the variance{', averaged over states' * bool(result.states)}:",
        *ranking_lines(table),
    ]
