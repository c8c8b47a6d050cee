"""A run restarted from its own snapshot must go on as the original did, in distribution."""

import dataclasses
import math

import jax
import numpy as np
import pytest
from scipy import stats

import suq_jax as suq
from suq_jax import queueing as q
from suq_jax import submodels as sm
from suq_jax.submodels.numerics import backend

DAYS, NOW, END, CLOSE = 8_000, 20.0, 22.0, 40.0
CENTER = q.Center([[1, 1], [0, 1]], max_arrivals=(160, 50))
JOINT = sm.CopulaDistribution((sm.WeibullDistribution(3.0, 3.0), sm.WeibullDistribution(3.0, 3.0)), 0.8)


@dataclasses.dataclass
class Forgetful:
    """With `memory` 0, it ignores the time that has elapsed."""

    model: object
    memory: object

    def sample(self, key, shape):
        return self.model.sample(key, shape)

    def sample_remaining(self, key, elapsed):
        return self.model.sample_remaining(key, elapsed * self.memory)


@dataclasses.dataclass
class SampleOnly:
    """Leaves the engine to condition by rejection."""

    model: object

    def sample(self, key, shape):
        return self.model.sample(key, shape)


def run(key, memory=1.0, state=None):
    groups = [
        q.ContactGroup(sm.ArrivalProcess([0.0, 21.0, CLOSE], [3.0, 2.0]), durations=JOINT),
        q.ContactGroup(
            sm.WeibullDistribution(4.0, 1.6),
            patience=Forgetful(sm.WeibullDistribution(4.0, 4.0), memory),
            handle=SampleOnly(sm.WeibullDistribution(1.5, 2.0)),
        ),
    ]
    return CENTER.run(
        key,
        groups,
        staffing=[(1, 3), (1, 2)],
        shifts=[0.0, 19.5],
        state=state,
        end=END,
        close=CLOSE,
        route_expert=lambda situation: situation.queue_lengths * np.array([1, 4]),
    )


def summarise(log):
    kpis = log.kpis(NOW, END)
    first = log.groups[0]
    began = first.arrival + first.wait
    return {
        "work left": backend.namespace(log).where(began <= NOW, (began + first.handle - NOW).clip(0), 0).sum(-1),
        "first wait": kpis.mean_wait[..., 0],
        "second wait": kpis.mean_wait[..., 1],
        "second arrivals": kpis.arrivals[..., 1],
        "abandoned": kpis.pooled().abandoned,
    }


@pytest.fixture(scope="module")
def straight():
    logs = jax.tree.map(np.asarray, jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), DAYS)))
    return logs.snapshots(NOW), summarise(logs)


def restart(states, memory=1.0):
    def simulator(key, models, state):
        return summarise(run(key, models["memory"], state))

    runs = suq.simulate(simulator, {"memory": memory}, key=1, replications=1, states=states)
    return {name: values[:, 0] for name, values in runs.items()}


def largest_z(original, restarted):
    """Both runs of a day share its state, so their difference has mean 0."""
    differences = [original[name] - restarted[name] for name in original]
    return max(abs(each.mean()) / each.std(ddof=1) * math.sqrt(DAYS) for each in differences)


def test_a_hot_start_equals_running_straight_through(straight):
    states, original = straight
    restarted = restart(states)
    assert largest_z(original, restarted) < 3.5
    for name in original:
        assert stats.ks_2samp(original[name], restarted[name], method="asymp").pvalue > 0.001


@pytest.mark.parametrize("forgotten", ["serving_elapsed", "serving_wait", "since_arrival", "patience"])
def test_it_fails_without_each_piece_of_conditioning(straight, forgotten):
    states, original = straight
    if forgotten == "patience":
        restarted = restart(states, memory=0.0)
    else:
        restarted = restart(dataclasses.replace(states, **{forgotten: 0 * getattr(states, forgotten)}))
    assert largest_z(original, restarted) > 3.5


def test_an_elapsed_time_that_the_model_cannot_reach_is_reported(straight):
    states = dataclasses.replace(straight[0], serving_elapsed=straight[0].serving_elapsed.copy())
    day, row = np.argwhere(states.serving_group == 1)[0]
    states.serving_elapsed[day, row] = 50.0
    with pytest.raises(suq.SuqError, match="`handle` never exceeded"):
        restart(states)


@pytest.mark.parametrize("x64", [False, True])
def test_a_hot_start_lowers_for_cuda_in_either_precision(x64):
    state = q.Snapshot.of(NOW, waiting=[[1.0], []], serving=[(0, 0, 1.0, 0.5)])
    with jax.enable_x64(x64):
        batch = jax.jit(jax.vmap(lambda key: run(key, state=state).kpis().mean_wait))
        exported = jax.export.export(batch, platforms=["cuda"])(jax.ShapeDtypeStruct((4, 2), np.uint32))
    assert exported.out_avals[0].dtype == (np.float64 if x64 else np.float32)
    assert "callback" not in exported.mlir_module()
