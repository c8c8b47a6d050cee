"""A Result as a command prints it, in text and in JSON."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from suq_jax.analysis.formatting import format_alike
from suq_jax.analysis.result import Result
from suq_jax.analysis.summary import ranked, ranking_lines
from suq_jax.core.errors import SuqError, warn

SMALL_SHARE = 0.01
MOST_LISTED = 8


def present(
    result: Result,
    level: float,
    *,
    kpis: Sequence[str] | None = None,
    beside: tuple[str, Mapping[str, float]] | None = None,
    within_groups: bool = False,
) -> tuple[str, dict[str, Any]]:
    """Each KPI's interval and attribution. `beside` names values to compare with, such as the observed ones."""
    blocks, data = [], {}
    for kpi in kpis or result.kpis:
        interval = result.interval(level, kpi=kpi)
        headline, entry = f"{kpi}: {interval}", {"interval": interval_data(interval)}
        if beside is not None:
            label, value = beside[0], beside[1][kpi]
            place = "below" if value < interval.low else "above" if value > interval.high else "inside"
            headline += f"; {label} {format_alike(value, spread=interval.high - interval.low)[0]}, {place} it"
            entry |= {label: value}
        lines, rows = attribution(result, level, kpi=kpi, within_groups=within_groups)
        blocks.append("\n".join([headline, *lines]))
        data[kpi] = entry | {"attribution": rows}
    return "\n\n".join(blocks), data


def interval_data(interval: Any) -> Any:
    return {"estimate": interval.estimate, "low": interval.low, "high": interval.high, "level": interval.level}


def attribution(result: Result, level: float, **options: Any) -> tuple[list[str], Any]:
    """The ranking as lines, in which many small sources become one; and all of its rows."""
    try:
        table = ranked(result.attribution(level, **options))
    except SuqError as error:  # The interval stands without it.
        warn(str(error))
        return [], []
    rows = table.reset_index()
    if not table["variance"].any():
        return ["  It does not vary."], rows
    sources, rest = table.iloc[:-2], table.iloc[-2:]
    small = sources[sources["share"] < SMALL_SHARE] if len(sources) > MOST_LISTED else sources[:0]
    lines = ranking_lines(pd.concat([sources.drop(small.index), rest]))
    return lines + [f"  and {len(small)} more, each under {SMALL_SHARE:.0%}"] * bool(len(small)), rows
