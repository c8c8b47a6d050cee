"""The distributions' and arrivals' posteriors, and their average, against closed forms and quadrature."""

import jax
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.core.pytree import take

COUNT = 1000
rng = np.random.default_rng(0)
VALUES, LIMITS = rng.gamma(3.0, 2.0, 12), rng.uniform(2.0, 10.0, 12)
CENSORED = np.minimum(VALUES, LIMITS), VALUES > LIMITS


def draw(model, data, key=0, **options):
    return suq.Posterior(model, data, capacity=512, **options).draw(key, COUNT)


def quadrature(family, values, censored=False):
    """The log evidence and the first parameter's distribution function, from the documented priors and SciPy."""
    level, step = np.log(values.mean()), 0.02
    spread, location = np.arange(-3, 4.5, step)[:, None], level + np.arange(-5, 7, step)
    law, width = {
        "Gamma": lambda: (stats.gamma(np.exp(spread), scale=np.exp(location - spread)), 4),
        "Weibull": lambda: (stats.weibull_min(np.exp(spread), scale=np.exp(location)), 2),
        "LogNormal": lambda: (stats.lognorm(np.exp(spread), scale=np.exp(location)), 2),
    }[family]()
    density = stats.norm(0, width).logpdf(spread) + stats.norm(level, 10).logpdf(location)
    with np.errstate(all="ignore"):
        for value, hidden in np.broadcast(values, censored):
            density += np.log(law.sf(value)) if hidden else law.logpdf(value)
    evidence = special.logsumexp(density)
    cumulative = np.exp(density - evidence).sum(axis=1).cumsum()
    return evidence + 2 * np.log(step), lambda x: np.interp(np.log(x), spread[:, 0] + step / 2, cumulative)


@pytest.mark.parametrize(("prior", "a", "b"), [(None, 0, 0), ({"rate": dist.Gamma(5, 20)}, 5, 20)])
def test_an_exponential_rate_counts_censored_time_but_not_censored_rows(prior, a, b, assert_follows):
    exact = stats.gamma(a + (~CENSORED[1]).sum(), scale=1 / (b + CENSORED[0].sum()))
    draws = draw(sm.Exponential(), CENSORED, prior=prior)
    assert_follows(draws.instances.rate, exact.cdf, worth=1)
    assert draws.estimate.rate == pytest.approx(exact.mean())
    assert "ess" not in draws.diagnostics


def test_a_prior_that_is_not_conjugate_is_sampled(assert_follows):
    # The data put the rate near 0.17, outside this prior.
    whole = stats.gamma(len(VALUES) + 1, scale=1 / VALUES.sum())
    draws = draw(sm.Exponential(), VALUES, prior={"rate": dist.Uniform(0.2, 0.5)})
    assert_follows(draws.instances.rate, lambda x: (whole.cdf(x) - whole.cdf(0.2)) / (whole.cdf(0.5) - whole.cdf(0.2)))


def test_a_prior_cut_to_the_parameters_range_gives_the_evidence_of_what_is_left():
    whole, cut = (draw(sm.Exponential(), VALUES, prior={"rate": dist.Uniform(low, 0.5)}) for low in (0.0, -1.5))
    exact = np.log(2 * special.gammainc(13, 0.5 * VALUES.sum()) * special.gamma(13) / VALUES.sum() ** 13)
    for draws in (whole, cut):
        assert abs(draws.diagnostics["log_evidence"] - exact) < 4 / draws.diagnostics["ess"] ** 0.5


@pytest.mark.parametrize(("family", "values"), [(sm.Normal(), VALUES), (sm.LogNormal(), np.exp(VALUES))])
def test_normal_families_give_students_and_the_chi_square_law(family, values, assert_follows):
    mean, std = jax.tree.leaves(draw(family, values).instances)
    assert_follows(mean, stats.t(11, VALUES.mean(), stats.sem(VALUES)).cdf, worth=1)
    assert_follows(11 * VALUES.var(ddof=1) / std**2, stats.chi2(11).cdf, worth=1)


def test_a_normal_prior_with_a_known_spread_is_conjugate(assert_follows):
    draws = draw(sm.Normal(), VALUES, prior={"mean": dist.Normal(1, 0.5), "std": 3}, method="exact")
    precision = 1 / 0.5**2 + 12 / 3**2
    exact = stats.norm((1 / 0.5**2 + VALUES.sum() / 3**2) / precision, precision**-0.5)
    assert_follows(draws.instances.mean, exact.cdf, worth=1)
    np.testing.assert_array_equal(draws.instances.std, 3)


