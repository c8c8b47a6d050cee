"""Reading a call log: which rows are calls to the queue, and why the others are set aside."""

import dataclasses
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from suq_jax.core.errors import SuqError, warn
from suq_jax.io.options import ReadOptions, fold
from suq_jax.io.tables import Table, TableLike, read_table
from suq_jax.queueing.calllog.schedule import DAY, clock_text, parse_days, parse_hours, period_edges

_MOST_OUTCOMES_LISTED = 8


@dataclasses.dataclass(frozen=True, eq=False)
class CallLog:
    """The calls that joined the queue within working hours."""

    name: str
    calls: pd.DataFrame = dataclasses.field(repr=False)
    """A row for each: `day` (a position in `dates`), `arrival`, `wait`, `handle`, `served`, `group`, `agent`."""
    dates: np.ndarray
    edges: np.ndarray
    """Where the periods of the day begin, and then the closing time."""
    set_aside: dict[str, int]
    """Reason -> the number of rows. A row counts under the first reason that applies."""

    @property
    def hours(self) -> str:
        """As `read_call_log` takes them."""
        return f"{clock_text(self.edges[0])}-{clock_text(self.edges[-1])}"

    def days(self) -> Iterator[pd.DataFrame]:
        return (calls for _, calls in self.calls.groupby("day"))

    def counts(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The arrivals among `rows`, by day and period."""
        day, arrival = (self.calls[name].to_numpy()[rows] for name in ("day", "arrival"))
        return np.histogram2d(day, arrival, [np.arange(len(self.dates) + 1), self.edges])[0]


def read_call_log(
    source: TableLike,
    *,
    arrival: str,
    wait: str,
    handle: str,
    date: str | None = None,
    outcome: str | None = None,
    served: str | Collection[str] = (),
    abandoned: str | Collection[str] = (),
    group: str | None = None,
    agent: str | None = None,
    no_agent: str | Collection[str] = (),
    unit: str | None = None,
    days: str | None = None,
    hours: str | None = None,
    period: float = 30,
    options: ReadOptions | None = None,
) -> CallLog:
    """Read a table with a row for each call, in any order.

    Args:
        arrival: The column that says when a call joined the queue: a timestamp, or a time of day with `date`.
        wait: The column of times in the queue, until service or abandonment.
        handle: The column of service times.
        outcome: The column that holds one of the labels in `served` or in `abandoned`. Other rows are set
            aside. Without it, a call with no handle time counts as abandoned.
        group: The column of call types.
        agent: The column that names who served. `no_agent` lists its placeholders; a label that is mostly
            found on calls that were not served is taken for one anyway.
        unit: Of durations given as numbers: "ms", "s" (the default), "min", "h" or "d".
        days: The working days, such as "mon-fri". By default, all.
        hours: The opening hours, such as "7-24". By default, the whole hours that cover the arrivals.
        period: The minutes over which arrival rates and staffing are constant.
    """
    weekdays = parse_days(days)
    columns = [name for name in (arrival, wait, handle, date, outcome, group, agent) if name is not None]
    table = read_table(source, options, columns)
    if len({table.find(name) for name in columns}) < len(columns) - (date == arrival):
        raise SuqError(f"Each role needs a column of its own, but the columns given are {', '.join(columns)}.")
    day, time = _day_and_time(table, arrival, date, unit)
    if np.isnan(time).all():
        raise SuqError(f"{table.name} has no row with a date and a time of arrival.")
    whole_hours = 3600 * (np.nanmin(time) // 3600), 3600 * (np.nanmax(time) // 3600 + 1)
    opens, closes = whole_hours if hours is None else parse_hours(hours)
    after_midnight = time < closes - DAY
    day = day - after_midnight.astype("m8[D]")
    time = time + DAY * after_midnight

    selection = _Selection(table)
    selection.drop(np.isnan(time), "no date or time of arrival")
    selection.drop(
        ~np.isin((day.astype(np.int64) + 3) % 7, weekdays), "not on a working day"
    )  # 1970 began on a Thursday.
    selection.drop(~((opens <= time) & (time < closes)), "outside the opening hours")
    if outcome is not None:
        is_served = _sort_outcomes(selection, outcome, _as_list(served), _as_list(abandoned))
    elif served or abandoned:
        raise SuqError("--served and --abandoned are labels in the column that --outcome names. Give that too.")
    else:
        is_served = selection.durations(handle, unit, selection.kept) > 0
    agents = None if agent is None else _agents(_labels(table, agent), is_served, selection.kept, _as_list(no_agent))
    waits = selection.durations(wait, unit, selection.kept)
    handles = np.where(is_served, selection.durations(handle, unit, selection.kept & is_served), 0.0)
    selection.drop(np.isnan(waits + handles), "no wait or handle time recorded")
    selection.drop(np.minimum(waits, handles) < 0, "negative wait or handle time")
    selection.drop(np.maximum(waits, handles) > DAY, "wait or handle time of more than a day")
    selection.drop(~is_served & (waits == 0), "hung up without waiting, so never in the queue")
    selection.drop(~np.isin(day, np.unique(day[selection.kept & is_served])), "on a day when no call was answered")
    selection.require_calls()

    kept = selection.kept
    dates, day_index = np.unique(day[kept], return_inverse=True)
    calls = {"day": day_index, "arrival": time[kept], "wait": waits[kept], "handle": handles[kept]}
    calls |= {
        "served": is_served[kept],
        "group": "all" if group is None else _labels(table.select(kept), group, blank="(none)"),
        "agent": "" if agents is None else agents[kept],
    }
    frame = pd.DataFrame(calls).sort_values(list(calls), ignore_index=True)
    return CallLog(table.name, frame, dates, period_edges(opens, closes, period), selection.set_aside)


class _Selection:
    """The rows that are still in, and a count of the others by reason."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.kept = np.ones(len(table), bool)
        self.set_aside: dict[str, int] = {}

    def drop(self, rows: np.ndarray, reason: str) -> None:
        if count := int((rows & self.kept).sum()):
            self.set_aside[reason] = count
            self.kept = self.kept & ~rows

    def durations(self, column: str, unit: str | None, rows: np.ndarray) -> np.ndarray:
        """NaN outside `rows`, whose cells may hold anything."""
        values = np.full(len(self.table), np.nan)
        if rows.any():
            values[rows] = self.table.select(rows).durations(column, unit=unit, blanks=True)
        return values

    def require_calls(self) -> None:
        if not self.kept.any():
            reasons = "; ".join(f"{reason}: {count:,}" for reason, count in self.set_aside.items())
            raise SuqError(f"Every row of {self.table.name} was set aside ({reasons}).")


def _day_and_time(table: Table, arrival: str, date: str | None, unit: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The time is NaN where either is missing."""
    if date in (None, arrival) or table.holds_dates(arrival):
        if table.holds_clock_times(arrival):
            raise SuqError(f"{table.name}: {arrival!r} holds times of day. Name the column of dates with --date.")
        stamps = table.times(arrival, blanks=True)
        day = stamps.astype("M8[D]")
        time = (stamps - day) / np.timedelta64(1, "s")
        if not (time != 0).any():
            raise SuqError(f"{table.name}: {arrival!r} holds dates without a time of day. It may be the --date.")
        return day, time
    day = table.times(str(date), blanks=True).astype("M8[D]")
    time = table.clock(arrival, unit=unit, blanks=True)
    return day + (time == DAY).astype("m8[D]"), np.where(np.isnat(day), np.nan, time % DAY)


def _sort_outcomes(selection: _Selection, column: str, served: list[str], abandoned: list[str]) -> np.ndarray:
    """Which rows were served. Those that were neither served nor abandoned are set aside."""
    labels = pd.Series(_labels(selection.table, column, blank="(none)"))
    present = labels.value_counts().index
    is_served, is_abandoned = (
        labels.isin([label for label in present if fold(label) in map(fold, wanted)]).to_numpy()
        for wanted in (served, abandoned)
    )
    if (is_served & is_abandoned).any():
        raise SuqError(f"{labels[is_served & is_abandoned].iloc[0]!r} is given as both --served and --abandoned.")
    other = ~is_served & ~is_abandoned
    found = f"{selection.table.name}: column {column!r} holds {', '.join(map(repr, present[:_MOST_OUTCOMES_LISTED]))}"
    if not is_served.any():
        raise SuqError(f"{found}. Say with --served which of those mean that a call was served.")
    if other.any() and not is_abandoned.any():
        # Going on would describe a center in which nobody gives up, because of a typo.
        if abandoned:
            raise SuqError(f"{found}. None of those is given in --abandoned.")
        warn(f"{found}. Without --abandoned, the calls that were not served are set aside.")
    for label in labels[other & selection.kept].value_counts().index[:_MOST_OUTCOMES_LISTED]:
        selection.drop((labels == label).to_numpy(), f"outcome {label}")
    selection.drop(other, "some other outcome")
    return is_served


def _labels(table: Table, column: str, blank: str = "") -> np.ndarray:
    """Labels that differ only in case or spacing take their most common spelling."""
    labels = pd.Series(table.labels(column, blanks=True))
    usual = {"": blank}
    spelling = {label: usual.setdefault(fold(label), label) for label in labels.value_counts().index}
    return np.asarray(labels.map(spelling), object)


def _agents(labels: np.ndarray, is_served: np.ndarray, kept: np.ndarray, no_agent: list[str]) -> np.ndarray:
    """Empty where no real agent is named."""
    answers = pd.Series(is_served[kept]).groupby(labels[kept]).mean()
    nobody = [label for label, share in answers.items() if share < 0.5 or fold(label) in map(fold, no_agent)]
    return np.where(is_served & ~pd.Series(labels).isin(nobody), labels, "")


def _as_list(labels: str | Collection[str]) -> list[str]:
    return [
        str(label) for label in (labels if isinstance(labels, Collection) and not isinstance(labels, str) else [labels])
    ]
