import jax
import jax.numpy as jnp
import numpy as np
import pytest

from suq_jax.optimization.jumps import has_jumps
from suq_jax.optimization.regions import make_region


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        (lambda x, z: x**2 + 0.5 * (z > x), True),
        (lambda x, z: 1000 + x + (z > x + 12), True),
        (lambda x, z: x + jnp.floor(500 * x + z) / 500, True),
        (lambda x, z: x - 3 * jnp.minimum(x, z), False),
        (lambda x, z: 1000 * jnp.clip(z - x, 0, 0.1) + jnp.sin(5 * x), False),
        (lambda x, z: 1e6 + jnp.sqrt(x) + jnp.exp(x / 2), False),
        (lambda x, z: x + (z > 10), False),
    ],
)
def test_jumps_are_told_from_kinks_bends_and_rounding(cost, expected):
    noise_key, segment_key = jax.random.split(jax.random.key(0))
    draws = 10 + 2 * jax.random.normal(noise_key, (1024,))
    segments = make_region((0, 20), None, None).segments(segment_key, 1024)
    assert bool(has_jumps(lambda z, x: cost(x, z), draws, *segments)) is expected


def test_a_cost_that_has_only_a_reverse_gradient():
    cost = jax.custom_vjp(lambda x: (x**2).sum())
    cost.defvjp(lambda x: ((x**2).sum(), x), lambda x, cotangent: (2 * x * cotangent,))
    assert not has_jumps(lambda _, x: cost(x), np.zeros(2), np.zeros((2, 9)), np.ones((2, 9)))
