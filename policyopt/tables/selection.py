"""Choose a table's rows by `place` and `where`, and say how to choose where that is needed."""

import json
import re
from dataclasses import replace

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Flags
from policyopt.problem.notes import Notes
from policyopt.problem.section import Section, is_number, shown
from policyopt.tables.body import find_body
from policyopt.tables.cells import Cells
from policyopt.tables.grids import Grid, Texts
from policyopt.tables.kinds import DATE, NUMBER, TEXT, kind_of
from policyopt.tables.numbers import is_value, parse_number, unmarked
from policyopt.tables.text import folded

EVERY = "*"
"""The value in `where` that keeps all of a column's rows, to be added up."""


def places_of(options: Section) -> list[str]:
    place = options.data.get("place", [])
    return [str(name) for name in (place if isinstance(place, list) else [place])]


def conditions_of(options: Section) -> dict[str, list[object]]:
    """The option `where`: for each column's name, the values to keep."""
    where = options.section("where")
    found = {name: value if isinstance(value, list) else [value] for name, value in where.data.items()}
    for name, values in found.items():
        if not values or any(isinstance(value, dict | list) for value in values):
            raise InputError(f"must be a value or a list of values; got {shown(where[name])}", where.at(name))
    return found


def row_choices(options: Section) -> list[str]:
    """The parts of the option `rows`: line numbers, ranges of them, and what a matrix's rows are."""
    stated = options.data.get("rows", "participants")
    choices = [re.sub(r" *[-\u2013:] *", "-", part.strip()) for part in str(stated).split(",")]
    if not all(re.fullmatch(r"participants|contacts|\d{1,9}(?:-\d{0,9})?", choice) for choice in choices):
        message = 'must be lines, as in "2, 6-9", or for a matrix "participants" or "contacts"'
        raise InputError(f"{message}; got {shown(stated)}", options.at("rows"))
    return choices


def stated_rows(grid: Grid, options: Section, source: str) -> Grid:
    """The lines that the option `rows` keeps. If they include no header, the nearest one above them is kept too.

    The titles above them and the footnotes stay as comments, since they may state a unit.
    """
    kept = np.zeros(len(grid.lines), dtype=bool)
    for choice in (choice for choice in row_choices(options) if choice[0].isdigit()):
        first, dash, last = choice.partition("-")
        within = (grid.lines >= int(first)) & (grid.lines <= float(last or ("inf" if dash else first)))
        if not within.any():
            raise InputError(f"there is nothing in {grid.unit} {choice}", options.at("rows"))
        kept |= within
    if not kept.any():
        return grid
    full = np.flatnonzero((grid.cells != "").sum(axis=1) > 1)
    first_row = np.argmax(kept)
    headers = (row for row in full[full < first_row][::-1] if not any(map(is_value, grid.cells[row])))
    if not find_body(grid.only(kept), source, options, Notes()).header:
        kept[next(headers, first_row)] = True
    between = np.searchsorted(full, np.arange(len(kept)))  # a title has the number of the full row under it
    is_title = ~kept & ~np.isin(np.arange(len(kept)), full) & np.isin(between, [*between[kept], len(full)])
    comments = [*grid.comments, *map("".join, grid.cells[is_title])]
    return replace(grid.only(kept), comments=comments)


def columns_to_add(cells: Cells) -> list[int]:
    """The columns in which `where` keeps several values, and so asks for their rows to be added."""
    conditions = conditions_of(cells.options)
    return [cells.column(name) for name, values in conditions.items() if len(values) > 1 or values == [EVERY]]


def select_rows(cells: Cells) -> Cells:
    """The rows that meet `where`, and that have each name of `place` in some column."""
    whole = cells
    columns = []
    told = []
    for name, values in conditions_of(cells.options).items():
        columns.append(cells.column(name))
        if values != [EVERY]:
            cells = cells.only(_rows_where(cells, columns[-1], values))
            told.append(f"{name} = {' or '.join(map(shown, values))}")
    for name in places_of(cells.options):
        column, rows = _rows_of_place(cells, name)
        cells = cells.only(rows)
        columns.append(column)
        told.append(name)
    if cells.blocks and not any(kind_of(cell) in (NUMBER, DATE) for cell in cells.rows.flat):
        raise cells.refuse(f"{', '.join(told)} is only a heading", 0)
    if told:
        cells.notes.say(f"{len(cells.rows):,} of its {len(whole.rows):,} rows are used: those of {', '.join(told)}.")
    return replace(cells, whole=whole, chosen_by=tuple(columns))


def label_key(label: object) -> str:
    """A label without what people vary when they retype it: case, accents, marks and a full stop."""
    return folded(unmarked(str(label))).rstrip(".")


