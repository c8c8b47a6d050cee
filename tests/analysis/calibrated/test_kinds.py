"""Where the default interval lies under posteriors, bootstraps and both."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import suq_jax as suq
from suq_jax import optimization as opt
from suq_jax import submodels as sm

POSTERIOR_MEAN = np.random.default_rng(0).normal(0, 2**0.5, 60) / 2
COUNT = 1024
QUANTILE_ERROR = (0.05 * 0.95 / COUNT) ** 0.5 / scipy.stats.norm.pdf(1.645)
"""In standard deviations."""


def posterior_draws(count, seed):
    return POSTERIOR_MEAN + np.random.default_rng(seed).normal(0, 0.5**0.5, (count, 60))


def excess(t, threshold=1.0):
    return jnp.maximum(t - threshold, 0).sum(axis=-1)


def noisy_excess(key, m):
    return excess(m["t"]) + 5 * jax.random.normal(key)


def many(kind):
    return {"t": suq.Instances(posterior_draws(COUNT, 1), estimate=POSTERIOR_MEAN, kind=kind)}


def assert_is_interval_of(interval, values):
    expected = [values.mean(), *np.quantile(values, [0.05, 0.95])]
    found = np.ravel([interval.estimate, interval.low, interval.high])
    np.testing.assert_allclose(found, expected, atol=4 * QUANTILE_ERROR * values.std())


@pytest.fixture(scope="module")
def exact():
    return np.asarray(excess(posterior_draws(100_000, 2)))


def test_a_posterior_gives_the_posterior_interval_without_the_noise(exact, tmp_path):
    result = suq.quantify(noisy_excess, many("posterior"), key=0, stacks=2, replications=16)
    assert_is_interval_of(result.interval(), exact)
    assert result.interval(method="conventional").estimate == pytest.approx(excess(POSTERIOR_MEAN), abs=4 * 5 / 64)
    result.save(tmp_path / "result.parquet")
    assert suq.load(tmp_path / "result.parquet").interval() == result.interval()
    assert result.plan().width == pytest.approx(result.interval().width)
    assert result.bias([0.0]).estimate == pytest.approx(result.interval().estimate)


def test_undeclared_instances_stay_centred_on_their_estimate_and_say_so():
    with pytest.warns(suq.SuqWarning, match="t have no declared kind"):
        result = suq.quantify(noisy_excess, many(None), key=0, stacks=2, replications=16)
    assert result.interval().estimate == result.interval(method="conventional").estimate


def test_compare_judges_the_posterior_mean():
    def cost(key, m, decision):
        return jnp.where(decision == 0, excess(m["t"]), 3.0) + jax.random.normal(key)

    comparison = opt.compare(cost, many("posterior"), key=0, candidates=[0, 1], stacks=1, replications=2)
    assert excess(POSTERIOR_MEAN) < 3  # So the point estimates would choose the other.
    assert comparison.index == 1
    assert_is_interval_of(comparison.differences.iloc[0], np.asarray(excess(posterior_draws(100_000, 2))) - 3)


def test_in_a_mixed_study_only_the_bootstrap_is_held_at_its_estimate(exact):
    data = np.random.default_rng(3).normal(10, 20, 400)
    submodels = many("posterior") | {"x": suq.Bootstrap(sm.Normal(), data)}
    sizes = {"instances": COUNT, "stacks": 2, "replications": 2}
    total = exact + np.random.default_rng(4).normal(data.mean(), scipy.stats.sem(data), len(exact))
    assert_is_interval_of(
        suq.quantify(lambda key, m: excess(m["t"]) + m["x"].mean, submodels, key=0, **sizes).interval(), total
    )

    design = suq.design(submodels, key=0, **sizes)
    runs = design.runs
    runs["y"] = (
        excess(design.parameters["t"].loc[runs["t"]].to_numpy())
        + runs["x"].map(design.parameters["x"]["mean"]).to_numpy()
    )
    assert design.kinds == {"t": "posterior", "x": "bootstrap"}
    for kinds in (design.kinds, None):
        assert_is_interval_of(suq.analyze(runs, kpi="y", submodels=["t", "x"], kinds=kinds).interval(), total)


def test_the_run_that_centres_a_mixed_study_counts_all_its_streams():
    submodels = {
        "t": suq.Instances(np.linspace(0.02, 0.06, 64), kind="posterior"),
        "x": suq.Bootstrap(sm.Normal(), POSTERIOR_MEAN),
    }
    result = suq.quantify(lambda key, m: jax.random.uniform(key) < m["t"] + m["x"].mean / 100, submodels, key=0)
    assert result.settings["common_numbers"]
    assert result.warnings == ()


def test_a_large_plug_in_bias_is_corrected_and_reported():
    counts = np.random.default_rng(5).poisson(5.0, (5, 48))
    submodels = {"a": suq.Bootstrap(sm.PoissonArrivals(range(49)), counts)}
    with pytest.warns(suq.SuqWarning, match=r"large plug-in bias.*above"):
        result = suq.quantify(
            lambda key, m: excess(m["a"].rates, 5.5), submodels, key=0, instances=COUNT, stacks=1, replications=2
        )
    plug_in = float(excess(counts.mean(axis=0), 5.5))
    corrected = plug_in - 5 / 4 * (np.median(result.means()) - plug_in)
    assert result.interval().estimate == pytest.approx(corrected, abs=0.1 * result.means().std())
    assert result.interval().low == 0
    assert len(result.warnings) == 1


def test_a_bootstrap_of_skewed_data_gives_scipys_bca_interval():
    data = np.random.default_rng(6).lognormal(0, 1, 150)
    sizes = {"instances": 20_000, "stacks": 1, "replications": 2}
    found = suq.quantify(lambda key, m: m["x"], {"x": suq.Bootstrap(jnp.mean, data)}, key=0, **sizes).interval()
    # The level at which the normal quantile is Student's, with the divisor n - 1.
    level = 1 - 2 * scipy.stats.norm.sf(scipy.stats.t.ppf(0.95, 149) * (150 / 149) ** 0.5)
    ends = {
        method: scipy.stats.bootstrap(
            (data,), np.mean, n_resamples=50_000, method=method, confidence_level=level, random_state=0
        ).confidence_interval
        for method in ("BCa", "percentile")
    }
    tolerance = 4 * QUANTILE_ERROR * (COUNT / 20_000) ** 0.5 * scipy.stats.sem(data) * 1.5
    np.testing.assert_allclose([found.low, found.high], ends["BCa"], atol=tolerance)
    assert ends["BCa"].high - ends["percentile"].high > 2 * tolerance


def test_an_end_at_an_atom_includes_it():
    values = np.random.default_rng(7).normal(3, 1, (2, 200))
    submodels = {name: suq.Instances(row, kind="posterior") for name, row in zip("ab", values, strict=True)}
    interval = suq.quantify(lambda key, m: jnp.maximum(m["a"] + m["b"], 6), submodels, key=0, replications=2).interval()
    assert 5.9 < interval.low <= 6


def test_a_kind_must_be_one_of_the_two():
    with pytest.raises(suq.SuqError, match="Did you mean 'posterior'"):
        suq.Instances([1.0, 2.0], kind="posteriors")
