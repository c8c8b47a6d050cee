"""KN: fully sequential selection with an indifference zone (Kim and Nelson 2001)."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from suq_jax.errors import check_count, check_probability
from suq_jax.keys import KeyLike, as_key, stream
from suq_jax.optimization import selection
from suq_jax.optimization.problems import (
    check_positive,
    check_traceable,
    known_models,
    pick,
    stacked_candidates,
    traced_outputs,
)
from suq_jax.optimization.selection import Selection, candidate_at
from suq_jax.optimization.staging import replication_key, run_counts, stage


class _Race(NamedTuple):
    alive: jax.Array
    sums: jax.Array
    """Of the outputs less `origin`, which keeps float32 exact enough for small differences."""
    counts: jax.Array
    origin: jax.Array
    variances: jax.Array
    """Of the paired differences in the first stage."""
    status: jax.Array


def kn(
    simulator: Any,
    models: Mapping[str, Any],
    *,
    key: KeyLike,
    candidates: Any,
    delta: float,
    alpha: float = 0.05,
    kpi: str | None = None,
    replications: int = 10,
    max_replications: int = 10_000,
    common_numbers: bool = True,
) -> Selection:
    """The candidate with the smallest mean, with probability 1 - `alpha` if it leads by `delta` or more.

    After a first stage of n0 = `replications` runs each, survivors get one more run at a time. With r runs,
    candidate i goes when a survivor j has mean_i - mean_j > max(0, h2 S2_ij / (2 delta r) - delta / 2). S2_ij is the
    first stage's variance of the paired differences, and h2 = (n0 - 1) ((2 alpha / (K - 1))^(-2 / (n0 - 1)) - 1).

    The guarantee assumes normal outputs, and takes `models` for the truth. The function is pure: it can be jitted,
    vmapped, or called inside a simulator.

    >>> import jax
    >>> def simulator(key, models, decision):
    ...     return (decision - 2) ** 2 + jax.random.normal(key)
    >>> int(kn(simulator, {}, key=0, candidates=[0, 1, 2, 3], delta=0.5).decision)
    2
    """
    check_traceable(simulator, "KN")
    candidates, count = stacked_candidates(candidates)
    delta, first = check_positive("delta", delta), check_count("replications", replications, 2)
    cap = check_count("max_replications", max_replications, first)
    h2 = (first - 1) * ((2 * check_probability("alpha", alpha) / (count - 1)) ** (-2 / (first - 1)) - 1)

    def select(key: jax.Array, models: dict[str, Any], candidates: Any) -> Selection:
        def output(key: jax.Array, index: jax.Array) -> jax.Array:
            return pick(traced_outputs(simulator, key, models, decision=candidate_at(candidates, index)), kpi)

        def next_batch(race: _Race) -> jax.Array:
            def replicate(index: jax.Array, offset: jax.Array) -> jax.Array:
                return output(replication_key(key, index, race.counts.max() + offset, common_numbers), index)

            return run_counts(replicate, race.alive * first, first)

        race = _run_race(next_batch, count, h2=h2, delta=delta, first=first, cap=cap)
        index = jnp.argmin(jnp.where(race.alive, race.sums, jnp.inf))
        keys = jax.random.split(stream(key, "fresh"), selection.FRESH_REPLICATIONS)
        fresh = jax.vmap(output, (0, None))(keys, index)
        return Selection(
            index=index,
            decision=candidate_at(candidates, index),
            value=fresh.mean(),
            error=fresh.std(ddof=1) / len(fresh) ** 0.5,
            status=race.status,
            stages=race.counts.max() - first + 1,
            means=race.origin + race.sums / race.counts,
            replications=race.counts,
            survivors=race.alive,
            trace={},
            method="KN",
        )

    arguments = as_key(key), known_models(models), candidates
    program, message = stage(select, *arguments)
    return selection.checked(program(*arguments), message, "max_replications")


def _run_race(
    next_batch: Callable[[_Race], jax.Array], count: int, *, h2: float, delta: float, first: int, cap: int
) -> _Race:
    """Outputs are simulated `first` at a time, which vectorises, but judged one at a time as published."""

    def judge(race: _Race, outputs: jax.Array) -> tuple[_Race, None]:
        taking = race.alive & (race.status == selection.RUNNING)
        sums, counts = race.sums + jnp.where(taking, outputs - race.origin, 0), race.counts + taking
        runs = counts.max()
        margins = jnp.maximum(0, h2 * race.variances / (2 * delta) - delta * runs / 2)
        beaten = (race.alive & (sums[:, None] - sums > margins)).any(axis=1) & (runs >= first)
        alive = race.alive & ~beaten
        is_closed = (runs >= first) & ~(alive[:, None] & alive & (margins > 0)).any()
        status = jnp.select(
            [~jnp.isfinite(sums).all(), alive.sum() == 1, is_closed, runs >= cap],
            [selection.FAILED, selection.ALONE, selection.INDIFFERENT, selection.CAP],
            selection.RUNNING,
        )
        return race._replace(alive=alive, sums=sums, counts=counts, status=status.astype(int)), None

    def advance(race: _Race) -> _Race:
        outputs, is_first = next_batch(race), race.counts.max() == 0
        race = race._replace(
            origin=jnp.where(is_first, outputs.mean(), race.origin),
            variances=jnp.where(is_first, (outputs[:, None] - outputs).var(axis=-1, ddof=1), race.variances),
        )
        return jax.lax.scan(judge, race, outputs.T)[0]

    start = _Race(
        alive=jnp.ones(count, bool),
        sums=jnp.zeros(count),
        counts=jnp.zeros(count, int),
        origin=jnp.zeros(()),
        variances=jnp.zeros((count, count)),
        status=jnp.array(selection.RUNNING, int),
    )
    return jax.lax.while_loop(lambda race: race.status == selection.RUNNING, advance, start)
