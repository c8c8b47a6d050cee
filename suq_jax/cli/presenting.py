"""A Result as a command prints it, in text and in JSON."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from suq_jax.analysis.intervals import Interval
from suq_jax.analysis.result import Result
from suq_jax.analysis.summary import ranking_lines, some_elements
from suq_jax.core.errors import SuqError, warn
from suq_jax.core.formatting import format_alike
from suq_jax.report.wording import describe_errors, ranked, sources_and_rest

SMALL_SHARE = 0.01
MOST_LISTED = 8


def present(
    result: Result,
    level: float,
    *,
    kpis: Sequence[str] | None = None,
    beside: tuple[str, Mapping[str, float]] | None = None,
    caveats: Mapping[str, str] | None = None,
    within_groups: bool = False,
) -> tuple[str, dict[str, dict[str, object]]]:
    """Each KPI's interval and attribution. `beside` names values to compare with, such as the observed ones."""
    blocks = []
    data = {}
    for kpi in kpis or result.kpis:
        interval = result.interval(level, kpi=kpi)
        headline = (
            "\n".join([f"{kpi}:", *some_elements(result, kpi, level)]) if result.shapes[kpi] else f"{kpi}: {interval}"
        )
        entry: dict[str, object] = {"interval": interval_data(interval)}
        if beside is not None:
            label = beside[0]
            value = beside[1][kpi]
            place = "below" if value < interval.low else "above" if value > interval.high else "inside"
            headline += f"; {label} {format_alike(value, spread=interval.high - interval.low)[0]}, {place} it"
            entry |= {label: value}
        if caveats and kpi in caveats:
            headline += f"\nCaveat: {caveats[kpi]}"
            entry |= {"caveat": caveats[kpi]}
        lines, rows = attribution(result, level, kpi=kpi, within_groups=within_groups)
        errors = result.monte_carlo_error(level, kpi=kpi)
        if sentence := describe_errors(errors):
            lines.append(f"  {sentence}")
        blocks.append("\n".join([headline, *lines]))
        data[kpi] = entry | {"attribution": rows, "monte_carlo_error": vars(errors)}
    return "\n\n".join(blocks), data


def interval_data(interval: Interval) -> dict[str, float | np.ndarray]:
    return {"estimate": interval.estimate, "low": interval.low, "high": interval.high, "level": interval.level}


def attribution(
    result: Result, level: float, *, kpi: str, within_groups: bool, aggregate: str = "mean"
) -> tuple[list[str], pd.DataFrame]:
    """The ranking as lines, in which many small sources become one; and all of its rows."""
    try:
        table = ranked(result.attribution(level, kpi=kpi, within_groups=within_groups, aggregate=aggregate))
    except SuqError as error:  # The interval stands without it.
        warn(str(error))
        return [], pd.DataFrame()
    rows = table.reset_index()
    if not table["variance"].any():
        return ["  It does not vary."], rows
    sources, rest = sources_and_rest(table)
    small = sources[sources["share"] < SMALL_SHARE] if len(sources) > MOST_LISTED else sources[:0]
    lines = ranking_lines(pd.concat([sources.drop(small.index), rest]))
    if len(small):
        lines.append(f"  and {len(small)} more, each under {SMALL_SHARE:.0%}")
    return lines, rows
