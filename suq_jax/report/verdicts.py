"""What `validate` or `monitor` found, in sentences and tables."""

from typing import Any
from xml.etree.ElementTree import Element

import pandas as pd

from suq_jax.report.markup import Content, element, folded, table
from suq_jax.validation.monitoring.result import Monitoring
from suq_jax.validation.result import Validation
from suq_jax.validation.wording import label

_MOST_ROWS = 20


def verdict(result: Validation | Monitoring) -> Element:
    return element("p", result.summary, class_="answer alarm" if result.rejected else "answer")


def findings_table(result: Validation | Monitoring) -> list[Element]:
    """A long table shows its most significant rows, and folds the others away."""
    rows = result.table
    if len(rows) <= _MOST_ROWS:
        return [_listed(result, rows)]
    rows = rows.sort_values("p_value", kind="stable")
    rest = rows.iloc[_MOST_ROWS:]
    return [_listed(result, rows.head(_MOST_ROWS)), folded(f"{len(rest):,} more rows", _listed(result, rest))]


def advice(result: Validation | Monitoring) -> list[str]:
    if isinstance(result, Monitoring):
        if not result.rejected:
            return ["Keep monitoring. Looking after every epoch does not make a false alarm more likely."]
        return [
            "Find out what changed in the real system, or in its data, around the epoch at which the error began.",
            "Refit the submodels to data from after the change, and start a new monitor for the refitted twin.",
        ]
    if not result.rejected:
        return [
            "No evidence is not proof of a match: a small error takes many epochs to show.",
            "Watch for drift with the monitor. Repeating this test as epochs arrive would raise false alarms.",
        ]
    return [
        "A KPI that runs too high or too low points to a submodel that is out of date or has the wrong form.",
        "Too narrow a spread, or too weak a dependence, points to a source of variation that the twin lacks.",
        "After a repair, test on epochs that were not used to make it.",
    ]


def _listed(result: Validation | Monitoring, rows: pd.DataFrame) -> Element:
    header, cells = ["KPI", "Finding", "p\N{NON-BREAKING HYPHEN}value"], []
    for row in rows.itertuples():
        finding: list[Content] = [element("strong", row.finding) if row.rejected else row.finding]
        if isinstance(result, Monitoring) and row.rejected:
            since, alarm = (label(result.label(index)) for index in (row.since, row.alarm))
            finding.append(f", since about epoch {since}; alarm at {alarm}")
        cells.append([row.kpi, finding, _number(row.p_value, 2)])
    if isinstance(result, Validation):
        header.append("Twin minus observed")
        cells = [[*row, _number(bias, 3)] for row, bias in zip(cells, rows["bias"], strict=True)]
    return table(header, cells, numeric=(2, 3))


def _number(value: Any, digits: int) -> str:
    return "" if pd.isna(value) else f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"
