"""The progress bar."""

import importlib.util
import sys

import tqdm


def progress_bar(total: int, remaining: int, wanted: bool | None) -> tqdm.tqdm:
    """With `wanted=None`, a bar appears in a terminal or a notebook once the work has taken a second."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    in_notebook = hasattr(shell, "kernel")
    kind = tqdm.tqdm
    if in_notebook and importlib.util.find_spec("ipywidgets"):
        kind = importlib.import_module("tqdm.notebook").tqdm
    shown = (in_notebook or sys.stderr.isatty()) if wanted is None else wanted
    return kind(
        total=total,
        initial=total - remaining,
        desc="Simulating",
        unit=" runs",
        unit_scale=True,
        leave=False,
        disable=not shown,
        delay=1.0 if wanted is None else 0.0,
    )
