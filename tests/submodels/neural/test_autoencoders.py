import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.submodels.neural.mixture import NormalMixture

ROWS, DRAWS = 1000, 50_000
KOLMOGOROV = stats.kstwo(ROWS).ppf(0.99)


def fit(values):
    return suq.Bootstrap(sm.VAE(), values).estimate()


def two_modes(rng, scale=1.0):
    return scale * np.where(rng.random(ROWS) < 0.3, rng.lognormal(0, 0.4, ROWS), rng.normal(8, 1, ROWS))


def test_a_mixture_has_the_density_and_moments_of_its_normals():
    rng = np.random.default_rng(0)
    mixture = NormalMixture.of(rng.normal(size=NormalMixture.width(2, 3)), 3)
    normals, chances = [], special.softmax(mixture.logits)
    for mean, spread, slopes in zip(mixture.means, mixture.spreads, mixture.slopes, strict=True):
        lower = np.eye(3)
        lower[np.tril_indices(3, -1)] = -slopes
        factor = np.linalg.solve(lower, np.diag(spread))
        normals.append(stats.multivariate_normal(mean, factor @ factor.T))
    draws = mixture.draw(rng.normal(size=(DRAWS, 4)))
    density = chances @ [normal.pdf(draws) for normal in normals]
    np.testing.assert_allclose(mixture.log_prob(draws), np.log(density), rtol=1e-6)
    products = draws[:, :, None] * draws[:, None]
    wanted = sum(p * (n.cov + np.outer(n.mean, n.mean)) for p, n in zip(chances, normals, strict=True))
    assert (np.abs(products.mean(axis=0) - wanted) < 4 * products.std(axis=0) / np.sqrt(DRAWS)).all()


@pytest.mark.parametrize("scale", [1.0, 1e-12])
def test_a_vae_recovers_two_modes_in_any_units(scale):
    rng = np.random.default_rng(1)
    samples = fit(pd.DataFrame({"repair": two_modes(rng, scale)})).sample(rng, DRAWS) / scale
    assert samples.min() > 0

    def cdf(y):
        return 0.3 * stats.lognorm(0.4).cdf(y) + 0.7 * stats.norm(8, 1).cdf(y)

    assert stats.kstest(samples, cdf).statistic < KOLMOGOROV
    assert np.mean((samples > 3.5) & (samples < 4.5)) < 0.01


def test_the_density_is_that_of_the_samples():
    rng = np.random.default_rng(2)
    law, grid = fit(two_modes(rng)), np.linspace(1e-3, 14, 1500)
    cumulative = integrate.cumulative_trapezoid(np.exp(law.log_prob(grid)), grid, initial=0)
    assert cumulative[-1] == pytest.approx(1, abs=0.01)
    assert stats.kstest(law.sample(rng, DRAWS), lambda y: np.interp(y, grid, cumulative)).statistic < 0.015
    assert law.log_prob(-1.0) == -np.inf
    with pytest.raises(suq.SuqError, match="takes no `given`"):
        law.sample(rng, given=1.0)


def test_constant_values_give_that_constant():
    law = fit(np.full(ROWS, 2.5))
    np.testing.assert_allclose(law.sample(np.random.default_rng(0), 100), 2.5)
    assert np.isfinite(law.log_prob(2.5))
    assert law.log_prob(2.6) == -np.inf


def test_the_latent_noise_alone_can_make_a_skewed_law():
    rng = np.random.default_rng(3)
    values = rng.exponential(size=ROWS)
    law = suq.Bootstrap(sm.VAE(components=1, positive=False), values).estimate()
    assert stats.kstest(stats.norm(1, 1).rvs(DRAWS, rng), "expon").statistic > 2 * KOLMOGOROV
    assert stats.kstest(law.sample(rng, DRAWS), "expon").statistic < KOLMOGOROV


def test_a_conditional_vae_recovers_mean_spread_and_correlation():
    rng, rows, correlation = np.random.default_rng(4), 2000, 0.6
    x, points = rng.uniform(-2, 2, rows), np.array([-1.2, 0.0, 1.2])
    noise = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], rows)
    values = np.column_stack([np.sin(x), x**2]) + (0.5 + 0.15 * x[:, None]) * noise
    draws = suq.Bootstrap(sm.ConditionalVAE(), (60 * x + 1e6, values)).draw(0, 3)
    samples = draws.estimate.sample(rng, (DRAWS, 3), given=60 * points + 1e6)

    # A smooth fit learns about a point from about the nearest tenth of the rows.
    near, spread = rows / 10, 0.5 + 0.15 * points[:, None]
    errors = samples.mean(axis=0) - np.column_stack([np.sin(points), points**2])
    assert (np.abs(errors) < 3 * spread / np.sqrt(near)).all()
    np.testing.assert_allclose(samples.std(axis=0) / spread, 1, atol=3 / np.sqrt(2 * near))
    found = [np.corrcoef(samples[:, point].T)[0, 1] for point in range(3)]
    np.testing.assert_allclose(found, correlation, atol=3 * (1 - correlation**2) / np.sqrt(near))

    assert draws.diagnostics["oob_coverage"] == pytest.approx(0.9, abs=3 * 0.3 / np.sqrt(rows))
    # The score of a normal law on its own draws is its spread over sqrt(pi).
    assert draws.diagnostics["oob_crps"] == pytest.approx(0.5 / np.sqrt(np.pi), rel=3 / np.sqrt(rows))
    assert jax.eval_shape(lambda key: draws.estimate.sample(key, given=1e6), jax.random.key(0)).shape == (2,)
    with pytest.raises(suq.SuqError, match="pass `given=`"):
        draws.estimate.sample(rng)
    with pytest.raises(suq.SuqError, match="have 2 columns"):
        draws.estimate.log_prob(np.ones(3), given=1e6)


def test_data_that_do_not_suit_are_named():
    with pytest.raises(suq.SuqError, match=r"must be above zero.* row 1"):
        sm.VAE(positive=True).prepare(np.array([1.0, 0.0]))
    with pytest.warns(suq.SuqWarning, match="both sides of zero"):
        sm.VAE().prepare(np.array([1.0, 0.0]))
    with pytest.raises(suq.SuqError, match="use ConditionalVAE"):
        fit((np.ones(5), np.ones(5)))
