import warnings

import pandas as pd
import pytest

from suq_jax import SuqWarning
from suq_jax.io.tables import read_table

ROWS = "0,10 0,12 1,20 1,22"


@pytest.fixture
def values(tmp_path):
    def read(rows):
        (tmp_path / "runs.csv").write_text("a,y\n" + rows.replace(" ", "\n").replace("_", " "))
        return read_table(tmp_path / "runs.csv").numbers("y").tolist()

    return read


@pytest.mark.parametrize(
    "rows",
    [
        f"{ROWS} Total,64 Average,16",
        f"{ROWS} , Mean,16 Std._Dev.,5.9 Min,10 Max,22 N,4",
        f"{ROWS} Razem,64",
        f"{ROWS} Total,17",
        f"{ROWS} All,16",
        "0,10 0,12 0_Average,11 1,20 1,22 1_Average,21",
        f"{ROWS} Summe,64 Mittelwert,16",
        f"Total,64 {ROWS}",
        "0,10 0,12 0_Total,22 1,20 1,22 1_Total,42 Grand_Total,64",
        "x,10 x,12 Subtotal,22 z,20 z,22 Subtotal,42",
        "x,10 x,12 z,20 z,22 Average,16 SD,5.9",
    ],
)
def test_summaries_are_left_out_aloud(values, rows):
    with pytest.warns(SuqWarning, match="left out as a summary"):
        assert values(rows) == [10, 12, 20, 22]


@pytest.mark.parametrize(
    "rows",
    [
        "min,10 min,12 max,20 max,22",
        "low,10 low,12 average,20 average,22",
        "0,10 1,12 mean,20 mean,22",
        "part,10 total,12 part,20 total,22",
        "Ann,10 Max,12 Bob,20 Total_Care,22",
        "Ann,10 Bob,12 Cy,20 Max,22",
        "north,10 south,12 east,20 All,22",
        "1,10 1,12 Total,20 Total,22",
        "mean,10 1,12 2,20 3,22",
    ],
)
def test_labels_that_are_such_words_stay(values, rows):
    assert values(rows) == [10, 12, 20, 22]


@pytest.mark.parametrize(
    "columns",
    [
        {"a": ["low", "mean", "high"], "y": [10, 20, 30]},
        {"a": ["low", "low", "mean", "mean", "high", "high"], "y": [10, 10, 20, 20, 30, 30]},
        {"a": ["x", "x", "mean", "z", "z"], "rep": [1, 3, 2, 1, 3], "y": [10, 11, 25, 30, 31]},
        {"a": [0, 0, 1, 1, 2, 2], "y": [10, 12, 22, 20, 16, 19], "note": ["", "", "total outage", "", "", ""]},
        {"note": ["a", "b", "total 1", "c", "total 2", "d", "total 3"], "y": [1, 2, 3, 5, 7, 4, 9]},
    ],
)
def test_a_sum_or_mean_by_chance_costs_no_row(columns):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*was read as data")
        assert read_table(pd.DataFrame(columns)).numbers("y").tolist() == columns["y"]


@pytest.mark.parametrize("last", ["average,17", "Median,16", ",64", "jumla,64", "Mean,16 SD,5.9 25%,11"])
def test_a_doubtful_row_stays_with_a_warning(values, last):
    with pytest.warns(SuqWarning, match="read as data"):
        assert values(f"{ROWS} {last}")[:5] == [10, 12, 20, 22, float(last.split()[0].split(",")[1])]


def test_a_summary_among_dates_or_with_empty_cells_needs_no_arithmetic():
    for frame in [
        pd.DataFrame({"day": ["2024-03-04", "Median", "2024-03-05"], "y": [10, 77, 12]}),
        pd.DataFrame({"a": ["x", "Subtotal", "z"], "b": ["u", "", "v"], "y": [10, 77, 12]}),
    ]:
        with pytest.warns(SuqWarning, match="left out as a summary"):
            assert read_table(frame).numbers("y").tolist() == [10, 12]


def test_a_data_frame_with_a_total_in_its_index():
    frame = pd.DataFrame({"a": [0, 0, 1, 1], "y": [10, 12, 20, 22]})
    frame.loc["Total"] = frame.sum()
    with pytest.warns(SuqWarning, match=r"row 5 \('Total'\)"):
        assert read_table(frame).numbers("y").mean() == 16


def test_a_code_for_missing_values_is_pointed_out(values):
    with pytest.warns(SuqWarning, match="row 6, column 'y': -999 was read as a number"):
        values(f"{ROWS} 2,-999 2,30")
    assert values("0,700 0,999 1,1200 1,810 2,640 2,930")[1] == 999


def test_runs_that_are_listed_twice_count_once():
    runs = pd.DataFrame({"a": [0, 0, 1, 1], "Replication": [1, 2, 1, 2], "y": [10, 10, 20, 22]})
    with pytest.warns(SuqWarning, match="3 rows repeat"):
        assert len(read_table(pd.concat([runs, runs[1:]])).without_repeated_runs(["a"])) == 4
    another_batch = pd.concat([runs, runs.assign(y=[10, 11, 20, 21])])
    assert len(read_table(another_batch).without_repeated_runs(["a"])) == 8


@pytest.mark.parametrize("y", [[0] * 19 + [1] + [0] * 10, [3.5] * 10 + [4.5] * 10 + [3.5] * 10])
def test_a_second_batch_whose_outputs_tie_by_nature_stays(y):
    runs = pd.DataFrame({"a": [0] * 10 + [1] * 10 + [0] * 10, "rep": list(range(10)) * 3, "y": y})
    assert len(read_table(runs).without_repeated_runs(["a"])) == 30
