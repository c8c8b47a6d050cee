import numpy as np
import pandas as pd
import pytest

import suq_jax as suq
from suq_jax import submodels as sm

COUNTS = np.random.default_rng(0).poisson(6.5, (100, 24))
DAY, HOUR = np.indices(COUNTS.shape).reshape(2, -1)
LONG = pd.DataFrame({"day": DAY, "period": HOUR, "count": COUNTS.ravel()})


def rates(data, edges=range(25), **options):
    return suq.Bootstrap(sm.PoissonArrivals(list(edges)), data, **options).estimate().rates


def test_counts_in_long_form():
    mixed = LONG.sample(frac=1, random_state=0)
    for found in (
        rates(mixed),
        rates(mixed[["period", "count"]], scheme=sm.Clusters(mixed["day"])),
        rates({"Hour": HOUR + 1, "Calls": COUNTS.ravel()}),
        60 * rates(LONG.assign(period=60 * HOUR), range(0, 1441, 60)),
    ):
        np.testing.assert_allclose(found, COUNTS.mean(0), rtol=1e-6)


def test_one_column_of_counts_is_not_taken_for_times():
    with pytest.warns(suq.SuqWarning, match="read as counts"):
        np.testing.assert_allclose(rates(LONG["count"], scheme=sm.Clusters(DAY)), COUNTS.mean(0), rtol=1e-6)
    for data, scheme in [(LONG["count"][1:], sm.Clusters(DAY[1:])), (LONG["count"], None)]:
        with pytest.warns(suq.SuqWarning, match="look like counts"):
            rates(data, scheme=scheme)


def test_times_in_whole_hours_stay_times():
    mixed = LONG.loc[LONG.index.repeat(LONG["count"])].sample(frac=1, random_state=0)
    np.testing.assert_allclose(rates(mixed["period"], scheme=sm.Clusters(mixed["day"])), COUNTS.mean(0), rtol=1e-6)


def test_absent_repeated_and_unknown_periods():
    with pytest.warns(suq.SuqWarning, match="had no arrivals"):
        np.testing.assert_allclose(rates(LONG[LONG["count"] > 0]), COUNTS.mean(0), rtol=1e-6)
    with pytest.warns(suq.SuqWarning, match="gone unobserved"):
        assert rates(LONG[1:])[0] == pytest.approx(COUNTS[1:, 0].mean())
    with pytest.raises(suq.SuqError, match="one row for each period"):
        rates(pd.concat([LONG, LONG[:1]]))
    with pytest.raises(suq.SuqError, match="must be its start"):
        rates(LONG.assign(period=HOUR / 2))
