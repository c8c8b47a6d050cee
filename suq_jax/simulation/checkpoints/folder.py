"""A checkpoint's folder, and how a study is recognised as the one that it holds.

`study.json` has the format version, the versions of the packages, and a hash of each part of the call. Beside it lie
the instances and designs as zip files of arrays, and the chunks. A study resumes from those, so it need not be fitted
again, nor to the same bits.

The sizes, key, design options and data must be the very same. The learners may differ in their hash if they still draw
the stored instances. The simulator and what else it is given may differ in their hash only after a change of version,
and then a rerun of some stored runs decides.
"""

import dataclasses
import functools
import importlib.metadata
import io
import json
import platform
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, TypeAlias, TypeVar

import suq_jax
from suq_jax.core import programs
from suq_jax.core.errors import SuqError, recording_warnings, warn
from suq_jax.core.types import FilePath
from suq_jax.io.writing import atomic_write
from suq_jax.results.encoding import decode, encode
from suq_jax.simulation.batched import BatchedEvaluator
from suq_jax.simulation.checkpoints.chunks import Chunks, another_study, read_file
from suq_jax.simulation.checkpoints.draws import DrawEpochs, Record, matches, restored, to_record
from suq_jax.simulation.checkpoints.fingerprints import fingerprint
from suq_jax.simulation.checkpoints.version_1 import Version1Checkpoint
from suq_jax.simulation.hosted import HostEvaluator
from suq_jax.submodels.base import Draws
from suq_jax.submodels.sources import DrawnSubmodels

T = TypeVar("T")

FORMAT_VERSION = 2
MANIFEST = "study.json"
SUBMODELS = "submodels"
PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "numpyro", "flax", "optax", "scikit-learn")
_CONTENT = "content.json"


@dataclasses.dataclass
class Version2Checkpoint:
    is_version_1: ClassVar[bool] = False
    folder: Path
    study: str
    """Marks each of its files."""
    stored: dict[str, str]
    """The hashes in the manifest."""
    found: dict[str, str]
    """Those of this call, as far as they are known yet."""
    versions_changed: bool
    unproven: set[str] = dataclasses.field(default_factory=set)
    """The parts that only a rerun can show to be the same."""
    _unwritten: dict[str, Mapping[str, object]] = dataclasses.field(default_factory=dict)
    """Held back until `confirm`, so that a call which is refused, or fails before its first run, leaves no trace."""

    def draws(self, name: str, draw: DrawEpochs) -> list[DrawnSubmodels]:
        """The stored instances, or else new ones, which are stored."""
        same_hash = self.stored.get(SUBMODELS) == self.found.get(SUBMODELS)
        saved = self._read(name, "the submodels are fitted again")
        if saved is None:
            with recording_warnings() as warnings:
                epochs = draw([])
            records = [_records(epoch) for epoch in epochs]
            self._unwritten[name] = {"warnings": warnings, "epochs": records}
            self.unproven.add(SUBMODELS)  # Should there be chunks all the same.
            # In the form in which they will be read back, so that both have one fingerprint.
            return [self._as_stored(epoch, own, {}) for epoch, own in zip(epochs, records, strict=True)]
        if not same_hash:
            self._check_learners(saved["epochs"], draw([]))
        for message in saved["warnings"]:
            warn(message)
        ready = [{name: d for name, record in epoch.items() if (d := restored(record))} for epoch in saved["epochs"]]
        return [self._as_stored(*each) for each in zip(draw(ready), saved["epochs"], ready, strict=True)]

    def remember(self, name: str, compute: Callable[[], T]) -> T:
        """The arrays and plain values stored under `name`, or else `compute()`, which is stored."""
        if (saved := self._read(name, "it is worked out again")) is None:
            saved = self._unwritten[name] = {"value": compute()}
        value: T = saved["value"]
        return value

    def chunks(self, evaluator: BatchedEvaluator | HostEvaluator, stage: str) -> tuple[Chunks, list[str]]:
        """A stage's chunks, and the parts that a rerun of some of them must confirm."""
        work = evaluator.work
        if "simulator" not in self.found:
            self._check_simulator(evaluator)
        design = fingerprint((self.study, work.design, work.streams, work.first_replication, work.replications))
        return Chunks(self.folder, stage, design), sorted(self.unproven)

    def confirm(self) -> None:
        """Record this call as the study, now that nothing speaks against it."""
        if self.stored != self.found or self.versions_changed:
            manifest = {"format_version": FORMAT_VERSION, "id": self.study, "versions": versions(), "study": self.found}
            with atomic_write(self.folder / MANIFEST) as path:
                path.write_text(json.dumps(manifest, indent=1))
        self.stored = dict(self.found)
        self.versions_changed = False
        self.unproven.clear()
        for name in list(self._unwritten):
            self._write(name, self._unwritten.pop(name))

    def _check_learners(self, saved: list[dict[str, Record]], fresh: list[DrawnSubmodels]) -> None:
        same = len(saved) == len(fresh) and all(
            records.keys() == _uncertain(epoch).keys()
            and all(
                # Estimators of another version have other fingerprints, and are left to the rerun.
                matches(record, epoch.draws[name], exactly=not self.versions_changed)
                or (self.versions_changed and "leaves" not in record)
                for name, record in records.items()
            )
            for records, epoch in zip(saved, fresh, strict=True)
        )
        if not same:
            raise another_study(self.folder, ["the submodels' settings or data"])

    def _as_stored(
        self, epoch: DrawnSubmodels, records: dict[str, Record], ready: Mapping[str, Draws]
    ) -> DrawnSubmodels:
        """Put the stored arrays into those submodels that had to be fitted again."""
        draws = dict(epoch.draws)
        for name in records.keys() - ready.keys():
            if stored := restored(records[name], like=draws[name]):
                draws[name] = stored
            elif not matches(records[name], draws[name], exactly=True):
                self.unproven.add(SUBMODELS)
        return dataclasses.replace(epoch, draws=draws)

    def _check_simulator(self, evaluator: BatchedEvaluator | HostEvaluator) -> None:
        work = evaluator.work
        found = {
            "simulator": evaluator_fingerprint(evaluator),
            "fixed data or states": fingerprint((work.known, work.cases)),
        }
        self.found |= found
        if not any(self.folder.glob("chunk-*.npz")):
            return  # No run would be mixed with another simulator's, so a mended one may keep the fits.
        different = [part for part, value in found.items() if self.stored.get(part) != value]
        if different and not self.versions_changed:
            raise another_study(self.folder, different)
        self.unproven.update(different)
        if self.versions_changed and isinstance(evaluator, HostEvaluator):
            self.unproven.add("simulator")  # Its hash does not see into the packages that it calls.

    def _read(self, name: str, instead: str) -> dict[str, Any] | None:
        def parse(content: io.BytesIO) -> dict[str, Any]:
            with zipfile.ZipFile(content) as archive:
                saved: dict[str, Any] = decode(json.loads(archive.read(_CONTENT)), archive)
            if saved["study"] != self.study:
                raise ValueError("it belongs to another study")
            return saved

        path = self.folder / f"{name}.zip"
        return read_file(path, parse, instead) if path.exists() else None

    def _write(self, name: str, content: Mapping[str, object]) -> None:
        if (self.folder / f"{name}.zip").exists():
            return  # It could not be read this time, and may yet be whole.
        with atomic_write(self.folder / f"{name}.zip") as path, zipfile.ZipFile(path, "w") as archive:
            archive.writestr(_CONTENT, json.dumps(encode({"study": self.study, **content}, archive)))


