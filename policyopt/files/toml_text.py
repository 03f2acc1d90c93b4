"""Read TOML as people type and paste it, or quote the line at fault and name the cause."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path

from policyopt.errors import InputError
from policyopt.notices import Notice
from policyopt.problem.section import Document, shown
from policyopt.tables.text import MIXED, Decoded, decode, read_bytes

FORMAT = 1
MAX_BYTES = 5_000_000
MAX_NESTING = 20
MAX_EXPLAINED_LENGTH = 2_000  # characters in a line
_STRING_OR_COMMENT = re.compile(r'''"""(?s:.*?)"""|\'\'\'(?s:.*?)\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*''')
_ODD_SPACES = dict.fromkeys(map(ord, "\u00a0\u2002\u2003\u2007\u2009\u202f\u3000"), " ")
_ODD_SPACES |= dict.fromkeys(map(ord, "\u200b\u2060\ufeff"), "")
_CURLY = "\u201c\u201d\u201e\u2018\u2019\u00ab\u00bb"
# What is left when UTF-8 has been read as the Western code page, or when a letter was lost.
_GARBLED = re.compile("\ufffd|[\u00c2\u00c3][\u00a1-\u00bf]|\u00e2\u20ac|[\u00d0\u00d1][\u00a1-\u00bf][\u00d0\u00d1]")


@dataclass(frozen=True)
class TomlFile:
    """A file's document, and any doubts about its text."""

    document: Document
    warnings: tuple[Notice, ...]


def read_toml(path: Path) -> TomlFile:
    """Read a problem, a model or a price list, and check its `format`."""
    decoded = decode(read_bytes(path, MAX_BYTES), str(path))
    text = re.sub(r"\r\n?", "\n", decoded.text).rstrip("\x1a")
    document = _parsed(text, str(path))
    _check_format(document.pop("format", None), text, str(path))
    return TomlFile(document, _encoding_warnings(Decoded(text, decoded.guess), path))


def _parsed(text: str, source: str) -> Document:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            text = _without_paste_marks(text)
            return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"tables and lists may be nested at most {MAX_NESTING} deep", source=source) from None
    except ValueError as error:
        raise _syntax_error(str(error), text, source) from None


def _without_paste_marks(text: str) -> str:
    """The text without a code fence, and with plain spaces outside its strings. Each line keeps its number."""
    text = re.sub(r"(?m)^[ \t]*(?:```|~~~)\w*[ \t]*$", "", text)
    pieces = []
    done = 0
    for kept in _STRING_OR_COMMENT.finditer(text):
        pieces += [text[done : kept.start()].translate(_ODD_SPACES), kept[0]]
        done = kept.end()
    return "".join(pieces) + text[done:].translate(_ODD_SPACES)


def _syntax_error(error_text: str, text: str, source: str) -> InputError:
    lines = text.split("\n")
    place = re.search(r" \(at (?:line (\d+), column (\d+)|end of document)\)", error_text)
    if place and place[1]:
        number = int(place[1])
        column = int(place[2]) - 1
    else:
        number = len(text.rstrip().split("\n"))
        column = len(lines[number - 1])
    error_text = error_text[: place.start()] if place else error_text
    line = lines[number - 1]
    before = next((one for one in reversed(lines[: number - 1]) if one.split("#")[0].strip()), "")
    cause = _cause(error_text, line, column, before) if len(line) <= MAX_EXPLAINED_LENGTH else ""
    cause = cause or error_text[:1].lower() + error_text[1:]
    return InputError(f"this is not valid TOML: {cause}\n    {_quoted(line, column)}", f"line {number}", source)


def _quoted(line: str, column: int = 0) -> str:
    begin = max(column - 100, 0)
    excerpt = ("..." if begin else "") + line[begin : begin + 160].strip()
    return "".join(letter if letter.isprintable() else " " for letter in excerpt)


def _cause(error_text: str, line: str, column: int, before: str) -> str:
    """The likely reason for the parser's error; empty if none is known. `before` is the line above."""
    bare = _STRING_OR_COMMENT.sub(lambda kept: (" " if kept[0][0] == "#" else "\0") * len(kept[0]), line)
    if any(quote in bare for quote in _CURLY):
        return 'the quotes are curly, as a word processor makes them; retype them as "straight" ones'
    if "\\" in line and re.search("scape|hex", error_text):
        return "a \\ in double quotes begins an escape; write a Windows path with / or in 'single quotes'"
    if re.search("overwrite|twice|Duplicate|redefine|immutable", error_text):
        return "this key or table has been stated already; state each once"
    if '"' in bare or ("'" in bare and "=" in bare):
        return "a quote is opened and not closed"
    if bare.lstrip().startswith(("//", ";", "%", "--")):
        return "a comment begins with #"
    if "Unclosed array" in error_text and not bare[:column].strip():
        missing = "a ]" if re.match(r"\s*(?:\[\w|\w+ *=|$)", bare) else "a comma"
        return f"{missing} is missing at the end of the line above, {_quoted(before)}"
    if re.match(r"\s*[\w.]+\s*:", bare):
        return "write = between a key and its value, not :"
    for key in re.finditer(r"(?:^|[{,\[.])\s*([^\s=,{}\[\].\0][^=,{}\[\].\0]*?)\s*(?=[=.]|\]\s*$)", bare):
        if (
            key.start() <= column <= key.end() + 1
            and not re.fullmatch(r"[A-Za-z0-9_-]+", key[1])
            and _is_key(bare, key)
        ):
            if " " in key[1]:
                return f"a name cannot contain spaces; write {key[1].replace(' ', '_')}"
            return f'a key with letters beyond a to z needs quotes; write "{key[1]}"'
    if bare.count("{") > bare.count("}") and column >= len(bare.rstrip()):
        return "a table in { } must end on the line where it begins"
    return _value_cause(bare, column)


