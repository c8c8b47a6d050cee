"""Twins that are fitted to a few rows, with a real system to test them on, in NumPy.

A `Twin` turns parameters and normal noise into KPIs, so the real system's noise can be given any dependence. `study`
lays out its runs as `quantify` does with `common_numbers=False`, at a fraction of the cost.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import signal, special

import suq_jax as suq
from suq_jax.analysis.runs import Runs, Source
from suq_jax.simulation.designs.hypercube import stacked_hypercubes

BURN_IN = 300


@dataclasses.dataclass(frozen=True)
class Twin:
    respond: Callable[[np.ndarray, np.ndarray, np.ndarray], dict[str, np.ndarray]]
    """From parameters (runs, p), standard normal noise (k, epochs, runs) and the epochs' numbers (epochs, 1)."""
    fit: Callable[[np.ndarray], np.ndarray]
    """From data sets (..., rows, columns) to parameters (..., p)."""
    data: Callable[[np.random.Generator], np.ndarray]
    truth: np.ndarray
    noises: int = 1
    posterior: Callable[[np.random.Generator, np.ndarray, int], np.ndarray] | None = None
    real: Callable[[np.ndarray], np.ndarray] = lambda noise: noise
    """How the real system's noise differs from the twin's, if the model is wrong."""

    def observe(self, noise: np.ndarray) -> dict[str, np.ndarray]:
        """From standard normal noise (k, epochs)."""
        kpis = self.respond(self.truth[None], self.real(noise)[..., None], np.arange(noise.shape[1])[:, None])
        return {kpi: values[:, 0] for kpi, values in kpis.items()}

    def study(self, rng: np.random.Generator, epochs: int, instances: int = 64, stacks: int = 2) -> suq.Result:
        data = self.data(rng)
        if self.posterior is None:
            drawn = self.fit(data[rng.integers(len(data), size=(instances, len(data)))])
            source = Source("x", ("x",), tuple(range(instances)), units=len(data), kind="bootstrap")
        else:
            drawn = self.posterior(rng, data, instances)
            source = Source("x", ("x",), tuple(range(instances)), kind="posterior")
        design = stacked_hypercubes(rng, [instances], instances * stacks)

        def runs(design: np.ndarray, parameters: np.ndarray) -> Runs:
            noise = rng.standard_normal((self.noises, epochs, 2 * len(design)), np.float32)
            outputs = self.respond(parameters.repeat(2, axis=0), noise, np.arange(epochs)[:, None])
            return Runs((source,), design[None], np.full(len(design), 2), outputs)

        at_estimate = np.tile(self.fit(data), (min(len(design), 128), 1))
        parts = {"design": runs(design, drawn[design[:, 0]]), "centre": runs(design[: len(at_estimate)], at_estimate)}
        return suq.Result(parts, has_states=True)


def autoregressive(rng: np.random.Generator, shape: tuple[int, ...], correlation: float, lag: int = 1) -> np.ndarray:
    """Standard normal values, each with that correlation to the one `lag` before it along the last axis."""
    noise = rng.standard_normal((*shape[:-1], shape[-1] + BURN_IN))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, *[0] * (lag - 1), -correlation], noise)[..., BURN_IN:]


def exponential(noise: np.ndarray) -> np.ndarray:
    return -np.log(special.ndtr(-noise))


def moments(data: np.ndarray) -> np.ndarray:
    return np.concatenate([data.mean(-2), data.std(-2)], axis=-1)


def normal(rows: int = 40, real: Callable = lambda noise: noise, averaged: int = 1) -> Twin:
    """The KPI is the mean of `averaged` values. `real` shapes the data too."""
    return Twin(
        lambda theta, noise, epoch: {"y": theta[:, 0] + theta[:, 1] * noise[0] / np.sqrt(averaged)},
        moments,
        lambda rng: real(rng.normal(size=(rows, 1))),
        np.array([0.0, 1.0]),
        real=real,
    )


