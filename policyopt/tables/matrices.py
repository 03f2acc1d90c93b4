"""Read contact matrices: square, with or without labels, or long."""

import re

import numpy as np

from policyopt.problem.ages import ContactTable, band_labels
from policyopt.problem.arrays import Array, Indices
from policyopt.tables.ages import age_columns, labelled_ages, not_negative, stated_bands
from policyopt.tables.cells import Cells
from policyopt.tables.keys import first_duplicate, label_codes
from policyopt.tables.kinds import AGE, NUMBER, TEXT
from policyopt.tables.labels import date_parts, is_total, parse_band
from policyopt.tables.selection import duplicate_error, row_choices
from policyopt.tables.text import folded

MAX_ROWS_NAMED = 8
_CONTACT = re.compile(r"contact(?:ee|ed)?\b|cnt|target|\bto\b")


def read_contacts(cells: Cells) -> ContactTable:
    """Read a contact matrix. One with no labels and no `bands` has no ages yet, and must be on the problem's own."""
    pairs = age_columns(cells)
    too_long_for_a_square = len(cells.rows) > (3 if cells.header else 4)
    if not pairs and len(cells.kinds) == 3 and too_long_for_a_square:
        pairs = [0, 1]
    ages, matrix = _long(cells, pairs[:2]) if len(pairs) > 1 else _square(cells)
    if (missing := np.argwhere(np.isnan(matrix))).size:
        labels = band_labels(ages) if ages else [str(k + 1) for k in range(len(matrix))]
        gaps = {row: [labels[k] for k in missing[missing[:, 0] == row, 1]] for row in np.unique(missing[:, 0])}
        told = [
            f"row {labels[row]}: {'every column' if at == list(labels) else ', '.join(at)}" for row, at in gaps.items()
        ]
        named = "; ".join(told[:MAX_ROWS_NAMED]) + ("; ..." if len(told) > MAX_ROWS_NAMED else "")
        raise cells.refuse(f"{len(missing)} cells are missing ({named}). Fill them in; 0 means no contacts")
    if "contacts" in row_choices(cells.options):
        cells.notes.say('The matrix is transposed, because of the option rows = "contacts".')
        matrix = matrix.T
    return ContactTable(ages, np.ascontiguousarray(matrix), cells.source, cells.notes)


def _square(cells: Cells) -> tuple[tuple[int, ...], Array]:
    """The lower ages and the matrix, from a row and a column for each band."""
    cells.unused("column", "as it is a square matrix", harmless=True)
    cells = cells.only(columns=np.argsort([kind != AGE for kind in cells.kinds], kind="stable"))  # labels first
    first = cells.rows[0].tolist()
    repeats_labels = len(first) > 2 and first[1:] == cells.rows[1:, 0].tolist()
    if not cells.header and (first[0] == "" or repeats_labels or len(cells.rows) == len(first) + 1):
        cells = cells.headed()

    def is_band(column: int) -> bool:
        title = cells.name(column)
        is_remark = cells.header and cells.kinds[column] == TEXT and not parse_band(title)
        return not (is_total(title) or is_remark)

    bands_down = [not is_total(label) for label in cells.rows[:, 0]]
    cells = cells.only(bands_down, [0, *filter(is_band, range(1, len(cells.kinds)))])
    count, width = cells.rows.shape
    if width not in (count, count + 1) or (width == count and cells.kinds[0] not in (NUMBER, "")):
        across = width if cells.kinds[0] in (NUMBER, "") else width - 1
        raise cells.refuse(
            f"a contact matrix needs a row and a column for each age band; got {count} rows of {across} numbers"
        )
    matrix = not_negative(cells.amounts(range(width - count, width), "values", gaps=True), cells)
    down = cells.rows[:, 0].tolist() if width > count else []
    across_labels = cells.header[width - count :]
    if "bands" in cells.options:
        return tuple(stated_bands(cells, count)), matrix

    def are_ages(labels: list[str]) -> bool:
        numbered = labels == [str(k + 1) for k in range(count)]
        return not numbered and sum(bool(parse_band(label) or date_parts(label)) for label in labels) > count / 2

    rows = labelled_ages(cells, down, range(count)) if are_ages(down) else None
    columns = labelled_ages(cells, across_labels) if are_ages(across_labels) else None
    if not (rows := rows or columns):
        return (), matrix
    if sorted(columns := columns or rows) != sorted(rows):
        raise cells.refuse("a contact matrix needs the same age bands in its rows and its columns")
    return tuple(sorted(rows)), matrix[np.ix_(np.argsort(rows), np.argsort(columns))]


def _long(cells: Cells, pair: list[int]) -> tuple[tuple[int, ...], Array]:
    """The lower ages and the matrix, from a row for each pair of bands, whose labels are in these two columns."""
    if cells.header and [bool(_CONTACT.search(folded(cells.header[k]))) for k in pair] == [True, False]:
        pair = pair[::-1]
    cells.notes.say(f"The {cells.title(pair[0])} gives the rows, and the {cells.title(pair[1])} the columns.")
    numeric = [cells.number_column([k for k in range(len(cells.kinds)) if k not in pair and cells.holds_numbers(k)])]
    if repeated := first_duplicate(label_codes(list(map(tuple, cells.rows[:, pair])))):
        raise duplicate_error(cells, *repeated, f"the pair {' and '.join(cells.rows[repeated[1], pair])}")
    places = [_lower_ages_down(cells, column) for column in pair]
    if (ages := np.unique(places[0]).tolist()) != np.unique(places[1]).tolist():
        raise cells.refuse("a contact matrix needs the same age bands in both its columns of ages")
    matrix = np.full((len(ages), len(ages)), np.nan)
    contacts = not_negative(cells.amounts(numeric, "values", gaps=True), cells)
    matrix[tuple(np.searchsorted(ages, lows) for lows in places)] = contacts[:, 0]
    return tuple(ages), matrix


def _lower_ages_down(cells: Cells, column: int) -> Indices:
    labels = cells.rows[:, column].tolist()
    bands = list(dict.fromkeys(labels))
    lows = labelled_ages(cells, bands, list(map(labels.index, bands)))
    return np.array([lows[bands.index(label)] for label in labels])
