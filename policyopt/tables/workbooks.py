"""Read a sheet of a workbook: .xlsx through openpyxl, .xls through xlrd, and .ods through calamine."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, repeat
from typing import Any, Protocol

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.notes import Notes
from policyopt.tables.grids import MAX_CELLS, Grid, cell_text, grid_of, typed_rows
from policyopt.tables.numbers import ExactShare, Formula, Share, is_number
from policyopt.tables.text import folded

ROWS_LOOKED_AT = 200  # of each sheet, to tell a table from a page of notes


@dataclass(frozen=True)
class Merge:
    """The first column of a merged range. Rows count from 1, and columns from 0."""

    first_row: int
    last_row: int
    column: int


class Workbook(Protocol):
    """What the three libraries are made to give."""

    names: list[str]

    def rows(self, sheet: str) -> Iterator[list[object]]: ...

    def merges(self, sheet: str) -> list[Merge]: ...


class _Xlsx:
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
        for cells, twins in zip(page.iter_rows(), formulas, strict=False):
            row = [_formatted(cell.value, cell.number_format) for cell in cells]
            for k, twin in enumerate(twins):
                if twin.data_type == "f" and cells[k].data_type == "n" and cells[k].value in stand_ins:
                    row[k] = Formula(getattr(twin.value, "text", twin.value))
            yield row

    def merges(self, sheet: str) -> list[Merge]:
        from openpyxl.utils import range_boundaries

        ranges = re.findall(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', self._xml(sheet))
        corners = (range_boundaries(cells.decode()) for cells in ranges)
        return [Merge(top, bottom, left - 1) for left, top, _, bottom in corners]


class _Xls:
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
    """calamine gives neither formats nor merged cells, so percentages are known by their stored values."""

    def __init__(self, data: bytes) -> None:
        from python_calamine import CalamineWorkbook

        content = zipfile.ZipFile(io.BytesIO(data)).read("content.xml")
        if _repeated_cells(content) > MAX_CELLS:
            raise InputError(f"a table may have at most {MAX_CELLS:,} cells")
        cells = re.findall(rb'<table:table-cell [^>]*office:value-type="percentage"[^>]*>', content)
        self._shares = {float(value) for cell in cells for value in re.findall(rb'office:value="([^"]+)"', cell)}
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        self.names = self._book.sheet_names

    def rows(self, sheet: str) -> Iterator[list[object]]:
        for row in self._book.get_sheet_by_name(sheet).to_python(skip_empty_area=False):
            yield [_formatted(value, "%") if value in self._shares else value for value in row]

    def merges(self, sheet: str) -> list[Merge]:
        return []


def _repeated_cells(content: bytes) -> int:
    """The cells of an .ods file up to its last values. One stored cell can stand for millions, by its repeats."""
    total = 0
    for table in content.split(b"</table:table>"):
        rows = height = width = 0
        for row in table.split(b"<table:table-row")[1:]:
            rows += int((re.findall(rb'number-rows-repeated="(\d+)"', row) or [1])[0])
            if (last := row.rfind(b"office:value-type")) >= 0:
                used = row[: row.find(b">", last)]
                repeats = sum(int(count) - 1 for count in re.findall(rb'number-columns-repeated="(\d+)"', used))
                height = rows
                width = max(width, used.count(b"<table:table-cell") + repeats)
        total += height * width
    return total


_READERS: dict[str, type[_Xlsx | _Xls | _Ods]] = {".xlsx": _Xlsx, ".xls": _Xls, ".ods": _Ods}


def _formatted(value: object, number_format: str | None) -> object:
    """A number with what its format says of it: 0.06 shown as 6% is a share, and 6 shown as 6% is that text."""
    if not number_format or "%" not in number_format or isinstance(value, bool):
        return value
    is_share = "%" in re.sub(r'"[^"]*"|[\\_].', "", number_format)
    if isinstance(value, int | float):
        return ExactShare(cell_text(value if is_share else value / 100))
    return Share(value.strip()) if isinstance(value, str) and is_share else value


def workbook_grid(data: bytes, kind: str, source: str, sheet: str, notes: Notes) -> Grid:
    """The grid of the named sheet, or of the only one that holds numbers. `kind` is the format's usual suffix."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, none of which is read
            book: Workbook = _READERS[kind](data)
            name = _named_sheet(book.names, sheet) if sheet else _only_table(book)
            grid = grid_of(typed_rows(book.rows(name), source), source, f'sheet "{name}", row')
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


def _only_table(book: Workbook) -> str:
    def holds_numbers(name: str) -> bool:
        cells = (cell_text(value) for row in islice(book.rows(name), ROWS_LOOKED_AT) for value in row)
        return sum(isinstance(cell, Formula) or is_number(cell) for cell in cells) > 1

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
