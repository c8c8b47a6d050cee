"""The parts of the linearised Laplace approximation, against automatic differentiation and quadrature."""

import jax
import numpy as np
import pytest
from scipy import special

from suq_jax.submodels.neural.bayesian.laplace import _is_uneven
from suq_jax.submodels.neural.bayesian.linear_model import LinearModel, hamiltonian_draws, sandwich_draws
from suq_jax.submodels.neural.bayesian.tangents import Basis, LinearisedPerceptron
from suq_jax.submodels.neural.predictors import Perceptron

rng = np.random.default_rng(0)


def perceptron(blocks):
    return Perceptron(tuple(block[1:] for block in blocks), tuple(block[0] for block in blocks))


def test_the_features_are_the_derivatives_along_orthonormal_directions():
    blocks = [rng.normal(size=shape) for shape in [(3, 5), (6, 4), (5, 2)]]
    x = rng.normal(size=(20, 2))
    basis = Basis.of(blocks, x[:8], np.eye(2)[np.arange(8) % 2])
    directions = basis.weights(np.eye(basis.combinations.shape[1]))
    flat = np.concatenate([each.reshape(len(each), -1) for each in directions], axis=1)
    np.testing.assert_allclose(flat @ flat.T, np.eye(len(flat)), atol=1e-6)
    np.testing.assert_allclose(basis.position(), flat @ np.concatenate([block.ravel() for block in blocks]))

    change = [each[-1] for each in directions]
    value, slope = jax.jit(lambda: jax.jvp(lambda blocks: perceptron(blocks)(x), (blocks,), (change,)))()
    np.testing.assert_allclose(basis.features(x, np.eye(2))[..., -1], slope, atol=1e-4)
    linearised = LinearisedPerceptron(perceptron(blocks), perceptron(change))
    np.testing.assert_allclose(linearised(x), value + slope, atol=1e-4)


def test_the_sampler_finds_the_skewed_posterior_of_separable_classes():
    x = rng.normal(size=200)
    mixes = np.array([[0.0, 1.0]])
    model = LinearModel(x[:, None, None], mixes, np.zeros((200, 2)), np.eye(2)[1 * (x > 0)], np.zeros(1), 0.01, None)
    slopes = np.linspace(0, 100, 4000)
    chances = special.softmax(special.log_expit(np.outer(slopes, abs(x))).sum(axis=1) - 0.01 * slopes**2 / 2)
    mean = chances @ slopes
    spread = np.sqrt(chances @ (slopes - mean) ** 2)
    mode = model.mode()
    assert mode.coordinates[0] == pytest.approx(slopes[chances.argmax()], abs=0.1 * spread)
    count = 8000
    error = spread / np.sqrt(count)
    assert mean - mode.coordinates[0] > 8 * error
    draws, _ = hamiltonian_draws(model, mode, rng, count)
    assert draws.mean() == pytest.approx(mean, abs=4 * error)
    assert draws.std() == pytest.approx(spread, abs=4 * error)


def test_uneven_noise_is_noticed_and_gives_each_group_its_own_error():
    """The mean of 200 rows has an error of their noise over the root of 200, and a noise estimated to 5%."""
    generator = np.random.default_rng(1)
    x = np.eye(2).repeat(200, axis=0)
    even = generator.normal(size=(400, 1))
    y = even * (x @ [[0.2], [2.0]])
    assert _is_uneven(y, x)
    assert not _is_uneven(even, np.hstack([x, generator.normal(size=(400, 5))]))
    model = LinearModel(x[:, None], np.eye(1), np.zeros((400, 1)), y, np.zeros(2), 0.01, y.std(axis=0))
    draws = sandwich_draws(model, model.mode(), generator, 4000)
    np.testing.assert_allclose(draws.std(axis=0), np.array([0.2, 2.0]) / np.sqrt(200), rtol=3 * 0.05)
