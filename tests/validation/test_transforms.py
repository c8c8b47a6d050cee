import numpy as np
import pandas as pd
import pytest
from scipy import stats

from suq_jax import SuqError
from suq_jax.validation import anderson_darling, control_chart, kolmogorov_smirnov, probability_transform


@pytest.mark.parametrize("decimals", [0, 8])
def test_plain_transform_is_the_ecdf(decimals):
    generator = np.random.default_rng(0)
    observed, simulated = (generator.normal(size=shape).round(decimals) for shape in (30, (30, 9)))
    expected = [stats.ecdf(row).cdf.evaluate(value) for value, row in zip(observed, simulated, strict=True)]
    np.testing.assert_allclose(probability_transform(observed, simulated), expected)


def test_interpolated_transform_on_each_branch():
    observed = [0.0, 1.0, 1.5, 2.0, 3.0, 4.0, 9.0, np.nan]
    found = probability_transform(observed, [[2, 4, 1, 2]] * 8, method="interpolated")
    steps = np.array([0, 1, 1.5, 3, 3.5, 4, 4, np.nan])
    np.testing.assert_allclose(found, 1 / 5 + 3 / 5 * steps / 4)


def test_randomized_transform_is_uniform_for_counts_and_two_replications():
    draws = np.random.default_rng(0).poisson(0.7, (20_000, 3))
    found = probability_transform(draws[:, 0], draws[:, 1:], method="randomized", key=0)
    assert stats.kstest(found, "uniform").statistic < stats.kstwo.isf(0.001, len(found))
    with pytest.raises(SuqError, match="needs a `key`"):
        probability_transform(draws[:, 0], draws[:, 1:], method="randomized")


def test_transform_has_the_form_of_the_observations():
    simulated = {"a": [[1, 2], [1, 2]], "b": [[1, 2], [3, 4]]}
    frame = pd.DataFrame({"a": [1.5, 3], "b": [0, 3]}, index=["mon", "tue"])
    expected = pd.DataFrame({"a": [0.5, 1], "b": [0, 0.5]}, index=frame.index)
    pd.testing.assert_frame_equal(probability_transform(frame, simulated), expected)
    pd.testing.assert_series_equal(probability_transform(frame["a"], simulated["a"]), expected["a"])
    assert probability_transform(frame.to_dict("list"), simulated)["b"].tolist() == [0, 0.5]


def test_a_float32_twin_ties_with_the_same_float64_observation():
    assert probability_transform([0.1], np.full((1, 4), 0.1, np.float32)) == 1


@pytest.mark.parametrize("decimals", [1, 8])
def test_uniformity_statistics_equal_scipy(decimals):
    values = np.random.default_rng(1).uniform(0.06, 0.94, (25, 3)).round(decimals)
    values[:4, 1] = np.nan
    ks, ad = kolmogorov_smirnov(values), anderson_darling(values)
    for kpi, column in enumerate(values.T):
        column = column[~np.isnan(column)]
        expected = stats.kstest(column, "uniform", method="exact")
        np.testing.assert_allclose([ks.statistic[kpi], ks.p_value[kpi]], [expected.statistic, expected.pvalue])
        fit = stats.goodness_of_fit(stats.uniform, column, known_params={"loc": 0, "scale": 1}, n_mc_samples=9)
        np.testing.assert_allclose(ad.statistic[kpi], fit.statistic)


@pytest.mark.parametrize(
    ("epochs", "expected"), [(8, [1.9436, 2.5166, 3.9293]), (200_000, [1.93296, 2.49237, 3.87813])]
)
def test_anderson_darling_critical_values(epochs, expected):
    found = [anderson_darling(np.full(epochs, 0.5), alpha=alpha).critical_value for alpha in (0.1, 0.05, 0.01)]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.99])
@pytest.mark.parametrize("test", [kolmogorov_smirnov, anderson_darling, control_chart])
def test_size_on_uniform_values(test, alpha):
    result = test(np.random.default_rng(2).random((10, 40_000)), alpha=alpha)
    size = 1 - (1 - alpha / 10) ** 10 if test is control_chart else alpha
    assert abs(result.rejected.mean() - size) < 4 * np.sqrt(size * (1 - size) / 40_000)


def test_a_transform_of_one_rejects_and_the_chart_has_the_published_limits():
    assert anderson_darling([0.2, 0.5, 1.0]).p_value == 0
    assert control_chart([0.5] * 9 + [0.0024]).rejected
    assert not control_chart([0.5] * 9 + [0.9974]).rejected
    assert control_chart([0.5] * 9 + [0.001]).p_value == pytest.approx(0.02)


@pytest.mark.parametrize("values", [[], [np.nan], [0.5, 1.2]])
def test_values_that_are_no_transform_are_refused(values):
    with pytest.raises(SuqError, match="`transformed`"):
        kolmogorov_smirnov(values)
