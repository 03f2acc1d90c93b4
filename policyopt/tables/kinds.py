"""The kinds of cell and of column: numbers, ages, dates and text."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from policyopt.problem.arrays import Indices
from policyopt.tables.dates import is_date
from policyopt.tables.labels import parse_band
from policyopt.tables.numbers import CENSORED, is_gap, is_value

NUMBER = "number"
AGE = "age"
DATE = "date"
TEXT = "text"
SAMPLE_SIZE = 60


def kind_of(cell: str) -> str:
    if is_value(cell):
        return NUMBER
    if is_date(cell):
        return DATE
    return AGE if parse_band(cell) else TEXT


def column_kind(cells: Iterable[str]) -> str:
    """The kind of most of a column's cells; empty if they are all gaps. Single years that end in 90+ are ages."""
    cells = list(cells)
    counts = Counter(kind_of(cell) for cell in cells if not is_gap(cell) or cell.startswith((">", "\u2265")))
    if not counts:
        return NUMBER if any(map(CENSORED.fullmatch, cells)) else ""
    if counts[TEXT] > counts.total() / 2:
        return TEXT
    if counts[AGE] > counts[NUMBER] / 200:
        return AGE
    return max((NUMBER, DATE), key=counts.__getitem__)


def spread_sample(count: int) -> Indices:
    """Up to `SAMPLE_SIZE` indices, evenly spread."""
    return np.unique(np.linspace(0, count - 1, SAMPLE_SIZE).astype(int))
