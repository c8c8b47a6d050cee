"""Arrival counts in long form, a row for each day and period; and counts that could be mistaken for times."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from suq_jax.core.errors import SuqError, warn
from suq_jax.submodels.data import as_column, refuse_rows

LONG_FORM = 'Give counts with their period, as `{"period": periods, "count": counts}`, or with shape (days, periods).'
_PERIOD_NAMES = ("period", "hour", "interval", "slot", "start", "time")
_COUNT_NAMES = ("count", "counts", "arrivals", "calls", "volume", "n")
_FEWEST_DAYS = 4
_STEADY = 0.1
"""Days whose numbers of rows have a variance below this share of their mean do not hold Poisson arrivals."""


def is_long(data: object) -> bool:
    return isinstance(data, Mapping) and all(_find(data, names) for names in (_PERIOD_NAMES, _COUNT_NAMES))


def by_day_and_period(
    data: Mapping[str, np.ndarray],
    edges: Sequence[float] | np.ndarray,
    day: Int[np.ndarray, " rows"] | None,
    days: int = 0,
) -> tuple[Float[np.ndarray, "days periods"], Float[np.ndarray, "days periods"]]:
    """Counts and exposures. Without `day` or such a column, a period's first row is the first day's, and so on."""
    counts = as_column(data[_find(data, _COUNT_NAMES)], "the counts")
    period = _period_index(as_column(data[_find(data, _PERIOD_NAMES)], "the periods"), np.array(edges))
    if day is None and (name := _find(data, ("day", "date"))):
        day = np.unique(data[name], return_inverse=True)[1]
    if day is None:
        order = np.argsort(period, kind="stable")
        day = np.empty_like(period)
        day[order] = np.arange(len(period)) - np.searchsorted(period[order], period[order])
    table, rows = np.zeros((2, max(days, day.max() + 1), len(edges) - 1))
    np.add.at(table, (day, period), counts)
    np.add.at(rows, (day, period), 1)
    refuse_rows(rows[day, period] > 1, period, "a day must have one row for each period")
    if absent := int((rows[np.unique(day)] == 0).sum()):
        # Counting events by day and period, as `groupby` does, gives no row where there were none.
        means_zero = counts.min() == 1
        warn(
            f"{absent:,} periods of the days have no row, and are taken to have "
            f"{'had no arrivals' if means_zero else 'gone unobserved'}. Add rows with a count of 0, or give "
            "`(counts, exposure)` with shape (days, periods)."
        )
        if means_zero:
            rows[:] = 1
    return table, rows


def unlabelled_counts(
    values: np.ndarray, periods: int, day: Int[np.ndarray, " rows"] | None = None, days: int = 0
) -> Float[np.ndarray, "days periods"] | None:
    """The counts, if one column that was given as times can only be counts. If it merely could be, a warning."""
    if (values % 1).any() or (values < 0).any():
        return None
    if day is None:
        is_tied = len(np.unique(values)) < len(values) / 4 and (np.diff(values) < 0).mean() > 1 / 4
        is_doubtful = is_tied and periods > 2 and len(values) % periods == 0
    else:
        sizes = np.unique(day, return_counts=True)[1]
        order = np.argsort(day, kind="stable")
        in_order = (np.diff(values[order]) >= 0)[np.diff(day[order]) == 0].all()
        if len(sizes) == days >= _FEWEST_DAYS and (sizes == periods).all() and not in_order:
            warn(
                f"Every day has {periods} whole numbers, one for each period, so they are read as counts in the "
                f"periods' order and not as arrival times. {LONG_FORM}"
            )
            return values[order].reshape(len(sizes), periods)
        is_steady = len(sizes) >= _FEWEST_DAYS and sizes.var() < _STEADY * sizes.mean()
        is_doubtful = (len(sizes) > 1 and (sizes == periods).all()) or (is_steady and not in_order)
    if is_doubtful:
        warn(f"{len(values):,} whole numbers are read as arrival times, but look like counts. {LONG_FORM}")
    return None


def _find(data: Mapping[str, np.ndarray], names: tuple[str, ...]) -> str:
    """The column with the first of `names` that there is, or ""."""
    columns = {str(column).strip().lower(): column for column in data}
    return next((columns[name] for name in names if name in columns), "")


def _period_index(labels: np.ndarray, edges: np.ndarray) -> Int[np.ndarray, " rows"]:
    """Periods are named by their starts, or numbered from 0 or from 1."""
    count = len(edges) - 1
    for names in (edges[:-1], np.arange(count), np.arange(1, count + 1)):
        index = abs(np.unique(labels)[:, None] - names).argmin(axis=1)[np.unique(labels, return_inverse=True)[1]]
        if np.allclose(names[index], labels, rtol=1e-9):
            return index
    raise SuqError(
        f"a count's period must be its start, one of {edges[0]:g}, {edges[1]:g}, ..., or its number from 0 to "
        f"{count - 1}. These run from {labels.min():g} to {labels.max():g} in {len(np.unique(labels))} steps."
    )
