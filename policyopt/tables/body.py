"""Find the table within a grid: under any titles, over any footnotes, and with or without a header.

A row that could be data is never skipped as a note. It is kept, so that it is either read or refused by its line.
"""

import re
from collections import Counter
from itertools import pairwise

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Indices
from policyopt.problem.notes import Notes
from policyopt.problem.section import Section
from policyopt.tables.cells import Cells, Places
from policyopt.tables.dates import is_date
from policyopt.tables.grids import Grid
from policyopt.tables.kinds import AGE, DATE, NUMBER, SAMPLE_SIZE, TEXT, column_kind, kind_of, spread_sample
from policyopt.tables.labels import date_parts, is_total, parse_band
from policyopt.tables.numbers import is_gap, is_value
from policyopt.tables.text import title_words
from policyopt.tables.units import is_unit, without_unit

MAX_NOTE_ROWS = 2_000  # rows at either end that are looked at one by one
_TITLE = re.compile(
    r"(?:(?:participant|contact) )?ages?(?: ?(?:group|band|class)s?)?|alter|dat[ea]|datum|fecha|time|day|week|month"
    r"|area|region|country|name|code"
)
_NOTE = re.compile(
    r"(?:sources?|notes?|footnotes?|nb|quelle|fonte|fuente|bron|copyright|(?:last )?updated?|data (?:as|from)"
    r"|as (?:of|at)|stand|exported|generated|downloaded|extracted|published|total rows)\b"
    r"|[*\u2020\u2021\u00a9]|[(\[]\w{1,2}[)\]]",
    re.IGNORECASE,
)
_GARBLED = re.compile(r"[-+~\u2248=(]?\d(?:(?![^\W\d]{3}).)*(?:\(.*\))?")  # begins as a number does, and holds no word


