import numpy as np
import pytest
import scipy.stats

import suq_jax as suq


def test_quantile_is_the_published_interval(make_result):
    result, _ = make_result(np.random.default_rng(0), np.add, sources=2, centre=0.0)
    means = result.to_frame().groupby("configuration")["y"].mean()
    interval = result.interval(0.8, method="quantile")
    np.testing.assert_allclose(
        [interval.estimate, interval.low, interval.high], [means.mean(), *means.quantile([0.1, 0.9])]
    )


def test_calibrated_is_students_prediction_interval_without_noise():
    effects = np.array([-3.0, -1.0, 0.0, 1.0, 3.0]) + 10
    result = suq.quantify(lambda key, m: m["a"], {"a": suq.Instances(effects)}, key=0, instances=5, replications=2)
    interval = result.interval(0.95)
    expected = scipy.stats.t.interval(0.95, 4, 10, effects.std(ddof=1) * np.sqrt(1 + 1 / 5))
    np.testing.assert_allclose([interval.low, interval.high], expected, rtol=1e-4)


def test_few_resampled_units_give_students_interval_for_the_data(make_result):
    result, effects = make_result(
        np.random.default_rng(1), lambda a: a, sources=1, instances=5000, stacks=1, noise=0, centre=0, units=6
    )
    expected = 2 * scipy.stats.t.ppf(0.95, 5) * effects.std(ddof=1) * np.sqrt(6 / 5)
    assert result.interval().width == pytest.approx(expected, rel=2e-3)


def test_a_skewed_signal_gives_the_quantiles_of_its_distribution(make_result):
    result, _ = make_result(
        np.random.default_rng(2), lambda a: np.exp(0.3 * a), sources=1, instances=20000, stacks=1, centre=1.0
    )
    interval = result.interval()
    # The centre's own noise, 0.05, is in the interval too.
    ends = np.array([interval.low, interval.high]) - interval.estimate
    np.testing.assert_allclose(ends, np.exp(0.3 * scipy.stats.norm.ppf([0.05, 0.95])) - 1, atol=0.04)


def test_a_subsample_has_its_variance_rescaled(make_result):
    sizes = {"sources": 1, "instances": 20000, "stacks": 1, "replications": 2}
    result, _ = make_result(np.random.default_rng(3), lambda a: a, noise=0, centre=0, variance_scale=0.25, **sizes)
    assert result.interval().width == pytest.approx(scipy.stats.norm.ppf(0.95), rel=4 / np.sqrt(20000))


@pytest.mark.filterwarnings("ignore:.*far from its value")  # By chance, in about one study of a hundred.
@pytest.mark.parametrize(("instances", "stacks", "replications"), [(200, 1, 5), (5, 2, 400), (5, 25, 10)])
def test_calibrated_covers_and_the_conventional_interval_does_not(make_result, instances, stacks, replications):
    rng, trials, covered = np.random.default_rng(4), 400, []
    for _ in range(trials):
        error = rng.normal(scale=np.sqrt(2))
        sizes = {"instances": instances, "stacks": stacks, "replications": replications}
        result, _ = make_result(rng, lambda a, b, error=error: error + a + b, sources=2, noise=2, centre=error, **sizes)
        covered.append([i.low < 0 < i.high for i in (result.interval(), result.interval(method="conventional"))])
    calibrated, conventional = np.mean(covered, axis=0)
    assert calibrated == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / trials))
    assert conventional < 0.2


def test_noise_that_hides_the_signal_widens_the_interval_instead_of_erasing_it(make_result):
    rng, trials, covered, ratios = np.random.default_rng(5), 400, [], []
    for _ in range(trials):
        error = rng.normal(scale=np.sqrt(2))
        sizes = {"instances": 200, "stacks": 1, "replications": 5}
        result, _ = make_result(
            rng, lambda a, b, error=error: error + a + b, sources=2, noise=15, centre=error, **sizes
        )
        interval = result.interval()
        covered.append(interval.low < 0 < interval.high)
        ratios.append(interval.width / result.interval(method="quantile").width)
    assert np.mean(covered) > 0.9 - 3 * np.sqrt(0.09 / trials)
    assert np.mean(ratios) < 0.5


@pytest.mark.parametrize("method", ["calibrated", "quantile", "conventional"])
@pytest.mark.parametrize("centre", [None, 0.1])
def test_a_constant_output_has_zero_width(make_result, method, centre):
    result, _ = make_result(np.random.default_rng(6), lambda a, b: 0 * a + 0.1, sources=2, noise=0, centre=centre)
    interval = result.interval(method=method)
    assert interval.low == interval.estimate == interval.high == 0.1


@pytest.mark.parametrize(
    ("options", "message"), [({"level": 90}, "`level`"), ({"method": "quantil"}, "'quantile'"), ({"kpi": "x"}, "'y'")]
)
def test_bad_arguments(make_result, options, message):
    with pytest.raises(suq.SuqError, match=message):
        make_result(np.random.default_rng(7), np.add, sources=2, instances=4)[0].interval(**options)


@pytest.mark.parametrize("unit", [1e-90, 1e80])
def test_widths_scale_with_the_units(make_result, unit):
    def width(unit):
        return (
            make_result(np.random.default_rng(8), lambda a, b: unit * (a + b), sources=2, noise=unit)[0]
            .interval()
            .width
        )

    assert width(unit) / unit == pytest.approx(width(1.0))


def test_one_stack_takes_the_freedom_of_the_smallest_data():
    few, many = np.array([1.0, 2.0, 4.0, 6.0, 7.0]), np.linspace(0, 1e-3, 1000)
    submodels = {"few": suq.Bootstrap(lambda x: x.mean(), few), "many": suq.Bootstrap(lambda x: x.mean(), many)}
    result = suq.quantify(
        lambda key, m: m["few"] + m["many"], submodels, key=0, instances=2000, stacks=1, replications=2
    )
    expected = 2 * scipy.stats.t.ppf(0.95, 4) * scipy.stats.sem(few)
    assert result.interval().width == pytest.approx(expected, rel=4 / np.sqrt(2 * 2000))
