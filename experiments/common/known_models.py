"""Small, correctly specified models, on which an interval ought to cover at its nominal level."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import suq_jax as suq
from suq_jax import submodels as sm

OBSERVATIONS = 100
CUSTOMERS = 100
TRUTH_REPLICATIONS = 2_000_000


@dataclasses.dataclass(frozen=True)
class KnownModel:
    simulator: Callable[..., jax.Array]
    truth: dict[str, Any]
    observe: dict[str, Callable[[np.random.Generator, int], Any]]
    """Submodel -> a Bootstrap of that many fresh observations."""

    def fit(self, rng: np.random.Generator, **sizes: int) -> dict[str, Any]:
        return {name: observe(rng, sizes.get(name, OBSERVATIONS)) for name, observe in self.observe.items()}

    def true_mean(self, quick: bool) -> float:
        replications = 1000 if quick else TRUTH_REPLICATIONS
        return suq.simulate(self.simulator, self.truth, key=2**40, replications=replications).mean(dtype=float)


def _inputs(simulator: Callable[..., jax.Array], **laws: tuple[Any, Any]) -> KnownModel:
    """A model whose submodels are all distributions, each given as (learner, true law)."""

    def observer(learner: Any, law: Any) -> Callable[[np.random.Generator, int], Any]:
        return lambda rng, size: suq.Bootstrap(learner, law.sample(rng, (size,)))

    truth = {name: law for name, (_, law) in laws.items()}
    return KnownModel(simulator, truth, {name: observer(*pair) for name, pair in laws.items()})


def _draws(key: jax.Array, models: dict[str, Any], names: str, shape: tuple[int, ...] = ()) -> list[jax.Array]:
    keys = jax.random.split(key, len(names.split()))
    return [models[name].sample(own, shape) for name, own in zip(names.split(), keys, strict=True)]


def _sum(key: jax.Array, models: dict[str, Any]) -> jax.Array:
    return jnp.add(*_draws(key, models, "x1 x2"))


def _mean_wait(key: jax.Array, models: dict[str, Any]) -> jax.Array:
    """Lindley's recursion for the first customers of a single server."""
    gaps, services = _draws(key, models, "gap service", (CUSTOMERS,))
    return jax.lax.scan(lambda wait, step: (jnp.maximum(wait + step, 0), wait), 0.0, services - gaps)[1].mean()


def _survival(key: jax.Array, models: dict[str, Any]) -> jax.Array:
    """The share of 20 pumps whose seal and bearing both outlast a mission of length 1."""
    return (jnp.minimum(*_draws(key, models, "seal bearing", (20,))) > 1).mean()


def _escalation_cost(key: jax.Array, models: dict[str, Any]) -> jax.Array:
    """The mean size of 20 jobs, counting only those that a learned rule escalates."""
    size_key, rule_key = jax.random.split(key)
    sizes = models["size"].sample(size_key, (20,))
    return (sizes * models["rule"].sample(rule_key, given=sizes[:, None])).mean()


_SIZE = sm.NormalDistribution(3.0, 1.0)
_RULE = sm.LinearClassifier(np.array([[0.0, 1.5]]), np.array([0.0, -5.0]))


def _observe_rule(rng: np.random.Generator, size: int) -> Any:
    features = _SIZE.sample(rng, (size, 1))
    return suq.Bootstrap(sm.Logistic(2), (features, _RULE.sample(rng, given=features)))


def _observe_seals(rng: np.random.Generator, size: int) -> Any:
    lifetimes = MODELS["censored lifetimes"].truth["seal"].sample(rng, (size,))
    return suq.Bootstrap(sm.Weibull(), (np.minimum(lifetimes, 2.0), lifetimes > 2.0))


MODELS = {
    "linear, noisy": _inputs(
        _sum, x1=(sm.Normal(), sm.NormalDistribution(1.0, 1.0)), x2=(sm.Normal(), sm.NormalDistribution(2.0, 1.0))
    ),
    "M/M/1, load 0.7": _inputs(
        _mean_wait,
        gap=(sm.Exponential(), sm.ExponentialDistribution(0.7)),
        service=(sm.Exponential(), sm.ExponentialDistribution(1.0)),
    ),
    "skewed M/G/1, load 0.82": _inputs(
        _mean_wait,
        gap=(sm.Exponential(), sm.ExponentialDistribution(0.5)),
        service=(sm.LogNormal(), sm.LogNormalDistribution(0.0, 1.0)),
    ),
    "censored lifetimes": KnownModel(
        _survival,
        {"seal": sm.WeibullDistribution(1.5, 2.0), "bearing": sm.ExponentialDistribution(0.4)},
        {
            "seal": _observe_seals,
            "bearing": lambda rng, size: suq.Bootstrap(sm.Exponential(), rng.exponential(1 / 0.4, size)),
        },
    ),
    "learned rule": KnownModel(
        _escalation_cost,
        {"size": _SIZE, "rule": _RULE},
        {"size": lambda rng, size: suq.Bootstrap(sm.Normal(), _SIZE.sample(rng, (size,))), "rule": _observe_rule},
    ),
}
