"""The latest part of a submodel's data, for a twin that forgets."""

from collections.abc import Iterable

import numpy as np

from suq_jax.core.errors import SuqError
from suq_jax.core.types import Data
from suq_jax.submodels.data import as_rows, count_rows, take_rows
from suq_jax.submodels.learner import has_hook
from suq_jax.submodels.resampling.schemes import ArrangingLearner, Clusters, Scheme


def last_rows(learner: object, data: Data, window: int) -> Data:
    rows = count_rows(data)
    if has_hook(learner, ArrangingLearner) and count_rows(learner.arrange(as_rows(data), None)[0]) != rows:
        raise SuqError(
            "a window of rows would cut through a day, and lose some of its arrivals. Give a row of counts for each "
            "day, or bootstrap with `scheme=Clusters(days)`."
        )
    return data if rows <= window else take_rows(data, np.arange(rows - window, rows))


def last_clusters(data: Data, scheme: Clusters, window: int, group: Iterable[Scheme | None]) -> tuple[Data, Clusters]:
    """Those with the greatest labels in the whole group, whose members must go on drawing the same clusters."""
    rows = count_rows(data)
    everyone = scheme.matched(rows).agreed(
        {str(index): (each, rows) for index, each in enumerate([scheme, *group]) if each is not None}
    )
    if everyone.names.dtype.kind in "US" and (np.diff(everyone.codes) < 0).any():
        raise SuqError(
            "a window keeps the clusters with the greatest labels, but these are text that is not in ascending order. "
            "Label them with numbers or dates."
        )
    dropped = max(len(everyone.names) - window, 0)
    kept = np.flatnonzero(everyone.codes >= dropped)
    if not len(kept):
        raise SuqError(f"none of the last {window} clusters has any rows. Widen the window.")
    if kept[-1] != rows - 1:
        raise SuqError(
            f"the last row belongs to cluster {everyone.names[everyone.codes[-1]]}, which is older than the window. "
            "A window keeps the clusters with the greatest labels, so labels must grow with time."
        )
    labels = np.asarray(scheme.labels)[kept]
    return data if len(kept) == rows else take_rows(data, kept), Clusters(labels, others=everyone.names[dropped:])


def room_for(window: int, capacity: int | None) -> int:
    """A capacity at which a window's shape never changes."""
    if capacity is not None and capacity < window:
        raise SuqError(f"a window of {window} rows does not fit in `capacity={capacity}`. Leave `capacity` out.")
    return capacity or window
