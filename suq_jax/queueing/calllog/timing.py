"""A call's arrival, wait and handle time, from whichever of its moments and durations a log records.

    arrival --(wait)--> start --(handle)--> end

Any three of the five decide the rest, unless all three lie on one arrow. A call that is abandoned has no start, and
ends when its wait does.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Shaped

from suq_jax.core.errors import SuqError, warn
from suq_jax.io.dates import as_timedelta
from suq_jax.io.tables import Table
from suq_jax.queueing.calllog.schedule import DAY, HOUR

MOMENTS = ("arrival", "start", "end")
DURATIONS = ("wait", "handle")
ROUNDING = 1.0
"""Seconds by which a timestamp and a duration can disagree because each was rounded."""
_SKEW = 3.0
"""Seconds by which a moment can precede the one before it, if two clocks stamp them and each rounds."""
_DISAGREEMENT = 60.0
"""Seconds beyond which they disagree even if the timestamps are whole minutes."""
_FEW = 0.05
_MOST = 0.8
_PLACEHOLDER_RATIO = 5
"""A midnight that is this many times as common as any other time stands for a moment that never came."""
_NEVER = np.timedelta64(366, "D")
"""So does a timestamp this far from its call's first, such as 1900-01-01 or 9999-12-31."""
_SUMMER_TIME = 60
"""The minutes by which one place's offset from UTC changes over a year."""

Rows: TypeAlias = Bool[np.ndarray, " rows"]
Seconds: TypeAlias = Float[np.ndarray, " rows"]
Stamps: TypeAlias = Shaped[np.ndarray, " rows"]
"""Of type datetime64, NaT where there is none."""


