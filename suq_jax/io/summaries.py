"""Rows of totals and averages, which would otherwise pass for observations.

A word alone proves little: "mean" can label an instance, and "Max" an agent. A row is left out when its place or its
arithmetic bears the word out.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float

from suq_jax.io import dates, quantities

_TOTAL = (
    r"(grand |sub[- ]?)?totals?|sum|summe|gesamt(summe|ergebnis)?|somme|suma|soma|totale|totaal|итого|合计|合計|总计"
)
_AVERAGE = r"averages?|avg|mean|mittelwert|durchschnitt|moyenne|promedio|média|gemiddelde|平均"
_OTHER = (
    r"all|overall|summary|median|min(imum)?|max(imum)?|count|n|var(iance)?|sd|se|std|st(d|andard)?[. _]*(dev|err)\w*"
    r"|half[- ]?width|(95% )?ci"
)
_BARE_TOTAL = rf"(?i)^({_TOTAL})[.:]?$"
_BARE = rf"(?i)^({_TOTAL}|{_AVERAGE}|{_OTHER})[.:]?$"
_WITHIN = rf"(?i)(^| )({_TOTAL}|{_AVERAGE})($|[ .:])"
"""As in "Monday Total" or "Average wait"."""
SUMMARY_LABEL = f"{_BARE}|{_WITHIN}"

_LABEL_COLUMNS = 3
"""These first columns are searched from top to bottom, and the others only in their last rows."""
_LAST_ROWS = 20
MOST_COLUMNS = 64
_SAMPLE_ROWS = 2000
_ROUNDING = 0.01
"""How far a written total or average may lie from the exact one, in standard deviations of its column."""
_FEWEST_TERMS = 4
"""Among fewer numbers, one is too often the sum of the others by chance."""


def find_summaries(columns: Sequence[pa.Array]) -> tuple[dict[int, str], dict[int, str]]:
    """Position -> label, for the rows that are summaries, and for those that only look like one."""
    columns = columns[:MOST_COLUMNS]
    certain: dict[int, str] = {}
    doubtful: dict[int, str] = {}
    for index, cells in enumerate(columns):
        if not pa.types.is_large_string(cells.type):
            continue
        first = 0 if index < _LABEL_COLUMNS else max(len(cells) - _LAST_ROWS, 0)
        if not quantities.matches(cells[first:], SUMMARY_LABEL).any():
            continue
        labelled = quantities.matches(cells, SUMMARY_LABEL)
        if labelled.all():
            continue
        is_certain, is_doubtful = _judge(columns, index, labelled)
        certain |= {int(row): cells[row].as_py() for row in np.flatnonzero(is_certain)}
        doubtful |= {int(row): cells[row].as_py() for row in np.flatnonzero(is_doubtful)}
    return dict(sorted(certain.items())), {row: label for row, label in doubtful.items() if row not in certain}


def _judge(
    columns: Sequence[pa.Array], index: int, labelled: Bool[np.ndarray, " rows"]
) -> tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """Which of the rows that are `labelled` in the column at `index` are summaries, and which may be."""
    cells = columns[index]
    codes = np.asarray(cells.dictionary_encode().indices)
    at_top = np.logical_and.accumulate(labelled)
    at_bottom = np.logical_and.accumulate(labelled[::-1])[::-1]
    is_unique = np.bincount(codes)[codes] == 1
    is_first_cell = np.ones(len(cells), bool)
    for earlier in columns[:index]:
        is_text = pa.types.is_large_string(earlier.type)
        is_first_cell &= np.asarray(pc.equal(earlier, "") if is_text else earlier.is_null())

    # A label of the data proper recurs on rows that add up to nothing, so all of its rows must add up.
    fails = labelled & ~_adds_up(columns, labelled, quantities.matches(cells, f"{_WITHIN}|^All$"))
    certain = labelled & ~np.isin(codes, codes[fails])
    heads_row = is_first_cell & is_unique & (at_top | at_bottom)
    is_total = quantities.matches(cells, _BARE_TOTAL)
    certain |= heads_row & at_bottom & is_total
    if _holds_no_words(cells.filter(~labelled)):
        certain |= heads_row | (is_first_cell & is_total)
    for block in (at_top, at_bottom):
        if (certain & block).any():
            certain |= block & is_unique
    return certain, heads_row & at_bottom & quantities.matches(cells, _BARE) & ~certain


def _holds_no_words(cells: pa.Array) -> bool:
    sample = cells.filter(~quantities.is_blank(cells))[:_SAMPLE_ROWS]
    is_value = quantities.looks_numeric(sample) | dates.looks_like_date(sample) | quantities.looks_like_clock(sample)
    return len(sample) > 0 and bool(is_value.all())


def _adds_up(
    columns: Sequence[pa.Array], labelled: Bool[np.ndarray, " rows"], wanted: Bool[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Which `wanted` rows hold the sum or mean of a column: of all its ordinary rows, or of the stretch just above."""
    found = np.zeros(len(labelled), bool)
    if not wanted.any():
        return found
    stretch = np.cumsum(~labelled & np.append(False, labelled[:-1]))
    for values in map(_numbers, columns):
        ordinary = ~labelled & np.isfinite(values)
        if ordinary.sum() < 2 or np.ptp(values[ordinary]) == 0:
            continue
        with np.errstate(over="ignore", invalid="ignore"):
            tolerance = _ROUNDING * values[ordinary].std()
            for group in (np.zeros_like(stretch), stretch):
                total = np.bincount(group, np.where(ordinary, values, 0))[group]
                count = np.bincount(group, ordinary)[group]
                distance = np.minimum(abs(values - total), abs(values - total / np.maximum(count, 1)))
                found |= wanted & (count > 1) & (values != 0) & (distance <= tolerance)
    return found


def _numbers(cells: pa.Array) -> Float[np.ndarray, " rows"]:
    if pa.types.is_large_string(cells.type):
        points, commas = quantities.decimal_mark_counts(cells[:_SAMPLE_ROWS])
        return quantities.parse_numbers(cells, "," if commas > points else ".")
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return np.asarray(cells.cast(pa.float64(), safe=False))
    return np.full(len(cells), np.nan)


def unlabelled_total(values: Float[np.ndarray, " rows"]) -> int | None:
    """The position of one of the last three values, if it is the sum of all those above it.

    >>> unlabelled_total(np.array([10.0, 12, 20, 22, 64, 16]))
    4
    """
    for position in range(max(len(values) - 3, _FEWEST_TERMS), len(values)):
        terms = values[:position][np.isfinite(values[:position])]
        with np.errstate(over="ignore"):
            is_sum = np.isclose(values[position], terms.sum(), rtol=1e-4, atol=0)
        if is_sum and terms.min(initial=0) == 0 and len(np.unique(terms[terms > 0])) >= _FEWEST_TERMS:
            return position
    return None
