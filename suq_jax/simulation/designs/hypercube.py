"""Stacked Latin hypercube designs: which instance of each source every configuration uses."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from suq_jax.core.errors import SuqError

FULL_SHARE = 0.9
"""Once this much of the grid is taken, a swap rarely finds two free places."""
MAX_SWAPS = 500
MAX_CONFIGURATIONS = 50_000_000


def stacked_hypercubes(rng: np.random.Generator, counts: Sequence[int], configurations: int) -> np.ndarray:
    """Instance indices of shape (configurations, sources).

    Down its column, a source runs through one permutation of its instances after another. No configuration
    is repeated before every possible one has been used.
    """
    if configurations > MAX_CONFIGURATIONS:
        raise SuqError(
            f"This asks for {configurations:,} configurations; a design can hold {MAX_CONFIGURATIONS:,}. "
            "Lower the instances or stacks."
        )
    if not counts:
        return np.zeros((configurations, 0), np.int32)
    has_room = configurations <= FULL_SHARE * math.prod(counts)
    design = _repaired_permutations(rng, counts, configurations) if has_room else None
    return _shifted_diagonals(rng, counts, configurations) if design is None else design


def _repaired_permutations(rng: np.random.Generator, counts: Sequence[int], configurations: int) -> np.ndarray | None:
    """Random permutations, with repeats removed by swaps within one of them. None if a repeat will not go."""
    columns = [rng.permuted(np.tile(np.arange(count), (-(-configurations // count), 1)), axis=1) for count in counts]
    design = np.stack([column.ravel()[:configurations] for column in columns], axis=1).astype(np.int32)
    uses = Counter(row.tobytes() for row in design)
    for row in range(configurations):
        swaps = 0
        while uses[design[row].tobytes()] > 1:
            if (swaps := swaps + 1) > MAX_SWAPS:
                return None
            source = int(rng.integers(len(counts)))
            first = row - row % counts[source]
            pair = [row, int(rng.integers(first, min(first + counts[source], configurations)))]
            swapped = design[pair]
            swapped[:, source] = swapped[::-1, source]
            if not any(uses[new.tobytes()] for new in swapped):
                uses.subtract(old.tobytes() for old in design[pair])
                uses.update(new.tobytes() for new in swapped)
                design[pair] = swapped
    return design


def _shifted_diagonals(rng: np.random.Generator, counts: Sequence[int], configurations: int) -> np.ndarray:
    """Walk the grid along its wrapped diagonals, which tile it and are each a stack of hypercubes."""
    steps = np.arange(math.lcm(*counts))[:, None]
    unused = np.ones(counts, bool)
    diagonals = []
    for start in np.stack(np.unravel_index(rng.permutation(unused.size), counts), axis=1):
        if unused[tuple(start)]:
            diagonals.append((start + steps) % counts)
            unused[tuple(diagonals[-1].T)] = False
            if len(diagonals) * len(steps) >= configurations:
                break
    walk = np.concatenate(diagonals)
    walk = walk[np.arange(configurations) % len(walk)]
    relabelled = [rng.permutation(count)[column] for count, column in zip(counts, walk.T, strict=True)]
    return np.stack(relabelled, axis=1).astype(np.int32)
