import datetime
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest

from suq_jax.core.errors import SuqError, SuqWarning
from suq_jax.io import options
from suq_jax.io.tables import ReadOptions, read_table

CLEAN = "day,name,wait\n2024-01-15,Zoë,1.25\n2024-01-02,Müller,-0.5\n2024-02-03,René Côté,12345.5\n"
DAYS = np.array(["2024-01-15", "2024-01-02", "2024-02-03"], "M8[us]")
NAMES, WAITS = ["Zoë", "Müller", "René Côté"], [1.25, -0.5, 12345.5]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, expect=(), **choices):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, ReadOptions(**choices), expect)

    return read


def column(cells, separator=";"):
    return "".join(f"{index}{separator}{cell}\n" for index, cell in [("id", "x"), *enumerate(cells)])


def assert_clean(table):
    np.testing.assert_array_equal(table.times("day"), DAYS)
    assert table.labels("name").tolist() == NAMES
    assert table.numbers("wait").tolist() == WAITS
    assert table.numeric_columns() == [table.find("wait")]


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("12345", "12.345"),
    "thousands spaces": SEMICOLONS.replace("12345", "12\u202f345"),
    "thousands commas": CLEAN.replace("12345.5", '"12,345.5"'),
    "typographic minus": CLEAN.replace("-0.5", "\u22120.5"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "Waits, by day\n\n" + SEMICOLONS,
    "padded title": "Waits,,\nExported,2024-03-01,\n,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n  \n,,\n"),
    "trailing columns": CLEAN.replace("\n", ",,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "header case": CLEAN.replace("day,name,wait", " DAY ,Name,WAIT"),
    "unnamed index": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
}


@pytest.mark.parametrize("expect", [(), ("wait",)])
@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_clean_result(read, form, expect):
    assert_clean(read(SAVED[form], expect))


@pytest.mark.parametrize(
    ("page", "labels"),
    [
        ("cp1252", NAMES),
        ("cp1252", ["Neë Sérü-Moçvätô"]),
        ("cp1250", ["Obsługa klienta w Łodzi", "Dział sprzedaży i zamówień"]),
        ("cp1251", ["Поддержка клиентов", "Отдел продаж"]),
        ("cp932", ["お問い合わせ窓口", "カスタマーサポート"]),
    ],
)
def test_a_code_page_is_guessed_aloud_and_the_flag_settles_it(read, page, labels):
    content = column(labels).encode(page)
    with pytest.warns(SuqWarning, match=f"read as {page}.*--encoding"):
        assert read(content).labels("x").tolist() == labels
    assert read(content, encoding=page).labels("x").tolist() == labels


def test_an_expected_name_picks_the_code_page(read):
    with pytest.warns(SuqWarning, match="cp1255"):
        assert read("id,זמן\n1,2\n".encode("cp1255"), ["זמן"]).numbers("זמן") == 2


@pytest.mark.filterwarnings("ignore:Dtype inference on a pandas object")  # From `set_index` below, before pandas 3.
def test_frames_workbooks_and_parquet(tmp_path):
    frame = pd.DataFrame({"day": DAYS, "name": pd.Categorical(NAMES), "wait": WAITS})
    assert_clean(read_table(frame))
    assert_clean(read_table(frame.astype(object).set_index("day")))
    frame.to_parquet(tmp_path / "wrong.csv")
    assert_clean(read_table(tmp_path / "wrong.csv"))
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        pd.DataFrame({"About": ["An export"]}).to_excel(writer, sheet_name="Notes", index=False)
        frame.to_excel(writer, sheet_name="Data", index=False, startrow=2, startcol=1)
    assert_clean(read_table(tmp_path / "book.xlsx", expect=["wait"]))
    assert_clean(read_table(tmp_path / "book.xlsx", ReadOptions(sheet="Data", decimal=",", date_format="%d/%m/%y")))
    with pytest.raises(SuqError, match=r"'Notes', 'Data'.*--sheet"):
        read_table(tmp_path / "book.xlsx")


def test_workbook_times_and_durations(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["at", "took"])
    book.active.append([datetime.time(7, 5, 30), datetime.timedelta(hours=25, seconds=1)])
    book.save(tmp_path / "book.xlsx")
    table = read_table(tmp_path / "book.xlsx")
    assert (table.clock("at"), table.durations("took")) == (25530, 90001)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_truncated_files(tmp_path, suffix):
    path, frame = tmp_path / f"cut.{suffix}", pd.DataFrame({"x": range(100)})
    (frame.to_excel if suffix == "xlsx" else frame.to_parquet)(path)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(SuqError, match="damaged"):
        read_table(path)


@pytest.mark.parametrize(
    "cells",
    [
        ("31/01/2024", "1/2/2024"),
        ("1/31/24", "2/1/24"),
        ("31.01.2024", "01.02.2024"),
        ("2024/01/31", "2024/2/1"),
        ("20240131", "20240201"),
        ("31-Jan-24", "1-Feb-24"),
        ("Wednesday, January 31st, 2024", "Thu Feb 1 2024"),
        ("2024-01-31T00:00:00Z", "2024-02-01 00:00+02:00"),
        ("1/31/2024 12:00:00 AM", "2/1/2024 12:00 am"),
        ("45322", "45323"),
        ("1706659200", "1706745600"),
    ],
)
def test_date_spellings(read, cells):
    assert read(column(cells)).times("x").tolist() == [datetime.datetime(2024, 1, 31), datetime.datetime(2024, 2, 1)]


