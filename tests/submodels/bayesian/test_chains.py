"""Posterior draws from elsewhere, and ours for ArviZ."""

import warnings

import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.infer import HMC, MCMC
from scipy import signal, stats

import suq_jax as suq
from suq_jax import submodels as sm

rng = np.random.default_rng(0)
LEVEL = rng.normal(5, 1, (4, 500))
SITES = {"level": LEVEL, "pair": np.stack([2 * LEVEL, -LEVEL], axis=-1), "count": rng.poisson(3, (4, 500))}


def test_draws_stay_joint_and_come_evenly_from_every_chain():
    draws = suq.Instances.from_draws(SITES, count=40).draw(0, 64)
    assert np.array_equal(draws.instances["level"], LEVEL[:, 25::50].ravel())
    assert np.array_equal(draws.instances["pair"][:, 0], 2 * draws.instances["level"])
    assert (draws.kind, draws.estimate["count"]) == ("posterior", 3)
    assert draws.estimate["level"] == pytest.approx(LEVEL.mean())
    assert draws.diagnostics["r_hat"] < 1.01


def test_as_many_are_kept_as_they_are_worth():
    sticky = signal.lfilter([1], [1, -0.98], rng.normal(size=15_000))[None]
    assert len(suq.Instances.from_draws(sticky).stacked) == pytest.approx(15_000 * 0.02 / 1.98, rel=0.5)
    assert len(suq.Instances.from_draws(LEVEL).stacked) == 256


def test_chains_are_not_silently_taken_for_instances():
    options = {"key": 0, "stacks": 2, "replications": 2}
    with pytest.warns(suq.SuqWarning, match="only 4 instances.*from_draws"):
        suq.quantify(lambda key, m: m["x"].mean(), {"x": suq.Instances(LEVEL[:, :60])}, **options)
    interval = suq.quantify(
        lambda key, m: m["x"]["level"], {"x": suq.Instances.from_draws(SITES)}, **options
    ).interval()
    error = np.sqrt(0.05 * 0.95 / 256) / stats.norm.pdf(1.645)
    assert (interval.low, interval.high) == pytest.approx(stats.norm.interval(0.9, 5), abs=4 * error)


def test_a_numpyro_sampler_is_read_by_chain():
    kernel = HMC(
        lambda: numpyro.sample("x", dist.Normal()), step_size=0.5, trajectory_length=1.5, adapt_step_size=False
    )
    sampler = MCMC(kernel, num_warmup=0, num_samples=300, progress_bar=False)
    with pytest.raises(suq.SuqError, match="Call its `run`"):
        suq.Instances.from_draws(sampler)
    sampler.run(jax.random.key(0))
    assert np.array_equal(suq.Instances.from_draws(sampler, count=100).stacked["x"], sampler.get_samples()["x"][1::3])


def test_a_posterior_goes_to_arviz_and_comes_back():
    with warnings.catch_warnings(action="ignore"):  # It announces its next release.
        arviz = pytest.importorskip("arviz")
    values = rng.normal(3, 2, 50)
    data = suq.Posterior(sm.Normal(), values).to_arviz(key=0, draws=250)
    assert dict(data.posterior.sizes) == {"chain": 4, "draw": 250}
    assert float(arviz.rhat(data)["std"]) < 1.02
    assert abs(float(data.posterior["mean"].mean()) - values.mean()) < 4 * stats.sem(values) / np.sqrt(1000)
    back = suq.Instances.from_draws(data, names=["mean"], count=1000).stacked
    assert list(back) == ["mean"]
    assert np.array_equal(back["mean"], np.ravel(data.posterior["mean"]))


def test_poor_chains_warn():
    with pytest.warns(suq.SuqWarning, match="disagree on level"):
        assert suq.Instances.from_draws({"level": LEVEL + np.arange(4)[:, None]}).estimate is None
    with pytest.warns(suq.SuqWarning, match="500 chains of 4 draws"):
        suq.Instances.from_draws(LEVEL.T)


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        ({"a": LEVEL[0]}, {}, "add an axis"),
        ({"a": LEVEL, "b": LEVEL[:2]}, {}, r"b has shape \(2, 500\)"),
        ({"a": np.where(LEVEL > 8, np.nan, LEVEL)}, {}, "NaN"),
        ({"a": 0 * LEVEL}, {}, "are the same"),
        ("posterior.nc", {}, "must be ArviZ"),
        (SITES, {"names": ["levl"]}, "Did you mean 'level'"),
        (SITES, {"count": 5000}, "only 2,000 draws"),
    ],
)
def test_bad_draws_are_explained(draws, options, message):
    with pytest.raises(suq.SuqError, match=message):
        suq.Instances.from_draws(draws, **options)
