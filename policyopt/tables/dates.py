"""Dates as tables spell them."""

import datetime
import re
from collections.abc import Callable, Sequence
from contextlib import suppress

from policyopt.errors import InputError

ORDERS = ("day first", "month first")
_TIME = r"(?:[T ]\s*\d\d?:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"X?(\d{{4}})[-/. ](\d\d?)[-/. ](\d\d?){_TIME}|(\d{{4}})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(rf"X?(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{{4}}|\d\d){_TIME}")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_WORDED = re.compile(rf"(?i)(?:[a-z]+,? )?(?:{_DAY}[-/ ]?{_MONTH}|{_MONTH} {_DAY}),?[-/ ]?(?:\d{{4}}|\d\d){_TIME}")
_EPOCH = datetime.date(1899, 12, 30)  # from which spreadsheets count days


def is_date(cell: str) -> bool:
    return not cell.isdigit() and bool(
        _YEAR_FIRST.fullmatch(cell) or _YEAR_LAST.fullmatch(cell) or _WORDED.fullmatch(cell)
    )


def parse_date(cell: str, order: str) -> datetime.date | None:
    with suppress(ValueError, OverflowError):
        if match := _YEAR_FIRST.fullmatch(cell):
            return datetime.date(*(int(part) for part in match.groups() if part))
        if match := _YEAR_LAST.fullmatch(cell):
            first, second, year = map(int, match.groups())
            year += 0 if year > 99 else 2000 if year < 69 else 1900
            return datetime.date(year, *((second, first) if order == ORDERS[0] else (first, second)))
        if _WORDED.fullmatch(cell):
            from dateutil import parser

            moment: datetime.datetime = parser.parse(cell, dayfirst=True, ignoretz=True)
            return moment.date()
        if cell.isdigit() and 20_000 < int(cell) < 80_000:
            return _EPOCH + datetime.timedelta(int(cell))
    return None


def read_dates(cells: Sequence[str], order: str, refuse: Callable[[str, int], InputError]) -> list[datetime.date]:
    """With no `order`, the cells must show one. `refuse` makes the error for a message and a cell's index."""
    distinct = list(dict.fromkeys(cells))
    orders = [order] if order else ORDERS[: 1 + any(map(_YEAR_LAST.fullmatch, distinct))]
    readings = sorted(
        ([parse_date(cell, each) for cell in distinct] for each in orders), key=lambda dates: dates.count(None)
    )
    if None in readings[0]:
        cell = distinct[readings[0].index(None)]
        raise refuse(f'needs a date, such as 2020-03-23, in one order throughout; got "{cell}"', cells.index(cell))
    if None not in readings[-1] and readings[0] != readings[-1]:
        cell = next(cell for cell, a, b in zip(distinct, *readings, strict=True) if a != b)
        message = f'cannot tell the day from the month in "{cell}"; give the table dates = "day first" or "month first"'
        raise refuse(message, cells.index(cell))
    found = {cell: date for cell, date in zip(distinct, readings[0], strict=True) if date}
    return [found[cell] for cell in cells]
