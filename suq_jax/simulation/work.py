"""What the runner is asked to do, in a form that can be sent to another process."""

import dataclasses
from collections.abc import Mapping
from typing import Protocol, TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike, Int

from suq_jax.core.errors import SuqError
from suq_jax.core.pytree import leading_size
from suq_jax.core.types import Models, Simulator, Stacked

UNNAMED = ""
"""The KPI name of a simulator that returns one scalar."""

MAX_REPLICATIONS = 2_000_000_000
"""In one call. Positions are 32-bit, and the outputs of a single KPI would fill 8 GB."""

Outputs: TypeAlias = dict[str, np.ndarray]
Index: TypeAlias = int | np.integer | Int[np.ndarray, "..."]


@dataclasses.dataclass(frozen=True)
class Work:
    """Replications at every (case, configuration). A position counts them in that order, from zero."""

    simulator: Simulator
    _: dataclasses.KW_ONLY
    key: jax.Array
    replications: int
    known: Models = dataclasses.field(default_factory=dict)
    """The models that are the same everywhere."""
    stacked: Mapping[str, Stacked] = dataclasses.field(default_factory=dict)
    """The stacked instances of the others."""
    design: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((1, 1, 0), np.int32))
    """Indices into the stacked, of shape (cases or 1, configurations, len(stacked))."""
    cases: Mapping[str, Stacked] = dataclasses.field(default_factory=dict)
    """Keyword -> pytree with a leading case axis: the states of a twin, or candidate decisions."""
    cases_share_streams: bool = False
    """Whether every case has the same random streams."""
    streams: Int[np.ndarray, " configurations"] | None = None
    """Configurations with one number here have the same random streams. By default each has its own position."""
    numbers: Int[np.ndarray, " configurations"] | None = None
    """What messages call the configurations. By default their positions."""
    first_replication: int = 0
    """Above zero where these replications are added to earlier ones."""

    @property
    def shape(self) -> tuple[int, int, int]:
        cases = leading_size(dict(self.cases), " and ".join(f"`{name}s`" for name in self.cases)) if self.cases else 1
        return cases, self.design.shape[1], self.replications

    def has_models_of(self, other: "Work") -> bool:
        """Whether the two differ only in which configurations and replications they run."""
        return all(
            getattr(self, name) is getattr(other, name) for name in ("simulator", "key", "known", "stacked", "cases")
        )

    def of_rows(self, rows: Int[np.ndarray, " rows"]) -> "Work":
        """These configurations alone, with the streams and the numbers that they have here."""
        return dataclasses.replace(
            self, design=self.design[:, rows], streams=np.asarray(self.stream_at(rows)), numbers=rows
        )

    def stream_at(self, configuration: Index) -> Index:
        return configuration if self.streams is None else self.streams[configuration]

    def instances_at(self, case: Index, configuration: Index) -> np.ndarray:
        return self.design[case % len(self.design), configuration]

    def describe(self, position: int) -> str:
        """Where a replication stands, for error messages."""
        case, configuration, replication = np.unravel_index(position, self.shape)
        places = [f"{keyword} {case}" for keyword in self.cases]
        if self.stacked:
            chosen = zip(self.stacked, self.instances_at(case, configuration), strict=True)
            instances = ", ".join(f"{name}={index}" for name, index in chosen)
            number = configuration if self.numbers is None else self.numbers[configuration]
            places.append(f"configuration {number} (instances {instances})")
        return ", ".join([*places, f"replication {self.first_replication + replication}"])


class Evaluator(Protocol):
    """Runs a stretch of one `Work`'s positions."""

    def edges(self, chunks: int) -> np.ndarray:
        """Positions, from 0 to the end, that cut the work into about `chunks` efficient stretches."""

    def evaluate(self, start: int, stop: int) -> Outputs:
        """Flat outputs by KPI for the positions between two edges."""


def check_size(*sizes: int) -> None:
    """Refuse a request that cannot be held, before anything is allocated for it."""
    total = int(np.prod(sizes, dtype=object))
    if total > MAX_REPLICATIONS:
        raise SuqError(
            f"This asks for {total:,} replications; one call can hold {MAX_REPLICATIONS:,}. "
            "Lower the instances, stacks, replications or states, or split the study."
        )


def named_outputs(returned: object) -> dict[str, ArrayLike]:
    """What one replication returned, checked, by KPI name in sorted order."""
    named = isinstance(returned, Mapping)
    outputs: Mapping = returned if isinstance(returned, Mapping) else {UNNAMED: returned}
    if not outputs or (named and not all(isinstance(name, str) and name for name in outputs)):
        raise SuqError(f"The simulator's dict needs KPI names as its keys, but has {list(outputs)}.")
    for name, value in outputs.items():
        if isinstance(value, float | int):
            continue
        if not isinstance(value, jax.Array | np.ndarray | np.generic):
            found = "None" if value is None else f"a {type(value).__name__}"
        elif value.shape != ():
            found = f"an array of shape {value.shape}"
        elif not jax.numpy.isdtype(value.dtype, ("bool", "integral", "real floating")):
            found = f"a value of type {value.dtype}"
        else:
            continue
        where = f" for KPI {name!r}" if named else ""
        raise SuqError(
            f"The simulator returned {found}{where}. One replication must return one number, or a dict of "
            "single numbers by KPI name."
        )
    return {name: outputs[name] for name in sorted(outputs)}


def check_finite(work: Work, start: int, outputs: Outputs, hint: str = "") -> None:
    for name, values in outputs.items():
        if not np.isfinite(values).all():
            first = int(np.argmin(np.isfinite(values)))
            what = f"KPI {name!r}" if name else "The simulator's output"
            raise SuqError(
                f"{what} is {values[first]} at {work.describe(start + first)}. Such values are never dropped or "
                f"averaged: look for a division by zero, an overflow or an instance outside its range.{hint}"
            )