def test_a_censored_gamma_agrees_with_quadrature(assert_follows):
    assert 2 <= CENSORED[1].sum() <= 8
    evidence, cdf = quadrature("Gamma", *CENSORED)
    draws = draw(sm.Gamma(), CENSORED)
    assert_follows(draws.instances.shape, cdf)
    assert abs(draws.diagnostics["log_evidence"] - evidence) < 4 / draws.diagnostics["ess"] ** 0.5


@pytest.mark.parametrize("family", [sm.Gamma(), sm.Weibull()], ids=repr)
@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_units_do_not_matter(family, unit):
    plain, scaled = draw(family, VALUES).estimate, draw(family, VALUES * unit).estimate
    np.testing.assert_allclose([scaled.shape, scaled.scale / unit], [plain.shape, plain.scale], rtol=1e-3)


@pytest.mark.parametrize("law", [sm.GammaDistribution(0.05, 3.0), sm.GammaDistribution(1e8, 1e-3)], ids=repr)
def test_extreme_shapes_are_recovered(law):
    shapes = np.log(draw(sm.Gamma(), law.sample(np.random.default_rng(1), 500)).instances.shape)
    assert abs(shapes.mean() - np.log(law.shape)) < 4 * shapes.std() < 0.3


def test_empirical_weights_are_dirichlet(assert_follows):
    instances = draw(sm.Empirical(), VALUES).instances
    assert_follows(instances.cumulative[:, 0], stats.beta(1, 11).cdf, worth=1)


class TestArrivals:
    learner = sm.PoissonArrivals([0, 10, 30])
    counts = np.array([[3, 0], [5, 0], [2, 0]])

    @pytest.mark.parametrize("method", ["exact", "importance"])
    def test_rates_are_gamma(self, method, assert_follows):
        exposure, prior = np.array([[1, 1], [1, 0.5], [0.5, 0]]), {"rates": dist.Gamma(np.array([2, 3]), 4)}
        rates = draw(self.learner, (self.counts, exposure), prior=prior, method=method).instances.rates
        assert_follows(rates[:, 0], stats.gamma(2 + 10, scale=1 / (4 + 25)).cdf)
        assert_follows(rates[:, 1], stats.gamma(3, scale=1 / (4 + 30)).cdf)

    def test_the_default_prior_keeps_the_total_and_leaves_a_quiet_period_uncertain(self):
        counts = np.random.default_rng(0).poisson(0.3, (1, 96))
        draws = draw(sm.PoissonArrivals(np.arange(97)), counts)
        assert draws.estimate.rates.sum() == pytest.approx(counts.sum())
        assert (draws.instances.rates.std(axis=0) > 0.1).all()
        assert draws.observations == counts.sum()

    def test_a_short_burst_keeps_its_rate(self):
        rates = draw(sm.PoissonArrivals([0, 1, 1000]), np.array([[100, 0]])).estimate.rates
        assert rates[0] == pytest.approx(100, abs=1)
        assert rates @ [1, 999] == pytest.approx(100)

    def test_a_prior_that_drains_a_busy_period_warns(self):
        with pytest.warns(suq.SuqWarning, match="Period 3 saw 50 arrivals.*prior on 'rates'"):
            draw(sm.PoissonArrivals(np.arange(97)), 50 * np.eye(96)[[3]])

    def test_times_with_their_days_are_counted_by_day(self):
        from_times = draw(self.learner, (np.ones(10), np.repeat([7, 8, 9], self.counts[:, 0])))
        np.testing.assert_array_equal(from_times.instances.rates, draw(self.learner, self.counts).instances.rates)

    def test_days_that_vary_too_much_warn(self):
        generator = np.random.default_rng(0)
        assert draw(self.learner, generator.poisson(100, (200, 2))).diagnostics["dispersion"] == pytest.approx(
            1, abs=0.4
        )
        with pytest.warns(suq.SuqWarning, match="too narrow. Bootstrap the days"):
            draw(self.learner, generator.poisson(generator.gamma(25, 4, (20, 1)), (20, 2)))


