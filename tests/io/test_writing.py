import errno
import os

import openpyxl
import pandas as pd
import pytest

from suq_jax.core.errors import SuqError
from suq_jax.io.tables import read_table
from suq_jax.io.writing import TABLE_SUFFIXES, atomic_folder, atomic_write, check_outputs, write_table

LABELS = ["=1+1", "+A1", "-x", "@sum", "'=already", "#N/A", "-3", "a,b", "'-3", "-", "a\nb", '"q"']


@pytest.mark.parametrize(
    ("failure", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "full"), SuqError)]
)
def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path, failure, raised):
    path = tmp_path / "result.txt"
    path.write_text("old")

    def write():
        with atomic_write(path) as temporary:
            temporary.write_text("half")
            raise failure

    with pytest.raises(raised):
        write()
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


@pytest.mark.parametrize("suffix", TABLE_SUFFIXES)
def test_labels_survive_a_round_trip(tmp_path, suffix):
    write_table(pd.DataFrame({"=name": LABELS, "value": -1.5}), tmp_path / f"out{suffix}")
    table = read_table(tmp_path / f"out{suffix}")
    assert table.labels("=name").tolist() == LABELS
    assert set(table.numbers("value")) == {-1.5}


def test_no_label_is_written_as_a_formula(tmp_path):
    frame = pd.DataFrame({"=name": LABELS[:4]})
    write_table(frame, tmp_path / "out.csv")
    write_table(frame, tmp_path / "out.xlsx")
    assert (tmp_path / "out.csv").read_text().split() == ["'=name", "'=1+1", "'+A1", "'-x", "'@sum"]
    assert {cell.data_type for (cell,) in openpyxl.load_workbook(tmp_path / "out.xlsx").active} == {"s"}


def test_outputs_are_checked_against_inputs_and_each_other(tmp_path):
    source = tmp_path / "log.csv"
    source.write_text("x")
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    for names, message in [
        (["log.csv"], "is an input"),
        (["soft.csv"], "is an input"),
        (["hard.csv"], "is an input"),
        (["absent/out.csv"], "does not exist"),
        (["."], "is a folder"),
        (["out.csv", "out.csv"], "two outputs"),
    ]:
        with pytest.raises(SuqError, match=message):
            check_outputs([tmp_path / name for name in names], [source])


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet"])
def test_escaped_durations_and_carriage_returns_read_back(tmp_path, suffix):
    write_table(pd.DataFrame({"late": ["-0:01:30", "-"], "note": ["a\rb", "c"]}), tmp_path / f"out{suffix}")
    table = read_table(tmp_path / f"out{suffix}")
    assert table.durations("late", blanks=True)[0] == -90
    assert table.as_written("note").tolist() == ["a\rb", "c"]


@pytest.mark.skipif(os.name != "posix", reason="needs permission bits")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_permissions(tmp_path, mode):
    path = tmp_path / "out.csv"
    path.touch()
    path.chmod(mode)
    write_table(pd.DataFrame({"a": [1]}), path)
    assert (path.stat().st_mode & 0o777, path.read_text()) == (mode, "a\n1\n")


def test_outputs_that_the_system_refuses_are_found_first(tmp_path):
    (tmp_path / "dangling.html").symlink_to(tmp_path / "absent" / "page.html")
    for name in ("x" * 300, "dangling.html"):
        with pytest.raises(SuqError, match="Cannot write"):
            check_outputs([tmp_path / name], [])


@pytest.mark.parametrize("inner", [".", "new/study"])
def test_an_interrupted_folder_leaves_nothing(tmp_path, inner):
    def write():
        with atomic_folder(tmp_path / inner) as temporary:
            (temporary / "first.csv").touch()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write()
    assert not list(tmp_path.iterdir())
