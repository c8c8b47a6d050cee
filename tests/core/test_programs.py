import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from suq_jax.core.programs import peak_bytes, thread_guard


@pytest.mark.parametrize(
    ("function", "guarded"),
    [(jnp.linalg.inv, True), (jnp.linalg.cholesky, True), (jnp.linalg.pinv, True), (lambda a: a @ a, False)],
)
def test_only_programs_that_call_lapack_take_turns(function, guarded):
    guard = thread_guard(jax.make_jaxpr(lambda a: jax.lax.map(function, a))(jnp.ones((2, 3, 3))))
    assert isinstance(guard, contextlib.nullcontext) != guarded


def test_memory_counts_the_arrays_that_are_alive_together():
    def chain(x):
        for _ in range(50):
            x = jnp.sin(x)
        return x.sum()

    def outer_product_in_a_loop(x):
        return jax.lax.map(lambda scale: (scale * jnp.outer(x, x)).sum(), jnp.ones(3))

    vector = jnp.ones(1000, jnp.float32)
    assert peak_bytes(jax.make_jaxpr(chain)(vector)) == 2 * 4000
    assert peak_bytes(jax.make_jaxpr(outer_product_in_a_loop)(vector)) >= 4_000_000


SOLVING_SCRIPT = """
import jax, jax.numpy as jnp, suq_jax as suq
def simulator(key, models):
    return jnp.linalg.solve(20 * jnp.eye(20) + jax.random.uniform(key, (20, 20)), jnp.ones(20))[0]
suq.simulate(simulator, {}, key=0, replications=100_000, batch_size=512)
"""


def test_a_simulator_that_solves_linear_systems_does_not_deadlock():
    subprocess.run([sys.executable, "-c", SOLVING_SCRIPT], check=True, timeout=300)