class TestFamilyAverage:
    average = sm.FamilyAverage()

    def weights(self, draws):
        return np.array([value for name, value in draws.diagnostics.items() if name.startswith("weight_")])

    def test_evidences_and_weights_agree_with_quadrature(self, assert_follows):
        log_rates = np.arange(-8, 4, 0.01)
        density = stats.norm(-np.log(VALUES.mean()), 10).logpdf(log_rates) + 12 * log_rates
        exact = {"Exponential": special.logsumexp(density - np.exp(log_rates) * VALUES.sum()) + np.log(0.01)}
        draws = draw(self.average, VALUES)
        for name, law in zip(draws.instances.names[1:], draws.instances.candidates[1:], strict=True):
            exact[name], cdf = quadrature(name, VALUES)
            assert_follows(law.sigma if name == "LogNormal" else law.shape, cdf)
        found = [draws.diagnostics[f"log_evidence_{name}"] for name in exact]
        error = draws.diagnostics["ess"] ** -0.5
        np.testing.assert_allclose(found, list(exact.values()), atol=4 * error, rtol=0)
        np.testing.assert_allclose(self.weights(draws), special.softmax(list(exact.values())), rtol=6 * error)
        assert stats.chisquare(np.bincount(draws.instances.index, minlength=4), COUNT * self.weights(draws))[1] > 0.001
        assert draws.estimate is None

    def test_weights_do_not_depend_on_the_units(self):
        np.testing.assert_allclose(*(self.weights(draw(self.average, VALUES * u)) for u in (1, 3.6e6)), rtol=1e-3)

    def test_families_that_coincide_get_equal_weight(self):
        # At a coefficient of variation of 1% these three are all but the same law, so only priors could part them.
        values = stats.norm(100, 1).ppf((np.arange(12) + 0.5) / 12)
        weights = self.weights(draw(sm.FamilyAverage((sm.Normal(), sm.Gamma(), sm.LogNormal())), values))
        np.testing.assert_allclose(weights, 1 / 3, atol=0.02)

    def test_prior_probabilities_multiply_the_evidence(self):
        tilted = self.weights(draw(self.average, VALUES)) * [0.7, 0.1, 0.1, 0.1]
        found = self.weights(draw(sm.FamilyAverage(probabilities=(0.7, 0.1, 0.1, 0.1)), VALUES))
        np.testing.assert_allclose(found, tilted / tilted.sum())

    def test_the_true_family_leads_on_lognormal_data(self):
        data_sets = np.random.default_rng(0).lognormal(3.0, 1.0, (10, 500))
        posteriors = (suq.Posterior(self.average, values, capacity=512) for values in data_sets)
        assert all(posterior.draw(0, 64).diagnostics["weight_LogNormal"] > 0.5 for posterior in posteriors)

    def test_weights_come_by_name(self):
        weights = self.average.weights(np.random.default_rng(0).weibull(3.0, 512), key=0)
        assert list(weights) == ["Exponential", "Gamma", "LogNormal", "Weibull"]
        assert sum(weights.values()) == pytest.approx(1)
        assert max(weights, key=weights.get) == "Weibull"

    def test_an_instance_keeps_to_its_family(self):
        instances = take(draw(self.average, VALUES).instances, slice(20))
        traced = jax.jit(jax.vmap(lambda law: (law.log_prob(5.0), law.mean)))(instances)
        assert len(set(instances.index)) > 1
        for number, index in enumerate(instances.index):
            law = take(instances.candidates[index], number)
            np.testing.assert_allclose(take(traced, number), (law.log_prob(5.0), law.mean), rtol=1e-4)
            assert take(instances, number).quantile(0.3) == law.quantile(0.3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: draw(sm.Gamma(), [2.0, 2.0]), "every uncensored value is 2.*prior on 'shape'"),
        (lambda: draw(sm.Normal(), [2.0]), "prior on 'std'"),
        (lambda: draw(sm.Exponential(), [0.0]), "prior on 'rate'"),
        (lambda: draw(sm.Gamma(), [-1.0, 2.0]), "positive"),
        (lambda: draw(sm.Gamma(), VALUES, prior={"shap": 1.0}), "Did you mean 'shape'"),
        (lambda: draw(sm.Gamma(), VALUES, prior={"shape": -1.0}), "known value"),
        (lambda: draw(sm.Gamma(), VALUES, prior={"shape": stats.gamma(2)}), "NumPyro distribution"),
        (lambda: draw(sm.Gamma(), VALUES, prior={"shape": dist.Poisson(3)}), "continuous"),
        (lambda: draw(sm.Gamma(), VALUES, prior={"shape": dist.Gamma(np.ones(3))}), r"has shape \(3,\)"),
        (lambda: draw(sm.Gamma(), VALUES, method="exact"), "`method` must be one of"),
        (lambda: draw(sm.Normal(), CENSORED, method="exact"), "rule out"),
        (lambda: draw(sm.Empirical(), VALUES, prior={"a": 1}), "takes no `prior`"),
        (lambda: draw(sm.PoissonArrivals([0, 1]), (np.zeros((1, 1)),) * 2), "never observed"),
        (lambda: sm.FamilyAverage((sm.Gamma(), sm.Gamma())), "different families"),
        (lambda: sm.FamilyAverage((sm.Gamma(), sm.Empirical())), "A family with a posterior"),
        (lambda: sm.FamilyAverage(probabilities=(1, 1, 1, 1)), "add up to 1"),
        (
            lambda: suq.Posterior(sm.FamilyAverage((sm.Exponential(), sm.Weibull())), VALUES, capacity=512).estimate(),
            "No one instance",
        ),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises(suq.SuqError, match=message):
        make()
