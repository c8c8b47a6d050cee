"""Where chunks run: this process's threads, a process per core, or the user's executor."""

import contextlib
import functools
import itertools
import secrets
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Executor as FuturesExecutor
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeAlias, cast

import cloudpickle
import jax
import joblib
import loky
import numpy as np

from suq_jax.core.errors import SuqError, warn
from suq_jax.core.threads import x64_is_on
from suq_jax.core.types import DaskClient, Executor
from suq_jax.simulation.batched import BatchedEvaluator
from suq_jax.simulation.devices import concurrent_batches
from suq_jax.simulation.hosted import HostEvaluator
from suq_jax.simulation.randomness.audit import audit
from suq_jax.simulation.work import Evaluator, Outputs

Submit: TypeAlias = Callable[[int, int], Future[Outputs]]

_IDLE_SECONDS = 300
"""Workers outlive a study for this long, so that the next need not start them again."""
_THIS_PROCESS = secrets.token_hex(8)
_FEWEST_AUDITED = 4
_SMALL_WORK = 100
_FEW_CHUNKS = 16
_passed: "weakref.WeakSet[object]" = weakref.WeakSet()
"""Host functions in which an audit found nothing. The many small calls of a search then pay for no more."""


@contextlib.contextmanager
def open_executor(evaluator: BatchedEvaluator | HostEvaluator, executor: Executor | None) -> Iterator[Submit]:
    """A function that starts the chunk between two positions. A host simulator is audited once all have finished."""
    with _open(evaluator, executor) as call:
        if isinstance(evaluator, BatchedEvaluator):
            yield functools.partial(call, "evaluate")
            return
        futures: dict[int, Future[Outputs]] = {}
        yield lambda start, stop: futures.setdefault(start, call("run_chunk", start, stop))
        chunks = {start: future.result() for start, future in futures.items()}
        runs = sum(len(next(iter(chunk.values()))) for chunk in chunks.values())
        if runs < _FEWEST_AUDITED or (runs < _SMALL_WORK and evaluator.function in list(_passed)):
            return
        if audit(evaluator.work, chunks, functools.partial(call, "watch")):
            with contextlib.suppress(TypeError):  # Not every callable can be held weakly.
                _passed.add(evaluator.function)


def run_unaudited(evaluator: HostEvaluator, executor: Executor | None) -> Outputs:
    """The flat outputs of a few further runs, of a simulator that has been audited already."""
    with _open(evaluator, executor) as call:
        futures = [call("run_chunk", *ends) for ends in itertools.pairwise(evaluator.edges(_FEW_CHUNKS).tolist())]
        chunks = [future.result() for future in futures]
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


@contextlib.contextmanager
def _open(
    evaluator: BatchedEvaluator | HostEvaluator, executor: Executor | None
) -> Iterator[Callable[..., Future[Any]]]:
    """A function that starts one of the evaluator's methods, given by name, with its arguments."""
    with contextlib.ExitStack() as stack:
        if executor is None and isinstance(evaluator, BatchedEvaluator):
            executor = stack.enter_context(ThreadPoolExecutor(concurrent_batches()))
        if isinstance(executor, ThreadPoolExecutor):
            if isinstance(evaluator, BatchedEvaluator):
                evaluator.compile()
            threads = executor
            yield lambda *call: threads.submit(_call, evaluator, False, *call)
            return
        parcel: bytes | Future[bytes] = _pack(evaluator)
        if hasattr(executor, "get_executor"):
            client = cast(DaskClient, executor)
            # A Dask task, unlike scattered data, is sent once and survives the death of the worker that holds it.
            parcel = client.submit(bytes, parcel, pure=False)
            executor = client.get_executor(pure=False)
        processes = _processes(cast(FuturesExecutor | None, executor))
        yield lambda *call: processes.submit(_call_parcel, cast(bytes, parcel), x64_is_on(), _THIS_PROCESS, *call)


def _call(evaluator: Evaluator, in_worker_process: bool, method: str, *arguments: object) -> object:
    options = {"seeds_globals": in_worker_process} if isinstance(evaluator, HostEvaluator) else {}
    return getattr(evaluator, method)(*arguments, **options)


def check_executor(executor: object) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise SuqError(f"`executor` must be a Dask client or a concurrent.futures executor, not {executor!r}.")


def _processes(executor: FuturesExecutor | None) -> FuturesExecutor:
    if executor is None:
        return loky.get_reusable_executor(joblib.cpu_count(), timeout=_IDLE_SECONDS)
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        warn(
            "This executor forks its workers, which deadlocks JAX, so as many fresh processes run the study "
            "instead. To use your own, create it with mp_context=multiprocessing.get_context('spawn')."
        )
        return loky.get_reusable_executor(getattr(executor, "_max_workers", None), timeout=_IDLE_SECONDS)
    return executor


def _pack(evaluator: BatchedEvaluator | HostEvaluator) -> bytes:
    # Workers keep the sender's tiling, on which the chunks' edges lie.
    tiling = evaluator.tiling if isinstance(evaluator, BatchedEvaluator) else None
    try:
        return cloudpickle.dumps((evaluator.work, tiling))
    except Exception as error:
        raise SuqError(
            f"The simulator and its models cannot be sent to another process: {error}. Open files, locks and "
            "connections inside the simulator, or pass executor=ThreadPoolExecutor(1) to stay in this process."
        ) from error


_unpacking = threading.Lock()


def _call_parcel(parcel: bytes, x64: bool, sender: str, method: str, *arguments: object) -> object:
    with jax.enable_x64(x64):
        with _unpacking:
            evaluator = _unpack(parcel, x64)
        return _call(evaluator, sender != _THIS_PROCESS, method, *arguments)


@functools.lru_cache(maxsize=1)
def _unpack(parcel: bytes, x64: bool) -> Evaluator:
    """Cached, so that a worker traces and compiles once for all the chunks of a study."""
    work, tiling = cloudpickle.loads(parcel)
    return HostEvaluator(work, None) if tiling is None else BatchedEvaluator(work, None, tiling)
