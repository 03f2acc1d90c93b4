"""Read populations, rates by age, and other tables with labelled rows."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.ages import MAX_AGE, Pyramid, Rates
from policyopt.problem.arrays import Array
from policyopt.problem.section import as_number, is_number, shown
from policyopt.tables.body import AGE, NUMBER, TEXT
from policyopt.tables.bundled import locate
from policyopt.tables.labels import is_total, lower_ages, parse_band
from policyopt.tables.reader import Cells, read_cells, told_apart
from policyopt.tables.text import folded

_SEX = re.compile(
    r"(?:pop(?:ulation)? ?)?(?:(m|males?|men|boys)|f|w|females?|women|girls)(?: ?\(.*\)| pop(?:ulation)?)?"
)
_THOUSANDS = re.compile(r"thousand|000s|'000|\b1 ?,?000\b")
TOTAL_TOLERANCE = 0.01


def read_column(source: str | Path) -> dict[str, float]:
    """Read a table of two columns, labels and numbers, from a file or by its bundled name.

    >>> read_column("households_uk")["2"]
    9936.0
    """
    cells = read_cells(locate(str(source), "data", "table", Path()))
    if len(cells.kinds) != 2:
        raise cells.refuse(f"needs two columns, a label and a number; got {len(cells.kinds)}")
    labels = cells.rows[:, 0].tolist()
    for row, label in enumerate(labels):
        if label in labels[:row]:
            raise cells.refuse(f'the label "{label}" is there twice', row)
    return dict(zip(labels, cells.numbers([1])[:, 0].tolist(), strict=True))


def read_pyramid(cells: Cells) -> Pyramid:
    ages, sizes = _by_age(cells, people=True)
    return Pyramid(ages, sizes, cells.source, tuple(cells.notes))


def read_rates(cells: Cells) -> Rates:
    ages, values = _by_age(cells, people=False)
    return Rates(ages, values, cells.source, tuple(cells.notes))


def stated_bands(cells: Cells, count: int) -> list[int] | None:
    """The option `bands`: the lower ages, or the years in each band."""
    if "bands" not in cells.options:
        return None
    stated, key = cells.options["bands"], cells.options.at("bands")
    ages = (
        [stated * k for k in range(count)]
        if is_number(stated)
        else [as_number(age, key) for age in cells.options.items("bands")]
    )
    if ages[:1] != [0] or ages[-1] > MAX_AGE or any(low >= high or high % 1 for low, high in pairwise(ages)):
        raise InputError(f"must be the years in a band, or whole lower ages that rise from 0; got {shown(stated)}", key)
    if len(ages) != count:
        raise InputError(f"names {len(ages)} bands, and {cells.source} has {count}", key)
    return [int(age) for age in ages]


def age_columns(cells: Cells) -> list[int]:
    """Those whose cells are ages: by their look, or else by their title."""
    titles = [folded(title) for title in cells.header] or [""] * len(cells.kinds)
    named = [
        bool(re.search(r"(?:\b|^)age|age\b", title)) and not re.search(r"\d|\ball\b|average|percentage", title)
        for title in titles
    ]
    return [k for k, kind in enumerate(cells.kinds) if kind == AGE or (named[k] and (kind != TEXT or sum(named) == 1))]


def not_negative(values: Array, cells: Cells) -> Array:
    if (values < 0).any():
        row = int(np.argwhere(values < 0)[0, 0])
        raise cells.refuse(f"numbers must not be negative; got {values[row].min():g}", row)
    return values


def _by_age(cells: Cells, people: bool) -> tuple[tuple[int, ...], Array]:
    if not cells.header and cells.kinds[0] == TEXT and len(cells.kinds) > 2:
        cells = cells.headed()
    across = [k for k, title in enumerate(cells.header) if parse_band(title)]
    down, numeric = age_columns(cells), [k for k, kind in enumerate(cells.kinds) if kind in (NUMBER, "")]
    if not down and len(across) < 2 and "bands" not in cells.options and len(cells.kinds) == 2:
        down = [0]
    if len(across) > 1 and (not down or len(across) > len(numeric) / 2):
        ages, values = _wide(cells, people)
    elif down:
        ages, values = _long(cells, down[0], people)
    elif "bands" not in cells.options:
        raise cells.refuse("has no labels of age, down or across; give the table its `bands`, such as 5 or [0, 20, 65]")
    elif len(numeric) == 1 or "column" in cells.options or (len(cells.rows) > 1 and len(numeric) < 4):
        values = _amounts(cells, numeric, people)
        ages = stated_bands(cells, len(values)) or []
    else:
        values = _one_row(cells, numeric, people)
        ages = stated_bands(cells, len(values)) or []
    order = np.argsort(ages)
    return tuple(np.array(ages)[order].tolist()), values[order]


def _wide(cells: Cells, people: bool) -> tuple[list[int], Array]:
    totals = [k for k, title in enumerate(cells.header) if is_total(title) and cells.kinds[k] == NUMBER]
    first = min(k for k, title in enumerate(cells.header) if parse_band(title))
    columns = [
        k
        for k, kind in enumerate(cells.kinds)
        if k >= first and k not in totals and (kind != TEXT or parse_band(cells.header[k]))
    ]
    ages = lower_ages(
        [cells.header[k] for k in columns],
        lambda message, _: InputError(message, "the header", cells.source),
        cells.notes,
    )
    values = _one_row(cells, columns + totals[:1] * people, people)
    if totals and people:
        _check_total(cells, values[:-1].sum(), values[-1], 0)
    return ages, values[: len(columns)]


def _one_row(cells: Cells, columns: list[int], people: bool) -> Array:
    cells = _of_each_sex(cells) if people else cells
    sexes = _sex_column(cells) if people else None
    if len(cells.rows) > 1 and (sexes is None or len(cells.rows) > 2):
        raise told_apart(cells, 0, 1, "a row of ages")
    return np.asarray(not_negative(cells.numbers(columns, counts=people), cells).sum(axis=0))


def _long(cells: Cells, column: int, people: bool) -> tuple[list[int], Array]:
    cells = _of_each_sex(cells) if people else cells
    labels, sexes = cells.rows[:, column].tolist(), _sex_column(cells) if people else None
    seen: dict[tuple[object, ...], int] = {}
    for row, label in enumerate(labels):
        sex = sexes is not None and _SEX.fullmatch(folded(cells.rows[row, sexes]))
        if (first := seen.setdefault((label, sex and sex[1] is None), row)) != row:
            raise told_apart(cells, first, row, f'the age "{label}"')
    if sexes is not None and (lone := [label for label in labels if labels.count(label) == 1]):
        raise cells.refuse(f'the age "{lone[0]}" is there for one sex only', labels.index(lone[0]))
    values = _amounts(
        cells,
        [k for k, kind in enumerate(cells.kinds) if kind in (NUMBER, "") and k != column]
        or [k for k in range(len(cells.kinds)) if k != column],
        people,
    )
    bands = [label for label in dict.fromkeys(labels) if label and not is_total(label)]
    ages = lower_ages(bands, lambda message, index: cells.refuse(message, labels.index(bands[index])), cells.notes)
    sums = {label: values[cells.rows[:, column] == label].sum() for label in dict.fromkeys(labels)}
    for label in (label for label in sums if label not in bands):
        if people or not label:
            _check_total(cells, sum(sums[band] for band in bands), sums[label], labels.index(label))
        cells.notes.append("The row for all ages is left out.")
    return ages, np.array([sums[label] for label in bands])


def _amounts(cells: Cells, columns: list[int], people: bool) -> Array:
    """The column that is named, or the only one, or the sexes added up."""
    titles = [folded(cells.header[k]) if cells.header else "" for k in range(len(cells.kinds))]
    if (named := cells.named_column()) is not None:
        columns = [named]
    elif people and len(sexes := [k for k in columns if _SEX.fullmatch(titles[k])]) == 2:
        cells.notes.append(f"{' and '.join(cells.header[k] for k in sexes)} are added.")
        columns = sexes
    elif len(columns := [k for k in columns if len(columns) == 1 or titles[k] not in ("year", "time")]) != 1:
        choices = ", ".join(cells.title(k).removeprefix("column ") for k in columns)
        raise cells.refuse(
            f"has {len(columns)} columns of numbers; name one with `column`: {choices}"
            if columns
            else "has no column of numbers"
        )
    elif people and _SEX.fullmatch(titles[columns[0]]):
        title = cells.header[columns[0]]
        raise cells.refuse(f'counts one sex alone; if that is meant, give the table column = "{title}"')
    values = cells.numbers(columns, counts=people)
    if people and _THOUSANDS.search(titles[columns[0]]):
        cells.notes.append("The numbers are taken as thousands, as their title says.")
        values *= 1000
    return np.asarray((not_negative(values, cells) if people else values).sum(axis=1))


def _sex_column(cells: Cells) -> int | None:
    for column in (k for k, kind in enumerate(cells.kinds) if kind == TEXT):
        names = [name for name in set(cells.rows[:, column]) if not is_total(name)]
        found = [_SEX.fullmatch(folded(name)) for name in names[:3]]
        if len(names) == 2 and all(found) and sum(bool(match and match[1]) for match in found) == 1:
            return column
    return None


def _of_each_sex(cells: Cells) -> Cells:
    """Where there are rows by sex, without those for both together."""
    if (column := _sex_column(cells)) is None:
        return cells
    cells.notes.append("The rows of the two sexes are added.")
    totals = {name: is_total(name) for name in set(cells.rows[:, column])}
    return cells.only(np.array([not totals[name] for name in cells.rows[:, column]]))


def _check_total(cells: Cells, found: float, stated: float, row: int) -> None:
    if abs(found - stated) > TOTAL_TOLERANCE * abs(stated):
        raise cells.refuse(f"this looks like a total, of {stated:,.0f}, but the bands add up to {found:,.0f}", row)
