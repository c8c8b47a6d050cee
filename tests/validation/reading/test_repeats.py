import numpy as np
import pandas as pd
import pytest

from suq_jax import SuqWarning
from suq_jax.validation.reading.history import read_history

RNG = np.random.default_rng(0)


def long(values):
    epoch, run = np.indices(values.shape).reshape(2, -1)
    return pd.DataFrame({"epoch": epoch, "replication": run, "wait": values.ravel()})


@pytest.mark.parametrize("values", [RNG.normal(size=(30, 6)), RNG.poisson(2.0, (30, 6))])
@pytest.mark.parametrize("copies", [2, 3])
@pytest.mark.parametrize("columns", [["epoch", "replication", "wait"], ["epoch", "wait"]])
def test_rows_that_are_listed_again_count_once(values, copies, columns):
    table = pd.concat([long(values[:, 1:])] * copies).sample(frac=1, random_state=0)
    with pytest.warns(SuqWarning, match=r"repeat an earlier row|times over"):
        history = read_history(pd.Series(values[:, 0], name="wait"), table[columns])
    np.testing.assert_array_equal(np.sort(history.simulated[:, 0]), np.sort(values[:, 1:]))


def test_two_batches_that_are_numbered_alike_both_count():
    first, second = RNG.poisson(0.5, (2, 30, 4))
    history = read_history(pd.Series(np.zeros(30), name="wait"), pd.concat([long(first), long(second)]))
    np.testing.assert_array_equal(history.simulated[:, 0], np.hstack([first, second]))


@pytest.mark.parametrize("values", [RNG.normal(size=(20, 4)), RNG.poisson(3.0, (30, 9))])
def test_the_observation_is_no_replication(values):
    with pytest.warns(SuqWarning, match=r"Replication 0.*equals the observation"):
        np.testing.assert_array_equal(read_history(values[:, 0], values).simulated[:, 0], values[:, 1:])
    with pytest.warns(SuqWarning, match="is the observation itself"):
        read_history(values[:, 0], values[:, :1])
