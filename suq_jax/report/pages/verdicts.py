"""What `validate` or `monitor` found, in sentences and tables."""

from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element

import pandas as pd

from suq_jax.core.formatting import label
from suq_jax.report.document.markup import Content, element, folded, table

if TYPE_CHECKING:
    from suq_jax.validation.monitoring.result import Monitoring
    from suq_jax.validation.result import Validation

_MOST_ROWS = 20


def verdict(result: "Validation | Monitoring") -> list[Element]:
    answer, *remarks = result.summary.splitlines()
    lead = element("p", answer, class_="answer alarm" if result.rejected else "answer")
    return [lead, *(element("p", remark) for remark in remarks)]


def findings_table(result: "Validation | Monitoring") -> list[Element]:
    """A long table shows its most significant rows, and folds the others away."""
    rows = result.table
    if len(rows) <= _MOST_ROWS:
        return [_listed(result, rows)]
    rows = rows.sort_values("p_value", kind="stable")
    rest = rows.iloc[_MOST_ROWS:]
    return [_listed(result, rows.head(_MOST_ROWS)), folded(f"{len(rest):,} more rows", _listed(result, rest))]


def _listed(result: "Validation | Monitoring", rows: pd.DataFrame) -> Element:
    header = ["KPI", "Finding", "p\N{NON-BREAKING HYPHEN}value"]
    cells = []
    for row in rows.itertuples():
        finding: list[Content] = [element("strong", row.finding) if row.rejected else row.finding]
        if row.rejected and hasattr(result, "label"):
            since, alarm = (label(result.label(index)) for index in (row.since, row.alarm))
            finding.append(f", since about epoch {since}; alarm at {alarm}")
        cells.append([row.kpi, finding, _number(row.p_value, 2)])
    if "bias" in rows:
        header.append("Twin minus observed")
        cells = [[*row, _number(bias, 3)] for row, bias in zip(cells, rows["bias"], strict=True)]
    return table(header, cells, numeric=(2, 3))


def _number(value: float, digits: int) -> str:
    return "" if pd.isna(value) else f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"
