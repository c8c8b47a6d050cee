"""Learners that have no fixed form, so that they can follow noise and need not improve as one over their data."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

from suq_jax.submodels.learner import Learner

_FIXED_FORMS = ("linear_model", "naive_bayes", "discriminant_analysis", "dummy", "mixture")
"""Packages of scikit-learn."""
_SMOOTHERS = {"min_samples_leaf": 4, "n_neighbors": 4, "alpha": 10, "C": 0.1}
"""The settings by which scikit-learn's estimators are smoothed, and the factor of one step."""
_STEPS = 4
_PENALTIES = (1.0, 3.0, 10.0, 30.0)


def is_network(learner: object) -> bool:
    return hasattr(learner, "learning_rate") and hasattr(learner, "penalty")


def is_flexible(learner: object) -> bool:
    """A user's own learner is taken to have a fixed form."""
    if not type(learner).__module__.startswith("suq_jax."):
        return False
    estimator = getattr(learner, "estimator", None)
    if estimator is None:
        return is_network(learner)
    last = getattr(estimator, "steps", [("", estimator)])[-1][1]
    return not type(last).__module__.startswith(tuple(f"sklearn.{package}" for package in _FIXED_FORMS))


def smoother_learners(learner: Any, rows: int) -> Iterator[tuple[str, Learner, float]]:
    """Ever smoother fits: the setting that makes each, and a learner and a factor on the weights that act so."""
    if is_network(learner):
        # Less weight on the rows is as good as a larger penalty, and needs no new program.
        for penalty in (each for each in _PENALTIES if each > learner.penalty > 0):
            yield f"penalty={penalty:g}", learner, learner.penalty / penalty
        return
    from sklearn.base import clone

    settings = learner.estimator.get_params()
    known = [(name, factor) for end, factor in _SMOOTHERS.items() for name in settings if name.split("__")[-1] == end]
    if not known or not isinstance(settings[known[0][0]], numbers.Real):
        return
    name, factor = known[0]
    for step in range(1, _STEPS + 1):
        value = settings[name] * factor**step
        # A leaf or a neighbourhood, given as a count or as a share, must leave room for others.
        if name.endswith(("leaf", "neighbors")) and value > (rows if isinstance(value, numbers.Integral) else 1) / 4:
            return
        estimator = clone(learner.estimator).set_params(**{name: value})
        yield f"{name}={value:g}", dataclasses.replace(learner, estimator=estimator), 1
