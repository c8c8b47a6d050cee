"""What both engines ask of their users' values."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike

Numbers: TypeAlias = jax.Array | np.ndarray
"""A JAX array in a simulation, and a NumPy array where the same record comes from real data."""
Time: TypeAlias = float | Numbers
Times: TypeAlias = Time | Sequence[float]
Staffing: TypeAlias = ArrayLike | Sequence[ArrayLike] | Sequence[Sequence[ArrayLike]]


class Sampler(Protocol):
    """A fitted distribution, or an arrival process, whose `sample` also takes `start=`."""

    def sample(self, key: jax.Array, shape: tuple[int, ...], /) -> ArrayLike: ...


class Scorer(Protocol):
    """A fitted classifier."""

    def logits(self, x: Numbers, /) -> Numbers: ...
