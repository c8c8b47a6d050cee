"""The posterior of a model whose outputs are linear in its coordinates, under independent normal priors."""

import dataclasses
import math
from typing import Self

import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Float

_NEWTON_STEPS = 30
_NEGLIGIBLE_GAIN = 0.01  # in log density
_HALVINGS = 20
_CHAINS = 16
_WARMUP = 20
_TARGET_ACCEPTANCE = 0.8
_MOST_LEAPS = 48
_MOST_LEVERAGE = 0.9


@dataclasses.dataclass(frozen=True)
class Mode:
    """The peak of a posterior, and the normal distribution of the same curvature."""

    coordinates: Float[np.ndarray, " directions"]
    root: Float[np.ndarray, "directions directions"]
    """Standard normal rows times this have the covariance."""
    determined: float
    """How many directions the data decide, and not the prior."""

    def sample(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count directions"]:
        return self.coordinates + rng.standard_normal((count, len(self.root))) @ self.root


@dataclasses.dataclass(frozen=True)
class LinearModel:
    """The outputs are `offsets + features @ coordinates @ mixes`. The prior is on `origin + coordinates`."""

    features: Float[np.ndarray, "rows mixes directions"]
    mixes: Float[np.ndarray, "mixes outputs"]
    offsets: Float[np.ndarray, "rows outputs"]
    targets: Float[np.ndarray, "rows outputs"]
    origin: Float[np.ndarray, " directions"]
    precision: float
    noise: Float[np.ndarray, " outputs"] | None
    """The standard deviations of normal responses. None if the outputs are logits, and the targets one-hot."""

    def outputs(self, coordinates: Float[np.ndarray, "*draws directions"]) -> Float[np.ndarray, "*draws rows outputs"]:
        moved = coordinates.astype(self.features.dtype) @ self._flat.T
        change = moved.reshape(-1, len(self.mixes)) @ self.mixes
        return self.offsets + change.reshape(*coordinates.shape[:-1], *self.offsets.shape)

    def energy(self, coordinates: Float[np.ndarray, "*draws directions"]) -> tuple[np.ndarray, np.ndarray]:
        """Minus the log density, and its gradient."""
        outputs = self.outputs(coordinates)
        if self.noise is None:
            log_chances = _log_softmax(outputs)
            losses = -self.targets * log_chances
            slopes = np.exp(log_chances) - self.targets
        else:
            slopes = (outputs - self.targets) / self.noise**2
            losses = slopes * (outputs - self.targets) / 2
        mixed = (slopes.reshape(-1, slopes.shape[-1]) @ self.mixes.T).reshape(*coordinates.shape[:-1], -1)
        weights = self.origin + coordinates
        energy = losses.sum(axis=(-2, -1), dtype=float) + self.precision * (weights**2).sum(axis=-1) / 2
        return energy, mixed @ self._flat + self.precision * weights

    def mode(self, start: Float[np.ndarray, " directions"] | None = None) -> Mode:
        """By Newton's method, of which one step is exact for normal responses."""
        coordinates = np.zeros(len(self.origin)) if start is None else start
        identity = np.eye(len(coordinates))
        for _ in range(_NEWTON_STEPS):
            energy, gradient = self.energy(coordinates)
            lower = np.linalg.cholesky(self._information(coordinates) + self.precision * identity)
            step = scipy.linalg.cho_solve((lower, True), gradient)
            promised = gradient @ step / 2
            for _ in range(_HALVINGS):
                if self.energy(coordinates - step)[0] <= energy:
                    coordinates = coordinates - step
                    break
                step = step / 2
            if self.noise is not None or promised < _NEGLIGIBLE_GAIN:
                break
        root = scipy.linalg.solve_triangular(lower, identity, lower=True)
        return Mode(coordinates, root, float(len(root) - self.precision * (root**2).sum()))

    def in_float32(self) -> Self:
        arrays = {name: getattr(self, name).astype(np.float32) for name in ("features", "mixes", "offsets", "targets")}
        return dataclasses.replace(self, **arrays)

    @property
    def _flat(self) -> Float[np.ndarray, "rows*mixes directions"]:
        return self.features.reshape(-1, self.features.shape[-1])

    def _information(self, coordinates: np.ndarray) -> Float[np.ndarray, "directions directions"]:
        if self.noise is not None:
            scaled = (self.features / self.noise[:, None]).reshape(self._flat.shape)
            return scaled.T @ scaled
        chances = scipy.special.softmax(self.outputs(coordinates), axis=1)
        centred = self.mixes - (chances @ self.mixes.T)[..., None]
        covariances = (centred * chances[:, None]) @ centred.transpose(0, 2, 1)
        return self._flat.T @ (covariances @ self.features).reshape(self._flat.shape)


def sandwich_draws(
    model: LinearModel, mode: Mode, rng: np.random.Generator, count: int
) -> Float[np.ndarray, "count directions"]:
    """For responses whose noise is uneven. Each row's own residual stands for its noise, as in White's covariance.

    A normal posterior's draw is the mode after the responses and the prior's centre have been moved at random.
    """
    assert model.noise is not None
    whitened = (model.features / model.noise[:, None]) @ mode.root.T
    leverages = np.minimum((whitened**2).sum(axis=-1), _MOST_LEVERAGE)
    residuals = (model.targets - model.outputs(mode.coordinates)) / model.noise / np.sqrt(1 - leverages)
    by_rows = rng.standard_normal((count, len(residuals))) @ np.einsum("ro,rod->rd", residuals, whitened)
    by_prior = math.sqrt(model.precision) * rng.standard_normal(by_rows.shape) @ mode.root.T
    return mode.coordinates + (by_rows + by_prior) @ mode.root


def hamiltonian_draws(
    model: LinearModel, mode: Mode, rng: np.random.Generator, count: int
) -> tuple[Float[np.ndarray, "count directions"], float]:
    """Draws from a posterior that is not normal, and the share of the proposals that were accepted.

    Where classes separate, a row's likelihood is flat on one side and a wall on the other, which the curvature at the
    mode does not show. Each leap follows the normal approximation exactly, and is kicked only by the difference
    (split Hamiltonian Monte Carlo), so a posterior that is nearly normal needs a leap or two for each draw.
    """
    model = model.in_float32()

    def excess(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        energy, gradient = model.energy(mode.coordinates + position @ mode.root)
        return energy, gradient @ mode.root.T - position

    position = np.zeros((_CHAINS, len(mode.root)))
    energy, kick = excess(position)
    size = 0.25
    draws = []
    rates = []
    for iteration in range(_WARMUP + 2 * math.ceil(count / _CHAINS)):
        leaps = min(math.ceil(math.pi / 2 / size), _MOST_LEAPS)
        angle = min(size, math.pi / 2 / leaps) * rng.uniform(0.8, 1.2, (_CHAINS, 1))
        speed = rng.standard_normal(position.shape)
        before = energy + (speed**2).sum(axis=1) / 2
        proposal = position
        new_kick = kick
        for _ in range(leaps):
            turned = (proposal + 1j * (speed - angle / 2 * new_kick)) * np.exp(-1j * angle)
            proposal = turned.real
            new_energy, new_kick = excess(proposal)
            speed = turned.imag - angle / 2 * new_kick
        chances = np.exp(np.minimum(before - new_energy - (speed**2).sum(axis=1) / 2, 0))
        accepted = rng.random(_CHAINS) < chances
        position = np.where(accepted[:, None], proposal, position)
        kick = np.where(accepted[:, None], new_kick, kick)
        energy = np.where(accepted, new_energy, energy)
        if iteration < _WARMUP:
            size = min(size * math.exp(chances.mean() - _TARGET_ACCEPTANCE), math.pi / 2)
        elif (iteration - _WARMUP) % 2:
            draws.append(position)
            rates.append(chances.mean())
    return mode.coordinates + np.concatenate(draws)[:count] @ mode.root, float(np.mean(rates))


def _log_softmax(logits: np.ndarray) -> np.ndarray:
    """With the classes first, because NumPy is slow to reduce a short last axis."""
    classes = np.ascontiguousarray(np.moveaxis(logits, -1, 0))
    classes = classes - classes.max(axis=0)
    return np.moveaxis(classes - np.log(np.exp(classes).sum(axis=0)), 0, -1)
