"""256 bootstrap refits of a 128-unit classifier, against loops over scikit-learn's on every core."""

import functools
import math
import warnings

import joblib
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler

import suq_jax as suq
from experiments.benchmarks.harness import compare, measure
from experiments.common.routing_rule import routing_decisions
from suq_jax import submodels as sm
from suq_jax.core.pytree import take

EQUAL_ACCURACY = 0.002


def refit_in_scikit_learn(data, settings, seed):
    features, labels = data
    rows = np.random.default_rng(seed).integers(0, len(labels), len(labels))
    scaler = StandardScaler().fit(features[rows])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        network = MLPClassifier((128,), random_state=seed, **settings)
        return scaler, network.fit(scaler.transform(features[rows]).astype(np.float32), labels[rows])


def main(quick: bool) -> None:
    rows, refits, steps = (256, 4, 40) if quick else (2048, 256, 1000)
    rng = np.random.default_rng(0)
    data = routing_decisions(rng, rows)
    features, labels = routing_decisions(rng, 5000)
    learner = sm.MLPClassifier(128, steps=steps, retrains=0)  # The peer makes no further fits either.
    ours = measure(lambda: suq.Bootstrap(learner, data).draw(0, refits).instances)
    accuracy = np.mean([take(ours.value, index)(features) == labels for index in range(refits)])

    # The peer's time is that of a few refits on each core, scaled up. Starting its workers is not counted.
    timed = joblib.cpu_count() * (1 if quick else 8)
    with joblib.Parallel(n_jobs=-1) as pool:

        def peer(settings):
            refit = joblib.delayed(functools.partial(refit_in_scikit_learn, data, settings))
            timing = measure(lambda: pool(map(refit, range(timed))), repeats=0)
            scores = [network.score(scaler.transform(features), labels) for scaler, network in timing.value]
            return timing.warm * refits / timed, np.mean(scores)

        def report(name, seconds, reached):
            label = f"{refits} refits on {rows} rows, accuracy {accuracy:.4f} on new rows"
            compare(label, ours, f"scikit-learn {name}, accuracy {reached:.4f}", seconds)

        peer({"max_iter": 1})
        epochs = round(steps * learner.batch_size / rows)
        hurried = {"learning_rate_init": learner.learning_rate, "n_iter_no_change": np.inf}
        report(
            "on the same steps and batches", *peer({**hurried, "batch_size": learner.batch_size, "max_iter": epochs})
        )
        epochs = max(1, epochs // 2)
        while (found := peer({**hurried, "max_iter": epochs}))[1] < accuracy - EQUAL_ACCURACY and epochs < 128:
            epochs = math.ceil(1.4 * epochs)
        report(f"on its cheaper batches of 200, stopped at {epochs} epochs to match our accuracy", *found)
        report("at its defaults", *peer({}))
