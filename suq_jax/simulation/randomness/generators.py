"""Generators other than a replication's own: the global ones of `random` and NumPy, and those that a model makes."""

import contextlib
import hashlib
import random
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import NamedTuple

import numpy as np

_MERSENNE_WORDS = 624
"""The position of a Mersenne Twister that has been seeded and not yet drawn from."""
_LOOKAHEAD_BYTES = 2**20
_MATCH_BYTES = 16
_MARK = 2_718_281_828
_FIRST_DRAWS = (random.Random(_MARK).random(), np.random.RandomState(_MARK).random())
_MAKERS = frozenset(
    {"default_rng", "RandomState", "Random", "SeedSequence", "PCG64", "MT19937", "Philox"}
    | {"seed", "manual_seed", "set_seed", "rvs"}
)
"""The names by which code makes or seeds a generator."""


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
        return all(state[-1:] == (_MERSENNE_WORDS,) for state in self)

    def drawn_since(self, before: "Globals") -> "Globals":
        """Only the states of the generators that have been drawn from. Seeding alone does not count."""
        pairs = zip(self, before, strict=True)
        return Globals(*(new if new != old and new[-1:] != (_MERSENNE_WORDS,) else () for new, old in pairs))

    def share_a_seed(self, other: "Globals") -> bool:
        """Whether, for either generator, one of the two states leads to the other."""
        for states in zip(self, other, strict=True):
            if all(states):
                one, another = map(_next_bytes, states)
                if one[:_MATCH_BYTES] in another or another[:_MATCH_BYTES] in one:
                    return True
        return False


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
def recording_code(*, enabled: bool) -> Iterator[set[CodeType]]:
    """The Python functions that this thread calls within the block. None is seen while a profiler runs."""
    called: set[CodeType] = set()

    def record(frame: FrameType, event: str, _: object) -> None:
        if event == "call":
            called.add(frame.f_code)

    if not enabled or sys.getprofile() is not None:
        yield called
        return
    sys.setprofile(record)
    try:
        yield called
    finally:
        sys.setprofile(None)


def makes_a_generator(code: CodeType, *, keys: bool = True) -> bool:
    """Most generators are compiled code that cannot be watched, so they are known by the names that lead to them."""
    if code.co_filename.startswith("<frozen") or code.co_name == "<module>":
        return False
    makes_key = "PRNGKey" in code.co_names or {"random", "key"} <= set(code.co_names)
    return not _MAKERS.isdisjoint(code.co_names) or (keys and makes_key)
