"""Read tables of named columns: observed series, wide or long, and samples."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import cast

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array
from policyopt.problem.notes import Notes
from policyopt.problem.observed import SeriesTable
from policyopt.problem.uncertainty import SampleTable
from policyopt.tables.cells import REMARK, Cells, Measure, Places
from policyopt.tables.dates import Period, is_date
from policyopt.tables.keys import first_duplicate, first_rows, label_codes
from policyopt.tables.kinds import DATE
from policyopt.tables.labels import is_total, is_unknown, label_in, parse_band
from policyopt.tables.line_lists import COUNT_ADVICE, read_line_list
from policyopt.tables.moments import When, as_periods, of_one_type, read_dates, read_when, timed_table, with_times
from policyopt.tables.parts import combine_rows
from policyopt.tables.selection import duplicate_error
from policyopt.tables.text import folded, title_words
from policyopt.tables.time_axis import WEEK_TITLE, TimeAxis, find_time_axis
from policyopt.tables.totals import MISTYPED, find_falls
from policyopt.tables.units import names_count
from policyopt.tables.versions import without_versions

_YEAR = re.compile(r"(?:19|20)\d\d")
Columns = dict[str, Array | InputError]


def read_series(cells: Cells, expression: str = "") -> SeriesTable:
    """Read observations. Of several columns, the one titled as the `expression` is the one that will be used."""
    cells.refuse_repeats()
    across = [k for k, title in enumerate(cells.header) if is_date(title)]
    years = [k for k, title in enumerate(cells.headed().header) if _YEAR.fullmatch(title)]
    if cells.options.flag("count", False):
        table = read_line_list(cells, "cases")
    elif len(across) > 1 and "when" not in cells.options:
        table = _wide(cells, across)
    elif axis := find_time_axis((published := without_versions(cells))[0]):
        table = _long(with_times(published[0], axis), axis, expression, published[1])
    elif len(years) > 2:
        table = _wide(cells.headed(), years)
    else:
        header = f"its header is {', '.join(cells.header)[:200]}" if cells.header else "it has no header"
        message = 'needs a column "time", a column of dates, or dates in its header'
        raise cells.refuse(f"{message}; {header}. You can name the column with `when`")
    if wanted := cells.options.choice("as", ("cumulative", "daily"), ""):
        used = [name for name in table.columns if folded(name) == folded(expression)] or list(table.columns)
        table, versions = table.in_whole_versions()
        for name, values in table.columns.items():
            if isinstance(values, InputError):
                continue
            for rows in versions:
                notes = table.notes if name in used and rows is versions[-1] else Notes()
                values[rows] = _converted(values[rows], table.only(rows), wanted, notes)
    return table


def _wide(cells: Cells, across: list[int]) -> SeriesTable:
    """Read a series that has a column for each date. `across` are those columns."""

    def refuse(message: str, index: int) -> InputError:
        return InputError(message, f"the header, column {across[index] + 1}", cells.source)

    for column in range(across[0], across[-1]):
        if column not in across and not is_total(cells.header[column]) and cells.holds_numbers(column):
            raise cells.refuse(f"{cells.title(column)} is between columns of dates, but is not a date")
    labelled = list(across)
    if undated := [cells.header[k] for k in across if is_unknown(cells.header[k])]:
        across = [k for k in across if cells.header[k] not in undated]
        cells.notes.warn(
            "rows-passed-over", f"Columns skipped because their week is unknown: {', '.join(undated[:6])}."
        )
    titles = [cells.header[k] for k in across]
    if all(map(_YEAR.fullmatch, titles)):
        titles = [f"{year}-01-01/{year}-12-31" for year in titles]
    corner = " ".join(cells.header[: across[0]])  # which may say what the dates are, as "Week beginning" does
    corner = corner if WEEK_TITLE.search(title_words(corner)) else ""
    moments = of_one_type(read_dates(titles, corner, cells.options, refuse))
    moments = as_periods(moments, cells, cells.options.text("weeks", ""))
    if pair := first_duplicate(label_codes(moments)):
        raise refuse(f"{moments[pair[1]]} is there twice", pair[1])
    values = cells.amounts(across, "observations", gaps=True)
    cells.notes.rates = cells.rate_label(across)
    found = {"": values[0]} if len(values) == 1 else combine_rows(cells, labelled, None, values)
    table = timed_table(cells, moments, corner, Places("column", np.array(across) + 1))
    return replace(table, columns=_labelled(str(cells.options.data.get("column", "value")), found))


def _long(cells: Cells, axis: TimeAxis, expression: str, versions: dict[int, object]) -> SeriesTable:
    """Read a series that has a row for each date. `versions` gives each line's `as_of`, if the table has those."""
    when = read_when(cells, axis, observed=True)
    as_of = [versions.get(line) for line in cells.places.lines.tolist()]
    title = cells.name(axis.columns[0])
    candidates = _value_columns(cells, axis, expression)
    titled = [k for k in candidates if folded(cells.name(k)) == folded(expression)]
    used = titled if titled and len(candidates) > 1 else candidates
    cells.notes.rates = cells.rate_label(used)
    _refuse_overlaps(cells, axis, when)
    codes = label_codes(list(zip(as_of, when, strict=True)) if versions else when)
    firsts = first_rows(codes)
    table = timed_table(cells, cast(When, [when[row] for row in firsts]), title, cells.places[firsts])
    if versions:
        table = replace(table, as_of=timed_table(cells, cast(When, [as_of[row] for row in firsts]), "", []).when)
    if codes.max() + 1 == len(when):
        columns = {_column_name(cells, k): _numbers(cells, k, "observations", k in used) for k in candidates}
        return replace(table, columns=columns)
    by_age = all(parse_band(label_in(cells.name(k))) for k in used)
    columns = {}
    for k in used:
        try:
            values = cells.amounts([k], "observations", gaps=True)[:, 0]
            found = combine_rows(cells, [*axis.columns, k], codes, values)
        except InputError as error:
            raise _with_moment(error, cells, when) from None
        if len(used) > 1 and not by_age:
            raise cells.refuse(
                f"has several columns of numbers; name one with `column`: {', '.join(map(cells.name, used))}"
            )
        columns |= _labelled(_column_name(cells, k), found)
    return replace(table, columns=columns)


