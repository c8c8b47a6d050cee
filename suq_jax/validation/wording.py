"""The words in which findings are reported, the same for every test and for the monitor."""

from collections.abc import Iterable

from suq_jax.core.formatting import counted
from suq_jax.validation.serial import SerialDependence

NOTHING_FOUND = "no evidence of misalignment"


def location(kpi: str, observed_is_higher: bool) -> str:
    return f"the twin's {kpi} runs too {'low' if observed_is_higher else 'high'}"


def spread(kpi: str, observed_is_wider: bool) -> str:
    return f"the spread of the twin's {kpi} is too {'narrow' if observed_is_wider else 'wide'}"


def shape(kpi: str) -> str:
    return f"the distribution of the twin's {kpi} has the wrong shape"


def dependence(serial: SerialDependence, *, allowed: bool) -> list[str]:
    """A sentence, if dependence between epochs was found."""
    if not serial.found:
        return []
    advice = "The verdict allows for that." if allowed else "The verdict assumes they are: use the option `dependent`."
    return [f"The epochs are not independent (p = {serial.p_value:.2g}): {serial.finding}. {advice}"]


def sentences(findings: Iterable[str], most: int = 3) -> str:
    """The first few findings as one sentence."""
    findings = list(findings)
    rest = f"; and {counted(len(findings) - most, 'more finding')}" if len(findings) > most else ""
    return "; ".join(findings[:most]) + rest + "."
