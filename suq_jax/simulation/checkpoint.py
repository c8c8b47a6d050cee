"""Finished chunks on disk, so that an interrupted study resumes.

A folder holds `study.json` (the format version and what identifies the study) and one `chunk-START-STOP.npz` per
chunk. Positions do not depend on the batch size, devices or executor, so any of those may change on resuming.
"""

import dataclasses
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from suq_jax.core import programs
from suq_jax.core.errors import SuqError, warn
from suq_jax.io.writing import atomic_write
from suq_jax.simulation.batched import BatchedEvaluator
from suq_jax.simulation.fingerprints import fingerprint
from suq_jax.simulation.hosted import HostEvaluator
from suq_jax.simulation.work import Outputs

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    folder: Path
    study: str
    """Every chunk carries this too, so one copied in from elsewhere is never used."""

    @classmethod
    def open(cls, folder: str | os.PathLike[str], evaluator: BatchedEvaluator | HostEvaluator) -> "Checkpoint":
        """Start a checkpoint in `folder`, or check that the one there belongs to this study."""
        folder, identity = Path(folder), _identity(evaluator)
        manifest = folder / "study.json"
        if manifest.exists():
            _check_manifest(manifest, identity)
        else:
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise SuqError(f"Cannot use {folder} as a checkpoint folder: {error.strerror}.") from error
            if any(folder.glob("chunk-*.npz")):
                raise SuqError(f"{folder} holds chunks but no study.json to identify them. Use an empty folder.")
            with atomic_write(manifest) as path:
                path.write_text(json.dumps({"format_version": FORMAT_VERSION, "study": identity}, indent=1))
        return cls(folder, fingerprint(identity))

    def chunks(self) -> Iterator[tuple[int, Outputs]]:
        """The first position and the outputs of every intact chunk."""
        for path in sorted(self.folder.glob("chunk-*.npz")):
            try:
                # The zip container checks each array's CRC as it is read.
                with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                    if saved["study"] != self.study:
                        raise ValueError("it belongs to another study")
                    start = int(saved["start"])
                    outputs = {str(name): saved[f"arr_{index}"] for index, name in enumerate(saved["kpis"])}
            except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
                warn(f"The checkpoint's {path.name} is damaged ({error}), so its runs are recomputed.")
                path.unlink()
            else:
                yield start, outputs

    def write(self, start: int, outputs: Outputs) -> None:
        stop = start + len(next(iter(outputs.values())))
        with (
            atomic_write(self.folder / f"chunk-{start:010d}-{stop:010d}.npz") as path,
            path.open("wb") as file,
        ):
            np.savez(file, *outputs.values(), kpis=list(outputs), start=start, study=self.study)


def _identity(evaluator: BatchedEvaluator | HostEvaluator) -> dict[str, Any]:
    work = evaluator.work
    if isinstance(evaluator, BatchedEvaluator):
        replication = evaluator.replication
        simulator = fingerprint((programs.fingerprint(replication.program, callbacks=fingerprint), replication.kpis))
        models = jax.tree.leaves(evaluator.inputs[1:])
    else:
        simulator = fingerprint(evaluator.function)
        models = [evaluator.known, evaluator.pool, evaluator.cases]
    return {
        "sizes": list(work.shape),
        "key": fingerprint((work.key, work.common_numbers)),
        "design": fingerprint((work.design.astype(np.int32), list(work.pool))),
        "data or submodels": fingerprint(models),
        "simulator": simulator,
    }


def _check_manifest(manifest: Path, identity: dict[str, Any]) -> None:
    try:
        saved = json.loads(manifest.read_text())
        version, study = int(saved["format_version"]), dict(saved["study"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise SuqError(f"{manifest} is damaged or is not a checkpoint's. Use another folder.") from error
    if version > FORMAT_VERSION:
        raise SuqError(f"{manifest} has format version {version}, from a newer suq_jax. Upgrade to resume it.")
    if different := [part for part in identity if study.get(part) != identity[part]]:
        raise SuqError(
            f"The checkpoint in {manifest.parent} is from another study; it differs in: {', '.join(different)}. "
            "It is left untouched. Repeat the original call, or use another folder."
        )
