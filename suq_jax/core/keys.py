"""Random keys: what users may pass as `key`, and separate streams for separate purposes."""

import hashlib
import numbers
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from suq_jax.core.errors import SuqError

KeyLike: TypeAlias = int | jax.Array


def as_key(key: object) -> jax.Array:
    """A typed JAX key from an int, a typed key or a raw `PRNGKey`."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not 0 <= int(key) < 2**64:
            raise SuqError(f"An integer `key` must lie between 0 and 2**64 - 1, not {key}.")
        # `jax.random.key` drops the high word unless x64 is on, which would make distinct seeds collide.
        words = np.array(divmod(int(key), 2**32), np.uint32)
        return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return jnp.asarray(key)
        if key.shape == (2,) and key.dtype == np.uint32:
            return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
    raise SuqError(f"`key` must be an int or a single JAX key, not {key!r}.")


def stream(key: jax.Array, purpose: str) -> jax.Array:
    """The key for one named purpose, so that adding a purpose never disturbs the others."""
    digest = hashlib.blake2s(purpose.encode(), digest_size=4).digest()
    return jax.random.fold_in(key, np.uint32(int.from_bytes(digest, "little")))


def numpy_generator(key: jax.Array) -> np.random.Generator:
    """A NumPy generator determined by `key`, for work that is done on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
