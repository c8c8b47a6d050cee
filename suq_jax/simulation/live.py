"""A twin that learns as it runs."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from suq_jax.analysis.result import Result
from suq_jax.core.errors import SuqError, check_choice
from suq_jax.core.keys import KeyLike, as_key
from suq_jax.core.pytree import as_arrays
from suq_jax.core.types import Data, Simulator, State
from suq_jax.simulation.batches import Counts, StageData, real_rows
from suq_jax.simulation.study import quantify
from suq_jax.submodels.base import Submodel
from suq_jax.submodels.data import as_rows, count_rows
from suq_jax.submodels.sources import naming


@dataclasses.dataclass(frozen=True, eq=False)
class LiveTwin:
    """Forecasts the next epoch, and takes in each epoch's data when it ends.

    Give each submodel a `capacity` for all the rows it will hold, and nothing compiles after the first forecast.
    The sizes are as for `quantify`.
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
