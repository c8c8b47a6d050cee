"""256 bootstrap refits of a multinomial logistic regression, against a scikit-learn loop on every core."""

import joblib
import numpy as np
from sklearn.preprocessing import StandardScaler

from experiments.benchmarks import harness
from experiments.common.scikit_peers import scikit_logistic
from suq_jax import submodels as sm
from suq_jax.core.keys import as_key
from suq_jax.core.pytree import take
from suq_jax.submodels.resampling.bootstrap import resampling_weights

FEATURES = 5
CLASSES = 3
PENALTY = 0.01


def routing_data(rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(rows, FEATURES))
    utilities = features @ rng.normal(size=(FEATURES, CLASSES)) + rng.gumbel(size=(rows, CLASSES))
    return features, utilities.argmax(axis=1)


def peer_refits(features: np.ndarray, labels: np.ndarray, resamples: np.ndarray) -> list[tuple]:
    """The same work as ours: a fit to each resample, and its hits on the rows left out."""
    standard = StandardScaler().fit_transform(features)
    fits = []
    for counts in resamples:
        used = counts > 0
        model = scikit_logistic(PENALTY).fit(standard[used], labels[used], sample_weight=counts[used])
        fits.append((model, (model.predict(standard[~used]) == labels[~used]).sum()))
    return fits


def compare(rows: int, refits: int) -> None:
    features, labels = routing_data(rows)
    submodel = sm.Bootstrap(sm.Logistic(penalty=PENALTY), (features, labels))
    ours = harness.measure(lambda: submodel.draw(0, refits), repeats=5)

    resamples = resampling_weights(submodel, as_key(0), refits)
    # One share of the loop for each core, in worker processes that stay up between the repeats.
    shares = np.array_split(resamples, min(joblib.cpu_count(), refits // 8))
    with joblib.Parallel(len(shares)) as parallel:
        peer = harness.measure(lambda: parallel(joblib.delayed(peer_refits)(features, labels, s) for s in shares))
    models, hits = zip(*(fit for share in peer.value for fit in share), strict=True)

    standard = StandardScaler().fit_transform(features)
    gap = max(
        np.abs(take(ours.value.instances, index).probabilities(features) - model.predict_proba(standard)).max()
        for index, model in enumerate(models)
    )
    if gap > 0.01:
        raise RuntimeError(f"The two sides disagree: their probabilities differ by up to {gap:.3g}.")
    harness.compare(f"Logistic, {refits} refits of {rows:,} rows", ours, "scikit-learn loop", peer.warm)
    print(
        f"  Out-of-bag accuracy {ours.value.diagnostics['oob_accuracy']:.4f} against "
        f"{sum(hits) / (resamples == 0).sum():.4f}; probabilities differ by at most {gap:.1g}."
    )


def main(quick: bool) -> None:
    for rows in (200,) if quick else (500, 2_000, 10_000):
        compare(rows, 8 if quick else 256)
