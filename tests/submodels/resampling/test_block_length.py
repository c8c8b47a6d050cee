import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from suq_jax import SuqWarning
from suq_jax import submodels as sm
from suq_jax.submodels.resampling.block_length import MOVING, block_length, politis_white
from suq_jax.submodels.sources import draw_submodels

DAYS = 4000
HOURS = 24
CORRELATION = 0.95
SPREAD = 0.04
RATE = 6.5
SHARED_VARIANCE = (HOURS * RATE * SPREAD) ** 2
TOTAL_VARIANCE = (HOURS * RATE + SHARED_VARIANCE * (1 + CORRELATION) / (1 - CORRELATION)) / DAYS
"""Of the mean daily total."""
MEAN_LAG = SHARED_VARIANCE * 2 * CORRELATION / (1 - CORRELATION) ** 2 / (TOTAL_VARIANCE * DAYS)
SCHEMES = pytest.mark.parametrize("scheme", [sm.MovingBlocks(), sm.StationaryBlocks()], ids=repr)


def autoregression(rng, rows, correlation):
    shocks = rng.normal(size=rows)
    shocks[1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks)


def counts(loadings=1):
    rng = np.random.default_rng(0)
    level = SPREAD * autoregression(rng, DAYS, CORRELATION)
    return rng.poisson(RATE * (1 + level[:, None] * loadings), (DAYS, HOURS))


def times_by_day():
    return pd.Series([np.linspace(0, HOURS, total) for total in counts().sum(axis=1)])


def with_exposure():
    rng = np.random.default_rng(1)
    exposure = np.repeat(rng.uniform(0.7, 1, (DAYS, 1)), HOURS, axis=1)
    return rng.binomial(counts(), exposure), exposure


LAYOUTS = {
    "matrix": counts,
    "a leaf for each column": lambda: dict(enumerate(counts().T)),
    "frame with text and flags": lambda: pd.DataFrame(counts()).assign(site="north", is_open=True, day=pd.Timestamp(0)),
    "beside a loud column": lambda: np.column_stack([counts(), 1e6 * np.random.default_rng(1).normal(size=DAYS)]),
    "opposite signs": lambda: counts(np.resize([1, -1], HOURS)),
    "with exposure": with_exposure,
    "far from zero": lambda: 1e9 + counts(),
    "tiny units": lambda: 1e-200 * counts(),
    "times by day": times_by_day,
    "times in a frame": lambda: times_by_day().to_frame(),
}


@SCHEMES
@pytest.mark.parametrize("layout", LAYOUTS)
def test_blocks_hold_a_level_that_the_columns_share(scheme, layout):
    # Such blocks miss about half of the variance at most. Chosen column by column, they miss three quarters.
    assert 2 * MEAN_LAG < scheme.settled(LAYOUTS[layout](), DAYS).length <= DAYS // 10


@SCHEMES
def test_a_group_finds_a_level_that_no_member_shows(scheme):
    members = {
        str(hour): sm.Bootstrap(sm.Normal(), column, scheme=scheme, group="days")
        for hour, column in enumerate(counts().T)
    }
    draws = draw_submodels(members, jax.random.key(0), 100).draws.values()
    (units,) = {each.units for each in draws}
    assert units == scheme.settled(counts(), DAYS).units(DAYS)
    variance = sum(each.instances.mean for each in draws).var()
    assert abs(np.log(variance / TOTAL_VARIANCE)) < 4 * np.sqrt(2 / units + 2 / 100)


def test_weak_and_long_dependence_gets_five_mean_lags():
    rng = np.random.default_rng(0)
    rows = 4000
    series = [rng.normal(size=rows) + 0.25 * autoregression(rng, rows, 0.98) for _ in range(30)]
    logs = np.log([sm.MovingBlocks().settled(each, rows).length for each in series])
    lags = np.arange(1, rows)
    covariances = 0.25**2 * 0.98**lags
    mean_lag = 2 * lags @ covariances / (1 + 0.25**2 + 2 * covariances.sum())
    assert logs.mean() == pytest.approx(np.log(5 * mean_lag), abs=4 * stats.sem(logs))


@pytest.mark.parametrize(("correlation", "columns"), [(0.0, 1), (0.0, 12), (0.7, 1)])
def test_the_rule_of_politis_and_white_stands_where_it_is_right(correlation, columns):
    rng = np.random.default_rng(0)
    changed = 0
    for _ in range(60):
        table = np.column_stack([autoregression(rng, 1000, correlation) for _ in range(columns)])
        changed += block_length([table], MOVING).length != max(politis_white(column, MOVING) for column in table.T)
    assert changed <= stats.binom.isf(1e-4, 60, 0.06)


@SCHEMES
@pytest.mark.parametrize("group", [None, "days"])
def test_a_series_too_short_for_its_dependence_gets_a_warning(scheme, group):
    walk = np.random.default_rng(0).normal(size=200).cumsum()
    submodels = {name: sm.Bootstrap(sm.Normal(), walk, scheme=scheme, group=group) for name in "ab"}
    with pytest.warns(SuqWarning, match="200 rows is too short for its dependence"):
        draw_submodels(submodels, jax.random.key(0), 4)
    assert sm.Bootstrap(sm.Normal(), walk, scheme=type(scheme)(1)).draw(0, 4).units == 200


@pytest.mark.parametrize("rows", [2, 3, 20, 21, 22, 40])
def test_short_wide_and_degenerate_data_get_a_length(rows):
    noise = np.random.default_rng(0).normal(size=(rows, 50))
    alternating = np.resize([1.0, -1.0], rows)
    for data in (noise, np.ones((rows, 2)), noise[:, [0, 0]] * [1, -1], alternating, np.c_[alternating, alternating]):
        assert 1 <= sm.MovingBlocks().settled(data, rows).length <= max(1, rows // 3)
