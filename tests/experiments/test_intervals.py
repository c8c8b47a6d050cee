import numpy as np
import pandas as pd

from experiments import attribution_accuracy, common_numbers, coverage, nested_shares
from experiments.coverage_cells.cell import Cell
from tests.experiments.tolerances import assert_rate


def test_coverage():
    figures = coverage.main(quick=True)
    for _, cell in figures.groupby("model"):
        assert_rate(cell["too_low"] + cell["too_high"] == 0, at_least=0.87)
    assert_rate(figures.query("model == '48 rates, kinked'")["warned"], at_least=0.8)


def test_the_suite_can_fail_a_cell():
    def meets(standard, too_low, too_high, warned=0.0):
        rates = {"too_low": too_low, "too_high": too_high, "warned": warned}
        return coverage.meets_standard(Cell("", "", standard, None), pd.DataFrame(rates, index=range(1000)))

    assert meets("exact", 0.05, 0.05)
    assert not meets("exact", 0.11, 0.0)
    assert not meets("exact", 0.01, 0.01)
    assert not meets("exact", 0.05, 0.05, warned=0.3)
    assert not meets("few instances", 0.1, 0.1)
    assert not meets("other", 0.1, 0.1)
    assert meets("other", 0.1, 0.1, warned=0.6)


def test_common_numbers():
    errors = common_numbers.main(quick=True).groupby("design")["share"].mean()
    assert errors["default, 32"] < errors["independent, 32"]


def test_nested_shares():
    np.testing.assert_array_less(nested_shares.main(quick=True)["worst"], 0.03)


def test_attribution_accuracy():
    worst = attribution_accuracy.main(quick=True).groupby(["method", "model"])["worst"].mean()
    # Trees have no row for the interaction, which is nine tenths of the product's variance.
    assert worst["components", "product"] < 0.5 < worst["tree", "product"]
    np.testing.assert_array_less(worst["shapley"], 0.08)
