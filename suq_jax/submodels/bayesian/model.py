"""What `Posterior` needs from a model, and the bundle of model, data and priors that it hands to a method."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeAlias

import jax

from suq_jax.core.errors import SuqError, warn
from suq_jax.core.pytree import pytree, static
from suq_jax.submodels.base import Draws
from suq_jax.submodels.data import count_rows

Priors: TypeAlias = Mapping[str, Any]
"""Parameter name -> a NumPyro distribution, or the value of a parameter that is known."""


class BayesianModel:
    """A NumPyro model, with a way to turn a draw of its sites into an instance.

    Only `model` is required. A subclass must be hashable, as a frozen dataclass is: equal
    models share their compiled programs. A learner names its counterpart with a method `bayesian()`.
    """

    methods: ClassVar[tuple[str, ...]] = ("nuts", "svi", "importance")
    """The methods that suit the model. The first is the default."""
    identified: ClassVar[bool] = True
    """False if many values of the sites give the same instance, as with a network's weights. MCMC draws then
    have no point estimate, and convergence is judged on `monitored`."""
    float64: ClassVar[bool] = False
    """Whether to infer in double precision, whatever the caller's."""
    steps: int = 4000
    learning_rate: float = 0.05

    @property
    def name(self) -> str:
        """What messages call the model."""
        return type(self).__name__

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names whose priors a user may replace."""
        return ()

    def prepare(self, data: Any) -> tuple["BayesianModel", Any]:
        """Check the data on the host. Return the model with its sizes settled, and the rows."""
        return self, data

    def observations(self, rows: Any) -> int:
        """The size of the data, for advice on collecting more."""
        return count_rows(rows)

    def methods_for(self, rows: Any, prior: Priors) -> tuple[str, ...]:
        """The methods that work for these rows and priors. Raises `SuqError` if no posterior exists."""
        return self.methods

    def context(self, rows: Any, weights: jax.Array, prior: Priors) -> Any:
        """What `model` and `instance` both need, such as the data's scale. Padding has weight 0, rows 1."""
        return None

    def model(self, rows: Any, weights: jax.Array, context: Any) -> None:
        """The NumPyro model. Each row's log likelihood counts with its weight."""
        raise SuqError(f"{self.name} must define `model(rows, weights, context)`.")

    def instance(self, sites: dict[str, Any], context: Any) -> Any:
        """The instance for one draw of the latent and deterministic sites."""
        return sites

    def initial(self, key: jax.Array, context: Any) -> dict[str, jax.Array]:
        """Starting values for any of the sites."""
        return {}

    def guide(self, model: Callable[[], None], init_loc_fn: Callable[..., Any]) -> Any:
        """A NumPyro autoguide for SVI, or None for the default."""
        return None

    def monitored(self, instance: Any, rows: Any) -> Any:
        """Quantities that are identified though the sites are not, such as a few predictions."""
        return ()

    def infer(self, problem: "Problem", key: jax.Array, count: int, method: "Method") -> Draws:
        """Draw instances. A model with several stages overrides this."""
        return method.run(problem, key, count)

    def exact(self, problem: "Problem", key: jax.Array, count: int) -> Draws:
        """Independent draws from a closed form, for a model whose `methods` include "exact"."""
        raise SuqError(f'{self.name} offers the method "exact", so it must define `exact(problem, key, count)`.')

    def report(self, draws: Draws, rows: Any, weights: Any) -> Mapping[str, float]:
        """Further diagnostics, computed on the host."""
        return {}


@pytree
class Problem:
    """A model and its data. The model is static; new data or hyperparameters compile nothing."""

    rows: Any
    weights: Any
    prior: dict[str, Any]
    model: BayesianModel = static()

    def context(self) -> Any:
        return self.model.context(self.rows, self.weights, self.prior)


@dataclasses.dataclass(frozen=True)
class Method:
    """A way to draw from a posterior, with its settings."""

    name: str
    fallback: str | None
    """The method to turn to if importance sampling does badly. None if the user chose the method."""
    subject: str
    """What warnings call the posterior."""
    chains: int
    warmup: int
    samples: int
    target_accept: float
    steps: int
    learning_rate: float

    def run(self, problem: Problem, key: jax.Array, count: int) -> Draws:
        if self.name == "exact":
            return problem.model.exact(problem, key, count)
        # The methods import this module, and SVI loads optax.
        from suq_jax.submodels.bayesian.inference import importance, nuts, variational

        draw = {"nuts": nuts.draw, "svi": variational.draw, "importance": importance.draw}[self.name]
        return draw(problem, key, count, self)

    def warn(self, finding: str) -> None:
        warn(f"The posterior of {self.subject} is unreliable: {finding}")
