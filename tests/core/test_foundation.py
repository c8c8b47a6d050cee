import jax
import jax.numpy as jnp
import numpy as np
import pytest

import suq_jax as suq
from suq_jax.core.errors import warn
from suq_jax.core.keys import as_key


def test_every_form_of_a_key_names_the_same_stream():
    forms = [7, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7)]
    assert {tuple(jax.random.key_data(as_key(form)).tolist()) for form in forms} == {(0, 7)}


def test_seeds_that_differ_above_32_bits_stay_apart():
    assert as_key(2**32 + 7) != as_key(7)


@pytest.mark.parametrize("key", [None, 0.5, True, -1, "0", np.arange(3)])
def test_bad_keys(key):
    with pytest.raises(suq.SuqError, match="key"):
        as_key(key)


def test_require_raises_in_plain_code_and_poisons_under_the_users_own_transformation():
    with pytest.raises(suq.SuqError, match="too small"):
        suq.require(False, "too small", 1.0)
    values = jax.vmap(lambda x: suq.require(x > 0, "too small", x))(jnp.array([2.0, -1.0]))
    np.testing.assert_array_equal(values, [2.0, np.nan])


def test_warnings_point_at_the_caller():
    with pytest.warns(suq.SuqWarning) as caught:
        warn("look")
    assert caught[0].filename == __file__
