import dataclasses
import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import suq_jax as suq
from experiments.common import fitted_twins
from suq_jax import submodels as sm
from suq_jax.validation.allowances import epochs
from suq_jax.validation.allowances.influence import summarise_terms
from suq_jax.validation.allowances.null import Null
from suq_jax.validation.reading.study import read_study

EPOCHS, ROWS = 200, 40
OPTIONS = {"key": 0, "resamples": 255}
# Evenly spread, so that the data and the real epochs are off by what each test adds, and by nothing else.
DATA = np.random.default_rng(0).permutation(stats.norm.ppf((np.arange(ROWS) + 0.5) / ROWS))
REAL = np.random.default_rng(1).permutation(stats.norm.ppf((np.arange(EPOCHS) + 0.5) / EPOCHS))
STATES = np.arange(float(EPOCHS))


def simulator(key, models, state):
    return state + models["x"].sample(key)


def study_of(submodels, simulator=simulator, states=STATES, **options):
    sizes = {"stacks": 2, "replications": 16} | options
    return suq.quantify(simulator, submodels, key=0, states=states, progress=False, **sizes)


def autoregressive(seed, correlation, shape):
    noise = np.random.default_rng(seed).normal(size=shape)
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)


@pytest.fixture(scope="module")
def study():
    return study_of({"x": suq.Bootstrap(sm.Normal(), DATA)})


@pytest.mark.parametrize(
    ("real", "cause", "words"),
    [
        (REAL, None, "No evidence"),
        (REAL + 0.27, "data", "off as fitted .*runs too low.\n.*Collect more data"),
        (REAL - 0.8, "model", "further off .*runs too high.\n.*Change the model"),
        (np.sign(REAL) * 0.95 + REAL / 10, "model", "wrong shape"),
    ],
)
def test_a_study_says_whether_data_or_the_model_is_the_cause(study, real, cause, words):
    found = suq.validate(STATES + real, study, **OPTIONS)
    assert (found.cause, found.rejected, found.as_fitted.rejected) == (cause, cause == "model", cause is not None)
    assert re.search(words, found.summary)


def test_the_location_statistic_is_the_two_sample_one(study):
    """The error of a mean of 40 rows adds to that of a mean of 200 epochs. 64 instances show it to 9%."""
    table = suq.validate(STATES + REAL + 0.3, study, **OPTIONS).table
    assert table.aspect[0] == "location"
    assert table.statistic[0] == pytest.approx(0.3 / np.sqrt(1 / ROWS + 1 / EPOCHS), rel=3 * 0.09)


def test_the_runs_that_are_compared_share_no_random_numbers(study):
    assert study._runs.streams is not None
    runs = read_study(REAL, study, None, np.random.default_rng(0)).varied.simulated[0, 0]
    frame = study.to_frame().query("state == 0").set_index("output").loc[runs.astype(np.float32)]
    assert frame["stream"].is_unique
    assert len(frame) == study.to_frame()["stream"].nunique()
    np.testing.assert_array_equal(frame["configuration"][::2], frame["configuration"][1::2])


def test_states_with_designs_of_their_own_are_taken_to_share_their_error():
    study = study_of(
        {"x": suq.Bootstrap(sm.Normal(), DATA)}, design_per_state=True, replications=8, common_numbers=False
    )
    assert [suq.validate(STATES + REAL + shift, study, **OPTIONS).cause for shift in (0.27, 1)] == ["data", "model"]


def test_a_study_takes_named_kpis_with_gaps_and_keeps_its_verdict(tmp_path):
    def two(key, models, state):
        return {"wait": simulator(key, models, state), "lost": jax.random.normal(key), "cost": state}

    study = study_of({"x": suq.Instances([sm.NormalDistribution(mean / 6, 1.0) for mean in DATA])}, two)
    real = pd.DataFrame({"epoch": STATES + 1000, "wait": np.where(STATES < 5, np.nan, STATES + REAL + 0.27)})
    with pytest.warns(suq.SuqWarning, match="5 of wait"):
        found = suq.validate(real, study, **OPTIONS)
    assert (found.kpis, found.epochs, found.cause, found.transformed.index[0]) == (("wait",), 195, "data", 1000)
    found.save(tmp_path / "found.parquet")
    loaded = suq.load(tmp_path / "found.parquet")
    assert (str(loaded), str(loaded.as_fitted)) == (str(found), str(found.as_fitted))
    loaded.report(tmp_path / "page.html")
    assert "Collect more data for the submodels" in (tmp_path / "page.html").read_text(encoding="utf-8")
    with pytest.raises(suq.SuqError, match="must name its own"):
        suq.validate(REAL, study, key=0)


def test_a_twin_with_little_noise_of_its_own_is_tested_in_less_detail():
    study = study_of(
        {"x": suq.Bootstrap(sm.Normal(), DATA)}, lambda key, m, state: m["x"].mean + jax.random.normal(key) / 100
    )
    with pytest.warns(suq.SuqWarning, match="Only its location"):
        causes = [suq.validate(real, study, **OPTIONS).cause for real in (0.2 + REAL / 100, 1 + REAL / 100, REAL / 5)]
    assert causes == ["data", "model", "model"]