class _RowClassifier:
    """Tells data from headers and notes, by comparing each row with the kinds of cell that most rows have."""

    def __init__(self, grid: Grid, source: str) -> None:
        self.cells = grid.cells
        self.filled = grid.cells != ""
        self.counts = self.filled.sum(axis=1)
        sample = _typical_rows(grid, source)
        counts = self.counts[sample]
        self.wide = self.counts >= min(max(0.6 * np.median(counts), 2), counts.max())
        sample = [row for row in sample if self.wide[row]]
        if len(sample) > 1:
            sample = sample[1:]  # the first may be a header of years or ages
        self.kinds = [column_kind(column) for column in self.cells[sample].T]
        self.leftmost = int(np.argmax(self.filled[self.wide][:MAX_NOTE_ROWS].any(axis=0)))
        self.keys = [k for k, kind in enumerate(self.kinds) if kind in (AGE, DATE)]
        self.numeric = [k for k, kind in enumerate(self.kinds) if kind == NUMBER]

    def has_key(self, row: int) -> bool:
        """Whether the row has its age or its date."""
        return any(self._is_key(row, k) for k in self.keys)

    def _is_key(self, row: int, column: int) -> bool:
        cell = self.cells[row, column]
        return bool(parse_band(cell) or date_parts(cell)) if self.kinds[column] == AGE else is_date(cell)

    def has_number(self, row: int) -> bool:
        return any(map(is_value, self.cells[row, self.numeric]))

    def has_dates_across(self, row: int) -> bool:
        return len(self.numeric) > 2 and all(map(is_date, self.cells[row, self.numeric]))

    def is_garbled(self, row: int) -> bool:
        """Whether a cell that should be a number, an age or a date is a mistyped one."""
        cells = self.cells[row, self.keys + self.numeric]
        return any(_GARBLED.fullmatch(cell) and kind_of(cell) == TEXT for cell in cells)

    def is_plain(self) -> bool:
        """Whether the grid is one full row of titles over rows that are all alike, and so needs no guess."""

        def is_typical(row: int) -> bool:
            cells = self.cells[row]
            fits = all(is_gap(cells[k]) or kind_of(cells[k]) != TEXT for k in self.keys + self.numeric)
            is_note = _NOTE.match(cells[0]) and not self.filled[row].all()
            return fits and not is_note and (self.has_key(row) or self.has_number(row))

        titled = self.filled[0, 1:].all() and all(kind_of(cell) == TEXT for cell in self.cells[0])
        return bool(titled) and not self.is_garbled(0) and all(map(is_typical, spread_sample(len(self.cells))[1:]))

    def is_heading(self, row: int) -> bool:
        """Whether a row within the table begins another block, as its name or as its own header."""
        if self.has_number(row) or self.has_key(row):
            return False
        return bool(self.counts[row] == 1) or not all(map(is_gap, self.cells[row, self.numeric]))

    def is_clean(self, row: int) -> bool:
        """Whether the row is data beyond doubt."""
        if not self.wide[row] or not all(is_value(cell) or is_gap(cell) for cell in self.cells[row, self.numeric]):
            return False
        if not (self.keys and self.has_number(row)):
            return self.has_number(row) or (not self.numeric and self.has_key(row))
        others = [self.cells[row, k] for k in self.keys if not self._is_key(row, k)]
        return self.has_key(row) and all(is_gap(cell) or is_total(cell) for cell in others)

    def is_data_above(self, row: int) -> bool:
        """Whether a row above the first clean one is data too, and not the header or a caption."""
        across = [kind_of(cell) for cell in self.cells[row, self.numeric] if not is_gap(cell)]
        labelled = across.count(AGE) + across.count(DATE) > len(across) / 2
        above = np.flatnonzero(self.wide[:row])
        if any(_is_title(self.cells[row, k]) for k in {self.leftmost, *self.keys, *self.numeric}):
            return False
        if self.has_key(row) and not labelled:
            return bool(self.wide[row] or len(above))
        if self.is_garbled(row) and self.wide[row]:
            return True
        if not (len(above) and self.has_number(row)) or labelled:
            return False
        # A wider row is the true header, under a title of several cells.
        years = all(re.fullmatch(r"(?:19|20)\d\d", cell) for cell in self.cells[row, self.numeric])
        widest = self.counts[above[-1]] if years else self.counts[above[-1]] + 1
        return bool(self.counts[row] <= widest)

    def is_footnote(self, row: int) -> bool:
        texts = [cell for cell in self.cells[row] if cell]
        numbered = len(texts) > 1 and re.fullmatch(r"\d\d?[.)]?", texts[0]) and _is_prose(texts[1])
        if numbered and self.keys and not any(is_value(text) or is_date(text) for text in texts[1:]):
            return True
        could_be_label = kind_of(texts[0]) != TEXT or (self.kinds[self.leftmost] == TEXT and self.is_clean(row))
        if _NOTE.match(texts[0]) and not could_be_label:
            return True
        if self.has_key(row):
            return False
        if len(texts) == 1:  # perhaps a row that was typed with another separator
            pieces = re.split(r"[;,|\s]+", texts[0])
            if len(pieces) > 1 and kind_of(pieces[0]) != TEXT and is_value(pieces[-1]) and not _is_prose(texts[0]):
                return False
        return not (self.has_number(row) or self.is_garbled(row))

    def heads_numbers(self, row: int) -> bool:
        """Whether a row has text over the columns of numbers but no label of its own, as a row of units has."""
        return not self.filled[row, self.leftmost] and bool(self.filled[row, self.numeric].any())


def _typical_rows(grid: Grid, source: str) -> list[int]:
    """A sample of the rows with numbers, without the titles and notes that happen to have one."""
    rows = spread_sample(len(grid.cells)).tolist()
    numbers = {row: [k for k, cell in enumerate(grid.cells[row]) if is_value(cell)] for row in rows}
    # A list of cases may have no numbers at all.
    dated = [row for row in rows if any(map(is_date, grid.cells[row, :SAMPLE_SIZE]))]
    rows = [row for row in rows if numbers[row]]
    if len(dated) > 2 * len(rows):
        return dated
    if not rows:
        last = ", ".join(filter(None, grid.cells[-1]))[:80]
        raise InputError(f'has no row with a number in it; its last row is "{last}"', grid.place(-1), source)
    labelled = [row for row in rows if any(kind_of(cell) in (AGE, DATE) for cell in grid.cells[row, :SAMPLE_SIZE])]
    # Single years of age are numbers, so a few labels such as 90+ do not make the rows that have them typical.
    if len(labelled) >= len(rows) / 2 or (len(labelled) > 1 and all(len(numbers[row]) == 1 for row in rows)):
        return labelled
    rows = [row for row in rows if not _NOTE.match(grid.cells[row, 0])] or rows
    column = Counter(k for row in rows for k in reversed(numbers[row])).most_common(1)[0][0]
    return [row for row in rows if column in numbers[row]]


