"""Read populations, rates by age, and other tables with labelled rows."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.ages import MAX_AGE, Pyramid, Rates
from policyopt.problem.arrays import Array
from policyopt.problem.notes import Notes
from policyopt.problem.section import as_number, is_number, shown
from policyopt.tables.bundled import locate
from policyopt.tables.cells import Cells, Measure
from policyopt.tables.keys import first_duplicate, label_codes
from policyopt.tables.kinds import AGE, NUMBER, TEXT
from policyopt.tables.labels import OLD_AGE, is_code, is_total, is_unknown, lower_ages, parse_band, sex_of
from policyopt.tables.reader import read_cells
from policyopt.tables.selection import columns_to_add, duplicate_error

TOTAL_TOLERANCE = 0.01


def read_column(source: str | Path) -> dict[str, float]:
    """Read a table of two columns, labels and numbers, from a file or by its bundled name.

    Args:
        source: A path, or the name of a bundled table.

    Examples:
        >>> read_column("households_uk")["2"]
        9936.0
    """
    cells = read_cells(locate(str(source), "data", "table", Path()))
    if len(cells.kinds) != 2:
        raise cells.refuse(f"needs two columns, a label and a number; got {len(cells.kinds)}")
    labels = cells.rows[:, 0].tolist()
    if pair := first_duplicate(label_codes(labels)):
        raise cells.refuse(f'the label "{labels[pair[1]]}" is there twice', pair[1])
    return dict(zip(labels, cells.amounts([1], "values")[:, 0].tolist(), strict=True))


def read_pyramid(cells: Cells) -> Pyramid:
    """Read the number of people in each age band."""
    ages, sizes = by_age(cells, "people")
    return Pyramid(ages, sizes, cells.source, cells.notes)


def read_rates(cells: Cells) -> Rates:
    """Read a value for each person of an age, such as a chance of dying."""
    ages, values = by_age(cells, "values")
    return Rates(ages, values, cells.source, cells.notes)


def stated_bands(cells: Cells, count: int) -> list[int]:
    """The lower ages from the option `bands`, which is a list of them or the width of a band in years."""
    stated = cells.options["bands"]
    key = cells.options.at("bands")
    if is_number(stated):
        ages = [stated * k for k in range(count)]
    else:
        ages = [as_number(age, key) for age in cells.options.items("bands")]
    if ages[:1] != [0] or ages[-1] > MAX_AGE or any(low >= high or high % 1 for low, high in pairwise(ages)):
        message = "must be the width of a band in years, such as 5, or whole ages that rise from 0, such as [0, 20, 65]"
        raise InputError(f"{message}; got {shown(stated)}", key)
    if len(ages) != count:
        raise InputError(f"names {len(ages)} bands, but {cells.source} has {count}", key)
    return [int(age) for age in ages]


def labelled_ages(cells: Cells, labels: list[str], rows: Sequence[int] = ()) -> list[int]:
    """The lowest age of each label. The labels are in these `rows` or, with none, in the header.

    Where the labels are only codes, such as 0, 1 and 2, the option `bands` gives the ages instead.
    """

    def refuse(message: str, index: int) -> InputError:
        return cells.refuse(message, rows[index]) if len(rows) else InputError(message, "the header", cells.source)

    if "bands" not in cells.options:
        return lower_ages(labels, refuse, cells.notes)
    try:
        ages = lower_ages(labels, refuse, Notes())
    except InputError:
        return stated_bands(cells, len(labels))
    if cells.options["bands"] not in (sorted(ages), *set(np.diff(sorted(ages)).tolist())):
        if labels == list(map(str, range(len(labels)))) and len(labels) < OLD_AGE:
            return stated_bands(cells, len(labels))
        reason = "as its labels give its ages (the problem's own bands are set by `population.bands`)"
        cells.unused("bands", reason, harmless=True)
    return ages


def age_columns(cells: Cells) -> list[int]:
    """The columns whose cells are ages: judged by the cells, or else by the title."""
    named = [k for k in range(len(cells.kinds)) if cells.titled_age(k)]
    return [
        k for k, kind in enumerate(cells.kinds) if kind == AGE or (k in named and (kind != TEXT or len(named) == 1))
    ]


def not_negative(values: Array, cells: Cells) -> Array:
    """The values, which are refused if any is negative."""
    if (values < 0).any():
        row = int(np.argwhere(values < 0)[0, 0])
        raise cells.refuse(f"numbers must not be negative; got {values[row].min():g}", row)
    return values


def by_age(cells: Cells, measure: Measure) -> tuple[tuple[int, ...], Array]:
    """Read a table by age in any layout. Return the lower ages in increasing order, and the number for each."""
    if not cells.header and cells.kinds[0] == TEXT and len(cells.kinds) > 2:
        cells = cells.headed()
    across = [k for k, title in enumerate(cells.header) if parse_band(title)]
    down = age_columns(cells)
    numeric = [k for k, kind in enumerate(cells.kinds) if not kind or cells.holds_numbers(k)]
    numeric = [k for k in numeric if k not in cells.chosen_by]
    if not down and len(across) < 2 and "bands" not in cells.options and len(cells.kinds) == 2:
        down = [0]
    if len(across) > 1 and (not down or len(across) > len(numeric) / 2):
        ages, values = _wide(cells, measure)
    elif down:
        column = min(down, key=lambda k: not cells.titled_age(k))
        others = [k for k in range(len(cells.kinds)) if k != column]
        ages, values = _long(cells, column, [k for k in numeric if k != column] or others, measure)
    elif "bands" not in cells.options:
        raise cells.refuse(
            "has no age labels in a column or in its header; give the table its `bands`, such as 5 or [0, 20, 65]"
        )
    else:
        in_a_column = len(numeric) == 1 or "column" in cells.options or (len(cells.rows) > 1 and len(numeric) < 4)
        values = _one_column(cells, numeric, measure) if in_a_column else _one_row(cells, numeric, measure)
        ages = stated_bands(cells, len(values))
    order = np.argsort(ages)
    return tuple(np.array(ages)[order].tolist()), values[order]


def _wide(cells: Cells, measure: Measure) -> tuple[list[int], Array]:
    """Read a table that has a column for each age band."""
    cells.unused("column", "as it has a column for each age band", harmless=True)
    first = min(k for k, title in enumerate(cells.header) if parse_band(title))
    numeric = [k for k, kind in enumerate(cells.kinds) if kind == NUMBER]
    others = [k for k in numeric if is_total(cells.header[k]) or (k > first and _is_no_band(cells.header[k]))]
    columns = [
        k
        for k, kind in enumerate(cells.kinds)
        if k >= first and k not in others and (kind != TEXT or parse_band(cells.header[k]))
    ]
    labels = [cells.header[k] for k in columns]
    ages = labelled_ages(cells, labels)
    if measure != "people":
        return ages, _one_row(cells, columns, measure)
    values = _one_row(cells, columns + others, measure)
    extras = dict(zip((cells.header[k] for k in others), values[len(columns) :], strict=True))
    _check_extras(cells, values[: len(columns)].sum(), extras, dict.fromkeys(extras, 0))
    return ages, values[: len(columns)]


def _one_row(cells: Cells, columns: list[int], measure: Measure) -> Array:
    cells, added = _parts_to_add(cells, measure)
    _refuse_duplicates(cells, added, [""] * len(cells.rows))
    return np.asarray(not_negative(cells.amounts(columns, measure), cells).sum(axis=0))


def _long(cells: Cells, column: int, numeric: list[int], measure: Measure) -> tuple[list[int], Array]:
    """Read a table that has a row for each age band, labelled in this `column`."""
    cells, added = _parts_to_add(cells, measure)
    labels = cells.rows[:, column].tolist()
    _refuse_duplicates(cells, added, labels)
    rows = {label: labels.index(label) for label in dict.fromkeys(labels)}
    bands = [label for label in rows if not _is_no_band(label)]
    if not bands:
        raise cells.refuse(f"has no age band in {cells.title(column)}", 0)
    counts = {band: labels.count(band) for band in bands}
    if short := [band for band in bands if counts[band] < max(counts.values())]:
        parts = " and ".join(map(cells.title, added))
        raise cells.refuse(f'the age "{short[0]}" is not there for every value of {parts}', rows[short[0]])
    values = _one_column(cells, numeric, measure)
    ages = labelled_ages(cells, bands, [rows[band] for band in bands])
    sums = {label: values[cells.rows[:, column] == label].sum() for label in rows}
    extras = {label: sums[label] for label in rows if label not in bands}
    if measure == "people":
        _check_extras(cells, sum(sums[band] for band in bands), extras, rows)
    elif "" in extras:
        raise cells.refuse(
            f'this row has no age in {cells.title(column)}; if it is for all ages, label it "Total"', rows[""]
        )
    elif extras:
        cells.notes.say(f"These rows are skipped, because they are not age bands: {', '.join(extras)}.")
    return ages, np.array([sums[label] for label in bands])


def _is_no_band(label: str) -> bool:
    return is_total(label) or is_unknown(label) or is_code(label)


def _refuse_duplicates(cells: Cells, added: list[int], ages: list[str]) -> None:
    if pair := first_duplicate(label_codes(list(zip(ages, *cells.rows[:, added].T, strict=True)))):
        raise duplicate_error(cells, *pair, f'the age "{ages[pair[1]]}"' if any(ages) else "a row of ages")


def _one_column(cells: Cells, columns: list[int], measure: Measure) -> Array:
    """The numbers in the column that is named, or in the only one, or the sum of the columns for the two sexes."""
    people = measure == "people"
    sexes = [k for k in columns if sex_of(cells.name(k))]
    if people and "column" not in cells.options and sorted(sex_of(cells.name(k)) for k in sexes) == ["female", "male"]:
        cells.notes.say(f"{' and '.join(map(cells.name, sexes))} are added.")
        columns = sexes
    else:
        timeless = [k for k in columns if cells.words(k) not in ("year", "time")]
        columns = [cells.number_column(timeless if len(columns) > 1 else columns)]
        if people and sexes == columns and "column" not in cells.options:
            name = cells.name(sexes[0])
            raise cells.refuse(f'counts only one sex; if that is meant, give the table column = "{name}"')
    values = cells.amounts(columns, measure)
    return np.asarray((not_negative(values, cells) if people else values).sum(axis=1))


def _parts_to_add(cells: Cells, measure: Measure) -> tuple[Cells, list[int]]:
    """The table without its rows of totals, and the columns over whose labels the rows are to be added.

    People are added over the sexes, and wherever `where` keeps several values. Rates are never added.
    """
    if measure != "people":
        return cells, []
    added = columns_to_add(cells)
    for column in (k for k, kind in enumerate(cells.kinds) if kind == TEXT and k not in added):
        names = [name for name in set(cells.rows[:, column]) if not is_total(name)]
        if len(names) == 2 and sorted(map(sex_of, names)) == ["female", "male"]:
            added.append(column)
            break
    for column in added:
        cells.notes.say(f"The rows are added over {cells.title(column)}.")
        totals = {name: is_total(name) for name in set(cells.rows[:, column])}
        if not all(totals.values()):
            cells = cells.only([not totals[name] for name in cells.rows[:, column]])
    return cells, added


def _check_extras(cells: Cells, found: float, extras: dict[str, float], rows: dict[str, int]) -> None:
    """Check the counts that belong to no band. Each must be the total, or a count of people of unknown age."""

    def agrees(total: float, parts: float) -> bool:
        return abs(parts - total) <= TOTAL_TOLERANCE * abs(total)

    unknown = {label: count for label, count in extras.items() if label and not is_total(label) and count < found / 2}
    for label, count in extras.items():
        if label not in unknown and not (agrees(count, found) or agrees(count, found + sum(unknown.values()))):
            message = f"this looks like a total, of {count:,.0f}, but the bands add up to {found:,.0f}"
            raise cells.refuse(message, rows[label])
        if label not in unknown:
            cells.notes.say(f'The count for all ages, labelled "{label}", agrees with the bands and is left out.')
        elif count:
            message = f'The {count:,.0f} people whose age is "{label}" are left out, and {found:,.0f} are kept.'
            cells.notes.warn("rows-passed-over", f"{message} To count them, share them among the bands.")
