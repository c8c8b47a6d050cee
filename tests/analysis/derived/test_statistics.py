import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import suq_jax as suq
from suq_jax import optimization as opt

A, B = 0.15 * np.random.default_rng(0).normal(size=(2, 64))
SUBMODELS = {"a": suq.Instances(A, kind="posterior"), "b": suq.Instances(B, kind="posterior")}
SCORE = scipy.stats.norm.ppf(0.95)
STATISTICS = {
    "worst": (suq.Quantile("loss", 0.95), lambda a, b: np.exp(a + SCORE * (1 + b))),
    "tail": (
        suq.TailMean("loss", 0.95),
        lambda a, b: np.exp(a + (1 + b) ** 2 / 2) * scipy.stats.norm.cdf(1 + b - SCORE) / 0.05,
    ),
    "each": (suq.Ratio("cost", "jobs"), lambda a, b: 2 + a + b),
}


def simulator(key, m):
    loss_key, job_key = jax.random.split(key)
    jobs = jax.random.uniform(job_key) < 0.25 * jnp.exp(2 * m["a"])
    loss = jnp.exp(m["a"] + (1 + m["b"]) * jax.random.normal(loss_key))
    return {"loss": loss, "jobs": jobs, "cost": jobs * (2 + m["a"] + m["b"])}


@pytest.fixture(scope="module")
def study():
    return suq.quantify(simulator, SUBMODELS, key=0, replications=512)


@pytest.fixture(scope="module")
def derived(study):
    return study.derive(**{name: statistic for name, (statistic, _) in STATISTICS.items()})


@pytest.mark.parametrize("name", STATISTICS)
def test_the_posterior_and_the_shares_are_those_of_the_closed_form(derived, name):
    exact = STATISTICS[name][1](A[:, None], B)
    interval = derived.interval(kpi=name)
    errors = derived.monte_carlo_error(kpi=name)
    np.testing.assert_allclose([interval.low, interval.high], np.quantile(exact, [0.05, 0.95]), atol=2 * errors.ends)
    assert interval.estimate == pytest.approx(exact.mean(), abs=2 * errors.ends)
    variances = derived.attribution(kpi=name)["variance"][:3]
    expected = np.array([exact.mean(axis=1).var(), exact.mean(axis=0).var()]) / exact.var()
    np.testing.assert_allclose((variances / variances.sum())[:2], expected, atol=2 * errors.shares)


def test_it_is_a_full_result(derived, tmp_path):
    derived.save(tmp_path / "derived.parquet")
    assert str(suq.load(tmp_path / "derived.parquet")) == str(derived)
    assert str(derived).startswith("worst, the 95% quantile of loss: ")
    assert derived.plan(kpi="worst").more_data[4].idxmin() == "b"
    with pytest.raises(suq.SuqError, match="derived"):
        derived.bias([1.0], kpi="worst")


