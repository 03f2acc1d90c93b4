"""Split delimited text, or a Python object, into a grid of cells. Nothing here interprets them."""

import csv
import datetime
import io
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import chain, compress, islice
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from policyopt.errors import InputError
from policyopt.problem.arrays import Flags, Indices
from policyopt.tables.kinds import TEXT, kind_of
from policyopt.tables.numbers import Exact, Formula, Share

Texts = NDArray[Any]
"""An array of `str` objects."""
MAX_CELLS = 40_000_000
MAX_CACHED_TEXTS = 200_000  # different texts
BATCH = 500  # rows
SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
_UNSPLIT = re.compile(r"\S[,;|]\S")


@dataclass(frozen=True, eq=False)
class Grid:
    """A rectangle of cells, without the empty rows. Short rows are filled out with empty cells."""

    cells: Texts
    lines: Indices  # the line number of each row
    lengths: Indices  # the number of cells in each row, before it was filled out
    unit: str = "line"
    separator: str = ""
    comments: Sequence[str] = ()

    def only(self, rows: Flags) -> "Grid":
        return replace(self, cells=self.cells[rows], lines=self.lines[rows], lengths=self.lengths[rows])

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"


def grid_of(rows: Iterable[Iterable[Any]], source: str, unit: str = "row") -> Grid:
    """The grid of rows of typed values."""
    flat: list[str] = []
    lengths: dict[int, int] = {}
    count = 0
    for line, row in enumerate(rows, start=1):
        cells = list(map(cell_text, row))
        count += len(cells)
        check_size(count, source)
        if any(cells):
            flat += cells
            lengths[line] = len(cells)
    sizes = np.array(list(lengths.values()), dtype=int)
    return Grid(_rectangle(flat, sizes, source), np.array(list(lengths), dtype=int), sizes, unit)


def check_size(cells: int, source: str = "") -> None:
    if cells > MAX_CELLS:
        raise InputError(f"a table may have at most {MAX_CELLS:,} cells; got {cells:,} or more", source=source)


def _rectangle(flat: list[str], sizes: Indices, source: str) -> Texts:
    """The cells in rows of these sizes, filled out to the longest."""
    width = sizes.max(initial=0)
    check_size(len(sizes) * width, source)
    texts = np.fromiter(flat, dtype=object, count=len(flat))
    if len(flat) == len(sizes) * width:
        return texts.reshape(len(sizes), width)
    cells = np.full((len(sizes), width), "", dtype=object)
    cells[np.arange(width) < sizes[:, None]] = texts
    return cells


class _Stripped(dict[str, str]):
    """A cache of stripped texts. Cells that repeat a text share one copy of it, which saves most of the memory."""

    def __missing__(self, text: str) -> str:
        if len(self) > MAX_CACHED_TEXTS:
            self.clear()
        self[text] = stripped = text.strip()
        return stripped


def text_grid(text: str, source: str, separator: str = "") -> Grid:
    """The grid of delimited text. With no `separator`, the text itself must show one."""
    text = text.rstrip("\x1a")
    if stated := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # as Excel writes it
        separator = separator or stated[1]
        text = text[stated.end() :]
    separator = separator or _likeliest_separator(text[: text.find("\n", 200_000) + 1 or None], source)
    return _with_split_labels(_split(text, separator, source))


def _with_split_labels(grid: Grid) -> Grid:
    """The grid with a column for each label, where the first holds several, as Eurostat's `sex,age,geo` does."""
    corner = grid.cells[0, 0] if grid.cells.size else ""
    if grid.separator != "\t" or not re.fullmatch(r"\w+(?:,\w+)+\\\w+", corner):
        return grid
    labels = [cell.partition("\\")[0].split(",") for cell in grid.cells[:, 0]]
    if len(set(map(len, labels))) > 1:
        return grid
    cells = np.hstack([np.array(labels, dtype=object), grid.cells[:, 1:]])
    return replace(grid, cells=cells, lengths=grid.lengths + len(labels[0]) - 1)


def _likeliest_separator(sample: str, source: str) -> str:
    """The separator that gives every row the same length. If none or several do, the one with the best `_clarity`."""
    grids = {}
    for candidate in SEPARATORS:
        with suppress(InputError):
            if candidate in sample and (grid := _split(sample, candidate, source, max_rows=60)).cells.size:
                grids[candidate] = grid
    regular = [mark for mark, grid in grids.items() if mark.strip(" ") and grid.lengths.min() == grid.lengths.max() > 1]
    # Rows such as `1,5 2,5` are regular by their commas too.
    if regular and " " in grids and TEXT not in map(kind_of, filter(None, grids[" "].cells[-1, :60])):
        regular += [spaces for spaces in ("  ", " ") if spaces in grids]
    candidates = regular or list(grids) or [","]
    return candidates[0] if len(candidates) == 1 else max(candidates, key=lambda mark: _clarity(grids[mark]))


