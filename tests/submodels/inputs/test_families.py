import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from suq_jax import SuqError, SuqWarning
from suq_jax import submodels as sm

rng = np.random.default_rng(0)
VALUES, LIMITS = rng.gamma(2.0, 3.0, 200), rng.exponential(5.0, 200) * (rng.random(200) < 0.8)
CENSORED = (np.minimum(VALUES, LIMITS), VALUES > LIMITS)
SCIPY = {
    sm.Normal(): stats.norm,
    sm.Exponential(): lambda rate: stats.expon(scale=1 / rate),
    sm.Gamma(): lambda shape, scale: stats.gamma(shape, scale=scale),
    sm.LogNormal(): lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    sm.Weibull(): lambda shape, scale: stats.weibull_min(shape, scale=scale),
}
each_family = pytest.mark.parametrize("family", SCIPY, ids=repr)


def fit(learner, data, **options):
    """The estimate, by the program that the other tests compile too."""
    return sm.Bootstrap(learner, data, check=False, **options).draw(0, 8).estimate


@each_family
@pytest.mark.parametrize("censoring", [False, True])
def test_fit_maximises_scipys_likelihood(family, censoring):
    values, censored = CENSORED if censoring else (VALUES, np.zeros(200, bool))

    def loss(logs):
        law = SCIPY[family](*np.exp(logs))
        return -law.logpdf(values[~censored]).sum() - law.logsf(values[censored]).sum()

    best = optimize.minimize(loss, np.zeros(family.parameters), method="Nelder-Mead", options={"xatol": 1e-7})
    found = fit(family, CENSORED if censoring else VALUES)
    np.testing.assert_allclose(jax.tree.leaves(found), np.exp(best.x), rtol=1e-5)


@each_family
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_units_do_not_matter(family, unit):
    scaled, plain = fit(family, (CENSORED[0] * unit, CENSORED[1])), fit(family, CENSORED)
    np.testing.assert_allclose(scaled.quantile([0.1, 0.9]) / unit, plain.quantile([0.1, 0.9]), rtol=1e-5)


@pytest.mark.parametrize("family", [sm.Normal(), sm.Gamma(), sm.LogNormal()], ids=repr)
def test_a_large_offset_keeps_the_spread(family):
    low, high = fit(family, 1e7 + VALUES).quantile(stats.norm.cdf([0, 1]))
    np.testing.assert_allclose([low - 1e7, high - low], [VALUES.mean(), VALUES.std()], rtol=1e-3)


def test_fit_can_be_traced_in_float32():
    found = jax.jit(sm.Weibull().fit)(jax.random.key(0), (CENSORED[0] * 1e9, CENSORED[1]), np.ones(200))
    wanted = fit(sm.Weibull(), CENSORED)
    np.testing.assert_allclose([found.shape, found.scale / 1e9], [wanted.shape, wanted.scale], rtol=1e-3)


@each_family
def test_constant_resamples_are_usable(family):
    drawn = sm.Bootstrap(family, [2.0, 2.0, 2.0, 5.0]).draw(0, 8).instances
    assert np.isclose(drawn.mean, 2).any()
    rng = np.random.default_rng(0)
    assert np.isfinite([drawn.sample(rng), drawn.sample_remaining(rng, 1.0), drawn.log_prob(2.0), drawn.cdf(2.0)]).all()


def test_long_rounded_data_merge_into_the_same_fit():
    values = np.ceil(np.random.default_rng(1).gamma(2.0, 30.0, 6000))
    merged = sm.Bootstrap(sm.Normal(), values, check=False).draw(0, 8)
    np.testing.assert_allclose(merged.instances.mean, sm.Bootstrap(np.mean, values).draw(0, 8).instances)


def test_empirical_is_kaplan_meier():
    values, censored = np.append(np.ceil(CENSORED[0][1:]), 99), np.append(CENSORED[1][1:], False)
    reference = stats.ecdf(stats.CensoredData.right_censored(values, censored)).cdf
    grid = np.arange(0.5, 101)
    np.testing.assert_allclose(fit(sm.Empirical(), (values, censored)).cdf(grid), reference.evaluate(grid))
    with pytest.warns(SuqWarning, match="understates the mean"):
        assert fit(sm.Empirical(), (values, censored | (values == 99))).cdf(99.0) == 1


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"censored": CENSORED[1], "wait": CENSORED[0]}),
        {"wait": CENSORED[0][:, None], "censored": CENSORED[1].astype(int)},
        (pd.Series(CENSORED[0], dtype="Float64", index=range(200, 0, -1)), list(CENSORED[1])),
    ],
)
def test_data_may_come_in_any_container(data):
    assert fit(sm.Exponential(), data).rate == pytest.approx((~CENSORED[1]).sum() / CENSORED[0].sum())


@pytest.mark.parametrize(
    ("family", "data", "message"),
    [
        (sm.Gamma(), [1.0, -2.0, 3.0], "Gamma needs positive values.*-2.0 in row 1"),
        (sm.LogNormal(), [1.0, 0.0], "LogNormal needs positive values"),
        (sm.Exponential(), [1.0, -1.0], "at least 0"),
        (sm.Exponential(), [0.0, 0.0], "rate is infinite"),
        (sm.Weibull(), ([1.0, 2.0], [True, True]), "Every value is censored"),
        (sm.Weibull(), ([1.0, 2.0], [0, 2]), "True or False"),
        (sm.Normal(), np.ones((4, 2)), "one number per row"),
        (sm.Normal(), {"a": [1, 2], "b": [1, 2]}, "one column"),
        (sm.Gamma(), (np.arange(1.0, 21), np.arange(20) > 0), r"of 8 refits failed\. Every value is censored"),
    ],
)
def test_bad_values_are_refused(family, data, message):
    with pytest.raises(SuqError, match=message):
        fit(family, data)
