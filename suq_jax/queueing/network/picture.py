"""A picture of a network: stations in columns from the entrance to the exit, and arrows as wide as their flows."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.bezier import BezierSegment
from matplotlib.patches import FancyArrowPatch, Rectangle
from matplotlib.path import Path

from suq_jax.report.plots.axes import DARK, GREY, SKY, axes_or_new, plain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# A column and a row are one unit apart.
WIDTH = 0.66
HEIGHT = 0.5
END_WIDTH = 0.1
COLUMN_INCHES = 1.9
ROW_INCHES = 1.35
WIDEST_ARROW = 4.0
BOW = 0.42
"""How far an arrow bends out to pass the stations in its way."""


def draw_network(table: "pd.DataFrame", flows: "pd.DataFrame", ax: "Axes | None") -> "Axes":
    """`table` and `flows` are as `NetworkKpis` gives them."""
    stations = len(table)
    # The entrance and the exit are two places here, after the stations.
    moves = np.zeros((stations + 2, stations + 2))
    moves[: stations + 1, [*range(stations), stations + 1]] = flows.to_numpy()
    places = _arrange(moves)
    extent = np.ptp(places, axis=0)
    ax = axes_or_new(ax, (COLUMN_INCHES * (extent[0] + 0.5), ROW_INCHES * (extent[1] + 1.5)))

    for (name, row), (x, y) in zip(table.iterrows(), places, strict=False):
        corner = (x - WIDTH / 2, y - HEIGHT / 2)
        lines = [plain(name, 18), "delay"]
        if not np.isnan(row["utilisation"]):
            ax.add_patch(Rectangle(corner, WIDTH * min(row["utilisation"], 1), HEIGHT, color=SKY, alpha=0.5, lw=0))
            lines[1] = f"{row['utilisation']:.0%} busy"
        elif row["mean_wait"] > 0:
            lines[1] = "servers unknown"
        if lines[1] != "delay":
            lines[1] += f"\nwait {row['mean_wait']:.3g}"
        ax.add_patch(Rectangle(corner, WIDTH, HEIGHT, fill=False, color=DARK))
        ax.text(x, y, "\n".join(lines), ha="center", va="center", fontsize="small")
        gone = [f"{_amount(row[fate])} {fate}" for fate in ("abandoned", "lost") if row[fate] > 0]
        ax.text(x, corner[1] - 0.03, ", ".join(gone), ha="center", va="top", fontsize="x-small", color=DARK)
    ax.text(places[-2, 0], places[-2, 1], "in ", ha="right", va="center")
    ax.text(places[-1, 0], places[-1, 1], " out", ha="left", va="center")

    widths = np.array([*[WIDTH] * stations, END_WIDTH, END_WIDTH])
    for origin, target in np.argwhere(moves > 0):
        share = moves[origin, target] / moves.max()
        x, y = _draw_arrow(ax, places[[origin, target]], widths[[origin, target]], share)
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
        ax.text(x, y, _amount(moves[origin, target]), ha="center", va="bottom", fontsize="x-small", bbox=backing)
    ax.set(xlim=(-0.3, extent[0] + 0.3), ylim=(places[:, 1].min() - 0.8, places[:, 1].max() + 0.8))
    ax.set_axis_off()
    return ax


def _arrange(moves: np.ndarray) -> np.ndarray:
    """Each place's column and row. Its column is the longest way to it that does not go round a loop."""
    entrance = len(moves) - 2
    finished: list[int] = []
    path = [entrance]
    while path:
        unseen = [place for place in np.argsort(-moves[path[-1]]) if place not in (*path, *finished)]
        if unseen and moves[path[-1], unseen[0]] > 0:
            path.append(int(unseen[0]))
        else:
            finished.append(path.pop())
    columns = np.ones(len(moves))
    columns[entrance] = 0
    order = finished[::-1]
    for index, place in enumerate(order[1:], start=1):
        columns[place] = 1 + max(columns[earlier] for earlier in order[:index] if moves[earlier, place] > 0)
    columns[-1] = columns[:-1].max() + 1

    rows = np.zeros(len(moves))
    for column in np.unique(columns):
        members = np.flatnonzero(columns == column)
        # Each goes as near as it can to the height of those who feed it, so that few arrows cross.
        inflows = moves[:, members] * (columns < column)[:, None]
        wanted = rows @ inflows / np.maximum(inflows.sum(0), np.finfo(float).tiny)
        rows[members[np.argsort(-wanted, kind="stable")]] = (
            wanted.mean() + (len(members) - 1) / 2 - np.arange(len(members))
        )
    return np.column_stack([columns, rows])


def _draw_arrow(ax: "Axes", ends: np.ndarray, widths: np.ndarray, share: float) -> np.ndarray:
    """Draw one flow, and return the place for its label."""
    tail, head = ends
    columns = head[0] - tail[0]
    if columns > 0:
        tail = tail + np.array([widths[0] / 2, 0])
        head = head - np.array([widths[1] / 2, 0])
        is_in_the_way = columns > 1 and abs(head[1] - tail[1]) < HEIGHT
        bend = np.array([0, -BOW * 1.6 if is_in_the_way else 0])
        controls = [
            tail + (head - tail) * (0.1, 0) + bend,
            head - (head - tail) * (0.1 if is_in_the_way else 0.3, 0) + bend,
        ]
    else:
        # Back to an earlier station or to the same one, over the top.
        tail = tail + np.array([WIDTH / 5, HEIGHT / 2])
        head = head + np.array([-WIDTH / 5, HEIGHT / 2])
        controls = [tail + np.array([0, BOW]), head + np.array([0, BOW])]
    curve = Path([tail, *controls, head], [Path.MOVETO, Path.CURVE4, Path.CURVE4, Path.CURVE4])
    ax.add_patch(
        FancyArrowPatch(path=curve, arrowstyle="-|>", mutation_scale=10, lw=0.6 + WIDEST_ARROW * share, color=GREY)
    )
    # Long arrows meet at the exit, so their labels stay nearer to where they start.
    along = 0.5 if columns <= 1 else 0.35
    return BezierSegment(curve.vertices)(along) + np.array([0, 0.05])


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"
