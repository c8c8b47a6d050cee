"""Averaging over families of distributions, each weighted by its evidence (Chick 2001)."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import numpy as np

from suq_jax.core.errors import SuqError
from suq_jax.core.keys import KeyLike, numpy_generator, stream
from suq_jax.core.pytree import pytree, static
from suq_jax.submodels.base import Draws
from suq_jax.submodels.bayesian.model import BayesianModel, Method, Priors, Problem
from suq_jax.submodels.bayesian.models.laws import Law, law_of
from suq_jax.submodels.bayesian.posterior import Posterior
from suq_jax.submodels.bayesian.priors import priors_under
from suq_jax.submodels.inputs.families import Exponential, Family, Gamma, LogNormal, Weibull
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array, Randomness, Shape


@pytree
class ChosenDistribution:
    """The law `candidates[index]`, of the family `names[index]`. All its draws come from that one law."""

    index: Array
    candidates: tuple[Any, ...]
    names: tuple[str, ...] = static()

    @property
    def mean(self) -> Array:
        return self._choose([law.mean for law in self.candidates])

    def sample(self, key: Randomness, shape: Shape = ()) -> Array:
        return self._call("sample", key, shape)

    def sample_remaining(self, key: Randomness, elapsed: Array) -> Array:
        return self._call("sample_remaining", key, elapsed)

    def log_prob(self, value: Array, given: None = None) -> Array:
        return self._call("log_prob", value)

    def cdf(self, value: Array) -> Array:
        return self._call("cdf", value)

    def log_survival(self, value: Array) -> Array:
        return self._call("log_survival", value)

    def quantile(self, probability: Array) -> Array:
        return self._call("quantile", probability)

    def to_normal(self, value: Array) -> Array:
        return self._call("to_normal", value)

    def from_normal(self, score: Array) -> Array:
        return self._call("from_normal", score)

    def _call(self, method: str, *arguments: Any) -> Array:
        if np.ndim(self.index) == 0 and not isinstance(self.index, jax.core.Tracer):
            return getattr(self.candidates[int(self.index)], method)(*arguments)
        return self._choose([getattr(law, method)(*arguments) for law in self.candidates])

    def _choose(self, results: list[Array]) -> Array:
        xp, chosen = backend.namespace(self.index, results), results[0]
        for position, result in enumerate(results[1:], start=1):
            chosen = xp.where(self.index == position, result, chosen)
        return chosen[()]


@dataclasses.dataclass(frozen=True)
class FamilyAverage(BayesianModel):
    """A model for `Posterior` in which the family is unknown too: an instance draws one, then its parameters.

    A family's weight is proportional to its prior probability, by default equal, times its evidence: the
    likelihood integrated over its prior. The default priors give every family the same law for its level and
    for its relative spread, so none is favoured by its parameterisation, and the data's units do not matter.
    Priors are replaced by names such as "Gamma.shape". The data are `values` or `(values, censored)`.
    """

    families: tuple[Family, ...] = (Exponential(), Gamma(), LogNormal(), Weibull())
    probabilities: tuple[float, ...] | None = dataclasses.field(default=None, kw_only=True)
    methods: ClassVar[tuple[str, ...]] = ("importance",)
    float64: ClassVar[bool] = True

    def __post_init__(self) -> None:
        families = tuple(self.families) if isinstance(self.families, list | tuple) else ()
        if len({law_of(family) for family in families}) < max(2, len(families)):
            raise SuqError("`families` must be two or more different families, such as (Gamma(), LogNormal()).")
        object.__setattr__(self, "families", families)
        if self.probabilities is not None:
            shares = np.asarray(self.probabilities, float)
            if shares.shape != (len(families),) or not (shares > 0).all() or not math.isclose(shares.sum(), 1):
                raise SuqError(f"`probabilities` must be {len(families)} positive numbers that add up to 1.")
            object.__setattr__(self, "probabilities", tuple(shares.tolist()))

    def weights(self, data: Any, *, key: KeyLike, prior: Priors | None = None) -> dict[str, float]:
        """Each family's posterior probability."""
        diagnostics = Posterior(self, data, prior=prior).draw(key, 64).diagnostics
        return {law.name: diagnostics[f"weight_{law.name}"] for law in self._laws}

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(f"{law.name}.{name}" for law in self._laws for name in law.parameters)

    def prepare(self, data: Any) -> tuple[Self, Any]:
        return self, [law.prepare(data)[1] for law in self._laws][-1]

    def methods_for(self, rows: Any, prior: Priors) -> tuple[str, ...]:
        for law in self._laws:
            law.methods_for(rows, priors_under(law.name, prior))
        return self.methods

    def infer(self, problem: Problem, key: jax.Array, count: int, method: Method) -> Draws:
        draws = {}
        for law in self._laws:
            prior = {**law.comparable_priors(problem), **priors_under(law.name, problem.prior)}
            if all(isinstance(prior.get(name), np.ndarray) for name in law.parameters):
                raise SuqError(f"{law.name} needs an unknown parameter to take part. Give one a narrow prior.")
            candidate = dataclasses.replace(method, subject=f"{method.subject} ({law.name})")
            part = Problem(problem.rows, problem.weights, prior, law)
            draws[law.name] = candidate.run(part, stream(key, law.name), count)

        evidences = np.array([each.diagnostics["log_evidence"] for each in draws.values()])
        weights = np.exp(evidences - evidences.max()) * (self.probabilities or 1)
        weights /= weights.sum()
        index = numpy_generator(stream(key, "family")).choice(len(weights), count, p=weights).astype(np.int32)
        diagnostics = {f"weight_{name}": float(weight) for name, weight in zip(draws, weights, strict=True)}
        diagnostics |= {f"log_evidence_{name}": float(value) for name, value in zip(draws, evidences, strict=True)}
        diagnostics["ess"] = min(each.diagnostics["ess"] for each in draws.values())
        instances = ChosenDistribution(index, tuple(each.instances for each in draws.values()), tuple(draws))
        return Draws(instances, estimate=None, diagnostics=diagnostics)

    @property
    def _laws(self) -> list[Law]:
        return [law_of(family) for family in self.families]
