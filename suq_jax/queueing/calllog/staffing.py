"""How many agents were on duty: read from a roster, or inferred from the calls that they took.

The queue model's agent is either busy or ready to answer, so breaks and other work are time off duty. Counting the
agents seen in a period would include them. The log does show them, though: an agent who takes no call while a
caller is kept waiting is not ready.
"""

import numbers
from typing import TypeAlias

import numpy as np
import pandas as pd

from suq_jax.core.errors import SuqError
from suq_jax.io.options import ReadOptions
from suq_jax.io.tables import Table, TableLike, read_table
from suq_jax.queueing.calllog.reading import CallLog
from suq_jax.queueing.calllog.schedule import DAY, clock_text

StaffingLike: TypeAlias = "float | TableLike | None"

RINGING = 10.0
"""Seconds for which a phone can ring. A shorter wait says nothing about who was ready."""
MIN_WRAP_UPS = 20
MAX_AGENTS = 2000
_START_NAMES = ("start", "time", "hour", "from")
_AGENT_NAMES = ("agents", "staff", "staffing", "experts")


def estimate_wrap_up(log: CallLog) -> float | None:
    """The median pause before an agent's next call, where that caller was already waiting. None if too few were."""
    calls = by_agent(log.calls)
    pauses = (calls["start"] - calls["previous_end"])[calls["arrival"] < calls["previous_end"]]
    return max(0.0, float(pauses.median())) if len(pauses) >= MIN_WRAP_UPS else None


def infer_staffing(log: CallLog, wrap_up: float) -> np.ndarray:
    """The mean number of agents on duty, by day and period."""
    return np.array([_on_duty(calls, log.edges, wrap_up) for calls in log.days()])


def agents_seen(log: CallLog, window: float) -> np.ndarray:
    """How many agents were on a call in the `window` before each period began. It uses nothing from later."""
    seen = np.zeros((len(log.dates), len(log.edges) - 1))
    calls = by_agent(log.calls)
    now = log.edges[:-1, None]
    for day, taken in calls.groupby("day"):
        recent = (taken["start"].to_numpy() < now) & (taken["end"].to_numpy() > now - window)
        agents = pd.factorize(taken["agent"])[0]
        seen[day] = [len(np.unique(agents[row])) for row in recent]
    return seen


def by_agent(calls: pd.DataFrame) -> pd.DataFrame:
    """Each named agent's calls in order. Calls can overlap, as when one is on hold."""
    calls = calls[calls["agent"] != ""].assign(start=lambda call: call["arrival"] + call["wait"])
    calls = calls.assign(end=calls["start"] + calls["handle"]).sort_values(["day", "agent", "start"])
    shift = [calls["day"], calls["agent"]]
    return calls.assign(previous_end=calls["end"].groupby(shift).cummax().groupby(shift).shift())


def _on_duty(calls: pd.DataFrame, edges: np.ndarray, wrap_up: float) -> np.ndarray:
    """One day's time on duty in each period, over the period's length."""
    arrival, wait, handle, served = (calls[name].to_numpy() for name in ("arrival", "wait", "handle", "served"))
    left = arrival + wait
    kept_waiting = _union(arrival[wait > RINGING] + RINGING, left[wait > RINGING])
    busy = _time_in(left[served], (left + handle)[served] + wrap_up, edges)
    ready = _time_in(*_ready_spells(by_agent(calls), kept_waiting, wrap_up), edges)
    # An open center with nobody waiting has someone there, even if no call comes to show it.
    lengths = np.diff(edges)
    return np.maximum(busy + ready, lengths - _time_in(*kept_waiting, edges)) / lengths


