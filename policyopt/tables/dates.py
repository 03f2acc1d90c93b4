"""Dates, clock times and periods as tables spell them. Nothing here depends on today's date or the local zone."""

import datetime
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from policyopt.errors import InputError
from policyopt.tables.calendar_names import month_number, weekday_number
from policyopt.tables.numbers import unmarked
from policyopt.tables.text import folded

ORDERS = DAY_FIRST, MONTH_FIRST, YEAR_FIRST = ("day first", "month first", "year first")
WEEK_SYSTEMS = ("iso", "mmwr")
MAX_DATE_LENGTH = 70  # characters in a date
DAY = datetime.timedelta(days=1)
_EPOCH = datetime.datetime(1899, 12, 30)  # from which spreadsheets count days
_YEAR = r"(1[6-9]\d\d|2[01]\d\d)"
_YEAR_FIRST = re.compile(r"x?(\d{4})[-/. ] ?(\d\d?)[-/. ] ?(\d\d?)\.?|(\d{4})(\d\d)(\d\d)(?:\.0)?")
_YEAR_LAST = re.compile(r"x?(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)\.?")
_SERIAL = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")
_ZONE = r"[^\d,;|]*(?:[+-][\d:]+[^\d,;|]*)?(?:\(.*\))?"  # as in "GMT+0100 (CET)"
CLOCK = re.compile(rf"(\d\d?)[:h](\d\d)(?::(\d\d)(?:[.,:]\d+)?)? ?(?:([ap])\.? ?m\b\.?)? ?({_ZONE})")
_WITH_CLOCK = re.compile(rf"(.*?\d\.?)(?:t|,? (?:at |um |a |- )?|:)({CLOCK.pattern})")
_YEAR_WORD = re.compile(r"(?<=\d) ?(?:r|[\u0433\u0440]|года?|року)\b\.?")  # in Polish, Russian and Ukrainian
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?):?(\d\d)?\b.*")
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_ZONES |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_FILLERS = frozenset(("st", "nd", "rd", "th", "er", "o", "de", "del", "of", "the", "den", "feira"))
_W = r"(?:w|wk|week|kw|cw|s|se|sem|semaine|semana|woche|ew|epi ?w(?:ee)?k?|mmwr(?: ?week)?)\.? ?"
_WEEK = re.compile(rf"{_YEAR}[-/ ,]*{_W}(\d\d?)(?:-(?P<day>[1-7]))?|{_W}(\d\d?)(?:[-/ ,]+| of ){_YEAR}")
_PAIR = re.compile(rf"{_YEAR}(?:[-/. ](\d\d?)|(\d\d))|(\d\d?)[-/.]{_YEAR}")
_MONTH = re.compile(rf"{_YEAR}[- ]?m(\d\d?)")
_QUARTER = re.compile(rf"{_YEAR}[- ]?q([1-4])|q([1-4])[- /]?{_YEAR}")
_SHORT_MONTH = re.compile(r"([^\W\d]{3,})\.?[- ](\d\d)")
_RANGE = re.compile(r" (?:to|-|bis|au) | ?\u2013 ?|(?<=-\d\d)/(?=\d{4}-)")


@dataclass(frozen=True, order=True)
class Period:
    """A week, a month or any other run of whole days."""

    first: datetime.date
    last: datetime.date

    def __str__(self) -> str:
        return f"{self.first}/{self.last}"


Moment = datetime.date | Period
"""What a cell of a column of dates stands for. A date with a clock time is a `datetime`."""


def day_of(moment: Moment) -> datetime.date:
    """A moment's date, without its clock time. That of a period is its last day."""
    if isinstance(moment, Period):
        return moment.last
    return moment.date() if isinstance(moment, datetime.datetime) else moment


def refuse_placeholders(days: list[datetime.date], source: str = "") -> None:
    """Refuse a date such as 9999-12-31, which stands for an unknown one."""
    for day in (min(days), max(days)):
        if not re.fullmatch(_YEAR, str(day.year)):
            raise InputError(f"the date {day} looks like a placeholder; remove its row from the table", source=source)


def periods_of(days: list[datetime.date], side: str) -> list[Period]:
    """The periods that these dates start or end: calendar months if they all fit those, or else their usual step."""
    refuse_placeholders(days)
    distinct = sorted(set(days))
    firsts = distinct if side == "starting" else [day + DAY for day in distinct]
    if len(distinct) > 1 and all(day.day == 1 for day in firsts):
        count = usual_step([12 * day.year + day.month for day in firsts])
        if side == "starting":
            return [Period(day, _months_after(day, count) - DAY) for day in days]
        return [Period(_months_after(day + DAY, -count), day) for day in days]
    rest = (usual_step([day.toordinal() for day in distinct]) - 1) * DAY
    return [Period(day, day + rest) if side == "starting" else Period(day - rest, day) for day in days]


