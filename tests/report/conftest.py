import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import suq_jax as suq
from suq_jax.analysis.runs import Runs, Source
from suq_jax.simulation.designs.hypercube import stacked_hypercubes

matplotlib.use("agg")


def build_runs(sizes, kpis, states, instances, stacks, noise, members=None):
    """Output = 10 + 3 x its KPI's index + a daily wave + normal effects of the given sizes + noise."""
    rng, replications = np.random.default_rng(0), 6
    design = stacked_hypercubes(rng, [instances] * len(sizes), instances * stacks)
    phase = np.arange(states)[:, None] / 3
    means = np.zeros((states, len(design))) + 10 + 2 * np.sin(phase)
    for index, size in enumerate(sizes.values()):
        means += size * (1 + 0.6 * np.sin((index + 1) * phase / 2)) * rng.normal(size=instances)[design[:, index]]
    means = np.repeat(means, replications, axis=1)
    outputs = {kpi: 3 * index + means + noise * rng.normal(size=means.shape) for index, kpi in enumerate(kpis)}
    sources = tuple(Source(name, members or (name,), tuple(range(instances))) for name in sizes)
    return Runs(sources, design[None], np.full(len(design), replications), outputs)


def build_study(
    sizes=None, *, kpis=("wait",), states=None, instances=24, stacks=4, noise=1.0, group=None, split=False, **details
):
    sizes = {"service": 0.7, "arrivals": 2.0, "routing": 0.2} if sizes is None else sizes
    shape = kpis, states or 1, instances, stacks, noise
    runs = build_runs({group: 2.0}, *shape, members=tuple(sizes)) if group else build_runs(sizes, *shape)
    parts = {"split": build_runs(sizes, *shape)} if split else {}
    settings = {"key": [0, 7], "instances": instances, "stacks": stacks, "replications": 6}
    return suq.Result({"design": runs, **parts}, has_states=bool(states), settings=settings, **details)


def build_history(kpis=("wait", "lost", "busy"), epochs=80, start=0):
    """From `start` on, the first KPI is higher than the twin says. The last two are correlated, unlike the twin's."""
    rng = np.random.default_rng(0)
    index = pd.date_range("2025-03-03 08:00", periods=epochs, freq="30min")
    real = rng.normal(size=(epochs, len(kpis)))
    real[:, -1] = 0.8 * real[:, -2 % len(kpis)] + 0.6 * real[:, -1]
    real[start:, 0] += 1.3
    twin = pd.DataFrame(rng.normal(size=(40 * epochs, len(kpis))), index.repeat(40), kpis)
    return pd.DataFrame(real, index, kpis), twin


@pytest.fixture(scope="session")
def make_study():
    return build_study


@pytest.fixture(scope="session")
def make_history():
    return build_history


@pytest.fixture(scope="session")
def study():
    return build_study(diagnostics={"routing": {"oob_accuracy": 0.934}})


@pytest.fixture(scope="session")
def twin():
    return build_study(states=5)


@pytest.fixture(scope="session")
def validation():
    return suq.validate(*build_history(), key=0, resamples=199)


@pytest.fixture(scope="session")
def monitoring():
    return suq.monitor(*build_history(start=50), key=0)


@pytest.fixture
def ax():
    return Figure(layout="constrained").add_subplot()
