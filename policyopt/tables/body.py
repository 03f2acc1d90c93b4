"""Find the table within a grid: under any title, over any notes, and with or without a header."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Indices
from policyopt.tables.dates import is_date
from policyopt.tables.grids import Grid
from policyopt.tables.labels import date_parts, is_total, parse_band
from policyopt.tables.numbers import GAPS, is_number

NUMBER, AGE, DATE, TEXT = "number", "age", "date", "text"
SAMPLED = 60
_UNIT = re.compile(r"[(\[].*[)\]]|[-%#]?")


@dataclass(frozen=True, eq=False)
class Body:
    header: list[str]  # empty if there is none
    rows: Indices  # of the grid
    columns: Indices
    kinds: list[str]
    passed_over: int  # rows of titles and notes


def kind_of(cell: str) -> str:
    return NUMBER if is_number(cell) else DATE if is_date(cell) else AGE if parse_band(cell) else TEXT


def column_kind(cells: Any) -> str:
    """Empty if the cells are all gaps. A column of single years that ends in 90+ is one of ages."""
    counts = Counter(kind_of(cell) for cell in cells if cell.lower() not in GAPS)
    values = counts.total() - counts[TEXT]
    if not counts or values < counts[TEXT]:
        return TEXT * bool(counts)
    return AGE if counts[AGE] and (counts[AGE] > counts[NUMBER] / 200) else max((NUMBER, DATE), key=counts.__getitem__)


def find_body(grid: Grid, source: str) -> Body:
    cells, filled = grid.cells, grid.cells != ""
    if not len(cells):
        raise InputError("this file holds no table", source=source)
    counts = filled.sum(axis=1)
    spread = np.unique(np.linspace(0, len(cells) - 1, SAMPLED).astype(int))
    numeric = [row for row in spread if any(map(is_number, cells[row]))]
    if not numeric:
        raise InputError("needs a header row and at least one row of numbers", source=source)
    wide = counts >= min(max(0.6 * np.median(counts[numeric]), 2), counts[numeric].max())
    sample = [row for row in numeric if wide[row]]
    sample = sample[len(sample) > 1 :]  # the first may be a header of years or ages
    kinds = [column_kind(column) for column in cells[sample].T]

    def fits(cell: str, kind: str) -> bool:
        if kind == AGE:
            return bool(parse_band(cell) or date_parts(cell) or is_total(cell))
        return kind in (NUMBER, DATE) and kind_of(cell) == kind

    def has_values(row: int) -> bool:
        return any(map(fits, cells[row], kinds))

    def conforms(row: int) -> bool:
        return all(
            kind in (TEXT, "") or cell.lower() in GAPS or fits(cell, kind)
            for cell, kind in zip(cells[row], kinds, strict=True)
        )

    def begins(row: int) -> bool:
        if top is None:
            return bool(has_values(row) and wide[row] and conforms(row))
        # A much wider row that does not conform is the true header, under a title of several cells.
        return bool(has_values(row) and (conforms(row) or (wide[row] and counts[row] <= counts[top] + 1)))

    top: int | None = None
    first, last = 0, len(cells) - 1
    while first <= last and not begins(first):
        if wide[first] and (top is None or not all(map(_UNIT.fullmatch, cells[first]))):
            top = first
        first += 1
    while last >= first and not has_values(last):
        last -= 1
    rows = np.arange(first, last + 1)
    if not len(rows):
        raise InputError("needs a header row and at least one row of numbers", source=source)
    header = [] if top is None else cells[top].tolist()
    if top is not None:
        rows = rows[(cells[rows] != cells[top]).any(axis=1)]  # a header repeated further down
        if (
            (grid.lengths[rows] == grid.lengths[top] + 1).all()
            and filled[rows, grid.lengths[top]].all()
            and grid.separator.isspace()
        ):
            header = ["", *header[:-1]]  # R leaves out the cell over its row names
        beyond = np.flatnonzero(filled[rows, max(np.flatnonzero(header)) + 1 :].any(axis=1))
        if len(beyond) and grid.separator:
            row = rows[beyond[0]]
            message = f"has {grid.lengths[row]} cells, but the header has {grid.lengths[top]}; "
            message += "put quotes round a cell that holds a separator"
            raise InputError(message, f"{grid.unit} {grid.lines[row]}", source)
    columns = np.flatnonzero(filled[rows].any(axis=0) | np.array(header or [""], dtype=bool))
    sample = rows[np.unique(np.linspace(0, len(rows) - 1, SAMPLED).astype(int))].tolist()
    kinds = [column_kind(cells[sample, column]) for column in columns]
    return Body(
        [header[column] for column in columns] if header else [],
        rows,
        columns,
        kinds,
        len(cells) - len(rows) - bool(header),
    )
