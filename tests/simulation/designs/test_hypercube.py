import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from suq_jax.simulation.designs.hypercube import stacked_hypercubes


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.lists(st.integers(2, 9), min_size=1, max_size=5), st.integers(1, 300), st.integers(0, 2**32))
def test_balanced_and_repeats_only_when_it_must(counts, configurations, seed):
    design = stacked_hypercubes(np.random.default_rng(seed), counts, configurations)
    assert design.shape == (configurations, len(counts))
    for column, count in zip(design.T, counts, strict=True):
        assert set(column) <= set(range(count))
        for start in range(0, configurations, count):
            stack = column[start : start + count]
            assert len(set(stack)) == len(stack)
    repeats = np.unique(design, axis=0, return_counts=True)[1]
    assert len(repeats) == min(configurations, math.prod(counts))
    assert repeats.max() - repeats.min() <= 1


def test_each_source_has_its_own_permutation_in_each_stack():
    design = stacked_hypercubes(np.random.default_rng(0), [64] * 4, 512)
    permutations = design.reshape(8, 64, 4).transpose(0, 2, 1).reshape(32, 64)
    assert len(np.unique(permutations, axis=0)) == 32


def test_small_sources_are_not_locked_together_in_a_crowded_grid():
    design = stacked_hypercubes(np.random.default_rng(0), [3, 3, 64], 192)
    assert len(np.unique(design[:, :2], axis=0)) == 9
