import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from suq_jax import Instances, SuqError, SuqWarning, quantify
from suq_jax import submodels as sm
from suq_jax.core.keys import stream
from suq_jax.submodels.resampling.bootstrap import resampling_weights
from suq_jax.submodels.sources import draw_submodels

KEY, COUNT = jax.random.key(0), 1000
VARIANCE_TOLERANCE = 4 * np.sqrt(2 / COUNT)  # four standard errors of a variance, relative
SERIES = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=200))
DAYS = np.repeat(np.arange(20), 10)

# The series is dependent on purpose, so that the schemes differ on it.
pytestmark = pytest.mark.filterwarnings("ignore:.*rows of the data are not independent")


def circular_covariances(series):
    centred = series - series.mean()
    return np.array([centred @ np.roll(centred, lag) for lag in range(len(series))]) / len(series)


def variance_of_mean(same_block):
    """The bootstrap variance of the mean, given the chance that rows a given lag apart share a block."""
    lags = np.arange(200)
    return (np.where(lags, 2, 1) * same_block(lags) * circular_covariances(SERIES)).sum() / 200


@pytest.mark.parametrize(
    ("scheme", "variance", "units"),
    [
        (sm.Rows(), SERIES.var() / 200, 200),
        (sm.Subsample(20), SERIES.var() / 200, 200),
        (sm.BayesianWeights(), SERIES.var() / 201, 200),
        (sm.Parametric(), SERIES.var() / 200, 200),
        (sm.Clusters(DAYS), SERIES.reshape(20, 10).mean(axis=1).var() / 20, 20),
        (sm.MovingBlocks(10), variance_of_mean(lambda lag: np.maximum(0, 1 - lag / 10)), 20),
        (sm.StationaryBlocks(10), variance_of_mean(lambda lag: (1 - lag / 200) * 0.9**lag), 200 // 19),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_scheme_gives_its_closed_form_variance(scheme, variance, units):
    drawn = sm.Bootstrap(sm.Normal(), SERIES, scheme=scheme).draw(KEY, COUNT)
    means = drawn.instances.mean
    assert means.var() * drawn.variance_scale == pytest.approx(variance, rel=VARIANCE_TOLERANCE)
    assert abs(means.mean() - SERIES.mean()) < 4 * means.std() / np.sqrt(COUNT)
    assert (drawn.units, drawn.observations) == (units, 200)


@pytest.mark.parametrize(("scheme", "constant"), [(sm.MovingBlocks(), 1.5), (sm.StationaryBlocks(), 1.0)], ids=repr)
def test_default_block_length_approaches_the_optimum(scheme, constant):
    rng, rows = np.random.default_rng(0), 20_000
    lengths = [scheme.settled(signal.lfilter([1], [1, -0.7], rng.normal(size=rows)), rows).length for _ in range(20)]
    best = (constant * (2 * 0.7 / (1 - 0.7**2)) ** 2 * rows) ** (1 / 3)
    assert abs(np.mean(lengths) - best) < 1 + 4 * np.std(lengths) / np.sqrt(20)
    assert scheme.settled(rng.normal(size=rows), rows).length <= 3


def test_subsampling_gives_the_interval_of_the_full_data():
    submodels = {"load": sm.Bootstrap(sm.Normal(), SERIES, scheme=sm.Subsample(20))}
    result = quantify(
        lambda key, models: models["load"].mean, submodels, key=0, instances=COUNT, stacks=1, replications=2
    )
    low, high = stats.ttest_1samp(SERIES, 0).confidence_interval(0.9)
    interval = result.interval(0.9)
    assert interval.high - interval.low == pytest.approx(high - low, rel=VARIANCE_TOLERANCE / 2)


def test_a_function_sees_blocks_in_order():
    steps = sm.Bootstrap(lambda rows: (rows[1:] - rows[:-1]) % 200, np.arange(200), scheme=sm.MovingBlocks(10))
    assert (np.delete(steps.draw(KEY, 8).instances, np.s_[9::10], axis=1) == 1).all()


@pytest.mark.parametrize("scheme", [sm.Rows(), sm.MovingBlocks(), sm.Subsample(50), sm.Clusters(DAYS)], ids=repr)
def test_a_group_shares_its_resamples_whatever_the_learner(scheme):
    members = {
        "family": sm.Bootstrap(sm.Normal(), SERIES, scheme=scheme, group="all"),
        "jax": sm.Bootstrap(lambda rows: rows.mean(), SERIES, scheme=scheme, group="all"),
        "numpy": sm.Bootstrap(lambda rows: float(rows.mean()), SERIES, scheme=scheme, group="all"),
        "other": sm.Bootstrap(sm.Normal(), np.random.default_rng(1).normal(size=200), scheme=scheme, group="all"),
    }
    draws = draw_submodels({**members, "apart": sm.Bootstrap(sm.Normal(), SERIES, scheme=scheme)}, KEY, 8).draws
    weights = resampling_weights(members["other"].in_group(members), stream(KEY, "all"), 8)
    for means in (draws["family"].instances.mean, draws["jax"].instances, draws["numpy"].instances):
        np.testing.assert_allclose(means, weights @ SERIES / weights.sum(axis=1))
    assert not np.allclose(draws["apart"].instances.mean, draws["jax"].instances)


def test_a_group_draws_the_same_days_from_different_rows():
    dates = pd.date_range("2020-01-01", periods=6)
    busy, quiet = np.repeat(np.arange(6), 3), np.array([5, 1, 2, 4, 4])

    def tally(rows, weights):
        return np.bincount(rows, weights, minlength=6)

    submodels = {
        "busy": sm.Bootstrap(tally, busy, scheme=sm.Clusters(dates[busy]), group="days"),
        "quiet": sm.Bootstrap(tally, quiet, scheme=sm.Clusters(dates[quiet]), group="days"),
        "calls": sm.Bootstrap(sm.PoissonArrivals([0, 2]), np.ones(5), scheme=sm.Clusters(dates[quiet]), group="days"),
    }
    draws = draw_submodels(submodels, KEY, 8).draws
    times_drawn = draws["busy"].instances / 3
    assert (times_drawn.sum(axis=1) == 6).all()
    np.testing.assert_array_equal(draws["quiet"].instances, times_drawn * [0, 1, 1, 0, 2, 1])
    # The two days without a call count as days observed.
    np.testing.assert_allclose(draws["calls"].instances.rates[:, 0], draws["quiet"].instances.sum(axis=1) / 12)
    assert (draws["calls"].units, draws["calls"].observations) == (6, 5)


def test_one_days_arrivals_vary_in_number():
    times = np.concatenate([np.linspace(0, 1.9, 90), np.linspace(2, 3, 30)])
    drawn = sm.Bootstrap(sm.PoissonArrivals([0, 2, 3]), times).draw(KEY, COUNT)
    np.testing.assert_allclose(drawn.estimate.rates, [45, 30])
    assert (drawn.instances.rates @ [2, 1]).var() == pytest.approx(120, rel=VARIANCE_TOLERANCE)
    assert (drawn.units, drawn.observations) == (None, 120)


def test_a_vector_that_looks_like_counts_gets_a_warning():
    with pytest.warns(SuqWarning, match="read as arrival times"):
        sm.Bootstrap(sm.PoissonArrivals([0, 20, 30]), [12, 7]).estimate()


def test_counts_are_weighed_by_exposure():
    data = (np.array([[10, 4], [3, 0]]), np.array([[1, 1], [0.25, 0]]))
    np.testing.assert_allclose(sm.Bootstrap(sm.PoissonArrivals([0, 2, 3]), data).estimate().rates, [13 / 2.5, 4])


def normal(data=SERIES, **options):
    return sm.Bootstrap(sm.Normal(), data, **options)


def arrivals(data, **options):
    return sm.Bootstrap(sm.PoissonArrivals([0, 2, 3]), data, **options)


@pytest.mark.parametrize(
    ("submodels", "message"),
    [
        ([normal(group="g"), normal(SERIES[:50], group="g")], "'a' has 200 rows.*'b' has 50 rows"),
        ([normal(group="g"), normal(scheme=sm.Clusters(DAYS), group="g")], "one kind of scheme"),
        ([normal(scheme=sm.MovingBlocks(n), group="g") for n in (5, 6)], "same rows and scheme"),
        ([normal(scheme=sm.Parametric(), group="g")] * 2, "simulates its own data"),
        ([normal(group="g"), Instances(np.arange(8.0), group="g")], "cannot follow"),
        ([normal(group="g"), normal([], group="g")], "Submodel 'b': the data are empty"),
        ([normal(scheme=sm.Clusters(days), group="g") for days in (DAYS, DAYS.astype(str))], "of one kind"),
        ([normal(scheme=sm.Clusters(days), group="g") for days in (DAYS, 0 * DAYS)], "'b': a resample drew none"),
        ([normal(scheme=sm.Clusters(DAYS[1:]))], "199 labels, but the data have 200 rows"),
        ([normal(scheme=sm.Clusters(0 * DAYS))], "one cluster"),
        ([normal(scheme=sm.Clusters(np.where(DAYS, DAYS, np.nan)))], "10 cluster labels are missing"),
        ([normal(scheme=sm.MovingBlocks(150))], "fewer than two blocks"),
        ([normal(scheme=sm.Subsample(201))], "larger than the data"),
        ([normal((SERIES, SERIES > 9), scheme=sm.Parametric())], "get censored"),
        ([arrivals([0.5, 1.0], scheme=sm.Rows())], "hold their number fixed"),
        ([arrivals([0.5, 3.5])], "must lie from 0.0 to 3.0"),
        ([arrivals(np.ones((4, 3)))], "each of the 2 periods"),
        ([arrivals(np.full((4, 2), 0.5))], "whole numbers"),
    ],
)
def test_schemes_that_do_not_fit_are_refused(submodels, message):
    with pytest.raises(SuqError, match=message):
        draw_submodels(dict(zip("ab", submodels, strict=False)), KEY, 8)


def test_periods_count_apart_or_together_and_stay_independent():
    apart = draw_submodels(sm.per_period("load", [normal(), normal()]), KEY, COUNT)
    together = draw_submodels(sm.per_period("load", [normal(), normal()], together=True), KEY, COUNT)
    assert list(apart.sources) == ["load[0]", "load[1]"]
    assert together.sources == {"load": ("load[0]", "load[1]")}
    means = [drawn.instances.mean for drawn in together.draws.values()]
    assert abs(np.corrcoef(means)[0, 1]) < 4 / np.sqrt(COUNT)


def test_a_period_can_be_chosen_in_traced_code():
    models = sm.per_period("load", [sm.NormalDistribution(mean, 1.0) for mean in (3.0, 5.0)])
    means = jax.jit(jax.vmap(lambda period: sm.in_period(models, "load", period).mean))(np.array([1, 0, 2, -1]))
    np.testing.assert_array_equal(means, [5, 3, np.nan, np.nan])
    assert sm.in_period(models, "load", 1).mean == 5
    with pytest.raises(SuqError, match="periods 0 to 1"):
        sm.in_period(models, "load", 2)
