"""Decision trees and forests: grown by scikit-learn, and evaluated from arrays."""

import dataclasses
import math
from collections.abc import Mapping
from typing import ClassVar, Self

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, Shaped

from suq_jax.core.errors import SuqError
from suq_jax.core.pytree import pytree, static
from suq_jax.core.types import Data, Instance
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array
from suq_jax.submodels.predictors.estimators import Estimator, fit_estimator
from suq_jax.submodels.predictors.supervised import (
    Classifier,
    as_features,
    classification_data,
    classification_score,
    regression_data,
    regression_score,
)

_SMALL_FOREST = 2**15  # nodes; up to here, room for the largest possible trees costs little


@pytree
class _Forest:
    """A leaf is its own child, and so is every node that is only padding."""

    feature: Int[Array, "trees nodes"]
    threshold: Float[Array, "trees nodes"]
    children: Int[Array, "trees nodes 2"]
    """Where to go if the feature is at most the threshold, and where otherwise."""
    value: Float[Array, "trees nodes *outputs"]
    """What a leaf predicts."""
    features: int = static()

    def _mean_value(self, x: Array) -> Array:
        xp = backend.namespace(self, x)
        x = as_features(xp, x, self.features).astype(np.float32)  # as scikit-learn does
        if xp is np and x.ndim == 1 and len(self.feature) == 1:
            return self._walk(x)
        feature, threshold, children, value = map(xp.asarray, (self.feature, self.threshold, self.children, self.value))
        tree = xp.arange(len(feature))
        rows = x.reshape(-1, self.features)
        row = xp.arange(len(rows))[:, None]

        def descend(state: tuple[Array, Array]) -> tuple[Array, Array]:
            node, _ = state
            right = rows[row, feature[tree, node]] > threshold[tree, node]
            child = children[tree, node, right.astype(np.int32)]
            return child, (child != node).any()

        roots = xp.zeros((len(rows), len(tree)), children.dtype)
        leaves, _ = backend.while_loop(xp, lambda state: state[1], descend, (roots, xp.asarray(True)))
        return value[tree, leaves].mean(axis=1).reshape(x.shape[:-1] + value.shape[2:])[()]

    def _walk(self, x: Array) -> Array:
        """One row down one tree, as an event loop asks. Scalar steps are far cheaper there than array ones."""
        parent = -1
        node = 0
        while node != parent:
            parent = node
            node = int(self.children[0, node, int(x[self.feature[0, node]] > self.threshold[0, node])])
        return self.value[0, node].copy()


@pytree
class TreeRegressor(_Forest):
    """The mean of some trees' predictions."""

    def __call__(self, x: Float[Array, "*batch features"]) -> Array:
        return self._mean_value(x)


@pytree
class TreeClassifier(_Forest, Classifier):
    """The mean of some trees' class shares."""

    def __call__(self, x: Float[Array, "*batch features"]) -> Array:
        return self.probabilities(x).argmax(axis=-1)

    def probabilities(self, x: Float[Array, "*batch features"]) -> Float[Array, "*batch classes"]:
        return self._mean_value(x)

    def logits(self, x: Float[Array, "*batch features"]) -> Float[Array, "*batch classes"]:
        """Always finite, so that a feasible class with no share still beats one that is masked."""
        probabilities = self.probabilities(x)
        return backend.namespace(probabilities).log(probabilities + backend.TINY)


