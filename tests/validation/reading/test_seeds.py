import numpy as np
import pytest

from suq_jax import SuqWarning, monitor, validate
from suq_jax.core.errors import recording_warnings
from suq_jax.validation.reading.history import read_history
from suq_jax.validation.reading.seeds import warn_of_shared_seeds

GENERATOR = np.random.default_rng(0)
LEVELS = GENERATOR.uniform(1, 3, (60, 1))
SHARED = LEVELS * GENERATOR.exponential(size=20)


@pytest.mark.parametrize("call", [validate, monitor])
def test_the_same_seeds_in_every_epoch_are_a_warning(call):
    with pytest.warns(SuqWarning, match="of wait repeat their pattern"):
        call({"wait": LEVELS[:, 0]}, {"wait": SHARED}, key=0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda generator: np.sort(SHARED),
        lambda generator: np.sort(SHARED)[:, ::-1],
        lambda generator: generator.standard_cauchy((60, 2)),
        lambda generator: generator.random((60, 20)) < 0.05,
        lambda generator: np.where(np.arange(60)[:, None] < 50, 0.1, generator.random((60, 6))),
        lambda generator: [generator.normal(9, 1, size) for size in generator.integers(1, 9, 60)],
    ],
)
def test_sorted_or_independent_replications_are_not(draw):
    generator = np.random.default_rng(1)
    with recording_warnings() as issued:
        for _ in range(50):
            warn_of_shared_seeds(read_history(LEVELS[:, 0], draw(generator)))
    assert issued == []
