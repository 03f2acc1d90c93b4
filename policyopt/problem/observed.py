"""The observed series, as they are stated and stored."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.clock import DAYS_IN, Clock
from policyopt.problem.expressions.syntax import parse
from policyopt.problem.notes import Notes
from policyopt.problem.section import Document, Section

SECONDS_IN_A_DAY = 86_400
FIT_KEYS = ("parameters", "observed", "bootstrap")
SERIES_KEYS = ("expression", "source", "column", "likelihood", "cumulative", "summed", "resample", "out_of")
REPLAN_KEYS = ("every", "chance", "observed")
REPLAN_SERIES_KEYS = ("dispersion", "sd", "delay")
OWN_KEYS = {"fit": (), "replan": REPLAN_SERIES_KEYS, "observed": (*REPLAN_SERIES_KEYS, "weekday", "complete")}
"""The tables that hold series, with the keys that only their own may have."""
OBSERVING_TABLES = tuple(OWN_KEYS)


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """Columns of numbers by time or by date. A gap is NaN, and a period's date is its last day.

    The fields with `compare=False` are not part of a study's identity.
    """

    when: list[float] | list[datetime.date]
    columns: dict[str, Array | InputError]  # a column that is not numbers is an error only if it is asked for
    source: str
    places: Sequence[str]
    notes: Notes = field(default_factory=Notes)
    first_days: list[datetime.date] | None = field(default=None, compare=False)  # where the rows are periods
    side: str = field(default="", compare=False)  # "starting" or "ending", if the title of the dates says so
    unit: str = field(default="", compare=False)  # of the times, if their title names one
    name: str = field(default="", compare=False)  # of one label's series, cut from a table by age
    as_of: list[float] | list[datetime.date] | None = field(default=None, compare=False)  # each row's version

    @property
    def by_date(self) -> bool:
        return isinstance(self.when[0], datetime.date)

    def matrix(self) -> Array:
        """The columns that hold numbers, side by side."""
        return np.column_stack([values for values in self.columns.values() if not isinstance(values, InputError)])

    def only(self, rows: Indices) -> "SeriesTable":
        when: list[Any] = [self.when[row] for row in rows]
        as_of: list[Any] | None = self.as_of and [self.as_of[row] for row in rows]
        return replace(
            self,
            when=when,
            columns={name: one if isinstance(one, InputError) else one[rows] for name, one in self.columns.items()},
            places=[self.places[row] for row in rows.tolist()],
            first_days=self.first_days and [self.first_days[row] for row in rows],
            as_of=as_of,
        )

    def version(self, clock: Clock | None = None, today: float = np.inf) -> "SeriesTable":
        """The latest version of the data that is dated `today` or earlier. It may have no rows."""
        if not self.as_of:
            return self
        known = np.ones(len(self.when), dtype=bool)
        if clock is not None:
            known = replace(self, when=self.as_of).times(clock) <= today + 1e-9
        return replace(self.only(self._latest(known)), as_of=None)

    def in_whole_versions(self) -> tuple["SeriesTable", list[Indices]]:
        """The table with every version written out in full, and the rows that belong to each version."""
        if not self.as_of or len(set(self.when)) == len(self.when):
            return self, [np.arange(len(self.when))]
        dates = np.array(self.as_of)
        versions = {date: self._latest(dates <= date) for date in np.unique(dates).tolist()}
        as_of = [date for date, rows in versions.items() for _ in rows]
        ends = np.cumsum([len(rows) for rows in versions.values()])
        table = replace(self.only(np.concatenate(list(versions.values()))), as_of=as_of)
        return table, np.split(np.arange(ends[-1]), ends[:-1])

    def _latest(self, known: Flags) -> Indices:
        """The rows of the latest version among the `known` rows.

        A version with under half of the dates is taken to hold only the changes, so earlier rows fill in the rest.
        """
        assert self.as_of is not None
        as_of: list[Any] = self.as_of
        rows = sorted(np.flatnonzero(known).tolist(), key=as_of.__getitem__)
        newest = list({self.when[row]: row for row in rows}.values())
        last = [row for row in newest if as_of[row] == as_of[rows[-1]]]
        is_whole = 2 * len(last) >= len(newest) and len(newest) < len(rows)
        return np.array(sorted(last if is_whole else newest), dtype=int)

    def with_trials(self, trials: "SeriesTable", out_of: str) -> "SeriesTable":
        """The table with the numbers of trials added as columns, each titled `out_of` followed by any label."""
        own = {name: values for name, values in self.columns.items() if name not in trials.columns}
        labelled = len(trials.columns) > 1
        titled = {out_of + (_label(name) if labelled else ""): values for name, values in trials.columns.items()}
        return replace(self, columns=own | titled)

    def without_trials(self, out_of: str) -> "SeriesTable":
        """The table without the columns that `with_trials` added, if `out_of` names any."""
        own = {name: one for name, one in self.columns.items() if name not in (out_of, out_of + _label(name))}
        return replace(self, columns=own) if out_of else self

    def trials_for(self, column: str, out_of: str) -> Array:
        """The number of trials behind each row of a column, such as the number tested."""
        found = self.columns.get(out_of + _label(column), self.columns.get(out_of))
        if found is None:
            raise InputError(f'has no single column "{out_of}" that matches "{column}"', source=self.source)
        if isinstance(found, InputError):
            raise found
        return found

    def elapsed(self) -> Array:
        """Each row's time as it stands, or its date as days after the first row's."""
        if not isinstance(first := self.when[0], datetime.date):
            return np.array(self.when)
        return self._seconds_after(first) / SECONDS_IN_A_DAY

    def times(self, clock: Clock) -> Array:
        """Each row's time in the problem. The time of day counts only where the unit is finer than a day."""
        if not self.by_date:
            convert = self.unit and self.unit != clock.unit and clock.unit in DAYS_IN
            return self.elapsed() * DAYS_IN[self.unit] / DAYS_IN[clock.unit] if convert else self.elapsed()
        if clock.start is None:
            message = f"{self.source} is by date, from {min(self.when)}, so the problem needs a start_date"
            raise InputError(message)
        if DAYS_IN[clock.unit] < 1:
            return self._seconds_after(clock.start) / float(round(DAYS_IN[clock.unit] * SECONDS_IN_A_DAY))
        days = [day.toordinal() for day in self.when if isinstance(day, datetime.date)]
        return np.asarray((np.array(days) - clock.start.toordinal()) / DAYS_IN[clock.unit])

    def _seconds_after(self, day: datetime.date) -> Array:
        """Each row's seconds since the start of this day, in the time zone of the earliest row."""
        instants = [one for one in self.when if isinstance(one, datetime.datetime)]
        if instants:
            midnight = datetime.datetime.combine(day, datetime.time.min, min(instants).tzinfo)
            seconds = [round((one - midnight).total_seconds()) for one in instants]
        else:
            days = (one.toordinal() - day.toordinal() for one in self.when if isinstance(one, datetime.date))
            seconds = [count * SECONDS_IN_A_DAY for count in days]
        return np.array(seconds, dtype=float)

    def conversion(self, clock: Clock) -> str:
        """The warning for a column of times whose title names a unit other than the problem's."""
        treatment = "are converted to" if clock.unit in DAYS_IN else "are still read as"
        return (
            f"The column's title says that its times are in {self.unit}s. They count from the start of the run, and "
            f'{treatment} {clock.unit}s. If they are already in {clock.unit}s, title the column "time". If they are '
            f'calendar {self.unit}s, add a column "year".'
        )


