"""NumPyro's and SciPy's distributions, recognised without importing either library."""

import sys
from typing import Any, TypeAlias

import numpy as np

from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Shape

Foreign: TypeAlias = Any
"""A NumPyro distribution or a frozen SciPy one. Neither library is typed."""


def is_numpyro(thing: object) -> bool:
    module = sys.modules.get("numpyro.distributions")
    return module is not None and isinstance(thing, module.Distribution)


def is_scipy(thing: object) -> bool:
    """Whether it is frozen, as `stats.gamma(2.0)` and `stats.dirichlet([1, 2])` are and `stats.gamma` is not."""
    return any(
        kind.__name__ in ("rv_frozen", "multi_rv_frozen") and kind.__module__.startswith("scipy.")
        for kind in type(thing).__mro__
    )


def sample_scipy(frozen: Foreign, rng: np.random.Generator, shape: Shape = ()) -> np.ndarray:
    """Draws of shape `shape`, followed by that of the parameters or of one multivariate value."""
    shape = backend.as_shape(shape)
    if hasattr(frozen, "dist"):
        batch = np.broadcast_shapes(*map(np.shape, (*frozen.args, *frozen.kwds.values())))
        return frozen.rvs(size=(*shape, *batch) or None, random_state=rng)
    # The multivariate laws differ in which axes of length 1 they drop, but agree on a size of 2 or more.
    count = int(np.prod(shape))
    draws = frozen.rvs(size=max(count, 2), random_state=rng)
    return draws[:count].reshape(shape + draws.shape[1:])
