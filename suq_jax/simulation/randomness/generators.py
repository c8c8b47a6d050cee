"""Generators other than a replication's own: the global ones of `random` and NumPy, and those that a model makes."""

import contextlib
import hashlib
import random
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import NamedTuple

import numpy as np

_MERSENNE_WORDS = 624
"""The position of a Mersenne Twister that has been seeded and not yet drawn from."""
_LOOKAHEAD_BYTES = 2**20
_MATCH_BYTES = 16
_MARK = 2_718_281_828
_FIRST_DRAWS = (random.Random(_MARK).random(), np.random.RandomState(_MARK).random())
_SEEDED_BY_ARRAY = 0x80000000
_SEEDING_MULTIPLIER = 1812433253
"""A Twister that is seeded with an array starts with the first; one seeded with a number spreads it by the second."""
_SEEDERS = frozenset({"key", "PRNGKey", "manual_seed", "set_seed"})
"""Functions of JAX, PyTorch and TensorFlow that take a `seed`."""


def seed_globals(stream: object) -> None:
    """Seed both global generators from what identifies a stream, apart from each other and from the stream itself."""
    digest = hashlib.blake2s(repr(stream).encode()).digest()
    random.seed(int.from_bytes(digest[:16], "little"))
    np.random.seed(np.frombuffer(digest[16:], "<u4"))  # noqa: NPY002


def mark_globals() -> Callable[[], bool]:
    """A quick test of whether nothing has drawn from the global generators since. It reseeds them."""
    random.seed(_MARK)
    np.random.seed(_MARK)  # noqa: NPY002
    return lambda: (random.random(), np.random.random()) == _FIRST_DRAWS  # noqa: NPY002


class Globals(NamedTuple):
    """The states of the global generators."""

    python: tuple[int, ...]
    numpy: tuple[int, ...]
    """Each is the Twister's words, and then its position among them. Empty if NumPy's is of another kind."""

    @classmethod
    def now(cls) -> "Globals":
        state = np.random.get_state(legacy=False)["state"]  # noqa: NPY002
        return cls(random.getstate()[1], (*state["key"].tolist(), state["pos"]) if "pos" in state else ())

    def are_freshly_seeded(self) -> bool:
        return all(map(_is_fresh, self))

    def drawn_since(self, before: "Globals") -> "Globals":
        """Only the states of the generators that have been drawn from. Seeding alone does not count."""
        pairs = zip(self, before, strict=True)
        return Globals(*(new if new != old and not _is_fresh(new) else () for new, old in pairs))

    def share_a_seed(self, other: "Globals") -> bool:
        """Whether, for either generator, one of the two states leads to the other."""
        for states in zip(self, other, strict=True):
            if all(states):
                one, another = map(_next_bytes, states)
                if one[:_MATCH_BYTES] in another or another[:_MATCH_BYTES] in one:
                    return True
        return False


def _is_fresh(state: tuple[int, ...]) -> bool:
    """The position alone does not tell, since it comes round again every 624 words."""
    if state[-1:] != (_MERSENNE_WORDS,):
        return False
    first, second = state[:2]
    return first == _SEEDED_BY_ARRAY or second == (_SEEDING_MULTIPLIER * (first ^ first >> 30) + 1) % 2**32


def _next_bytes(state: tuple[int, ...]) -> bytes:
    generator = random.Random()
    generator.setstate((random.Random.VERSION, state, None))
    return generator.randbytes(_LOOKAHEAD_BYTES)


@contextlib.contextmanager
def restoring_globals() -> Iterator[None]:
    python = random.getstate()
    numpy = np.random.get_state(legacy=False)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002


@contextlib.contextmanager
def recording_seeds(*, enabled: bool = True) -> Iterator[set[str]]:
    """The seeds of the generators that this thread makes within the block. None is seen while a profiler runs."""
    seeds: set[str] = set()

    def record(frame: FrameType, event: str, _: object) -> None:
        if event == "call" and (seed := _seed_given_to(frame)) is not None:
            seeds.add(repr(seed))

    if not enabled or sys.getprofile() is not None:
        yield seeds
        return
    modules = len(sys.modules)
    sys.setprofile(record)
    try:
        yield seeds
    finally:
        sys.setprofile(None)
    if len(sys.modules) > modules:
        seeds.clear()  # Libraries make generators as they are imported.


def _seed_given_to(frame: FrameType) -> object:
    name = frame.f_code.co_name
    if frame.f_code is random.Random.seed.__code__:
        is_global = frame.f_locals["self"] is random.seed.__self__  # type: ignore[attr-defined]
        return None if is_global else frame.f_locals["a"]
    if name == "inner":
        # NumPy's generators are compiled, but each calls its SeedSequence through `errstate`'s Python wrapper.
        arguments = frame.f_locals.get("args")
        if isinstance(arguments, tuple) and arguments and isinstance(arguments[0], np.random.SeedSequence):
            return arguments[0].entropy, arguments[0].spawn_key
    if name in _SEEDERS and isinstance(seed := frame.f_locals.get("seed"), int | np.integer):
        return seed
    return None