def _refuse_overlaps(cells: Cells, axis: TimeAxis, when: Sequence[object]) -> None:
    """Refuse periods of several lengths that cover the same days, as weeks and months in one file do."""
    if not isinstance(when[0], Period):
        return
    periods = sorted(one for one in set(when) if isinstance(one, Period))
    for one, other in pairwise(periods):
        lengths = sorted(period.last - period.first for period in (one, other))
        if other.first <= one.last and lengths[0] != lengths[1]:
            rest = cells.only(
                columns=[k for k, kind in enumerate(cells.kinds) if k not in axis.columns and kind != DATE]
            )
            raise duplicate_error(rest, when.index(one), when.index(other), f"the day {other.first}")


def _with_moment(error: InputError, cells: Cells, when: Sequence[object]) -> InputError:
    """The error, with its row's date in place of "this date or time", and with advice if this may be a line list."""
    line = error.key.rpartition(" ")[2]
    if not line.isdigit():
        return error
    moment = when[int(np.searchsorted(cells.places.lines, int(line)))]
    told = f"the period to {moment.last}" if isinstance(moment, Period) else str(moment)
    is_tallied = cells.blocks or "column" in cells.options or any(map(names_count, cells.header))
    advice = f". {COUNT_ADVICE}" if "is there twice" in error.message and not is_tallied else ""
    return InputError(error.message.replace("this date or time", told, 1) + advice, error.key, error.source)


def _column_name(cells: Cells, column: int) -> str:
    """A column's title, or the name that was asked for if it took a second header row to find that."""
    name = cells.name(column) if cells.header else "value"
    wanted = str(cells.options.data.get("column", name))
    return name if folded(name).startswith(folded(wanted)) else wanted


def _labelled(name: str, found: dict[str, Array]) -> Columns:
    return {f"{name}[{label}]" if label else name: values for label, values in found.items()}


