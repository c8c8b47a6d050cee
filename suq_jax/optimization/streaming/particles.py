"""A posterior that takes in data one batch at a time, as weights on fixed draws from the prior."""

import math
from collections.abc import Collection, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Float

from suq_jax.core.errors import SuqError, check_choice, check_count, warn
from suq_jax.core.keys import KeyLike, as_key
from suq_jax.core.pytree import take
from suq_jax.core.types import Decision, Instance
from suq_jax.optimization.problems import Drawn, log_density
from suq_jax.optimization.streaming.batches import Batch
from suq_jax.submodels.base import Submodel
from suq_jax.submodels.sources import draw_submodels

BySource: TypeAlias = dict[str, jax.Array]


class Particles:
    """Each source has its own weights, since independent priors give independent posteriors."""

    def __init__(self, submodels: Mapping[str, Submodel], key: KeyLike, count: int, dependent: Collection[str]) -> None:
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

    def prior(self) -> BySource:
        """Log weights. The barrier keeps the compiler from working out sums of them itself, which takes seconds."""
        even = {source: jnp.zeros(count) - math.log(count) for source, count in self.counts.items()}
        return jax.lax.optimization_barrier(even)

    def log_likelihoods(self, batches: Mapping[str, Batch], decision: Decision) -> BySource:
        totals = {source: jnp.zeros(count) for source, count in self.counts.items()}
        for source, members in self.sources.items():
            for name in (member for member in members if member in batches):
                each = jax.vmap(lambda row, name=name: self._log_densities([name], {name: row}, decision))
                totals[source] += batches[name].total(each(batches[name].rows))
        return totals

    def sample(self, key: jax.Array, log_weights: BySource, count: int) -> BySource:
        """Indices of `count` independent draws from the posterior."""
        return {
            source: jax.random.choice(one, size, (count,), p=jnp.exp(log_weights[source]))
            for (source, size), one in zip(self.counts.items(), jax.random.split(key, len(self.counts)), strict=True)
        }

    def at(self, indices: BySource) -> dict[str, Instance]:
        """The uncertain models at one index, or an array of them, for each source."""
        return {
            name: take(jax.tree.map(jnp.asarray, self.instances[name]), indices[source])
            for source, members in self.sources.items()
            for name in members
        }

    def log_predictive(self, log_weights: BySource, inputs: Drawn, decision: Decision) -> jax.Array:
        """The log of the inputs' posterior mean density, less the terms that are free of the decision."""
        fixed = {name: model for name, model in self.known.items() if name in self.dependent}
        total = log_density(fixed, inputs, decision, self.dependent)
        for source, members in self.sources.items():
            if any(name in self.dependent for name in members):
                total += logsumexp(log_weights[source] + self._log_densities(members, inputs, decision))
        return total

    def _log_densities(self, names: Collection[str], inputs: Drawn, decision: Decision) -> jax.Array:
        stacked = {name: self.instances[name] for name in names}
        return jax.vmap(lambda models: log_density(models, inputs, decision, self.dependent))(stacked)


def updated(log_weights: BySource, log_likelihoods: BySource) -> BySource:
    """Bayes' rule."""
    return {source: jax.nn.log_softmax(weights + log_likelihoods[source]) for source, weights in log_weights.items()}


def effective_size(weights: jax.Array) -> jax.Array:
    """Of weights that sum to one along the last axis."""
    return 1 / (weights**2).sum(axis=-1)


def warn_if_collapsed(effective: Float[jax.Array, ""], least: float) -> None:
    """Under a transformation nothing can be said, and the caller must watch `effective_particles`."""
    if not isinstance(effective, jax.core.Tracer) and float(effective) < least:
        warn(
            f"The posterior now rests on about {float(effective):.0f} of its particles, too few to show its spread. "
            "Raise `particles`, or give a prior nearer the data."
        )


def smallest_effective_size(log_weights: BySource) -> jax.Array:
    return jnp.stack([effective_size(jnp.exp(weights)) for weights in log_weights.values()]).min()
