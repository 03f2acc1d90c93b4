"""`Cells`: a table as text, with its header, and the conversion of its columns to numbers."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.notes import Notes
from policyopt.problem.section import Section
from policyopt.tables import units
from policyopt.tables.grids import Texts
from policyopt.tables.kinds import NUMBER, TEXT, kind_of, spread_sample
from policyopt.tables.labels import names_age
from policyopt.tables.numbers import (
    BLANKS,
    Formula,
    decimal_mark,
    is_gap,
    is_percentage,
    parse_number,
    parse_numbers,
    unmarked,
)
from policyopt.tables.text import folded, title_words

DECIMAL_SAMPLE_SIZE = 20_000  # cells from which the decimal mark is inferred
Measure = Literal["people", "observations", "values"]
Selection = slice | Sequence[int] | Sequence[bool] | Indices | Flags
_UNIT_TITLE = re.compile(r"units?(?: of measure)?|uom|scalar factor|multiplier")
_IDENTIFIER = re.compile(
    r"(?:(?!.* by ).* )?(?:g?u{0,2}id|identifier|(?:post|zip)?code|fips|zip|mrn)|id .*"
    r"|(?:object|case|patient|record|geo|row|f)id"
)
_NUMBERED = re.compile(r"(?:case|patient|record|row|serial|line|nhs|s|sl|sr|fall) ?(?:no|nr|num|number|nummer|ref|#)")
_ROW_NUMBER = re.compile(r"#|no|nr|n\u00b0|lp|index|row|case|patient|record|serial|unnamed: 0")
_TRAIT = re.compile(
    r"(?:patient |case )?(?:age|alter|edad|idade|eta|leeftijd|wiek)(?: (?:in )?years| yrs| group| at .*)?|sex|gender"
    r"|t|time|(?:epi ?|iso ?|mmwr ?)?(?:year|month|week|day)|lat(?:itude)?|lon(?:g|gitude)?"
)
REMARK = re.compile(r"note|comment|remark|flag|status|source|quality|^$")
"""The title of a column that is about the numbers, and neither one of them nor a label."""
_SMALL_RANGE = re.compile(r"[01] ?(?:-|to|\u2013) ?\d")  # as some agencies print a count that they withhold


@dataclass(frozen=True, eq=False)
class Places(Sequence[str]):
    """Where each row stands in its source, such as "line 3"."""

    unit: str
    lines: Indices

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, index: Any) -> Any:
        """One row's place, or the places of a selection of rows."""
        lines = self.lines[index]
        return Places(self.unit, lines) if np.ndim(lines) else f"{self.unit} {lines}"


