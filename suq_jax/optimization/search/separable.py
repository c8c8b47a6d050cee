"""Proposing a move from differences: a parabola along each coordinate, and the best combination of their moves."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy import optimize

ROOM_WEIGHT = 1e-3
"""Of moves that cost the same, as with equal totals of staff, this picks the one with most room under the limits."""
MOST_NODES = 200
"""Of the branch and bound. A proposal is simulated before it counts, so it need not be the exact optimum."""


@dataclasses.dataclass(frozen=True)
class SeparableModel:
    """The change in each goal, as a sum over coordinates of slope times move plus curvature times its square."""

    slopes: Float[np.ndarray, "goals coordinates"]
    curvatures: Float[np.ndarray, "goals coordinates"]

    @classmethod
    def through(
        cls, moves: Float[np.ndarray, "2 coordinates"], changes: Float[np.ndarray, "goals 2 coordinates"]
    ) -> "SeparableModel":
        """From a move to either side in each coordinate. Where a bound left one side no room, it is a line."""
        secants = np.divide(changes, moves, out=np.zeros_like(changes), where=moves != 0)
        has_both = (moves != 0).all(axis=0)
        curvatures = np.where(has_both, secants[:, 0] - secants[:, 1], 0) / np.where(has_both, moves[0] - moves[1], 1)
        return cls(np.where(has_both, secants[:, 0] - curvatures * moves[0], secants.sum(axis=1)), curvatures)

    def changes(
        self, moves: Float[np.ndarray, "options coordinates"]
    ) -> Float[np.ndarray, "goals options coordinates"]:
        return self.slopes[:, None] * moves + self.curvatures[:, None] * moves**2

    def best_move(
        self, options: Float[np.ndarray, "options coordinates"], room: Float[np.ndarray, " constraints"]
    ) -> Float[np.ndarray, " coordinates"]:
        """One of the `options` for each coordinate: the cheapest that fit the `room`, or else the nearest to it."""
        options = np.take_along_axis(options, np.abs(options).argsort(axis=0), axis=0)  # A tie goes to the shortest.
        count, size = options.shape
        changes = self.changes(options)
        units = np.abs(changes).max(axis=(1, 2))
        units[units == 0] = 1
        changes /= units[:, None, None]
        room = room / units[1:]
        costs = changes[0] + ROOM_WEIGHT * changes[1:].sum(axis=0)
        chosen = costs.argmin(axis=0)
        if (changes[1:, chosen, np.arange(size)].sum(axis=1) > room).any():
            one_each = optimize.LinearConstraint(np.tile(np.eye(size), count), 1, 1)
            limits = optimize.LinearConstraint(changes[1:].reshape(len(room), -1), ub=room)
            solved = optimize.milp(
                costs.ravel(),
                integrality=1,
                bounds=(0, 1),
                constraints=[one_each, limits],
                options={"node_limit": MOST_NODES},
            )
            if solved.x is None:
                chosen = changes[1:][room < 0].sum(axis=0).argmin(axis=0)
            else:
                chosen = solved.x.reshape(count, size).argmax(axis=0)
        return options[chosen, np.arange(size)]
