"""What every streaming method has in common, and the way to feed one live."""

import abc
import dataclasses
from typing import Generic, Self, TypeVar

import jax

from suq_jax.core.keys import KeyLike, as_key, stream
from suq_jax.simulation.batches import Counts, StageData

StateT = TypeVar("StateT")
InfoT = TypeVar("InfoT")


class StreamingMethod(abc.ABC, Generic[StateT, InfoT]):
    """A pure pair, `init(key)` and `step(key, state, data, counts)`, that can be jitted, scanned and vmapped.

    `submodels` always says what is known before the first stage, as it does for `quantify`. `data` is a dict of new
    rows by submodel, of which the first `counts` are real, as it is for `LiveTwin.update`.
    """

    @abc.abstractmethod
    def init(self, key: KeyLike | None = None) -> StateT:
        """The state before the first stage. Only a method that starts with runs uses `key`."""

    @abc.abstractmethod
    def step(self, key: KeyLike, state: StateT, data: StageData, counts: Counts = None) -> tuple[StateT, InfoT]:
        """The state after one more stage, and what that stage found."""

    def live(self, key: KeyLike) -> "LiveRun[StateT, InfoT]":
        """This method with its state and keys looked after, to be fed by `update` as a `LiveTwin` is."""
        return LiveRun(self, as_key(key), self.init(stream(as_key(key), "start")))


@dataclasses.dataclass(frozen=True, eq=False)
class LiveRun(Generic[StateT, InfoT]):
    """A streaming method after `epoch` stages, with its `state` and the last stage's `info`.

    >>> from suq_jax import optimization as opt, submodels as sm
    >>> def wait(key, models, decision):
    ...     return models["service"].mean / decision
    >>> run = opt.MovingAverage(wait, {"service": sm.Exponential()}, candidates=[1, 2]).live(key=0)
    >>> run.update({"service": [3.0, 5.0]}).info.means.tolist()
    [4.0, 2.0]
    """

    method: StreamingMethod[StateT, InfoT]
    key: jax.Array
    state: StateT = dataclasses.field(repr=False)
    info: InfoT | None = None
    epoch: int = 0

    def update(self, rows: StageData, *, counts: Counts = None) -> Self:
        """The run after a stage with these `rows`. Each new shape compiles, so pad to one and give `counts`."""
        state, info = self.method.step(jax.random.fold_in(self.key, self.epoch), self.state, rows, counts)
        return dataclasses.replace(self, state=state, info=info, epoch=self.epoch + 1)
