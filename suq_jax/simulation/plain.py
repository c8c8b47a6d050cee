"""Plain replications at fixed models."""

from collections.abc import Mapping

import numpy as np

from suq_jax.core.errors import SuqError, check_count
from suq_jax.core.keys import KeyLike, as_key
from suq_jax.core.pytree import as_stacked, leading_size
from suq_jax.core.types import Decision, Executor, FilePath, Models, Simulator, Stacked
from suq_jax.simulation.checkpoints.folder import open_checkpoint
from suq_jax.simulation.runner import run
from suq_jax.simulation.work import UNNAMED, Work, decision_keywords, in_released_order
from suq_jax.submodels.base import Submodel
from suq_jax.submodels.given import Fixed


def simulate(
    simulator: Simulator,
    models: Models,
    *,
    key: KeyLike,
    replications: int,
    states: Stacked | None = None,
    decision: Decision = None,
    batch_size: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> np.ndarray | dict[str, np.ndarray]:
    """Run `simulator(key, models)` many times, on every core or device.

    Returns a NumPy array of shape `(replications,)`, or `(states, replications)` with `states`, followed by the
    shape of an array KPI; or a dict of those if the simulator returns a dict. The other arguments are as for
    `quantify`.

    >>> import jax
    >>> simulate(lambda key, m: m["scale"] * jax.random.normal(key), {"scale": 2.0}, key=0, replications=5).shape
    (5,)
    """
    if not isinstance(models, Mapping):
        raise SuqError(f"`models` must be a dict from names to instances, not {type(models).__name__}.")
    known = {name: model.value if isinstance(model, Fixed) else model for name, model in models.items()}
    for name, model in known.items():
        if isinstance(model, Submodel):
            raise SuqError(
                f"Model {name!r} is a {type(model).__name__}, but `simulate` takes one instance of each model. "
                "Use `quantify`, or pass `point_estimates(submodels, key=...)`."
            )
    replications = check_count("replications", replications)
    work = Work(
        simulator,
        key=as_key(key),
        replications=replications,
        known=known,
        cases=state_cases(states),
        keywords=decision_keywords(decision),
    )
    folder = open_checkpoint(checkpoint, sizes=work.shape, key=work.key, design="simulate", decision=decision)
    outputs = run(work, batch_size=batch_size, executor=executor, checkpoint=folder, progress=progress)
    shaped = {
        name: values[0, 0] if states is None else values[:, 0] for name, values in in_released_order(outputs).items()
    }
    return shaped.get(UNNAMED, shaped)


def state_cases(states: Stacked | None) -> dict[str, Stacked]:
    """The runner's cases for a user's `states`."""
    if states is None:
        return {}
    states = as_stacked(states, "`states`")
    leading_size(states, "`states`")
    return {"state": states}
