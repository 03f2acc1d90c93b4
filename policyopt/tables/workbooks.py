"""Read a sheet of a workbook: .xlsx through openpyxl, .xls through xlrd, and .ods from its XML."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, islice, repeat
from typing import Any
from xml.etree import ElementTree

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.notes import Notes
from policyopt.tables.dates import is_date
from policyopt.tables.grids import Grid, cell_text, check_size, grid_of
from policyopt.tables.numbers import ExactShare, Formula, Share, is_number, parse_number
from policyopt.tables.text import folded

ROWS_LOOKED_AT = 200  # of each sheet, to tell a table from a page of notes
_TABLE, _OFFICE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office", "text")
)


@dataclass(frozen=True)
class Merge:
    """The first column of a merged range. Rows count from 1, and columns from 0."""

    first_row: int
    last_row: int
    column: int


class _Xlsx:
    """The reader of .xlsx workbooks."""

    def __init__(self, data: bytes) -> None:
        import openpyxl

        self._data = data
        self._archive = zipfile.ZipFile(io.BytesIO(data))
        self._book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        self.names = [page.title for page in self._book.worksheets]

    def _xml(self, sheet: str) -> bytes:
        """The sheet as it is stored. In its quick, read-only mode openpyxl tells nothing of merged cells."""
        return self._archive.read(self._book[sheet]._worksheet_path)

    def rows(self, sheet: str) -> Iterator[list[object]]:
        import openpyxl

        page = self._book[sheet]
        page.reset_dimensions()
        formulas: Iterator[Any] = repeat(())
        if re.search(rb"<(?:\w+:)?f[ >]", self._xml(sheet)):
            written = openpyxl.load_workbook(io.BytesIO(self._data), read_only=True)[sheet]
            written.reset_dimensions()
            formulas = written.iter_rows()
        # A program that cannot calculate stores nothing, or stores 0 and asks for a calculation on opening.
        pending = re.search(rb'fullCalcOnLoad="(?:1|true)"', self._archive.read("xl/workbook.xml"))
        stand_ins = (None, 0) if pending else (None,)
        for cells, as_written in zip(page.iter_rows(), formulas, strict=False):
            row = [_formatted(cell.value, cell.number_format) for cell in cells]
            for k, formula in enumerate(as_written):
                if formula.data_type == "f" and cells[k].data_type == "n" and cells[k].value in stand_ins:
                    row[k] = Formula(getattr(formula.value, "text", formula.value))
            yield row

    def merges(self, sheet: str) -> list[Merge]:
        from openpyxl.utils import range_boundaries

        ranges = re.findall(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', self._xml(sheet))
        corners = (range_boundaries(cells.decode()) for cells in ranges)
        return [Merge(top, bottom, left - 1) for left, top, _, bottom in corners]


class _Xls:
    """The reader of .xls workbooks."""

    def __init__(self, data: bytes) -> None:
        import xlrd

        self._book = xlrd.open_workbook(file_contents=data, formatting_info=True, on_demand=True, logfile=io.StringIO())
        self.names = self._book.sheet_names()

    def rows(self, sheet: str) -> Iterator[list[object]]:
        for cells in self._book.sheet_by_name(sheet).get_rows():
            yield list(map(self._value, cells))

    def _value(self, cell: Any) -> object:
        import xlrd

        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, self._book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        style = self._book.format_map.get(self._book.xf_list[cell.xf_index].format_key)
        return _formatted(cell.value, style and style.format_str)

    def merges(self, sheet: str) -> list[Merge]:
        return [Merge(top + 1, end, left) for top, end, left, _ in self._book.sheet_by_name(sheet).merged_cells]


class _Ods:
    """The reader of .ods workbooks. It parses the XML: calamine omits formats and merged cells, and odfpy is slow."""

    def __init__(self, data: bytes) -> None:
        content = ElementTree.fromstring(zipfile.ZipFile(io.BytesIO(data)).read("content.xml"))
        self._sheets = {table.attrib[f"{_TABLE}name"]: table for table in content.iter(f"{_TABLE}table")}
        self.names = list(self._sheets)

    def _filled(self, sheet: str) -> Iterator[tuple[range, range, ElementTree.Element]]:
        """Each stored cell that holds something, after the rows and the columns over which it is repeated."""
        lines = range(1)
        for row in self._sheets[sheet].iter(f"{_TABLE}table-row"):
            lines = range(lines.stop, lines.stop + int(row.get(f"{_TABLE}number-rows-repeated", 1)))
            columns = range(0)
            for cell in row:
                columns = range(columns.stop, columns.stop + int(cell.get(f"{_TABLE}number-columns-repeated", 1)))
                if any(cell.itertext()) or cell.get(f"{_OFFICE}value-type") or cell.get(f"{_TABLE}formula"):
                    yield lines, columns, cell

    def rows(self, sheet: str) -> Iterator[list[object]]:
        filled = list(self._filled(sheet))
        if filled:
            last_lines, _, _ = filled[-1]
            check_size(last_lines[-1] * max(columns.stop for _, columns, _ in filled))
        reached = 1
        for lines, cells in groupby(filled, key=lambda one: one[0]):
            row: list[object] = []
            for _, columns, cell in cells:
                row += [None] * (columns.start - len(row)) + [cell_text(self._value(cell))] * len(columns)
            yield from repeat([], lines.start - reached)
            yield from repeat(row, len(lines))
            reached = lines.stop

    @staticmethod
    def _value(cell: ElementTree.Element) -> object:
        for space in (*cell.iter(f"{_TEXT}s"), *cell.iter(f"{_TEXT}line-break")):
            space.text = " "
        shown = "\n".join("".join(line.itertext()) for line in cell.findall(f"{_TEXT}p"))
        kind = cell.get(f"{_OFFICE}value-type")
        if kind in ("float", "currency", "percentage") and not re.match(r"#\w|Err:", shown):  # an error is stored as 0
            value = float(cell.attrib[f"{_OFFICE}value"])
            if kind == "percentage" or not shown.endswith("%"):
                return _formatted(value, "%" if kind == "percentage" else None)
            share = parse_number(shown.replace(",", "."), ".")
            return _formatted(value, "%" if abs(share - value) < abs(share - value / 100) else '"%"')
        stored = cell.get(f"{_OFFICE}{kind}-value", "")
        if kind == "date":
            return datetime.datetime.fromisoformat(stored)
        if kind == "time" and (clock := re.match(r"PT(\d+)H(\d+)M(\d+)", stored)):
            return ":".join(part.zfill(2) for part in clock.groups())
        if kind is None and not shown and (formula := cell.get(f"{_TABLE}formula")):
            return Formula(formula.removeprefix("of:"))
        return stored == "true" if kind == "boolean" else shown or stored

    def merges(self, sheet: str) -> list[Merge]:
        return [
            Merge(lines.start, lines.start + int(span) - 1, columns.start)
            for lines, columns, cell in self._filled(sheet)
            if (span := cell.get(f"{_TABLE}number-rows-spanned"))
        ]


Workbook = _Xlsx | _Xls | _Ods
_READERS: dict[str, type[Workbook]] = {".xlsx": _Xlsx, ".xls": _Xls, ".ods": _Ods}


def _formatted(value: object, number_format: str | None) -> object:
    """A number with what its format says of it: 0.06 shown as 6% is a share, and 6 shown as 6% is that text."""
    if not number_format or "%" not in number_format or isinstance(value, bool):
        return value
    is_share = "%" in re.sub(r'"[^"]*"|[\\_].', "", number_format)
    if isinstance(value, int | float):
        return ExactShare(cell_text(value if is_share else value / 100))
    return Share(value.strip()) if isinstance(value, str) and is_share else value


def workbook_grid(data: bytes, kind: str, source: str, sheet: str, notes: Notes, counted: bool) -> Grid:
    """The grid of the named sheet, or of the only one that holds numbers. `kind` is the format's usual suffix."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, none of which is read
            book = _READERS[kind](data)
            name = _named_sheet(book.names, sheet) if sheet else _only_table(book, counted)
            grid = grid_of(book.rows(name), source, f'sheet "{name}", row')
            _fill_merged(grid, book.merges(name))
    except InputError as error:
        raise InputError(error.message, error.key, source) from None
    except Exception as error:  # a damaged workbook fails in many ways, deep in the library
        message = f"cannot read this as an {kind} workbook; it may be damaged or cut short ({type(error).__name__})"
        raise InputError(message, source=source) from None
    notes.say(f'The sheet is "{name}".')
    return grid


