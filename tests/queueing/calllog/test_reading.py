import numpy as np
import pandas as pd
import pytest

from suq_jax.core.errors import SuqError, SuqWarning
from suq_jax.queueing import read_call_log

COLUMNS = ["date", "at", "wait", "talk", "how", "type", "who"]
MAPPING = {"date": "date", "arrival": "at", "wait": "wait", "handle": "talk", "group": "type", "agent": "who"}
MAPPING |= {"outcome": "how", "served": "ok", "abandoned": ["gone", "timeout"]}
GOOD = [
    ("2024-01-02", "9:00:00", "0:00:30", "60", "OK", "sales", "ann"),
    ("2024-01-01", "9:40:00", "10", "", "gone", "Sales ", "nobody"),
    ("2024-01-01", "9:10:00", "0", "120", "ok", "sales", "nobody"),
    ("2024-01-01", "9:50:00", "5", "-", "timeout", "", "nobody"),
]


def read(rows, **changes):
    return read_call_log(pd.DataFrame(rows, columns=COLUMNS), **MAPPING | changes)


def test_every_row_is_kept_or_counted_under_one_reason():
    aside = {
        "no date or time of arrival": ("", "9:00:00", "1", "1", "ok"),
        "not on a working day": ("2024-01-06", "3:00:00", "junk", "1", "ok"),
        "outside the opening hours": ("2024-01-01", "10:00:00", "1", "1", "ok"),
        "outcome test": ("2024-01-01", "9:00:00", "1", "1", "test"),
        "no wait or handle time recorded": ("2024-01-01", "9:00:00", "1", "", "ok"),
        "negative wait or handle time": ("2024-01-01", "9:00:00", "-1", "1", "ok"),
        "wait or handle time of more than a day": ("2024-01-01", "9:00:00", "1", "90000", "ok"),
        "hung up without waiting, so never in the queue": ("2024-01-01", "9:00:00", "0", "0", "gone"),
        "on a day when no call was answered": ("2024-01-03", "9:00:00", "8", "0", "gone"),
    }
    log = read(GOOD + [(*row, "sales", "ann") for row in aside.values()] + GOOD[:1] * 5, days="mon-fri", hours="9-10")
    assert log.set_aside == dict.fromkeys(aside, 1)
    assert log.calls.drop_duplicates().to_numpy().tolist() == [
        [0, 33000, 0, 120, True, "sales", ""],
        [0, 34800, 10, 0, False, "sales", ""],
        [0, 35400, 5, 0, False, "(none)", ""],
        [1, 32400, 30, 60, True, "sales", "ann"],
    ]
    assert log.counts().tolist() == [[1, 2], [6, 0]]


def test_timestamps_units_and_no_outcome_column_give_the_same_calls():
    rows = [(None, f"{date} {at}", 0.5 if ":" in wait else int(wait) / 60, *rest) for date, at, wait, *rest in GOOD]
    rows = [(*row[:3], int(row[3]) / 60 if row[3].isdigit() else np.nan, *row[4:]) for row in rows]
    other = read(rows, date=None, unit="min", outcome=None, served=(), abandoned=())
    pd.testing.assert_frame_equal(other.calls, read(GOOD).calls)
    assert other.hours == "09:00-10:00"


def test_rows_set_aside_do_not_make_an_agent_a_placeholder():
    transfers = [("2024-01-01", "9:00:00", "1", "1", "transfer", "sales", "ann")] * 3
    assert read(GOOD + transfers).calls["agent"].tolist() == ["", "", "", "ann"]
    assert not any(read(GOOD, no_agent="Ann").calls["agent"])


def test_a_night_shift_belongs_to_the_day_it_began():
    rows = [("2024-01-05", "23:00", *GOOD[0][2:]), ("2024-01-06", "1:00", *GOOD[0][2:])]
    log = read(rows, days="fri", hours="22-6")
    assert (log.dates.astype(str).tolist(), (log.calls["arrival"] / 3600).tolist()) == (["2024-01-05"], [23, 25])
    assert log.hours == "22:00-06:00"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"served": "answered"}, "holds.*'gone'.*--served"),
        ({"abandoned": "hung"}, "None of those is given in --abandoned"),
        ({"abandoned": "OK"}, "both"),
        ({"outcome": None}, "--outcome"),
        ({"date": None}, "times of day.*--date"),
        ({"date": None, "arrival": "date"}, "without a time of day"),
        ({"handle": "wait"}, "a column of its own"),
        ({"wait": "waits"}, "Did you mean 'wait'"),
        ({"days": "sat"}, r"Every row.*not on a working day: 4"),
        ({"days": "s-t"}, "--days"),
        ({"hours": "9-25"}, "--hours"),
        ({"period": 0}, "--period"),
    ],
)
def test_bad_mappings(changes, message):
    with pytest.raises(SuqError, match=message):
        read(GOOD, **changes)


def test_leaving_out_abandoned_is_noticed():
    with pytest.warns(SuqWarning, match="Without --abandoned"):
        assert read(GOOD, abandoned=()).set_aside == {"outcome gone": 1, "outcome timeout": 1}
