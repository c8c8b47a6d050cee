"""The one runner: cuts work into chunks, runs those not yet done, and gathers the outputs."""

import contextlib
import itertools
import os
from concurrent.futures import as_completed
from typing import Any

import numpy as np

from suq_jax.core.errors import SuqError, check_count
from suq_jax.simulation.batched import BatchedEvaluator
from suq_jax.simulation.checkpoint import Checkpoint
from suq_jax.simulation.executors import check_executor, open_executor
from suq_jax.simulation.hosted import HostEvaluator, HostSimulator
from suq_jax.simulation.progress import progress_bar
from suq_jax.simulation.work import Outputs, Work, check_size

CHUNKS = 256
"""Enough to keep a cluster busy to the end, and few enough that handing them out costs little."""


def run(
    work: Work,
    *,
    batch_size: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = False,
) -> Outputs:
    """Every KPI's outputs, of shape (cases, configurations, replications)."""
    check_size(*work.shape)
    check_executor(executor)
    if batch_size is not None:
        batch_size = check_count("batch_size", batch_size)
    kind = HostEvaluator if isinstance(work.simulator, HostSimulator) else BatchedEvaluator
    evaluator = kind(work, batch_size)
    store = None if checkpoint is None else Checkpoint.open(checkpoint, evaluator)

    total = int(np.prod(work.shape))
    outputs: Outputs = {}
    done = np.zeros(total, bool)

    def keep(start: int, chunk: Outputs) -> None:
        if not outputs:
            outputs.update({name: np.empty(total, values.dtype) for name, values in chunk.items()})
        if chunk.keys() != outputs.keys():
            raise SuqError(
                f"The simulator returned the KPIs {list(chunk)} at {work.describe(start)}, but {list(outputs)} "
                "elsewhere. Every replication must return the same ones."
            )
        for name, values in chunk.items():
            outputs[name][start : start + len(values)] = values
            done[start : start + len(values)] = True

    for start, chunk in store.chunks() if store else ():
        keep(start, chunk)
    edges = evaluator.edges(CHUNKS).tolist()
    missing = [(start, stop) for start, stop in itertools.pairwise(edges) if not done[start:stop].all()]

    if missing:
        with contextlib.ExitStack() as stack:
            bar = stack.enter_context(progress_bar(total, sum(b - a for a, b in missing), progress))
            submit = stack.enter_context(open_executor(evaluator, executor))
            pending: dict[Any, tuple[int, int]] = {}
            stack.callback(lambda: [future.cancel() for future in pending])
            for start, stop in missing:
                pending[submit(start, stop)] = start, stop
            for future in as_completed(pending):
                start, stop = pending.pop(future)
                keep(start, future.result())
                if store:
                    store.write(start, future.result())
                bar.update(stop - start)
    return {name: values.reshape(work.shape) for name, values in outputs.items()}
