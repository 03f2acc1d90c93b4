"""From delimited text, a workbook or a Python object to a grid of cells, with no thought yet of what they mean."""

import csv
import datetime
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Indices
from policyopt.tables.dates import is_date
from policyopt.tables.labels import parse_band
from policyopt.tables.numbers import Exact, is_number
from policyopt.tables.text import MAX_BYTES, folded

MAX_CELLS = 40_000_000
MOST_REMEMBERED = 200_000  # different texts, of which one copy serves every cell that repeats it
SEPARATORS = ("\t", ";", ",", "|", "  ", " ")


@dataclass(frozen=True, eq=False)
class Grid:
    """Without its empty rows. Short rows are filled out with empty cells."""

    cells: Any  # of str
    lines: Indices  # where each row stands
    lengths: Indices  # before the filling
    unit: str = "line"
    separator: str = ""


def grid_of(rows: Iterable[tuple[int, Sequence[str]]], source: str, unit: str, separator: str = "") -> Grid:
    flat, lines, lengths, known = list[str](), list[int](), list[int](), dict[str, str]()
    for line, row in rows:
        if any(row):
            flat += map(known.setdefault, row, row) if separator else row
            lines.append(line)
            lengths.append(len(row))
            if len(known) > MOST_REMEMBERED:
                known.clear()
    sizes = np.array(lengths, dtype=int)
    if len(sizes) * (width := sizes.max(initial=0)) > MAX_CELLS:
        raise InputError(
            f"a table may have at most {MAX_CELLS:,} cells; got {len(sizes):,} rows of {width:,}", source=source
        )
    cells = np.full((len(sizes), width), "", dtype=object)
    cells[np.arange(width) < sizes[:, None]] = np.fromiter(flat, dtype=object, count=len(flat))
    return Grid(cells, np.array(lines, dtype=int), sizes, unit, separator)


def text_grid(text: str, source: str, separator: str = "") -> Grid:
    text = text.rstrip("\x1a")
    if stated := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # as Excel writes it
        separator, text = separator or stated[1], text[stated.end() :]
    sample = text[:200_000]

    def clarity(candidate: str) -> float:
        """The share of cells that come out as a number, an age or a date."""
        try:
            cells = [cell for _, row in islice(_split(sample, candidate, source), 60) for cell in row[:60] if cell]
        except InputError:
            return -1.0
        return sum(bool(is_number(cell) or is_date(cell) or parse_band(cell)) for cell in cells) / (len(cells) or 1)

    present = [candidate for candidate in SEPARATORS if candidate in sample] or [","]
    separator = separator or (
        present[0]
        if len(present) == 1
        else max(present, key=lambda each: clarity(each) * (1 if each.strip(" ") else 0.8))
    )
    return grid_of(_split(text, separator, source), source, "line", separator)


def _split(text: str, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    lines: Iterable[str] = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    elif separator == "  ":
        lines, separator = (re.sub(r"\s{2,}|\t", "\t", line.strip()) for line in lines), "\t"
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if row and not row[0].startswith(("# ", "##", "```")):
                yield reader.line_num, list(map(str.strip, row))
    except csv.Error as error:
        raise InputError(f"cannot read this as a table: {error}", f"line {reader.line_num}", source) from None


def workbook_grid(data: bytes, source: str, sheet: str) -> tuple[Grid, str]:
    """Also returns the name of the sheet that was read."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(
                    f"a workbook may unpack to at most {MAX_BYTES // 1_000_000} MB; save the table as CSV",
                    source=source,
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, none of which is read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            page = book[name := _sheet(book.sheetnames, sheet, source)]
            page.reset_dimensions()
            return grid_of(_rows(page.iter_rows(values_only=True), source), source, f'sheet "{name}", row'), name
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways, deep in the library
        raise InputError(f"cannot read this as an .xlsx workbook ({type(error).__name__})", source=source) from None


def _sheet(names: list[str], wanted: str, source: str) -> str:
    if not wanted and len(names) > 1:
        raise InputError(
            f"has {len(names)} sheets; name one with `sheet`: {', '.join(names[:12])}{', ...' * (len(names) > 12)}",
            source=source,
        )
    found = [name for name in names if folded(name) == folded(wanted)] or [
        n for n in names if f"{folded(n)} ".startswith(f"{folded(wanted)} ".lstrip())
    ]
    if len(found) != 1:
        raise InputError(unknown("sheet", wanted, names), source=source)
    return found[0]


def _rows(rows: Iterable[Iterable[Any]], source: str) -> Iterator[tuple[int, list[str]]]:
    count = 0
    for line, row in enumerate(rows, start=1):
        if (count := count + len(cells := list(map(_text, row)))) > MAX_CELLS:
            raise InputError(f"a table may have at most {MAX_CELLS:,} cells", source=source)
        yield line, cells


def _text(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, datetime.datetime):
        return str(value)[:10]
    if isinstance(value, Real) and not isinstance(value, bool):
        return Exact(repr(float(value)).removesuffix(".0"))
    return str(value).strip()


def object_grid(table: Any, source: str) -> Grid:
    """Of a DataFrame, a dict of columns, or a list of rows."""
    if hasattr(table, "itertuples"):
        numbered = table.index.dtype.kind in "iu" and not table.index.name and list(table.index) != list(table.columns)
        plain = list(table.columns) == list(range(table.shape[1]))
        index = not (
            numbered or (plain and table.index.dtype.kind in "iu" and list(table.index) == list(range(len(table))))
        )
        header = [
            *(name or "label" for name in table.index.names * index),
            *(["value"] if plain and table.shape[1] == 1 else table.columns),
        ]
        rows = [
            (*(row[0] if isinstance(row[0], tuple) else row[:1]) * index, *row[1:])
            for row in table.itertuples(name=None)
        ]
        rows = rows if plain and not index else [tuple(header), *rows]
    elif isinstance(table, dict):
        if not all(isinstance(cells, list) for cells in table.values()) or len({*map(len, table.values())}) > 1:
            raise InputError("needs a `file`, or a list for each column, all of one length", source)
        rows = [tuple(table), *zip(*table.values(), strict=True)]
    else:
        rows = [tuple(row) if isinstance(row, list) else (row,) for row in table]
    return grid_of(_rows(rows, source), source, "row")
