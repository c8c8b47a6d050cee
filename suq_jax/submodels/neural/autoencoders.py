"""Variational autoencoders as input models, with and without conditions."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Float, PRNGKeyArray, Shaped

from suq_jax.core.errors import SuqError, check_count
from suq_jax.core.pytree import pytree
from suq_jax.core.types import Data
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.neural import generative
from suq_jax.submodels.neural.mixture import NormalMixture, as_spread, log_sum_exp, normal_log_density
from suq_jax.submodels.neural.modules import MLP, as_widths
from suq_jax.submodels.neural.predictors import Network, Perceptron, standard_features
from suq_jax.submodels.neural.scaling import Scaling
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array, Randomness, Shape
from suq_jax.submodels.numerics.fitting import as_float
from suq_jax.submodels.predictors.supervised import regression_data

_DENSITY_DRAWS = 256


@pytree
class LatentDistribution:
    """A value drawn from the normal mixture that a decoder computes from normal noise and any conditions."""

    encoder: Perceptron
    decoder: Perceptron
    values: Scaling
    conditions: Scaling | None

    def sample(self, key: Randomness, shape: Shape = (), *, given: Array | None = None) -> Float[Array, "..."]:
        """Values of `shape`, broadcast against the rows of `given`, with their columns on a further axis."""
        x = self._standard_conditions(given)
        shape = np.broadcast_shapes(shape, x.shape[:-1])
        latent = self._latent
        columns = np.size(self.values.centre)
        noise = backend.normal(key, (*shape, latent + 1 + columns))
        mixture = NormalMixture.of(self.decoder(_joined(noise[..., :latent], x)), columns)
        return generative.from_events(self.values, mixture.draw(noise[..., latent:]))

    def log_prob(self, value: Array, given: Array | None = None) -> Float[Array, "*batch"]:
        """The log density, by importance sampling on fixed draws: the same value always gets the same answer."""
        value = generative.as_events(self.values, value)
        x = self._standard_conditions(given)
        rows = np.broadcast_shapes(value.shape[:-1], x.shape[:-1])
        noise = _stratified_normals(_DENSITY_DRAWS, self._latent).reshape(-1, *[1] * len(rows), self._latent)
        standard = _log_likelihood(self.encoder, self.decoder, x, self.values.standardise(value), noise)
        return standard + self.values.log_slope(value).sum(axis=-1)

    @property
    def _latent(self) -> int:
        return np.shape(self.encoder.biases[-1])[-1] // 2

    def _standard_conditions(self, given: Array | None) -> Array:
        if self.conditions is None:
            if given is not None:
                raise SuqError("A VAE takes no `given`. For values that depend on features, use ConditionalVAE.")
            return np.zeros(0, np.float32)
        if given is None:
            raise SuqError("A ConditionalVAE needs its conditions: pass `given=`.")
        return standard_features(self.conditions, given)


class _Autoencoder(nnx.Module):
    def __init__(self, encoder: MLP, decoder: MLP) -> None:
        self.encoder = encoder
        self.decoder = decoder


@dataclasses.dataclass(frozen=True)
class _AutoencoderLearner(generative.GenerativeLearner):
    hidden: int | tuple[int, ...] = 32
    _: dataclasses.KW_ONLY
    latent: int | None = None
    draws: int = 4
    learning_rate: float = 0.02
    penalty: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "hidden", as_widths(self.hidden))
        check_count("draws", self.draws)
        if self.latent is not None:
            check_count("latent", self.latent)

    def _fit(self, key: PRNGKeyArray, features: Array | None, data: Array, weights: Weights) -> LatentDistribution:
        values = self._scaling(data, weights)
        conditions = None
        x = jnp.zeros((len(weights), 0), jnp.float32)
        if features is not None:
            features = as_float(features).reshape(len(weights), -1)
            conditions = Scaling.of(features, weights)
            x = conditions.columns(features)
        y = values.columns(data)
        latent = self.latent or y.shape[1]
        hidden = as_widths(self.hidden)

        def build(rngs: nnx.Rngs) -> _Autoencoder:
            return _Autoencoder(
                MLP((y.shape[1] + x.shape[1], *hidden, 2 * latent), rngs=rngs),
                MLP((latent + x.shape[1], *hidden, NormalMixture.width(self.components, y.shape[1])), rngs=rngs),
            )

        def losses(module: _Autoencoder, rows: jax.Array, key: PRNGKeyArray) -> Array:
            noise = backend.computed_once(jax.random.normal(key, (self.draws, len(rows), latent), jnp.float32))
            return -_log_likelihood(module.encoder, module.decoder, x[rows], y[rows], noise)

        module = self._train(key, build, losses, weights)
        return LatentDistribution(module.encoder.frozen(), module.decoder.frozen(), values, conditions)


@dataclasses.dataclass(frozen=True)
class VAE(_AutoencoderLearner):
    """A variational autoencoder of independent values `(n,)` or `(n, d)`, in any units.

    The encoder and the decoder have layers of `hidden` units, and the noise has `latent` dimensions: by default
    one for each column. Training maximises the importance-weighted bound E log mean_k p(y, z_k) / q(z_k | y)
    over `draws` draws (Burda, Grosse and Salakhutdinov 2016). One draw gives the usual bound, under which
    a decoder of few columns tends to ignore its noise and fit a single normal.

    Samples are positive if the data are, unless `positive` says otherwise. `steps`, `batch_size`,
    `learning_rate` and `penalty` set the training.
    """

    def prepare(self, data: Data) -> tuple[Self, Data]:
        values = generative.value_data(data)
        return self._with_range_of(values), values

    def fit(self, key: PRNGKeyArray, data: Data, weights: Weights) -> LatentDistribution:
        return self._fit(key, None, data, weights)

    def score(self, instance: LatentDistribution, data: Data) -> Mapping[str, Shaped[Array, " rows"]]:
        # Every row is judged against draws of its own, or their luck would not average out.
        draws = instance.sample(jax.random.key(0), (generative.SCORE_DRAWS, len(data)))
        return generative.forecast_score(draws, data)


@dataclasses.dataclass(frozen=True)
class ConditionalVAE(_AutoencoderLearner):
    """A `VAE` of values given features, learned from `(features, values)`. Both networks see the features."""

    def prepare(self, data: Data) -> tuple[Self, Data]:
        features, values = regression_data(data)
        return self._with_range_of(values), (features, values)

    def fit(self, key: PRNGKeyArray, data: Data, weights: Weights) -> LatentDistribution:
        return self._fit(key, data[0], data[1], weights)

    def score(self, instance: LatentDistribution, data: Data) -> Mapping[str, Shaped[Array, " rows"]]:
        features, values = data
        draws = instance.sample(jax.random.key(0), (generative.SCORE_DRAWS, len(values)), given=features)
        return generative.forecast_score(draws, values)


def _log_likelihood(encoder: Network, decoder: Network, x: Array, y: Array, noise: Array) -> Array:
    """log mean_k p(y, z_k | x) / q(z_k | y, x), where k runs down the first axis of the normal `noise`."""
    encoded = encoder(_joined(y, x))
    size = noise.shape[-1]
    width = as_spread(encoded[..., size:])
    latent = encoded[..., :size] + width * noise
    decoded = NormalMixture.of(decoder(_joined(latent, x)), y.shape[-1])
    ratios = decoded.log_prob(y) + normal_log_density(latent) - normal_log_density(noise, width)
    return log_sum_exp(ratios, 0) - math.log(len(noise))


def _joined(*parts: Array) -> Array:
    """The parts side by side on the last axis, with their other axes broadcast."""
    xp = backend.namespace(parts)
    rows = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return xp.concatenate([xp.broadcast_to(part, (*rows, part.shape[-1])) for part in parts], axis=-1)


def _stratified_normals(count: int, columns: int) -> np.ndarray:
    """A fixed Latin hypercube of standard normal points."""
    quantiles = backend.special(np).ndtri((np.arange(count) + 0.5) / count).astype(np.float32)
    return np.random.default_rng(0).permuted(np.tile(quantiles[:, None], columns), axis=0)