def _value_columns(cells: Cells, axis: TimeAxis, expression: str) -> list[int]:
    """The column that is named, with any labels, or else all that could be meant, whatever bad cells they have."""
    if "column" in cells.options:
        name = str(cells.options["column"])
        labelled = [k for k, title in enumerate(cells.header) if folded(title).startswith(f"{folded(name)}[")]
        return labelled if labelled and name not in cells.header else [cells.column(name)]
    others = [k for k, kind in enumerate(cells.kinds) if k not in axis.columns and kind != DATE]
    numeric = [k for k in others if cells.holds_numbers(k) and k not in cells.chosen_by and cells.words(k) != "age"]
    if folded(expression or "-") in (folded(cells.name(k)) for k in numeric):
        return numeric
    measures = [k for k in numeric if not cells.is_label(k)]
    if cells.notes.is_copy:
        if not measures and "column" not in cells.notes.original:
            cells.notes.warn("table-guess", f"It holds only labels or identifiers, and no counts. {COUNT_ADVICE}.")
        return measures or others
    serials = [k for k in others if cells.is_identifier(k) and len(set(cells.rows[:, k])) == len(cells.rows) > 1]
    if len(set(cells.rows[:, axis.columns[0]])) == len(cells.rows):  # a tally by age or sex would repeat its dates
        serials += [k for k in others if cells.words(k) in ("age", "sex", "gender") and len(set(cells.rows[:, k])) > 1]
    if not measures and len(others) == 1 and not cells.kinds[others[0]]:
        return others
    if not measures:
        labels = f", except {', '.join(map(cells.title, numeric))}, which you can name with `column`" if numeric else ""
        raise cells.refuse(f"has no column of numbers besides its dates or times{labels}. {COUNT_ADVICE}")
    if serials and not any(names_count(cells.name(k)) for k in measures):
        message = f"looks like a list of cases, because of its {cells.title(serials[0])}. {COUNT_ADVICE}. "
        message += f"If not, name the numbers with `column`: {', '.join(map(cells.name, measures))}"
        if serials[0] in numeric and cells.is_identifier(serials[0]):
            raise cells.refuse(message)
        cells.notes.warn("table-guess", f"It {message}.")
    if len(measures) == 1:
        for empty in (k for k in others if _is_empty(cells, k)):
            message = f"The {cells.title(measures[0])} is used, because the {cells.title(empty)} is empty. "
            cells.notes.warn(
                "table-guess", f'{message}Give the table column = "{cells.name(measures[0])}" to confirm that.'
            )
    return measures


def _is_empty(cells: Cells, column: int) -> bool:
    """Whether a column that could have been one of numbers holds only blanks and dashes."""
    labels = set(cells.rows[:1000, column])
    is_label = any(label.isalpha() and not is_unknown(label) for label in labels)
    return not (cells.kinds[column] or is_label or REMARK.search(cells.words(column)))


def _converted(values: Array, table: SeriesTable, wanted: str, notes: Notes) -> Array:
    """A column as a running total, or as the increases of one."""
    days = table.elapsed()
    order = np.argsort(days)
    order = order[~np.isnan(values[order])]
    if wanted == "daily":
        mistyped = find_falls(days[order], values[order]).mistyped
        if mistyped.any():
            lines = ", ".join(table.places[row] for row in order[mistyped][:5])
            notes.warn("negative-corrections", f"{MISTYPED}: {lines}.")
        order = order[~mistyped]
    steps = np.diff(days[order])
    least = steps.min(initial=np.inf)
    whole = steps <= 1.5 * least
    result = np.full(len(values), np.nan)
    notes.say(f"It is converted to {wanted} values.")
    if wanted == "daily":
        result[order[1:][whole]] = np.diff(values[order])[whole]
        if not whole.all():
            notes.say(f"It has {(~whole).sum()} gaps, and the increase over each is left out.")
        return result
    result[order] = np.cumsum(values[order])
    if not whole.all():
        gaps = f"It has {(~whole).sum()} gaps, and nothing is counted in them"
        neighbours = np.minimum(values[order][:-1], values[order][1:])
        if (neighbours * (steps / least - 1))[~whole].sum() > 0.01 * values[order].sum():
            notes.warn("missing-values", f"{gaps}, so its running total may be too low. Fit the counts themselves.")
        else:
            notes.say(f"{gaps}.")
    return result


def read_samples(cells: Cells, parameter: str = "", column: str = "") -> SampleTable:
    """Read samples of uncertain parameters, a column for each. `column` names that of `parameter`, if it differs."""
    cells.refuse_repeats()
    named = cells.named_column()
    kept = range(len(cells.kinds)) if named is None else [named]
    columns: Columns = {}
    for k in kept:
        is_used = len(kept) == 1 or folded(cells.name(k)) == folded(column or parameter)
        name = cells.name(k) if cells.header else f"column {k + 1}"
        columns[name] = _numbers(cells, k, "values", is_used, own_name=cells.name(k) == parameter)
    origin = hashlib.sha256(repr(cells.rows.tolist()).encode()).hexdigest()
    return SampleTable(columns, cells.source, cells.notes, origin)


def _numbers(cells: Cells, column: int, measure: Measure, is_used: bool, own_name: bool = False) -> Array | InputError:
    """A column's numbers, or the error to raise if they are ever needed. An unused column gives no warnings."""
    source = cells if is_used else replace(cells, notes=Notes())
    try:
        return source.amounts([column], measure, gaps=measure == "observations", own_name=own_name)[:, 0]
    except InputError as error:
        return error
