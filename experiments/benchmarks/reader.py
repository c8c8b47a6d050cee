"""The table reader's time and memory, from 100,000 rows to 1,000,000."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.harness import measure
from suq_jax.io.tables import read_table

FORMS = {
    "CSV": lambda frame, path: frame.to_csv(path, index=False),
    "UTF-16, semicolons, decimal commas": lambda frame, path: frame.to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-16"
    ),
    "Parquet": lambda frame, path: frame.to_parquet(path),
}


def main(quick: bool) -> None:
    sizes = (1_000, 10_000) if quick else (100_000, 1_000_000)
    with tempfile.TemporaryDirectory() as folder:
        for label, write in list(FORMS.items())[: 1 if quick else None]:
            paths = [Path(folder) / str(rows) for rows in (100, *sizes)]
            for path in paths:
                write(make_table(int(path.name)), path)
            # Peak memory belongs to a process, so each form gets its own, and reads the smaller tables first.
            with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
                (_, idle), small, large = process.map(cost, paths)
            for rows, (seconds, peak) in zip(sizes, (small, large), strict=True):
                print(f"{label}, {rows:,} rows: {seconds:.3g} s, {peak - idle:.0f} MB above the imports", flush=True)
            memory = (large[1] - idle) / max(small[1] - idle, 1)
            print(f"  Ten times the rows take {large[0] / small[0]:.1f}x the time and {memory:.1f}x the memory.")


def make_table(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    clock = np.array([f"0:{second // 60:02}:{second % 60:02}" for second in range(3600)])
    columns = {
        "when": np.datetime64("2024-01-01", "s") + rng.integers(365 * 86_400, size=rows),
        "label": rng.choice(["sales", "support", "réclamation"], rows),
        "value": rng.normal(1000, 300, rows).round(4),
        "took": rng.choice(clock, rows),
    }
    return pd.DataFrame(columns)


def cost(path: Path) -> tuple[float, float]:
    """Seconds and peak megabytes to read a file and interpret every column."""

    def read() -> None:
        table = read_table(path)
        table.times("when"), table.labels("label"), table.numbers("value"), table.durations("took")

    timing = measure(read, repeats=0)
    return timing.first, timing.peak_megabytes
