"""A Result in a few plain lines."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from suq_jax.core.errors import SuqError
from suq_jax.core.formatting import format_interval
from suq_jax.report.wording import error_of_ends, error_of_shares, ranked

if TYPE_CHECKING:
    from suq_jax.analysis.result import Result

STATES_SHOWN = 6
_CHECKS = ("fit_p", "fit_distance", "independence_p")
"""Every input has these diagnostics, and one that fails its check has a warning."""


def describe(result: "Result") -> str:
    blocks = ["\n".join(_describe_kpi(result, kpi)) for kpi in result.kpis]
    shown = {
        name: [f"{label} {value:.3g}" for label, value in figures.items() if not label.startswith(_CHECKS)]
        for name, figures in result.diagnostics.items()
    }
    notes = [f"{name}: {', '.join(figures)}" for name, figures in shown.items() if figures]
    if notes:
        blocks.append("\n  ".join(["Fits", *notes]))
    return "\n\n".join(blocks)


def headline_table(result: "Result") -> pd.DataFrame:
    tables = []
    for kpi in result.kpis:
        interval = result.interval(kpi=kpi)
        ends = {end: np.atleast_1d(getattr(interval, end)) for end in ("estimate", "low", "high")}
        table = pd.DataFrame({"kpi": kpi, "state": np.arange(result.states or 1), **ends})
        tables.append(table.join(_leading_sources(result, kpi), on="state"))
    table = pd.concat(tables, ignore_index=True)
    return table if result.states else table.drop(columns="state")


def _leading_sources(result: "Result", kpi: str) -> pd.DataFrame:
    """By state, for those that have one."""
    try:
        shares = result.attribution(kpi=kpi, aggregate=None).query("variance > 0")["share"]
    except SuqError:
        leaders = {}
    else:
        leaders = {state: (own.idxmax()[1], own.max()) for state, own in shares.groupby("state")}
    table = pd.DataFrame(leaders.values(), pd.Index(leaders, int), ["leading_source", "share"])
    return table.astype({"leading_source": object, "share": float})


def ranking_lines(table: pd.DataFrame) -> list[str]:
    width = max(len(name) for name in table.index)
    return [
        f"  {name:<{width}}  {row['share']:4.0%}  ({row['low']:.0%} to {row['high']:.0%})"
        for name, row in ranked(table).iterrows()
    ]


def _describe_kpi(result: "Result", kpi: str) -> list[str]:
    interval = result.interval(kpi=kpi)
    errors = result.monte_carlo_error(kpi=kpi)
    if result.states is None:
        lines = [f"{kpi}: {interval}{error_of_ends(errors)}"]
    else:
        rows = np.column_stack([interval.estimate, interval.low, interval.high])[:STATES_SHOWN]
        lines = [f"{kpi}, at {result.states} states{error_of_ends(errors)}:"]
        lines += [f"  state {state}: {format_interval(interval.level, *row)}" for state, row in enumerate(rows)]
        if result.states > STATES_SHOWN:
            lines.append(f"  and {result.states - STATES_SHOWN} more")
    try:
        table = result.attribution(kpi=kpi)
    except SuqError as error:
        return [*lines, str(error)]
    if len(table) == 2:
        return [*lines, "No submodel is treated as uncertain: the interval shows simulation noise alone."]
    if not table["variance"].any():
        return [*lines, "No run differs from the others." if np.any(interval.width) else "The output does not vary."]
    scope = ", averaged over states" if result.states else ""
    return [*lines, f"Shares of the variance{scope}{error_of_shares(errors)}:", *ranking_lines(table)]
