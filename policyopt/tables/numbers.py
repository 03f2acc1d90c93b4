"""Numbers as tables spell them."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from policyopt.problem.arrays import Array

BLANKS = frozenset(("", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "nat", "none", "null"))
CENSORED = re.compile(r"(?:[<>]=?|[\u2264\u2265]|less than|fewer than|under) ?\d+(?:[.,]\d+)?%?", re.IGNORECASE)
_FLAG = re.compile(
    r"[-\u2010-\u2015\u2212.\u2026\u00b7*\u2020\u2021?/^~#]+|:(?: ?[a-z]{1,3})?|[xcsuz]|[(\[][a-z]{1,3}[)\]]"
    r"|#[a-z/0]+[!?]|n[./]?[adpr]\.?|k\. ?a\.|suppressed|masked|withheld|redacted|confidential|missing|unknown|pending"
    r"|no data|not (?:available|applicable|reported)",
    re.IGNORECASE,
)
# Footnote signs, and the letters with which statistics offices flag a value. None can be a unit, as k and m can.
_MARK = re.compile(
    r"^[*\u2020\u2021]+ ?|(?: ?(?:[*\u2020\u2021\u00a7]|(?<!10)[\u00b9\u00b2\u00b3\u2070-\u2079]"
    r"|\[(?:note ?)?\d{1,2}\]|[(\[][a-jn-su-z][)\]])|(?<=\d) [bepru]{1,3})+$"
)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x2212: "-"}
_SPACERS = " '\u00a0\u202f\u2009\u2019"


class Exact(str):
    """The text of a cell that held a true number, so that its point is a point whatever the table's style."""


class Share(str):
    """A workbook's cell that is formatted as a percentage: it shows 6%, and its text here is 0.06."""


class ExactShare(Share, Exact):
    """Such a cell that held a true number."""


class Formula(str):
    """The text of a workbook's formula that was never calculated."""


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACERS}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    return re.compile(rf"[+-]?[£$€]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?\s*[%€]?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_DROPPED = {point: str.maketrans(point, ".", f"{group}{_SPACERS}£$€%") for point, group in (".,", ",.")}


def parse_number(cell: str, decimal: str) -> float:
    """The number in a cell; NaN for anything that is not a finite number with this decimal mark.

    >>> parse_number("1.234,5", ","), parse_number("12 500", "."), parse_number("2.5%", ".")
    (1234.5, 12500.0, 0.025)
    """
    if (decimal == "." or isinstance(cell, Exact)) and "_" not in cell:
        try:
            return number if math.isfinite(number := float(cell)) else math.nan
        except ValueError:
            pass
    cell = cell.translate(_FULL_WIDTH).replace("\u00a0%", "%").replace("\u202f%", "%")
    if not _PATTERNS[decimal].fullmatch(cell):
        return math.nan
    try:
        number = float(cell.translate(_DROPPED[decimal])) / (100 if cell.endswith("%") else 1)
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def parse_numbers(cells: list[str], decimal: str) -> Array:
    """`parse_number` of each cell, and quickly where they are all plain."""
    if decimal == "." and "_" not in "".join(cells):
        with suppress(ValueError):
            values = np.fromiter(map(float, cells), float, len(cells))
            return np.where(np.isfinite(values), values, np.nan)
    return np.fromiter((parse_number(cell, decimal) for cell in cells), float, len(cells))


def is_number(cell: str) -> bool:
    return not (math.isnan(parse_number(cell, ".")) and math.isnan(parse_number(cell, ",")))


def is_value(cell: str) -> bool:
    """Whether a cell is meant as a number, with any marks."""
    return isinstance(cell, Formula) or is_number(unmarked(cell))


def is_percentage(cell: str) -> bool:
    return isinstance(cell, Share) or unmarked(cell).endswith(("%", "\uff05"))


def is_gap(cell: str) -> bool:
    """Whether a cell stands for a missing value: a blank, a bound, a dash or a flag."""
    return cell.lower() in BLANKS or bool(CENSORED.fullmatch(cell) or _FLAG.fullmatch(cell))


def unmarked(cell: str) -> str:
    """A cell without its footnote marks.

    >>> unmarked("65+*"), unmarked("1,200 [note 3]"), unmarked("17.5 p"), unmarked("17.5 m")
    ('65+', '1,200', '17.5', '17.5 m')
    """
    if len(cell) > 100 or not _MARK.search(cell):
        return cell
    return _MARK.sub("", cell) or cell


def decimal_mark(cells: Iterable[str]) -> tuple[str, str]:
    """The decimal mark that these cells show, if any, and one cell that could be read both ways, if any."""
    votes = {".": 0, ",": 0}
    doubtful = ""
    for cell in cells:
        if not isinstance(cell, Exact) and ("." in cell or "," in cell):
            readings = [mark for mark in votes if not math.isnan(parse_number(unmarked(cell), mark))]
            if len(readings) == 1:
                votes[readings[0]] += 1
            elif readings and not doubtful:
                doubtful = cell
    return max(votes, key=votes.__getitem__) if any(votes.values()) else "", doubtful
