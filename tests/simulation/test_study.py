import jax
import numpy as np
import pytest

import suq_jax as suq
from suq_jax import submodels as sm

RNG = np.random.default_rng(0)
X, Y = RNG.normal(5, 3, 100), RNG.normal(2, 1, 100)
SMALL = {"instances": 8, "stacks": 2, "replications": 2}


def mean(rows):
    return rows.mean()


def total(key, models):
    return models["x"] + models["y"] + 0.1 * jax.random.normal(key)


def submodels(x=X, y=Y, **options):
    return {"x": suq.Bootstrap(mean, x, **options), "y": suq.Bootstrap(mean, y, **options)}


def test_a_sum_of_means_gets_its_textbook_interval_and_shares():
    result = suq.quantify(total, submodels(), key=0, instances=600, stacks=2, replications=4)
    variances = np.array([X.var(ddof=1), Y.var(ddof=1)]) / 100
    interval, error = result.interval(), 4 / np.sqrt(2 * 600)
    assert interval.estimate == pytest.approx(X.mean() + Y.mean(), abs=4 * 0.1 / np.sqrt(600))
    assert interval.width == pytest.approx(2 * 1.66 * np.sqrt(variances.sum()), rel=error)
    np.testing.assert_allclose(result.attribution()["variance"][:2], variances, rtol=2 * error)
    assert [line.split()[0] for line in str(result).splitlines()] == [
        "output:",
        "Shares",
        "x",
        "y",
        "interaction",
        "noise",
    ]


def test_new_data_of_the_same_shape_compile_nothing(compilations):
    first = suq.quantify(total, submodels(), key=0, **SMALL)
    compilations.clear()
    second = suq.quantify(total, submodels(X + 10), key=0, **SMALL)
    assert not compilations
    assert second.interval().estimate == pytest.approx(first.interval().estimate + 10)


def test_submodels_left_out_of_vary_stay_at_their_estimates():
    def seen(vary):
        return suq.quantify(lambda key, m: m, submodels(), key=0, vary=vary, **SMALL)

    frame = seen(["y"]).to_frame()
    np.testing.assert_allclose(frame["x"], X.mean(), rtol=1e-6)
    assert frame["y"].nunique() == 8
    nothing = seen([])
    assert nothing.interval(kpi="y").width == 0
    assert "No submodel is treated as uncertain" in str(nothing)
    with pytest.raises(suq.SuqError, match="`kpi=`: 'x', 'y'"):
        nothing.interval()


def test_a_group_is_one_source_and_can_be_split():
    def difference(key, models):
        return models["x"] - models["y"]

    result = suq.quantify(difference, submodels(X, X + 0.1 * Y, group="day"), key=0, replications=2, split_groups=True)
    joint, split = result.attribution(), result.attribution(within_groups=True)
    assert joint["variance"]["day"] == pytest.approx(0.01 * Y.var() / 100, rel=4 * np.sqrt(2 / 63))
    np.testing.assert_allclose(split["variance"][["x", "y"]], X.var() / 100, rtol=4 * np.sqrt(2 / 63))
    assert (joint.attrs["ignores_dependence"], split.attrs["ignores_dependence"]) == (False, True)
    with pytest.raises(suq.SuqError, match="split_groups=True"):
        suq.quantify(difference, submodels(group="day"), key=0, **SMALL).attribution(within_groups=True)


def test_instances_bring_their_own_counts():
    given = {"x": suq.Instances(np.arange(3.0)), "y": suq.Instances(np.arange(200.0))}
    with pytest.warns(suq.SuqWarning, match="'x' has only 3 instances"):
        frame = suq.quantify(total, given, key=0, replications=2).to_frame().query("replication == 0")
    assert set(frame["y"].value_counts()) == {8}
    assert set(frame["x"].value_counts()) == {533, 534}


