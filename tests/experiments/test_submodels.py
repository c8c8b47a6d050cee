"""The experiments on resampling schemes, posteriors and neural submodels."""

import numpy as np
from scipy import stats

from experiments import (
    bayesian_networks,
    block_bootstrap,
    family_averaging,
    input_checks,
    neural_accuracy,
    posterior_accuracy,
    surrogate_checks,
)
from tests.experiments.tolerances import CHANCE, assert_near, assert_rate, deviations


def test_block_bootstrap():
    figures = block_bootstrap.main(quick=True).query("scheme != 'Rows' and rule == 'default'")
    # Blocks chosen column by column cover the total of the hourly counts under half of the time.
    for _, series in figures.query("model in ['AR(1)', 'Hourly counts']").groupby(["model", "scheme"]):
        assert_rate(series["covered"], at_least=0.85)
    hourly = figures.query("model == 'Hourly counts'")
    assert_rate(hourly.query("scheme == 'MovingBlocks'")["length"] >= 30, at_least=0.9)


def test_input_checks():
    figures = input_checks.main(quick=True)
    assert_rate(np.ravel(list(figures["right"].values())), at_most=0.001)
    assert figures["wrong"]["Exponential for Normal(10, 1)"].all()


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


def test_bayesian_networks():
    figures = bayesian_networks.main(quick=True)["spreads"]
    of_mean = figures.query("KPI == 'mean'")
    error = 0.5 / np.sqrt(300)  # that of the mean of the noise
    assert_near(of_mean["spread"] / error, 1, np.sqrt(1 / (2 * 64) + 1 / 300))
    assert_near(of_mean["error"], 0, 1.1 * error)


def test_surrogate_checks():
    figures = surrogate_checks.main(quick=True)["overfitting"]
    assert figures["overfits"].tolist() == [True] * 3 + [False] * 3
    assert not figures["extrapolates"].any()
