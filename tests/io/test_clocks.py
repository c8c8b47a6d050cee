import numpy as np
import pandas as pd
import pytest

from suq_jax import ReadOptions, SuqError, SuqWarning
from suq_jax.io.tables import read_table

MINUTES = np.random.default_rng(0).integers(8 * 60, 18 * 60, 60)
STAMPS = pd.Timestamp("2024-03-04") + pd.to_timedelta(MINUTES, unit="min")


def table(cells, **options):
    return read_table(pd.DataFrame({"at": cells}), ReadOptions(**options))


@pytest.mark.parametrize("unit", [None, "min"])
@pytest.mark.parametrize(
    "cells",
    [
        *(STAMPS.strftime(layout) for layout in ("%H%M", "%H.%M", "%H,%M", "%H%M%S", "%Hh%M", "%H.%M.%S", "%I.%M %p")),
        STAMPS.strftime("%H%M").astype(int),
        STAMPS.strftime("%H%M%S").astype(int),
        STAMPS.strftime("%H.%M").astype(float),
        MINUTES / 60,
        MINUTES / 1440,
    ],
)
def test_times_of_day_without_a_colon(cells, unit):
    assert table(cells).clock("at", unit=unit).tolist() == (60 * MINUTES).tolist()


@pytest.mark.parametrize(
    ("cells", "unit", "hours"),
    [
        (["0830", "1400"], None, [8.5, 14]),
        (["8.30", "9.00"], None, [8.5, 9]),
        ([8.5, 9.25], "h", [8.5, 9.25]),
        ([8.3, 9.15], "h", [8.5, 9.25]),
        ([830, 1400], "h", [8.5, 14]),
        (MINUTES, "min", MINUTES / 60),
        (60 * MINUTES, None, MINUTES / 60),
        (np.arange(30_000, 36_000, 300), None, np.arange(30_000, 36_000, 300) / 3600),
    ],
)
def test_what_is_evident_is_read_quietly(cells, unit, hours):
    np.testing.assert_allclose(table(cells).clock("at", unit=unit) / 3600, hours)


def test_what_is_not_gets_a_warning_and_a_flag():
    with pytest.warns(SuqWarning, match="could be hhmm"):
        table([830, 1400]).clock("at")
    assert table([830], time_format="hhmm").clock("at") == 8.5 * 3600
    with pytest.raises(SuqError, match=r"row 61.*'0875'.*'hhmm'"):
        table([*STAMPS.strftime("%H%M"), "0875"]).clock("at")
    with pytest.warns(SuqWarning, match=r"2\.30 may stand for 2:30"):
        table(STAMPS.strftime("%H.%M")).durations("at", unit="min")


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_unix_time_in_any_unit(unit):
    np.testing.assert_array_equal(table(STAMPS.as_unit(unit).asi8.astype(str)).times("at"), STAMPS)


@pytest.mark.parametrize("layout", ["%Y%m%d%H%M", "%Y%m%d%H%M%S"])
def test_timestamps_that_are_runs_of_digits(layout):
    np.testing.assert_array_equal(table(STAMPS.strftime(layout)).times("at"), STAMPS)
