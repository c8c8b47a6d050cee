"""What the contacts that arrived in a window experienced."""

import jax
from jaxtyping import Float

from suq_jax.core.errors import SuqError
from suq_jax.core.pytree import pytree
from suq_jax.queueing.types import Numbers
from suq_jax.submodels.numerics import backend


@pytree
class Kpis:
    """Totals over the contacts that arrived in a window, and their averages. The last axis is the contact group.

    Where nobody arrived nobody waited: by convention the mean wait and the abandonment are then 0 and the
    service level is 1, for simulated and observed contacts alike. `arrivals` tells such windows apart.
    """

    arrivals: Float[Numbers, "... groups"]
    abandoned: Float[Numbers, "... groups"]
    total_wait: Float[Numbers, "... groups"]
    answered_in_time: Float[Numbers, "... groups"] | None = None

    @property
    def mean_wait(self) -> Float[Numbers, "... groups"]:
        """The mean time in the queue, until service or abandonment."""
        return self._per_arrival(self.total_wait)

    @property
    def abandonment(self) -> Float[Numbers, "... groups"]:
        """The share of arrivals that abandoned."""
        return self._per_arrival(self.abandoned)

    @property
    def service_level(self) -> Float[Numbers, "... groups"]:
        """The share of arrivals whose service started within `answer_within`. Abandoners count as missed."""
        if self.answered_in_time is None:
            raise SuqError("A service level needs a target: call `kpis(answer_within=...)`.")
        return 1 - self._per_arrival(self.arrivals - self.answered_in_time)

    def pooled(self) -> "Kpis":
        """The same for all contact groups together."""
        return jax.tree.map(lambda total: total.sum(-1), self)

    def _per_arrival(self, total: Numbers) -> Float[Numbers, "... groups"]:
        return total / backend.namespace(self).maximum(self.arrivals, 1)
