"""A twin that learns as it runs."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from suq_jax.analysis.result import Result
from suq_jax.core.errors import SuqError, check_choice, check_count
from suq_jax.core.keys import KeyLike, as_key
from suq_jax.core.pytree import as_arrays
from suq_jax.core.types import Data, Simulator, State
from suq_jax.simulation.batches import Counts, StageData, real_rows
from suq_jax.simulation.study import quantify
from suq_jax.submodels.base import Submodel, recent
from suq_jax.submodels.data import as_rows, count_rows
from suq_jax.submodels.sources import naming


@dataclasses.dataclass(frozen=True, eq=False)
class LiveTwin:
    """Forecasts the next epoch, and takes in each epoch's data when it ends.

    Give each submodel a `capacity` for all the rows it will hold, and nothing compiles after the first forecast.
    With a `window` it forgets old rows, and runs for ever in fixed memory. The sizes are as for `quantify`.

    >>> from suq_jax import Bootstrap, submodels as sm
    >>> orders = Bootstrap(sm.Normal(), [19.0, 21.0, 20.0])
    >>> twin = LiveTwin(lambda key, models, state: models["orders"].sample(key), {"orders": orders}, key=0, window=3)
    >>> twin.update({"orders": [25.0, 23.0]}).submodels["orders"].data
    array([20., 25., 23.])
    """

    simulator: Simulator
    """`simulator(key, models, state)` runs one epoch."""
    submodels: Mapping[str, Submodel]
    _: dataclasses.KW_ONLY
    key: KeyLike
    instances: int | None = None
    stacks: int = 8
    replications: int = 32
    epoch: int = 0
    """How many updates there have been. Each epoch has random streams of its own."""
    window: int | Mapping[str, int] | None = None
    """How many of its latest rows each submodel keeps, from the start: one number for all, or a dict by name for some.

    Under `Clusters` it counts whole clusters. A window of rows needs no `capacity`.
    """

    def __post_init__(self) -> None:
        if self.window is not None:
            object.__setattr__(self, "submodels", _within(self.submodels, self.window))

    def forecast(self, state: State, **options: Any) -> Result:
        """The study of one epoch from `state`. `options` go to `quantify`."""
        result = quantify(
            self.simulator,
            self.submodels,
            key=jax.random.fold_in(as_key(self.key), self.epoch),
            instances=self.instances,
            stacks=self.stacks,
            replications=self.replications,
            states=jax.tree.map(lambda leaf: np.asarray(leaf)[None], as_arrays(state)),
            **options,
        )
        result.states = None  # There is one, so intervals are plain numbers.
        return result

    def update(
        self, rows: StageData, *, counts: Counts = None, clusters: Mapping[str, Data] | None = None
    ) -> "LiveTwin":
        """The twin at the next epoch, with `rows` appended to the data of the submodels that they name.

        Of padded rows, the first `counts` are real, as for the streaming methods of `suq.optimization`.
        `clusters` gives the new rows' labels, or one for them all, for each submodel that is resampled by cluster.
        Rows that a submodel could not be fitted to are refused here, and this twin stays usable.
        """
        submodels = dict(self.submodels)
        for name, new_rows in real_rows(rows, counts, submodels).items():
            submodel = submodels[check_choice("rows", name, submodels)]
            with naming(name):
                if not hasattr(submodel, "extended"):
                    raise SuqError(f"{type(submodel).__name__} has no data to add rows to.")
                labels = {"clusters": clusters[name]} if clusters and name in clusters else {}
                if labels and counts is not None and np.ndim(labels["clusters"]):  # They are padded as the rows are.
                    labels["clusters"] = np.asarray(labels["clusters"])[: count_rows(as_rows(new_rows))]
                submodels[name] = submodel.extended(new_rows, **labels)
        return dataclasses.replace(self, submodels=submodels, epoch=self.epoch + 1)


def _within(submodels: Mapping[str, Submodel], window: int | Mapping[str, int]) -> dict[str, Submodel]:
    if not isinstance(submodels, Mapping):
        raise SuqError(f"`submodels` must be a dict by name, not {type(submodels).__name__}.")
    windows = window if isinstance(window, Mapping) else dict.fromkeys(submodels, window)
    kept = dict(submodels)
    for name, size in windows.items():
        submodel = submodels[check_choice("window", name, submodels)]
        group = getattr(submodel, "group", None)
        members = {other: each for other, each in submodels.items() if group and getattr(each, "group", None) == group}
        with naming(name):
            if isinstance(window, Mapping) and not hasattr(submodel, "extended"):
                raise SuqError(f"{type(submodel).__name__} has no data for a window to hold.")
            if any(hasattr(each, "extended") and windows.get(other) != size for other, each in members.items()):
                raise SuqError(f"the submodels of group {group!r} are drawn together, so they need the same window.")
            kept[name] = recent(submodel, check_count("window", size, 2), members or {name: submodel})
    return kept
