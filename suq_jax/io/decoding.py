"""Which encoding a text file is in."""

import codecs
import itertools
import re
from collections.abc import Collection

from suq_jax.core.errors import SuqError, warn
from suq_jax.io.options import fold

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257"]
_CODE_PAGES = _LATIN_PAGES + [f"cp{page}" for page in (1251, 1253, 1255, 1256, 1258, 874, 932, 936, 949, 950)]
_SAMPLE_BYTES = 2**16


def find_encoding(data: bytes, name: str, declared: str | None, expect: Collection[str]) -> str:
    """An encoding in which all of `data` is valid. A code page can only be guessed, so a guess is announced."""
    marked = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    known = marked or declared or _unmarked_utf16(data[:_SAMPLE_BYTES])
    try:
        data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        line = len((data[: error.start].decode(known or "utf-8", "replace") + ".").splitlines())
        if known is None and (page := _guess_code_page(data, expect)):
            example = _non_ascii_cells(data)[0].decode(page, "replace")[:40]
            warn(
                f"{name} is not UTF-8, so it was read as {page}, in which line {line} has {example!r}. "
                "If that is wrong, give --encoding."
            )
            return page
        raise SuqError(
            f"{name}, line {line}: the byte {data[error.start]:#04x} is not valid in the encoding "
            f"{known or 'utf-8'}. Save the file as UTF-8, or give --encoding."
        ) from None
    return known or "utf-8"


def _unmarked_utf16(sample: bytes) -> str | None:
    """Digits and separators are ASCII, which in UTF-16 leaves every other byte zero."""
    even = sample[::2].count(0)
    odd = sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _non_ascii_cells(data: bytes) -> list[bytes]:
    """The first distinct cells with a byte outside ASCII: all the evidence there is for a code page."""
    rest = re.compile(rb'[^,;\t\r\n"]{0,200}')
    cells: dict[bytes, None] = {}
    end = 0
    for found in itertools.islice(re.finditer(rb"[\x80-\xff]", data), _SAMPLE_BYTES):
        if found.start() >= end:
            before = re.split(rb'[,;\t\r\n"]', data[max(end, found.start() - 40) : found.start()])[-1]
            end = found.start() + len(rest.findall(data, found.start(), found.start() + 200)[0])
            cells[before + data[found.start() : end]] = None
    return list(cells)


def _guess_code_page(data: bytes, expect: Collection[str]) -> str | None:
    from charset_normalizer import from_bytes

    sample = b" ".join(_non_ascii_cells(data))
    as_utf8 = sample.decode("utf-8", "replace")
    invalid = as_utf8.count("\ufffd")
    if sum(not character.isascii() for character in as_utf8) > 3 * invalid or b"\0" in data[:256]:
        return None  # Damaged UTF-8, or no text at all.
    pages = [page for page in _CODE_PAGES if _is_valid(data, page)]
    names = [fold(name) for name in expect if not name.isascii()]
    named = [page for page in pages if any(name in fold(sample.decode(page, "replace")) for name in names)]
    pages = named or pages
    # Japanese pages also have many ASCII letters, each after a byte from 0x80 to 0x9f.
    letters, leads = (len(re.findall(kind, sample)) for kind in (rb"[A-Za-z]", rb"[\x80-\x9f]"))
    latin = [page for page in _LATIN_PAGES if page in pages]
    if latin and letters > max(len(sample) / 3, 2 * leads):
        # Frequencies say little about a few accents. Take the commonest page that puts no signs inside words.
        inside = b"".join(re.findall(rb"(?<=[A-Za-z])[\x80-\xff]+(?=[A-Za-z])", sample))
        return min(latin, key=lambda page: sum(not character.isalpha() for character in inside.decode(page, "replace")))
    best = from_bytes(sample, cp_isolation=pages, threshold=1.0).best() if len(pages) > 1 else None
    return best.encoding if best else next(iter(pages), None)


def _is_valid(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
