"""A NumPyro model as a density over one vector of unconstrained coordinates."""

from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_uniform
from numpyro.infer.util import ParamInfo, constrain_fn, potential_energy

from suq_jax.errors import SuqError
from suq_jax.pytree import take
from suq_jax.submodels.bayesian.model import Problem

START_ATTEMPTS = 100
NO_START = (
    "the model's density is zero or NaN at every starting point tried. Check that the data lie in the "
    "likelihood's support, and that every parameter's prior keeps it in its valid range."
)


class Density:
    """The posterior of a problem. Build it inside the program that uses it."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.context = problem, problem.context()
        trace = self._trace(jax.random.key(0), {}, radius=2)
        self.subsamples = any(
            site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]) for site in trace.values()
        )
        origin, self.unravel = ravel_pytree(_unconstrained(trace))
        self.size, self.dtype = origin.size, origin.dtype

    def model(self) -> None:
        self.problem.model.model(self.problem.rows, self.problem.weights, self.context)

    def potential(self, position: jax.Array) -> jax.Array:
        """Minus the log of prior times likelihood, with the Jacobian of the constraints."""
        if self.subsamples:
            raise SuqError("a plate of the model subsamples the data, which only method='svi' allows.")
        return self.sampled_potential(position)

    def sampled_potential(self, position: jax.Array) -> jax.Array:
        """The potential, on one fixed subsample if the model subsamples."""
        return potential_energy(handlers.seed(self.model, 0), (), {}, self.unravel(position))

    def sites(self, position: jax.Array) -> dict[str, Any]:
        model = handlers.seed(self.model, 0)
        return constrain_fn(model, (), {}, self.unravel(position), return_deterministic=True)

    def instance(self, position: jax.Array) -> Any:
        return self.problem.model.instance(self.sites(position), self.context)

    def start(self, key: jax.Array, attempt: Any) -> jax.Array:
        """A random position. Later attempts look further out, for supports that depend on a parameter."""
        own_key, other_key = jax.random.split(jax.random.fold_in(key, attempt))
        values = self.problem.model.initial(own_key, self.context)
        trace = self._trace(other_key, values, radius=2 + attempt / 4)
        return ravel_pytree(_unconstrained(trace))[0].astype(self.dtype)

    def _trace(self, key: jax.Array, values: dict[str, jax.Array], radius: Any) -> dict[str, Any]:
        def choose(site: dict[str, Any]) -> Any:
            if _is_latent(site) and site["name"] in values:
                return values[site["name"]]
            return init_to_uniform(site, radius=radius)

        return handlers.trace(handlers.substitute(handlers.seed(self.model, key), substitute_fn=choose)).get_trace()


def find_start(problem: Problem, key: jax.Array) -> ParamInfo:
    """A random position at which the potential and its gradient are finite, with both."""
    for attempt in range(START_ATTEMPTS):
        position = jax.device_get(_start(problem, key, attempt))
        potential, gradient = jax.device_get(potential_and_gradient(problem, position))
        if np.isfinite(potential) and np.isfinite(gradient).all():
            return ParamInfo(position, potential, gradient)
    raise SuqError(NO_START)


@jax.jit
def potential_and_gradient(problem: Problem, position: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(Density(problem).potential)(position)


def instances_and_estimate(
    problem: Problem, positions: np.ndarray, mean: np.ndarray, mean_potential: float
) -> tuple[Any, Any]:
    """The instances at `positions`, and the one at the posterior's `mean` if that can stand for them all.

    Where the density is log-concave, Jensen's inequality puts the potential at the mean below the mean
    potential. A mean that fails this by much lies between modes, or off a curved ridge, and is no estimate.
    """
    instances = jax.device_get(_instances(problem, np.vstack([positions, mean]).astype(mean.dtype)))
    is_typical = float(potential_and_gradient(problem, mean)[0]) <= mean_potential + 0.1
    return take(instances, slice(-1)), take(instances, -1) if is_typical else None


@jax.jit
def _start(problem: Problem, key: jax.Array, attempt: Any) -> jax.Array:
    return Density(problem).start(key, attempt)


@jax.jit
def _instances(problem: Problem, positions: jax.Array) -> Any:
    return jax.vmap(Density(problem).instance)(positions)


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _unconstrained(trace: dict[str, Any]) -> dict[str, jax.Array]:
    latent = {name: site for name, site in trace.items() if _is_latent(site)}
    if not latent:
        raise SuqError("the model has no unknown parameter. Use Fixed for a part that is known.")
    for name, site in latent.items():
        if site["fn"].support.is_discrete:
            raise SuqError(
                f"site {name!r} is discrete and unobserved, and gradients cannot move it. If it is data, pass "
                "`obs=`; otherwise sum it out, for example with numpyro.distributions.MixtureSameFamily."
            )
    return {name: biject_to(site["fn"].support).inv(site["value"]) for name, site in latent.items()}
