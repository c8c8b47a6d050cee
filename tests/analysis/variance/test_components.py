import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from suq_jax.analysis.cells import summarise
from suq_jax.analysis.variance import components, minque
from suq_jax.analysis.variance.noise import PairNoise, Sharing, StreamNoise
from suq_jax.simulation.designs.hypercube import stacked_hypercubes


def cells_of(design, means):
    return summarise(design, np.ones(len(means), int), means[:, None])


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
    np.testing.assert_allclose(components.fit_components(cells_of(design, y)).variances[:, 0], expected, rtol=1e-3)


def test_the_one_pass_estimate_solves_the_moment_equations(unbalanced, monkeypatch):
    design, y, kernels = unbalanced
    centring = np.eye(len(y)) - 1 / len(y)
    forms = [centring @ kernel @ centring for kernel in kernels]
    expected = np.linalg.solve([[np.trace(f @ k) for k in kernels] for f in forms], [y @ f @ y for f in forms])
    monkeypatch.setattr(components, "MAX_REML_LEVELS", 0)
    np.testing.assert_allclose(components.fit_components(cells_of(design, y)).unconstrained[:, 0], expected, rtol=1e-8)


def test_a_full_factorial_gives_the_two_way_anova_estimates():
    rng = np.random.default_rng(1)
    table = 2 * rng.normal(size=(6, 1)) + 2 * rng.normal(size=8) + rng.normal(size=(6, 8))
    residual = ((table - table.mean(0) - table.mean(1)[:, None] + table.mean()) ** 2).sum() / 35
    expected = [table.mean(1).var(ddof=1) - residual / 8, table.mean(0).var(ddof=1) - residual / 6, residual]
    fit = components.fit_components(cells_of(np.array(list(np.ndindex(6, 8))), table.ravel()))
    np.testing.assert_allclose(fit.variances[:, 0], expected, rtol=1e-6)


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
    counts = np.full(48, 5)
    cells = summarise(design, counts, outputs.reshape(-1, 1), Sharing(counts, streams))
    monkeypatch.setattr(components, "MAX_REML_LEVELS", most_levels)

    same_block = (blocks[:, None] == blocks) * 1.0
    kernels = [*((column[:, None] == column) * 1.0 for column in design.T), np.eye(48)]
    if most_levels:
        effects = [*design.T, blocks] if block < 48 else list(design.T)
        ratios = minque.reml(
            effects, cells.means / (np.ptp(cells.means) + cells.noise.max() ** 0.5), [0, 1, len(effects)], 3
        ).ratios
        inverse = np.linalg.inv(np.eye(48) + sum(map(np.multiply, ratios, [*kernels[:2], same_block])))
        weights = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    else:
        weights = np.eye(48) - same_block / block
    products = np.outer(outputs.sum(1), outputs.sum(1)) - outputs @ outputs.T
    unbiased = np.where(same_block, products / (5 * 4), np.outer(cells.means, cells.means))
    forms = [weights @ kernel @ weights for kernel in kernels]
    expected = np.linalg.solve([[np.sum(f * k) for k in kernels] for f in forms], [np.sum(f * unbiased) for f in forms])
    np.testing.assert_allclose(components.fit_components(cells).unconstrained[:, 0], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("streams", "kind"), [(6, StreamNoise), (150, PairNoise)])
def test_the_noise_of_irregular_runs_is_that_of_a_plain_loop(streams, kind):
    rng = np.random.default_rng(3)
    counts = rng.integers(2, 6, 40)
    numbers = np.concatenate([rng.choice(streams, count, replace=False) for count in counts])
    values = rng.normal(size=(counts.sum(), 2))
    root = np.zeros((40, streams, 2))
    for row, own in enumerate(np.split(np.arange(counts.sum()), np.cumsum(counts)[:-1])):
        root[row, numbers[own]] = (values[own] - values[own].mean(axis=0)) / np.sqrt(len(own) * (len(own) - 1))
    noise = summarise(np.arange(40)[:, None], counts, values, Sharing(counts, numbers)).covariance
    weights = rng.normal(size=(40, 2))
    assert isinstance(noise, kind)
    np.testing.assert_allclose(noise.of_sum(weights), ((root * weights[:, None]).sum(axis=0) ** 2).sum(axis=0))
    pairs = root.reshape(20, 2, streams, 2).mean(axis=1)
    np.testing.assert_allclose(noise.averaged(np.arange(40) // 2).variances(), (pairs**2).sum(axis=1))


@pytest.mark.parametrize("instances", [64, 512], ids=["REML", "one pass"])
def test_no_interaction_is_claimed_from_a_design_with_no_room_to_show_one(make_result, instances):
    rng = np.random.default_rng(4)
    sizes = {"sources": 4, "stacks": 2, "instances": instances, "replications": 2, "noise": 0.1}
    claims = [
        make_result(rng, lambda *effects: sum(effects), **sizes)[0].attribution()["low"]["interaction"] > 0
        for _ in range(40)
    ]
    assert sum(claims) <= scipy.stats.binom.isf(1e-3, 40, 0.05)
