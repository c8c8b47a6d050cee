"""Posterior draws as chains: reading those made elsewhere, and handing ours to ArviZ."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree, Shaped

from suq_jax.core.errors import SuqError, check_choice, check_count, warn
from suq_jax.core.pytree import as_arrays
from suq_jax.core.types import Instance, Stacked
from suq_jax.submodels.bayesian.inference.convergence import mixing
from suq_jax.submodels.bayesian.inference.nuts import MAX_R_HAT

ArviZData: TypeAlias = Any
"""An `InferenceData` before ArviZ 1.0, and xarray's `DataTree` since."""

FEWEST_KEPT = 64
MOST_KEPT = 256
"""By default. A study's design widens to hold them all."""
_FEWEST_IN_CHAIN = 4  # for R-hat


def thinned(
    draws: object, names: Sequence[str] | None, count: int | None
) -> tuple[Stacked, Instance | None, dict[str, float]]:
    """Draws evenly spaced along the chains, the posterior's centre, and how well the chains mixed."""
    sites = _sites(draws)
    if names is not None:
        if not isinstance(sites, dict):
            raise SuqError("`names` chooses among named draws, and these are one array.")
        sites = {
            check_choice("names", name, sites): sites[name] for name in ([names] if isinstance(names, str) else names)
        }
    named = {
        jax.tree_util.keystr(path, simple=True) or "the draws": leaf for path, leaf in jax.tree.leaves_with_path(sites)
    }
    chains, length = _checked_sizes(named)
    total = chains * length

    mixed = mixing(named)
    if count is None:
        count = min(total, int(np.clip(mixed.ess, FEWEST_KEPT, MOST_KEPT)))
    elif check_count("count", count, 2) > total:
        raise SuqError(f"`count` is {count:,}, but there are only {total:,} draws.")
    if mixed.r_hat > MAX_R_HAT:
        warn(
            f"The chains disagree on {mixed.least_converged} (R-hat {mixed.r_hat:.2f}, above {MAX_R_HAT}), so the "
            "draws may not represent the posterior. Run them for longer, and check that their axes are (chains, draws)."
        )
    elif mixed.ess < count / 2:
        warn(
            f"The draws of {mixed.slowest} are worth {mixed.ess:.0f} independent ones, and {count} are kept, so the "
            "interval's ends are less certain than they will seem. Run the chains for longer."
        )

    pooled = jax.tree.map(lambda leaf: leaf.reshape(total, *leaf.shape[2:]), sites)
    chosen = ((np.arange(count) + 0.5) * total / count).astype(int)
    estimate = jax.tree.map(_centre, pooled) if mixed.r_hat <= MAX_R_HAT else None
    return jax.tree.map(lambda leaf: leaf[chosen], pooled), estimate, {"r_hat": mixed.r_hat, "ess": mixed.ess}


def to_arviz(instances: Stacked, chains: int) -> ArviZData:
    """A variable for each array of an instance. Consecutive instances make up a chain."""
    try:
        import arviz
    except ImportError:
        raise SuqError('`to_arviz` needs ArviZ. Install it with `pip install "suq_jax[arviz]"`.') from None
    posterior = {
        jax.tree_util.keystr(path, simple=True, separator=".") or "value": leaf.reshape(chains, -1, *leaf.shape[1:])
        for path, leaf in jax.tree.leaves_with_path(instances)
    }
    takes_groups_by_name = "posterior" in inspect.signature(arviz.from_dict).parameters  # before ArviZ 1.0
    return arviz.from_dict(posterior if takes_groups_by_name else {"posterior": posterior})


def _sites(draws: Any) -> PyTree:
    """Arrays whose first axes should be the chain and the draw."""
    if hasattr(draws, "get_samples"):
        if draws.last_state is None:
            raise SuqError("This MCMC has no draws yet. Call its `run` first.")
        draws = draws.get_samples(group_by_chain=True)
    elif hasattr(draws, "posterior"):
        draws = draws.posterior
    if hasattr(draws, "data_vars"):
        variables = {name: array for name, array in draws.data_vars.items() if {"chain", "draw"} <= set(array.dims)}
        return {name: array.transpose("chain", "draw", ...).to_numpy() for name, array in variables.items()}
    return jax.tree.map(np.asarray, as_arrays(dict(draws) if isinstance(draws, Mapping) else draws))


def _checked_sizes(named: dict[str, np.ndarray]) -> tuple[int, int]:
    """The number of chains, and of draws in each."""
    if not named or any(array.dtype.kind not in "biuf" for array in named.values()):
        raise SuqError("`draws` must be ArviZ data with a posterior group, a NumPyro MCMC, or a dict of arrays.")
    sizes = {array.shape[:2] for array in named.values()}
    if len(sizes) > 1 or len(size := sizes.pop()) < 2 or size[0] < 1 or size[1] < _FEWEST_IN_CHAIN:
        found = ", ".join(f"{name} has shape {array.shape}" for name, array in named.items())
        raise SuqError(
            f"Every array needs the shape (chains, draws, ...), with {_FEWEST_IN_CHAIN} draws or more, but {found}. "
            "For a single chain, add an axis: `values[None]`."
        )
    for name, array in named.items():
        if not np.isfinite(array).all():
            raise SuqError(f"{np.count_nonzero(~np.isfinite(array))} values of {name} are NaN or infinite.")
    if not any((array != array[0, 0]).any() for array in named.values()):
        raise SuqError("All the draws are the same, and show no uncertainty. Check the sampler, or use Fixed.")
    if size[0] > size[1]:
        warn(f"These are read as {size[0]:,} chains of {size[1]:,} draws. For a single chain, pass `values[None]`.")
    return size[0], size[1]


def _centre(values: Shaped[np.ndarray, " draws ..."]) -> Shaped[np.ndarray, "..."]:
    """The mean, or for whole numbers the median."""
    if values.dtype.kind == "f":
        return values.mean(axis=0, dtype=np.float64).astype(values.dtype)
    return np.sort(values, axis=0)[len(values) // 2]
