"""Read a line list, in which each row is one case, as a count for each day."""

import math
import re
from bisect import bisect_right
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.ages import band_labels
from policyopt.problem.notes import Notes
from policyopt.problem.observed import SeriesTable
from policyopt.tables.ages import stated_bands
from policyopt.tables.cells import Cells
from policyopt.tables.dates import Moment, Period, day_of, step_from
from policyopt.tables.labels import is_unknown, parse_band
from policyopt.tables.moments import read_when, timed_table, with_times
from policyopt.tables.time_axis import TimeAxis, find_time_axis
from policyopt.tables.units import names_count

COUNT_ADVICE = "If each row is one case, give the table count = true"
MAX_PERIODS = 40_000
LONG_GAP = 300  # days, as a mistyped year leaves


def read_line_list(cells: Cells, name: str, padded: bool = False) -> SeriesTable:
    """The cases on each day from the file's first to its last. A `padded` table has an empty day at each end."""
    cells.unused("column", "as its rows are counted (use `when` to name the column of dates)")
    if (axis := find_time_axis(cells)) is None:
        raise cells.refuse("needs a column of dates or times by which to count its rows; name it with `when`")
    axis = TimeAxis({role: column for role, column in axis.roles.items() if role != "clock"})
    cells = with_times(cells, axis)
    when = _steps_of(cells, axis)
    span = set(when)
    with suppress(InputError):  # the rows of other places show for how long cases were recorded
        span.update(_steps_of(with_times(replace(cells.whole or cells, notes=Notes()), axis), axis))
    first = min(span)
    last = max(span)
    steps = [first]
    while steps[-1] < last and len(steps) < MAX_PERIODS:
        steps.append(step_from(steps[-1]))
    if not span <= set(steps):
        raise cells.refuse(f"cannot count in equal steps from {first} to {last}; check its dates")
    steps = [step_from(first, -1), *steps, step_from(last)] if padded else steps
    table = timed_table(cells, steps, "" if axis.by_date else cells.name(axis.columns[0]), list(map(str, steps)))
    gaps = np.diff(table.elapsed()[[step in span for step in steps]])
    if gaps.max(initial=0) > max(LONG_GAP, gaps.sum() / 2):
        message = f"Its dates run from {first} to {last}, with no case for most of that time."
        cells.notes.warn("table-guess", f"{message} Check for a mistyped year.")
    for k in (k for k, title in enumerate(cells.header) if names_count(title) and not cells.is_label(k)):
        if cells.holds_numbers(k) and not set(cells.rows[:, k]) <= {"1", ""}:
            cells.notes.warn("table-guess", f"Each row counts as one case, whatever its {cells.title(k)} says.")
    cells.notes.say(f"Its {len(when):,} rows are counted as one case each.")
    scale = cells.options.positive("scale") if "scale" in cells.options else 1.0
    for band, own in (_by_band(cells, when) if "bands" in cells.options else {"": when}).items():
        counts = Counter(own)
        table.columns[f"{name}[{band}]" if band else name] = scale * np.array([counts[step] for step in steps])
    return table


def _steps_of(cells: Cells, axis: TimeAxis) -> list[Any]:
    """Each row's day or period, or the whole time by which it had happened."""
    return list(map(_step_of, read_when(cells, axis)))


def _step_of(when: float | Moment) -> float | Moment:
    if isinstance(when, float):
        return float(math.ceil(when))
    return when if isinstance(when, Period) else day_of(when)


def _by_band(cells: Cells, when: list[Any]) -> dict[str, list[Any]]:
    """The days of the cases in each of the stated `bands`, and of those whose age is unknown."""
    lows = stated_bands(cells, len(cells.options.items("bands")))
    labels = band_labels(tuple(lows))
    column = next(filter(cells.titled_age, range(len(cells.kinds))), None)
    if column is None:
        raise cells.refuse('needs a column "age", to count its rows by `bands`')
    found: dict[str, list[Any]] = {label: [] for label in labels}
    for row, age in enumerate(cells.rows[:, column]):
        low, end = parse_band(re.sub(r"^(\d+)[.,]\d+$", r"\1", age)) or (0, 0)
        place = bisect_right(lows, abs(low))
        if place != bisect_right(lows, end - 1) and not is_unknown(age):
            raise cells.refuse(f'{cells.title(column)} must hold an age within one of the `bands`; got "{age}"', row)
        found.setdefault(labels[place - 1] if end else "unknown", []).append(when[row])
    return found