def check_roles(columns: Mapping[str, str]) -> None:
    """Refuse a choice of `MOMENTS` and `DURATIONS` that leaves one of them open."""
    if len(columns) < 3 or set(columns) in ({"arrival", "wait", "start"}, {"start", "handle", "end"}):
        given = ", ".join(f"--{role}" for role in columns) or "none of them"
        raise SuqError(
            "A call's times need three of --arrival, --start, --end, --wait and --handle, which between them must "
            f"cover both the wait and the service. You gave {given}."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Timing:
    table: Table
    columns: Mapping[str, str]
    """Role -> column, for the roles that were given."""
    unit: str | None
    moments: Mapping[str, Stamps]

    @classmethod
    def read(cls, table: Table, columns: Mapping[str, str], date: str | None, unit: str | None) -> "Timing":
        given = {role: columns[role] for role in MOMENTS if role in columns}
        timing = cls(table, columns, unit, _read_moments(table, given, date, unit))
        for earlier, later in itertools.combinations(given, 2):
            gaps = timing._between(earlier, later)
            if (gaps < -_SKEW).sum() > max(np.isfinite(gaps).sum() / 2, 1):
                raise SuqError(
                    f"{table.name}: in most rows {given[later]!r} comes before {given[earlier]!r}. Check that "
                    f"--{earlier} and --{later} are not swapped, and that both are in one time zone."
                )
        return timing

    def served(self, rows: Rows) -> Rows:
        """Those of `rows` that spent any time in service."""
        is_exact = "handle" in self.columns or {"start", "end"} <= self.columns.keys()
        return self._handles(rows) > (0 if is_exact else ROUNDING)

    def durations(self, rows: Rows, is_served: Rows) -> tuple[Seconds, Seconds]:
        """The waits and handle times of `rows`, NaN where the log does not say."""
        handles = np.where(is_served, self._handles(rows & is_served), 0.0)
        until_start = _without_rounding(self._between("arrival", "start"))
        until_end = _without_rounding(self._between("arrival", "end") - handles)
        stamped = np.where(is_served, _first_known(until_start, until_end), _first_known(until_end, until_start))
        recorded = self._recorded("wait", rows)
        self._compare("wait", recorded, np.where(is_served, until_start, np.nan))
        self._compare("handle", self._recorded("handle", rows & is_served), self._between("start", "end"))
        return _first_known(recorded, stamped), handles

    def arrivals(self, waits: Seconds, handles: Seconds) -> Stamps:
        """For a log that has no column of them."""
        from_start = self._moment("start") - as_timedelta(waits)
        return np.where(np.isnat(from_start), self._moment("end") - as_timedelta(waits + handles), from_start)

    def _handles(self, rows: Rows) -> Seconds:
        if "handle" in self.columns:
            return self._recorded("handle", rows)
        if "start" in self.columns:
            return self._between("start", "end")
        return _without_rounding(self._between("arrival", "end") - self._recorded("wait", rows))

    def _moment(self, role: str) -> Stamps:
        return self.moments.get(role, np.full(len(self.table), np.datetime64("NaT", "us")))

    def _between(self, earlier: str, later: str) -> Seconds:
        return (self._moment(later) - self._moment(earlier)) / np.timedelta64(1, "s")

    def _recorded(self, role: str, rows: Rows) -> Seconds:
        """NaN outside `rows`, whose cells may hold anything."""
        values = np.full(len(self.table), np.nan)
        if role not in self.columns or not rows.any():
            return values
        table = self.table.select(rows)
        column = self.columns[role]
        if not table.holds_dates(column):
            values[rows] = table.durations(column, unit=self.unit, blanks=True)
        if table.holds_dates(column) or self._follows_the_clock(values):
            raise SuqError(
                f"{table.name}: {column!r} holds moments, such as {max(table.as_written(column)[:20], key=len)}, but "
                f"--{role} takes durations. Give the moment when service began as --start, and its end as --end."
            )
        return values

    def _follows_the_clock(self, values: Seconds) -> bool:
        """Whether nearly all `values`, taken as times of day, fall shortly after their calls' first moment."""
        time = day_and_time(next(iter(self.moments.values())))[1]
        known = (values > 0) & (time > 3 * HOUR)  # Early in the day, a duration is close to the time anyway.
        lag = (values - time)[known] % DAY
        is_near = (values[known] > HOUR) & (lag < 2 * HOUR)
        if not known.any() or is_near.mean() <= _MOST:
            return False
        # Long durations are near the time of day by chance, if all calls come at about that time.
        return bool(np.median(lag[is_near]) < HOUR / 3 or 2 * lag[is_near].std() < time[known][is_near].std())

    def _compare(self, role: str, recorded: Seconds, stamped: Seconds) -> None:
        gaps = abs(recorded - stamped)[np.isfinite(recorded + stamped)]
        if len(gaps) and (share := np.mean(gaps > _DISAGREEMENT)) > _FEW:
            warn(
                f"{self.table.name}: for {share:.0%} of the calls, {self.columns[role]!r} differs by over a minute "
                "from what the timestamps give. It was used in their place. Check --unit, or leave one of them out."
            )


def day_and_time(stamps: Stamps) -> tuple[Stamps, Seconds]:
    day = stamps.astype("M8[D]")
    return day, (stamps - day) / np.timedelta64(1, "s")


def _first_known(preferred: Seconds, other: Seconds) -> Seconds:
    return np.where(np.isnan(preferred), other, preferred)


def _without_rounding(seconds: Seconds) -> Seconds:
    return np.where((seconds < 0) & (seconds >= -_SKEW), 0.0, seconds)


def _read_moments(table: Table, columns: Mapping[str, str], date: str | None, unit: str | None) -> dict[str, Stamps]:
    """In the order of `columns`. A time of day takes the date that puts it nearest to its call's other moments."""
    dated = [role for role, column in columns.items() if column == date or _holds_stamps(table, column, date)]
    if date is None:
        dated = dated or [role for role, column in columns.items() if not table.holds_clock_times(column)]
        if not dated:
            column = next(iter(columns.values()))
            raise SuqError(f"{table.name}: {column!r} holds times of day. Name the column of dates with --date.")
    moments: dict[str, Stamps] = {}
    known = np.full(len(table), np.datetime64("NaT", "us"))
    zone = np.full(len(table), np.nan)
    for role in dated:
        stamps, offsets = table.times_and_offsets(columns[role], blanks=True)
        if not (day_and_time(stamps)[1] != 0).any():
            raise SuqError(f"{table.name}: {columns[role]!r} holds dates without a time of day. It may be the --date.")
        if np.fmax.reduce(offsets) - np.fmin.reduce(offsets) > _SUMMER_TIME:
            warn(
                f"{table.name}: {columns[role]!r} mixes time zones, and each call is read on the clock in which it "
                "is written. If they share one queue, convert them to one zone."
            )
        stamps[abs(stamps - known) > _NEVER] = np.datetime64("NaT", "us")
        zone = _first_known(zone, offsets)  # The clocks may change during a call.
        moments[role] = stamps + as_timedelta(60 * np.nan_to_num(zone - offsets))
        known = np.where(np.isnat(known), moments[role], known)
    for role in (role for role in columns if role not in dated):
        time = table.clock(columns[role], unit=unit, blanks=True)
        lag = (time - day_and_time(known)[1] + DAY / 2) % DAY - DAY / 2
        time[_is_placeholder(time, lag)] = np.nan
        moments[role] = known + as_timedelta(np.where(np.isnan(time), np.nan, lag))
        if date is not None:
            on_its_date = table.times(date, blanks=True).astype("M8[D]") + as_timedelta(time)
            moments[role] = np.where(np.isnat(known), on_its_date, moments[role])
        known = np.where(np.isnat(known), moments[role], known)
    return {role: moments[role] for role in columns}


def _holds_stamps(table: Table, column: str, date: str | None) -> bool:
    """Beside a column of dates, 13.16.00 is a time of day."""
    return table.holds_dates(column) and (date is None or max(map(len, table.as_written(column))) > len("13.16.00"))


def _is_placeholder(time: Seconds, lag: Seconds) -> Rows:
    """Many systems write 0:00:00 for a stage that a call never reached."""
    is_midnight = time == 0
    commonest = np.unique(time[time > 0], return_counts=True)[1].max(initial=0)
    is_common = is_midnight.sum() > _PLACEHOLDER_RATIO * commonest > 0
    return is_midnight & (is_common | (abs(lag) > HOUR))