def _is_title(cell: str) -> bool:
    return bool(_TITLE.fullmatch(title_words(without_unit(cell))))


def _is_prose(cell: str) -> bool:
    return len(re.findall(r"[^\W\d]{2,}", cell)) > 1


def find_body(grid: Grid, source: str, options: Section, notes: Notes) -> Cells:
    """The table within a grid, with its header and the kind of each column."""
    if not len(grid.cells):
        raise InputError("this file holds no table", source=source)
    judge = _RowClassifier(grid, source)
    plain = judge.is_plain()
    first, top = (1, 0) if plain else _first_row(judge)
    last = len(grid.cells) - 1
    while not plain and last > max(first, len(grid.cells) - MAX_NOTE_ROWS) and judge.is_footnote(last):
        texts = [cell for cell in grid.cells[last] if cell]
        if len(texts) >= max(judge.counts[first], 2) and not (any(map(_is_prose, texts)) or _NOTE.match(texts[0])):
            message = f'{grid.place(last).capitalize()}, "{", ".join(texts)[:60]}", is skipped as a footnote.'
            notes.warn("rows-passed-over", f"{message} If it is data, give it numbers.")
        last -= 1
    rows = np.arange(first, last + 1)
    header, qualifiers, used = _header(judge, grid, top, first)
    if top is not None:
        for row in used:  # a header that is repeated further down
            repeats = rows[grid.cells[rows, -1] == grid.cells[row, -1]]
            if len(repeats := repeats[(grid.cells[repeats] == grid.cells[row]).all(axis=1)]):
                rows = np.setdiff1d(rows, repeats, assume_unique=True)
        header = _align_header(header, grid, judge, rows, top, source)
    columns = np.flatnonzero(judge.filled[rows].any(axis=0) | np.array(header or [""], dtype=bool))
    outside = [row for row in (*range(first), *range(last + 1, len(grid.cells))) if row not in used]
    if outside:
        notes.say(f"Rows skipped as titles or notes: {len(outside)}, starting at {grid.place(outside[0])}.")
    remarks = [", ".join(filter(None, grid.cells[row])) for row in outside]
    remarks += [grid.cells[row, 0] for row in used if row < (top or 0) and not _is_title(grid.cells[row, 0])]
    sample = rows[spread_sample(len(rows))]
    is_whole = len(rows) == last + 1 - first and len(columns) == grid.cells.shape[1]  # and needs no copy
    return Cells(
        source=source,
        header=[header[column] for column in columns] if header else [],
        qualifiers=[qualifiers[column] for column in columns],
        rows=grid.cells[first : last + 1] if is_whole else grid.cells[np.ix_(rows, columns)],
        kinds=[column_kind(grid.cells[sample, column]) for column in columns],
        places=Places(grid.unit, grid.lines[rows]),
        options=options,
        separator=grid.separator,
        remarks=[*grid.comments, *filter(None, remarks)],
        notes=notes,
        blocks=[] if plain else _blocks(judge, grid, rows, used),
    )