@dataclasses.dataclass(frozen=True, eq=False)
class Trees:
    """Learns a `TreeClassifier` or `TreeRegressor` with the predictions of a scikit-learn tree or forest.

    `estimator` is an unfitted decision tree, random forest or extra-trees model; the data are `(features,
    responses)`, with classes numbered 0, 1, ... Give `classes` if the data may lack the last.
    """

    estimator: Estimator
    classes: int | None = dataclasses.field(default=None, kw_only=True)
    host: ClassVar[bool] = True

    def __post_init__(self) -> None:
        from sklearn import ensemble, tree

        forests = (
            ensemble.RandomForestClassifier,
            ensemble.RandomForestRegressor,
            ensemble.ExtraTreesClassifier,
            ensemble.ExtraTreesRegressor,
        )
        if not isinstance(self.estimator, (tree.BaseDecisionTree, *forests)):
            raise SuqError(
                "Trees takes a scikit-learn decision tree, random forest or extra-trees model, such as "
                f"DecisionTreeClassifier(max_depth=6), not {self.estimator!r}."
            )

    @property
    def _classifies(self) -> bool:
        from sklearn.base import is_classifier

        return is_classifier(self.estimator)

    def prepare(self, data: Data) -> tuple[Self, Data]:
        if self._classifies:
            features, labels, classes = classification_data(data, self.classes)
            return dataclasses.replace(self, classes=classes), (features, labels)
        features, response = regression_data(data)
        return self, (features, response[:, 0] if response.shape[1:] == (1,) else response)

    def fit(self, key: PRNGKeyArray, data: Data, weights: Weights) -> TreeClassifier | TreeRegressor:
        features = np.asarray(data[0]).reshape(len(weights), -1)
        response = np.asarray(data[1])
        fitted = fit_estimator(self.estimator, key, (features, response), weights)
        trees = [each.tree_ for each in getattr(fitted, "estimators_", [fitted])]
        nodes = self._node_capacity(max(tree.node_count for tree in trees), len(trees), len(weights))
        outputs = (self.classes or max(2, int(response.max()) + 1),) if self._classifies else response.shape[1:]
        forest = _all_leaves(len(trees), nodes, outputs, features.shape[1], self._classifies)
        for index, tree in enumerate(trees):
            split = np.flatnonzero(tree.children_left >= 0)
            used = slice(tree.node_count)
            forest.feature[index, split] = tree.feature[split]
            forest.threshold[index, split] = _round_down(tree.threshold[split])
            forest.children[index, split] = np.column_stack([tree.children_left, tree.children_right])[split]
            if self._classifies:
                forest.value[index, used][:, fitted.classes_.astype(int)] = tree.value[:, 0]
            else:
                forest.value[index, used] = tree.value.reshape(-1, *outputs)
        return forest

    def stack(self, instances: list[TreeClassifier | TreeRegressor]) -> TreeClassifier | TreeRegressor:
        """The instances as one pytree, all padded to the size of the largest."""
        first = instances[0]
        nodes = max(instance.feature.shape[1] for instance in instances)
        blank = _all_leaves(len(first.feature), nodes, first.value.shape[2:], first.features, self._classifies)

        def stack_leaf(padding: np.ndarray, *leaves: np.ndarray) -> np.ndarray:
            stacked = np.repeat(padding[None], len(leaves), axis=0)
            for slot, leaf in zip(stacked, leaves, strict=True):
                slot[:, : leaf.shape[1]] = leaf
            return stacked

        return jax.tree.map(stack_leaf, blank, *instances)

    def score(self, instance: Instance, data: Data) -> Mapping[str, Shaped[Array, " rows"]]:
        return (classification_score if self._classifies else regression_score)(instance, data)

    def _node_capacity(self, largest: int, trees: int, rows: int) -> int:
        """Nodes to allot per tree. It should not vary with the data, or simulators would compile again."""
        depth = self.estimator.max_depth
        leaves = self.estimator.max_leaf_nodes
        possible = 2 * min(_power_of_two(rows), leaves or math.inf, 2**depth if depth else math.inf)
        needed = _power_of_two(largest)
        return max(int(possible), needed) if trees * possible <= _SMALL_FOREST else needed


def _all_leaves(
    trees: int, nodes: int, outputs: tuple[int, ...], features: int, classifies: bool
) -> TreeClassifier | TreeRegressor:
    children = np.tile(np.arange(nodes, dtype=np.int32)[:, None], (trees, 1, 2))
    arrays = (np.zeros((trees, nodes), np.int32), np.zeros((trees, nodes), np.float32), children)
    return (TreeClassifier if classifies else TreeRegressor)(*arrays, np.zeros((trees, nodes, *outputs)), features)


def _power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


def _round_down(thresholds: np.ndarray) -> np.ndarray:
    """The float32 thresholds that split float32 features exactly as the float64 ones do."""
    rounded = thresholds.astype(np.float32)
    return np.where(rounded > thresholds, np.nextafter(rounded, np.float32(-np.inf)), rounded)
