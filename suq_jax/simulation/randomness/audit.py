"""Whether a host simulator's outputs are decided by its replications' streams, and by nothing else.

The outputs alone cannot say: those of a model that fixes its own seed look like a deterministic model's. So a few
replications are run again and watched. They are those with the most extreme outputs, which a rare event that the
stream does not decide is least likely to give twice.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future

import numpy as np
from jaxtyping import Int

from suq_jax.core.errors import SuqError, warn
from suq_jax.core.formatting import listing
from suq_jax.simulation.randomness.generators import Globals
from suq_jax.simulation.work import Outputs, Work

_RUNS_PER_RERUN = 100
_MOST_RERUNS = 4
_ROUNDING = 1e-6
"""The relative difference that a sum taken in another order may make."""
_REPEATS = "Its draws repeat, so their error does not average out and the interval is too narrow."
_MEND = "Draw from `rng`, or seed your tool from it, as in `random.seed(int(rng.integers(2**63)))`."


@dataclasses.dataclass(frozen=True)
class Rerun:
    """What one replication did when it was watched."""

    outputs: Mapping[str, np.ndarray]
    used_rng: bool
    drawn: Globals
    """The final states of the global generators that it drew from."""
    globals_were_seeded: bool
    seeds: frozenset[str]
    """Of the generators that it made, if those were asked for."""

    @property
    def uses_stream(self) -> bool:
        return self.used_rng or (self.globals_were_seeded and any(self.drawn))


Watch = Callable[[int, bool], Future[Rerun]]
"""Reruns the replication at a position. The flag asks for its generators' seeds, which take longer to see."""


def audit(work: Work, chunks: Mapping[int, Outputs], watch: Watch) -> bool:
    """Warn of randomness that is not the streams', and say whether all is well. `chunks` are keyed by their starts."""
    starts = sorted(chunks)
    kpis = list(chunks[starts[0]])
    positions = np.concatenate([start + np.arange(len(chunks[start][kpis[0]])) for start in starts])
    outputs = {kpi: np.concatenate([_as_numbers(chunks[start][kpi]) for start in starts]) for kpi in kpis}
    try:
        problem = _find_problem(work, positions, outputs, watch)
    except SuqError as error:
        problem = f"A replication that had finished failed when it was run again, so `key` does not decide it. {error}"
    if problem is not None:
        warn(problem)
    return problem is None


def _find_problem(work: Work, positions: Int[np.ndarray, " runs"], outputs: Outputs, watch: Watch) -> str | None:
    rows = positions // work.replications
    same_row = rows[1:] == rows[:-1]
    varies = {kpi: rows[1:][same_row & _differ(values[1:], values[:-1])] for kpi, values in outputs.items()}
    repeats = not any(map(len, varies.values()))
    chosen = _most_extreme(outputs, _MOST_RERUNS)
    count = max(len(positions) // _RUNS_PER_RERUN, 1)
    futures = [watch(int(positions[index]), index == chosen[0]) for index in chosen[:count]]
    first = futures[0].result()
    if not (repeats or first.uses_stream):  # It varies for no reason that can be seen, so look harder.
        futures += [watch(int(positions[index]), False) for index in chosen[count:]]

    for index, rerun in zip(chosen, [future.result() for future in futures], strict=False):
        loose = []
        for kpi, values in outputs.items():
            # A value that other replications give too, as a coin's is, can come again by chance.
            is_common = (~_differ(values[rows == rows[index]], values[index])).sum() > 1
            is_unexplained = is_common and rows[index] in varies[kpi] and not rerun.uses_stream
            if is_unexplained or _differ(values[index], _as_numbers(np.array([rerun.outputs.get(kpi, np.nan)]))[0]):
                loose.append(kpi)
        if loose:
            return _not_decided(loose, rerun)

    other = _another_stream(work, int(positions[chosen[0]]))
    if other is None or not (any(first.drawn) or first.seeds):
        return None
    second = watch(other, bool(first.seeds)).result()
    if first.drawn.share_a_seed(second.drawn):
        return (
            "The simulator sets a global generator to the same seed in every replication, as `random.seed(42)` "
            f"does. {_REPEATS} Delete that line: in worker processes, the global generators are seeded for each "
            "replication."
        )
    # The seed of a `RandomState` cannot be seen, only that one was made.
    if first.seeds & second.seeds or (first.seeds and not first.uses_stream and repeats):
        return (
            f"The simulator makes a generator with a seed of its own, the same in every replication. {_REPEATS} "
            f"{_MEND} What is meant to be fixed can be drawn beforehand."
        )
    return None


def _not_decided(kpis: Iterable[str], rerun: Rerun) -> str:
    what = listing(repr(kpi) if kpi else "the output" for kpi in kpis)
    if any(rerun.drawn) and not rerun.globals_were_seeded:
        return (
            f"`key` does not decide {what}: the simulator draws from the global generator of `random` or NumPy, which "
            "threads share. Run it in processes of one thread each, where those are seeded for each replication, or "
            "draw from `rng`."
        )
    return (
        f"`key` does not decide {what}: the same replication can give another value. The simulator may draw from a "
        "generator that is unseeded or made outside it, or keep something from one replication to the next. The "
        f"result cannot be reproduced, and workers with copies of one generator repeat each other's draws. {_MEND}"
    )


def _as_numbers(values: np.ndarray) -> np.ndarray:
    """One for each run. Unequal weights keep an array with a fixed total, such as shares, from looking constant."""
    table = values.reshape(len(values), -1)
    return table @ np.sqrt(np.arange(1, table.shape[1] + 1))


def _differ(one: np.ndarray, other: np.ndarray | float) -> np.ndarray:
    return ~np.isclose(one, other, rtol=_ROUNDING, atol=0)


def _most_extreme(outputs: Outputs, count: int) -> list[int]:
    """The runs in which some KPI lies farthest from its mean, in standard deviations."""
    with np.errstate(over="ignore", invalid="ignore"):
        scores = [abs(values - values.mean()) / (values.std() or 1) for values in outputs.values()]
    return [int(index) for index in np.argsort(-np.max(scores, axis=0), kind="stable")[:count]]


def _another_stream(work: Work, position: int) -> int | None:
    """A position with other random numbers: in the same configuration, if that has another replication."""
    row, replication = divmod(position, work.replications)
    if work.replications > 1:
        return row * work.replications + (replication + 1) % work.replications
    case, configuration = divmod(row, work.shape[1])
    streams = np.asarray(work.stream_at(np.arange(work.shape[1])))
    if (others := np.flatnonzero(streams != streams[configuration])).size:
        return case * work.shape[1] + int(others[0])
    if work.shape[0] > 1 and not work.cases_share_streams:
        return (case + 1) % work.shape[0] * work.shape[1] + configuration
    return None
