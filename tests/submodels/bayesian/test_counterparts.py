"""What every Bayesian counterpart promises, and the regressions and copula against independent answers."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import special, stats
from sklearn import linear_model, model_selection

import suq_jax as suq
from experiments.common.scikit_peers import scikit_logistic
from suq_jax import submodels as sm
from suq_jax.core.pytree import take
from suq_jax.submodels.bayesian.models.counterparts import COUNTERPARTS
from suq_jax.submodels.bayesian.models.logistic import _Contrasts
from suq_jax.submodels.data import as_rows, take_rows

COUNT, ROWS = 1000, 300
rng = np.random.default_rng(0)
X, POINT = rng.normal([0, 500], [1, 2], (ROWS, 2)), np.array([0.5, 501.0])
Y = 2 * X[:, 0] - X[:, 1] + rng.normal(size=ROWS)
LABELS = (rng.random(ROWS) < special.expit(1.5 * X[:, 0])).astype(int)
DURATIONS = sm.CopulaDistribution((sm.GammaDistribution(5.0, 0.9), sm.WeibullDistribution(2.0, 4.0)), 0.7)
(PATIENCE, HANDLE), OFFERED = DURATIONS.sample(rng, ROWS).T, rng.exponential(6.0, ROWS) * (rng.random(ROWS) < 0.8)
CONTACTS = sm.contact_durations(np.minimum(PATIENCE, OFFERED), HANDLE, PATIENCE > OFFERED)


def unconditional(instance, key):
    return instance.sample(key, (200,)).mean()


def at(point):
    return lambda instance, key: instance.sample(key, (200,), given=point).mean()


@dataclasses.dataclass
class Case:
    model: object
    data: object
    truth: float
    use: Callable = unconditional
    method: str | None = None
    capacity: int = 512

    def posterior(self, rows=ROWS):
        data = take_rows(self.data, np.arange(min(rows, len(jax.tree.leaves(self.data)[0]))))
        return suq.Posterior(self.model, data, method=self.method, capacity=self.capacity)


CASES = {
    "Normal": Case(sm.Normal(), rng.normal(3, 2, ROWS), 3),
    "Exponential": Case(sm.Exponential(), rng.exponential(3, ROWS), 3),
    "Gamma": Case(sm.Gamma(), rng.gamma(2, 1.5, ROWS), 3),
    "LogNormal": Case(sm.LogNormal(), rng.lognormal(1, 0.5, ROWS), np.exp(1.125)),
    "Weibull": Case(sm.Weibull(), rng.weibull(2, ROWS), np.pi**0.5 / 2),
    "Empirical": Case(sm.Empirical(), rng.random(ROWS), 0.5),
    "FamilyAverage": Case(sm.FamilyAverage(), rng.gamma(2, 1.5, ROWS), 3),
    "PoissonArrivals": Case(
        sm.PoissonArrivals([0, 50, 100]),
        rng.poisson([150, 50], (ROWS, 2)),
        200,
        lambda process, key: (process.sample(key, (100, 300)) < np.inf).sum() / 100,
    ),
    "GaussianCopula": Case(sm.GaussianCopula((sm.Gamma(), sm.Weibull())), CONTACTS, DURATIONS.mean.mean()),
    "Linear": Case(sm.Linear(), (X, Y), -500, at(POINT)),
    "Polynomial": Case(sm.Polynomial(2), (X[:, 0], X[:, 0] ** 2 + rng.normal(size=ROWS)), 0.25, at(0.5)),
    "Logistic": Case(sm.Logistic(), (X, LABELS), special.expit(0.75), at(POINT)),
    "Conditional": Case(
        sm.Conditional(sm.Gamma()), (X, rng.gamma(4, np.exp(X[:, 0]))), 4 * np.exp(0.5), at(POINT), "importance"
    ),
    "GaussianProcess": Case(sm.GaussianProcess(features=256), (X[:60], Y[:60]), -500, at(POINT), capacity=64),
    "Poisson": Case(sm.Poisson(), rng.poisson(3, ROWS), 3),
    "NegativeBinomial": Case(sm.NegativeBinomial(), rng.negative_binomial(3, 0.5, ROWS), 3),
    "Bernoulli": Case(sm.Bernoulli(), rng.random(ROWS) < 0.3, 0.3),
    "Categorical": Case(sm.Categorical(3), rng.integers(3, size=ROWS), 1),
    "Beta": Case(sm.Beta(), rng.beta(2, 6, ROWS), 0.25),
}
every_case = pytest.mark.parametrize("name", CASES)


@pytest.fixture(scope="module")
def result():
    def simulator(key, models):
        keys = jax.random.split(key, len(CASES))
        return {name: case.use(models[name], own) for own, (name, case) in zip(keys, CASES.items(), strict=True)}

    submodels = {name: case.posterior() for name, case in CASES.items()}
    return suq.quantify(simulator, submodels, key=0, instances=64, stacks=4, replications=8)


def test_the_cases_cover_every_counterpart():
    assert set(CASES) == {learner.__name__ for learner in COUNTERPARTS} | {"FamilyAverage", "GaussianProcess"}


@every_case
def test_a_simulator_sees_the_truth_and_blames_the_right_submodel(name, result):
    interval = result.interval(0.999, kpi=name)
    assert interval.low < CASES[name].truth < interval.high < interval.low + 4 + 0.05 * abs(CASES[name].truth)
    assert result.attribution(kpi=name)["share"].drop("noise").idxmax() == name


@every_case
def test_growing_data_compile_nothing_and_instances_work_in_numpy(name, result, compilations):
    case = CASES[name]
    draws = case.posterior(50).extended(take_rows(case.data, np.arange(50, 55))).draw(1, 64)
    assert compilations == []
    output = case.use(take(draws.instances, 5), np.random.default_rng(0))
    assert np.isfinite(output)
    assert not isinstance(output, jax.Array)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if hasattr(case.model, "fit")])
def test_instances_are_those_of_the_bootstrap(name, result):
    case = CASES[name]
    learner, rows = case.model.prepare(as_rows(case.data))
    rows = take_rows(rows, np.arange(case.capacity) % ROWS)
    fitted = jax.eval_shape(learner.fit, jax.random.key(0), rows, np.ones(case.capacity))
    draws = case.posterior().draw(0, 64)
    for instance in (draws.estimate, take(draws.instances, 0)):
        assert jax.tree.structure(instance) == jax.tree.structure(fitted)
        assert list(map(np.shape, jax.tree.leaves(instance))) == [leaf.shape for leaf in jax.tree.leaves(fitted)]


def test_the_copula_recovers_censored_parameters():
    drawn = np.array(jax.tree.leaves(CASES["GaussianCopula"].posterior().draw(0, 64).instances))
    np.testing.assert_array_less(abs(drawn.mean(axis=1) - jax.tree.leaves(DURATIONS)), 4 * drawn.std(axis=1))
    np.testing.assert_array_less(drawn.std(axis=1), 0.2 * drawn.mean(axis=1))


def test_a_copula_of_three_has_the_exact_posterior_of_its_correlations():
    correlation = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
    values = np.random.default_rng(1).multivariate_normal(np.zeros(3), correlation, ROWS)
    prior = {f"{index}.mean": 0 for index in range(3)}
    drawn = suq.Posterior(sm.GaussianCopula([sm.Normal()] * 3), values, prior=prior).draw(0, COUNT).instances
    pairs = np.triu_indices(3, 1)
    fisher = np.arctanh(drawn.correlation[:, *pairs]) * ROWS**0.5
    # Weighted by det(R)**2, inverse Wishart draws have a prior that is flat in R and in the logs of the spreads.
    covariances = stats.invwishart(ROWS, values.T @ values).rvs(10 * COUNT, random_state=0)
    spreads = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    matrices = covariances / spreads[:, :, None] / spreads[:, None]
    exact = np.average(np.arctanh(matrices[:, *pairs]), axis=0, weights=np.linalg.det(matrices) ** 2)
    np.testing.assert_allclose(fisher.mean(axis=0), exact * ROWS**0.5, atol=4 * (2 / COUNT) ** 0.5)
    np.testing.assert_allclose(fisher.std(axis=0), 1, atol=4 / COUNT**0.5)


@pytest.mark.parametrize("learner", [sm.Linear(), sm.Polynomial(2)], ids=repr)
def test_a_regressions_prediction_has_students_law(learner, assert_follows):
    x, point = (X[:12], POINT) if learner == sm.Linear() else (X[:12, 1], 501.0)
    columns = (x - point) if learner == sm.Linear() else (x - point)[:, None] ** [1, 2]
    design = np.column_stack([np.ones(12), columns])
    fit, squares = np.linalg.lstsq(design, Y[:12])[:2]
    exact = stats.t(9, fit[0], np.sqrt(squares[0] / 9 * np.linalg.inv(design.T @ design)[0, 0]))
    draws = suq.Posterior(learner, (x, Y[:12]), capacity=512).draw(0, COUNT)
    assert_follows([take(draws.instances, number)(point) for number in range(COUNT)], exact.cdf, worth=1)
    assert_follows(squares[0] / draws.instances.noise**2, stats.chi2(9).cdf, worth=1)
    assert draws.estimate(point) == pytest.approx(fit[0])


def test_priors_on_a_regression_give_the_ridge_posterior(assert_follows):
    prior = {"weights": dist.Normal(0, 0.5), "intercept": dist.Normal(0, 100), "noise": 1.0}
    design = np.column_stack([np.ones(20), X[:20]])
    covariance = np.linalg.inv(design.T @ design + np.diag([100**-2, 4, 4]))
    mean, place = covariance @ design.T @ Y[:20], np.array([1, *POINT])
    drawn = suq.Posterior(sm.Linear(), (X[:20], Y[:20]), prior=prior, method="importance").draw(0, COUNT).instances
    assert_follows(drawn.weights[:, 1], stats.norm(mean[2], covariance[2, 2] ** 0.5).cdf)
    predictions = [take(drawn, number)(POINT) for number in range(COUNT)]
    assert_follows(predictions, stats.norm(place @ mean, (place @ covariance @ place) ** 0.5).cdf)


def test_collinear_features_and_several_exact_responses_are_usable():
    features = np.column_stack([X[:, 0], 2 * X[:, 0], np.ones(ROWS)])
    draws = suq.Posterior(sm.Linear(), (features, np.column_stack([3 * X[:, 0], np.zeros(ROWS)]))).draw(0, 8)
    np.testing.assert_allclose(take(draws.instances, 0)([1, 2, 1]), [3, 0], atol=1e-9)
    with pytest.raises(suq.SuqError, match="nothing to estimate the noise"):
        suq.Posterior(sm.Linear(), (X[:3], Y[:3]), capacity=512).draw(0, 8)


def test_leave_one_out_error_is_that_of_refits():
    x, y = X[:40], Y[:40]
    held_out = model_selection.cross_val_predict(linear_model.LinearRegression(), x, y, cv=40)
    found = [suq.Posterior(sm.Linear(), (x, y), capacity=512).draw(key, 8).diagnostics["loo_rmse"] for key in range(20)]
    # The error in the sample is 8% lower.
    assert np.mean(found) == pytest.approx(np.sqrt(np.mean((held_out - y) ** 2)), rel=0.02)


def test_logistic_agrees_with_the_large_sample_law(assert_follows):
    design = np.column_stack([np.ones(ROWS), X - POINT])
    fit = scikit_logistic(1e-6, tol=1e-10, fit_intercept=False).fit(design, LABELS)
    weights = fit.predict_proba(design).prod(axis=1)
    error = np.linalg.inv((weights * design.T) @ design)[0, 0] ** 0.5
    draws = CASES["Logistic"].posterior().draw(0, 100)
    assert_follows(
        [np.diff(take(draws.instances, n).logits(POINT)) for n in range(100)],
        stats.norm(fit.coef_[0, 0], error).cdf,
        worth=1,
    )
    assert draws.diagnostics["loo_accuracy"] == pytest.approx(fit.score(design, LABELS), abs=0.02)


@pytest.mark.parametrize("classes", [2, 4])
def test_the_logistic_prior_favours_no_class(classes):
    contrasts, against_first = rng.normal(size=(5, classes - 1)), np.eye(classes)[1:] - np.eye(classes)[0]
    exact = stats.multivariate_normal(np.ones(classes - 1), 4 * against_first @ against_first.T if classes > 2 else 4)
    found = jax.jit(lambda x: _Contrasts(1.0, np.full(classes - 1, 2.0)).log_prob(x))(contrasts)
    np.testing.assert_allclose(found, exact.logpdf(contrasts), rtol=1e-5)


@pytest.mark.parametrize("labels", [X[:, 0] > 0, np.zeros(ROWS)], ids=["separable", "one class"])
def test_degenerate_labels_give_usable_classifiers(labels):
    draws = suq.Posterior(sm.Logistic(), (X, labels), capacity=512).draw(0, 64)
    assert min(np.mean(take(draws.instances, number)(X) == labels) for number in range(64)) > 0.95
