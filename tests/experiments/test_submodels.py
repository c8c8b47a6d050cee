"""The experiments on resampling schemes, posteriors and neural submodels."""

import numpy as np
from scipy import stats

from experiments import block_bootstrap, family_averaging, neural_accuracy, posterior_accuracy
from tests.experiments.tolerances import CHANCE, assert_near, deviations


def test_block_bootstrap():
    widths = block_bootstrap.main(quick=True)
    correlation = block_bootstrap.CORRELATION
    count = block_bootstrap.OBSERVATIONS
    unit = 2 * stats.norm.ppf(0.95) / np.sqrt(count)
    # Rows see the marginal variance, and blocks the long-run variance.
    expected = {"Rows": unit / np.sqrt(1 - correlation**2)}
    expected |= dict.fromkeys(["MovingBlocks", "StationaryBlocks"], unit / (1 - correlation))
    for scheme, found in widths.items():
        # A log standard deviation from n values has the variance 1 / 2n. Its quantiles have twice that. Here the
        # values are 64 resamples, and the series' blocks of about 25 (or its rows, of which one in 3 counts).
        blocks = count / (3 if scheme == "Rows" else 25)
        error = np.sqrt(1 / 64 + 1 / (2 * blocks))
        assert_near(np.log(found / expected[scheme]).mean(), 0, error / np.sqrt(len(found)))


def test_family_averaging():
    label = "LogNormal, sigma 1"
    figures = family_averaging.main(quick=True)[label]
    np.testing.assert_allclose(figures["weights"].sum(axis=1), 1, rtol=1e-5)
    assert figures["weights"].mean().idxmax() == "LogNormal"

    logs = np.log(figures["percentiles"])
    observations = family_averaging.OBSERVATIONS
    spread = np.sqrt((1 + stats.norm.ppf(0.99) ** 2 / 2) / observations)  # Of mu + 2.33 sigma, fitted.
    assert_near(logs.mean(axis=1), np.log(family_averaging.TRUTHS[label][1].ppf(0.99)), spread)
    assert_near(logs.std(axis=1) / spread, 1, np.sqrt(1 / (2 * logs.shape[1]) + 1 / (2 * observations)))


def test_posterior_accuracy():
    figures = posterior_accuracy.main(quick=True)
    count = figures["instances"]
    conjugate = figures["conjugate"]
    assert len(conjugate) == 3
    assert_near(conjugate["mean error"], 0, count**-0.5)
    assert_near(conjugate["ratio"], 1, (2 * count) ** -0.5)
    assert conjugate["distance"].max() < stats.kstwo.isf(CHANCE, count)

    process = figures["process"].loc[2.5]
    assert process["estimate error"] < 0.01  # Both are exact, but for float32. The noise is 0.1.
    assert process["mean error"] < deviations(50) * count**-0.5
    assert np.abs(process[["least ratio", "greatest ratio"]] - 1).max() < deviations(50) * (2 * count) ** -0.5


def test_neural_accuracy():
    table = neural_accuracy.main(quick=True)["generative"].loc["VAE"]
    rows = 2 * neural_accuracy.ROWS
    # The errors of the data's own figures: a share of 0.3, the mean of that mode, and the mean of both.
    errors = np.sqrt([0.3 * 0.7 / rows, 0.5**2 / (0.3 * rows), 1.97**2 / rows])
    assert_near(table["Mean estimate"], table["True"], errors)
