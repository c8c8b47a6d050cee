"""The inference methods by name."""

from jaxtyping import PRNGKeyArray

from suq_jax.submodels.base import Draws
from suq_jax.submodels.bayesian.inference import importance, nuts
from suq_jax.submodels.bayesian.model import Method, Problem


def draw(problem: Problem, key: PRNGKeyArray, count: int, method: Method) -> Draws:
    if method.name == "exact":
        return problem.model.exact(problem, key, count)
    if method.name == "svi":
        from suq_jax.submodels.bayesian.inference import variational  # It loads optax.

        return variational.draw(problem, key, count, method)
    return {"nuts": nuts.draw, "importance": importance.draw}[method.name](problem, key, count, method)
