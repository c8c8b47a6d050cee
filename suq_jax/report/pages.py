"""A result as one HTML page, or as a few lines of HTML in a notebook."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

from suq_jax.analysis.result import Result
from suq_jax.core.errors import SuqError, recording_warnings
from suq_jax.io.writing import atomic_write
from suq_jax.report import verdicts
from suq_jax.report.findings import Findings, fits_table
from suq_jax.report.layout import Page, document
from suq_jax.report.markup import Content, element, folded, prose, render, table
from suq_jax.validation.monitoring.result import Monitoring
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
        with recording_warnings() as issued:
            page = _page(result, {name: value for name, value in options.items() if value is not None})
        given = [warnings] if isinstance(warnings, str) else warnings
        page = dataclasses.replace(page, title=title or page.title, warnings=[*given, *page.warnings, *issued])
        temporary.write_text(document(page, notes or {}), encoding="utf-8", errors="replace")


def summary_html(result: Any) -> str:
    """The answer and tables of a study, a test or an optimization, in the notebook's own colours and fonts."""
    parts: list[Content] = []
    if isinstance(result, Result):
        for kpi in result.kpis:
            findings = Findings(result, kpi)
            forecasts = findings.epoch_table(most=_EPOCHS_IN_SUMMARY) if result.states else None
            parts += [findings.answer(), forecasts, findings.drivers()]
        parts.append(folded("How well the submodels fit", fits_table(result)) if result.diagnostics else None)
    elif isinstance(result, Validation | Monitoring):
        parts += [verdicts.verdict(result), verdicts.findings_table(result)]
    else:
        parts += _decision(result)
    parts += [element("p", element("strong", "Warning: "), prose(text)) for text in getattr(result, "warnings", ())]
    # The classes stop MathJax from reading the dollars in users' names as formulas.
    return render(element("div", parts, class_="tex2jax_ignore mathjax_ignore", style="width:fit-content"))


def _decision(result: Any) -> list[Content]:
    """An optimization prints as sentences and then, if it has a `table`, a blank line and that table."""
    sentences, _, has_table = str(result).partition("\n\n")
    parts: list[Content] = [element("p", prose(line)) for line in sentences.splitlines()]
    if has_table:
        frame = result.table.reset_index()
        rows = [
            [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in frame.itertuples(False)
        ]
        parts.append(table(list(frame.columns), rows, numeric=range(frame.shape[1])))
    return parts


def _page(result: Any, options: dict[str, Any]) -> Page:
    """These modules bring in matplotlib, which a summary does without."""
    from suq_jax.report.study_page import study_page
    from suq_jax.report.validation_page import monitoring_page, validation_page

    if isinstance(result, Result):
        return study_page(result, **options)
    if not isinstance(result, Validation | Monitoring):
        raise SuqError(f"A report needs the result of a study, `validate` or `monitor`, not {type(result).__name__}.")
    if options:
        raise SuqError(f"{', '.join(f'`{name}`' for name in options)} applies only to the report of a study.")
    return validation_page(result) if isinstance(result, Validation) else monitoring_page(result)
