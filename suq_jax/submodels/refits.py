"""Many fits of one learner as a vmapped program, compiled once and run in chunks over every core."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from suq_jax.cores import map_on_cores, worker_count
from suq_jax.errors import SuqError
from suq_jax.failures import collect_requirements
from suq_jax.programs import UNTRACEABLE, fingerprint, thread_guard

_CPU_BYTES = 2**28
_CPU_CELLS = 2**16  # weights in a chunk: few enough for a fit's working set to stay in cache
_FEWEST_IN_CHUNK = 16  # so that work common to all refits is still shared
_TRIVIAL_CELLS = 2**15
_MOST_PROGRAMS = 256


@dataclasses.dataclass(frozen=True)
class Batch:
    """Fits to make: fit i has `weights(i)`, and either the common `data` or its own `resample(i)`."""

    count: int
    weights: Callable[[int], np.ndarray]
    data: Any = None
    rows: int = 0
    """How many rows of `data` are not padding. A learner is scored on those of them that have no weight."""
    resample: Callable[[int], Any] | None = None


@dataclasses.dataclass(frozen=True)
class Fits:
    """The outcome of a sequence of fits. Every array has the fit on its first axis."""

    instances: Any
    holds: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """Message -> whether the condition behind it held."""
    scores: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """Name -> the total over the rows that the fit left out. "rows" counts them."""
    hints: tuple[str, ...] = ()
    """Possible reasons for an instance that is not finite."""


@dataclasses.dataclass(frozen=True)
class _Program:
    run: Any
    guard: contextlib.AbstractContextManager[Any]
    chunk: int
    hints: tuple[str, ...]


_programs: dict[Any, _Program] = {}


def precision_of(learner: Any) -> contextlib.AbstractContextManager[Any]:
    return jax.enable_x64(True) if getattr(learner, "float64", False) else contextlib.nullcontext()


def refit(learner: Any, key: jax.Array, batch: Batch) -> Fits:
    """Make every fit of `batch`, each with a key of its own."""
    count = batch.count
    with precision_of(learner):
        shared = (key, jax.device_put(batch.data), np.int32(batch.rows))

        def arguments(numbers: np.ndarray) -> tuple[Any, ...]:
            own = None
            if batch.resample is not None:
                own = jax.tree.map(lambda *parts: np.stack(parts), *map(batch.resample, numbers))
            return numbers.astype(np.uint32), np.stack([batch.weights(number) for number in numbers]), own

        program = _program(learner, shared, arguments(np.arange(1)), count)

        def run(start: int) -> Any:
            # A short last chunk repeats its last fit, and so needs no program of its own.
            numbers = np.minimum(np.arange(start, start + program.chunk), count - 1)
            each = arguments(numbers)
            with program.guard:
                return jax.device_get(program.run(shared, each))

        chunks = map_on_cores(run, range(0, count, program.chunk))
    instances, holds, scores = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)
    return Fits(instances, holds, scores, program.hints)


def _program(learner: Any, shared: Any, each: Any, count: int) -> _Program:
    hints: list[str] = []

    def fit_one(shared: Any, each: Any) -> Any:
        (key, data, rows), (number, weights, own) = shared, each
        with collect_requirements() as requirements:
            instance = learner.fit(jax.random.fold_in(key, number), data if own is None else own, weights)
        hints[:] = requirements.nested
        scores = {}
        if own is None and hasattr(learner, "score"):
            left_out = (weights == 0) & (jnp.arange(len(weights)) < rows)
            per_row = {**learner.score(instance, data), "rows": 1.0}
            scores = {name: jnp.where(left_out, value, 0.0).sum() for name, value in per_row.items()}
        return instance, requirements.holds, scores

    def shaped(*leading: int) -> Any:
        return jax.tree.map(lambda leaf: _shape_of(leaf, leading), each)

    try:
        identity = learner if _is_value(learner) else _trace_identity(fit_one, shared, shaped())
        leaves, structure = jax.tree.flatten((shared, shaped()))
        signature = (type(learner), identity, structure, count, *((leaf.shape, leaf.dtype) for leaf in leaves))
        if signature not in _programs:
            batched = jax.jit(jax.vmap(fit_one, in_axes=(None, 0)))
            chunk, memory = _first_chunk(learner, each, count)
            while True:
                traced = batched.trace(shared, shaped(chunk))
                compiled = traced.lower().compile()
                needed = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
                if needed <= memory or chunk == 1:
                    break
                chunk = max(1, chunk * memory // (2 * needed))
            if len(_programs) >= _MOST_PROGRAMS:
                del _programs[next(iter(_programs))]
            _programs[signature] = _Program(compiled, thread_guard(traced.jaxpr), chunk, tuple(hints))
    except UNTRACEABLE as error:
        raise SuqError(
            f"the `fit` of {type(learner).__name__} cannot be traced by JAX ({type(error).__name__}). Write it "
            "with jax.numpy, or give the learner the attribute `host = True` to fit it in a Python loop."
        ) from error
    return _programs[signature]


def _shape_of(leaf: np.ndarray, leading: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((*leading, *leaf.shape[1:]), jax.dtypes.canonicalize_dtype(leaf.dtype))


def _is_value(learner: Any) -> bool:
    """Whether equality says all about a learner, as for a frozen dataclass of hashable fields."""
    options = getattr(learner, "__dataclass_params__", None)
    try:
        hash(learner)
    except TypeError:
        return False
    return options is not None and options.frozen and options.eq


def _trace_identity(function: Callable[..., Any], *arguments: Any) -> Any:
    """A new lambda with the old body then shares a program, and an old one whose globals changed does not."""
    program, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return fingerprint(program), jax.tree.structure(outputs)


def _first_chunk(learner: Any, each: Any, count: int) -> tuple[int, int]:
    """How many fits to try at once, and how many bytes they may take."""
    cells = sum(leaf.size for leaf in jax.tree.leaves(each))
    if jax.default_backend() != "cpu":
        memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32) // 4
        return max(1, min(count, memory // (64 * cells))), memory
    if getattr(learner, "poolable", False) and count * cells <= _TRIVIAL_CELLS:
        return count, _CPU_BYTES  # over before a thread could start
    most = max(1, min(max(_FEWEST_IN_CHUNK, _CPU_CELLS // cells), _CPU_BYTES // (64 * cells)))
    workers = worker_count()
    return math.ceil(count / (workers * math.ceil(count / (workers * most)))), _CPU_BYTES
