"""Decoding: the one place where a user's file becomes text."""

import codecs
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from policyopt.errors import InputError

MAX_BYTES = 100_000_000
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp1255", "cp1256", "cp932", "cp936", "cp949")
MIXED = "UTF-8 with stray bytes"
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_STRAY = re.compile("[\udc80-\udcff]")  # how the error handler "surrogateescape" keeps a byte that is not UTF-8
_BINARY = re.compile(b"[\x01-\x08\x0e-\x19]")


@dataclass(frozen=True)
class Decoded:
    """A file's text, and the encoding that was guessed for it: empty if the file or the user settled that."""

    text: str
    guess: str = ""


def read_bytes(path: Path, most: int = MAX_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            data = b"" if size > most else file.read(most + 1)
    except OSError as error:
        raise InputError(f"cannot read this file: {error.strerror}", source=str(path)) from None
    if max(size, len(data)) > most:
        raise InputError(f"this file is too large; it may have at most {most // 1_000_000} MB", source=str(path))
    return data


def read_text(path: Path, most: int = MAX_BYTES) -> str:
    return decode(read_bytes(path, most), str(path)).text


def decode(data: bytes, source: str, encoding: str = "", names: Sequence[str] = ()) -> Decoded:
    """Decode as Unicode where the bytes say so, and otherwise by the first Windows code page that spells the `names`.

    Digits, dashes and separators are the same in all of those pages, so the choice cannot change a number.
    """
    encoding = encoding or _declared_encoding(data)
    if not encoding and b"\0" in data:
        if _BINARY.search(data[:100_000]) or not data.strip(b"\0"):
            raise InputError("this is not text, nor any format that policyopt reads", source=source)
        data = data.replace(b"\0", b"")  # the padding of a fixed-width export
    try:
        return Decoded(data.decode(encoding or "utf-8").removeprefix("\ufeff"))
    except LookupError:
        raise InputError(f'there is no encoding "{encoding}"', source=source) from None
    except UnicodeError:
        guessed = None if encoding else _guess(data, names)
    if guessed is None:
        message = f"cannot read this as {encoding or 'text'}; save it as UTF-8, or give its `encoding`"
        raise InputError(message, source=source)
    return guessed


def _declared_encoding(data: bytes) -> str:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    head = data[:200]
    if head.count(0) > len(head) / 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return ""


def _guess(data: bytes, names: Sequence[str]) -> Decoded | None:
    wanted = [name.casefold() for name in names if not name.isascii()]
    first = None
    for page in (MIXED, *CODE_PAGES):
        try:
            text = _mostly_utf8(data) if page == MIXED else data.decode(page)
        except UnicodeError:
            continue
        if all(name in text.casefold() for name in wanted):
            return Decoded(text, page)
        first = first or Decoded(text, page)
    return first


def _mostly_utf8(data: bytes) -> str:
    """Decode UTF-8 in which a few letters were pasted from the Western code page."""
    text = data.decode("utf-8", "surrogateescape")
    strays = len(text.encode("utf-8", "replace")) - len(text.encode("utf-8", "ignore"))
    sound = len(text) - len(text.encode("ascii", "ignore")) - strays
    if sound < strays:
        raise UnicodeError
    mended = _STRAY.sub(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    return mended.removeprefix("\ufeff")


def folded(name: object) -> str:
    """A name case-folded for comparison: in lower case, without accents, and with a space for each _."""
    letters = unicodedata.normalize("NFKD", str(name).casefold().replace("_", " "))
    return " ".join("".join(letter for letter in letters if not unicodedata.combining(letter)).split())


def title_words(title: str) -> str:
    """A title as folded words, however they were joined.

    >>> title_words("dateRep"), title_words("MMWR_WEEK"), title_words("week.ending")
    ('date rep', 'mmwr week', 'week ending')
    """
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z])|[-./]", " ", title))
