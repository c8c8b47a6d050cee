from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import suq_jax as suq
from experiments.common.decision_problems import linear_simulator, repeat
from suq_jax import optimization as opt
from suq_jax import submodels as sm

MODELS = {"x": sm.NormalDistribution(0.0, 1.0)}
SLIPPAGE = np.array([[0.0, 0, 1]] + [[0.5, 0, 1]] * 4)


def plain_kn(outputs, h2, delta, first):
    variances = (outputs[:, None, :first] - outputs[:, :first]).var(axis=-1, ddof=1)
    alive, counts = list(range(len(outputs))), np.zeros(len(outputs), int)
    for runs in range(first, outputs.shape[1]):
        counts[alive], means = runs, outputs[:, :runs].mean(axis=1)
        margins = np.maximum(0, h2 * variances / (2 * delta * runs) - delta / 2)
        alive = [i for i in alive if all(means[i] - means[j] <= margins[i, j] for j in alive)]
        if len(alive) == 1:
            return alive, counts.tolist()
    raise AssertionError("too few outputs")


def test_a_plain_python_simulator_against_a_plain_loop():
    shifts, spreads = {"a": 0.5, "b": 0.0, "c": 0.5, "d": 0.5, "e": 0.5}, {"a": 1, "b": 2, "c": 1, "d": 0.5, "e": 1}

    @suq.host
    def simulator(rng, models, decision):
        output = models["offset"] + shifts[decision] + spreads[decision] * rng.normal()
        # Filed under its stream, since the runner may repeat a replication to check it, and threads end in any order.
        seeds = rng.bit_generator.seed_seq
        batches.setdefault(tuple(seeds.entropy), {}).setdefault(decision, {})[seeds.spawn_key] = output
        return output

    def outputs(name, batches):
        return [output for batch in batches for _, output in sorted(batch.get(name, {}).items())]

    options = {"candidates": list(shifts), "delta": 0.5, "common_numbers": False, "max_replications": 1000}
    for key in range(8):
        batches = {}
        with ThreadPoolExecutor(3) as executor:
            found = opt.kn(simulator, {"offset": 1e9}, key=key, executor=executor, check_replications=0, **options)
        *screening, fresh = batches.values()
        seen = [outputs(name, screening) for name in shifts]
        table = np.array([np.pad(runs, (0, 1000 - len(runs))) for runs in seen]) - 1e9
        assert ([found.index], found.replications.tolist()) == plain_kn(table, 11.4294, 0.5, 10)
        assert found.value - 1e9 == pytest.approx(np.mean(outputs(found.decision, [fresh])) - 1e9, abs=1e-5)
        runs = np.minimum(np.arange(10, 10 + found.stages)[:, None], found.replications)
        assert (found.trace["replications"][: found.stages] == runs).all()
        means = table.cumsum(axis=1)[np.arange(5), runs - 1] / runs
        assert found.trace["means"][: found.stages] - 1e9 == pytest.approx(means, abs=1e-5)
        assert np.isnan(found.trace["means"][found.stages :]).all()


def test_correct_selection_and_effort_under_slippage():
    options = {"candidates": SLIPPAGE, "delta": 0.5, "common_numbers": False, "max_replications": 500}
    runs = repeat(lambda key: opt.kn(linear_simulator, MODELS, key=key, **options), 1000)
    assert (runs.index == 0).mean() == pytest.approx(0.968, abs=4 * (0.968 * 0.032 / 1000) ** 0.5)
    totals = runs.replications.sum(axis=1)
    assert totals.mean() == pytest.approx(163, abs=4 * totals.std() / 1000**0.5)
    assert (~runs.guaranteed).mean() < 0.01 + 4 * (0.01 / 1000) ** 0.5  # The false alarms of its check.
    assert runs.trace["means"][np.arange(1000), runs.stages - 1] == pytest.approx(runs.means, abs=1e-6)
    scores = (runs.value - SLIPPAGE[runs.index, 0]) / runs.error
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.13)


def test_ties_caps_and_failures_and_no_new_compilation(compilations):
    def select(designs):
        return opt.kn(
            linear_simulator, MODELS, key=0, candidates=np.array(designs, float), delta=0.01, max_replications=25
        )

    assert select([[1, 0, 1], [0.999, 0, 1]]).table["replications"].tolist() == [10, 10]  # The noise is common.
    tie = select([[1, 0, 1], [1, 0, 1]])
    assert (tie.index, tie.stopped) == (0, "within delta")
    with pytest.warns(suq.SuqWarning, match="no guarantee"):
        capped = select([[0, 0, 1], [0, 0, -1]])
    assert (capped.stopped, bool(capped.guaranteed), capped.replications.tolist()) == ("cap", False, [25, 25])
    assert "no guarantee" in str(capped)
    compilations.clear()
    with pytest.raises(suq.SuqError, match="not finite"):
        select([[0, 0, 1], [np.inf, 0, 1]])
    assert compilations == []


def test_inside_a_simulator():
    def simulator(key, models, state):
        def distance(key, models, decision):
            return suq.require(state > 0, "A state must be positive.", jnp.abs(decision - state).astype(int))

        return opt.kn(distance, models, key=key, candidates=state + jnp.array([4, 1, -2]), delta=0.1).decision

    assert suq.simulate(simulator, {}, key=0, replications=2, states=[3, 7]).tolist() == [[4, 4], [8, 8]]
    with pytest.raises(suq.SuqError, match="A state must be positive"):
        suq.simulate(simulator, {}, key=0, replications=2, states=[3, -7])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": 0}, "`delta` must be"),
        ({"executor": ThreadPoolExecutor}, "only for a `host` simulator"),
        ({"alpha": 5}, "`alpha` must lie"),
        ({"replications": 1}, "at least 2"),
        ({"models": {"x": suq.Instances([1.0, 2.0])}}, "point_estimates"),
        ({"simulator": lambda key, models: 0.0}, "decision"),
        ({"simulator": lambda key, models, decision: float(decision[0])}, "not traceable"),
    ],
)
def test_bad_input(options, message):
    usual = {"simulator": linear_simulator, "models": MODELS, "key": 0, "candidates": SLIPPAGE, "delta": 0.5}
    with pytest.raises(suq.SuqError, match=message):
        opt.kn(**usual | options)
