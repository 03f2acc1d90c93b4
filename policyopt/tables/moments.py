"""Read whole columns of dates, weeks and months. One that could be read in two ways is refused, or warned of."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import cast

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.observed import SeriesTable
from policyopt.problem.section import Section
from policyopt.tables import dates
from policyopt.tables.calendar_names import month_number, weekday_number
from policyopt.tables.cells import Cells
from policyopt.tables.dates import DAY, Moment, Period, day_of
from policyopt.tables.kinds import DATE, spread_sample
from policyopt.tables.labels import is_total, is_unknown
from policyopt.tables.numbers import is_gap
from policyopt.tables.text import folded, title_words
from policyopt.tables.time_axis import WEEK_TITLE, TimeAxis, elapsed_unit, period_side

When = Sequence[float] | Sequence[Moment]
Refuse = Callable[[str, int], InputError]
_WHICH_WEEKS = 'give the table weeks = "iso" (from Monday) or "mmwr" (the CDC\'s, from Sunday)'


def with_times(cells: Cells, axis: TimeAxis) -> Cells:
    """The table without its rows of totals, and without those whose date is not known."""
    keep = np.ones(len(cells.rows), dtype=bool)
    for column in axis.columns:
        labels = cells.rows[:, column]
        odd = {cell for cell in set(labels) if not cell[:1].isdigit() or cell.endswith("W99")}
        totals = {cell for cell in odd if is_total(cell)}
        undated = {cell for cell in odd if (is_unknown(cell) or is_gap(cell)) and axis.by_date}
        if totals:
            keep &= np.fromiter((cell not in totals for cell in labels), bool, len(labels))
            cells.notes.say("The rows of totals are left out.")
        rows = [row for row, cell in enumerate(labels) if cell in undated and keep[row]] if undated else []
        # A row that ends the table with no date is its total, and says so in another column or not at all.
        lost = [row for row in rows if not any(map(is_total, cells.rows[row]))]
        if lost:
            message = f"Rows skipped because they have no date: {len(lost):,}, starting at {cells.places[lost[0]]}."
            cells.notes.warn("rows-passed-over", message)
        keep[rows] = False
    if not keep.any():
        raise cells.refuse(f"has no row with a date or a time in {cells.title(axis.columns[0])}")
    return cells if keep.all() else cells.only(keep)


def read_when(cells: Cells, axis: TimeAxis, observed: bool = False) -> When:
    """Each row's time, or its date, instant or period. An `observed` row with a week's number is that whole week."""
    if not axis.by_date:
        for option in ("dates", "weeks", "period"):
            harmless = option == "dates" or cells.options.data.get(option) == "ending"
            cells.unused(option, f"as {cells.title(axis.columns[0])} holds times and not dates", harmless)
        return cast(list[float], cells.numbers(axis.columns)[:, 0].tolist())
    moments = _moments(cells, axis)
    if "week" in axis.roles or re.search(r"w\d\d-\d", cells.rows[0, axis.columns[0]].lower()):
        return as_periods(moments, cells, "")  # the option `weeks` has been applied already
    weeks = cells.options.text("weeks", "")
    is_open = observed and "period" not in cells.options and not period_side(cells.name(axis.columns[0]))
    return as_periods(moments, cells, weeks or (_weeks_beside(cells, axis, moments) if is_open else ""))


def _weeks_beside(cells: Cells, axis: TimeAxis, moments: list[Moment]) -> str:
    """The week system of a column of week numbers that matches the dates; empty if there is no such column.

    The dates must all be the first days of their weeks, or all the last days.
    """
    if isinstance(moments[0], Period) or len({day_of(one).weekday() for one in moments}) > 1:
        return ""

    def agrees(row: int, column: int, system: str) -> bool:
        number = re.fullmatch(r"\D*(\d\d?)(?:\.0)?\D*", re.sub(r"(?:19|20)\d\d", "", cells.rows[row, column], count=1))
        if not (number and 1600 <= (day := day_of(moments[row])).year < 2200):
            return False
        week = dates.week_around(day, system)
        year = (week.first + 3 * DAY).year
        return day in (week.first, week.last) and week == dates.week_of(year, int(number[1]), system)

    others = [k for k in range(len(cells.kinds)) if k not in axis.columns]
    for column in (k for k in others if WEEK_TITLE.search(cells.words(k)) or cells.kinds[k] == DATE):
        rows = spread_sample(len(moments))
        systems = [system for system in dates.WEEK_SYSTEMS if all(agrees(row, column, system) for row in rows)]
        if not systems:
            continue
        system = systems[0] if len(systems) == 1 else _week_system(cells.name(column), cells.options)
        if system:
            cells.notes.say(f"Each row is read as the {system.upper()} week whose number is in {cells.title(column)}.")
            return system
        message = f"Each Sunday is read as the last day of its week, but {cells.title(column)} also fits the first day"
        cells.notes.warn("table-guess", f"{message}; {_WHICH_WEEKS}.")
    return ""


def as_periods(moments: list[Moment], cells: Cells, weeks: str) -> list[Moment]:
    """Plain dates as the periods that they stand for, by the option `period` or as `weeks` of that system."""
    side = cells.options.choice("period", ("starting", "ending"), "")
    days = list(map(day_of, moments))
    is_counted = cells.options.flag("count", False)
    if weeks or is_counted:
        dates.refuse_placeholders(days, cells.source)
    if isinstance(first := moments[0], Period):
        cells.unused("period", "as each row states its own period", harmless=True)
        if weeks and first != dates.week_around(first.last, weeks):
            cells.unused("weeks", f"as its periods are not {weeks.upper()} weeks", harmless=True)
    elif side:
        return list(dates.periods_of(days, side))
    elif weeks:
        week = dates.week_around(days[0], weeks)
        at_one_end = days[0] in (week.first, week.last) and len({day.weekday() for day in days}) == 1
        if not (at_one_end or is_counted):
            cells.unused("weeks", f"as its dates are not all first days, or all last days, of {weeks.upper()} weeks")
        return [dates.week_around(day, weeks) for day in days]
    return moments


def timed_table(cells: Cells, when: When, title: str, places: Sequence[str]) -> SeriesTable:
    """A table with these times or moments, and no columns yet. `title` is that of their column."""
    table = SeriesTable([one for one in when if isinstance(one, float)], {}, cells.source, places, cells.notes)
    if table.when:
        return replace(table, unit=elapsed_unit(title))
    if periods := [one for one in when if isinstance(one, Period)]:
        return replace(table, when=[one.last for one in periods], first_days=[one.first for one in periods])
    return replace(table, when=[one for one in when if isinstance(one, datetime.date)], side=period_side(title))


def _moments(cells: Cells, axis: TimeAxis) -> list[Moment]:
    roles = axis.roles
    if "date" in roles:
        moments = read_dates(
            cells.rows[:, roles["date"]].tolist(), cells.name(roles["date"]), cells.options, cells.refuse
        )
    else:
        moments = _from_parts(cells, roles)
    first = cells.rows[0, axis.columns[0]]
    is_month = isinstance(moments[0], Period) and (moments[0].last - moments[0].first).days > 7
    if is_month and re.fullmatch(r"\d{6}", first) and "month" not in cells.words(axis.columns[0]):
        cells.notes.warn(
            "table-guess", f'Dates such as "{first}" are read as months. If they are weeks, {_WHICH_WEEKS}.'
        )
    title = f"{cells.name(axis.columns[0])} {first}"
    is_week = isinstance(moments[0], Period) and not is_month and re.search("w|sem", first.lower())
    if is_week and re.search(r"\bepi", title_words(title)) and not _week_system(title, cells.options):
        cells.notes.warn("table-guess", f"Its epidemiological weeks are read as ISO weeks; {_WHICH_WEEKS}.")
    if "end" in roles:
        ends = read_dates(cells.rows[:, roles["end"]].tolist(), "", cells.options, cells.refuse)
        moments = [Period(day_of(first), day_of(last)) for first, last in zip(moments, ends, strict=True)]
    if "clock" in roles:
        for row, clock in enumerate(cells.rows[:, roles["clock"]]):
            moment = dates.parse_moment(f"{day_of(moments[row])} {clock}{':00' if clock.isdecimal() else ''}", "")
            if moment is None:
                raise cells.refuse(f'needs a time of day, such as 18:00; got "{clock}"', row)
            moments[row] = moment
    return of_one_type(moments)


def of_one_type(moments: list[Moment]) -> list[Moment]:
    """The moments all as periods, or all as instants in one zone, or all as days, whichever loses nothing."""
    distinct = dict.fromkeys(moments)
    instants = [one for one in distinct if isinstance(one, datetime.datetime)]
    if any(isinstance(one, Period) for one in distinct):
        return [one if isinstance(one, Period) else Period(day_of(one), day_of(one)) for one in moments]
    if not any(one.time() != datetime.time.min for one in instants):
        return [day_of(one) for one in moments] if instants else moments
    zone = next((one.tzinfo for one in instants if one.tzinfo), None)
    full = (
        one if isinstance(one, datetime.datetime) else datetime.datetime.combine(day_of(one), datetime.time.min)
        for one in moments
    )
    return [one if one.tzinfo or not zone else one.replace(tzinfo=zone) for one in full]


def _week_system(text: str, options: Section) -> str:
    """The system that is stated, or that a title or a cell names. EW and SE are the Americas' epidemiological weeks."""
    words = re.sub(r"\d", " ", title_words(text))
    is_mmwr = re.search(r"\bmmwr|(?<!\be )\bcdc|\b(?:ew|se)\b", words)
    if re.search(r"\biso(?:\b|w|y)", words):
        return options.text("weeks", "iso")
    return options.text("weeks", "mmwr" if is_mmwr else "")


