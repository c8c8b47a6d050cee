import itertools
import math

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import suq_jax as suq

VALUES = dict(zip("abcd", np.random.default_rng(0).normal(1, 1, (4, 40)), strict=True))
SUBMODELS = {name: suq.Instances(values) for name, values in VALUES.items()}


def response(a, b, c):
    return a * b * c + 2 * a


def simulator(key, m):
    return response(m["a"], m["b"], m["c"]) + (1 + m["b"] ** 2) * jax.random.normal(key)


def by_definition():
    """Over the full grid of the instances."""
    grid = response(*np.meshgrid(*(VALUES[name] for name in "abc"), indexing="ij"))

    def explained(known):
        return grid.mean(axis=tuple({0, 1, 2} - set(known))).var()

    effects = np.zeros(4)
    for order in itertools.permutations(range(3)):
        for place, source in enumerate(order):
            effects[source] += (explained(order[: place + 1]) - explained(order[:place])) / math.factorial(3)
    return effects


@pytest.mark.parametrize("common_numbers", [True, False])
def test_the_effects_are_those_of_the_definition_and_leave_the_noise_out(common_numbers, tmp_path):
    sizes = {"instances": 40, "stacks": 500, "replications": 2}
    result = suq.quantify(simulator, SUBMODELS, key=0, shapley=True, common_numbers=common_numbers, **sizes)
    table = result.attribution(method="shapley")
    assert list(table.index) == [*"abcd", "noise"]
    assert table["share"].sum() == pytest.approx(1)
    expected = by_definition()
    # A walk's term has a standard deviation of about twice the variance; distinct instances add one part in 40.
    np.testing.assert_allclose(table["variance"][:4], expected, atol=expected.sum() * (4 * 2 / 20000**0.5 + 1 / 40))
    if common_numbers:
        assert table.loc["d", ["share", "low", "high"]].tolist() == [0, 0, 0]
    bars = suq.report.plot_attribution(result, method="shapley", ax=Figure().subplots()).get_yticklabels()
    assert [label.get_text() for label in bars] == [*table["share"][:4].sort_values(ascending=False).index, "noise"]
    result.save(tmp_path / "result.parquet")
    assert suq.load(tmp_path / "result.parquet").attribution(method="shapley").equals(table)


def test_it_needs_its_design_unless_there_is_one_source():
    with pytest.raises(suq.SuqError, match="shapley=True"):
        suq.quantify(simulator, SUBMODELS, key=0, replications=2).attribution(method="shapley")
    alone = suq.quantify(lambda key, m: m["a"], {"a": SUBMODELS["a"]}, key=0, replications=2, shapley=True)
    assert alone.attribution(method="shapley")["share"].to_dict() == {"a": 1, "noise": 0}
