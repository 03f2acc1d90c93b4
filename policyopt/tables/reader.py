"""The one reader of tables. Whatever the form of a table, it comes out as `Cells`."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, overload

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.section import Section, shown
from policyopt.tables.body import AGE, DATE, NUMBER, TEXT, find_body
from policyopt.tables.dates import ORDERS
from policyopt.tables.grids import Grid, object_grid, text_grid, workbook_grid
from policyopt.tables.numbers import GAPS, decimal_mark, parse_number
from policyopt.tables.text import decoded, folded, read_bytes

OPTIONS = ("sheet", "place", "column", "rows", "bands", "dates", "decimal", "separator", "encoding", "as")
VOTERS = 20_000  # cells that decide the decimal mark


@dataclass(frozen=True, eq=False)
class Places(Sequence[str]):
    """Where each row stands in its source, such as "line 3"."""

    unit: str
    lines: Indices

    def __len__(self) -> int:
        return len(self.lines)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> "Places": ...
    def __getitem__(self, index: Any) -> Any:
        return Places(self.unit, self.lines[index]) if isinstance(index, slice) else f"{self.unit} {self.lines[index]}"


@dataclass(frozen=True, eq=False)
class Cells:
    source: str
    header: list[str]  # empty if there is none
    rows: Any  # an array of text
    kinds: list[str]
    places: Places
    options: Section
    separator: str = ""
    notes: list[str] = field(default_factory=list)  # what was decided along the way, for `check` to show

    def refuse(self, message: str, row: int | None = None) -> InputError:
        return InputError(message, "" if row is None else self.places[row], self.source)

    def title(self, column: int) -> str:
        return f'column "{self.header[column]}"' if self.header and self.header[column] else f"column {column + 1}"

    def only(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Cells":
        kept = np.arange(len(self.kinds))[columns].tolist()
        return replace(
            self,
            header=[self.header[column] for column in kept] if self.header else [],
            rows=self.rows[rows][:, kept],
            kinds=[self.kinds[column] for column in kept],
            places=Places(self.places.unit, self.places.lines[rows]),
        )

    def headed(self) -> "Cells":
        """A header of plain numbers, such as ages, looks like any other row. Where one is needed, it is the first."""
        if self.header or len(self.rows) < 2:
            return self
        return replace(self.only(slice(1, None)), header=self.rows[0].tolist())

    def find(self, name: str) -> int | None:
        """By its exact name, or else in any case."""
        found = [k for k, title in enumerate(self.header) if title == name] or [
            k for k, title in enumerate(self.header) if folded(title) == folded(name)
        ]
        if len(found) > 1:
            raise self.refuse(f'has the column "{name}" twice')
        return found[0] if found else None

    def named_column(self) -> int | None:
        """That of the option `column`."""
        if "column" not in self.options:
            return None
        if (found := self.find(name := str(self.options["column"]))) is None:
            raise self.refuse(unknown("column", name, filter(None, self.header)))
        return found

    def refuse_repeats(self) -> None:
        for name, count in Counter(filter(None, self.header)).items():
            if count > 1:
                raise self.refuse(f'has the column "{name}" twice')

    def numbers(self, columns: Sequence[int], gaps: bool = False, counts: bool = False) -> Array:
        """With `gaps`, a cell that is empty or says NA is NaN. `counts` are of people, and rarely have decimals."""
        block, decimal = self.rows[:, list(columns)], self._decimal(columns, counts)
        values = np.fromiter((parse_number(cell, decimal) for cell in block.flat), float, block.size).reshape(
            block.shape
        )
        for row, column in np.argwhere(np.isnan(values)).tolist():
            if not (gaps and (cell := block[row, column]).lower() in GAPS):
                got = f'"{cell}"' if (cell := block[row, column]) else "an empty cell"
                style = f', as the decimal mark here is "{decimal}"' * (
                    not math.isnan(parse_number(cell, ".,".replace(decimal, "")))
                )
                raise self.refuse(f"{self.title(columns[column])} must hold numbers; got {got}{style}", row)
        for index, column in enumerate(columns):
            title = folded(self.header[column]) if self.header else ""
            if ("%" in title or "percent" in title) and not any(cell.endswith("%") for cell in block[:VOTERS, index]):
                values[:, index] /= 100
                self.notes.append(f"{self.title(column).capitalize()} is taken as percentages.")
        return values

    def _decimal(self, columns: Sequence[int], counts: bool) -> str:
        if "decimal" in self.options:
            return self.options.choice("decimal", (".", ","), ".")
        voters = list({*columns, *(k for k, kind in enumerate(self.kinds) if kind == NUMBER)})
        stride = 1 + len(self.rows) * len(voters) // VOTERS
        mark, doubtful = decimal_mark(self.rows[::stride, voters].flat)
        doubtful = doubtful and decimal_mark(self.rows[::stride, list(columns)].flat)[1]
        # Where commas part the cells, the decimal mark is a point. Elsewhere, a point may part thousands.
        if mark or not doubtful or self.separator == "," or ("." in doubtful and self.separator != ";" and not counts):
            return mark or "."
        row = int(np.argwhere(self.rows == doubtful)[0, 0])
        raise self.refuse(
            f'"{doubtful}" may have a decimal mark or a mark for thousands; give the table decimal = "." or ","', row
        )


def read_cells(table: Any, options: Mapping[str, Any] | None = None, key: str = "") -> Cells:
    """`table` is a path, a DataFrame, a dict of columns or a list of rows. `key` is where the options were stated."""
    stated = Section(options or {}, key).allow(*OPTIONS)
    stated.choice("dates", ORDERS, "")
    place = stated.data.get("place", [])
    wanted, notes = [str(name) for name in (place if isinstance(place, list) else [place])], list[str]()
    if not isinstance(table, Path):
        return _selected(_cells(object_grid(table, key or "the table"), key or "the table", stated, notes), wanted)
    source, data = str(table), read_bytes(table)
    if data.startswith(b"PK\x03\x04"):
        grid, sheet = workbook_grid(data, source, str(stated.data.get("sheet", "")))
        notes.append(f'The sheet is "{sheet}".')
    elif "sheet" in stated:
        raise InputError(f"{source} is not a workbook, so it has no sheets", stated.at("sheet"))
    else:
        separator = stated.text("separator", "")
        if len(separator) > 1 or separator in ('"', "\n", "\r"):
            raise InputError(f"must be one character; got {shown(separator)}", stated.at("separator"))
        text = decoded(data, source, stated.text("encoding", ""), [*wanted, str(stated.data.get("column", ""))])
        del data
        grid = text_grid(text, source, separator)
    return _selected(_cells(grid, source, stated, notes), wanted)


def text_cells(text: str, source: str) -> Cells:
    return _cells(text_grid(text, source, ","), source, Section({}), [])


def _cells(grid: Grid, source: str, options: Section, notes: list[str]) -> Cells:
    body = find_body(grid, source)
    notes += [f"{body.passed_over} rows of titles or notes are passed over."] * bool(body.passed_over)
    places = Places(grid.unit, grid.lines[body.rows])
    cells = Cells(
        source,
        body.header,
        grid.cells[np.ix_(body.rows, body.columns)],
        body.kinds,
        places,
        options,
        grid.separator,
        notes,
    )
    return cells.only(columns=slice(1, None)) if _is_numbered(cells) else cells


def _is_numbered(cells: Cells) -> bool:
    """Whether the first column is of row numbers, as R and pandas write them, with gaps where rows were taken out."""
    first = cells.rows[:1000, 0].tolist()
    if cells.header[:1] != [""] or len(first) < 2 or not all(map(str.isdigit, first)):
        return False
    if {AGE, DATE} & set(cells.kinds[1:]) or cells.find("time") is not None:
        return True
    counting = any(first == [str(k + n) for k in range(len(first))] for n in (0, 1))
    return counting and cells.header[1:3] != first[:2]  # under a header of the same numbers, they are ages


def _selected(cells: Cells, wanted: list[str]) -> Cells:
    """The rows that have each of these names in some column."""
    for name in wanted:
        found = []
        for exact in (True, False):
            for column in (k for k, kind in enumerate(cells.kinds) if kind != NUMBER or name.isdigit()):
                values = cells.rows[:, column]
                names = [name] if exact else [cell for cell in set(values) if folded(cell) == folded(name)]
                found += [rows] if (rows := np.logical_or.reduce([values == one for one in names])).any() else []
            if found:
                break
        else:
            texts = {cell for k, kind in enumerate(cells.kinds) if kind == TEXT for cell in cells.rows[:200_000, k]}
            raise cells.refuse(unknown("place", name, sorted(filter(None, texts))[:5_000]))
        cells = cells.only(max(found, key=np.count_nonzero))
    cells.notes.extend([f"{len(cells.rows):,} rows are those of {', '.join(wanted)}."] * bool(wanted))
    return cells


def told_apart(cells: Cells, one: int, other: int, what: str) -> InputError:
    """The error for two rows that should have been one, with the setting that chooses between them."""
    differing = [
        k
        for k in np.argsort([kind != TEXT for kind in cells.kinds], kind="stable")
        if cells.rows[one, k] != cells.rows[other, k]
    ]
    hint = ""
    if differing and (
        cells.kinds[differing[0]] == TEXT or cells.header[differing[0] :][:1] in (["year"], ["Year"], ["Time"])
    ):
        earlier = cells.options.data.get("place", [])
        names = [*(earlier if isinstance(earlier, list) else [earlier]), cells.rows[other, differing[0]]]
        example = shown(names[0]) if len(names) == 1 else f"[{', '.join(map(shown, names))}]"
        hint = f". They differ in {cells.title(differing[0])}; choose with place = {example}"
    return cells.refuse(f"{what} is there twice; see {cells.places[one]}{hint}", other)
