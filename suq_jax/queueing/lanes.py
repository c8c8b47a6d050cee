"""Running the event loop for a whole `vmap` batch at once, with a lane for each replication.

JAX's own rule for a batched `while_loop` copies the whole carry at every step, and puts the batch axis first,
which leaves the vector units to work along axes of length two or three. The rule here hands the loop every
replication at once instead, so it can put them last.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from suq_jax.core.errors import SuqError
from suq_jax.queueing.center.routing import Router, Situation


@dataclasses.dataclass(frozen=True)
class TracedRouter:
    """A router split from the arrays that it closes over, so that a batching rule can see them."""

    scores: Callable[[list[Any], Situation], jax.Array]
    arrays: list[Any]
    reads: frozenset[str]
    """The fields of the situation that it looks at. The loop keeps track of no others."""


def trace_router(name: str, router: Router, shape: tuple[int, ...], options: int) -> TracedRouter:
    """Trace `router` once, for a skill matrix of this `shape`."""
    (groups, teams), real = shape, jnp.result_type(float)
    example = Situation(
        time=jax.ShapeDtypeStruct((), real),
        group=jax.ShapeDtypeStruct((), jnp.int32),
        feasible=jax.ShapeDtypeStruct((options,), bool),
        idle=jax.ShapeDtypeStruct((teams,), jnp.int32),
        queue_lengths=jax.ShapeDtypeStruct((groups,), jnp.int32),
        head_waits=jax.ShapeDtypeStruct((groups,), real),
        uniform=jax.ShapeDtypeStruct((), real),
    )

    def checked(situation: Situation) -> jax.Array:
        answer = jnp.asarray(router(situation))
        if answer.shape == () and not jnp.issubdtype(answer.dtype, jnp.floating):
            answer = jnp.arange(options) == answer
        if answer.shape != (options,):
            raise SuqError(
                f"`{name}` must return an integer index or {options} scores, one for each group to choose "
                f"from, not {answer.dtype} of shape {answer.shape}."
            )
        return answer.astype(float)

    traced = jax.make_jaxpr(checked)(example)
    jaxpr = traced.jaxpr
    used = {id(var) for equation in jaxpr.eqns for var in equation.invars} | set(map(id, jaxpr.outvars))
    fields = zip(dataclasses.fields(Situation), jaxpr.invars, strict=True)
    return TracedRouter(
        lambda arrays, situation: jax.core.eval_jaxpr(jaxpr, arrays, *jax.tree.leaves(situation))[0],
        list(traced.consts),
        frozenset(field.name for field, var in fields if id(var) in used),
    )


def over_lanes(loop: Callable[..., Any], inputs: Any, routers: list[TracedRouter]) -> Any:
    """`loop(inputs, *routers)` for one replication, where `loop` is written for many.

    The leaves of its inputs and its result have the lanes first. The routers that it is given take situations,
    and return scores, with the lanes last.
    """
    run = _batchable(loop, [router.scores for router in routers], ())
    return run(inputs, [router.arrays for router in routers])


def _batchable(loop: Callable[..., Any], scorers: list[Callable[..., Any]], batch: tuple[int, ...]) -> Any:
    """The loop for inputs that have the leading axes `batch`. Each enclosing `vmap` adds one."""
    lanes = math.prod(batch)

    def merge(leaf: jax.Array) -> jax.Array:
        return leaf.reshape(lanes, *leaf.shape[len(batch) :])

    def split(leaf: jax.Array) -> jax.Array:
        return leaf.reshape(*batch, *leaf.shape[1:])

    def lanes_last(scorer: Callable[..., Any], arrays: list[Any]) -> Router:
        return lambda situation: merge(scorer(arrays, jax.tree.map(lambda x: split(x.T), situation))).T

    @custom_vmap
    def run(inputs: Any, arrays: list[list[Any]]) -> Any:
        return jax.tree.map(split, loop(jax.tree.map(merge, inputs), *map(lanes_last, scorers, arrays)))

    @run.def_vmap
    def run_batch(size: int, batched: list[Any], inputs: Any, arrays: list[list[Any]]) -> tuple[Any, Any]:
        inputs = jax.tree.map(
            lambda leaf, has_axis: leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            inputs,
            batched[0],
        )
        # A router's arrays are not broadcast: replications that share a network share one matrix product.
        mapped = [
            jax.vmap(scorer, in_axes=([0 if has_axis else None for has_axis in axes], 0))
            for scorer, axes in zip(scorers, batched[1], strict=True)
        ]
        result = _batchable(loop, mapped, (size, *batch))(inputs, arrays)
        return result, jax.tree.map(lambda _: True, result)

    return run