def _matching(column: Texts, value: object) -> Flags:
    distinct = set(column.tolist())
    key = label_key(value)
    spellings = {cell for cell in distinct if label_key(cell) == key}
    if is_number(value):
        spellings |= {cell for cell in distinct if parse_number(cell, ".") == value}
    return np.isin(column, np.array(list(spellings), dtype=object))


def _rows_where(cells: Cells, column: int, values: list[object]) -> Flags:
    kept = np.zeros(len(cells.rows), dtype=bool)
    for value in values:
        rows = _matching(cells.rows[:, column], value)
        if not rows.any():
            choices = sorted(set(cells.rows[:200_000, column]))[:5_000]
            raise cells.refuse(f"in {cells.title(column)}, `where` has the {unknown('value', str(value), choices)}")
        kept |= rows
        _warn_of_blank_labels(cells, column, rows)
    return kept


def _rows_of_place(cells: Cells, name: str) -> tuple[int, Flags]:
    """The column that holds this name, and the rows in which it does. An exact spelling wins, then most rows."""
    columns = [k for k, kind in enumerate(cells.kinds) if kind != NUMBER or name.isdigit()]
    columns = [k for k in columns if (cells.rows[:, k] == name).any()] or columns
    found = {k: rows for k in columns if (rows := _matching(cells.rows[:, k], name)).any()}
    if not found:
        texts = {cell for k, kind in enumerate(cells.kinds) if kind == TEXT for cell in cells.rows[:200_000, k]}
        raise cells.refuse(unknown("place", name, sorted(filter(None, texts))[:5_000]))
    best = max(found, key=lambda k: np.count_nonzero(found[k]))
    for rival in (k for k, rows in found.items() if (rows != found[best]).any()):
        message = f'"{name}" is in both {cells.title(best)} and {cells.title(rival)}, and the first is used. '
        cells.notes.warn("table-guess", f"{message}To choose, replace `place` with {where_setting(cells, best, name)}.")
    _warn_of_blank_labels(cells, best, found[best])
    return best, found[best]


def _warn_of_blank_labels(cells: Cells, column: int, rows: Flags) -> None:
    """Warn if a label stands once, over empty cells that may have been merged with it."""
    labels = cells.rows[:, column]
    row = int(np.argmax(rows))
    if column == 0 and np.count_nonzero(rows) == 1 and labels[0] and row + 1 < len(labels) and not labels[row + 1]:
        message = f'Only {cells.places[row]} is kept for "{labels[row]}". If the rows under it, which have no label, '
        cells.notes.warn("table-guess", f"{message}belong to it too, fill the label in.")


def where_setting(cells: Cells, column: int, value: str) -> str:
    """The option `where` for this value, as it is typed."""
    name = cells.name(column)
    key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)
    literal = value if re.fullmatch(r"0|-?[1-9]\d*", value) else json.dumps(value, ensure_ascii=False)
    return f"where = {{ {key} = {literal} }}"


def duplicate_error(
    cells: Cells, one: int, other: int, what: str, column: int | None = None, more: str = ""
) -> InputError:
    """The error for two rows that both give `what`. It names the column that differs, and the option that selects one.

    `more` is any further advice.
    """
    message = f"{what} is there twice; see {cells.places[one]}"
    if column is None:
        column = _telling_column(cells, one, other)
    if column is None:
        return cells.refuse(message if cells.blocks else f'{message}. Choose lines with `rows`, as in "6-9"', other)
    values = list(dict.fromkeys(cells.rows[:200_000, column]))
    listed = ", ".join(shown(value) for value in values[:5]) + (", ..." if len(values) > 5 else "")
    settings = [where_setting(cells, column, cells.rows[one, column])] if cells.name(column) else []
    if cells.rows[other, column] and (cells.kinds[column] == TEXT or not settings):
        names = [*places_of(cells.options), cells.rows[other, column]]
        settings.insert(0, f"place = {json.dumps(names[0] if len(names) == 1 else names, ensure_ascii=False)}")
    advice = f"; choose with {' or '.join(settings)}" if settings else ""
    return cells.refuse(f"{message}. They differ in {cells.title(column)}, which has {listed}{advice}{more}", other)


def _telling_column(cells: Cells, one: int, other: int) -> int | None:
    """The column of labels or codes in which two rows differ. Codes are known by how often they repeat."""
    differing = [k for k in range(len(cells.kinds)) if cells.rows[one, k] != cells.rows[other, k]]
    if labels := [k for k in differing if not cells.holds_numbers(k)]:
        return next((k for k in labels if cells.kinds[k] == TEXT), labels[0])
    sample = cells.rows[:200_000]
    counts = {k: len(set(sample[:, k])) for k in differing if k != cells.named_column()}
    codes = [k for k in counts if counts[k] <= len(sample) / 2 or cells.words(k) in ("year", "time")]
    return min(codes, key=counts.__getitem__) if codes and len(cells.kinds) > 2 else None
