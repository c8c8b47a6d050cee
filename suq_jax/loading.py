"""Opening what was saved."""

import contextlib
from typing import Any

from suq_jax.core.types import FilePath
from suq_jax.results.files import read_result


def load(path: FilePath) -> Any:
    """Open whatever a `save` method wrote: any result, or a `MonitorState`. The file decides the type.

    Opening a file runs no code from it. A decision of the user's own named tuple or dataclass therefore comes back as a
    named tuple with the same fields.

    Raises:
        SuqError: If the file is damaged, or needs a later release.

    >>> import pandas as pd, suq_jax as suq, tempfile
    >>> runs = pd.DataFrame({"demand": [0, 0, 1, 1], "cost": [1.0, 2.0, 4.0, 6.0]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     suq.analyze(runs, kpi="cost", submodels=["demand"]).save(f"{folder}/study.parquet")
    ...     suq.load(f"{folder}/study.parquet").kpis
    ('cost',)
    """
    if _is_json(path):
        from suq_jax.validation.monitoring.state import MonitorState

        return MonitorState.load(path)
    return read_result(path)


def _is_json(path: FilePath) -> bool:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(64).lstrip().startswith(b"{")
    return False
