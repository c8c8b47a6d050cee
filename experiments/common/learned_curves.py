"""Surrogates of known functions of one feature, which is uniform on (-2, 2), and KPIs that are exact given them."""

import numpy as np
from scipy import special

GRID = np.linspace(-2, 2, 201)[:-1] + 0.01
"""The midpoints of 200 equal parts."""
POINT = 150
"""The place on the grid of x = 1."""
NOISE = 0.5


def curve(x):
    return np.sin(2 * x) + x**2 / 2


def chance(x):
    return special.expit(1.5 * x - 1)


def noisy_curve(rng, rows):
    x = rng.uniform(-2, 2, rows)
    return x, curve(x) + rng.normal(0, NOISE, rows)


def noisy_labels(rng, rows):
    x = rng.uniform(-2, 2, rows)
    return x, (rng.random(rows) < chance(x)).astype(int)


def kpis(values, threshold):
    """Of a function's values on the grid: a linear KPI, a convex one, and a local one."""
    return {"mean": values.mean(), "excess": (values - threshold).clip(min=0).mean(), "point": values[POINT]}


def of_regressor(key, models):
    return kpis(models["f"](GRID), 1.0)


def of_classifier(key, models):
    return kpis(models["f"].probabilities(GRID)[:, 1], 0.5)


TRUE_OF_REGRESSOR = kpis(curve(GRID), 1.0)
TRUE_OF_CLASSIFIER = kpis(chance(GRID), 0.5)
