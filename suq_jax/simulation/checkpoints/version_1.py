"""Folders of format version 1, which hold chunks and hashes but neither design nor instances.

So the study is laid out again as that release did it (`is_version_1` tells `set_up` to), and its instances are drawn
again. The hashes of the instances and the simulator change with this library's code and the processor, so where they
differ, a rerun of some stored runs decides. Nothing but further chunks is ever written to such a folder.
"""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import ClassVar, TypeVar

import jax
import numpy as np

from suq_jax.core import programs
from suq_jax.simulation.batched import BatchedEvaluator
from suq_jax.simulation.checkpoints.chunks import Chunks, another_study
from suq_jax.simulation.checkpoints.draws import DrawEpochs
from suq_jax.simulation.checkpoints.fingerprints import fingerprint
from suq_jax.simulation.hosted import HostEvaluator
from suq_jax.submodels.sources import DrawnSubmodels

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Version1Checkpoint:
    is_version_1: ClassVar[bool] = True
    folder: Path
    hashes: Mapping[str, object]

    def draws(self, name: str, draw: DrawEpochs) -> list[DrawnSubmodels]:
        return draw([])

    def remember(self, name: str, compute: Callable[[], T]) -> T:
        return compute()

    def chunks(self, evaluator: BatchedEvaluator | HostEvaluator, stage: str) -> tuple[Chunks, list[str]]:
        work = evaluator.work
        if stage:
            raise another_study(self.folder, ["design"], " (it was started without `precision` or `shapley`)")
        certain: dict[str, object] = {
            "sizes": list(work.shape),
            "key": fingerprint((work.key, work.cases_share_streams)),
            "design": fingerprint((work.design.astype(np.int32), list(work.stacked))),
        }
        if work.streams is not None:
            certain["design"] = None
        if different := self._differences(certain):
            raise another_study(self.folder, different)
        unproven = ["data or submodels", "simulator"]
        if isinstance(evaluator, BatchedEvaluator):
            replication = evaluator.replication
            program = programs.fingerprint(replication.program, callbacks=fingerprint)
            found = (fingerprint(jax.tree.leaves(evaluator.inputs[1:])), fingerprint((program, replication.kpis)))
            unproven = self._differences(dict(zip(unproven, found, strict=True)))
        return Chunks(self.folder, "", fingerprint(dict(self.hashes))), unproven

    def confirm(self) -> None:
        """There is nothing to record."""

    def _differences(self, found: Mapping[str, object]) -> list[str]:
        return [part for part, value in found.items() if self.hashes.get(part) != value]