def test_day_or_month_first_is_never_guessed(read):
    content = column(["01/01/2024", "01/02/2024"])
    with pytest.raises(SuqError, match=r"row 3, column 'x'.*01 February 2024 or 02 January 2024.*--day-first"):
        read(content).times("x")
    assert read(content, day_first=True).times("x")[1] == np.datetime64("2024-02-01")
    assert read(content, day_first=False).times("x")[1] == np.datetime64("2024-01-02")
    with pytest.raises(SuqError, match="--date-format"):
        read(column(["24-01-15"])).times("x")


def test_a_compact_date_that_lost_its_leading_zero(read):
    assert read(column(["50101"]), date_format="%y%m%d").times("x") == np.datetime64("2005-01-01")


def test_thousands_or_decimals_is_never_guessed(read):
    content = column(["15", "1.234"])
    with pytest.raises(SuqError, match=r"row 3, column 'x'.*--decimal"):
        read(content).numbers("x")
    assert read(content, decimal="comma").numbers("x").tolist() == [15, 1234]
    assert read(content, decimal="point").numbers("x").tolist() == [15, 1.234]
    assert read("x;y\n1.234;0,5\n").numbers("x") == 1234
    assert read(column(["0,5", "1,234", "7"])).select(np.array([1, 2])).numbers("x").tolist() == [1.234, 7]


def test_durations_and_times_of_day(read):
    assert read(column(["90", "0:01:30", "26:00:00,5"])).durations("x").tolist() == [90, 90, 93600.5]
    assert read(column(["1,5", "0:01:30"])).durations("x", unit="min").tolist() == [90, 90]
    assert read(column(["0:01:30"])).numeric_columns() == ["id", "x"]
    with pytest.raises(SuqError, match="--unit"):
        read(column(["1:30"])).durations("x")
    assert read(column(["7:30", "1:00:05 PM", "60"])).clock("x").tolist() == [27000, 46805, 60]
    assert read(column(["0,25", "0,5"])).clock("x").tolist() == [21600, 43200]


def test_keys_match_by_value(read):
    def keys(*cells):
        return read(column(cells)).keys("x").tolist()

    assert keys("1", "02") == keys("1,0", "2e0") == read_table(pd.DataFrame({"x": [1.0, 2.0]})).keys("x").tolist()
    assert keys("2024-01-31T13:00") == keys("31 Jan 2024 1:00 PM")
    assert keys("2024-01-31T13:00+01:00") == keys("2024-01-31 12:00Z") != keys("2024-01-31 12:00")
    zoned = pd.DataFrame({"x": [pd.Timestamp("2024-01-31 13:00", tz="Europe/Paris")]})
    assert read_table(zoned).keys("x").tolist() == keys("2024-01-31 12:00Z")
    assert keys("9:30") == keys("09:30:00")
    assert keys("9007199254740993", "9007199254740992") == [2**53 + 1, 2**53]
    assert keys("week 1", "May 5") == ["week 1", "May 5"]
    with pytest.raises(SuqError, match="row 4"):
        keys("1", "2", "three")


@pytest.mark.parametrize("cell", ["about 3", "#DIV/0!", "inf", "1e999", "(3)", "1,23,4", "0:61:00"])
@pytest.mark.parametrize("blanks", [False, True])
def test_a_bad_cell_is_named_by_file_row_and_column(read, cell, blanks):
    table = read(f"Title\n\nid;x\n1;2\n\n2;{cell}\n3;4\n")
    assert table.numeric_columns() == ["id", "x"]
    with pytest.raises(SuqError, match=r"table\.csv, row 6, column 'x'"):
        table.select(np.array([False, True, True])).numbers("X", blanks=blanks)


def test_blank_cells(read):
    table = read(column(["1", "", "NA"]))
    np.testing.assert_array_equal(table.numbers("x", blanks=True), [1, np.nan, np.nan])
    assert table.labels("x", blanks=True).tolist() == ["1", "", "NA"]
    for access in (table.numbers, table.labels, table.keys):
        with pytest.raises(SuqError, match="row 3, column 'x': the cell is empty"):
            access("x")


def test_a_row_of_totals_is_left_out_aloud(read):
    with pytest.warns(SuqWarning, match="row 5.*Total"):
        assert_clean(read(CLEAN + "Total,,12346.25\n"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("day,wait\n", "no rows"),
        ("day,wait\n1,2\n3,4,5\n", "row 3: there are 3 cells"),
        ('day,wait\n1,2\n"3,4\n5,6\n', "row 3: a quotation mark"),
        ("day,wait,wait\n1,2,3\n", "2 columns named"),
        ("day,waits,weight\n1,2,3\n", "Did you mean 'waits'"),
        ("a,b\n1,2\n", "Its columns are 'a', 'b'"),
        (CLEAN.encode() + b"2024-01-01,\xe9,1\n", "line 5.*--encoding"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
    ],
)
def test_bad_files(read, content, message):
    with pytest.raises(SuqError, match=message):
        read(content, ["wait"]).numbers("wait")


def test_header_row_flag(read):
    assert_clean(read("a,b,c\n" + CLEAN, header_row=2))


def test_size_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(options.MAX_BYTES + 1)
    with pytest.raises(SuqError, match="bytes, the limit"):
        read_table(tmp_path / "sparse.csv")
    pd.DataFrame({"x": range(3)}).to_parquet(tmp_path / "three.parquet")
    monkeypatch.setattr(options, "MAX_ROWS", 2)
    with pytest.raises(SuqError, match="more than 2 rows"):
        read(CLEAN)
    with pytest.raises(SuqError, match="more than 2 rows"):
        read_table(tmp_path / "three.parquet")
