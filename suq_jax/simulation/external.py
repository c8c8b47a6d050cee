"""A design for a simulation tool outside Python to run. `analyze` reads its outputs back."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

from suq_jax.analysis.tables.frames import ESTIMATE
from suq_jax.core.errors import SuqError, check_count, check_flag
from suq_jax.core.keys import KeyLike, as_key, numpy_generator, stream
from suq_jax.core.types import Kind, Stacked
from suq_jax.io.options import MAX_ROWS
from suq_jax.simulation.designs.setup import instances_key, set_up
from suq_jax.submodels.base import Submodel
from suq_jax.submodels.resampling.bootstrap import Bootstrap, resampling_weights
from suq_jax.submodels.sources import group_submodels

POSITIONS = ("configuration", "replication", "seed")
LARGEST_SEED = 2**31 - 1
"""Many tools take a positive signed 32-bit seed."""


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    runs: pd.DataFrame
    """A row for each replication to run: its position, its seed, and an instance of each submodel."""
    parameters: dict[str, pd.DataFrame]
    """Submodel -> each instance's fitted parameters, indexed by its label."""
    weights: dict[str, pd.DataFrame]
    """Bootstrapped submodel -> how often each `instance` uses each `row` of the data, as `weight`."""
    kinds: dict[str, Kind | None] = dataclasses.field(default_factory=dict)
    """Submodel -> how its instances were drawn. Hand it to `analyze`."""


def design(
    submodels: Mapping[str, Submodel],
    *,
    key: KeyLike,
    instances: int | None = None,
    stacks: int = 8,
    replications: int = 32,
    common_numbers: bool = False,
) -> Design:
    """The instances and configurations that `quantify` would run, as tables.

    The last runs are labelled "estimate": they use the submodels fitted to all the data, apart from posteriors, which
    go on varying. With `common_numbers`, blocks of configurations get the same seeds; otherwise every run has its own.
    """
    key = as_key(key)
    replications = check_count("replications", replications)
    check_flag("common_numbers", common_numbers)
    groups = group_submodels(submodels)
    for name in set(submodels) & set(POSITIONS):
        raise SuqError(f"{name!r} names a column of the design. Give the submodel another name.")
    setup = set_up(submodels, key=key, instances=instances, stacks=stacks)
    layout = setup.layout
    has_posterior = any(source.kind == "posterior" for source in setup.sources)
    # Left in, the point estimates' run would centre the interval for anyone who forgets to declare the kinds.
    kept = np.flatnonzero((layout.parts != "centre") | (not has_posterior))
    if (rows := len(kept) * replications) > MAX_ROWS:
        raise SuqError(f"This design has {rows:,} runs, and a table can have {MAX_ROWS:,}. Lower its sizes.")
    configuration, replication = np.divmod(np.arange(rows), replications)
    seeds = 1 + numpy_generator(stream(key, "seeds")).choice(LARGEST_SEED, rows, replace=False)
    if common_numbers:
        seeds = seeds[np.searchsorted(kept, layout.leaders[kept])[configuration] * replications + replication]
    runs = dict(zip(POSITIONS, (configuration, replication, seeds), strict=True))

    parameters = {}
    weights = {}
    for source in setup.sources:
        if source.variance_scale != 1:
            raise SuqError(f"{source.name!r} is subsampled, which a table of runs cannot record. Use another scheme.")
        labels = np.array([*map(str, source.labels), ESTIMATE], object)
        for name in source.members:
            runs[name] = labels[layout.instances[0, kept[configuration], setup.models.varying.index(name)]]
            parameters[name] = _parameter_table(setup.models.stacked[name], labels)
            submodel = submodels[name].in_group(groups[source.name])
            if isinstance(submodel, Bootstrap) and submodel.reweights_rows:
                drawn = resampling_weights(submodel, stream(instances_key(key), source.name), len(source.labels))
                drawn = np.vstack([drawn, np.ones(drawn.shape[1])])
                instance, row = np.nonzero(drawn)
                weights[name] = pd.DataFrame({"instance": labels[instance], "row": row, "weight": drawn[instance, row]})
    kinds = {name: source.kind for source in setup.sources for name in source.members}
    return Design(pd.DataFrame(runs), parameters, weights, kinds)


def _parameter_table(stacked: Stacked, labels: np.ndarray) -> pd.DataFrame:
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(stacked):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
        for index in np.ndindex(leaf.shape[1:]):
            columns[name + "".join(f"[{i}]" for i in index)] = leaf[(slice(None), *index)]
    table = pd.DataFrame(columns)
    return table.set_axis(pd.Index(labels[: len(table)], name="instance"))
