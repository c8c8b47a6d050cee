"""The plot that says most about one KPI of a study."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from suq_jax.report.findings import Findings
from suq_jax.report.plots import axes
from suq_jax.report.plots.arrays import plot_band
from suq_jax.report.plots.study import plot_attribution, plot_forecasts, plot_intervals

if TYPE_CHECKING:
    from suq_jax.analysis.result import Result


def plot_study(result: "Result", kpi: str, ax: Axes | None) -> Axes:
    if result.shapes[kpi]:
        return plot_band(result, kpi=kpi, ax=ax)
    if result.states:
        return plot_forecasts(result, kpi=kpi, ax=ax)
    findings = Findings(result, kpi)
    if isinstance(findings.shares, str):
        return plot_intervals(result, kpi=kpi, ax=ax)
    ax = plot_attribution(result, kpi=kpi, ax=ax)
    ax.set_title(f"{axes.plain(kpi)}: {findings.interval}", fontsize="medium")
    return ax
