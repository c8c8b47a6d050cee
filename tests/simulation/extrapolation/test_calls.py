"""The share of a surrogate's calls that lie outside its data, against counts that are known beforehand."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn import compose, linear_model, pipeline, preprocessing, tree

import suq_jax as suq
from suq_jax import optimization, queueing
from suq_jax import submodels as sm

SIZES = {"key": 0, "instances": 8, "stacks": 2, "replications": 4}
rng = np.random.default_rng(0)
X = np.linspace(-2, 2, 400)
Y = X + rng.normal(size=400)
LINE = {"f": suq.Bootstrap(sm.Linear(), (X, Y))}
POINTS = np.array([-1.0, 0.0, 1.0, 3.0])


def watch(simulator, submodels=LINE, **options):
    """The shares by submodel, and the warnings about them."""
    with warnings.catch_warnings(action="ignore", category=suq.SuqWarning):
        result = suq.quantify(simulator, submodels, **SIZES | options)
    shares = {name: each["calls_outside"] for name, each in result.diagnostics.items() if "calls_outside" in each}
    return shares, [message for message in result.warnings if "extrapolat" in message]


def in_a_scan(f):
    return jax.lax.scan(lambda total, x: (total + f(x), x), 0.0, POINTS, reverse=True)[0]


def in_the_test_of_a_loop(f):
    return jax.lax.while_loop(lambda x: f(x) < f(-1.0) + 3.5, lambda x: x + 2, -1.0) * f(0.0) * f(3.0)


def in_loops_of_unequal_length(f):
    """One lane calls at 3 and stops, while the other calls at -1, 0 and 1."""

    def lane(start, stop):
        return jax.lax.while_loop(lambda c: c[0] < stop, lambda c: (c[0] + 1, c[1] + f(c[0])), (start, 0.0))[1]

    return jax.vmap(lane)(jnp.array([3.0, -1.0]), jnp.array([4.0, 2.0])).sum()


def in_branches(f):
    def call(x):
        return jax.lax.cond(x > 0.5, lambda: f(x), lambda: f(x / 2))

    return jax.lax.map(call, POINTS).sum() + jax.lax.cond(jnp.asarray(False), lambda: f(9.0), lambda: 0.0)


@pytest.mark.parametrize(
    "calls",
    [
        in_a_scan,
        in_the_test_of_a_loop,
        in_loops_of_unequal_length,
        in_branches,
        lambda f: jax.jit(lambda f: jax.vmap(f)(POINTS).sum())(f),
        lambda f: jax.grad(lambda x: (f(x) ** 2).sum())(POINTS).sum(),
        lambda f: f.log_prob(0.0, POINTS).sum(),
    ],
)
def test_one_call_in_four_is_outside_wherever_it_is_made(calls):
    shares, (message,) = watch(lambda key, models: calls(models["f"]))
    assert shares == {"f": 0.25}
    assert "'f' extrapolates: 25%" in message
    assert "feature 0 is beyond its range of -2 to 2" in message


def test_each_surrogate_has_its_own_share_and_only_a_material_one_warns():
    def simulator(key, models):
        x = jax.random.uniform(key, (20,), minval=-2, maxval=3)
        return models["f"].sample(key, given=x).mean() + models["rule"].probabilities(0.82 * x - 0.42)[:, 1].mean()

    rule = suq.Bootstrap(sm.Logistic(), (X, Y > 0))
    shares, messages = watch(simulator, LINE | {"rule": rule, "unused": rule}, vary=["f"])
    errors = 4 / np.sqrt(20 * 256)
    assert shares == {"f": pytest.approx(0.2, abs=0.4 * errors), "rule": pytest.approx(0.1 / 4.1, abs=0.16 * errors)}
    assert [message.split()[1] for message in messages] == ["'f'"]


def test_answers_that_are_discarded_give_no_warning():
    shares, messages = watch(lambda key, models: jnp.where(POINTS < 2, models["f"](POINTS), 1.0).sum())
    assert (shares, messages) == ({"f": 0.25}, [])


def test_a_few_answers_that_are_used_do_not_make_the_discarded_ones_count():
    x = np.concatenate([np.zeros(49), np.full(50, 9.0), [3.0]])
    shares, messages = watch(lambda key, models: jnp.where(x < 9, models["f"](x), 0).sum())
    assert (shares, messages) == ({"f": 0.51}, [])


def test_each_state_is_judged_by_its_own_submodels():
    wider = {"f": suq.Bootstrap(sm.Linear(), (2 * X, Y))}

    def simulator(key, models, state):
        return models["f"](state)

    assert watch(simulator, [LINE, wider], states=np.array([1.0, 3.0])) == ({"f": 0}, [])
    assert watch(simulator, [wider, LINE], states=np.array([1.0, 3.0]))[0]["f"] == pytest.approx(0.5, abs=0.01)


def test_a_candidate_decision_can_extrapolate():
    def simulator(key, models, decision):
        return models["f"](decision)

    with pytest.warns(suq.SuqWarning, match="'f' extrapolates: 25%"):
        optimization.compare(simulator, LINE, candidates=POINTS, **SIZES)
    with pytest.warns(suq.SuqWarning, match="'f' extrapolates: 100%"):
        optimization.compare(simulator, LINE, scenarios={"far": 3.0, "near": 1.0}, **SIZES)
    assert watch(simulator, decision=3.0)[0] == {"f": 1}


def test_one_candidate_among_many_is_named():
    def simulator(key, models, decision):
        return models["f"](decision)

    with pytest.warns(suq.SuqWarning, match=r"100% of its calls for the candidates at \[29\]"):
        optimization.compare(simulator, LINE, candidates=np.append(np.linspace(-1, 1, 29), -9), **SIZES)


def test_a_missing_feature_does_not_hide_the_others():
    model = suq.Bootstrap(tree.DecisionTreeRegressor(max_depth=2), (np.c_[np.where(Y > 1, np.nan, Y), X], Y))
    simulator = suq.host(lambda rng, models: models["f"](np.c_[np.full(4, np.nan), POINTS]).sum())
    with ThreadPoolExecutor(1) as here:
        assert watch(simulator, {"f": model}, executor=here, instances=2, replications=2)[0] == {"f": 0.25}


def test_nothing_compiles_for_new_data_or_for_a_surrogate_that_is_not_called(compilations):
    def simulator(key, models):
        return models["f"](jax.random.normal(key))

    watch(simulator)
    compilations.clear()
    assert watch(simulator, {"f": suq.Bootstrap(sm.Linear(), (X + 9, Y))})[0] == {"f": 1}
    assert not compilations
    assert watch(lambda key, models: models["f"].intercept) == ({}, [])
    assert not any("counted" in name for name in compilations)


@pytest.mark.parametrize(
    ("last", "words"),
    [({"load": 3.0, "shift": "night"}, "'load' is beyond"), ({"load": 0.0, "shift": "dusk"}, "'shift' has a value")],
)
def test_a_plain_simulator_with_a_pipeline_of_named_features(last, words):
    table = pd.DataFrame({"shift": rng.choice(["day", "night"], 400), "load": X, "y": Y})
    encode = compose.make_column_transformer(
        (preprocessing.OneHotEncoder(handle_unknown="ignore"), ["shift"]), remainder="passthrough"
    )
    model = suq.Bootstrap(pipeline.make_pipeline(encode, linear_model.Ridge()), table)

    def simulator(rng, models):
        rows = pd.DataFrame({"shift": "day", "load": POINTS[:3]})
        return models["f"].predict(rows).sum() + models["f"](last)

    with ThreadPoolExecutor(1) as here:
        shares, (message,) = watch(suq.host(simulator), {"f": model}, executor=here, instances=2, replications=2)
    assert shares == {"f": 0.25}
    assert words in message


def test_a_router_trained_on_short_queues_meets_long_ones():
    center = queueing.Center(skills=[[1], [1]], max_arrivals=256)

    def run(key, rate, router=None):
        group = queueing.ContactGroup(sm.ExponentialDistribution(rate), handle=sm.ExponentialDistribution(1.0))
        return center.run(key, [group, group], staffing=[2], end=60.0, route_expert=router, record=True)

    def study(rate):
        def simulator(key, models, state):
            return run(key, state, models["router"]).kpis().mean_wait[0]

        return watch(simulator, {"router": router}, states=np.array([rate]))

    decisions = jax.jit(jax.vmap(run, (0, None)))(jax.random.split(jax.random.key(0), 40), 0.6).decisions("expert")
    router = suq.Bootstrap(sm.Logistic(classes=2), decisions)
    # The engine asks its router at every step, and most of those steps are unlike any decision in the log.
    shares, messages = study(0.6)
    assert shares["router"] < 0.05
    assert not messages
    shares, messages = study(1.4)
    assert shares["router"] > 0.4
    assert len(messages) == 1