def _blocks(judge: _RowClassifier, grid: Grid, rows: Indices, header: list[int]) -> list[str]:
    """For each run of rows between headings, the option `rows` that keeps it and its header."""
    data = np.array([row for row in rows[:MAX_NOTE_ROWS] if not judge.is_heading(row)], dtype=int)
    runs = np.split(data, np.flatnonzero(np.diff(data) > 1) + 1)
    blocks = []
    for before, run in pairwise([np.array([max(header, default=-1)]), *runs] if len(runs) > 1 else []):
        above = range(before[-1] + 1, run[0])
        lines = grid.lines[[row for row in above if judge.counts[row] > 1] or sorted(header)].tolist()
        kept = ", ".join([*map(str, lines), f"{grid.lines[run[0]]}-{grid.lines[run[-1]]}"])
        names = [f' for "{"".join(grid.cells[row])[:40]}"' for row in above if judge.counts[row] == 1]
        blocks.append(f'rows = "{kept}"{"".join(names[:1])}')
    return blocks


def _first_row(judge: _RowClassifier) -> tuple[int, int | None]:
    """The first row of data, and the nearest row above it that is wide enough for a header."""
    head = range(min(len(judge.cells), MAX_NOTE_ROWS))
    dated = next((row for row in head[:SAMPLE_SIZE] if judge.has_dates_across(row)), None)
    if dated is not None and dated < head[-1] and any(map(judge.is_clean, range(dated))):
        return dated + 1, dated  # the numbers above the dates are those of their weeks
    clean = next((row for row in head if judge.is_clean(row)), None)
    first = clean if clean is not None else max((row for row in head if judge.has_number(row)), default=head[-1])
    for row in range(first - 1, -1, -1):
        if judge.is_data_above(row):
            first = row
        elif judge.wide[row]:
            return first, row
    return first, None


def _header(judge: _RowClassifier, grid: Grid, top: int | None, first: int) -> tuple[list[str], list[str], list[int]]:
    """The title of each column, the text that other header rows add to it, and the numbers of all those rows."""
    cells = grid.cells
    units = [row for row in range(0 if top is None else top + 1, first) if judge.heads_numbers(row)]
    while top and judge.wide[top - 1] and all(map(is_unit, cells[top])) and not _is_title_row(judge, top):
        units.append(top)
        top -= 1
    qualifiers = [" ".join(filter(None, column)) for column in cells[units].T]
    if top is None:
        return [], qualifiers, units
    header = cells[top].tolist()
    if first - 1 > top and judge.counts[first - 1] == 1 and _is_title(cells[first - 1, 0]):
        header[0] = cells[first - 1, 0]  # pandas gives the name of its index a row of its own
    upper = top - 1
    adjacent = top > 0 and grid.lines[upper] == grid.lines[top] - 1
    if not (adjacent and (judge.counts[upper] > 1 or judge.heads_numbers(upper))):
        return header, qualifiers, [top, *units]
    repeated = {title for title, count in Counter(header).items() if count > 1}
    group = ""
    for k, title in enumerate(list(header)):
        above = cells[upper, k]
        if not title:
            header[k] = above if k or _is_title(above) else ""
            group = ""
            continue
        group = above or group  # a title that spans several columns stands over the first
        if title in repeated:
            header[k] = f"{group} {title}".strip()
        else:
            qualifiers[k] = f"{group} {qualifiers[k]}".strip()
        if k == 0:
            group = ""
    return header, qualifiers, [upper, top, *units]


def _is_title_row(judge: _RowClassifier, row: int) -> bool:
    """Whether a row of words that could be units, such as `day, count`, is the header itself."""
    return any(map(_is_title, judge.cells[row])) and not any(map(_is_title, judge.cells[row - 1]))


def _align_header(
    header: list[str], grid: Grid, judge: _RowClassifier, rows: Indices, top: int, source: str
) -> list[str]:
    """The header, with a title for every cell of every row."""
    length = grid.lengths[top]
    if grid.separator.isspace() and (grid.lengths[rows] == length + 1).all() and judge.filled[rows, length].all():
        header = ["", *header[:-1]]  # R leaves out the cell over its row names
    beyond = np.flatnonzero(judge.filled[rows, max(np.flatnonzero(header)) + 1 :].any(axis=1))
    if len(beyond) and grid.separator:
        row = rows[beyond[0]]
        message = f"has {grid.lengths[row]} cells, but the header, {grid.place(top)}, has {length}; "
        raise InputError(message + "put quotes around a cell that contains the separator", grid.place(row), source)
    return header