def test_each_element_of_an_array_kpi_is_tested():
    def pair(key, models, state):
        first, second = jax.random.split(key)
        return jax.numpy.stack([models["x"].sample(first), jax.random.normal(second)])

    study = study_of({"x": suq.Bootstrap(sm.Normal(), DATA)}, pair, states=STATES[:40])
    table = suq.validate(np.column_stack([DATA, REAL[:40] + 2]), study, **OPTIONS).table
    assert table.set_index("kpi").rejected[:2].to_dict() == {"output[0]": False, "output[1]": True}


def test_derived_kpis_are_refused(study):
    with pytest.raises(suq.SuqError, match="no outcomes"):
        suq.validate(REAL, study.derive(output=suq.Quantile("output", 0.5)), key=0)


def test_a_twin_that_replays_its_rows_is_warned_of():
    with pytest.warns(suq.SuqWarning, match="replays rows"):
        suq.validate(STATES + REAL, study_of({"x": suq.Bootstrap(sm.Empirical(), DATA)}), **OPTIONS)


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        (REAL[:-1], {}, r"needs the shape \(200,\)"),
        ({"wait": REAL}, {}, "none of the study's KPIs"),
        (REAL, {"method": "stepdown"}, "plain replications"),
        (REAL, {"dependent": "yes"}, "True or False"),
        (REAL, {"dependent": True, "window": 9}, "at least 10 epochs"),
    ],
)
def test_bad_input(study, observed, options, message):
    with pytest.raises(suq.SuqError, match=message):
        suq.validate(observed, study, **OPTIONS | options)


def test_one_replication_cannot_separate_chance_from_the_submodels():
    with pytest.raises(suq.SuqError, match="Raise `replications`"):
        suq.validate(
            [0.0, 0.0], study_of({"x": suq.Bootstrap(sm.Normal(), DATA)}, states=STATES[:2], replications=1), key=0
        )


@pytest.mark.parametrize("correlation", [0.5, 0.8])
def test_the_inflation_is_that_of_an_autoregression(correlation):
    series = autoregressive(2, correlation, (2000, 400, 1))
    series -= series.mean(0)
    factor = epochs.inflation(series / np.linalg.norm(series, axis=0))[0]
    # Halving the cosines when the slowest happen to be strong raises the mean by a few percent.
    assert factor.mean() == pytest.approx(
        (1 + correlation) / (1 - correlation), rel=0.05 + 4 * factor.std() / factor.mean() / 20
    )


def test_a_correlations_terms_are_the_jackknifes():
    scores = np.random.default_rng(3).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 500)
    terms = summarise_terms(
        scores[..., None].repeat(8, 2), np.ones((500, 2), bool), np.zeros((1, 3)), lambda terms: terms
    )
    left_out = [np.corrcoef(np.delete(scores, epoch, 0).T)[0, 1] for epoch in range(500)]
    assert np.corrcoef(terms["correlation"].ravel(), left_out)[0, 1] < -0.999


def test_estimated_variances_give_students_tails():
    null = Null(centre=1.0).inflated(np.array([[4.0]]), np.array([[7.0]]))
    assert stats.norm.cdf(null.scores(np.array([[-5.0]]))) == pytest.approx(stats.t.cdf(-3, 7))


def test_dependence_is_allowed_for_and_an_error_beyond_it_is_still_found():
    """A mean of 0.3 is 4.2 standard errors of independent epochs, and 1.4 of these."""
    real = autoregressive(4, 0.8, EPOCHS)
    real = (real - real.mean()) / real.std()
    twin = np.random.default_rng(5).normal(size=(EPOCHS, 255))
    assert suq.validate(real + 0.3, twin, **OPTIONS).rejected
    with warnings.catch_warnings(action="ignore", category=suq.SuqWarning):
        assert [suq.validate(real + shift, twin, dependent=True, **OPTIONS).rejected for shift in (0.3, 2)] == [
            False,
            True,
        ]
    with pytest.warns(suq.SuqWarning, match="fewer than 20 independent"):
        suq.validate(np.sort(REAL), twin, dependent=True, **OPTIONS)


@pytest.mark.parametrize("form", ["known", "mixed", "by state"])
def test_every_form_of_study_finds_an_error_beyond_its_uncertainty(form):
    fitted = {"x": suq.Bootstrap(sm.Normal(), DATA)}
    submodels = {
        "known": {"x": suq.Fixed(sm.NormalDistribution(0.0, 1.0))},
        "mixed": fitted | {"unused": suq.Prior(stats.norm())},
        "by state": [fitted] * 40,
    }[form]
    study = study_of(submodels, states=STATES[:40], instances=16)
    assert [suq.validate(STATES[:40] + DATA + shift, study, **OPTIONS).cause for shift in (0, 2)] == [None, "model"]


def test_few_runs_do_not_make_a_right_spread_seem_too_narrow():
    """Ranking among 32 runs changes the variances that are compared by 12% in all, which 2,000 epochs would show."""
    generator = np.random.default_rng(2)
    real = generator.permutation(stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    twin = dataclasses.replace(fitted_twins.normal(), data=lambda rng: real[:, None])
    table = suq.validate({"y": real}, twin.study(generator, len(real), instances=16, stacks=1), **OPTIONS).table
    assert abs(table.statistic[0]) < 2