def step_from(moment: Any, count: int = 1) -> Any:
    """The whole time, the day or the period that is `count` after this one."""
    if not isinstance(moment, Period):
        return moment + (count if isinstance(moment, float) else count * DAY)
    length = moment.last + DAY - moment.first
    if moment.first.day != 1 or (moment.last + DAY).day != 1:
        return Period(moment.first + count * length, moment.last + count * length)
    months = count * round(length.days / 30.4)
    return Period(_months_after(moment.first, months), _months_after(moment.last + DAY, months) - DAY)


def usual_step(rising: list[int]) -> int:
    """The most common step between increasing numbers. In a tie, the smallest."""
    steps = Counter(later - earlier for earlier, later in pairwise(rising))
    return min(steps, key=lambda step: (-steps[step], step), default=1)


def _months_after(first: datetime.date, count: int) -> datetime.date:
    year, month = divmod(12 * first.year + first.month - 1 + count, 12)
    return datetime.date(year, month + 1, 1)


def week_of(year: int, week: int, system: str) -> Period | None:
    """The days of a numbered week, or None if the year has no such week.

    ISO weeks begin on Monday, and the CDC's MMWR weeks on Sunday. In both, week 1 holds 4 January.

    >>> str(week_of(2020, 53, "iso")), str(week_of(2020, 1, "mmwr")), week_of(2021, 53, "iso")
    ('2020-12-28/2021-01-03', '2019-12-29/2020-01-04', None)
    """
    first = week_around(datetime.date(year, 1, 4), system).first + 7 * (week - 1) * DAY
    return Period(first, first + 6 * DAY) if (first + 3 * DAY).year == year else None


def week_around(day: datetime.date, system: str) -> Period:
    """The ISO or MMWR week in which a day falls."""
    first = day - (day.weekday() if system == "iso" else day.isoweekday() % 7) * DAY
    return Period(first, first + 6 * DAY)


def months_of(year: int, month: int, count: int = 1) -> Period | None:
    """The period of `count` months that begins with this one."""
    if not 1 <= month <= 12:
        return None
    first = datetime.date(year, month, 1)
    return Period(first, _months_after(first, count) - DAY)


def is_date(cell: str) -> bool:
    """Whether a cell looks like a date or a period, whatever its column is called. A plain number does not."""
    if len(cell) > MAX_DATE_LENGTH or not re.search(r"\d\d", cell) or re.fullmatch(r"[\d,]*\.?[\d,]*", cell):
        return False
    text = _plain(cell)
    day = _split_clock(text)[0]
    shapes = (_YEAR_FIRST, _YEAR_LAST, _WEEK, _PAIR)
    return any(shape.fullmatch(day) for shape in shapes) or any(parse_moment(cell, order) for order in ORDERS[:2])


def is_bare_pair(cell: str) -> bool:
    """Whether a cell is a year and a number, as 2020-11 is, which may be a month or a week."""
    return bool(_PAIR.fullmatch(_plain(cell)))


def is_short_month(cell: str) -> bool:
    """Whether a cell is like Mar-20, which may be a month or a day with no year."""
    return bool(_SHORT_MONTH.fullmatch(_plain(cell)))


def parse_date(cell: str, order: str) -> datetime.date | None:
    """The day in a cell, without any clock time."""
    return _day(_split_clock(_plain(cell))[0], order) if len(cell) <= MAX_DATE_LENGTH else None


def parse_moment(cell: str, order: str, weeks: str = "") -> Moment | None:
    """The day, instant or period in a cell. With `weeks`, a bare pair such as 2020-11 is a week, and not a month.

    >>> [str(parse_moment(cell, DAY_FIRST)) for cell in ("lundi 9 mars 2020", "2020-W11", "Feb 2020", "43900.75")]
    ['2020-03-09', '2020-03-09/2020-03-15', '2020-02-01/2020-02-29', '2020-03-10 18:00:00']
    """
    if len(cell) > MAX_DATE_LENGTH:
        return None
    if len(cell) in (10, 16, 19, 20, 25) and cell[4] == cell[7] == "-" and cell[11:13] != "24":  # fast path: ISO 8601
        with suppress(ValueError):
            return datetime.date.fromisoformat(cell) if len(cell) == 10 else datetime.datetime.fromisoformat(cell)
    text = _plain(cell)
    if _SERIAL.fullmatch(text):
        return _EPOCH + datetime.timedelta(seconds=round(float(text.replace(",", ".")) * 86_400))
    if len(ends := _RANGE.split(text)) == 2:
        first, last = (parse_date(end, order) for end in ends)
        return Period(first, last) if first and last and first <= last else None
    day_text, clock = _split_clock(text)
    if day := _day(day_text, order):
        return _at(day, clock) if clock else day
    return _period(text, weeks)


