"""Stacked Latin hypercube designs: which instance of each source every configuration uses."""

import math
from collections.abc import Sequence

import numpy as np

# Random designs are repaired by swaps, which die out quickly while at most this share of the grid is taken.
SPARSE_SHARE = 0.25


def stacked_hypercubes(rng: np.random.Generator, counts: Sequence[int], configurations: int) -> np.ndarray:
    """Instance indices of shape (configurations, sources).

    Down its column, a source runs through one permutation of its instances after another. No configuration
    is repeated before every possible one has been used.
    """
    if not counts:
        return np.zeros((configurations, 0), np.int32)
    crowded = configurations > SPARSE_SHARE * math.prod(counts)
    return (_shifted_diagonals if crowded else _repaired_permutations)(rng, counts, configurations)


def _repaired_permutations(rng: np.random.Generator, counts: Sequence[int], configurations: int) -> np.ndarray:
    columns = [
        rng.permuted(np.tile(np.arange(count, dtype=np.int32), (-(-configurations // count), 1)), axis=1).ravel()
        for count in counts
    ]
    while True:
        design = np.stack([column[:configurations] for column in columns], axis=1)
        order = np.lexsort(design.T)
        repeats = order[1:][(design[order[1:]] == design[order[:-1]]).all(axis=1)]
        if not repeats.size:
            return design
        for row in repeats:
            source = rng.integers(len(counts))
            column, count = columns[source], counts[source]
            partner = row - row % count + rng.integers(count)
            column[[row, partner]] = column[[partner, row]]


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
