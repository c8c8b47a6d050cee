import numpy as np
import pandas as pd
import pytest

from suq_jax import SuqWarning, validate
from suq_jax.validation.reading.history import read_history

RNG = np.random.default_rng(0)
VALUES = RNG.normal(RNG.uniform(5, 15, (40, 1)), 1, (40, 4))
TABLE = pd.DataFrame(VALUES, columns=["actual", "m1", "m2", "m3"])


@pytest.mark.parametrize("names", [["m1", "m2", "m3"], ["gfs", "eta", "ukmo"]])
@pytest.mark.parametrize(
    "extra",
    [
        {"year": 2024},
        {"Latitude": RNG.uniform(5, 15, 40), "height": RNG.uniform(0, 900, 40)},
        {"x": np.arange(40)},
        {"version": 10.0},
        {"ens_mean": VALUES[:, 1:].mean(1)},
        {"actual": VALUES[:, 0]},
        {"truth": VALUES[:, 0].round(2)},
        {"a": RNG.normal(300, 1, 40), "b": RNG.normal(-120, 1, 40), "c": RNG.normal(47, 1, 40)},
    ],
)
def test_columns_that_cannot_be_replications_are_left_out(names, extra):
    with pytest.warns(SuqWarning, match="cannot be replications"):
        history = read_history(TABLE.actual, pd.DataFrame(VALUES[:, 1:], columns=names).assign(**extra, note="text"))
    np.testing.assert_array_equal(history.simulated[:, 0], VALUES[:, 1:])
    assert history.columns == {"replications": names, "not used": [*extra, "note"]}


def test_the_observation_in_its_own_table_hides_no_error():
    table = TABLE + np.array([0, 9, 9, 9])
    with pytest.warns(SuqWarning, match="it is the observation"):
        result = validate(table.actual, table, key=0, resamples=199)
    assert result.rejected
    assert result.table.bias[0] == pytest.approx(9, abs=0.6)
    assert "Columns: replications: m1, m2, m3; not used: actual." in str(result)


@pytest.mark.parametrize("extra", [{"Mittelwert": VALUES[:, 1:].mean(1)}, {"x1": 47.2, "x2": 11.3, "x3": 580, "x4": 2}])
def test_numbered_replications_give_other_columns_away(extra):
    with pytest.warns(SuqWarning, match="cannot be replications"):
        assert read_history(TABLE.actual, TABLE.iloc[:, 1:].assign(**extra)).simulated.shape[2] == 3


def test_a_heading_that_pandas_numbered():
    table = pd.DataFrame(VALUES[:, 1:], columns=["run", "run.1", "run.2"])
    assert read_history(TABLE.actual, table).simulated.shape[2] == 3


@pytest.mark.parametrize(("column", "what"), [(0, "Observed"), (2, "Simulated")])
def test_a_code_for_missing_values_in_an_array(column, what):
    values = VALUES.copy()
    values[7, column] = -999
    with pytest.warns(SuqWarning, match=f"{what} 'output', epoch 7: -999"):
        read_history(values[:, 0], values[:, 1:])


def test_a_doubtful_column_stays_with_a_warning():
    table = pd.DataFrame(RNG.normal(10, 1, (40, 8))).assign(wind=RNG.normal(6, 1, 40))
    with pytest.warns(SuqWarning, match="wind counts among the replications"):
        assert read_history(TABLE.actual, table).simulated.shape[2] == 9


def test_an_array_with_a_column_of_years():
    with pytest.warns(SuqWarning, match="Replication 0 of actual.*far"):
        read_history(TABLE.actual, np.column_stack([np.full(40, 2024), VALUES[:, 1:]]))


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, shape: rng.normal(size=shape),
        lambda rng, shape: rng.lognormal(0, 2, shape),
        lambda rng, shape: np.sort(rng.exponential(size=shape)),
        lambda rng, shape: rng.poisson(2, shape),
        lambda rng, shape: rng.random(shape) < 0.03,
        lambda rng, shape: np.zeros(shape),
        lambda rng, shape: np.tile(rng.normal(size=(shape[0], 1)), shape[1]),
    ],
)
@pytest.mark.parametrize("shape", [(8, 3), (12, 5), (100, 4), (100, 7)])
def test_true_replications_all_stay_quietly(draw, shape):
    rng = np.random.default_rng(1)
    for _ in range(10):
        table = pd.DataFrame(draw(rng, shape), columns=list("abcdefg")[: shape[1]])
        assert read_history(table.a, table.drop(columns="a")).simulated.shape[2] == shape[1] - 1
