"""A posterior's mode and the curvature there."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import optimize

from suq_jax.submodels.bayesian.inference.density import Evaluator, by_autodiff, find_start
from suq_jax.submodels.bayesian.model import Problem

_POSITION_TOLERANCE = 1e-7
_STEP = 0.1  # in standard deviations, for differences of the gradient
_LEAST_CURVATURE = 1e-6
_MAX_DISTANCE = 0.5  # in standard deviations, from the end of the search to the mode


@dataclasses.dataclass(frozen=True)
class Laplace:
    """The normal approximation at a mode, in unconstrained coordinates."""

    mode: Float[np.ndarray, " size"]
    root: Float[np.ndarray, "size size"]
    """A square root of the covariance: `root @ root.T`."""
    converged: bool
    """False if the search stopped away from a mode, as it does in a hierarchical model's funnel."""


def laplace(
    problem: Problem, key: PRNGKeyArray, evaluate: Evaluator = by_autodiff, others: Sequence[np.ndarray] = ()
) -> Laplace:
    """Find a mode by BFGS: the highest that it reaches from a random start, or from any of the `others`."""
    start = find_start(problem, key, evaluate).z

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(problem, position.astype(start.dtype))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return np.inf, np.zeros(len(position))
        return float(value), gradient.astype(np.float64)

    with np.errstate(all="ignore"):  # Line searches step outside the support, and then back.
        searches = [
            optimize.minimize(
                objective, each.astype(np.float64), jac=True, method="BFGS", options={"xrtol": _POSITION_TOLERANCE}
            )
            for each in (start, *others)
        ]
    found = min(searches, key=lambda search: search.fun)
    # Differencing gradients compiles nothing more, and works for densities without a second derivative.
    # Each pass steps a fraction of a standard deviation along the axes that the last one found.
    root = np.diag(np.sqrt(np.abs(np.diag(found.hess_inv))))
    for _ in range(2):
        changes = [objective(found.x + step)[1] - objective(found.x - step)[1] for step in _STEP * root.T]
        curvature = np.array(changes) @ root / (2 * _STEP)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        root = root @ vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))
    distance = np.linalg.norm(root.T @ objective(found.x)[1])
    return Laplace(found.x.astype(start.dtype), root, converged=bool(values.min() > 0 and distance < _MAX_DISTANCE))
