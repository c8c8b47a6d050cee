"""Running compiled programs side by side."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import joblib

T = TypeVar("T")
U = TypeVar("U")


def x64_is_on() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def worker_count() -> int:
    """XLA runs a loop on one CPU core, so threads fill the others. An accelerator fills itself."""
    return joblib.cpu_count() if jax.default_backend() == "cpu" else 1


def map_on_cores(function: Callable[[T], U], items: Iterable[T], workers: int | None = None) -> list[U]:
    """`function` of each item, in order, by default on a thread per core. The threads keep the caller's precision."""
    items = list(items)
    x64 = x64_is_on()

    def run(item: T) -> U:
        with jax.enable_x64(x64):
            return jax.block_until_ready(function(item))

    if len(items) < 2 or (workers := workers or worker_count()) < 2:
        return [run(item) for item in items]
    with ThreadPoolExecutor(workers) as threads:
        return list(threads.map(run, items))
