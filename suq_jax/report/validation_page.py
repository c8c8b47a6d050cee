"""The reports of `validate` and `monitor`."""

from collections.abc import Iterator
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

from suq_jax.report import validation_plots as plots
from suq_jax.report import verdicts
from suq_jax.report.figures import figure
from suq_jax.report.layout import MOST_KPIS, Page
from suq_jax.report.markup import bullets, element, section
from suq_jax.report.wording import confidence
from suq_jax.validation.monitoring.result import Monitoring
from suq_jax.validation.result import Validation

_MOST_SCATTERS = 2
_RANKS = (
    "An observation's rank is its place among the twin's runs of the same epoch, from 0 (below them all) to 1 (above "
    "them all). If the twin is right, every rank is equally likely."
)


def validation_page(result: Validation) -> Page:
    observed = [kpi for kpi in result.kpis if result.transformed[kpi].notna().any()]
    warnings = list(result.warnings)
    if len(observed) > MOST_KPIS:
        p_values = result.table.groupby("kpi")["p_value"].min()
        observed = list(p_values[observed].sort_values(kind="stable").index[:MOST_KPIS])
        warnings.append(f"Only the {MOST_KPIS} KPIs with the smallest p-values have plots.")
    level = 1 - result.alpha
    groups = [(kpi, list(_marginal_figures(result, level, kpi))) for kpi in observed]
    if joint := list(_joint_figures(result, level)):
        groups.append(("The KPIs together", joint))
    figures = [section(heading, element("div", group, class_="plots"), level=3) for heading, group in groups]
    settings = {"Method": result.method} | {name.capitalize(): value for name, value in result.settings.items()}
    return Page(
        title="Does the twin match the real system?",
        answer=verdicts.verdict(result),
        body=[*_findings(result), section("Plots", element("p", _RANKS), figures)],
        warnings=warnings,
        limits=(
            "The p-values allow for testing every row at once. The plots' bands hold for one plot at a time, so one "
            "can be crossed by chance.",
            "The test assumes that epochs are independent, given the states that they start from.",
        ),
        settings=_settings(result) | settings,
    )


def monitoring_page(result: Monitoring) -> Page:
    caption = "Evidence builds while the observations disagree with the twin. The alarm is raised at the threshold."
    evidence = figure(partial(plots.plot_evidence, result), caption, wide=True)
    return Page(
        title="Has the twin drifted?",
        answer=verdicts.verdict(result),
        body=[*_findings(result), section("Plots", element("div", evidence, class_="plots"))],
        warnings=result.warnings,
        limits=(
            f"The chance that a correct twin ever raises the alarm is at most {confidence(result.alpha)}.",
            "The monitor watches each KPI's level and spread, but not the dependence between KPIs.",
        ),
        settings=_settings(result),
    )


def _findings(result: Validation | Monitoring) -> list[Element]:
    return [
        section("What was found", verdicts.findings_table(result)),
        section("What to do next", bullets(verdicts.advice(result))),
    ]


def _marginal_figures(result: Validation, level: float, kpi: str) -> Iterator[Element]:
    yield figure(
        partial(plots.plot_rank_histogram, result, level, kpi=kpi),
        "Bars should end in the band. Tall bars on the right mean that the twin runs too low; on the left, too high; "
        "at both ends, that it varies too little.",
        height=2.9,
    )
    yield figure(
        partial(plots.plot_ecdf_difference, result, level, kpi=kpi),
        "The same ranks, accumulated. The line should stay in the band. A dip means that the twin runs too low; a "
        "hump, too high.",
        height=2.9,
    )


def _joint_figures(result: Validation, level: float) -> Iterator[Element]:
    pairs = plots.differing_pairs(result, level)
    if len(pairs):
        caption = "How strongly each pair of KPIs moves together. The observed dot should lie in the twin's range."
        yield figure(partial(plots.plot_dependence, result, level), caption)
    for pair in pairs.head(_MOST_SCATTERS).itertuples():
        caption = f"The observed {pair.first} and {pair.second} should be scattered like the twin's."
        yield figure(partial(plots.plot_pair, result, pair.first, pair.second), caption)


def _settings(result: Validation | Monitoring) -> dict[str, Any]:
    missing = ", ".join(f"{count:,} of {kpi}" for kpi, count in result.missing.items() if count)
    return {"Epochs": f"{result.epochs:,}", "Missing observations": missing or "none", "Alpha": f"{result.alpha:g}"}
