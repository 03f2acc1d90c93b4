"""Read a table over time, of a policy or a parameter: `time` or dates, then a column for each quantity."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.clock import DATE, Clock
from policyopt.problem.controls.policy import Policy, PolicyTable, sample
from policyopt.problem.notes import Notes
from policyopt.problem.observed import SeriesTable
from policyopt.tables import kinds
from policyopt.tables.cells import Cells
from policyopt.tables.keys import label_codes
from policyopt.tables.labels import label_in, parse_band
from policyopt.tables.line_lists import COUNT_ADVICE, read_line_list
from policyopt.tables.moments import read_when, timed_table, with_times
from policyopt.tables.numbers import is_number
from policyopt.tables.selection import duplicate_error
from policyopt.tables.text import folded
from policyopt.tables.time_axis import TimeAxis, find_time_axis
from policyopt.tables.units import without_unit


def read_policy(cells: Cells, clock: Clock | None = None, may_start_late: bool = False) -> PolicyTable:
    """Read a policy. One by date needs the problem's `clock`."""
    table = read_schedule(cells)
    return on_clock(table, clock or Clock(table.unit or "day"), may_start_late=may_start_late)


def read_schedule(cells: Cells, parameter: str = "") -> SeriesTable:
    """Read a policy, or the table of the `parameter` with this name, with its times or dates as they stand."""
    cells.refuse_repeats()
    if parameter and cells.options.flag("count", False):
        return read_line_list(cells, parameter, padded=True)
    axis = find_time_axis(cells, trust_time=True)
    if axis is None:
        header = ", ".join(cells.header)[:200] or "missing"
        raise cells.refuse(f'lacks the column "time", or one of dates; its header is {header}')
    cells = with_times(cells, axis)
    when = read_when(cells, axis)
    _refuse_interleaved(cells, axis, when)
    table = timed_table(cells, when, cells.name(axis.columns[0]), cells.places)
    kept = [k for k in range(len(cells.kinds)) if k not in axis.columns and not _is_annotation(cells, k)]
    if not kept:
        raise cells.refuse("has no column of numbers besides its dates or times")
    names = _columns_of(parameter, cells, kept) if parameter else {k: without_unit(cells.name(k)) for k in kept}
    if len(set(names.values())) < len(names):
        raise cells.refuse(f"has two columns for one quantity: {', '.join(map(cells.name, names))}")
    for column in kept:
        if column in names:
            name = cells.name(column).partition("[")[0]
            is_own_name = name == parameter if parameter else name.isidentifier()
            table.columns[names[column]] = cells.amounts([column], "values", bool(parameter), is_own_name)[:, 0]
        elif not axis.by_date:  # the other columns are kept where they can be, since a study's identity covers them
            with suppress(InputError):
                table.columns[cells.name(column)] = replace(cells, notes=Notes()).amounts([column], "values")[:, 0]
    return _in_order(table, cells)


def _is_annotation(cells: Cells, column: int) -> bool:
    """Whether a column is of dates, or of remarks with no number in it."""
    if column == cells.find(DATE) or cells.kinds[column] == kinds.DATE or column in cells.chosen_by:
        return True
    return len(cells.rows) > 1 and cells.kinds[column] == kinds.TEXT and not any(map(is_number, cells.rows[:, column]))


def _columns_of(parameter: str, cells: Cells, kept: list[int]) -> dict[int, str]:
    """The columns that give a parameter, each with the name under which it will be looked for."""
    wanted = str(cells.options.data.get("column", parameter))
    if "column" not in cells.options and cells.find(wanted) not in kept and not cells.notes.is_copy:
        kept = [k for k in kept if not (cells.is_identifier(k) or cells.words(k) == "age")]
        if not kept:
            raise cells.refuse(f"has no column of numbers, other than identifiers or ages. {COUNT_ADVICE}")
    if "column" not in cells.options and len(kept) == 1:
        return {kept[0]: cells.name(kept[0]) or wanted}
    by_band = {k: cells.name(k) for k in kept if cells.name(k).startswith(f"{wanted}[")}
    if (column := cells.find(wanted)) in kept and not (by_band and cells.name(column) != wanted):
        name = cells.name(column)
        return {column: name if name.casefold() == wanted.casefold() else wanted}
    if not by_band and "column" not in cells.options and all(parse_band(label_in(cells.name(k))) for k in kept):
        by_band = {k: f"{wanted}[{label_in(cells.name(k))}]" for k in kept}
    if not by_band:
        raise cells.refuse(f"{unknown('column', wanted, map(cells.name, kept))}. Name one with `column`")
    return {k: without_unit(name) for k, name in by_band.items()}