def _is_key(bare: str, key: re.Match[str]) -> bool:
    return bare[key.end() :].startswith("=") or "=" not in bare[: key.end()]


def _value_cause(bare: str, column: int) -> str:
    """What is wrong with the value in which the parser stopped. Strings are masked in `bare`."""
    begin = bare.rfind("=", 0, column + 1) + 1
    if grouped := re.search(r"(?<![\d.])[1-9]\d{0,2}(?:[, ']\d{3})+(?![\d])", bare[begin : column + 20]):
        return f"the only thousands separator in a number is _; write {re.sub(r'[^0-9]', '_', grouped[0])}"
    if comma := re.match(r"\s*(-?\d+),(\d+)", bare[begin:]):
        return f"a number needs a decimal point, not a comma; write {comma[1]}.{comma[2]}"
    begin = max(bare.rfind(mark, 0, column) for mark in "=[,") + 1
    value = re.match(r"(?:\([^()]*\)|[^,\]}])*", bare[begin:])
    text = value[0].strip() if value else ""
    if not begin:
        return "" if "=" in bare or "[" in bare else "a line must be a key = value, a [table] or a # comment"
    if not text:
        return "a value is missing" if "=" in bare else ""
    if "\0" in text:
        return "a comma is missing, or there is a quote within the quotes"
    if text.lower() in ("true", "false"):
        return f"true and false must be in lower case; write {text.lower()}"
    if percent := re.fullmatch(r"(-?\d*\.?\d+) ?%", text):
        return f"a number cannot have a % sign; write {float(percent[1]) / 100:.10g}"
    if re.match("[\u2212\u2013\u2014]", text):
        return f"the minus is a typographic dash; write -{text[1:]}"
    if re.fullmatch(r"-?(?:\.\d+|\d+\.|0\d+)", text):
        return f"a number needs a digit on both sides of its point, and no leading 0; write {float(text):g}"
    if re.fullmatch(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d{4}[-/.]\d\d?[-/.]\d\d?", text):
        return "a date is written as 2020-03-23"
    if re.fullmatch(r"[£$€] ?[\d._]+ ?\w*|[\d._]+ ?(?![eE]\d)[^\W\d]+", text):
        return f'a number cannot have a unit or currency; got "{text}"'
    if re.search(r"\d\s+\w+\s*=|^[\d.]+\s+[\d.]+", text):
        return "a comma is missing"
    return f'an expression or a text goes in quotes; write "{text}"'


def _check_format(stated: object, text: str, source: str) -> None:
    if stated is None:
        raise InputError(f"is missing; begin the file with format = {FORMAT}", "format", source)
    if isinstance(stated, str) and stated.strip() == str(FORMAT):
        numbered = enumerate(text.split("\n"), start=1)
        found = [(number, line) for number, line in numbered if re.search(r"""= *["'] *[-\d.]+ *["']""", line)]
        others = (
            f", and do the same on lines {', '.join(str(number) for number, _ in found[1:12])}"
            if len(found) > 1
            else ""
        )
        message = f"a number in quotes is text; write format = {FORMAT} without quotes{others}"
        number, line = found[0] if found else (1, f"format = {shown(stated)}")
        raise InputError(f"{message}\n    {_quoted(line)}", f"line {number}", source)
    if isinstance(stated, bool) or stated != FORMAT:
        message = f"this policyopt reads format {FORMAT}; got {shown(stated)}"
        newer = isinstance(stated, int | float) and stated > FORMAT
        raise InputError(f"{message}. A newer file needs a newer policyopt" if newer else message, "format", source)


def _encoding_warnings(decoded: Decoded, path: Path) -> tuple[Notice, ...]:
    """A warning if a letter outside the comments depends on a guessed encoding, or is already garbled."""
    for number, line in enumerate(decoded.text.split("\n"), start=1):
        stated = _STRING_OR_COMMENT.sub(lambda kept: "" if kept[0][0] == "#" else kept[0], line)
        if decoded.guess and not stated.isascii():
            how = (
                "mixes UTF-8 with another encoding"
                if decoded.guess == MIXED
                else f"is not UTF-8, and is read as {decoded.guess}"
            )
            message = f"{path.name} {how}, so line {number} may be garbled: {_quoted(line)}. Save it as UTF-8."
            return (Notice("file-encoding", message),)
        if _GARBLED.search(stated):
            message = f"Line {number} of {path.name} looks garbled by a wrong encoding: {_quoted(line)}. Retype it."
            return (Notice("file-encoding", message),)
    return ()
