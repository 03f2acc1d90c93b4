"""Find the columns that say when each row is: a time, a date, or a year and its parts."""

import datetime
import re
from dataclasses import dataclass

import numpy as np

from policyopt.problem.clock import DAYS_IN
from policyopt.tables import dates
from policyopt.tables.cells import Cells
from policyopt.tables.kinds import DATE, NUMBER, spread_sample
from policyopt.tables.numbers import is_gap, parse_number
from policyopt.tables.text import folded, title_words

_DATE = re.compile(r"dat[aeo]|dates|datum|fecha")
_ANY_DATE = re.compile(r"dat[aeo]\b|datum|fecha|\b(?:day|week|month|period|timestamp)\b")
WEEK_TITLE = re.compile(r"week|woche|semaine|semana|settimana|tydzien|\b(?:kw|wk|vecka|uke|uge)\b|^(?:se|ew)$")
_PUBLISHED = re.compile(r"publi|updat|releas|extract|export|download|as of|as at|stand\b|issue|version|season")
_STARTING = re.compile(r"start|begin|commenc|\bfrom\b|\bw c\b|week of|debut|inicio|inizio|\bvon\b")
_ENDING = re.compile(r"\bend|\bto\b|\bw e\b|until|\bfin\b|\bbis\b")
_QUALIFIER = r"(?:(?:iso|mmwr|epi|cdc|calendar|report(?:ing)?|melde|kalender|sterbe) ?)?"
_PARTS = {
    "year": re.compile(rf"{_QUALIFIER}(?:year|yr|jahr|annee|ano|anno|jaar|rok|ar)"),
    "month": re.compile(rf"{_QUALIFIER}(?:month|monat|mois|mes|mese|maand|miesiac|manad)"),
    "week": re.compile(
        rf"{_QUALIFIER}(?:week|wk|woche|kw|semaine|semana|settimana|tydzien|veck[ao]|u[gk]e)"
        r"(?: ?(?:no|nr|num|nummer|number))?"
    ),
    "day": re.compile(r"day|day of month|tag|jour|dia|giorno|dag|dzien"),
    "weekday": re.compile(r"week ?day|day of (?:the )?week|wochentag|mmwr day"),
}
_CLOCK = re.compile(r"time|hour|clock time|time of day|uhrzeit|zeit|heure|hora|ora")
_ELAPSED = ("t", "day", "days", "week", "weeks", "month", "months", "hour", "hours", "year", "years")


@dataclass(frozen=True)
class TimeAxis:
    """The columns that say when, by their roles.

    The roles are `time` alone; or `date`, perhaps with a `clock` or an `end`; or `year` and its parts.
    """

    roles: dict[str, int]

    @property
    def columns(self) -> list[int]:
        return list(self.roles.values())

    @property
    def by_date(self) -> bool:
        return "time" not in self.roles


def find_time_axis(cells: Cells, trust_time: bool = False) -> TimeAxis | None:
    """Find the columns that say when. A `time` is preferred to dates if the two agree, and always with `trust_time`."""
    if "when" in cells.options:
        column = cells.column(cells.options.text("when"))
        if _holds_dates(cells, column, stated=True):
            return TimeAxis({"date": column} | _clock(cells))
        parts = _parts(cells) if "weeks" in cells.options else {}
        return TimeAxis(parts if column in parts.values() else {"time": column})
    time = cells.find("time")
    if time is not None and (cells.kinds[time] == DATE or _holds_clocks(cells, time)):
        time = None
    if time is not None and trust_time:
        return TimeAxis({"time": time})
    dated = [k for k in range(len(cells.kinds)) if _holds_dates(cells, k) and not cells.is_identifier(k)]
    if dated and time is not None:
        return _time_or_date(cells, time, dated)
    parts = _parts(cells)
    if dated and not (len(parts) > 1 and all(_PUBLISHED.search(cells.words(k)) for k in dated)):
        return _best_dates(cells, dated)
    if time is None and len(parts) > 1:
        return TimeAxis(parts | _clock(cells))
    for found in (time, *map(cells.find, _ELAPSED)):
        if found is not None:
            return TimeAxis(parts if parts == {"year": found} else {"time": found})
    if parts:
        return TimeAxis(parts)
    found = cells.find("date")
    return None if found is None else TimeAxis({"date": found})


def _sample(cells: Cells, column: int) -> list[str]:
    return [cell for cell in cells.rows[spread_sample(len(cells.rows)), column] if not is_gap(cell)]


def _holds_dates(cells: Cells, column: int, stated: bool = False) -> bool:
    """Whether a column is of dates: by their look or, for 20200310 and 43900, by its title or by being `stated`."""
    if cells.kinds[column] == DATE:
        return not cells.titled_age(column)
    words = cells.words(column)
    titled = (
        _ANY_DATE.search(words) or WEEK_TITLE.search(words) or (stated and not elapsed_unit(words) and words != "time")
    )
    if not titled or not (sample := _sample(cells, column)) or (words == "se" and not dates.is_bare_pair(sample[0])):
        return False
    if _DATE.fullmatch(words) and cells.kinds[column] != NUMBER:
        return words != "data"
    moments = [dates.parse_moment(cell, dates.DAY_FIRST, "iso") for cell in sample]
    is_measure = re.search(r"\d|\b(?:per|to date|this|last|cases|deaths|tests|total|count)\b", words)
    return (stated or not is_measure) and moments.count(None) < len(moments) / 2