def _refuse_interleaved(cells: Cells, axis: TimeAxis, when: Sequence[object]) -> None:
    """Refuse repeated dates that look like rows for several places. A date may appear twice only to mark a jump."""
    codes = label_codes(when)
    counts = np.bincount(codes)
    if not axis.by_date or counts.max() == 1:
        return
    one, other = np.flatnonzero(codes == np.argmax(counts))[:2].tolist()
    labels = [k for k in range(len(cells.kinds)) if k not in axis.columns and not cells.holds_numbers(k)]
    labelled = any(folded(cells.rows[one, k]) != folded(cells.rows[other, k]) for k in labels)
    if counts.max() > 2 or other > one + 1 or (counts.min() > 1 and (labelled or len(counts) > 3)):
        raise duplicate_error(cells, one, other, str(when[one]))


def _in_order(table: SeriesTable, cells: Cells) -> SeriesTable:
    """The table from its earliest row to its latest, without the rows that have no value."""
    times = table.elapsed()
    rows = np.arange(len(times))
    if times[0] > times[-1] and (np.diff(times) <= 0).all():
        rows = rows[::-1]
    elif table.by_date:
        rows = np.argsort(times, kind="stable")
    for before, row in enumerate(rows[1:].tolist()):
        if times[row] < times[rows[before]]:
            raise cells.refuse(f"times must not go back; got {times[row]:g} after {times[rows[before]]:g}", row)
        if before and times[row] == times[rows[before - 1]]:
            raise cells.refuse(f"a time may appear twice, for a jump, but not three times; got {times[row]:g}", row)
    known = ~np.isnan(table.matrix()[rows].sum(axis=1))
    if not known.any():
        raise cells.refuse(f"has no value for {', '.join(table.columns)}")
    if not known.all():
        first = cells.places[int(rows[~known][0])]
        message = f"Rows skipped because they have no value: {np.count_nonzero(~known):,}, starting at {first}."
        cells.notes.warn("missing-values", f"{message} The parameter is taken from the rows around them.")
        cells.notes.first_gap = "" if known[0] else cells.places[int(rows[0])]
    return table.only(rows[known])


def on_clock(table: SeriesTable, clock: Clock, holds: bool = False, may_start_late: bool = False) -> PolicyTable:
    """A schedule in the problem's own time, from time 0. `holds` says that each value holds until the next."""
    times = table.times(clock)
    notes = table.notes.copy()
    if table.unit and table.unit != clock.unit:
        notes.warn("table-unit", table.conversion(clock))
    # A period's value holds from its first day, and covers a start that falls within it.
    firsts = replace(table, when=table.first_days or table.when).times(clock)
    times = firsts if holds else times
    # A line list begins with a day of no cases, which holds.
    if firsts[0] > 0 and not (may_start_late or notes.original.get("count")):
        start = f"on or before the start_date, {clock.start}" if table.by_date else "at time 0"
        got = str(table.when[0]) if table.by_date else f"{table.when[0]:g}"
        got = f"{got} for its first value, as {notes.first_gap} is blank" if notes.first_gap else got
        raise InputError(f"the table must start {start}; got {got}", table.places[0], table.source)
    if table.by_date and len(times) > 1 and times[-1] < 0:
        message = f"the table ends on {table.when[-1]}, before the start_date, {clock.start}"
        raise InputError(message, table.places[-1], table.source)
    values = table.matrix()
    places = table.places
    if table.by_date:
        notes.say(f"Its dates run from {table.when[0]} to {table.when[-1]}. After that its last value holds.")
    if times[0] != 0:
        later = int(np.searchsorted(times, 0, side="right"))
        before = max(later - 1, 0)
        at_start = values[before] if holds else sample((times, values), 0.0)[0]
        times = np.append(0.0, times[later:])
        values = np.vstack([at_start, values[later:]])
        places = [places[before], *places[later:]]
    policy = Policy(times, values, tuple(table.columns))
    return PolicyTable(policy, table.source, places, notes, max(float(firsts[0]), 0.0))
