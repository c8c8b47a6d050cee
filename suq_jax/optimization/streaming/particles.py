"""A posterior that takes in data one batch at a time, as weighted particles in a state of fixed size."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float

from suq_jax.core.errors import SuqError, check_choice, check_count, warn
from suq_jax.core.failures import require
from suq_jax.core.keys import KeyLike, as_key, stream
from suq_jax.core.pytree import take
from suq_jax.core.types import Decision, Instance, Stacked
from suq_jax.optimization.problems import Drawn, log_density
from suq_jax.optimization.streaming.rejuvenation import Kernel, effective_size
from suq_jax.simulation.batches import Batch
from suq_jax.submodels.base import Submodel
from suq_jax.submodels.inputs.empirical import EmpiricalDistribution
from suq_jax.submodels.learner import Learner, has_hook
from suq_jax.submodels.sources import draw_submodels

BySource: TypeAlias = dict[str, jax.Array]

FEWEST_TO_MOVE = 100
"""By default, fewer instances than this are taken for a list of the only possibilities."""


class Cloud(NamedTuple):
    log_weights: BySource
    instances: dict[str, Stacked]


class Particles:
    """Each source has its own weights, since independent priors give independent posteriors."""

    def __init__(
        self, submodels: Mapping[str, Submodel], key: KeyLike, count: int, dependent: Collection[str], move: bool | None
    ) -> None:
        for name, submodel in submodels.items() if isinstance(submodels, Mapping) else ():
            if has_hook(submodel, Learner) and not isinstance(submodel, Submodel):
                kind = type(submodel).__name__
                raise SuqError(
                    f"Submodel {name!r} is a bare {kind}, and this method needs a prior: Posterior({kind}(), rows)."
                )
        drawn = draw_submodels(submodels, as_key(key), check_count("particles", count, 2))
        if not drawn.sources:
            raise SuqError("Every submodel is Fixed, so there is nothing for the data to update.")
        self.sources = drawn.sources
        self.counts = drawn.counts
        self.dependent = dependent
        self.known = {name: draws.estimate for name, draws in drawn.draws.items() if draws.instances is None}
        self.instances = {name: draws.instances for name, draws in drawn.draws.items() if name not in self.known}
        for name in dependent:
            check_choice("dependent", name, submodels)
        # A group's members share a particle, so the draws of all of them enter the density of any one.
        groups = [members for members in self.sources.values() if set(members) & set(dependent)]
        self.scored = sorted(set(dependent).union(*groups))

        self._refusals = {name: _refusal(name, submodels[name], stacked) for name, stacked in self.instances.items()}
        if all(self._refusals.values()):
            raise SuqError(" ".join(self._refusals.values()))
        self._kernels = {
            source: Kernel.of({name: self.instances[name] for name in members})
            for source, members in self.sources.items()
            if (self.counts[source] >= FEWEST_TO_MOVE if move is None else move)
        }

    def prior(self) -> Cloud:
        """The barrier keeps the compiler from working out sums of the weights itself, which takes seconds."""
        even = {source: jnp.zeros(count) - math.log(count) for source, count in self.counts.items()}
        return jax.lax.optimization_barrier(Cloud(even, jax.tree.map(jnp.asarray, self.instances)))

    def updated(self, key: jax.Array, cloud: Cloud, batches: Mapping[str, Batch], decision: Decision) -> Cloud:
        """Bayes' rule."""
        log_weights = dict(cloud.log_weights)
        instances = dict(cloud.instances)
        for source, members in self.sources.items():
            if not (own := {name: batches[name] for name in members if name in batches}):
                continue

            def log_likelihoods(stacked: dict[str, Stacked], own: dict[str, Batch] = own) -> jax.Array:
                return self.log_likelihoods(stacked, own, decision)

            stacked = {name: instances[name] for name in members}
            if (kernel := self._kernels.get(source)) is None:
                weights = jax.nn.log_softmax(log_weights[source] + log_likelihoods(stacked))
            else:
                weights, moved = kernel.update(stream(key, source), log_weights[source], stacked, log_likelihoods)
                instances |= moved
            message = f"The new rows of {source!r} are impossible under every one of its instances."
            log_weights[source] = require(~jnp.isnan(weights), message, weights)
        return Cloud(log_weights, instances)

    def log_likelihoods(
        self, stacked: Mapping[str, Stacked], batches: Mapping[str, Batch], decision: Decision
    ) -> jax.Array:
        """Of all the `batches`, at each of the `stacked` instances."""
        total = jnp.zeros(())
        for name, batch in batches.items():
            if self._refusals[name]:
                raise SuqError(self._refusals[name])
            each = jax.vmap(lambda row, name=name: self._log_densities({name: stacked[name]}, {name: row}, decision))
            total += batch.total(each(batch.rows))
        return total

    def sample(self, key: jax.Array, cloud: Cloud, count: int) -> dict[str, Stacked]:
        """`count` independent draws of the uncertain models from the posterior."""
        drawn: dict[str, Stacked] = {}
        for (source, size), own in zip(self.counts.items(), jax.random.split(key, len(self.counts)), strict=True):
            indices = jax.random.choice(own, size, (count,), p=jnp.exp(cloud.log_weights[source]))
            drawn |= {name: take(cloud.instances[name], indices) for name in self.sources[source]}
        return drawn

    def log_predictive(self, cloud: Cloud, inputs: Drawn, decision: Decision) -> jax.Array:
        """The log of the inputs' posterior mean density, less the terms that are free of the decision."""
        fixed = {name: model for name, model in self.known.items() if name in self.dependent}
        total = log_density(fixed, inputs, decision, self.dependent)
        for source, members in self.sources.items():
            if any(name in self.dependent for name in members):
                stacked = {name: cloud.instances[name] for name in members}
                total += logsumexp(cloud.log_weights[source] + self._log_densities(stacked, inputs, decision))
        return total

    def _log_densities(self, stacked: dict[str, Stacked], inputs: Drawn, decision: Decision) -> jax.Array:
        return jax.vmap(lambda models: log_density(models, inputs, decision, self.dependent))(stacked)


def _refusal(name: str, submodel: Submodel, instances: Instance) -> str:
    """Why new rows cannot update this submodel, or "" if they can."""
    if not hasattr(instances, "log_prob"):
        return f"This method needs densities, but the instances of {name!r} have no `log_prob`."
    if isinstance(instances, EmpiricalDistribution) and hasattr(submodel, "data"):
        values = np.asarray(jax.tree.leaves(submodel.data)[0] if isinstance(submodel.data, tuple) else submodel.data)
        if (np.unique(values, return_counts=True)[1] == 1).mean() > 1 / 2:  # Most values are no recurring category.
            return (
                f"Submodel {name!r} is Empirical, so it gives no probability to a value that it has not seen, and new "
                "rows cannot update it. Give a family, as in Posterior(Gamma(), rows), or use a LiveTwin."
            )
    return ""


def warn_if_collapsed(effective: Float[jax.Array, ""], least: float) -> None:
    """Under a transformation nothing can be said, and the caller must watch `effective_particles`."""
    if not isinstance(effective, jax.core.Tracer) and float(effective) < least:
        warn(
            f"The posterior now rests on about {float(effective):.0f} of its particles, too few to show its spread. "
            "Raise `particles`, or give a prior nearer the data."
        )


def smallest_effective_size(log_weights: BySource) -> jax.Array:
    return jnp.stack([effective_size(jnp.exp(weights)) for weights in log_weights.values()]).min()
