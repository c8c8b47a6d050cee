"""How the results of `validate` and `monitor` print."""

import pandas as pd

from suq_jax.core.formatting import listing

_MOST_ROWS = 20
_MOST_COLUMNS = 30


def verdict_text(summary: str, table: pd.DataFrame, missing: dict[str, int], columns: dict[str, list[str]]) -> str:
    """The summary above the table. A long table shows its most significant rows."""
    shown = table if len(table) <= _MOST_ROWS else table.sort_values("p_value", kind="stable").head(_MOST_ROWS)
    cells = [list(shown.columns)] + [[_cell(value) for value in row] for row in shown.itertuples(index=False)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    if len(shown) < len(table):
        lines.append(f"... and {len(table) - len(shown)} more rows")
    if counts := [f"{count} of {kpi}" for kpi, count in missing.items() if count]:
        lines += ["", f"Missing observations left out: {listing(counts)}."]
    if columns:
        lines += ["", describe_columns(columns)]
    return "\n".join([summary, "", *lines])


def describe_columns(columns: dict[str, list[str]]) -> str:
    return f"Columns: {'; '.join(f'{role}: {listing(names, _MOST_COLUMNS)}' for role, names in columns.items())}."


def _cell(value: object) -> str:
    if isinstance(value, float) and not pd.isna(value):
        return f"{value:.3g}"
    return "-" if pd.isna(value) else str(value)
