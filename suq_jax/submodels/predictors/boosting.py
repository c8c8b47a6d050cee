"""Reading scikit-learn's two kinds of gradient-boosted trees. It shows their parts only under private names."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from suq_jax.core.errors import SuqError, warn
from suq_jax.submodels.numerics.backend import TINY
from suq_jax.submodels.predictors.estimators import Estimator

_FEWEST_STEPS = 1000  # of float32 in a feature's standard deviation


class Nodes(NamedTuple):
    """One tree."""

    split: Int[np.ndarray, " splits"]
    """The nodes that are not leaves."""
    feature: Int[np.ndarray, " nodes"]
    threshold: Float[np.ndarray, " nodes"]
    """In float32."""
    children: Int[np.ndarray, "nodes 2"]
    value: Float[np.ndarray, " nodes ..."]


def nodes_of(fitted: Estimator) -> Nodes:
    """Of a decision tree. It reads features as float32, which these thresholds split exactly as its own do."""
    tree = fitted.tree_
    rounded = tree.threshold.astype(np.float32)
    threshold = np.where(rounded > tree.threshold, np.nextafter(rounded, np.float32(-np.inf)), rounded)
    children = np.column_stack([tree.children_left, tree.children_right])
    return Nodes(np.flatnonzero(tree.children_left >= 0), tree.feature, threshold, children, tree.value)


def is_boosted(estimator: object) -> bool:
    from sklearn import ensemble

    plain = ensemble.GradientBoostingClassifier | ensemble.GradientBoostingRegressor
    return isinstance(estimator, plain) or _has_histograms(estimator)


def has_log_link(estimator: Estimator) -> bool:
    return estimator.loss in ("poisson", "gamma")


def check_supported(estimator: Estimator) -> None:
    settings = estimator.get_params()
    for name, allowed in {"init": (None, "zero"), "categorical_features": (None, "from_dtype")}.items():
        value = settings.get(name)
        if not (isinstance(value, str | None) and value in allowed):
            raise SuqError(
                f"Trees cannot follow `{name}={value!r}`. Leave it out, or give the estimator itself to Bootstrap, "
                "for a `suq.host` simulator."
            )
    if not isinstance(estimator.loss, str):
        raise SuqError(f"Trees takes a `loss` by its name, not {estimator.loss!r}.")


def warn_if_unresolved(estimator: Estimator, features: Float[np.ndarray, "rows features"]) -> None:
    """Histograms split features in float64, and our arrays in float32."""
    spread = features.std(axis=0)
    step = np.spacing(np.abs(features).max(axis=0).astype(np.float32))
    is_coarse = (np.ptp(features, axis=0) > 0) & (spread < _FEWEST_STEPS * step)
    if _has_histograms(estimator) and is_coarse.any():
        warn(
            f"Feature {is_coarse.argmax()} varies too little beside its size for float32, so Trees will not predict "
            "what scikit-learn does. Subtract its offset."
        )


def rounds_of(fitted: Estimator) -> tuple[list[list[Nodes]], Float[np.ndarray, " scores"]]:
    """Each round's tree for each score, and what their leaves are added to.

    A regression has one score. So have two classes: the log odds of the second. More classes have a logit each.
    """
    if _has_histograms(fitted):
        rounds = [[_histogram_nodes(tree.nodes) for tree in trees] for trees in fitted._predictors]
        return rounds, np.ravel(fitted._baseline_prediction)
    factor = 2 if fitted.loss == "exponential" else 1  # That loss fits half the log odds.
    rounds = [
        [tree._replace(value=factor * fitted.learning_rate * tree.value.ravel()) for tree in map(nodes_of, trees)]
        for trees in fitted.estimators_
    ]
    start = factor * fitted._raw_predict_init(np.zeros((1, fitted.n_features_in_)))[0]
    return rounds, start + TINY * hasattr(fitted, "classes_")  # At even odds, this kind predicts the second class.


def most_rounds(estimator: Estimator) -> int:
    return estimator.max_iter if _has_histograms(estimator) else estimator.n_estimators


def _has_histograms(estimator: object) -> bool:
    from sklearn import ensemble

    return isinstance(estimator, ensemble.HistGradientBoostingClassifier | ensemble.HistGradientBoostingRegressor)


def _histogram_nodes(nodes: np.ndarray) -> Nodes:
    # A threshold may be one of the data's values. Rounded just as the feature will be, it still equals that value.
    threshold = nodes["num_threshold"].astype(np.float32)
    children = np.column_stack([nodes["left"], nodes["right"]])
    return Nodes(np.flatnonzero(nodes["is_leaf"] == 0), nodes["feature_idx"], threshold, children, nodes["value"])
