"""scikit-learn estimators and pipelines as learners, for simulators written in plain Python."""

import copy
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Protocol, Self, TypeGuard

import numpy as np
from jaxtyping import PRNGKeyArray, Shaped

from suq_jax.core.errors import SuqError
from suq_jax.core.keys import numpy_generator
from suq_jax.core.types import Data
from suq_jax.submodels.data import take_rows
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array, Shape
from suq_jax.submodels.predictors.supervised import classification_score, regression_score


class Estimator(Protocol):
    """A scikit-learn estimator or pipeline. Its other members depend on its kind."""

    def get_params(self, deep: bool = True) -> dict[str, object]: ...

    def __getattr__(self, name: str) -> Any: ...


def is_estimator(learner: object) -> TypeGuard[Estimator]:
    return hasattr(learner, "get_params") and hasattr(learner, "fit")


def fit_estimator(estimator: Estimator, key: PRNGKeyArray, data: tuple[Data, ...], weights: Weights) -> Estimator:
    """A fitted copy of `estimator`. Whole weights repeat rows; others are passed as `sample_weight`."""
    from sklearn.base import clone
    from sklearn.utils.validation import has_fit_parameter

    fitted = clone(estimator)
    rng = numpy_generator(key)
    weights = np.asarray(weights)
    unseeded = [name for name, value in fitted.get_params().items() if name.endswith("random_state") and value is None]
    fitted.set_params(**{name: int(rng.integers(2**31)) for name in unseeded})
    if not (weights % 1).any():
        fitted.fit(*take_rows(data, np.repeat(np.arange(len(weights)), weights.astype(int))))
        return fitted
    steps = getattr(fitted, "steps", [("", fitted)])
    if not has_fit_parameter(steps[-1][1], "sample_weight"):
        raise SuqError(f"{type(steps[-1][1]).__name__} takes no `sample_weight`, which this scheme needs.")
    weighted = [name for name, step in steps if hasattr(step, "fit") and has_fit_parameter(step, "sample_weight")]
    fitted.fit(*data, **{f"{name}__sample_weight" if name else "sample_weight": weights for name in weighted})
    return fitted


class FittedEstimator:
    """A fitted scikit-learn object that also acts as an instance. Its own methods, such as `predict`, remain."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator = estimator

    def __getattr__(self, name: str) -> Any:
        if name == "estimator" or name.startswith("__"):  # unpickling asks before there is one
            raise AttributeError(name)
        return getattr(self.estimator, name)

    def __repr__(self) -> str:
        return f"FittedEstimator({self.estimator!r})"

    def __call__(self, x: Data) -> np.ndarray | np.generic:
        """The prediction for one row, given as a sequence or a dict of features, or for a table of rows."""
        table, single = self._as_table(x)
        predictions = self.estimator.predict(table)
        return predictions[0] if single else predictions

    def sample(
        self, rng: np.random.Generator, shape: Shape = (), *, given: Data | None = None
    ) -> np.ndarray | np.generic:
        """A class drawn with its predicted probability, or a draw from a density estimator."""
        if hasattr(self.estimator, "sample"):
            return self._sample_density(rng, backend.as_shape(shape))
        if given is None or not hasattr(self.estimator, "predict_proba"):
            raise SuqError("Sampling needs a density estimator, or a classifier with `predict_proba` and `given`.")
        table, single = self._as_table(given)
        running = self.estimator.predict_proba(table).cumsum(axis=-1)[0 if single else slice(None)]
        level = rng.random((*np.broadcast_shapes(shape, running.shape[:-1]), 1))
        return self.estimator.classes_[(running[..., :-1] <= level).sum(axis=-1)]

    def _sample_density(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray | np.generic:
        source = self.estimator
        count = int(np.prod(shape))
        state = np.random.RandomState(rng.bit_generator)
        if "random_state" in inspect.signature(source.sample).parameters:
            draws = source.sample(count, random_state=state)
        else:  # A mixture reads its own seed, and returns the draws sorted by component.
            source = copy.copy(source)
            source.set_params(random_state=state)
            draws = rng.permutation(source.sample(count)[0])
        return draws.reshape(shape if draws.shape[1] == 1 else (*shape, -1))[()]

    def _as_table(self, x: Data) -> tuple[Data, bool]:
        """`x` as the kind of table that the estimator was fitted to, and whether it was a single row."""
        if hasattr(x, "columns"):
            return x, False
        names = getattr(self.estimator, "feature_names_in_", None)
        if names is not None:
            import pandas as pd

            if isinstance(x, Mapping | pd.Series):
                return pd.DataFrame([[x[name] for name in names]], columns=names), True
        array = np.asarray(x, None if names is None else object)
        many = array.ndim == 2 or (array.size > 1 and getattr(self.estimator, "n_features_in_", 0) == 1)
        table = array.reshape(len(array) if many else 1, -1)
        return table if names is None else pd.DataFrame(table.tolist(), columns=names), not many


@dataclasses.dataclass(frozen=True, eq=False)
class EstimatorLearner:
    """Fits copies of a scikit-learn estimator to `(features, responses)`, or to features alone."""

    estimator: Estimator
    host: ClassVar[bool] = True

    def prepare(self, data: Data) -> tuple[Self, tuple[Data, ...]]:
        if hasattr(data, "columns") and "y" in data.columns:
            data = (data.drop(columns="y"), data["y"])
        elif isinstance(data, Mapping) and "y" in data:
            data = ({name: column for name, column in data.items() if name != "y"}, data["y"])
        features, *rest = data if isinstance(data, tuple) else (data,)
        if isinstance(features, Mapping):
            import pandas as pd

            features = pd.DataFrame({name: np.asarray(column) for name, column in features.items()})
        elif hasattr(features, "tocsr"):
            raise SuqError("the features are a sparse matrix. Make them dense, or encode them inside a pipeline.")
        elif not hasattr(features, "columns"):
            features = np.asarray(features).reshape(len(features), -1)
        responses = [np.ravel(part) if np.shape(part)[1:] == (1,) else np.asarray(part) for part in rest]
        return self, (features, *responses)

    def fit(self, key: PRNGKeyArray, data: tuple[Data, ...], weights: Weights) -> FittedEstimator:
        return FittedEstimator(fit_estimator(self.estimator, key, data, weights))

    def score(self, instance: FittedEstimator, data: tuple[Data, ...]) -> Mapping[str, Shaped[Array, " rows"]]:
        from sklearn.base import is_classifier, is_regressor

        if len(data) == 2 and is_classifier(self.estimator):
            return classification_score(instance, data)
        return regression_score(instance, data) if len(data) == 2 and is_regressor(self.estimator) else {}
