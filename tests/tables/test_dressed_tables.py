"""A random table, dressed as people dress them, reads as the plain one or is refused, and never as something else."""

import datetime
import random
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from saving import as_text, as_workbook, cells

from policyopt import InputError
from policyopt.tables.ages import read_pyramid, read_rates
from policyopt.tables.matrices import read_contacts
from policyopt.tables.series import read_series

TITLES = [
    ["Table 3: the figures for 2020"],
    ["Figures by age", "2020"],
    ["March 2020"],
    ["Exported", "2021-01-31"],
    ["Rows", "12"],
    ["Rounded to the nearest thousand in the summary, with 95% intervals"],
    ["Weekly report 12"],
    [],
]
FOOTNOTES = [
    ["Source: a survey, table 3"],
    ["Source: a survey", "2020"],
    ["* provisional"],
    ["1", "Figures for the last period are incomplete"],
    ["Last updated", "2021-01-31"],
    ["Percentages may not add up to 100"],
    ["[1] See the notes"],
    [],
]
MARKS = ["*", "**", " *", "\u2020", " [1]", " (p)"]
SPOILT = ["12x", "about 7", "1O0", "see note"]


def bands(chance):
    ages = [0, *sorted(chance.sample(range(5, 90, 5), chance.randint(1, 7)))]
    return tuple(ages), [f"{low}-{high - 1}" for low, high in pairwise(ages)] + [f"{ages[-1]}+"]


def plain_table(kind, chance):
    """The header, the rows, and what they must read as."""
    ages, labels = bands(chance)
    if kind == "series":
        first = datetime.date(2020, 1, 1) + datetime.timedelta(chance.randrange(700))
        keys = [first + datetime.timedelta(day) for day in range(chance.randint(2, 9))]
        values = [chance.randrange(3000) for _ in keys]
        return ["date", "cases"], [[str(day), value] for day, value in zip(keys, values, strict=True)], (keys, values)
    if kind == "matrix":
        matrix = [[chance.randrange(1, 900) / 100 for _ in ages] for _ in ages]
        return ["age", *labels], [[label, *row] for label, row in zip(labels, matrix, strict=True)], (ages, matrix)
    values = [chance.randrange(1, 9000) * 100 if kind == "people" else chance.randrange(1, 999) / 10_000 for _ in ages]
    return ["age", kind], [list(row) for row in zip(labels, values, strict=True)], (ages, values)


def dressed(kind, header, rows, chance):
    """The file's content, its options, and whether a cell has been spoilt."""
    above, under, below, options = [], [], [], {}
    if kind in ("people", "risk") and chance.random() < 0.6:
        unit, factor = ("thousands", 1e-3) if kind == "people" else ("%", 100)
        rows = [[label, round(value * factor, 6)] for label, value in rows]
        place = chance.choice(["title", "row", "heading", "footnote", *(["cells"] if unit == "%" else [])])
        if place == "title" or place == "cells":
            header = [header[0], f"{header[1]} ({unit})"]
        for row in rows if place == "cells" else ():
            row[1] = chance.choice([row[1], f"{row[1]}%"])
        under += [["", chance.choice([unit, f"({unit})"])]] if place == "row" else []
        above += [[f"The {kind} by age ({unit})"]] if place == "heading" else []
        below += [[f"Note: figures are in {unit}"]] if place == "footnote" else []
    for _ in range(chance.choice([0, 0, 1, 2])):
        row = chance.choice([rows[0], rows[-1], chance.choice(rows)])
        for column in chance.sample(range(len(row)), chance.randint(1, 2)):
            row[column] = f"{row[column]}{chance.choice(MARKS)}"
    if spoilt := chance.random() < 0.15:
        chance.choice([rows[0], rows[-1]])[-1] = chance.choice(SPOILT)
    above += chance.sample(TITLES, chance.randint(0, 3))
    below += chance.sample(FOOTNOTES, chance.randint(0, 3))
    merged = []
    if chance.random() < 0.4:  # two places, each named once
        blocks = [("Here", rows), ("There", [[row[0], *[7] * (len(row) - 1)] for row in rows])]
        chance.shuffle(blocks)
        top = len(above) + len(under) + 2
        merged = [f"A{first}:A{first + len(rows) - 1}" for first in (top, top + len(rows))]
        rows = [[None if k else name, *row] for name, block in blocks for k, row in enumerate(block)]
        header, under, options = ["place", *header], [["", *row] for row in under], {"place": "Here"}
    lines = [*above, header, *under, *rows, *below]
    if chance.random() < 0.25:
        return as_workbook(lines, merged), options, spoilt
    return as_text(lines, chance.choice(",;\t")), options, spoilt


def reading(kind, content, options):
    table = cells(content, **options)
    if kind == "series":
        series = read_series(table)
        (values,) = series.columns.values()
        if isinstance(values, InputError):
            raise values
        return series.when, values
    if kind == "matrix":
        return (matrix := read_contacts(table)).ages, matrix.matrix
    if kind == "people":
        return (people := read_pyramid(table)).ages, people.sizes
    return (rates := read_rates(table)).ages, rates.values


def outcome(chance):
    kind = chance.choice(["people", "risk", "series", "matrix"])
    header, rows, (keys, values) = plain_table(kind, chance)
    content, options, spoilt = dressed(kind, header, rows, chance)
    try:
        found_keys, found = reading(kind, content, options)
    except InputError as error:
        assert error.source == "table.csv"
        return "spoilt" if spoilt else "refused"
    assert not spoilt, content
    assert found_keys == keys and found == pytest.approx(np.array(values), rel=1e-9), content
    return "read"


@settings(max_examples=200)
@given(st.integers(0, 2**32))
def test_a_dressed_table_reads_as_the_plain_one_or_is_refused(seed):
    outcome(random.Random(seed))


def test_refusing_is_rare_where_no_cell_is_spoilt():
    outcomes = [outcome(random.Random(seed)) for seed in range(60)]
    assert outcomes.count("refused") < 0.05 * outcomes.count("read")


def test_a_banner_of_stars_is_a_title():
    assert read_rates(cells(f"Risks {'*' * 70} 2020\nage,risk\n0-19,0.1\n20+,0.2\n")).values.tolist() == [0.1, 0.2]