def normal_posterior(rng: np.random.Generator, data: np.ndarray, count: int) -> np.ndarray:
    deviation = data.std() * np.sqrt(len(data) / rng.chisquare(len(data) - 1, count))
    return np.column_stack([rng.normal(data.mean(), deviation / np.sqrt(len(data))), deviation])


def lognormal_excess(rows: int = 40) -> Twin:
    """What is left of a lognormal demand beyond a capacity that varies: skewed, and often zero."""
    return Twin(
        lambda theta, noise, epoch: {"y": np.maximum(np.exp(theta[:, 0] + theta[:, 1] * noise[0]) - epoch % 3, 0)},
        moments,
        lambda rng: rng.normal(size=(rows, 1)),
        np.array([0.0, 1.0]),
    )


def geometric_counts(rows: int = 40) -> Twin:
    return Twin(
        lambda theta, noise, epoch: {"y": np.floor(theta[:, 0] * exponential(noise[0]))},
        lambda data: data.mean(-2),
        lambda rng: rng.exponential(size=(rows, 1)),
        np.array([1.0]),
    )


def three_kpis(rows: int = 40) -> Twin:
    """Two correlated inputs, and whether the larger is high."""

    def respond(theta, noise, epoch):
        first = theta[:, 0] + theta[:, 2] * noise[0]
        second = theta[:, 1] + theta[:, 3] * (theta[:, 4] * noise[0] + np.sqrt(1 - theta[:, 4] ** 2) * noise[1])
        return {"first": first, "second": np.exp(second), "high": 1.0 * (np.maximum(first, second) > 0.5)}

    def fit(data):
        standard = (data - data.mean(-2, keepdims=True)) / data.std(-2, keepdims=True)
        return np.concatenate([moments(data), standard.prod(-1).mean(-1)[..., None]], axis=-1)

    return Twin(
        respond,
        fit,
        lambda rng: rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], rows),
        np.array([0, 0, 1, 1, 0.6]),
        noises=2,
    )


def hourly_means(hours: int = 24, days: int = 8) -> Twin:
    """A mean for each hour and one standard deviation, so the fit follows its data's noise and varies too little."""

    def fit(data):
        return np.concatenate([data.mean(-2), np.sqrt(data.var(-2).mean(-1, keepdims=True))], axis=-1)

    return Twin(
        lambda theta, noise, epoch: {"y": theta.T[epoch[:, 0] % hours] + theta[:, -1] * noise[0]},
        fit,
        lambda rng: rng.normal(size=(days, hours)),
        np.append(np.zeros(hours), 1.0),
    )


def regression(features: int = 20, rows: int = 80) -> Twin:
    """Least squares, tested at new features in every epoch."""
    states = np.random.default_rng(0).normal(size=(1000, features))

    def fit(data):
        x = data[..., 1:]
        y = data[..., :1]
        coefficients = np.linalg.solve(x.mT @ x, x.mT @ y)
        return np.concatenate([coefficients[..., 0], np.sqrt(((y - x @ coefficients) ** 2).mean(-2))], axis=-1)

    return Twin(
        lambda theta, noise, epoch: {"y": states[epoch[:, 0]] @ theta[:, :-1].T + theta[:, -1] * noise[0]},
        fit,
        lambda rng: rng.normal(size=(rows, 1 + features)),
        np.append(np.zeros(features), 1.0),
    )


def empirical(rows: int = 40) -> Twin:
    """The KPI is one of the rows themselves, so the twin can never go beyond their range."""

    def respond(theta, noise, epoch):
        places = np.minimum(special.ndtr(noise[0]) * theta.shape[1], theta.shape[1] - 1).astype(int)
        return {"y": theta[np.arange(len(theta)), places]}

    quantiles = special.ndtri((np.arange(100_000) + 0.5) / 100_000)
    return Twin(respond, lambda data: np.sort(data[..., 0]), lambda rng: rng.normal(size=(rows, 1)), quantiles)
