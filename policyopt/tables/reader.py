"""The one place where a user's file becomes text, and a table becomes cells."""

import codecs
import csv
import io
import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 50_000_000


def read_text(path: Path, most: int = MAX_BYTES) -> str:
    """A file's text: UTF-8, or UTF-16 where a byte-order mark says so."""
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise InputError(f"cannot read this file: {error.strerror}", source=str(path)) from None
    if len(data) > most:
        raise InputError(f"such a file may have at most {most // 1_000_000} MB", source=str(path))
    try:
        return data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError("this is not UTF-8 text; save the file as UTF-8", f"line {line}", str(path)) from None


@dataclass(frozen=True)
class Cells:
    """A header and rows of the same length, as text."""

    source: str
    header: list[str]
    rows: list[list[str]]
    places: list[str]  # where each row stands, such as "line 3"

    def __post_init__(self) -> None:
        if not self.rows:
            raise InputError("needs a header row and at least one row of numbers", source=self.source)
        for place, row in zip(self.places, self.rows, strict=True):
            if len(row) != len(self.header):
                raise InputError(f"has {len(row)} cells, but the header has {len(self.header)}", place, self.source)

    def without(self, name: str) -> "Cells":
        kept = [column for column, title in enumerate(self.header) if title.lower() != name]
        header, *rows = ([row[column] for column in kept] for row in (self.header, *self.rows))
        return Cells(self.source, header, rows, self.places)

    def numbers(self, first_column: int = 0) -> Array:
        return np.column_stack([self.column(column) for column in range(first_column, len(self.header))])

    def column(self, column: int, gaps: Collection[str] = ()) -> Array:
        """A cell that reads as one of the `gaps` is NaN."""
        cells = zip((row[column] for row in self.rows), self.places, strict=True)
        return np.array([math.nan if cell.lower() in gaps else self._number(cell, at, column) for cell, at in cells])

    def refuse_repeats(self, names: list[str]) -> None:
        for name, count in Counter(names).items():
            if count > 1:
                raise InputError(f'has the column "{name}" twice', source=self.source)

    def _number(self, cell: str, place: str, column: int) -> float:
        try:
            number = float(cell)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            got = f'"{cell}"' if cell else "an empty cell"
            raise InputError(f'column "{self.header[column]}" must hold numbers; got {got}', place, self.source)
        return number


def read_cells(path: Path) -> Cells:
    return text_cells(read_text(path), str(path))


def text_cells(text: str, path: str) -> Cells:
    """A table whose cells are separated by commas, semicolons or tabs. Empty rows and columns are passed over."""
    header_line = next((line for line in text.splitlines() if line.strip()), "")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=max(",;\t", key=header_line.count))
    lines = {}
    try:
        for row in reader:
            if "".join(row).strip():
                lines[reader.line_num] = [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"cannot read this as CSV: {error}", f"line {reader.line_num}", str(path)) from None
    filled = {column for row in lines.values() for column, cell in enumerate(row) if cell}
    rows = [[cell for column, cell in enumerate(row) if column in filled] for row in lines.values()]
    return Cells(str(path), rows[0] if rows else [], rows[1:], [f"line {number}" for number in lines][1:])


def column_cells(columns: Mapping[str, Any], source: str) -> Cells:
    """A table that is stated as a list for each column."""
    if not all(isinstance(cells, list) for cells in columns.values()) or len({*map(len, columns.values())}) > 1:
        raise InputError("needs a list for each column, all of one length", source)
    rows = [[str(cell) for cell in row] for row in zip(*columns.values(), strict=True)]
    return Cells(source, list(columns), rows, [f"entry {number + 1}" for number in range(len(rows))])


def frame_cells(frame: "pd.DataFrame", source: str) -> Cells:
    frame = frame.reset_index() if frame.index.name else frame
    rows = [[str(cell) for cell in row] for row in frame.itertuples(index=False)]
    return Cells(source, [str(name) for name in frame.columns], rows, [f"row {label}" for label in frame.index])
