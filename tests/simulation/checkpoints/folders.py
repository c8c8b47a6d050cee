"""What may befall a checkpoint's folder."""

import errno
import json
from pathlib import Path


def halve(folder):
    chunks = sorted(folder.glob("chunk-*"))
    for chunk in chunks[len(chunks) // 2 :]:
        chunk.unlink()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def as_if_from_another_version(folder, *changed_parts):
    manifest = json.loads((folder / "study.json").read_text())
    assert manifest["study"].keys() >= set(changed_parts)
    manifest["versions"]["jax"] = "0.0.1"
    manifest["study"] |= dict.fromkeys(changed_parts, "a hash of that version")
    (folder / "study.json").write_text(json.dumps(manifest))


def make_fail(monkeypatch, method, unlucky):
    """One of `Path`'s methods meets an I/O error at the path `unlucky`."""
    original = getattr(Path, method)

    def failing(path):
        if path == unlucky:
            raise OSError(errno.EIO, "Input/output error")
        return original(path)

    monkeypatch.setattr(Path, method, failing)
