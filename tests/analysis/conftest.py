import numpy as np
import pytest

from suq_jax.analysis.result import Result
from suq_jax.analysis.runs import Runs, Source
from suq_jax.simulation.designs.hypercube import stacked_hypercubes


@pytest.fixture(scope="session")
def make_result():
    """A Result for output = response(effects) + noise, with standard normal effects; and those effects."""

    def make(rng, response, *, sources, instances=64, stacks=8, replications=10, noise=1.0, centre=None, **details):
        effects = rng.normal(size=(sources, instances))
        design = stacked_hypercubes(rng, [instances] * sources, instances * stacks)
        means = np.atleast_2d(response(*(effects[source][design[:, source]] for source in range(sources))))
        outputs = np.repeat(means, replications, axis=1)
        outputs = outputs + np.reshape(noise, (-1, 1)) * rng.normal(size=outputs.shape)
        names = tuple(Source(name, (name,), tuple(range(instances)), **details) for name in "abcdefgh"[:sources])
        runs = Runs(names, design[None], np.full(len(design), replications), {"y": outputs})
        if centre is not None:
            values = np.reshape(centre, (-1, 1)) + np.reshape(noise, (-1, 1)) * rng.normal(size=(len(means), 400))
            centre = Runs((), np.zeros((1, 1, 0), int), np.array([400]), {"y": values})
        parts = {"design": runs} if centre is None else {"design": runs, "centre": centre}
        return Result(parts, has_states=len(means) > 1, settings={"stacks": stacks}), effects

    return make
