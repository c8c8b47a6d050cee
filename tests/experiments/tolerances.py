"""Comparisons that a right library passes with any seed: each fails by chance less than once in 100,000 times."""

import numpy as np
from scipy import stats

CHANCE = 1e-5


def deviations(comparisons=1):
    """How many standard errors some one of so many normal estimates strays by, with probability `CHANCE`."""
    return stats.norm.isf(CHANCE / 2 / comparisons)


def assert_near(found, expected, error):
    """`found` is about normal around `expected`, with the standard error `error`. Arrays are compared by element."""
    found, expected, error = np.broadcast_arrays(found, expected, error)
    allowed = deviations(found.size) * error
    assert np.all(np.abs(found - expected) <= allowed), f"found {found}, expected {expected} ± {allowed}"


def assert_rate(events, *, at_least=0.0, at_most=1.0):
    """Independent `events` occur with a probability between the bounds, by the exact binomial tails.

    A bound may be an array, with a probability for each event: their count varies less than a binomial's.
    """
    count = np.sum(events)
    trials = np.size(events)
    fewest = stats.binom.ppf(CHANCE / 2, trials, np.mean(at_least))
    most = stats.binom.isf(CHANCE / 2, trials, np.mean(at_most))
    assert fewest > 0 or most < trials, f"no outcome of {trials} trials would fail this check"
    assert fewest <= count <= most, f"{count} of {trials} occurred, expected {fewest:g} to {most:g}"


def assert_same_rates(found, trials, published, published_trials):
    """Two studies' rates agree, element by element, by Fisher's exact test."""
    ours = np.round(np.multiply(found, trials))
    both = ours + np.round(np.multiply(published, published_trials))
    law = stats.hypergeom(trials + published_trials, both, trials)
    tails = np.minimum(law.cdf(ours), law.sf(ours - 1))
    assert tails.min() > CHANCE / 2 / tails.size, f"found {found}, published {published}"


def standard_error(values):
    """Of the mean along the first axis."""
    return np.std(values, axis=0, ddof=1) / np.sqrt(len(values))