def _ready_spells(
    calls: pd.DataFrame, kept_waiting: tuple[np.ndarray, np.ndarray], wrap_up: float
) -> tuple[np.ndarray, np.ndarray]:
    """When agents were idle and ready: before each call, and at both ends of a shift."""
    begins = np.append(kept_waiting[0], np.inf)
    ends = np.append(-np.inf, kept_waiting[1])
    start = calls["start"].to_numpy()
    free = calls["previous_end"].to_numpy() + wrap_up
    last_waiting = np.minimum(start, ends[np.searchsorted(begins, start)])
    # One who was away left as the call before ended, and came back at some time after the queue last stood.
    was_away = last_waiting > free + RINGING
    idle = np.where(was_away, (start - last_waiting) / 2, np.maximum(start - np.maximum(free, last_waiting), 0))

    # Nothing marks the ends of a shift, so each gets the agent's usual idle time, unless a caller was waiting.
    per_agent = pd.Series(idle, calls.index).groupby(calls["agent"])
    usual = per_agent.transform("mean").fillna(0).to_numpy()
    idle = np.where(np.isnan(free), np.minimum(usual, start - last_waiting), idle)
    is_last = ~calls["agent"].duplicated(keep="last").to_numpy()
    done = np.fmax(calls["end"].to_numpy() + wrap_up, free)[is_last]
    next_waiting = np.maximum(done, begins[np.searchsorted(ends[1:], done, side="right")])
    return np.append(start - idle, done), np.append(start, np.minimum(done + usual[is_last], next_waiting))


def _union(begins: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same times as spells that are in order and do not overlap."""
    order = np.argsort(begins)
    ends = np.maximum.accumulate(ends[order])
    return np.maximum(begins[order], np.append(-np.inf, ends)[:-1]), ends


def _time_in(begins: np.ndarray, ends: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The spells' total time within each period."""
    return np.diff(np.clip(edges[:, None], begins, ends), axis=0).sum(axis=1)


def given_staffing(staffing: "float | TableLike", log: CallLog, options: ReadOptions | None) -> np.ndarray:
    """The mean number on duty by period; or by day and period, if the roster has dates."""
    if isinstance(staffing, numbers.Real):
        if not 0 < float(staffing) <= MAX_AGENTS:
            raise SuqError(f"Constant staffing must be above 0 and at most {MAX_AGENTS}, not {staffing}.")
        return np.full(len(log.edges) - 1, float(staffing))
    # A roster comes from another program than the log, so it shares only the way of writing dates.
    dating = options and ReadOptions(date_format=options.date_format, day_first=options.day_first)
    table = read_table(staffing, dating, _START_NAMES + _AGENT_NAMES)
    start, agents = (
        next((name for name in names if name in table), names[0]) for names in (_START_NAMES, _AGENT_NAMES)
    )
    levels = table.numbers(agents)
    for row in np.flatnonzero((levels < 0) | (levels > MAX_AGENTS)):
        raise table.error(row, agents, f"{levels[row]:g} is not a number of agents from 0 to {MAX_AGENTS}")
    if table.holds_dates(start):
        times = (table.times(start) - log.dates[0]) / np.timedelta64(1, "s")
    elif "date" in table:
        times = (table.times("date") - log.dates[0]) / np.timedelta64(1, "s") + table.clock(start, unit="h")
    else:
        times = table.clock(start, unit="h")
        return _period_means(table, start, times + DAY * (times < log.edges[-1] - DAY), levels, log.edges, "")
    midnights = (log.dates - log.dates[0]) / np.timedelta64(1, "s")
    rosters = []
    for date, midnight in zip(log.dates, midnights, strict=True):
        rows = np.flatnonzero((midnight <= times) & (times < midnight + log.edges[-1]))
        day = table.select(rows), start, times[rows] - midnight, levels[rows]
        rosters.append(_period_means(*day, log.edges, f" on {date}"))
    return np.array(rosters)


def _period_means(
    table: Table, column: str, times: np.ndarray, levels: np.ndarray, edges: np.ndarray, when: str
) -> np.ndarray:
    """Each level holds from its time until the next one's."""
    for row in np.flatnonzero(pd.Series(times).duplicated()):
        raise table.error(row, column, "an earlier row starts at the same time. Give one total for each")
    if not (times <= edges[0]).any():
        raise SuqError(
            f"{table.name} gives no staffing for the opening at {clock_text(edges[0])}{when}. Add a row, or "
            "give other --hours."
        )
    order = np.argsort(times)
    spans = np.diff(np.clip(np.append(times[order], np.inf), edges[:-1, None], edges[1:, None]), axis=1)
    return spans @ levels[order] / np.diff(edges)
