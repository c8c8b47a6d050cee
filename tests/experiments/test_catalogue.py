"""An experiment's `main(quick)` returns its figures, and a test in this folder checks something true of them."""

import ast
from pathlib import Path

import experiments
from experiments.common.catalogue import catalogue

EXPERIMENTS = catalogue(Path(experiments.__file__).parent)


def is_checked(name, source):
    """Whether `source` has a `test_NAME` that calls `NAME.main` and asserts something."""
    for function in ast.parse(source).body:
        if isinstance(function, ast.FunctionDef) and function.name == f"test_{name}":
            calls = [ast.unparse(node.func) for node in ast.walk(function) if isinstance(node, ast.Call)]
            asserts = any(isinstance(node, ast.Assert) for node in ast.walk(function))
            return f"{name}.main" in calls and (asserts or any("assert_" in call for call in calls))
    return False


def test_every_experiment_has_a_check():
    sources = [path.read_text(encoding="utf-8") for path in Path(__file__).parent.glob("test_*.py")]
    unchecked = {name for name in EXPERIMENTS if not any(is_checked(name, source) for source in sources)}
    assert unchecked == set(), "write test_NAME, which calls NAME.main(quick=True) and checks its figures"


def test_only_running_an_experiment_is_no_check():
    assert is_checked("queue", "def test_queue():\n assert queue.main(quick=True)['wait'] > 0")
    assert not is_checked("queue", "def test_queue():\n queue.main(quick=True)")
    assert not is_checked("queue", "def test_queue():\n assert other.main(quick=True)")
