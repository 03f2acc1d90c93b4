"""The one reader of tables. Whatever the form of a table, it comes out as `Cells`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from policyopt.problem.notes import Notes
from policyopt.problem.section import Section
from policyopt.tables.body import find_body
from policyopt.tables.cells import Cells
from policyopt.tables.dates import ORDERS, WEEK_SYSTEMS
from policyopt.tables.formats import file_grid
from policyopt.tables.grids import Grid, object_grid, text_grid
from policyopt.tables.kinds import AGE, DATE, NUMBER, TEXT
from policyopt.tables.selection import conditions_of, places_of, select_rows, stated_rows

OPTIONS = (
    *("sheet", "place", "where", "column", "rows", "bands", "scale", "as", "count"),
    *("when", "dates", "weeks", "period", "decimal", "separator", "encoding"),
)


def read_cells(table: Any, options: Mapping[str, Any] | None = None, key: str = "") -> Cells:
    """Read a path, a DataFrame, a dict of columns or a list of rows. `key` is where the options were stated."""
    stated = Section(options or {}, key).allow(*OPTIONS)
    stated.choice("dates", ORDERS, "")
    stated.choice("weeks", WEEK_SYSTEMS, "")
    notes = Notes()
    if isinstance(table, Path):
        names = [*places_of(stated), str(stated.data.get("column", ""))]
        names += [str(text) for name, values in conditions_of(stated).items() for text in (name, *values)]
        return select_rows(_cells(file_grid(table, stated, names, notes), str(table), stated, notes))
    source = key or "the table"
    return select_rows(_cells(object_grid(table, source), source, stated, notes))


def text_cells(text: str, source: str) -> Cells:
    """Read comma-separated text that policyopt wrote itself."""
    return _cells(text_grid(text, source, ","), source, Section({}), Notes())


def _cells(grid: Grid, source: str, options: Section, notes: Notes) -> Cells:
    cells = find_body(stated_rows(grid, options, source), source, options, notes)
    if not grid.separator:
        for option in ("separator", "encoding"):
            cells.unused(option, "as it is not a text file", harmless=True)
    if _is_numbered(cells):
        cells = cells.only(columns=slice(1, None))
    if _has_numbers_for_titles(cells):
        cells = cells.headed()
    _fill_down(cells)
    return cells


def _has_numbers_for_titles(cells: Cells) -> bool:
    """Whether the first row is like `country, 2018, 2019, 2020`, and would be lost when a place is chosen."""
    if cells.header or cells.kinds[0] != TEXT or not {"place", "where"} & set(cells.options):
        return False
    titles = [cell for cell, kind in zip(cells.rows[0], cells.kinds, strict=True) if kind == NUMBER]
    if len(titles) < 3 or not all(map(str.isdecimal, titles)):
        return False
    return set(np.diff(list(map(int, titles))).tolist()) in ({1}, {5})


def _is_numbered(cells: Cells) -> bool:
    """Whether the first column is of row numbers, as R and pandas write them, with gaps where rows were taken out."""
    first = cells.rows[:1000, 0].tolist()
    if cells.header[:1] != [""] or len(first) < 2 or not all(map(str.isdigit, first)):
        return False
    if {AGE, DATE} & set(cells.kinds[1:]) or cells.find("time") is not None:
        return True
    counting = any(first == [str(k + n) for k in range(len(first))] for n in (0, 1))
    return counting and cells.header[1:3] != first[:2]  # under a header of the same numbers, they are ages


def _fill_down(cells: Cells) -> None:
    """Fill empty label cells from the label above. Merged cells leave such gaps when a sheet is saved as text."""
    for column in range(len(cells.kinds) - 2):
        if cells.kinds[column] == NUMBER and cells.words(column) != "year":
            return
        filled = cells.rows[:, column] != ""
        # The last block may be a single row, and so may others where the table is ragged.
        lone = np.count_nonzero(filled[:-1] & filled[1:])
        if not filled[0] or filled.all() or lone > np.count_nonzero(filled) / 4:
            return
        if np.count_nonzero(filled) == 1 and cells.kinds[column + 1] == TEXT:  # one province, among whole countries
            return
        above = np.maximum.accumulate(np.where(filled, np.arange(len(filled)), 0))
        cells.rows[:, column] = cells.rows[above, column]
        message = f"The empty cells of {cells.title(column)}, from {cells.places[int(np.argmin(filled))]}, are assumed "
        cells.notes.warn("table-guess", f"{message}to repeat the label above them. Fill them in to be sure.")
