"""Direct search on common random numbers: for whole numbers, jumps, and simulators outside JAX.

All decisions are run on one sample, so the search sees a fixed function. Each step runs a move to either side in
every coordinate, then the moves that those differences suggest, and goes to the best. Moves are halved when none is
better. Small samples do the rough work, and each hands its answer to a larger one.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.stats import qmc

from suq_jax.core.errors import SuqError
from suq_jax.optimization.regions import Region
from suq_jax.optimization.search.objectives import Goals, Measured
from suq_jax.optimization.search.separable import SeparableModel
from suq_jax.report.decisions import decision_columns

SAMPLES = 3
GROWTH = 4
"""Of the replications, from one sample to the next."""
FIRST_MOVE = 0.2
ROUGH_MOVE = 0.06
"""As shares of the region's width. A small sample is left once moves are `ROUGH_MOVE` over the root of its runs."""
REACHES = (1, 3)
"""How far the parabolas are trusted, in moves."""
OPTIONS = np.linspace(-1, 1, 17)[:, None]
"""For each coordinate, as shares of the reach."""
MOST_DIAGONALS = 128
MARGIN_ERRORS = 2
"""A limit must be met by this many standard errors, or half the answers on an active limit would break it."""
HANDOVER = 0.4
"""A sample is left once this share of the next one's budget is spent. More steps would only fit its noise."""
STEPS_IN_BUDGET = 5
"""By default a budget would pay for so many steps on the largest sample."""


class Trial(NamedTuple):
    point: Float[np.ndarray, " coordinates"]
    values: Float[np.ndarray, " goals"]
    guarded: Float[np.ndarray, " goals"]
    """With the constraints' margins added."""


class _BudgetSpent(Exception):
    pass


