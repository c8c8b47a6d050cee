import jax
import numpy as np
import pytest

from suq_jax.core.keys import as_key
from suq_jax.core.pytree import take
from suq_jax.simulation.batched import BatchedEvaluator
from suq_jax.simulation.designs.setup import set_up


@pytest.fixture
def check_lowering():
    """Checks that the runner's program for a study lowers for CUDA in either precision, and stays on the device."""

    def check(simulator, submodels, *, instances, **cases):
        setup = set_up(submodels, key=as_key(0), instances=instances, stacks=2)
        work = setup.work(simulator, key=as_key(0), replications=4, cases=take(cases, np.arange(2)))
        for x64 in (False, True):
            with jax.enable_x64(x64):
                text = lower(BatchedEvaluator(work, None))
            assert "callback" not in text
            assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)

    return check


def lower(evaluator):
    # Flat arguments, because an exported program must be able to name its pytrees.
    leaves, structure = jax.tree.flatten((*evaluator.inputs, evaluator.tile_table(0, 1)))
    flat = jax.jit(lambda *leaves: evaluator.program.__wrapped__(*structure.unflatten(leaves)))
    return jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
