"""How the results of `validate` and `monitor` show themselves."""

import abc
import os
from typing import Any

import pandas as pd

from suq_jax.core.display import Displayed, pages
from suq_jax.validation.wording import listing

_MOST_ROWS = 20


class Presented(Displayed, abc.ABC):
    @property
    @abc.abstractmethod
    def summary(self) -> str:
        """The verdict in a sentence."""

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page with the verdict, the table and the plots."""
        pages().write_report(self, path)

    def _text(self, table: pd.DataFrame, missing: dict[str, int]) -> str:
        """The summary above the table. A long table shows its most significant rows."""
        shown = table if len(table) <= _MOST_ROWS else table.sort_values("p_value", kind="stable").head(_MOST_ROWS)
        cells = [list(shown.columns)] + [[_cell(value) for value in row] for row in shown.itertuples(index=False)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        if len(shown) < len(table):
            lines.append(f"... and {len(table) - len(shown)} more rows")
        if counts := [f"{count} of {kpi}" for kpi, count in missing.items() if count]:
            lines += ["", f"Missing observations left out: {listing(counts)}."]
        return "\n".join([self.summary, "", *lines])


def _cell(value: Any) -> str:
    if isinstance(value, float) and not pd.isna(value):
        return f"{value:.3g}"
    return "-" if pd.isna(value) else str(value)
