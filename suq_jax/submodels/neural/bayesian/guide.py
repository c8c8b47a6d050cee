"""The variational guide of a Bayesian network."""

import math
from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
import numpyro
from jax.flatten_util import ravel_pytree
from numpyro import distributions, handlers
from numpyro.distributions.transforms import biject_to

from suq_jax.submodels.numerics import backend

_FIRST_SCALE = 0.01


class WeightGuide:
    """Independent normals for a model's unconstrained coordinates, but single values for the `fixed` sites.

    It is the family of NumPyro's `AutoNormal` and `AutoDelta`. One float32 vector holds all the sites, and one
    draw serves them all, which compiles and runs several times faster.
    """

    def __init__(self, model: Callable[[], None], init_loc_fn: Callable[..., object], fixed: Collection[str]) -> None:
        trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=init_loc_fn)).get_trace()
        sites = {name: site for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}
        self.transforms = {name: biject_to(site["fn"].support) for name, site in sites.items()}
        starts = {name: self.transforms[name].inv(site["value"]).astype(jnp.float32) for name, site in sites.items()}
        held = {name: starts.pop(name) for name in fixed}
        self.start, self.unravel = ravel_pytree((held, starts))
        self.uncertain = sum(start.size for start in starts.values())

    def __call__(self) -> None:
        first = jnp.full(self.uncertain, _FIRST_SCALE, jnp.float32)
        scale = numpyro.param("scale", first, constraint=distributions.constraints.softplus_positive)
        noise = backend.computed_once(
            jax.random.normal(backend.as_philox(numpyro.prng_key()), first.shape, jnp.float32)
        )
        shift = jnp.pad(scale * noise, (len(self.start) - self.uncertain, 0))
        held, drawn = self.unravel(numpyro.param("loc", self.start) + shift)
        log_density = -(jnp.log(scale) + (noise**2 + math.log(2 * math.pi)) / 2).sum()
        for name, free in {**held, **drawn}.items():
            value = self.transforms[name](free)
            if name in drawn:
                log_density -= self.transforms[name].log_abs_det_jacobian(free, value).sum()
            numpyro.sample(name, distributions.Delta(value, event_dim=value.ndim).mask(False))
        numpyro.factor("guide", log_density)

    def median(self, params: dict[str, jax.Array]) -> dict[str, jax.Array]:
        held, drawn = self.unravel(params["loc"])
        return {name: self.transforms[name](free) for name, free in {**held, **drawn}.items()}
