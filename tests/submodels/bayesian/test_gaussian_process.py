import math

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.core.pytree import take
from suq_jax.submodels.bayesian.gaussian_process.conditioning import ProcessPrior, condition, log_evidence
from suq_jax.submodels.bayesian.gaussian_process.hyperparameters import fit_prior
from suq_jax.submodels.bayesian.gaussian_process.kernels import Kernel

COUNT = 1000
rng = np.random.default_rng(0)
X, GRID = rng.uniform(0, 5, (30, 2)), rng.uniform(-1, 6, (6, 2))
SIGNAL = 1 + np.sin(X[:, 0]) * X[:, 1]
Y = SIGNAL + 0.1 * rng.normal(size=30)
KNOWN = {"lengthscales": [1.5, 3.0], "std": 2.0, "noise": 0.1, "mean": 0.0}


def reference(x=X, y=Y, smoothness=2.5, lengthscales=(1.5, 3.0), std=2.0, noise=0.1):
    kernel = std**2 * kernels.Matern(np.array(lengthscales), nu=smoothness)
    return GaussianProcessRegressor(kernel, alpha=noise**2 + 1e-6 * std**2, optimizer=None).fit(x, y)


def posterior(data=(X, Y), smoothness=2.5, **options):
    return suq.Posterior(sm.GaussianProcess(smoothness, features=256), data, capacity=64, **options)


def paths(instances, points):
    return np.array([take(instances, number)(points) for number in range(len(instances.noise))])


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5, math.inf])
def test_moments_and_evidence_are_scikit_learns_despite_padding(smoothness):
    exact, prior = (
        reference(X[:20], Y[:20], smoothness),
        ProcessPrior(Kernel(np.array([1.5, 3.0]), 4.0, smoothness), 0.0, 0.01),
    )

    @jax.jit
    def moments(x, y, weights):
        process = condition(prior, x, y, weights)
        return (
            process.mean(GRID),
            process.covariance(GRID, GRID),
            process.variance(GRID),
            log_evidence(prior, x, y, weights),
        )

    with jax.enable_x64(True):
        found = jax.device_get(moments(X, Y, np.arange(30) < 20))
    mean, covariance = exact.predict(GRID, return_cov=True)
    for part, wanted in zip(
        found, (mean, covariance, np.diag(covariance), exact.log_marginal_likelihood()), strict=True
    ):
        np.testing.assert_allclose(part, wanted, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("smoothness", "noise"), [(2.5, 0.1), (2.5, 0.0), (math.inf, 0.1)])
def test_sampled_functions_have_the_exact_joint_law(smoothness, noise):
    points = np.vstack([GRID, X[:2] + 0.05])
    mean, covariance = reference(smoothness=smoothness, noise=noise).predict(points, return_cov=True)
    draws = posterior(smoothness=smoothness, prior=KNOWN | {"noise": noise}).draw(0, COUNT)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (paths(draws.instances, points) - mean).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=4 / COUNT**0.5)
    np.testing.assert_allclose(np.cov(white), np.eye(len(points)), atol=4 * (2 / COUNT) ** 0.5)
    np.testing.assert_allclose(draws.estimate(points), mean, atol=1e-6)


def test_an_instance_is_one_function_in_a_loop_and_in_numpy():
    function = take(posterior((X + np.array([0, 1700]), Y), prior=KNOWN).draw(0, COUNT).instances, 3)
    points = np.tile(GRID + np.array([0, 1700]), (2, 1))
    in_loop = jax.jit(lambda f: jax.lax.map(f, points))(function)
    np.testing.assert_array_equal(in_loop[:6], in_loop[6:])
    np.testing.assert_allclose(in_loop, function(points), atol=0.01)
    assert np.std(function.sample(rng, 2000, given=points[0])) == pytest.approx(0.1, rel=4 / 4000**0.5)


def test_leave_one_out_error_is_that_of_refits():
    errors = [reference(np.delete(X, row, 0), np.delete(Y, row)).predict(X[[row]])[0] - Y[row] for row in range(30)]
    found = posterior(prior=KNOWN).draw(0, COUNT).diagnostics["loo_rmse"]
    assert found == pytest.approx(np.sqrt(np.mean(np.square(errors))))


def test_hyperparameters_maximise_the_evidence_times_the_documented_priors():
    centres, widths = np.log([*(X.std(axis=0) * 2**0.5), Y.std(), Y.std() / 10]), np.array([1.5, 1.5, 1.5, 2.5])

    def loss(z):
        scales = np.exp(centres + widths * z[:4])
        process = reference(
            y=Y - Y.mean() - 3 * Y.std() * z[4], lengthscales=scales[:2], std=scales[2], noise=scales[3]
        )
        return z @ z / 2 - process.log_marginal_likelihood()

    best = np.exp(centres + widths * optimize.minimize(loss, np.zeros(5)).x[:4])
    estimate = posterior().draw(0, COUNT).estimate
    kernel = estimate.function.kernel
    np.testing.assert_allclose([*kernel.lengthscales, kernel.variance**0.5, estimate.noise], best, rtol=0.01)
    with jax.enable_x64(True):
        traced = jax.device_get(jax.jit(fit_prior)(X, Y))
    np.testing.assert_allclose(
        [*traced.kernel.lengthscales, *np.sqrt([traced.kernel.variance, traced.noise])], best, rtol=0.01
    )


def test_a_wiggly_function_is_not_taken_for_noise():
    generator = np.random.default_rng(0)
    for key in range(6):
        x = np.column_stack([np.linspace(0, 6, 64), generator.random(64)])
        y = np.sin(10 * x[:, 0]) + 0.1 * generator.normal(size=64)
        assert posterior((x, y)).draw(key, 4).diagnostics["loo_r2"] > 0.5


def test_other_units_and_more_rows_compile_nothing(compilations):
    plain = posterior().draw(0, COUNT).estimate(GRID)
    compilations.clear()
    scaled = posterior((X * 1e4, Y * 1e-5)).draw(0, COUNT).estimate(GRID * 1e4)
    posterior().extended((GRID, 1 + np.sin(GRID[:, 0]) * GRID[:, 1])).draw(0, COUNT)
    assert compilations == []
    np.testing.assert_allclose(scaled * 1e5, plain, rtol=1e-3)


def test_unknown_hyperparameters_can_be_integrated_out(assert_follows):
    known = {name: value for name, value in KNOWN.items() if name != "noise"}
    logs = np.linspace(-9, 1, 150)
    density = [reference(noise=np.exp(log)).log_marginal_likelihood() for log in logs]
    cumulative = np.cumsum(np.exp(density) * stats.norm(np.log(Y.std() / 10), 2.5).pdf(logs))
    noises = posterior(prior=known, method="importance").draw(0, 300).instances.noise
    assert_follows(np.log(noises), lambda x: np.interp(x, logs + np.diff(logs)[0] / 2, cumulative / cumulative[-1]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: posterior(smoothness=2), "smoothness"),
        (lambda: posterior((X, X)), "one number per row"),
        (lambda: posterior((X, np.ones(30))), "no scale"),
        (lambda: posterior(prior={"noise": -1}), "at least 0"),
        (lambda: posterior(prior={"lengthscales": [1, 2, 3]}), r"shape \(3,\)"),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises(suq.SuqError, match=message):
        make().draw(0, 4)
