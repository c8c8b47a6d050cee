"""The main call: draw instances, run the design, return its Result."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from suq_jax.analysis.result import Result
from suq_jax.analysis.runs import UNKNOWN_NOISE
from suq_jax.core.errors import SuqError, check_count, recording_warnings, warn
from suq_jax.core.keys import KeyLike, as_key, stream
from suq_jax.core.pytree import leading_size
from suq_jax.simulation.plain import state_cases
from suq_jax.simulation.runner import run
from suq_jax.simulation.setup import DEFAULT_INSTANCES, instances_key, set_up
from suq_jax.simulation.work import Outputs, check_size
from suq_jax.submodels.base import Submodel
from suq_jax.submodels.sources import draw_submodels


def quantify(
    simulator: Any,
    submodels: Mapping[str, Submodel] | Sequence[Mapping[str, Submodel]],
    *,
    key: KeyLike,
    instances: int | None = None,
    stacks: int = 8,
    replications: int = 32,
    states: Any = None,
    vary: Collection[str] | None = None,
    split_groups: bool = False,
    design_per_state: bool = False,
    batch_size: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result:
    """How wrong could the simulation's estimate be, and which submodel is to blame?

    Runs `instances` x `stacks` configurations of plausible instances, laid out as stacked Latin hypercubes
    (Ghasemloo, Eckman and Li), and a smaller run at the point estimates.

    Args:
        simulator: `simulator(key, models)` gives one replication's KPI, or a dict of KPIs. With `states` it
            also takes `state`. Wrap a plain Python simulator in `host`.
        submodels: By name. With `states`, also a list of such dicts, one for each state.
        key: An int or a JAX key. It alone decides the result.
        instances: How many to draw of each submodel. By default 64; the design then widens, up to 1,024, to
            suit any `Instances` that brings more.
        stacks: How often each instance appears. Attribution needs at least 2.
        replications: For each configuration.
        states: A pytree with a leading state axis, for a digital twin.
        vary: The submodels or groups that are uncertain; the rest stay at their point estimates. Default: all.
        split_groups: Also run a design that permutes the members of each group separately, for
            `Result.attribution(within_groups=True)`.
        design_per_state: Draw a design for each state, as the paper does. That averages away errors which the
            states really share, so the quantile interval of `Result.bias` becomes too narrow.
        batch_size: Replications run at once on each device. Lower it to save memory.
        executor: A Dask client or a `concurrent.futures` executor.
        checkpoint: A folder for finished chunks, from which the same call resumes.
        progress: Whether to show a bar. By default, in terminals and notebooks.
    """
    key, cases = as_key(key), state_cases(states)
    replications = check_count("replications", replications)
    state_count = leading_size(cases, "`states`") if cases else 1
    drawn = DEFAULT_INSTANCES if instances is None else check_count("instances", instances, 2)
    check_size(state_count, drawn, check_count("stacks", stacks), replications)
    if isinstance(submodels, list | tuple) and (not cases or len(submodels) != state_count):
        raise SuqError(
            f"`submodels` is a list of {len(submodels)}, which means one dict for each state, but there are "
            f"{state_count if cases else 'no'} states."
        )
    with recording_warnings() as warnings:
        setup = set_up(
            submodels,
            key=key,
            instances=instances,
            stacks=stacks,
            vary=vary,
            split_groups=split_groups,
            designs=state_count if design_per_state else 1,
        )
        if replications == 1 and setup.parts["design"][0] and "centre" not in setup.parts:
            warn(UNKNOWN_NOISE)
        work = setup.work(simulator, key=replications_key(key), replications=replications, cases=cases)
        outputs = run(work, batch_size=batch_size, executor=executor, checkpoint=checkpoint, progress=progress)
        _warn_of_rounding(outputs)
    return setup.result(outputs, has_states=bool(cases), warnings=warnings)


def point_estimates(submodels: Mapping[str, Submodel], *, key: KeyLike) -> dict[str, Any]:
    """Each submodel fitted to all its data: the `models` that `simulate` takes."""
    draws = draw_submodels(submodels, instances_key(as_key(key)), 2).draws
    for name, drawn in draws.items():
        if drawn.estimate is None and drawn.instances is not None:
            raise SuqError(f"Submodel {name!r} has no point estimate, only instances.")
    return {name: drawn.estimate for name, drawn in draws.items()}


def replications_key(key: jax.Array) -> jax.Array:
    return stream(key, "replications")


def _warn_of_rounding(outputs: Outputs) -> None:
    for name, values in outputs.items():
        if values.dtype == np.float32:
            low, high = values.min(), values.max()
            if 0 < high - low < 16 * np.spacing(max(abs(low), abs(high))):
                warn(
                    f"{f'KPI {name!r}' if name else 'The output'} varies only from {low} to {high}, which float32 "
                    "barely resolves. Subtract its offset in the simulator, or turn on JAX's x64 mode."
                )
