import contextlib
import csv
import datetime
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from suq_jax.core.errors import SuqError, SuqWarning
from suq_jax.io.tables import ReadOptions, read_table
from suq_jax.io.writing import write_table

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
labels = st.text("abéЖ中 ,;|\t\n\"'=+@", min_size=1, max_size=8).filter(lambda text: text == text.strip())
rows = st.lists(
    st.tuples(
        labels,
        st.integers(-(10**9), 10**9).map(lambda hundredths: hundredths / 100),
        st.integers(0, 200_000),
        st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2060, 1, 1)),
    ),
    min_size=1,
    max_size=12,
)
DATE_FORMATS = {
    "%Y-%m-%dT%H:%M:%S": None,
    "%d %B %Y %H:%M:%S": None,
    "%d.%m.%Y %H:%M:%S": None,
    "%d/%m/%y %H:%M:%S": True,
    "%m/%d/%Y %I:%M:%S %p": False,
}


@pytest.mark.filterwarnings("ignore:.*stands for a missing value")  # Any number may be drawn, 9999 too.
@seeded
@given(
    rows=rows,
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), (",", "."), ("'", "."), ("", ","), (".", ","), ("\xa0", ",")]),
    as_clock=st.booleans(),
    date_format=st.sampled_from(list(DATE_FORMATS)),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    titles=st.integers(0, 3),
    padding=st.integers(0, 2),
)
def test_any_way_of_saving_reads_back(
    tmp_path_factory, rows, separator, marks, as_clock, date_format, encoding, ending, titles, padding
):
    lines = [["Monthly export"]] * titles + [["Label", " VALUE", "took ", "When"]]
    for label, value, seconds, when in rows:
        number = f"{value:,.2f}".translate({ord(","): marks[0], ord("."): marks[1]})
        took = f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}" if as_clock else seconds
        lines += [[f"x{label}", number, took, when.strftime(date_format)] + [""] * padding] + [[]] * padding
    text = ""
    for line in lines:
        csv.writer(buffer := io.StringIO(), delimiter=separator).writerow(line)
        text += buffer.getvalue().removesuffix("\r\n") + ending
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    path.write_bytes(text.encode(encoding))

    table = read_table(path, ReadOptions(day_first=DATE_FORMATS[date_format]), ["label", "value"])
    found = zip(
        table.labels("label"),
        table.numbers("value"),
        table.durations("took"),
        table.times("when").tolist(),
        strict=True,
    )
    assert list(found) == [
        (f"x{label}", value, seconds, when.replace(microsecond=0)) for label, value, seconds, when in rows
    ]


@seeded
@given(
    rows=st.lists(st.tuples(labels, st.floats(allow_nan=False, allow_infinity=False)), min_size=1, max_size=8),
    suffix=st.sampled_from([".csv", ".tsv", ".parquet"]),
)
def test_what_is_written_is_read_back_exactly(tmp_path_factory, rows, suffix):
    frame = pd.DataFrame(rows, columns=["label", "value"])
    write_table(frame, path := tmp_path_factory.getbasetemp() / f"written{suffix}")
    table = read_table(path, expect=["label", "value"])
    assert table.labels("label").tolist() == frame["label"].tolist()
    np.testing.assert_array_equal(table.numbers("value"), frame["value"])


@settings(seeded, max_examples=200)
@given(st.binary(max_size=60) | st.text('0123456789.,;:-/ \n"eTZ%', max_size=40).map(str.encode))
def test_any_bytes_give_values_or_the_library_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_bytes(b"x,y\n" + content)
    with warnings.catch_warnings(action="ignore", category=SuqWarning), contextlib.suppress(SuqError):
        table = read_table(path, expect=["x"])
        for access in (table.numbers, table.clock, table.times, table.keys, table.labels):
            with contextlib.suppress(SuqError):
                values = access("x")
                assert len(values) == len(table)
                assert not pd.isna(values).any()
