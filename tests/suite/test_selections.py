import itertools
import re
import tomllib
from pathlib import Path

from tests.suite.selections import PRODUCTION, SLOW, SMOKE, is_within

ROOT = Path(__file__).parents[2]


def exists(entry):
    path, _, test = entry.partition("::")
    return (ROOT / path).exists() and (not test or f"def {test}(" in (ROOT / path).read_text(encoding="utf-8"))


def test_every_selected_test_exists():
    assert [entry for entry in itertools.chain(PRODUCTION, SLOW, *SMOKE.values()) if not exists(entry)] == []


def test_every_dependency_has_a_lower_bound_and_a_smoke_test():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["dask"]
    assert {re.sub(r">=[\d.]+$", "", requirement) for requirement in requirements} == set(SMOKE)


def test_an_entry_selects_whole_names():
    test = "tests/io/test_tables.py::test_dates[iso]"
    for entry in ("tests/io", "tests/io/test_tables.py", "tests/io/test_tables.py::test_dates"):
        assert is_within(test, [entry])
        assert not is_within(test, [entry[:-1]])
