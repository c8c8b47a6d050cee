"""Running a plain Python simulator, one replication at a time."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Self, cast

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from suq_jax.core.errors import SuqError
from suq_jax.core.pytree import take
from suq_jax.core.types import SimulatorFunction
from suq_jax.simulation.tracing import check_signature
from suq_jax.simulation.work import Outputs, Work, check_finite, named_outputs

MAX_CHUNK = 1024


@dataclasses.dataclass(frozen=True)
class HostSimulator:
    function: SimulatorFunction


def host(function: SimulatorFunction) -> HostSimulator:
    """Mark `function(rng, models)` as a plain Python simulator, to be run in a process per core.

    `rng` is the replication's own NumPy Generator; take all randomness from it. The instances in `models` are
    backed by NumPy: call `instance(x)` or `instance.sample(rng)`. `state` and `decision` arrive by keyword.
    """
    if not callable(function):
        raise SuqError(f"`host` takes a function `function(rng, models)`, not {function!r}.")
    return HostSimulator(function)


class HostEvaluator:
    """The `Evaluator` for `host` simulators."""

    def __init__(self, work: Work, batch_size: int | None) -> None:
        self.function = cast(HostSimulator, work.simulator).function
        check_signature(self.function, list(work.cases), "rng")
        self.work = work
        self.shape = work.shape
        self.batch_size = batch_size
        self.entropy = np.asarray(jax.random.key_data(work.key)).tolist()
        self.known = _rebuilt(dict(work.known), _read_only)
        self.pool = _rebuilt(dict(work.pool), _read_only)
        self.cases = _rebuilt(dict(work.cases), _read_only)

    def moved_to(self, work: Work) -> Self:
        """The evaluator of other runs of the same models."""
        moved = copy.copy(self)
        moved.work = work
        moved.shape = work.shape
        return moved

    def edges(self, chunks: int) -> np.ndarray:
        total = int(np.prod(self.shape))
        return np.append(np.arange(0, total, self.batch_size or np.clip(total // chunks, 1, MAX_CHUNK)), total)

    def evaluate(self, start: int, stop: int) -> Outputs:
        rows: list[dict[str, ArrayLike]] = []
        for position in range(start, stop):
            row, replication = divmod(position, self.shape[2])
            case, configuration = divmod(row, self.shape[1])
            if position == start or replication == 0:
                chosen = zip(self.pool.items(), self.work.instances_at(case, configuration), strict=True)
                instances = {name: take(stacked, index) for (name, stacked), index in chosen}
            stream = int(self.work.stream_at(configuration))
            place = (0 if self.work.common_numbers else case, stream, self.work.first_replication + replication)
            rng = np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=place))
            try:
                models = _rebuilt(self.known | instances, lambda model: model)
                returned = self.function(rng, models, **take(self.cases, case))
                rows.append(named_outputs(returned))
            except Exception as error:
                raise SuqError(
                    f"The simulator failed at {self.work.describe(position)}: {type(error).__name__}: {error}"
                ) from error
            if rows[-1].keys() != rows[0].keys():
                raise SuqError(
                    f"The simulator returned the KPIs {list(rows[-1])} at {self.work.describe(position)}, but "
                    f"{list(rows[0])} before. Every replication must return the same ones."
                )
        outputs = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
        check_finite(self.work, start, outputs)
        return outputs


def _rebuilt(tree: PyTree, change: Callable[[PyTree], PyTree]) -> PyTree:
    """New lists and dicts, in their own order, so that a replication that edits them affects no other."""
    if type(tree) is dict:
        return {name: _rebuilt(item, change) for name, item in tree.items()}
    return [_rebuilt(item, change) for item in tree] if type(tree) is list else change(tree)


def _read_only(tree: PyTree) -> PyTree:
    """NumPy arrays that cannot be written to, since replications share them."""

    def locked(leaf: object) -> object:
        if not isinstance(leaf, jax.Array | np.ndarray):
            return leaf
        view = np.asarray(leaf).view()
        view.flags.writeable = False
        return view

    return jax.tree.map(locked, tree)
