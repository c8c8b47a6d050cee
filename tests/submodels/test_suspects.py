import numpy as np
import pandas as pd
import pytest

import suq_jax as suq
from suq_jax import submodels as sm

TIMES = np.random.default_rng(0).exponential(2, 30)


@pytest.mark.filterwarnings("ignore:Exponential does not fit")  # Such a value spoils the fit too.
@pytest.mark.parametrize("submodel", [suq.Bootstrap, suq.Posterior])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.concat([pd.Series(TIMES), pd.Series({"Total": TIMES.sum()})]), "'Total' may sum up"),
        (pd.concat([pd.Series(TIMES), pd.Series({"Mean": TIMES.mean()})]).to_frame("time"), "'Mean' may sum up"),
        (np.append(TIMES, TIMES.sum()), "row 30: .* is the sum"),
        (np.insert(TIMES, 4, 9999), "row 4: 9999 was read as a number"),
        (np.insert(TIMES, 4, 999.9).astype(np.float32), "row 4: 999.9 was read as a number"),
    ],
)
def test_totals_and_codes_for_missing_values_are_pointed_out(submodel, data, message):
    with pytest.warns(suq.SuqWarning, match=message):
        submodel(sm.Exponential(), data).estimate()


def test_a_code_among_features():
    features = np.column_stack([TIMES, np.where(np.arange(30) == 3, -999, TIMES**2)])
    with pytest.warns(suq.SuqWarning, match=r"`data\[0\]`, row 3: -999"):
        suq.Bootstrap(lambda rows: rows[0].mean() + rows[1].mean(), (features, TIMES)).estimate()


@pytest.mark.parametrize(
    "data",
    [
        [1, 2, 3, 4, 10],
        [-950, -1020, -999, -1100, -870, -900],
        pd.Series(TIMES[:4], ["Ann", "Bob", "Cy", "Max"]),
        pd.Series(TIMES, pd.MultiIndex.from_product([range(5), range(6)])),
    ],
)
def test_data_that_only_look_so_are_quiet(data):
    assert suq.Bootstrap(sm.Normal(), data).estimate().mean == pytest.approx(np.mean(data))
