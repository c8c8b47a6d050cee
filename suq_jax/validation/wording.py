"""The words in which findings are reported, the same for every test and for the monitor."""

from collections.abc import Iterable

from suq_jax.core.formatting import counted

NOTHING_FOUND = "no evidence of misalignment"


def location(kpi: str, observed_is_higher: bool) -> str:
    return f"the twin's {kpi} runs too {'low' if observed_is_higher else 'high'}"


def spread(kpi: str, observed_is_wider: bool) -> str:
    return f"the spread of the twin's {kpi} is too {'narrow' if observed_is_wider else 'wide'}"


def shape(kpi: str) -> str:
    return f"the distribution of the twin's {kpi} has the wrong shape"


def sentences(findings: Iterable[str], most: int = 3) -> str:
    """The first few findings as one sentence."""
    findings = list(findings)
    rest = f"; and {counted(len(findings) - most, 'more finding')}" if len(findings) > most else ""
    return "; ".join(findings[:most]) + rest + "."
