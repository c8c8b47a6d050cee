import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal, stats

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.submodels.checks.columns import Column
from suq_jax.submodels.checks.fit import goodness_of_fit
from suq_jax.submodels.checks.independence import serial_dependence

rng = np.random.default_rng(0)
NARROW = rng.normal(10, 1, 200)
SERIES = signal.lfilter([1], [1, -0.6], rng.normal(size=1000))
SETS = 300


def assert_rarely_small(p_values):
    assert np.mean(np.array(p_values) < 0.05) < 0.05 + 4 * np.sqrt(0.05 * 0.95 / SETS)
    assert np.mean(np.array(p_values) < 0.5) > 0.2  # and not merely always large


@pytest.mark.parametrize("wrap", [suq.Bootstrap, suq.Posterior])
def test_a_wrong_family_is_named_measured_and_plotted(wrap, tmp_path):
    submodels = {"service": wrap(sm.Exponential(), NARROW)}
    with pytest.warns(suq.SuqWarning, match="'service': Exponential does not fit.*Try Empirical"):
        result = suq.quantify(lambda key, m: m["service"].mean, submodels, key=0, stacks=2, replications=2)
    distance = stats.kstest(NARROW, stats.expon(scale=NARROW.mean()).cdf).statistic
    assert result.diagnostics["service"]["fit_distance"] == pytest.approx(distance, abs=1 / 200)
    result.save(tmp_path / "result.parquet")
    loaded = suq.load(tmp_path / "result.parquet")
    ax = suq.report.plot_fit(loaded, "service", ax=Figure().add_subplot())
    shares, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(shares, np.histogram(NARROW, edges)[0] / 200)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.diff(stats.expon.cdf(edges, scale=NARROW.mean())))
    if wrap is suq.Bootstrap:
        loaded.report(tmp_path / "report.html")
        assert "service: Exponential against the data" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert wrap(sm.Exponential(), NARROW, check=False).draw(0, 64).diagnostics == {}


@pytest.mark.parametrize("rows", [10, 30, 5000])
def test_an_exponential_for_narrow_values_is_always_caught(rows):
    for values in np.random.default_rng(1).normal(10, 1, (30, rows)):
        (column,) = sm.Exponential().checked_columns(sm.ExponentialDistribution(1 / values.mean()), values)
        assert goodness_of_fit(column).p_value < 5e-4


@pytest.mark.parametrize("form", ["plain", "rounded", "censored", "counts"])
def test_p_values_allow_for_the_estimate_censoring_and_ties(form):
    generator = np.random.default_rng(2)
    p_values = []
    for _ in range(SETS):
        values = generator.poisson(3.0, 80) if form == "counts" else generator.exponential(3.0, 80)
        values = values.round() if form == "rounded" else values
        limits = generator.exponential(3.0, 80) if form == "censored" else np.inf
        data = (np.minimum(values, limits), values > limits)
        mean = data[0].sum() / (~data[1]).sum()
        if form == "counts":
            (column,) = sm.Poisson().checked_columns(sm.PoissonDistribution(mean), data[0])
        else:
            (column,) = sm.Exponential().checked_columns(sm.ExponentialDistribution(1 / mean), data)
        p_values.append(goodness_of_fit(column).p_value)
    assert_rarely_small(p_values)


def test_the_steps_are_kaplan_and_meiers():
    values, censored = NARROW.round(1), np.arange(200) % 3 == 0
    reference = stats.ecdf(stats.CensoredData.right_censored(values, censored)).sf
    np.testing.assert_allclose(Column(values, censored).steps.survival[1:], reference.probabilities)


def test_a_misfit_must_be_large_as_well_as_certain():
    generator = np.random.default_rng(3)
    slight = suq.Bootstrap(sm.Normal(), generator.gamma(100, size=100_000)).draw(0, 2)
    assert slight.diagnostics["fit_p"] < 1e-20
    tailed = np.append(generator.normal(size=97_000), generator.normal(3.2, 0.3, 3000))
    with pytest.warns(suq.SuqWarning, match="lie in the law's top 1%"):
        suq.Bootstrap(sm.Normal(), generator.permutation(tailed)).draw(0, 2)


def test_a_prior_that_holds_the_law_off_its_data_is_no_fault_of_the_family():
    diagnostics = suq.Posterior(sm.Normal(), NARROW, prior={"std": 3.0}).draw(0, 8).diagnostics
    assert diagnostics["fit_distance"] > 0.2
    assert diagnostics["fit_p"] > 0.001


def test_constant_values_are_checked_quietly():
    assert suq.Bootstrap(sm.Weibull(), np.full(30, 2.0)).draw(0, 8).diagnostics == {}


def test_the_checks_compile_nothing(compilations):
    suq.Bootstrap(sm.Gamma(), NARROW, check=False).draw(0, 8)
    compilations.clear()
    assert suq.Bootstrap(sm.Gamma(), NARROW).draw(0, 8).diagnostics["fit_p"] > 0.001
    assert not compilations


@pytest.mark.parametrize(
    ("submodel", "message"),
    [
        (suq.Bootstrap(sm.NegativeBinomial(), rng.binomial(10, 0.8, 200)), "NegativeBinomial does not fit"),
        (suq.Bootstrap(sm.GaussianCopula((sm.Normal(),) * 2), np.c_[NARROW, np.exp(NARROW)]), "fit column 1 of"),
        (suq.Bootstrap(sm.Conditional(sm.Normal()), (NARROW, NARROW + rng.exponential(size=200))), "adjusted"),
        (suq.Bootstrap(sm.PoissonArrivals([0, 1]), rng.poisson(10 * NARROW[:, None])), "the days' totals"),
        (
            suq.Posterior(sm.FamilyAverage((sm.Normal(), sm.LogNormal())), NARROW + 9 * (rng.random(200) < 0.5)),
            "likeliest",
        ),
        (suq.Bootstrap(sm.Normal(), np.append(NARROW, 1e4)), "Look for outliers"),
        (suq.Bootstrap(sm.Bernoulli(), [False] * 30), "no uncertainty. Use Posterior"),
        (suq.Bootstrap(lambda rows: rows.mean(), SERIES), "not independent"),
        (suq.Posterior(sm.Normal(), SERIES), "MovingBlocks"),
    ],
)
def test_every_kind_of_input_is_checked(submodel, message):
    with pytest.warns(suq.SuqWarning, match=message):
        submodel.draw(0, 8)


def test_dependence_is_measured_and_is_no_fault_under_a_scheme_for_it():
    # A mean's variance is (1 + 0.6) / (1 - 0.6) times that of independent rows. The narrowest band is rough.
    assert 2.5 < serial_dependence(Column(SERIES)).inflation < 8
    for scheme in (sm.MovingBlocks(), sm.Clusters(np.arange(1000) // 50)):
        assert set(suq.Bootstrap(sm.Normal(), SERIES, scheme=scheme).draw(0, 8).diagnostics) == {
            "fit_p",
            "fit_distance",
        }
    assert serial_dependence(Column(np.sort(SERIES))) is None


@pytest.mark.parametrize("form", ["heavy tails", "rare events", "dependent censoring"])
def test_independent_rows_pass(form):
    generator = np.random.default_rng(4)

    def column():
        if form != "dependent censoring":
            return Column(
                generator.standard_cauchy(300) if form == "heavy tails" else 1.0 * (generator.random(4000) < 0.01)
            )
        values, limits = generator.exponential(size=1000), np.exp(SERIES)
        return Column(np.minimum(values, limits), values > limits)

    assert_rarely_small([serial_dependence(column()).p_value for _ in range(SETS)])
