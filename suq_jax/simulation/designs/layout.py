"""The table of configurations that a study runs: the instances in each, and whose random streams it may share."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import Int, Shaped

from suq_jax.simulation.designs.hypercube import stacked_hypercubes

AT_ESTIMATE = -1
"""In place of an instance's index."""
CONFIGURATIONS_IN_BLOCK = 8
"""That share their streams. Larger blocks leave few distinct streams, and smaller ones cancel less noise."""
MIN_CENTRE_CONFIGURATIONS = 32
CENTRE_SHARE = 8
"""The centre run is an eighth of a large design, so its noise is a small part of the interval."""


@dataclasses.dataclass(frozen=True)
class Factor:
    """A source, as a design sees it."""

    columns: tuple[int, ...]
    """Its submodels."""
    instances: Int[np.ndarray, " instances"]
    """Those to use."""
    has_estimate: bool
    is_posterior: bool

    @property
    def is_held(self) -> bool:
        """Whether the run on which the interval is centred holds it at its point estimate."""
        return self.has_estimate and not self.is_posterior


@dataclasses.dataclass(frozen=True)
class Layout:
    parts: Shaped[np.ndarray, " rows"]
    """What each row is for; `analysis.runs.PARTS` explains the names."""
    instances: Int[np.ndarray, "designs rows submodels"]
    leaders: Int[np.ndarray, " rows"]
    """The row whose streams each takes under common random numbers. A leader keeps its own."""

    def __len__(self) -> int:
        return len(self.parts)

    def rows(self, part: str) -> Int[np.ndarray, " rows"]:
        return np.flatnonzero(self.parts == part)

    def followed_by(self, other: Self) -> "Layout":
        return Layout(
            np.append(self.parts, other.parts),
            np.concatenate([self.instances, other.instances], axis=1),
            np.append(self.leaders, len(self) + other.leaders),
        )


def lay_out(
    rng: np.random.Generator,
    factors: Sequence[Factor],
    configurations: int,
    *,
    designs: int,
    parts: Sequence[str],
    fewest_at_centre: int = MIN_CENTRE_CONFIGURATIONS,
) -> Layout:
    """The main design, then those of "centre", "split" and "partial" that are in `parts` and apply."""
    stack = max((len(factor.instances) for factor in factors), default=1)
    layout = _hypercubes("design", rng, factors, configurations, designs, stack)
    main = layout.instances
    blocks = np.unique(layout.leaders)
    centre_rows = min(configurations, max(fewest_at_centre, configurations // CENTRE_SHARE, 1))

    def with_reference(part: str, instances: np.ndarray) -> Layout:
        """Its rows take the streams of one block each, so that its difference from the design has little noise."""
        rows = instances.shape[1]
        longer = layout.followed_by(Layout(np.full(rows, part), instances, np.arange(rows)))
        longer.leaders[len(layout) :][: len(blocks)] = blocks[:rows]
        return longer

    if "centre" in parts and factors and all(factor.has_estimate for factor in factors):
        layout = with_reference("centre", np.full_like(main[:, :centre_rows], AT_ESTIMATE))
    members = [dataclasses.replace(factor, columns=(column,)) for factor in factors for column in factor.columns]
    if "split" in parts and len(members) > len(factors):
        layout = layout.followed_by(_hypercubes("split", rng, members, configurations, designs, stack))
    held = [column for factor in factors if factor.is_held for column in factor.columns]
    if "partial" in parts and 0 < len(held) < len(members):
        # Whole stacks, so that the other sources average out just as they do in the design.
        partial = main[:, : stack * math.ceil(centre_rows / stack)].copy()
        partial[..., held] = AT_ESTIMATE
        layout = with_reference("partial", partial)
    return layout


def walks(
    rng: np.random.Generator, factors: Sequence[Factor], starts: Int[np.ndarray, "designs walks submodels"]
) -> Layout:
    """A pick-freeze design: from each start, the sources change to other instances one by one, in a random order."""
    designs, count, _ = starts.shape
    steps = len(factors) + 1
    turns = rng.permuted(np.tile(np.arange(1, steps), (count, 1)), axis=1)
    instances = np.repeat(starts[:, :, None], steps, axis=2)
    for factor, turn in zip(factors, turns.T, strict=True):
        used = np.sort(factor.instances)
        first = starts[..., factor.columns[0]]
        second = used[(np.searchsorted(used, first) + rng.integers(1, len(used), count)) % len(used)]
        along = np.where(np.arange(steps) < turn[:, None], first[..., None], second[..., None])
        instances[..., factor.columns] = along[..., None]
    leaders = np.repeat(steps * np.arange(count), steps)
    return Layout(np.full(count * steps, "walks"), instances.reshape(designs, count * steps, -1), leaders)


def _hypercubes(
    part: str, rng: np.random.Generator, factors: Sequence[Factor], configurations: int, designs: int, stack: int
) -> Layout:
    sizes = [len(factor.instances) for factor in factors]
    positions = np.stack([stacked_hypercubes(rng, sizes, configurations) for _ in range(designs)])
    instances = np.zeros((designs, configurations, sum(len(factor.columns) for factor in factors)), np.int32)
    for index, factor in enumerate(factors):
        instances[..., factor.columns] = factor.instances[positions[..., index, None]]
    return Layout(np.full(configurations, part), instances, _block_leaders(configurations, stack))


def _block_leaders(configurations: int, stack: int) -> Int[np.ndarray, " configurations"]:
    """Even blocks that end where a stack does, so that none holds a configuration twice."""
    blocks_in_stack = math.ceil(stack / CONFIGURATIONS_IN_BLOCK)
    blocks = np.arange(configurations) * blocks_in_stack // stack
    return np.searchsorted(blocks, blocks)