def test_of_many_given_instances_the_same_ones_stand_in_every_stack():
    values = np.random.default_rng(1).normal(size=(2, 4000))
    given = {"x": suq.Instances(2 * values[0]), "y": suq.Instances(values[1])}
    result = suq.quantify(total, given, key=0, instances=64, stacks=32, replications=2)
    uses = result.to_frame().query("replication == 0")["x"].value_counts()
    assert (len(uses), set(uses)) == (64, {32})
    assert result.attribution()["variance"]["x"] == pytest.approx(4 * values[0, uses.index].var(ddof=1), rel=0.01)
    with pytest.warns(suq.SuqWarning, match="'x' has 8,000 instances, of which a random 1,024"):
        suq.quantify(total, {"x": suq.Instances(values.ravel()), "y": suq.Fixed(0.0)}, key=0, replications=2)


def test_states_share_one_design_unless_asked():
    def bias_width(**options):
        simulator = lambda key, models, state: state + total(key, models)  # noqa: E731
        result = suq.quantify(simulator, submodels(), key=0, states=100.0 * np.arange(16), replications=2, **options)
        np.testing.assert_allclose(result.interval().estimate, 100 * np.arange(16) + X.mean() + Y.mean(), atol=0.05)
        assert result.attribution()["share"]["x"] > 0.7
        return result.bias(np.zeros(16), method="quantile").width

    assert bias_width(design_per_state=True) == pytest.approx(bias_width() / 4, rel=0.3)


def test_submodels_may_differ_by_state():
    epochs = [submodels(X * scale) | {"shift": suq.Fixed(shift)} for scale, shift in [(1, 0.0), (10, 7.0)]]
    result = suq.quantify(lambda key, m, state: m["x"] + m["shift"], epochs, key=0, states=[0, 0], **SMALL)
    np.testing.assert_allclose(result.interval().estimate, [X.mean(), 10 * X.mean() + 7], rtol=1e-6)
    np.testing.assert_allclose(result.means()[1], 10 * result.means()[0] + 7, rtol=1e-5)


def test_a_live_twin_learns_without_compiling(compilations):
    simulator = lambda key, models, state: state["queue"] + models["x"].sample(key)  # noqa: E731
    twin = suq.LiveTwin(simulator, {"x": suq.Bootstrap(sm.Normal(), X[:10], capacity=100)}, key=0, replications=200)
    first = twin.forecast({"queue": 0.0}).interval()
    compilations.clear()
    for start in range(10, 100, 30):
        twin = twin.update({"x": X[start : start + 30]})
        last = twin.forecast({"queue": 50.0}).interval()
    assert not compilations
    assert last.estimate == pytest.approx(50 + X.mean(), abs=4 * 3 / np.sqrt(64 * 200))
    assert last.width < first.width


def test_an_outside_tool_can_run_the_design():
    design = suq.design(submodels(), key=0, **SMALL)
    runs, values = design.runs, {name: table["value"] for name, table in design.parameters.items()}
    assert runs["seed"].is_unique
    weights = design.weights["x"]
    refitted = (weights["weight"] * X[weights["row"]]).groupby(weights["instance"]).sum() / 100
    np.testing.assert_allclose(refitted[values["x"].index], values["x"], rtol=1e-5)

    outside = runs.assign(y_total=runs["x"].map(values["x"]) + runs["y"].map(values["y"]))
    theirs = suq.analyze(outside, kpi="y_total", submodels=["x", "y"])
    ours = suq.quantify(lambda key, m: m["x"] + m["y"], submodels(), key=0, **SMALL)
    np.testing.assert_allclose(np.sort(theirs.means()), np.sort(ours.means()), rtol=1e-6)
    assert theirs.interval().estimate == pytest.approx(ours.interval().estimate)


def test_one_replication_takes_its_noise_from_the_centre_run_or_warns():
    noise = suq.quantify(total, submodels(), key=0, replications=1).attribution()["variance"]["noise"]
    assert noise == pytest.approx(0.01, rel=4 * np.sqrt(2 / 63))
    with pytest.warns(suq.SuqWarning, match="noise is unknown"):
        suq.quantify(total, {"x": suq.Instances(X), "y": suq.Fixed(0)}, key=0, replications=1)


