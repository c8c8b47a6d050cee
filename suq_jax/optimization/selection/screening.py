"""KN's bookkeeping: who is still in the race, after each further replication."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from suq_jax.optimization.selection import result as selection


class Race(NamedTuple):
    alive: jax.Array
    sums: jax.Array
    """Of the outputs less `origin`, which keeps float32 exact enough for small differences."""
    counts: jax.Array
    origin: jax.Array
    variances: jax.Array
    """Of the paired differences in the first stage."""
    status: jax.Array
    batches: jax.Array
    history: jax.Array
    """The means after each replication, of shape (batches, first, candidates)."""


class Rules(NamedTuple):
    """Outputs are simulated `first` at a time, which vectorises, but judged one at a time as published."""

    candidates: int
    alpha: float
    delta: float
    first: int
    cap: int

    @property
    def h2(self) -> float:
        return (self.first - 1) * ((2 * self.alpha / (self.candidates - 1)) ** (-2 / (self.first - 1)) - 1)

    def start(self) -> Race:
        count = self.candidates
        return Race(
            alive=jnp.ones(count, bool),
            sums=jnp.zeros(count),
            counts=jnp.zeros(count, int),
            origin=jnp.zeros(()),
            variances=jnp.zeros((count, count)),
            status=jnp.array(selection.RUNNING, int),
            batches=jnp.zeros((), int),
            history=jnp.zeros((-(-self.cap // self.first), self.first, count)),
        )

    def advance(self, race: Race, outputs: jax.Array) -> Race:
        """Judge `outputs` of shape (candidates, first). A race that has ended stays as it is."""
        is_first = race.batches == 0
        race = race._replace(
            origin=jnp.where(is_first, outputs.mean(), race.origin),
            variances=jnp.where(is_first, (outputs[:, None] - outputs).var(axis=-1, ddof=1), race.variances),
        )
        race, means = jax.lax.scan(self._judge, race, outputs.T)
        return race._replace(batches=race.batches + 1, history=race.history.at[race.batches].set(means))

    def standing(self, race: Race) -> dict[str, Any]:
        """The fields of a `Selection` that the race decides."""
        runs = jnp.arange(self.first, self.cap + 1)[:, None]
        means = race.history.reshape(-1, self.candidates)[self.first - 1 : self.cap]
        trace = {"means": means, "replications": jnp.minimum(runs, race.counts)}
        return {
            "index": jnp.argmin(jnp.where(race.alive, race.sums, jnp.inf)),
            "status": race.status,
            "stages": race.counts.max() - self.first + 1,
            "means": race.origin + race.sums / race.counts,
            "replications": race.counts,
            "survivors": race.alive,
            "trace": {name: jnp.where(runs <= race.counts.max(), rows, jnp.nan) for name, rows in trace.items()},
        }

    def _judge(self, race: Race, outputs: jax.Array) -> tuple[Race, jax.Array]:
        taking = race.alive & (race.status == selection.RUNNING)
        sums, counts = race.sums + jnp.where(taking, outputs - race.origin, 0), race.counts + taking
        runs = counts.max()
        margins = jnp.maximum(0, self.h2 * race.variances / (2 * self.delta) - self.delta * runs / 2)
        beaten = (race.alive & (sums[:, None] - sums > margins)).any(axis=1) & (runs >= self.first)
        alive = race.alive & ~beaten
        is_closed = (runs >= self.first) & ~(alive[:, None] & alive & (margins > 0)).any()
        status = jnp.select(
            [~jnp.isfinite(sums).all(), alive.sum() == 1, is_closed, runs >= self.cap],
            [selection.FAILED, selection.ALONE, selection.INDIFFERENT, selection.CAP],
            selection.RUNNING,
        )
        race = race._replace(alive=alive, sums=sums, counts=counts, status=status.astype(int))
        return race, race.origin + sums / counts