def _from_parts(cells: Cells, roles: dict[str, int]) -> list[Moment]:
    """Each row's day or period, from separate columns for the year and its month, week or day."""
    names = [role for role in roles if role != "clock"]
    columns = [roles[role] for role in names]
    system = _week_system(" ".join(map(cells.name, columns)), cells.options)
    if "week" in roles and not system:
        raise cells.refuse(f"has a year and a week, and weeks are numbered in two ways; {_WHICH_WEEKS}")
    keys = list(zip(*cells.rows[:, columns].T, strict=True))
    found = {key: _compose_moment(dict(zip(names, key, strict=True)), system) for key in dict.fromkeys(keys)}
    if invalid := [key for key, moment in found.items() if moment is None]:
        key = invalid[0]
        told = ", ".join(f'{role} "{cell}"' for role, cell in zip(names, key, strict=True))
        calendar = f"the {system.upper()} calendar; see the option `weeks`" if "week" in roles else "the calendar"
        raise cells.refuse(f"there is no {told} in {calendar}", keys.index(key))
    return [moment for key in keys if (moment := found[key])]


def _compose_moment(texts: dict[str, str], system: str) -> Moment | None:
    number = {}
    for role, text in texts.items():
        word = folded(text).rstrip(".")
        if digits := re.fullmatch(r"(?:[a-z]{1,4} ?)?(\d{1,4})(?:\.0)?", word):
            number[role] = int(digits[1])
        elif role == "month":
            number[role] = month_number(word)
        else:  # a weekday's name, as its place in the week
            named = weekday_number(word) if "week" in texts and role.endswith("day") else 0
            number[role] = named % 7 + 1 if named > 0 and system == "mmwr" else named
    if min(number.values()) < 1 or not 1600 <= number["year"] < 2200:
        return None
    if "week" in number:
        period = dates.week_of(number["year"], number["week"], system)
    else:
        period = dates.months_of(number["year"], number.get("month", 1), 1 if "month" in number else 12)
    day = number.get("day") or number.get("weekday")
    if not (period and day):
        return period
    date = period.first + (day - 1) * DAY
    return date if date <= period.last else None