def test_an_output_that_float32_cannot_resolve_gets_a_warning_that_is_kept(tmp_path):
    with pytest.warns(suq.SuqWarning, match="float32"):
        result = suq.quantify(lambda key, m: 4e6 + m["x"], submodels(), key=0, **SMALL)
    result.save(tmp_path / "result.parquet")
    assert ["float32" in message for message in suq.load(tmp_path / "result.parquet").warnings] == [True]


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ({"x": X}, {}, "'x' is a bare ndarray"),
        ({"noise": suq.Fixed(1)}, {}, "'noise' names a row"),
        ({"x": suq.Instances([1.0, np.nan])}, {}, "'x'.*NaN"),
        ({"x": suq.Instances([X, Y])}, {}, "'x'.*list of arrays"),
        ({"x": suq.Instances([1.0])}, {}, "'x'.*at least two"),
        ({"x": suq.Instances({"a": X, "b": Y[:5]})}, {}, "'x'.*same length"),
        ({"x": suq.Instances(X, estimate=X)}, {}, "'x'.*shaped like one instance"),
        ({"x": suq.Instances(X, group="g"), "y": suq.Instances(Y[:5], group="g")}, {}, "equally many"),
        ({"x": suq.Instances(X)}, {"vary": []}, "'x' has no point estimate"),
        ({"x": suq.Instances(X)}, {"vary": ["z"]}, "`vary`"),
        ({"x": suq.Instances(X)}, {"instances": 10**7, "stacks": 1000}, "one call can hold"),
        ([{"x": suq.Fixed(1)}] * 2, {"states": [1, 2, 3]}, "list of 2.*3 states"),
    ],
)
def test_bad_studies(given, options, message):
    with pytest.raises(suq.SuqError, match=message):
        suq.quantify(total, given, key=0, **options)


def test_a_list_of_instances_is_stacked():
    laws = suq.Instances([sm.NormalDistribution(mean, 1.0) for mean in (1.0, 2.0, 3.0)])
    assert set(suq.quantify(lambda key, m: m["x"].mean, {"x": laws}, key=0, **SMALL | {"instances": 3}).means()) == {
        1,
        2,
        3,
    }


def test_growing_data_keep_their_shared_error_in_the_bias_and_their_own_widths():
    def study(*sizes):
        epochs = [{"x": suq.Bootstrap(sm.Normal(), X[:size], capacity=100)} for size in sizes]
        return suq.quantify(
            lambda key, m, state: m["x"].mean, epochs, key=0, states=np.zeros(len(sizes)), replications=2
        )

    growing = study(80, 85, 90, 95, 100)
    interval = growing.interval()
    assert growing.bias(interval.estimate).width == pytest.approx(interval.width.mean(), rel=0.05)
    assert study(4, 100).interval().width[1] == pytest.approx(interval.width[-1])


def test_subsampling_is_rescaled_or_said_not_to_be():
    subsampled = {"x": suq.Bootstrap(sm.Normal(), X, scheme=sm.Subsample(10))}
    result = suq.quantify(lambda key, m: m["x"].mean, subsampled, key=0, replications=2)
    assert result.interval().width == pytest.approx(2 * 1.68 * X.std() / 10, rel=4 / np.sqrt(2 * 63))
    with pytest.warns(suq.SuqWarning, match="not rescaled"):
        result.interval(method="quantile")
    with pytest.raises(suq.SuqError, match="subsampled"):
        suq.design(subsampled, key=0)


def test_instances_that_float32_would_merge_get_a_warning():
    with pytest.warns(suq.SuqWarning, match="'x' has values too close together"):
        suq.quantify(lambda key, m: m["x"], {"x": suq.Instances(1.7e9 + X[:8])}, key=0, **SMALL)
