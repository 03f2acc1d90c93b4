"""The unit of time, and the calendar."""

import datetime
from dataclasses import dataclass

from policyopt.errors import InputError
from policyopt.problem.section import Section, shown
from policyopt.wording import day

DATE = "date"
"""The column that a start date adds to a result's tables."""
DAYS_IN = {"second": 1 / 86_400, "minute": 1 / 1_440, "hour": 1 / 24, "day": 1.0, "week": 7.0}
DAYS_IN |= {"fortnight": 14.0, "month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25}


@dataclass(frozen=True)
class Clock:
    """A problem's unit of time and its start date, which put times into words.

    >>> Clock("week", datetime.date(2020, 3, 1)).when(2)
    'in week 2 (15 Mar 2020)'
    """

    unit: str = "day"
    start: datetime.date | None = None

    @property
    def year(self) -> float | None:
        """A year's length, if the unit has a known one."""
        return 365 / DAYS_IN[self.unit] if self.unit in DAYS_IN else None

    def date(self, time: float) -> datetime.date:
        """The date on which a time falls. The clock must have a start."""
        assert self.start is not None
        return self.start + datetime.timedelta(days=int(time * DAYS_IN[self.unit] + 1e-6))

    def moment(self, time: float) -> str:
        """A time in words, such as "day 30"."""
        return f"{self.unit} {day(time)}{self._dates(time)}"

    def when(self, time: float) -> str:
        """A time in words with its preposition, such as "on day 30"."""
        return f"{self._preposition} {self.moment(time)}"

    def span(self, begin: float, end: float) -> str:
        """An interval in words, such as "on days 30 to 60"."""
        return f"{self._preposition} {self.unit}s {day(begin)} to {day(end)}{self._dates(begin, end)}"

    @property
    def _preposition(self) -> str:
        return "on" if self.unit == "day" else "in"

    def _dates(self, *times: float) -> str:
        if self.start is None:
            return ""
        return f" ({' to '.join(f'{date.day} {date:%b %Y}' for date in map(self.date, times))})"


def read_clock(document: Section, horizon: float) -> Clock:
    """The clock that `time_unit` and `start_date` state."""
    unit = document.text("time_unit", "day").strip()
    if not 0 < len(unit) <= 40:
        raise InputError(f'must be a word such as "day" or "week"; got {shown(unit)}', "time_unit")
    known = unit.lower().removesuffix("s")
    unit = known if known in DAYS_IN else unit.removesuffix("s")
    if "start_date" not in document:
        return Clock(unit)
    if unit not in DAYS_IN:
        raise InputError(f'dates need a time_unit from {", ".join(DAYS_IN)}; got "{unit}"', "start_date")
    try:
        clock = Clock(unit, datetime.date.fromisoformat(str(document["start_date"]).removesuffix(" 00:00:00")))
        clock.date(horizon)
    except ValueError:
        raise InputError(
            f"must be a date such as 2020-03-23; got {shown(document['start_date'])}", "start_date"
        ) from None
    except OverflowError:
        raise InputError("the horizon would fall after the year 9999", "start_date") from None
    return clock