def _clarity(grid: Grid) -> float:
    """The share of cells that are a number, an age or a date. Prose counts by the row, not the word."""
    spaced = not grid.separator.strip(" ")
    rows = [
        [kind_of(cell) != TEXT for cell in row if cell]
        for row in grid.cells[:, :60]
        if not (spaced and any(_UNSPLIT.search(cell) and kind_of(cell) == TEXT for cell in row))
    ]
    cells = [cell for row in rows if any(row) for cell in row]
    share = sum(cells) / (len(cells) or 1) * sum(map(any, rows)) / len(grid.cells)
    return 0.8 * share if spaced else share


def _split(text: str, separator: str, source: str, max_rows: int | None = None) -> Grid:
    """Split text with the `csv` module. The rows go in batches, so that Python does no work for each."""
    lines: Iterable[str] = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), encoding="utf-8", newline="")
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    elif separator == "  ":
        lines = (re.sub(r"\s{2,}|\t", "\t", line.strip()) for line in lines)
    reader = csv.reader(lines, delimiter="\t" if separator == "  " else separator, skipinitialspace=True)
    rows = islice(reader, max_rows)
    stripped = _Stripped()
    flat: list[str] = []
    lengths: list[int] = []
    ends: list[Indices] = [np.zeros(0, dtype=int)]  # the line on which each row ends
    comments: list[str] = []
    has_comments = "#" in text or "```" in text
    done = 0
    try:
        while batch := list(islice(rows, BATCH)):
            spans = [1] * len(batch)
            if reader.line_num - done > len(batch):  # a cell in quotes holds a line break
                spans = [1 + sum(len(re.findall(r"\r\n?|\n", cell)) for cell in row) for row in batch]
            kept = list(map(bool, map(str.strip, map("".join, batch))))
            for index, row in enumerate(batch if has_comments else ()):
                if row and row[0].startswith(("# ", "##", "```")) and not row[0].startswith("# of "):
                    comments.append(", ".join(row).lstrip("# "))
                    kept[index] = False
            ends.append((done + np.cumsum(spans))[kept])
            done = reader.line_num
            flat += map(stripped.__getitem__, chain.from_iterable(compress(batch, kept)))
            lengths += map(len, compress(batch, kept))
    except csv.Error as error:
        raise InputError(f"cannot read this as a table: {error}", f"line {reader.line_num}", source) from None
    sizes = np.array(lengths, dtype=int)
    return Grid(_rectangle(flat, sizes, source), np.concatenate(ends), sizes, "line", separator, comments[:100])


def cell_text(value: Any) -> str:
    """A typed value as the text of a cell."""
    if isinstance(value, Exact | Formula | Share):
        return value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bytes):  # Parquet's text, where its writer did not mark it as such
        return value.decode(errors="replace").strip()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return Exact(repr(float(value)).removesuffix(".0"))
    return str(value).strip()


def is_frame(value: object) -> bool:
    """Whether this is a pandas DataFrame. The test does not import pandas, which is slow to load."""
    return hasattr(value, "itertuples")


def object_grid(table: Any, source: str) -> Grid:
    """The grid of a DataFrame, a dict of columns, or a list of rows."""
    if is_frame(table):
        rows = _frame_rows(table)
    elif isinstance(table, dict):
        if not all(isinstance(cells, list) for cells in table.values()) or len({*map(len, table.values())}) > 1:
            raise InputError("needs a `file`, or a list for each column, all of the same length", source)
        rows = [tuple(table), *zip(*table.values(), strict=True)]
    else:
        rows = [tuple(row) if isinstance(row, list) else (row,) for row in table]
    return grid_of(rows, source)


def _frame_rows(frame: Any) -> list[tuple[Any, ...]]:
    """The header and the rows. An index that only numbers the rows is left out, and so are numbers for titles."""
    whole_numbers = frame.index.dtype.kind in "iu"
    untitled = list(frame.columns) == list(range(frame.shape[1]))
    numbered = whole_numbers and not frame.index.name and list(frame.index) != list(frame.columns)
    titles = ["value"] if untitled and frame.shape[1] == 1 else list(frame.columns)
    titles = [" ".join(map(str, title)).strip() if isinstance(title, tuple) else title for title in titles]
    if numbered or (untitled and whole_numbers and list(frame.index) == list(range(len(frame)))):
        rows = list(frame.itertuples(index=False, name=None))
        return rows if untitled else [tuple(titles), *rows]
    header = (*(name or "label" for name in frame.index.names), *titles)
    labels = (label if isinstance(label, tuple) else (label,) for label in frame.index)
    values = frame.itertuples(index=False, name=None)
    return [header, *((*label, *row) for label, row in zip(labels, values, strict=False))]