def _plain(cell: str) -> str:
    return _YEAR_WORD.sub("", folded(unmarked(cell)))


def _split_clock(text: str) -> tuple[str, str]:
    match = _WITH_CLOCK.fullmatch(text)
    return (match[1], match[2]) if match else (text, "")


def _day(text: str, order: str) -> datetime.date | None:
    with suppress(ValueError):
        if match := _YEAR_FIRST.fullmatch(text):
            return datetime.date(*(int(part) for part in match.groups() if part))
        if match := _YEAR_LAST.fullmatch(text):
            one, two, three = map(int, match.groups())
            if order == YEAR_FIRST:
                return datetime.date(_full_year(one), two, three)
            month, day = (two, one) if order == DAY_FIRST else (one, two)
            return datetime.date(_full_year(three), month, day)
        if _SERIAL.fullmatch(text):
            return _EPOCH.date() + int(text[:5]) * DAY
        return _worded_day(text, order)
    return None


def _tokens(text: str) -> list[str]:
    return [token for token in re.findall(r"[^\W\d]+|\d+", text) if token not in _FILLERS]


def _worded_day(text: str, order: str) -> datetime.date | None:
    """A day with the name of its month, or of its weekday, or both."""
    tokens = _tokens(text)
    if len(tokens) == 4:
        for weekday, rest in ((tokens[0], tokens[1:]), (tokens[-1], tokens[:-1])):
            if weekday.isalpha() and sum(map(str.isdecimal, rest)) > 1 and weekday_number(weekday):
                return _day("-".join(rest), order)
    words = [token for token in tokens if token.isalpha()]
    if len(tokens) != 3 or len(words) != 1 or tokens[-1] == words[0]:
        return None
    day, year = (token for token in tokens if token != words[0])
    if len(day) == 4:
        day, year = year, day
    if len(day) > 2 or len(year) not in (2, 4):
        return None
    month = month_number(words[0], english_only=tokens[0] == words[0] and len(year) == 2)
    return datetime.date(_full_year(int(year)), month, int(day)) if month else None


def _full_year(year: int) -> int:
    """A year of two digits, as POSIX reads it."""
    if year > 99:
        return year
    return year + (2000 if year < 69 else 1900)


def _at(day: datetime.date, clock: str) -> datetime.datetime | None:
    match = CLOCK.fullmatch(clock)
    assert match
    hour, minute, second = (int(part or 0) for part in match.groups()[:3])
    if match[4]:
        hour = hour % 12 + (12 if match[4] == "p" else 0)
    with suppress(ValueError):
        # 24:00 ends its own day.
        time = datetime.time.max if (hour, minute, second) == (24, 0, 0) else datetime.time(hour, minute, second)
        return datetime.datetime.combine(day, time, _zone(match[5]))
    return None


def _zone(text: str) -> datetime.timezone | None:
    if offset := _OFFSET.fullmatch(text):
        ahead = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return datetime.timezone(ahead if offset[1] == "+" else -ahead)
    return datetime.timezone(datetime.timedelta(hours=_ZONES[text])) if text in _ZONES else None


def _year_and_number(match: re.Match[str]) -> tuple[int, int]:
    """A year and the number of its week, month or quarter, which may stand in either order."""
    one, other, *_ = map(int, filter(None, match.groups()))
    return max(one, other), min(one, other)


def _period(text: str, weeks: str) -> Moment | None:
    if match := _WEEK.fullmatch(text):
        week = week_of(*_year_and_number(match), weeks or "iso")
        return week.first + (int(match["day"]) - 1) * DAY if week and match["day"] else week
    if weeks and (match := _PAIR.fullmatch(text)):
        return week_of(*_year_and_number(match), weeks)
    if match := _PAIR.fullmatch(text) or _MONTH.fullmatch(text):
        return months_of(*_year_and_number(match))
    if match := _QUARTER.fullmatch(text):
        year, quarter = _year_and_number(match)
        return months_of(year, 3 * quarter - 2, count=3)
    if match := _SHORT_MONTH.fullmatch(text):
        return months_of(_full_year(int(match[2])), month_number(match[1]))
    tokens = sorted(_tokens(text))
    if len(tokens) == 2 and re.fullmatch(_YEAR, tokens[0]) and tokens[1].isalpha() and len(tokens[1]) > 2:
        return months_of(int(tokens[0]), month_number(tokens[1]))
    return None
