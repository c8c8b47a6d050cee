"""Marks that a trace can carry, so that its calls of surrogates can be counted. See `simulation.extrapolation`.

They are JAX's own named identities, and are made only while a simulator is traced to be watched.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import ArrayLike

CALLS = "suq: calls"
"""Marks an array with a code for each call. Where the calls are counted, it gives -1 for one that is singled out."""
BEGIN = "suq: count where"
END = "suq: count as before"

_watching = contextvars.ContextVar("watching", default=False)


@contextlib.contextmanager
def watching() -> Iterator[None]:
    token = _watching.set(True)
    try:
        yield
    finally:
        _watching.reset(token)


def marked(value: ArrayLike, mark: str) -> jax.Array:
    return checkpoint_name(jnp.asarray(value), mark)


@contextlib.contextmanager
def answers_used_where(condition: ArrayLike) -> Iterator[None]:
    """For an event loop that asks its rules at every step, and discards most answers. Those calls are not counted."""
    if _watching.get():
        marked(condition, BEGIN)
    yield
    if _watching.get():
        marked(condition, END)