@dataclass(frozen=True, eq=False)
class Cells:
    """The body of a table, as text."""

    source: str
    header: list[str]  # empty if there is none
    qualifiers: list[str]  # for each column, what a second header row adds
    rows: Texts
    kinds: list[str]
    places: Places
    options: Section
    separator: str = ""
    remarks: Sequence[str] = ()  # the titles and footnotes around it
    notes: Notes = field(default_factory=Notes)
    blocks: Sequence[str] = ()  # where several are stacked: the option that keeps each
    whole: "Cells | None" = None  # the table before `place` and `where` selected its rows
    chosen_by: tuple[int, ...] = ()  # the columns by which they selected

    def refuse(self, message: str, row: int | None = None) -> InputError:
        """The error to raise about this table, or about one of its rows."""
        if row is not None and self.blocks:
            choices = ", or ".join(self.blocks[:6])
            message = (
                f"the file holds {len(self.blocks)} stacked blocks of rows; choose one with {choices}. "
                f"Read as one table, it gives this error: {message}"
            )
        return InputError(message, "" if row is None else self.places[row], self.source)

    def unused(self, option: str, reason: str, harmless: bool = False) -> None:
        """Refuse an option that is stated and has no effect. If ignoring it is `harmless`, only warn."""
        if option not in self.options:
            return
        if not harmless:
            raise InputError(f"has no effect on {self.source}, {reason}; remove it", self.options.at(option))
        self.notes.warn("unused-option", f"The option `{option}` has no effect, {reason}. Remove it.")

    def name(self, column: int) -> str:
        """A column's title; empty if it has none."""
        return self.header[column] if self.header else ""

    def title(self, column: int) -> str:
        """A column as a message names it."""
        return f'column "{self.name(column)}"' if self.name(column) else f"column {column + 1}"

    def words(self, column: int) -> str:
        """A column's title as folded words, without its unit."""
        return title_words(units.without_unit(self.name(column)))

    def only(self, rows: Selection = slice(None), columns: Selection | None = None) -> "Cells":
        """The table with only these rows and columns."""
        cells = replace(self, rows=self.rows[rows], places=self.places[rows])
        if columns is None:
            return cells
        kept = np.arange(len(self.kinds))[columns].tolist()
        return replace(
            cells,
            header=[self.header[column] for column in kept] if self.header else [],
            qualifiers=[self.qualifiers[column] for column in kept],
            rows=cells.rows[:, kept],
            kinds=[self.kinds[column] for column in kept],
            whole=None,
            chosen_by=(),
        )

    def headed(self) -> "Cells":
        """The table with its first row as the header, if none was found. A header of numbers looks like data."""
        if self.header or len(self.rows) < 2:
            return self
        return replace(self.only(slice(1, None)), header=self.rows[0].tolist())

    def find(self, name: str) -> int | None:
        """The column with this title: exactly, or else in any case, without its unit, or with its second header."""
        every = range(len(self.kinds))
        spellings = (
            self.name,
            lambda k: units.without_unit(unmarked(self.name(k))),
            lambda k: f"{self.qualifiers[k]} {self.name(k)}",
            lambda k: f"{self.name(k)} {self.qualifiers[k]}",
        )
        found = [k for k in every if self.name(k) == name]
        for spelling in spellings:
            found = found or [k for k in every if folded(spelling(k)) == folded(name)]
        if len(found) > 1:
            raise self.refuse(f'has the column "{name}" twice')
        above = [k for k in every if folded(self.qualifiers[k]) == folded(name)]
        found = found or above
        return found[0] if len(found) == 1 else None

    def column(self, name: str) -> int:
        """The column with this title, which must be there."""
        if (found := self.find(name)) is None:
            raise self.refuse(unknown("column", name, filter(None, self.header)))
        return found

    def named_column(self) -> int | None:
        """The column that the option `column` names."""
        return self.column(str(self.options["column"])) if "column" in self.options else None

    def refuse_repeats(self) -> None:
        """Refuse a table in which two columns have the same title."""
        for name, count in Counter(filter(None, self.header)).items():
            if count > 1:
                raise self.refuse(f'has the column "{name}" twice')

    def titled_age(self, column: int) -> bool:
        return names_age(self.words(column))

    def is_identifier(self, column: int) -> bool:
        """Whether a column holds IDs or row numbers: judged by its title and, for the first column, by its cells."""
        words = self.words(column)
        if _IDENTIFIER.fullmatch(words) or (_NUMBERED.fullmatch(words) and len(self.kinds) > 2):
            return True
        labels = (self.whole or self).rows[:1000, column].tolist()
        if column or not self.header or not all(map(str.isdecimal, labels)) or len(set(labels)) < len(labels):
            return False
        counts_up = len(labels) > 4 and labels == [str(k + 1) for k in range(len(labels))]
        is_titled = bool(_ROW_NUMBER.fullmatch(words) or _NUMBERED.fullmatch(words))
        return is_titled or (counts_up and not units.names_count(words))

    def number_column(self, among: Sequence[int]) -> int:
        """The column that is named, or else the only one of these that holds data."""
        if (named := self.named_column()) is not None:
            return named
        found = [k for k in among if k not in self.chosen_by and not self.is_identifier(k)]
        if not found:
            raise self.refuse("has no column of numbers" + (", other than identifiers" if among else ""))
        if len(found) > 1:
            choices = ", ".join(self.title(k).removeprefix("column ") for k in found)
            raise self.refuse(f"has {len(found)} columns of numbers; name one with `column`: {choices}")
        return found[0]

    def holds_numbers(self, column: int) -> bool:
        """Whether a column is meant as numbers, even if many of its cells are bad."""
        if self.kinds[column] == NUMBER:
            return True
        kinds = [kind_of(cell) for cell in self.rows[spread_sample(len(self.rows)), column] if not is_gap(cell)]
        return kinds.count(NUMBER) >= max(len(kinds) / 4, 1) and not self.titled_age(column)

    def numbers(self, columns: Sequence[int], gaps: bool = False, counts: bool = False) -> Array:
        """The numbers in these columns, with no unit applied.

        With `gaps`, a missing one is NaN. `counts` says that they are of people, so that 1.234 may mean 1,234.
        """
        block = self.rows[:, list(columns)]
        decimal = self._decimal(columns, counts)
        values = parse_numbers(block.ravel().tolist(), decimal).reshape(block.shape)
        marked = []
        withheld = []
        for row, index in np.argwhere(np.isnan(values)).tolist():
            cell = block[row, index]
            if gaps and cell.lower() in BLANKS:
                continue
            if gaps and (is_gap(cell) or _SMALL_RANGE.fullmatch(cell)):
                withheld.append((row, columns[index]))
                continue
            values[row, index] = parse_number(unmarked(cell), decimal)
            if math.isnan(values[row, index]):
                raise self.refuse(f"{self.title(columns[index])} must hold numbers; got {_fault(cell, decimal)}", row)
            marked.append((row, columns[index]))
        if withheld:
            self.notes.warn("missing-values", f"These are read as missing, and not as 0: {self._examples(withheld)}.")
        if marked:
            message = f"Footnote marks are ignored in {self._examples(marked)}. Check what the publisher means by them."
            self.notes.warn("marked-values", message)
        return values

    def _examples(self, spots: list[tuple[int, int]]) -> str:
        row, column = spots[0]
        first = f'"{self.rows[row, column]}" in {self.title(column)}, {self.places[row]}'
        return f"1 cell, {first}" if len(spots) == 1 else f"{len(spots):,} cells, such as {first}"

    def amounts(self, columns: Sequence[int], measure: Measure, gaps: bool = False, own_name: bool = False) -> Array:
        """The numbers in plain units, by the option `scale` or else by what the table says of them.

        With `own_name`, the title is a name in the problem, and so states no unit.
        """
        values = self.numbers(columns, gaps, counts=measure == "people")
        alone = self._alone(columns)
        for index, column in enumerate(columns):
            signed = np.zeros(len(values), dtype=bool)
            if not self.separator or re.search("[%\uff05]", "".join(self.rows[:, column])):
                signed = np.fromiter(map(is_percentage, self.rows[:, column]), bool, len(values))
            if signed.any() and self.options.data.get("scale") not in (0.01, 1):
                self.unused("scale", "whose cells have their own % signs")
            bare = ~signed & ~np.isnan(values[:, index]) & (values[:, index] != 0)
            if not bare.any():
                continue
            factor = self._factor(column, measure, alone, len(columns) == 1, own_name)
            if factor is None and signed.any():
                self._mixed_signs(column, values[:, index], bare)
            elif factor is not None and factor < 1:
                values[bare, index] /= 1 / factor  # dividing by 100 rounds as the cell 12% does
            elif factor is not None:
                values[bare, index] *= factor
        return values

    def is_label(self, column: int) -> bool:
        """Whether a column says whom, where or when a row is about, even in numbers."""
        return column in self.chosen_by or bool(_TRAIT.fullmatch(self.words(column))) or self.is_identifier(column)

    def _alone(self, columns: Sequence[int]) -> bool:
        """Whether these are the only columns of data, so that a unit in the table's title must be theirs."""
        others = (k for k, kind in enumerate(self.kinds) if kind == NUMBER and k not in columns)
        return all(self.is_label(k) or self.titled_age(k) for k in others)

    def _shared_labels(self, across: bool) -> list[tuple[int, str]]:
        """The labels that all the rows share, by column. Where ages or dates run `across`, their titles count too."""
        texts = [k for k, kind in enumerate(self.kinds) if kind != NUMBER and not REMARK.search(self.words(k) or "-")]
        shared = [(k, self.rows[0, k]) for k in texts if (self.rows[:, k] == self.rows[0, k]).all()]
        return shared + [(k, self.name(k)) for k in texts if across and self.kinds[k] == TEXT]

    def rate_label(self, columns: Sequence[int]) -> str:
        """The title, label or note that shows these columns to be rates or means, and not counts; empty if none."""
        texts = [f"{self.name(k)} {self.qualifiers[k]}".strip() for k in columns]
        if self._alone(columns) or not units.names_count(texts[0]):
            texts += [*(text for _, text in self._shared_labels(len(columns) > 1)), *self.remarks]
        return next((text[:80] for text in texts if units.names_rate(text)), "")

    def _factor(self, column: int, measure: Measure, alone: bool, lone: bool, own_name: bool) -> float | None:
        """The factor that converts a column to plain units, or None if it is to be read unscaled.

        `alone` says that the table has no other data than the columns being read, and `lone` that just one is read.
        """
        if "scale" in self.options:
            return self.options.positive("scale")
        title = "" if own_name else self.name(column)
        own = f"{title} {self.qualifiers[column]}".strip()
        stated = [(own, units.unit_of_column(own), True)]
        for k, text in self._shared_labels(across=not lone):
            titled = bool(_UNIT_TITLE.fullmatch(self.words(k)))
            stated.append((text, units.unit_of_column(text) if titled else units.unit_of_label(text), titled or alone))
        stated += [(text, units.unit_of_table(text), alone or measure == "people") for text in self.remarks]
        for text, unit, sure in stated:
            if unit is None or (measure != "values" and unit.name.startswith("per ")):
                continue
            if unit == units.MAYBE_PERCENT and not sure:  # a title that only mentions percentages, over several columns
                continue
            subject = f"The {self.title(column)}" if lone or text is own else "The table"
            reason = f'as "{text[:80]}" says' if text != self.name(column) else "as its title says"
            if measure == "people":
                sure = unit in (units.THOUSANDS, units.MILLIONS) or (unit == units.PERCENT and text is own)
            if sure and (unit == units.PERCENT or measure == "people"):
                change = "divided by 100" if unit == units.PERCENT else f"multiplied by {unit.factor:,.0f}"
                message = f"{subject} is read as {unit.name}, {reason}, and {change}. "
                advice = f"Give the table scale = {unit.factor:.10g} to confirm that, or scale = 1 to read it unscaled."
                self.notes.warn("table-unit", message + advice)
                return unit.factor
            message = f"{subject} is read unscaled, though it may be {unit.name.removeprefix('perhaps ')}, {reason}. "
            advice = f"Give the table scale = {unit.factor:.10g} to convert it, or scale = 1 to keep it unscaled."
            self.notes.warn("table-unit", message + advice)
            break
        return None

    def _mixed_signs(self, column: int, values: Array, bare: Flags) -> None:
        """Warn of, or refuse, a column in which some cells have a % sign and the unit of the others is unknown."""
        row = int(np.argmax(np.where(bare, np.abs(values), 0)))
        fault = f'{self.title(column)} has percentages, and "{self.rows[row, column]}" with no % sign'
        way_out = "Give the table scale = 0.01 if such cells are percentages too, or scale = 1 if they are not"
        if abs(values[row]) > 1:
            raise self.refuse(f"{fault}. {way_out}", row)
        self.notes.warn("table-unit", f"In {self.places[row]}, {fault}, which is read unscaled. {way_out}.")

    def _decimal(self, columns: Sequence[int], counts: bool) -> str:
        """The decimal mark: the one that is stated, or else the one that most of the cells show."""
        if "decimal" in self.options:
            return self.options.choice("decimal", (".", ","), ".")
        voters = list({*columns, *(k for k, kind in enumerate(self.kinds) if kind == NUMBER)})
        stride = 1 + len(self.rows) * len(voters) // DECIMAL_SAMPLE_SIZE
        mark, doubtful = decimal_mark(self.rows[::stride, voters].flat)
        doubtful = doubtful and decimal_mark(self.rows[::stride, list(columns)].flat)[1]
        if mark or not doubtful:
            return mark or "."
        row = int(np.argwhere(self.rows == doubtful)[0, 0])
        doubt = f'"{doubtful}" may have a decimal mark or a thousands separator; give the table decimal = "." or ","'
        # In a comma-separated file the decimal mark is a point. Elsewhere, a point may separate thousands.
        if self.separator != "," and ("," in doubtful or self.separator == ";" or counts):
            raise self.refuse(doubt, row)
        if "." in doubtful and (counts or self.separator not in ("", ",")):
            self.notes.warn("table-guess", f"In {self.places[row]}, {doubt}. The point is read as a decimal mark.")
        return "."


def _fault(cell: str, decimal: str) -> str:
    """Describe a cell that is not a number, for an error message."""
    if isinstance(cell, Formula):
        return f"the formula {cell}, which was never calculated. Open the workbook in a spreadsheet, and save it again"
    if not cell:
        return "an empty cell"
    if not math.isnan(parse_number(cell, "," if decimal == "." else ".")):
        return f'"{cell}", as the decimal mark here is "{decimal}"'
    return f'"{cell[:80]}"'