def replications_within(max_runs: int, coordinates: int, configurations: int) -> int:
    """The largest sample's default size, under a budget."""
    return max(2, max_runs // (STEPS_IN_BUDGET * (2 * coordinates + len(REACHES)) * configurations))


@dataclasses.dataclass
class DirectSearch:
    measure: Callable[[np.ndarray, int], Measured]
    """The goals at stacked decisions, from so many replications of each configuration."""
    goals: Goals
    region: Region
    rng: np.random.Generator
    configurations: int
    max_runs: float
    has_fixed_batches: bool
    """Whether to pad every batch of decisions to one size, so that it is compiled once."""

    def __post_init__(self) -> None:
        self._low = self.region.low.ravel()
        self._high = self.region.high.ravel()
        self._scale = self.region.scale.ravel()
        self._is_whole = np.broadcast_to(self.region.is_whole, self.region.low.shape).ravel()
        self._runs = 0
        self._replications = 0
        self._trials: dict[bytes, Trial] = {}
        self._path: list[tuple[Trial, int]] = []

    def run(
        self, *, replications: int, steps: int, tolerance: float, explore: bool
    ) -> tuple[np.ndarray, str, pd.DataFrame]:
        """The decision, why the search stopped, and its trace. With `explore` it looks around before it starts."""
        counts = sorted({2 * -(-replications // (2 * GROWTH**level)) for level in range(SAMPLES)})
        finest = np.where(self._is_whole, 1 / np.maximum(self._scale, 1), tolerance).min()
        point = self.region.start.ravel()
        move = FIRST_MOVE
        try:
            for level, count in enumerate(counts, 1):
                self._replications = count
                self._trials = {}
                (start,) = self._try([point])
                if self._violation(start) > 0 or (explore and count == counts[0]):
                    self._explore(point)
                is_last = count == counts[-1]
                least = finest if is_last else max(finest, ROUGH_MOVE / (count * self.configurations) ** 0.5)
                runs = np.inf if is_last else self.max_runs * HANDOVER ** (len(counts) - level)
                has_settled = self._descend(max(move, least), least, steps, runs, with_diagonals=is_last)
                point = self._best().point
                move = min(FIRST_MOVE, GROWTH * least)
            if has_settled and self._is_whole.any() and not self._is_whole.all():
                has_settled = any(not self._finds_better_whole(finest, steps) for _ in range(steps))
            stopped = "converged" if has_settled else "cap"
        except _BudgetSpent:
            if not self._trials and not self._path:
                raise SuqError(
                    f"`max_runs` is {self.max_runs}, too few for one step. Raise it, or lower `instances`."
                ) from None
            stopped = "budget"
        if self._trials:
            self._path.append((self._best(), self._runs))
        trials, runs = zip(*self._path, strict=True)
        decisions = self.region.as_decisions(np.array([trial.point for trial in trials]))
        values = np.array([trial.values for trial in trials])
        columns = decision_columns(decisions) | dict(zip(self.goals.labels, values.T, strict=True)) | {"runs": runs}
        if (values[-1, 1:] > self.goals.limits).any():
            stopped = "infeasible"
        return decisions[-1], stopped, pd.DataFrame(columns).rename_axis("step")

    def _explore(self, point: np.ndarray) -> None:
        """Far from its limit a probability is flat, and no small move would show the way."""
        low = np.maximum(self._low, point - self._scale)
        high = np.minimum(self._high, point + self._scale)
        self._try(low + (high - low) * qmc.LatinHypercube(len(point), seed=self.rng).random(2 * len(point) + 4))

    def _descend(self, move: float, least: float, steps: int, runs: float, *, with_diagonals: bool) -> bool:
        """Whether, within so many `steps` and `runs` in all, it came to where no move of the `least` size helps."""
        visited: list[np.ndarray] = []
        for _ in range(steps):
            if self._runs >= runs:
                break
            centre = self._best()
            self._path.append((centre, self._runs))
            visited.append(centre.point)
            lengths = np.where(self._is_whole, np.maximum(np.round(move * self._scale), 1), move * self._scale)
            # The way come in two steps points along a valley that single steps cross.
            self._step(centre, lengths, 2 * centre.point - visited[-3:][0])
            if self._best() is centre and move <= least:
                if with_diagonals:
                    self._try(centre.point + lengths * self._diagonals())
                if self._best() is centre:
                    return True
            gone = (np.abs(self._best().point - centre.point) / np.where(lengths > 0, lengths, 1)).max()
            if gone < 1 / 2:
                move = max(move / 2, least)
            elif gone > 2:
                move *= 2
        return False

    def _finds_better_whole(self, least: float, steps: int) -> bool:
        """Whether one more or less in a whole coordinate is better, once the real ones have been searched again.

        A further machine may pay only if all of them run slower, by an amount that no small move would hit.
        """
        centre = self._best()
        box = self._low, self._high
        axes = np.eye(len(self._scale))[self._is_whole]
        for point in map(self._allowed, centre.point + np.concatenate([axes, -axes])):
            if (point == centre.point).all():
                continue
            path = self._path.copy()
            self._low, self._high = (np.where(self._is_whole, point, end) for end in box)
            try:
                self._try([point])
                self._descend(min(FIRST_MOVE, GROWTH * least), least, steps, np.inf, with_diagonals=False)
            finally:
                self._low, self._high = box
                self._path = path
            if self._best() is not centre:
                self._path.append((self._best(), self._runs))
                return True
        return False

    def _step(self, centre: Trial, lengths: np.ndarray, onward: np.ndarray) -> None:
        size = len(lengths)
        moves = self._within_bounds(centre.point, np.stack([lengths, -lengths]))
        around = self._try(centre.point + (moves[:, None] * np.eye(size)).reshape(-1, size))
        changes = np.array([trial.guarded - centre.guarded for trial in around]).T.reshape(-1, 2, size)
        model = SeparableModel.through(moves, changes)
        menus = [self._within_bounds(centre.point, reach * lengths * OPTIONS) for reach in REACHES]
        room = self.goals.limits - centre.guarded[1:]
        proposed = [model.best_move(menu, room) for menu in menus]
        trials = self._try([*(centre.point + move for move in proposed), onward])
        corrected = []
        for menu, move, trial in zip(menus, proposed, trials, strict=False):
            if self._violation(trial) > 0:  # Allow for what the parabolas got wrong there.
                error = trial.guarded - centre.guarded - model.changes(move[None]).sum(axis=(1, 2))
                corrected.append(centre.point + model.best_move(menu, room - error[1:]))
        self._try(corrected)

    def _diagonals(self) -> Float[np.ndarray, "moves coordinates"]:
        """Moves in two coordinates at once, such as a server's from one station to another."""
        axes = np.eye(len(self._scale))
        pairs = itertools.combinations(axes, 2)
        moves = [a * first + b * second for first, second in pairs for a, b in itertools.product((1, -1), repeat=2)]
        return self.rng.permutation(np.reshape(moves, (-1, len(axes))))[:MOST_DIAGONALS]

    def _within_bounds(self, point: np.ndarray, moves: np.ndarray) -> np.ndarray:
        return np.clip(np.where(self._is_whole, np.round(moves), moves), self._low - point, self._high - point)

    def _allowed(self, point: np.ndarray) -> np.ndarray:
        if self.region.projection is not None:
            return np.asarray(self.region.project(point.reshape(self.region.low.shape)), float).ravel()
        return np.clip(np.where(self._is_whole, np.round(point), point), self._low, self._high) + 0.0  # No -0.

    def _try(self, points: Iterable[np.ndarray]) -> list[Trial]:
        """Run those of `points` that this sample has not seen."""
        allowed = [self._allowed(point) for point in points]
        new = list({point.tobytes(): point for point in allowed if point.tobytes() not in self._trials}.values())
        size = 2 * len(self._scale) if self.has_fixed_batches else max(len(new), 1)
        for first in range(0, len(new), size):
            batch = np.array(new[first : first + size])
            cost = size * self.configurations * self._replications
            if self._runs + cost > self.max_runs:
                raise _BudgetSpent
            self._runs += cost
            padded = batch[np.minimum(np.arange(size), len(batch) - 1)]
            measured = self.measure(self.region.as_decisions(padded), self._replications)
            guarded = measured.values.copy()
            guarded[1:] += MARGIN_ERRORS * measured.errors[1:]
            for trial in map(Trial, batch, measured.values.T, guarded.T):
                self._trials[trial.point.tobytes()] = trial
        return [self._trials[point.tobytes()] for point in allowed]

    def _excess(self, trial: Trial) -> Float[np.ndarray, " constraints"]:
        limits = self.goals.limits
        return (trial.guarded[1:] - limits) / np.where(limits == 0, 1, np.abs(limits))

    def _violation(self, trial: Trial) -> float:
        return float(np.maximum(self._excess(trial), 0).sum())

    def _best(self) -> Trial:
        """The nearest to feasible; of those the cheapest; of those the one with most room; of those the first."""
        trials = (t for t in self._trials.values() if ((self._low <= t.point) & (t.point <= self._high)).all())
        return min(trials, key=lambda t: (self._violation(t), t.values[0], self._excess(t).sum()))
