"""The one place where a user's file becomes text."""

import codecs
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from policyopt.errors import InputError

MAX_BYTES = 100_000_000
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp1255", "cp1256", "cp932", "cp936", "cp949")
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def read_bytes(path: Path, most: int = MAX_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            data = b"" if (size := path.stat().st_size) > most else file.read(most + 1)
    except OSError as error:
        raise InputError(f"cannot read this file: {error.strerror}", source=str(path)) from None
    if max(size, len(data)) > most:
        raise InputError(f"such a file may have at most {most // 1_000_000} MB", source=str(path))
    return data


def read_text(path: Path, most: int = MAX_BYTES) -> str:
    return decoded(read_bytes(path, most), str(path))


def decoded(data: bytes, source: str, encoding: str = "", names: Sequence[str] = ()) -> str:
    """Unicode where the bytes say so, and otherwise the first Windows code page in which the wanted `names` appear.

    Digits, dashes and separators are the same in all of those pages, so the choice cannot change a number.
    """
    encoding = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), "")
    if not encoding and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    if not encoding and b"\0" in data:
        raise InputError("this is neither text nor an .xlsx workbook; save it as one of those", source=source)
    first = None
    for page in [encoding] if encoding else ("utf-8", *CODE_PAGES):
        try:
            text = data.decode(page).removeprefix("\ufeff")
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f'there is no encoding "{encoding}"', source=source) from None
        if page in (encoding, "utf-8") or all(
            name.casefold() in text.casefold() for name in names if not name.isascii()
        ):
            return text
        first = text if first is None else first
    if first is None:
        raise InputError(
            f"cannot read this as {encoding or 'text'}; save it as UTF-8, or give its `encoding`", source=source
        )
    return first


def folded(name: object) -> str:
    """A name without its case, its accents, or the difference between a space and _."""
    letters = unicodedata.normalize("NFKD", str(name).casefold().replace("_", " "))
    return " ".join("".join(letter for letter in letters if not unicodedata.combining(letter)).split())
