"""A surrogate that shows its features to an observer, and otherwise acts as it always does."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

from suq_jax.core.types import Data, Instance

_FEATURES_FIRST = ("logits", "probabilities", "given", "predict", "predict_proba", "decision_function")
_FEATURES_GIVEN = ("sample", "sample_remaining", "log_prob")

Observer = Callable[[Data], Data]
"""Takes the features of a call, and returns those to call with. In traced code it must be a pytree."""


def is_surrogate(instance: Instance) -> bool:
    """Whether it takes features."""
    sample = getattr(instance, "sample", None)
    return callable(instance) or (inspect.ismethod(sample) and "given" in inspect.signature(sample).parameters)


def watched(instance: Instance, observer: Observer) -> Instance:
    return (_WatchedFunction if callable(instance) else _Watched)(instance, observer)


@jax.tree_util.register_pytree_node_class
class _Watched:
    """A pytree, so that it is still watched after passing through a `jit`, a `vmap` or a loop's carry."""

    def __init__(self, instance: Instance, observer: Observer) -> None:
        self._instance = instance
        self._observer = observer

    def tree_flatten(self) -> tuple[tuple[Instance, Observer], None]:
        return (self._instance, self._observer), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Instance, Observer]) -> "_Watched":
        return cls(*children)

    def __getattr__(self, name: str) -> Any:
        if name == "_instance":  # Copying asks before there is one.
            raise AttributeError(name)
        member = getattr(self._instance, name)
        if not inspect.ismethod(member) or name not in _FEATURES_FIRST + _FEATURES_GIVEN:
            return member
        return functools.wraps(member)(functools.partial(self._call, member, name in _FEATURES_FIRST))

    def _call(
        self, method: Callable[..., object], features_come_first: bool, /, *arguments: Data, **named: Data
    ) -> Any:
        if features_come_first and arguments:
            return method(self._observer(arguments[0]), *arguments[1:], **named)
        bound = inspect.signature(method).bind(*arguments, **named)
        name = next(iter(bound.arguments), "") if features_come_first else "given"
        if bound.arguments.get(name) is not None:
            bound.arguments[name] = self._observer(bound.arguments[name])
        return method(*bound.args, **bound.kwargs)


@jax.tree_util.register_pytree_node_class
class _WatchedFunction(_Watched):
    def __call__(self, *arguments: Data, **named: Data) -> Any:
        return self._call(self._instance, True, *arguments, **named)
