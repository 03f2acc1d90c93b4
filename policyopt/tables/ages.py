"""Read populations, contact matrices and other tables with labelled rows."""

import re
from pathlib import Path

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.ages import ContactTable, Pyramid
from policyopt.problem.arrays import Array
from policyopt.tables.bundled import locate
from policyopt.tables.reader import Cells, read_cells

_BAND = re.compile(r"(\d{1,3})\s*(?:(\+)|[-\N{EN DASH}]\s*(\d{1,3}))?")


def read_column(source: str | Path) -> dict[str, float]:
    """Read a table of two columns, labels and numbers, from a file or by its bundled name.

    >>> read_column("households_uk")["2"]
    9936.0
    """
    cells = read_cells(locate(str(source), "data", "table", Path()))
    labels = [row[0] for row in cells.rows]
    for row, label in enumerate(labels):
        if label in labels[:row]:
            raise InputError(f'the label "{label}" is there twice', cells.places[row], cells.source)
    return dict(zip(labels, _second_column(cells).tolist(), strict=True))


def read_pyramid(path: Path) -> Pyramid:
    cells = read_cells(path)
    sizes = _not_negative(_second_column(cells), cells)
    return Pyramid(_lower_ages([row[0] for row in cells.rows], cells.places, cells.source), sizes, cells.source)


def read_contacts(path: Path) -> ContactTable:
    cells = read_cells(path)
    ages = _lower_ages([row[0] for row in cells.rows], cells.places, cells.source)
    if _lower_ages(cells.header[1:], ["the header"] * (len(cells.header) - 1), cells.source) != ages:
        raise InputError("a contact matrix needs the same age bands across as down", source=cells.source)
    return ContactTable(ages, _not_negative(cells.numbers(first_column=1), cells), cells.source)


def _second_column(cells: Cells) -> Array:
    if len(cells.header) != 2:
        raise InputError(f"needs two columns, a label and a number; got {len(cells.header)}", source=cells.source)
    return cells.numbers(first_column=1)[:, 0]


def _not_negative(numbers: Array, cells: Cells) -> Array:
    if (numbers < 0).any():
        row = int(np.argwhere(numbers < 0)[0, 0])
        raise InputError(f"numbers must not be negative; got {numbers[row].min():g}", cells.places[row], cells.source)
    return numbers


def _lower_ages(labels: list[str], places: list[str], source: str) -> tuple[int, ...]:
    """Bands must run from 0 upwards with no gap or overlap. The last is taken as open."""
    ages: list[int] = []
    expected: int | None = 0
    for label, place in zip(labels, places, strict=True):
        match = _BAND.fullmatch(label)
        if match is None or int(match[3] or match[1]) < int(match[1]):
            raise InputError(f'an age band looks like 0-4, 17 or 85+; got "{label}"', place, source)
        if int(match[1]) != expected:
            rule = "no band can follow an open one" if expected is None else f"this band must start at {expected}"
            raise InputError(f'{rule}; got "{label}"', place, source)
        ages.append(int(match[1]))
        expected = None if match[2] else int(match[3] or match[1]) + 1
    return tuple(ages)