Checkpoint: TypeAlias = Version1Checkpoint | Version2Checkpoint


def open_checkpoint(folder: FilePath | None, submodels: object = None, **call: object) -> Checkpoint | None:
    """Start a checkpoint, or check that the one in `folder` is of these `submodels` and these parts of the call."""
    if folder is None:
        return None
    folder = Path(folder)
    certain = {part: fingerprint(value) for part, value in (call | {"data": _data_of(submodels)}).items()}
    found = certain | {SUBMODELS: fingerprint(submodels)}
    if not (folder / MANIFEST).exists():
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SuqError(f"Cannot use {folder} as a checkpoint folder: {error.strerror}.") from error
        if any(folder.glob("chunk-*.npz")):
            raise SuqError(f"{folder} holds chunks but no {MANIFEST} to identify them. Use an empty folder.")
        return Version2Checkpoint(folder, fingerprint(found), {}, found, versions_changed=False)
    manifest = _read_manifest(folder / MANIFEST)
    if manifest["format_version"] == 1:
        return Version1Checkpoint(folder, manifest["study"])
    if different := [part for part, value in certain.items() if manifest["study"].get(part) != value]:
        raise another_study(folder, different)
    return Version2Checkpoint(folder, manifest["id"], manifest["study"], found, manifest["versions"] != versions())


def evaluator_fingerprint(evaluator: BatchedEvaluator | HostEvaluator) -> str:
    if isinstance(evaluator, HostEvaluator):
        return fingerprint(evaluator.function)
    return fingerprint(
        (programs.fingerprint(evaluator.replication.program, callbacks=fingerprint), evaluator.replication.kpis)
    )


@functools.cache
def versions() -> dict[str, str]:
    """Ours ends in a hash of the source, since not every change of that gets a version number."""
    source = programs.digest(path.read_bytes() for path in sorted(Path(suq_jax.__file__).parent.rglob("*.py")))
    ours = {"python": platform.python_version(), "suq_jax": f"{suq_jax.__version__}+{source[:12]}"}
    return ours | {name: importlib.metadata.version(name) for name in PACKAGES}


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads(path.read_bytes())
        version = manifest["format_version"] = int(manifest["format_version"])
        needed = {1: ["study"], FORMAT_VERSION: ["study", "id", "versions"]}.get(version, [])
        manifest |= {name: (str if name == "id" else dict)(manifest[name]) for name in needed}
    except OSError as error:
        raise SuqError(f"Cannot read {path}: {error.strerror or error}. It is left untouched; try again.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise SuqError(f"{path} is damaged or is not a checkpoint's. Use another folder.") from error
    if not needed:
        raise SuqError(f"{path} has format version {version}, from a newer suq_jax. Upgrade to resume it.")
    return manifest


def _data_of(submodels: object) -> object:
    """The rows behind each submodel."""
    if isinstance(submodels, Mapping):
        return [(name, _data_of(submodel)) for name, submodel in submodels.items()]
    if isinstance(submodels, list | tuple):
        return list(map(_data_of, submodels))
    return getattr(getattr(submodels, "whole", submodels), "data", None)


def _uncertain(epoch: DrawnSubmodels) -> dict[str, Draws]:
    return {name: draws for name, draws in epoch.draws.items() if draws.instances is not None}


def _records(epoch: DrawnSubmodels) -> dict[str, Record]:
    return {name: to_record(draws) for name, draws in _uncertain(epoch).items()}
