"""The library's one exception and one warning, and the argument checks that several packages share."""

import contextlib
import contextvars
import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Iterator
from difflib import get_close_matches
from typing import Any

RESERVED_NAMES = ("interaction", "noise")
"""The last rows of an attribution, which no submodel may be called."""


class SuqError(ValueError):
    """Bad input. The message names the cause and, where there is one, the fix."""


class SuqWarning(UserWarning):
    """The result was computed, but something about it deserves attention."""


_recorded: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("warnings", default=None)


@contextlib.contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """Keep a copy of the warnings issued within the block, for a result to carry into its reports."""
    messages: list[str] = []
    token = _recorded.set(messages)
    try:
        yield messages
    finally:
        _recorded.reset(token)


def warn(message: str) -> None:
    """Issue a `SuqWarning` that points at the caller's own code."""
    if (messages := _recorded.get()) is not None and message not in messages:
        messages.append(message)
    package, level = os.path.dirname(__file__) + os.sep, 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SuqWarning, stacklevel=level)


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise SuqError(f"`{name}` must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_probability(name: str, value: Any) -> float:
    """`value` as a float, if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        hint = " To name a KPI, write `kpi=`." if name == "level" and isinstance(value, str) else ""
        raise SuqError(f"`{name}` must lie strictly between 0 and 1, not {value!r}.{hint}")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """`value`, if it is one of `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    nearest = get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise SuqError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.{hint}")
