"""The series under `[fit]`, as they are stated and stored."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.clock import DAYS_IN, Clock
from policyopt.problem.notes import Notes
from policyopt.problem.section import Section

SECONDS_IN_A_DAY = 86_400
FIT_KEYS = ("parameters", "observed", "bootstrap")
SERIES_KEYS = ("expression", "source", "column", "likelihood", "cumulative", "summed", "resample", "out_of")
REPLAN_KEYS = ("every", "chance", "observed")
REPLAN_SERIES_KEYS = ("dispersion", "sd", "delay")
OBSERVING_TABLES = ("fit", "replan")


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """Columns of numbers by time or by date. A gap is NaN, and a period's date is its last day.

    The fields that are not compared are no part of a study's identity.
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

    @property
    def by_date(self) -> bool:
        return isinstance(self.when[0], datetime.date)

    def matrix(self) -> Array:
        """The columns that hold numbers, side by side."""
        return np.column_stack([values for values in self.columns.values() if not isinstance(values, InputError)])

    def only(self, rows: Indices) -> "SeriesTable":
        when: list[Any] = [self.when[row] for row in rows]
        return replace(
            self,
            when=when,
            columns={name: one if isinstance(one, InputError) else one[rows] for name, one in self.columns.items()},
            places=[self.places[row] for row in rows.tolist()],
            first_days=self.first_days and [self.first_days[row] for row in rows],
        )

    def with_trials(self, trials: "SeriesTable", out_of: str) -> "SeriesTable":
        """The table with another reading's columns beside its own, titled `out_of` and any label."""
        own = {name: values for name, values in self.columns.items() if name not in trials.columns}
        labelled = len(trials.columns) > 1
        titled = {out_of + _label(name) * labelled: values for name, values in trials.columns.items()}
        return replace(self, columns=own | titled)

    def without_trials(self, out_of: str) -> "SeriesTable":
        """The table without the columns that `with_trials` added, if `out_of` names any."""
        own = {name: one for name, one in self.columns.items() if name not in (out_of, out_of + _label(name))}
        return replace(self, columns=own) if out_of else self

    def trials_for(self, column: str, out_of: str) -> Array:
        """How many each row of a column is out of."""
        found = self.columns.get(out_of + _label(column), self.columns.get(out_of))
        if found is None:
            raise InputError(f'has no one column "{out_of}" to go with "{column}"', source=self.source)
        if isinstance(found, InputError):
            raise found
        return found

    def elapsed(self) -> Array:
        """Each row's time as it stands, or its date as days after the first row's."""
        if not isinstance(first := self.when[0], datetime.date):
            return np.array(self.when)
        return self._seconds_after(first) / SECONDS_IN_A_DAY

    def times(self, clock: Clock) -> Array:
        """Each row's time in the problem. A clock time counts only where the unit is finer than a day."""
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
        """From this day's midnight, in the zone of the earliest row."""
        instants = [one for one in self.when if isinstance(one, datetime.datetime)]
        if instants:
            midnight = datetime.datetime.combine(day, datetime.time.min, min(instants).tzinfo)
            seconds = [round((one - midnight).total_seconds()) for one in instants]
        else:
            days = (one.toordinal() - day.toordinal() for one in self.when if isinstance(one, datetime.date))
            seconds = [count * SECONDS_IN_A_DAY for count in days]
        return np.array(seconds, dtype=float)

    def conversion(self, clock: Clock) -> str:
        """What is done with times whose title names another unit than the problem's."""
        fate = f"are turned into {clock.unit}s" if clock.unit in DAYS_IN else f"are read as {clock.unit}s all the same"
        return (
            f"Its times are in {self.unit}s, by their title. They count from the start of the run, and {fate}. "
            f'If they are {clock.unit}s already, title them "time"; for a calendar\'s, add a column "year".'
        )


def _label(title: str) -> str:
    """The end of a title such as `tested[0-19]`, with its brackets. Empty if it has none."""
    return title[title.index("[") :] if "[" in title and title.endswith("]") else ""


def observed_sections(document: Section, table: str = "fit") -> list[Section]:
    """The keys of each series of `[fit]` or `[replan]`: a list of tables, or a table of named ones."""
    own, more = (FIT_KEYS, ()) if table == "fit" else (REPLAN_KEYS, REPLAN_SERIES_KEYS)
    keys = document.section(table).allow(*own)
    if isinstance(keys.data.get("observed"), dict):
        found = [keys.section("observed").section(name) for name in keys.section("observed")]
    else:
        found = [Section(item, f"{table}.observed[{index}]") for index, item in enumerate(keys.items("observed"))]
    return [series.allow(*SERIES_KEYS, *more) for series in found]
