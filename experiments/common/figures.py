"""Where experiments put their pictures."""

from pathlib import Path

from matplotlib.figure import Figure

FOLDER = Path("figures")


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Figure, name: str) -> None:
    FOLDER.mkdir(exist_ok=True)
    figure.savefig(FOLDER / f"{name}.png", dpi=110)
    print(f"Wrote {FOLDER / name}.png")
