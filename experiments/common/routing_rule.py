"""Logged decisions of a rule that routes a freed expert, for classifiers to learn."""

import numpy as np


def routing_decisions(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Features (expert group, two queue lengths, two head waits) and the queue that is served.

    Experts of groups 0 and 1 serve their own queue. A shared expert's choice has thresholds and a tie-break.
    """
    group = rng.integers(0, 3, rows)
    lengths = rng.poisson(3, (rows, 2))
    waits = rng.exponential(1 + lengths)
    urgent = (lengths[:, 0] > 3) & (waits[:, 0] < 3)
    shorter = np.where(lengths[:, 0] == lengths[:, 1], waits[:, 1] < waits[:, 0], lengths[:, 1] < lengths[:, 0])
    return np.column_stack([group, lengths, waits]), np.where(group < 2, group, ~urgent & shorter)
