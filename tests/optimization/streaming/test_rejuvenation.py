"""Moved particles against conjugate posteriors that lie far from the prior's draws."""

import jax
import numpy as np
from scipy import stats

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.optimization.streaming.particles import Particles
from suq_jax.simulation.batches import as_batches


def final_posterior(prior, batches):
    particles = Particles({"z": suq.Instances(prior)}, 0, 1024, (), None)

    def stage(cloud, arrival):
        return particles.updated(arrival[0], cloud, as_batches({"z": arrival[1]}, None, ["z"]), None), None

    keys = jax.random.split(jax.random.key(0), len(batches))
    cloud = jax.jit(lambda: jax.lax.scan(stage, particles.prior(), (keys, batches))[0])()
    return np.exp(np.asarray(cloud.log_weights["z"], float)), jax.device_get(cloud.instances["z"])


def assert_like(weights, values, mean, std):
    """Each of up to 40 renewals errs by about a standard deviation over the root of 300 effective particles."""
    found = weights @ values
    error = (40 / 300) ** 0.5
    assert np.abs((found - mean) / std).max() < 3 * error
    assert np.abs(np.log(np.sqrt(weights @ (values - found) ** 2) / std)).max() < 2 * error / 2**0.5


def test_six_means_one_row_at_a_time():
    rng = np.random.default_rng(0)
    rows = rng.normal(1, 1, (500, 1, 6))
    weights, laws = final_posterior(sm.NormalDistribution(rng.normal(size=(1024, 6)), np.ones((1024, 6))), rows)
    assert_like(weights, laws.mean, rows.sum(axis=(0, 1)) / 501, 501**-0.5)
    assert (laws.std == 1).all()


def test_one_large_batch_under_a_vague_prior_keeps_a_rate_positive():
    rng = np.random.default_rng(0)
    rows = rng.exponential(200, (1, 1000))
    weights, laws = final_posterior(sm.ExponentialDistribution(rng.gamma(1, 10, 1024)), rows)
    exact = stats.gamma(1001, scale=1 / (0.1 + rows.sum()))
    assert_like(weights, laws.rate, exact.mean(), exact.std())
    assert (laws.rate > 0).all()
