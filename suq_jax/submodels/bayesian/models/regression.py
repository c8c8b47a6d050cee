"""Bayesian counterparts of `Linear` and `Polynomial`, with normal noise."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

from suq_jax.core.errors import SuqError
from suq_jax.core.keys import numpy_generator
from suq_jax.submodels.base import Draws
from suq_jax.submodels.bayesian.model import Priors, Problem
from suq_jax.submodels.bayesian.models.supervised import Supervised, feature_scales, regression_accuracy
from suq_jax.submodels.bayesian.priors import LEVEL_WIDTH, check_known, level_prior, parameter, positive
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.predictors.regression import Linear, LinearFunction, PolynomialFunction

MIN_NOISE = 1e-12
"""The least noise, as a share of the response's size: data that fit exactly still need a density."""


class Regression(Supervised):
    """Under the prior that is flat in the coefficients and the log of the noise, draws are exact.

    The noise's variance is the residual sum of squares over a chi-square, and given it the coefficients are
    normal about least squares. Several responses are treated as independent.
    """

    methods: ClassVar[tuple[str, ...]] = ("exact", *Supervised.methods)

    @abc.abstractmethod
    def columns(self, frame: Any, x: Any) -> Any:
        """The design matrix without its constant. `frame` is a fitted function, which lends its origin."""

    @abc.abstractmethod
    def build(self, frame: Any, slopes: Any, intercept: Any, noise: Any) -> Any:
        """The function with these coefficients of `columns`."""

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("weights", "intercept", "noise")

    def methods_for(self, rows: Any, prior: Priors) -> tuple[str, ...]:
        check_known(prior, ["noise"])
        return Supervised.methods if prior else self.methods

    def log_likelihood(self, instance: Any, rows: Any) -> Any:
        x, y = rows
        return instance.log_prob(y, given=x).reshape(len(y), -1).sum(axis=1)

    def predict(self, instance: Any, rows: Any) -> Any:
        return instance(rows[0])

    def score(self, predictions: np.ndarray, rows: Any) -> dict[str, float]:
        return regression_accuracy(predictions, rows[1])

    def frame(self, rows: Any, weights: jax.Array, prior: Priors) -> Any:
        return self.learner.fit(jax.random.key(0), rows, weights)

    def context(self, rows: Any, weights: jax.Array, prior: Priors) -> tuple[Priors, Any, LinearFunction]:
        """The priors, the frame, and least squares on the frame's columns, about which the samplers move."""
        frame = self.frame(rows, weights, prior)
        return prior, frame, Linear().fit(jax.random.key(0), (self.columns(frame, rows[0]), rows[1]), weights)

    def sample_prior(self, rows: Any, weights: jax.Array, context: Any) -> Any:
        prior, frame, fitted = context
        mean, scale, varies = feature_scales(self.columns(frame, rows[0]), weights)
        level, size, _ = feature_scales(rows[1], weights)
        scale, varies = (part.reshape(-1, *[1] * size.ndim) for part in (scale, varies))
        residual = jnp.where(fitted.noise > MIN_NOISE * size, fitted.noise, size)
        noise = positive("noise", prior.get("noise", level_prior(size)), near=residual)
        default = dist.Normal(0.0, LEVEL_WIDTH**2 * size / scale)  # Wide enough for nearly collinear columns.
        slopes = parameter("weights", prior.get("weights", default), near=fitted.weights, spread=residual / scale)
        slopes = slopes if "weights" in prior else slopes * varies

        # A stated intercept is the value at x = 0, wherever the instance has its origin.
        shift = backend.matmul(self.columns(frame, jnp.zeros_like(rows[0][:1]))[0], slopes)
        near = level - backend.matmul(mean, slopes) + shift
        stated = prior.get("intercept", dist.Normal(near, LEVEL_WIDTH * size))
        return self.build(frame, slopes, parameter("intercept", stated, near=near, spread=residual) - shift, noise)

    def exact(self, problem: Problem, key: jax.Array, count: int) -> Draws:
        frame, rng = jax.device_get(_frame(problem)), numpy_generator(key)
        x, y = (part[problem.weights > 0] for part in problem.rows)
        columns, responses = self.columns(frame, x), y.reshape(len(y), -1)
        mean, level = columns.mean(axis=0), responses.mean(axis=0)
        scale = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.inf)
        left, values, right = np.linalg.svd((columns - mean) / scale, full_matrices=False)
        # As under Bootstrap, a direction that the features never take gets no coefficient.
        kept = values > 1e-12 * values.max()
        basis, root = left[:, kept], right[kept].T / values[kept] / scale[:, None]
        if (freedom := len(y) - kept.sum() - 1) < 1:
            raise SuqError(
                f"{len(y)} rows and {kept.sum() + 1} coefficients leave nothing to estimate the noise from. Give "
                "more rows, or priors on 'weights' and 'noise'."
            )
        scores = basis.T @ (responses - level)
        squares = ((responses - level - basis @ scores) ** 2).sum(axis=0)
        squares = np.maximum(squares, (MIN_NOISE * np.maximum(np.abs(responses).max(axis=0), MIN_NOISE)) ** 2)

        def function(noise: np.ndarray, normals: np.ndarray) -> Any:
            slopes = root @ (scores + noise * normals[1:])
            intercept = level + noise * normals[0] / np.sqrt(len(y)) - mean @ slopes
            shape = y.shape[1:]
            return self.build(frame, slopes.reshape(-1, *shape), intercept.reshape(shape), noise.reshape(shape))

        noises = np.sqrt(squares / rng.chisquare(freedom, (count, len(level))))
        normals = rng.standard_normal((count, len(scores) + 1, len(level)))
        instances = jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, noises, normals))
        return Draws(instances, function(np.sqrt(squares / freedom), np.zeros(normals.shape[1:])))


class LinearRegression(Regression):
    def columns(self, frame: LinearFunction, x: Any) -> Any:
        return x - frame.centre

    def build(self, frame: LinearFunction, slopes: Any, intercept: Any, noise: Any) -> LinearFunction:
        return LinearFunction(slopes, intercept, noise, frame.centre)


class PolynomialRegression(Regression):
    """Its "weights" are the coefficients of x, x**2, and so on."""

    def frame(self, rows: Any, weights: jax.Array, prior: Priors) -> PolynomialFunction:
        fitted = super().frame(rows, weights, prior)
        # A user's prior is about the powers of x itself, not of a shifted and scaled x.
        return dataclasses.replace(fitted, centre=jnp.zeros(()), scale=jnp.ones(())) if "weights" in prior else fitted

    def columns(self, frame: PolynomialFunction, x: Any) -> Any:
        position = (x - frame.centre) / frame.scale
        return backend.namespace(position).stack([position**k for k in range(1, self.learner.degree + 1)], axis=1)

    def build(self, frame: PolynomialFunction, slopes: Any, intercept: Any, noise: Any) -> PolynomialFunction:
        coefficients = backend.namespace(slopes, intercept).append(intercept, slopes)
        return PolynomialFunction(coefficients, noise, frame.centre, frame.scale)


@jax.jit
def _frame(problem: Problem) -> Any:
    """The frame's origin alone, so that its least squares are never compiled."""
    assert isinstance(problem.model, Regression)
    frame = problem.model.frame(problem.rows, problem.weights, problem.prior)
    return dataclasses.replace(frame, **dict.fromkeys(vars(frame).keys() - {"centre", "scale"}))