def _holds_clocks(cells: Cells, column: int) -> bool:
    sample = _sample(cells, column)
    return bool(sample) and all(dates.CLOCK.fullmatch(folded(cell)) for cell in sample)


def _clock(cells: Cells) -> dict[str, int]:
    """The column of the time of day, if there is one."""
    for column in (k for k in range(len(cells.kinds)) if _CLOCK.fullmatch(cells.words(k))):
        hours = cells.words(column) != "time" and _are_hours(_sample(cells, column))
        if hours or _holds_clocks(cells, column):
            return {"clock": column}
    return {}


def _are_hours(sample: list[str]) -> bool:
    return bool(sample) and all(cell.isdecimal() and int(cell) <= 24 for cell in sample)


def _parts(cells: Cells) -> dict[str, int]:
    """The columns of a calendar year and of its month, week and day."""
    found = {
        role: k for role, title in _PARTS.items() for k in range(len(cells.kinds)) if title.fullmatch(cells.words(k))
    }
    if "weeks" in cells.options and "week" not in found:  # SE is more often a standard error
        found.update(("week", k) for k in range(len(cells.kinds)) if cells.words(k) in ("se", "ew"))
    years = [parse_number(cell, ".") for cell in _sample(cells, found["year"])] if "year" in found else []
    if not years or not 1600 <= np.median(np.nan_to_num(years)) < 2200:
        return {}
    forms = (("month", "day"), ("week", "weekday"), ("week", "day"), ("week",), ("month",), ())
    roles = next(form for form in forms if set(form) <= found.keys())
    return {role: found[role] for role in ("year", *roles)}


def _best_dates(cells: Cells, dated: list[int]) -> TimeAxis:
    """Among several columns of dates: a period's two ends, or the one called a date, or the first that is of days."""
    if len(dated) > 1 and cells.options.flag("count", False):
        raise cells.refuse(
            f"has several dates for each case; name one with `when`: {', '.join(map(cells.name, dated))}"
        )
    starts = [k for k in dated if _STARTING.search(cells.words(k))]
    ends = [k for k in dated if _ENDING.search(cells.words(k)) and k not in starts]
    plain = [k for k in dated if _DATE.fullmatch(cells.words(k))]
    if len(starts) == 1 and ends and not plain:
        cells.notes.say(f"Each row runs from its {cells.title(starts[0])} to its {cells.title(ends[0])}.")
        return TimeAxis({"date": starts[0], "end": ends[0]})
    days = {k: _days(cells, k) for k in dated}
    varying = [k for k in dated if len(set(_sample(cells, k))) > 1]

    def unfitness(k: int) -> tuple[bool, ...]:
        return k not in varying, k not in plain, bool(_PUBLISHED.search(cells.words(k))), not any(days[k])

    best = min(dated, key=unfitness)
    for rival in varying:
        if rival != best and any(days[rival]) and days[rival] != days[best]:
            message = f"The dates are read from {cells.title(best)}, and not from {cells.title(rival)}. "
            advice = f'Give the table when = "{cells.name(best)}" to confirm that, or name the other.'
            cells.notes.warn("table-guess", message + advice)
    return TimeAxis({"date": best} | _clock(cells))


def _days(cells: Cells, column: int) -> list[datetime.date | None]:
    return [
        dates.parse_date(cell, dates.DAY_FIRST) or dates.parse_date(cell, dates.MONTH_FIRST)
        for cell in _sample(cells, column)
    ]


def _time_or_date(cells: Cells, time: int, dated: list[int]) -> TimeAxis:
    """Choose between a column of times and one of dates. The times are used if they advance as the dates do."""
    rows = cells.rows[spread_sample(len(cells.rows))]
    for column in dated:
        for order in dates.ORDERS[:2]:
            pairs = [(parse_number(row[time], "."), dates.parse_moment(row[column], order)) for row in rows]
            known = np.array([(t, dates.day_of(day).toordinal()) for t, day in pairs if day and not np.isnan(t)])
            if len(known) < 2 or not np.ptp(known[:, 1]):
                return TimeAxis({"time": time})
            if any(np.ptp(known[:, 0] * days - known[:, 1]) <= max(1, days / 8) for days in DAYS_IN.values()):
                return TimeAxis({"time": time})
    axis = _best_dates(cells, dated)
    date = cells.name(axis.columns[0])
    if not _are_hours(_sample(cells, time)):
        message = f'its {cells.title(time)} and its dates disagree; give the table when = "{date}", or when = "time"'
        raise cells.refuse(message)
    message = f"The dates are used, and {cells.title(time)} is read as the hour of the day. Give the table "
    cells.notes.warn("table-guess", f'{message}when = "{date}" to confirm that, or when = "time".')
    return TimeAxis(axis.roles | {"clock": time})


def elapsed_unit(title: str) -> str:
    """The unit of time in a title such as `day` or `time (weeks)`; empty if it names none."""
    short = {"d": "day", "h": "hour", "hr": "hour", "wk": "week", "yr": "year"}
    words = (short.get(word, word.removesuffix("s")) for word in re.findall(r"[a-z]+", title_words(title)))
    return next((word for word in words if word in DAYS_IN), "")


def period_side(title: str) -> str:
    """Whether a title such as `week_ending` says that its dates are "starting" or "ending" a period."""
    words = title_words(title)
    if _STARTING.search(words):
        return "starting"
    return "ending" if _ENDING.search(words) else ""
