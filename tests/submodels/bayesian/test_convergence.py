import numpy as np
import pytest
from scipy import signal

from suq_jax.submodels.bayesian.inference.convergence import mixing, normalised_weights

NOISE = np.random.default_rng(0).normal(size=(4, 5000))


def test_the_effective_size_of_an_autoregression_is_the_known_one():
    chains = signal.lfilter([1], [1, -0.8], NOISE)
    mixed = mixing({"independent": NOISE, "sticky": chains, "constant": np.ones_like(NOISE)})
    # Over about 2,200 effective draws, the estimate has a relative error of about 7%.
    assert mixed.ess == pytest.approx(NOISE.size * (1 - 0.8) / (1 + 0.8), rel=0.25)
    assert mixed.slowest == "sticky"
    assert mixed.r_hat < 1.01


@pytest.mark.parametrize("spoil", [lambda x: x + 1, lambda x: 4 * x, lambda x: 0 * x], ids=["shift", "spread", "stuck"])
def test_one_odd_chain_raises_r_hat(spoil):
    mixed = mixing({"good": NOISE, "bad": np.vstack([NOISE[:3], spoil(NOISE[3:])])})
    assert mixed.r_hat > 1.05
    assert mixed.least_converged == "bad"


def test_chains_that_never_move_have_not_converged():
    assert mixing({"x": np.ones((4, 100))}).r_hat == np.inf
    assert mixing({"x": np.arange(4)[:, None] * np.ones(100)}).r_hat > 10


def test_undefined_ratios_get_no_weight():
    weights, ess = normalised_weights(np.array([1000.0, 1000.0, np.nan, -np.inf]))
    np.testing.assert_allclose(weights, [0.5, 0.5, 0, 0])
    assert ess == pytest.approx(2)
