"""A result as one HTML page, or as a few lines of HTML in a notebook."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any
from warnings import catch_warnings, simplefilter, warn_explicit

from suq_jax.analysis.result import Result
from suq_jax.errors import SuqError, SuqWarning
from suq_jax.io.writing import atomic_write
from suq_jax.report import verdicts
from suq_jax.report.findings import Findings, fits_table
from suq_jax.report.layout import Page, document
from suq_jax.report.markup import Content, element, folded, render
from suq_jax.validation.evidence import Monitoring
from suq_jax.validation.result import Validation

_EPOCHS_IN_SUMMARY = 6


def write_report(
    result: Result | Validation | Monitoring,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    notes: Mapping[str, str] | None = None,
    warnings: Sequence[str] = (),
    level: float | None = None,
    kpis: Sequence[str] | None = None,
    observed: Any = None,
    observed_as: str | None = None,
    epochs: Sequence[Any] | None = None,
) -> None:
    """Write one self-contained HTML page, atomically. `result.report(path)` is this without options.

    Args:
        result: From `quantify`, `analyze`, `load`, `validate` or `monitor`. The last two take only `title`, `notes`
            and `warnings`.
        notes: Further sections: plain text by heading.
        warnings: To list beside the result's own.
        level: Of the intervals and bounds; 0.9 by default.
        kpis: Which to show, in order. By default all.
        observed: Values to compare with: one, or one for each state; a dict or DataFrame of those by KPI.
        observed_as: What to call them; "observed" by default.
        epochs: A label for each state, such as its timestamp.
    """
    options = {"level": level, "kpis": kpis, "observed": observed, "observed_as": observed_as, "epochs": epochs}
    with atomic_write(path) as temporary:
        with catch_warnings(record=True) as caught:
            simplefilter("always")
            page = _page(result, {name: value for name, value in options.items() if value is not None})
        ours = [str(warning.message) for warning in caught if issubclass(warning.category, SuqWarning)]
        given = [warnings] if isinstance(warnings, str) else warnings
        page = dataclasses.replace(page, title=title or page.title, warnings=[*given, *page.warnings, *ours])
        temporary.write_text(document(page, notes or {}), encoding="utf-8", errors="replace")
    for warning in {str(warning.message): warning for warning in caught}.values():
        warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


def summary_html(result: Result | Validation | Monitoring) -> str:
    """The answer and its tables, in the notebook's own colours and fonts."""
    parts: list[Content] = []
    if isinstance(result, Result):
        for kpi in result.kpis:
            findings = Findings(result, kpi)
            forecasts = findings.epoch_table(most=_EPOCHS_IN_SUMMARY) if result.states else None
            parts += [findings.answer(), forecasts, findings.drivers()]
        parts.append(folded("How well the submodels fit", fits_table(result)) if result.diagnostics else None)
    else:
        parts += [verdicts.verdict(result), verdicts.findings_table(result)]
    parts += [element("p", element("strong", "Warning: "), text) for text in getattr(result, "warnings", ())]
    # The classes stop MathJax from reading the dollars in users' names as formulas.
    return render(element("div", parts, class_="tex2jax_ignore mathjax_ignore", style="width:fit-content"))


def _page(result: Any, options: dict[str, Any]) -> Page:
    """These modules bring in matplotlib, which a summary does without."""
    from suq_jax.report.study_page import study_page
    from suq_jax.report.validation_page import monitoring_page, validation_page

    if isinstance(result, Result):
        return study_page(result, **options)
    if not isinstance(result, Validation | Monitoring):
        raise SuqError(f"A report needs the result of a study, `validate` or `monitor`, not a {type(result).__name__}.")
    if options:
        raise SuqError(f"{', '.join(f'`{name}`' for name in options)} applies only to the report of a study.")
    return validation_page(result) if isinstance(result, Validation) else monitoring_page(result)
