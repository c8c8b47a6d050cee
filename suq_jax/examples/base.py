"""What every example offers."""

import dataclasses
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True)
class Example:
    """A system whose true models are known, so that methods can be checked against the truth."""

    simulator: Callable[..., Any]
    truth: dict[str, Any]
    """The true models, as `simulate` takes them."""
    fit: Callable[..., dict[str, Any]]
    """`fit(key)` observes the true system and returns the submodels that `quantify` takes."""
