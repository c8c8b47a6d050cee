"""How results show in a notebook."""

from typing import Any


class Displayed:
    """Gives a result its HTML summary."""

    def _repr_html_(self) -> str:
        return str(pages().summary_html(self))


def pages() -> Any:
    """Loaded on first use: the report package builds on the results' packages, and brings in matplotlib."""
    import suq_jax.report.pages

    return suq_jax.report.pages