def _named_sheet(names: list[str], wanted: str) -> str:
    found = [name for name in names if folded(name) == folded(wanted)]
    found = found or [name for name in names if folded(name).startswith(f"{folded(wanted)} ")]
    if len(found) != 1:
        raise InputError(unknown("sheet", wanted, names))
    return found[0]


def _only_table(book: Workbook, counted: bool) -> str:
    """The only sheet with numbers or, where rows are to be `counted`, with numbers or dates."""

    def holds_numbers(name: str) -> bool:
        cells = (cell_text(value) for row in islice(book.rows(name), ROWS_LOOKED_AT) for value in row)
        return sum(isinstance(cell, Formula) or is_number(cell) or (counted and is_date(cell)) for cell in cells) > 1

    names = book.names
    tables = names if len(names) == 1 else list(islice(filter(holds_numbers, names), 2))
    if len(tables) != 1:
        more = ", ..." if len(names) > 12 else ""
        raise InputError(f"has {len(names)} sheets; name one with `sheet`: {', '.join(names[:12])}{more}")
    return tables[0]


def _fill_merged(grid: Grid, merges: list[Merge]) -> None:
    """Repeat a label down the rows that it spans. A number is repeated only as part of the leading labels."""
    if not merges or not grid.cells.size:
        return
    repeated = np.zeros(grid.cells.shape, dtype=bool)
    for merge in sorted(merges, key=lambda merge: merge.column):
        top, end = np.searchsorted(grid.lines, [merge.first_row, merge.last_row + 1])
        if end - top < 2 or grid.lines[top] != merge.first_row or merge.column >= grid.cells.shape[1]:
            continue
        label = grid.cells[top, merge.column]
        left = slice(merge.column)
        leading = (repeated[top + 1, left] | (grid.cells[top + 1, left] == "")).all()
        if leading or not is_number(label):
            grid.cells[top:end, merge.column] = np.array([label], dtype=object)
            repeated[top + 1 : end, merge.column] = True
