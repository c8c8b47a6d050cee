"""The words in which findings are reported, the same for every test and for the monitor."""

import datetime
from collections.abc import Iterable
from typing import Any

NOTHING_FOUND = "no evidence of misalignment"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def label(item: Any) -> str:
    """A timestamp at midnight stands for its date."""
    return str(item).removesuffix(" 00:00:00") if isinstance(item, datetime.datetime) else str(item)


def listing(items: Iterable[Any], most: int = 6) -> str:
    """The first few of `items`, and how many more there are."""
    names = [label(item) for item in items]
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return ", ".join(names) or "none"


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
