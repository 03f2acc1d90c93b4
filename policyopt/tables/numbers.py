"""Numbers as tables spell them."""

import math
import re
from collections.abc import Iterable

GAPS = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "nat", "none", "null", "-", "--", "..", "...", ":", ".")
)
_SPACERS = " '\u00a0\u202f\u2009\u2019"


class Exact(str):
    """The text of a cell that held a true number, so that its point is a point whatever the table's style."""


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACERS}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    return re.compile(rf"[+-]?[£$€]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?\s*[%€]?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_DROPPED = {point: str.maketrans(point, ".", f"{group}{_SPACERS}£$€%") for point, group in (".,", ",.")}


def parse_number(cell: str, decimal: str) -> float:
    """NaN for anything that is not a finite number with this decimal mark.

    >>> parse_number("1.234,5", ","), parse_number("12 500", "."), parse_number("2.5%", ".")
    (1234.5, 12500.0, 0.025)
    """
    if (decimal == "." or type(cell) is Exact) and "_" not in cell:
        try:
            return number if math.isfinite(number := float(cell)) else math.nan
        except ValueError:
            pass
    cell = cell.replace("\u2212", "-").replace("\u00a0%", "%").replace("\u202f%", "%")
    if not _PATTERNS[decimal].fullmatch(cell):
        return math.nan
    try:
        number = float(cell.translate(_DROPPED[decimal])) / (100 if cell.endswith("%") else 1)
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def is_number(cell: str) -> bool:
    return not (math.isnan(parse_number(cell, ".")) and math.isnan(parse_number(cell, ",")))


def decimal_mark(cells: Iterable[str]) -> tuple[str, str]:
    """The mark that these cells show, if any, and one cell that could be read both ways, if any."""
    votes, doubtful = {".": 0, ",": 0}, ""
    for cell in cells:
        if type(cell) is not Exact and ("." in cell or "," in cell):
            readings = [mark for mark in votes if not math.isnan(parse_number(cell, mark))]
            if len(readings) == 1:
                votes[readings[0]] += 1
            doubtful = doubtful or cell * (len(readings) == 2)
    return max(votes, key=votes.__getitem__) * any(votes.values()), doubtful