def test_without_submodels_they_are_the_samples_own_at_each_state_and_element():
    def draws(key, m, state):
        first, second = jax.random.split(key)
        return {"x": state * jax.random.exponential(first, (2,)), "n": jnp.floor(state * jax.random.uniform(second))}

    study = suq.quantify(draws, {}, key=0, states=np.array([7.0, 30.0]), instances=2, stacks=1, replications=500)
    runs = study.to_frame().groupby("state")
    result = study.derive(
        x=suq.Quantile("x", 0.9), n=suq.Quantile("n", 0.9), r=suq.Ratio("x", "n"), t=suq.TailMean("n", 0.5)
    )

    def quantile(column):
        return runs[column].agg(lambda values: np.quantile(values, 0.9, method="inverted_cdf"))

    np.testing.assert_allclose(result.interval(kpi="x").estimate[:, 1], quantile("x[1]"), rtol=1e-6)
    np.testing.assert_allclose(
        result.interval(kpi="r").estimate[:, 0], runs["x[0]"].mean() / runs["n"].mean(), rtol=1e-5
    )
    upper_half = runs["n"].agg(lambda values: values.nlargest(len(values) // 2).mean())
    np.testing.assert_allclose(result.interval(kpi="t").estimate, upper_half, rtol=1e-6)
    counts = result.interval(kpi="n")
    np.testing.assert_array_equal(counts.estimate, quantile("n"))
    np.testing.assert_array_equal(np.array([counts.low, counts.high]) % 1, 0)


def test_the_quantile_of_a_deterministic_model_is_its_value():
    study = suq.quantify(lambda key, m: m["a"] + m["b"], SUBMODELS, key=0, replications=2)
    interval = study.derive(q=suq.Quantile("output", 0.9)).interval()
    assert (interval.low, interval.high) == pytest.approx((study.interval().low, study.interval().high))


def test_what_the_runs_cannot_show_is_said(study):
    with pytest.warns(suq.SuqWarning) as caught:
        study.derive(far=suq.Quantile("loss", 0.99999))
    assert "beyond the quantile" in str(caught[0].message)
    signed = suq.quantify(lambda key, m: {"x": 2.0, "y": jax.random.normal(key)}, {}, key=0)
    with pytest.warns(suq.SuqWarning, match="not clear of zero"):
        signed.derive(r=suq.Ratio("x", "y"))
    for statistics, message in [
        ({}, "at least one"),
        ({"q": opt.VaR(0.9)}, "Quantile"),
        ({"q": suq.Ratio("x", "z")}, "'z'"),
    ]:
        with pytest.raises(suq.SuqError, match=message):
            signed.derive(**statistics)


def awkward(key, m):
    loss = jnp.exp(m["a"] + m["b"]) * jax.random.exponential(key)
    count = jnp.floor(loss)
    return {
        "loss": loss,
        "capped": jnp.minimum(loss, 3.0),
        "left": jnp.maximum(3 - loss, 0),
        "never": 0 * loss,
        "count": count,
        "fine": 100 * count,
        "served": count,
    }


@pytest.fixture(scope="module")
def mixed():
    submodels = {"a": SUBMODELS["a"], "b": suq.Instances(B, estimate=0.0, kind="bootstrap")}
    with pytest.warns(suq.SuqWarning, match="'never' has too few events"):
        return [suq.quantify(awkward, submodels, key=key) for key in range(10)]


def derive_quietly(study, **statistics):
    """Without the warnings that the study came with."""
    return type(study)(study._parts).derive(**statistics)


@pytest.mark.filterwarnings("ignore:.*plug-in bias")
def test_a_low_quantile_is_centred_where_posteriors_and_bootstraps_mix(mixed):
    centres = [derive_quietly(study, q=suq.Quantile("loss", 0.02))._main["q"].spread.centre[0] for study in mixed]
    exact = -np.log(0.98) * np.exp(A).mean()
    assert np.mean(centres) == pytest.approx(exact, rel=3 / np.sqrt(0.02 * 2048 * len(mixed)))


def test_a_multiple_of_a_count_has_that_multiple_of_its_quantile(mixed):
    table = derive_quietly(mixed[0], count=suq.Quantile("count", 0.9), fine=suq.Quantile("fine", 0.9)).table
    count, fine = table[["estimate", "low", "high"]].to_numpy()
    np.testing.assert_array_equal(fine, 100 * count)


@pytest.mark.filterwarnings("ignore:KPI 's'")
@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (suq.TailMean("capped", 0.95), "has a cap"),
        (suq.Quantile("capped", 0.93), "has a cap|in jumps"),
        (suq.Quantile("left", 0.1), "has a floor"),
        (suq.TailMean("never", 0.95), "is 0 in all but a few"),
        (suq.Ratio("served", "count"), "is equal to 'count' in all but a few"),
    ],
)
def test_bounds_and_missing_events_are_pointed_out(mixed, statistic, message):
    with pytest.warns(suq.SuqWarning, match=message):
        derived = derive_quietly(mixed[0], s=statistic)
    assert "capped" not in str(statistic) or derived.interval().high <= 3


def test_bounds_far_from_the_quantile_are_quiet(mixed):
    assert not derive_quietly(mixed[0], a=suq.Quantile("capped", 0.5), b=suq.TailMean("capped", 0.5)).warnings


@pytest.mark.filterwarnings("ignore:KPI 'q'")
def test_few_runs_of_each_instance_are_pointed_out():
    study = suq.quantify(lambda key, m: m["a"] + jax.random.normal(key), SUBMODELS, key=0, stacks=1)
    with pytest.warns(suq.SuqWarning, match="each instance has 32 runs"):
        study.derive(q=suq.Quantile("output", 0.9))


def hedged(key, m, decision):
    """Hedging costs a little on average, and narrows the spread."""
    loss = decision**2 + (1 - decision) * jax.random.normal(key)
    return {"loss": loss, "scaled": loss * (1 + decision), "scale": 1 + decision, "both": jnp.array([loss, loss])}


def test_minimize_judges_a_statistic():
    options = {"key": 0, "bounds": (0.0, 1.0), "replications": 20_000}
    solution = opt.minimize(hedged, {}, kpi=suq.Quantile("loss", 0.95), **options)
    quantile_error = np.sqrt(0.05 * 0.95 / 20_000) / scipy.stats.norm.pdf(SCORE)
    assert solution.decision == pytest.approx(SCORE / 2, abs=2 * quantile_error + 0.005)
    assert solution.value == pytest.approx(SCORE - SCORE**2 / 4, abs=quantile_error)

    limit = opt.Constraint(suq.TailMean("loss", 0.95), 1.35)
    chosen = opt.minimize(
        hedged, {}, key=0, candidates=[0.0, 0.3, 0.6, 0.9], kpi=suq.Ratio("scaled", "scale"), constraint=limit
    )
    assert chosen.decision == pytest.approx(0.6)  # The tail means are 2.06, 1.53, 1.19 and 1.02.
    with pytest.raises(suq.SuqError, match="'both' is an array"):
        opt.minimize(hedged, {}, key=0, candidates=[0.0, 0.3, 0.6, 0.9], kpi="both")
