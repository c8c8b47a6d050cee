import numpy as np
import pytest
import scipy.optimize

from suq_jax.analysis.runs import Cells, Runs
from suq_jax.analysis.variance import components, minque
from suq_jax.simulation.designs.hypercube import stacked_hypercubes


def cells_of(design, means):
    zeros = np.zeros(len(means))
    return Cells(design, np.ones(len(means), int), means, zeros)


@pytest.fixture
def unbalanced():
    rng = np.random.default_rng(0)
    design = stacked_hypercubes(rng, [12, 9, 20], 120)[rng.random(120) < 0.8]
    effects = [scale * rng.normal(size=20)[column] for scale, column in zip([2, 1, 0.7], design.T, strict=True)]
    kernels = [*((column[:, None] == column) * 1.0 for column in design.T), np.eye(len(design))]
    return design, sum(effects) + rng.normal(size=len(design)), kernels


def test_equals_the_maximum_of_the_restricted_likelihood(unbalanced, monkeypatch):
    design, y, kernels = unbalanced
    contrasts = np.linalg.svd(np.ones((1, len(y))))[2][1:]

    def deviance(log_variances):
        covariance = contrasts @ np.tensordot(np.exp(log_variances), kernels, 1) @ contrasts.T
        return np.linalg.slogdet(covariance)[1] + contrasts @ y @ np.linalg.solve(covariance, contrasts @ y)

    expected = np.exp(scipy.optimize.minimize(deviance, np.zeros(4)).x)
    monkeypatch.setattr(minque, "TOLERANCE", 1e-7)
    np.testing.assert_allclose(components.fit_components(cells_of(design, y)).variances, expected, rtol=1e-3)


def test_the_one_pass_estimate_solves_the_moment_equations(unbalanced, monkeypatch):
    design, y, kernels = unbalanced
    centring = np.eye(len(y)) - 1 / len(y)
    forms = [centring @ kernel @ centring for kernel in kernels]
    expected = np.linalg.solve([[np.trace(f @ k) for k in kernels] for f in forms], [y @ f @ y for f in forms])
    monkeypatch.setattr(components, "MAX_REML_LEVELS", 0)
    np.testing.assert_allclose(components.fit_components(cells_of(design, y)).unconstrained, expected, rtol=1e-8)


def test_a_full_factorial_gives_the_two_way_anova_estimates():
    rng = np.random.default_rng(1)
    table = 2 * rng.normal(size=(6, 1)) + 2 * rng.normal(size=8) + rng.normal(size=(6, 8))
    residual = ((table - table.mean(0) - table.mean(1)[:, None] + table.mean()) ** 2).sum() / 35
    expected = [table.mean(1).var(ddof=1) - residual / 8, table.mean(0).var(ddof=1) - residual / 6, residual]
    fit = components.fit_components(cells_of(np.array(list(np.ndindex(6, 8))), table.ravel()))
    np.testing.assert_allclose(fit.variances, expected, rtol=1e-6)


@pytest.mark.parametrize("most_levels", [800, 0], ids=["REML", "one pass"])
@pytest.mark.parametrize("block", [4, 48], ids=["blocks", "every configuration"])
def test_shared_noise_is_removed_as_by_products_of_different_replications(block, most_levels, monkeypatch):
    """Noise that is tied to the instances as well as the streams, against the formula with dense matrices."""
    rng = np.random.default_rng(2)
    design = stacked_hypercubes(rng, [12, 12], 48)
    blocks = np.arange(48) // block
    first, second = (rng.normal(size=12)[column] for column in design.T)
    outputs = (2 * first + second)[:, None] + np.exp(first)[:, None] * rng.normal(size=(48, 5))[blocks]
    streams = (5 * blocks[:, None] + np.arange(5)).ravel()
    cells = Runs((), design[None], np.full(48, 5), {"y": outputs.reshape(1, -1)}, streams).cells("y", 0)
    monkeypatch.setattr(components, "MAX_REML_LEVELS", most_levels)

    same_block = (blocks[:, None] == blocks) * 1.0
    kernels = [*((column[:, None] == column) * 1.0 for column in design.T), np.eye(48)]
    if most_levels:
        _, variances, residual = minque.reml(
            list(design.T), blocks if block < 48 else None, cells.means - cells.means.mean(), cells.shared_noise, 3
        )
        inverse = np.linalg.inv(residual * np.eye(48) + sum(map(np.multiply, variances, [*kernels[:2], same_block])))
        weights = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    else:
        weights = np.eye(48) - same_block / block
    products = np.outer(outputs.sum(1), outputs.sum(1)) - outputs @ outputs.T
    unbiased = np.where(same_block, products / (5 * 4), np.outer(cells.means, cells.means))
    forms = [weights @ kernel @ weights for kernel in kernels]
    expected = np.linalg.solve([[np.sum(f * k) for k in kernels] for f in forms], [np.sum(f * unbiased) for f in forms])
    np.testing.assert_allclose(components.fit_components(cells).unconstrained, expected, rtol=1e-5, atol=1e-6)