def read_dates(cells: Sequence[str], title: str, options: Section, refuse: Refuse) -> list[Moment]:
    """Read one column, or a header. `refuse` makes the error for a message and a cell's index."""
    distinct = list(dict.fromkeys(cells))
    weeks = _week_system(f"{title} {distinct[0]}", options)
    pairs = [cell for cell in distinct[:1000] if dates.is_bare_pair(cell)]
    months = (dates.parse_moment(cell, "") for cell in pairs)
    if pairs and not weeks and (WEEK_TITLE.search(title_words(title)) or list(months).count(None) > len(pairs) / 4):
        raise refuse(
            f'"{pairs[0]}" is a week, and weeks are numbered in two ways; {_WHICH_WEEKS}', cells.index(pairs[0])
        )

    def reading(order: str) -> list[Moment | None]:
        return [dates.parse_moment(cell, order, weeks) for cell in distinct]

    stated = options.text("dates", "")
    best = reading(stated or dates.DAY_FIRST)
    if not stated and not all(re.match(r"\d{4}", cell) for cell in distinct):
        best, rival = sorted((best, reading(dates.MONTH_FIRST)), key=lambda found: found.count(None))
        if None not in rival and best != rival:
            cell = next(cell for cell, one, other in zip(distinct, best, rival, strict=True) if one != other)
            message = (
                f'cannot tell the day from the month in "{cell}"; give the table dates = "day first" or "month first"'
            )
            raise refuse(message, cells.index(cell))
        if re.match(r"\d\d\D\d\d?\D\d\d?\b", distinct[0]) and 5 * _span(reading(dates.YEAR_FIRST)) < _span(best):
            raise refuse(
                f'the year may come first in "{distinct[0]}"; give the table dates = "year first" or another order', 0
            )
    if None in best:
        cell = distinct[best.index(None)]
        if re.search(r"53\D*$|^\D*53", cell) and dates.is_date(cell) and not dates.parse_date(cell, dates.DAY_FIRST):
            raise refuse(
                f'there is no week "{cell}" in the {weeks.upper() or "ISO"} calendar; {_WHICH_WEEKS}', cells.index(cell)
            )
        raise refuse(f'needs a date, such as 2020-03-23, in one format throughout; got "{cell}"', cells.index(cell))
    found = {cell: moment for cell, moment in zip(distinct, best, strict=True) if moment}
    if dates.is_short_month(distinct[0]):
        days = sorted(day_of(moment) for moment in found.values())
        if any((later - day).days > 100 for day, later in pairwise(days)):
            raise refuse(f'needs a date with its year, such as 2020-03-23; got "{distinct[0]}"', 0)
    return [found[cell] for cell in cells]


def _span(moments: list[Moment | None]) -> float:
    """The days from the first to the last; infinite if any is no date."""
    days = [day_of(moment).toordinal() for moment in moments if moment]
    return max(days) - min(days) if len(days) == len(moments) else np.inf