def _label(title: str) -> str:
    """The end of a title such as `tested[0-19]`, with its brackets. Empty if it has none."""
    return title[title.index("[") :] if "[" in title and title.endswith("]") else ""


def sections_in(document: Section, table: str) -> list[Section]:
    """The keys of each series of `[observed]`, `[fit]` or `[replan]`. The last two may have a list, with no names."""
    keys = document
    if table != "observed":
        keys = document.section(table).allow(*(FIT_KEYS if table == "fit" else REPLAN_KEYS))
    if table == "observed" or isinstance(keys.data.get("observed"), dict):
        found = [keys.section("observed").section(name) for name in keys.section("observed")]
    else:
        found = [Section(item, f"{table}.observed[{index}]") for index, item in enumerate(keys.items("observed"))]
    return [series.allow(*SERIES_KEYS, *OWN_KEYS[table]) for series in found]


def observed_sections(document: Section, table: str = "fit") -> list[Section]:
    """The keys of each series that a fit uses, or that re-planning does: its own, and then those of `[observed]`."""
    return [*sections_in(document, table), *sections_in(document, "observed")]


def with_series(document: Document, table: str, series: dict[str, Any] | list[Any]) -> Document:
    """The document with these series in one of the `OBSERVING_TABLES`."""
    return document | {table: series if table == "observed" else document.get(table, {}) | {"observed": series}}


def stated_series(document: Document, table: str) -> Any:
    """The series of one of the `OBSERVING_TABLES`, as they are stated."""
    return document[table] if table == "observed" else document[table]["observed"]


def name_of(series: Section) -> str:
    """A series' name. A series in a list has none, so its expression is used."""
    name = getattr(series.data.get("source"), "name", "")
    return name or series.key.partition("observed.")[2] or series.text("expression")


def parameters_named_by(series: Section) -> set[str]:
    """The names in a series' expression, and of any parameters that set its noise or its weekdays."""
    names = {series[key] for key in ("sd", "dispersion") if isinstance(series.data.get(key), str)}
    weekdays = series.data.get("weekday")
    names |= set(weekdays) if isinstance(weekdays, tuple) else set()
    return names | parse(series.text("expression"), series.at("expression")).names()
