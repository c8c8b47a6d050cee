"""Rows of totals and averages, which would otherwise pass for observations.

A word alone proves little: "mean" or "Total" can label an instance, "Max" an agent, and a remark can hold any of them.
A row is left out only when its arithmetic or its shape bears the word out.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from suq_jax.io import dates, quantities

_TOTAL = (
    r"(grand |sub[- ]?)?total[set]?|sum|summ[ea]|(zwischen|gesamt)summe|(ins)?gesamt|gesamtergebnis|somme|suma|soma"
    r"|totaal|i alt|razem|toplam|yhteensä|celkem|összesen|ukupno|итого|всего|合计|合計|总计|總計|小计|小計|합계|Σ"
)
_AVERAGE = (
    r"averages?|avg|mean|mittel(wert)?|durchschnitt|moyenne|promedio|m[eé]dia|gemiddelde|średnia|среднее|平均|평균"
)
_OTHER = (
    r"summary|median|mode|range|min(imum)?|max(imum)?|count|n|var(iance)?|sd|se|std|st(d|andard)?[. _]*(dev|err)\w*"
    r"|half[- ]?width|(95% )?ci"
)
_ALL = r"all|\(all\)|overall"
_BARE_TOTAL = rf"(?i)^({_TOTAL})[.:]?$"
_BARE_SUM_OR_MEAN = rf"(?i)^({_TOTAL}|{_AVERAGE})[.:]?$"
_BARE = rf"(?i)^({_TOTAL}|{_AVERAGE}|{_ALL}|{_OTHER})[.:]?$"
_WITHIN = rf"(?i)(^| )({_TOTAL}|{_AVERAGE})($|[ .:])|^({_ALL})$"
"""As in "Monday Total" or "Average wait"."""
_LABEL = f"{_BARE}|{_WITHIN}"

_LABEL_COLUMNS = 3
"""These first columns are searched from top to bottom, and the others only in their last rows."""
_LAST_ROWS = 20
MOST_COLUMNS = 64
_SAMPLE_ROWS = 2000
_ROUNDING = 0.01
"""How far a written total or average may lie from the exact one, in standard deviations of its column."""
_FEWEST_TERMS = 4
"""Among fewer numbers, one is too often the mean of the others, by chance or by symmetry."""

Rows: TypeAlias = Bool[np.ndarray, " rows"]


def find_summaries(columns: Sequence[pa.Array], *, is_sheet: bool) -> tuple[dict[int, str], dict[int, str]]:
    """Position -> label, for the rows that are summaries, and for those that only look like one.

    In a file that people edit, which `is_sheet` says, a last row headed "Total" needs no more proof.
    """
    columns = columns[:MOST_COLUMNS]
    certain: dict[int, str] = {}
    doubtful: dict[int, str] = {}
    for index, cells in enumerate(columns):
        if not pa.types.is_large_string(cells.type):
            continue
        first = 0 if index < _LABEL_COLUMNS else max(len(cells) - _LAST_ROWS, 0)
        if not quantities.matches(cells[first:], _LABEL).any():
            continue
        is_certain, is_doubtful = _judge(columns, index, is_sheet)
        certain |= {int(row): cells[row].as_py() for row in np.flatnonzero(is_certain)}
        doubtful |= {int(row): cells[row].as_py() for row in np.flatnonzero(is_doubtful)}
    return dict(sorted(certain.items())), {row: label for row, label in doubtful.items() if row not in certain}


def _judge(columns: Sequence[pa.Array], index: int, is_sheet: bool) -> tuple[Rows, Rows]:
    """Which rows the labels in the column at `index` show to be summaries, and which may be."""
    cells = columns[index]
    is_empty = np.array([pc.equal(c, "") if pa.types.is_large_string(c.type) else c.is_null() for c in columns])
    heads_row = is_empty[:index].all(axis=0)
    is_bare = quantities.matches(cells, _BARE)
    labelled = is_bare | (heads_row & quantities.matches(cells, _WITHIN))
    if labelled.all() or not labelled.any():
        return np.zeros_like(labelled), np.zeros_like(labelled)
    codes = np.asarray(cells.dictionary_encode().indices)
    is_unique = np.bincount(codes)[codes] == 1
    at_top = np.logical_and.accumulate(labelled) & is_unique
    at_bottom = np.logical_and.accumulate(labelled[::-1])[::-1] & is_unique
    is_total = quantities.matches(cells, _BARE_TOTAL)
    others = cells.filter(~labelled & ~is_empty[index])[:_SAMPLE_ROWS]
    among_times = _all(dates.looks_like_date(others) | quantities.looks_like_clock(others))
    among_numbers = _all(quantities.looks_numeric(others))

    wanted = labelled & quantities.matches(cells, _WITHIN)
    of_all, of_stretch, is_weak = _arithmetic(columns, labelled, wanted, codes)
    # Subtotals come in sets, and a label of the data proper recurs on rows that add up to nothing.
    subtotals = of_stretch & ~np.isin(codes, codes[labelled & ~of_stretch & ~of_all])
    is_set = len(np.unique(np.cumsum(~labelled)[subtotals & ~is_weak])) > 1 and 2 * subtotals.sum() > wanted.sum()
    certain = (of_all & (at_top | at_bottom)) | (subtotals & is_set)
    # A row of data would have a time here, or a value wherever the others do.
    has_gap = is_empty[~is_empty[:, ~labelled].any(axis=1)].any(axis=0)
    certain |= heads_row & is_bare & (among_times | (has_gap & (among_numbers | is_total)))
    certain |= heads_row & is_total & at_bottom & (among_numbers or is_sheet)
    for block in (at_top, at_bottom):
        if (certain & block).any():
            certain |= block

    is_last_word = heads_row & at_bottom & (quantities.matches(cells, _BARE_SUM_OR_MEAN) | among_numbers)
    # Statistics that are not known by name may follow those that are.
    is_late = np.arange(len(cells)) >= len(cells) - _LAST_ROWS
    footer = np.logical_and.accumulate((is_unique & is_late)[::-1])[::-1]
    sums_above = footer & of_stretch & ~is_weak & (np.cumsum(labelled) == 1)
    return certain, (
        is_last_word | (subtotals & ~is_weak & is_unique) | np.logical_or.accumulate(sums_above)
    ) & ~certain


def _all(flags: np.ndarray) -> bool:
    return len(flags) > 0 and bool(flags.all())


def _arithmetic(
    columns: Sequence[pa.Array], labelled: Rows, wanted: Rows, codes: Int[np.ndarray, " rows"]
) -> tuple[Rows, Rows, Rows]:
    """The `wanted` rows that sum up all ordinary rows, or the stretch just above; and where that stretch is too short.

    A sum in any column will do. A mean is common by chance, so most of the row's numbers must be one.
    """
    ordinary = ~labelled
    stretch = np.cumsum(ordinary & np.append(False, labelled[:-1]))
    groups = (np.zeros_like(stretch), stretch)
    is_sum = np.zeros((2, len(labelled)), bool)
    means, filled = np.zeros((2, *is_sum.shape), int)
    for values in map(_numbers, columns if wanted.any() else ()):
        known = ordinary & np.isfinite(values)
        if known.sum() < 2 or np.ptp(values[known]) == 0:
            continue
        filled += np.isfinite(values)
        with np.errstate(all="ignore"):
            tolerance = _ROUNDING * values[known].std()
            for at, group in enumerate(groups):
                total = np.bincount(group, np.where(known, values, 0))[group]
                is_sum[at] |= (values != 0) & (abs(values - total) <= tolerance)
                means[at] += abs(values - total / np.bincount(group, known)[group]) <= tolerance
    is_mean = 2 * means > filled
    terms = np.bincount(stretch, ordinary)[stretch]
    ends_group = np.roll(codes, 1) == np.roll(codes, 2)
    is_weak = (terms < 2) | (~is_sum[1] & (terms < _FEWEST_TERMS) & ~ends_group)
    of_all = is_sum[0] | (is_mean[0] & (ordinary.sum() >= _FEWEST_TERMS))
    return wanted & of_all, wanted & (is_sum[1] | is_mean[1]), is_weak


def _numbers(cells: pa.Array) -> Float[np.ndarray, " rows"]:
    if pa.types.is_large_string(cells.type):
        points, commas = quantities.decimal_mark_counts(cells[:_SAMPLE_ROWS])
        return quantities.parse_numbers(cells, "," if commas > points else ".")
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return np.asarray(cells.cast(pa.float64(), safe=False))
    return np.full(len(cells), np.nan)
