"""KN: fully sequential selection with an indifference zone (Kim and Nelson 2001)."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from suq_jax.core.errors import SuqError, check_count, check_positive, check_probability
from suq_jax.core.keys import KeyLike, as_key, stream
from suq_jax.core.pytree import take
from suq_jax.optimization.problems import (
    check_traceable,
    known_models,
    pick,
    stacked_candidates,
    traced_outputs,
)
from suq_jax.optimization.selection import result as selection
from suq_jax.optimization.selection.result import FRESH_REPLICATIONS, Selection, candidate_at
from suq_jax.optimization.selection.screening import Race, Rules
from suq_jax.optimization.staging import NOT_FINITE, in_any_lane, replication_key, run_counts, stage
from suq_jax.results.base import keeps_warnings
from suq_jax.simulation.hosted import HostSimulator
from suq_jax.simulation.runner import run
from suq_jax.simulation.work import Work

_advance, _standing = jax.jit(Rules.advance, static_argnums=0), jax.jit(Rules.standing, static_argnums=0)


@keeps_warnings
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
    executor: Any = None,
) -> Selection:
    """The candidate with the smallest mean, with probability 1 - `alpha` if it leads by `delta` or more.

    After a first stage of n0 = `replications` runs each, survivors get one more run at a time. With r runs,
    candidate i goes when a survivor j has mean_i - mean_j > max(0, h2 S2_ij / (2 delta r) - delta / 2). S2_ij is the
    first stage's variance of the paired differences, and h2 = (n0 - 1) ((2 alpha / (K - 1))^(-2 / (n0 - 1)) - 1).

    The guarantee assumes normal outputs, and takes `models` for the truth. With a JAX simulator the function is pure:
    it can be jitted, vmapped, or called inside a simulator. A `host` simulator runs on `executor`, as in `quantify`.

    >>> import jax
    >>> def simulator(key, models, decision):
    ...     return (decision - 2) ** 2 + jax.random.normal(key)
    >>> int(kn(simulator, {}, key=0, candidates=[0, 1, 2, 3], delta=0.5).decision)
    2
    """
    (candidates, count), first = stacked_candidates(candidates), check_count("replications", replications, 2)
    cap = check_count("max_replications", max_replications, first)
    rules = Rules(count, check_probability("alpha", alpha), check_positive("delta", delta), first, cap)
    options, arguments = (simulator, kpi, common_numbers, rules), (as_key(key), known_models(models), candidates)
    if isinstance(simulator, HostSimulator):
        return selection.checked(_on_host(*options, *arguments, executor), NOT_FINITE, "max_replications")
    if executor is not None:
        raise SuqError("With a JAX simulator KN is one compiled loop, so `executor` is only for a `host` simulator.")
    check_traceable(simulator, "KN")
    program, message = stage(functools.partial(_in_jax, *options), *arguments)
    return selection.checked(program(*arguments), message, "max_replications")


def _in_jax(
    simulator: Any, kpi: str | None, common_numbers: bool, rules: Rules, key: jax.Array, models: Any, candidates: Any
) -> Selection:
    def output(key: jax.Array, index: jax.Array) -> jax.Array:
        return pick(traced_outputs(simulator, key, models, decision=candidate_at(candidates, index)), kpi)

    def next_batch(race: Race) -> Race:
        def replicate(index: jax.Array, offset: jax.Array) -> jax.Array:
            return output(replication_key(key, index, race.batches * rules.first + offset, common_numbers), index)

        is_running = race.alive & (race.status == selection.RUNNING)
        return rules.advance(race, run_counts(replicate, is_running * rules.first, rules.first))

    race = jax.lax.while_loop(lambda race: in_any_lane(race.status == selection.RUNNING), next_batch, rules.start())
    standing = rules.standing(race)
    fresh = jax.vmap(output, (0, None))(jax.random.split(stream(key, "fresh"), FRESH_REPLICATIONS), standing["index"])
    return _selection(standing, candidate_at(candidates, standing["index"]), fresh)


def _on_host(
    simulator: HostSimulator,
    kpi: str | None,
    common_numbers: bool,
    rules: Rules,
    key: jax.Array,
    models: Any,
    candidates: Any,
    executor: Any,
) -> Selection:
    def outputs(key: jax.Array, chosen: Any, replications: int) -> np.ndarray:
        options = {"known": models, "cases": {"decision": take(candidates, chosen)}, "common_numbers": common_numbers}
        return pick(run(Work(simulator, key=key, replications=replications, **options), executor=executor), kpi)[:, 0]

    with jax.enable_x64(True):  # The outputs are doubles. The simulator itself runs under the user's setting.
        race = jax.device_get(rules.start())
    while race.status == selection.RUNNING:
        batch = np.zeros((rules.candidates, rules.first))
        batch[race.alive] = outputs(jax.random.fold_in(key, int(race.batches)), race.alive, rules.first)
        with jax.enable_x64(True):
            race = jax.device_get(_advance(rules, race, batch))
    with jax.enable_x64(True):
        standing = jax.device_get(_standing(rules, race))
    fresh = outputs(stream(key, "fresh"), standing["index"][None], FRESH_REPLICATIONS)[0]
    return _selection(standing, take(candidates, int(standing["index"])), fresh)


def _selection(standing: dict[str, Any], decision: Any, fresh: Any) -> Selection:
    error = fresh.std(ddof=1) / len(fresh) ** 0.5
    return Selection(**standing, decision=decision, value=fresh.mean(), error=error, method="KN")
