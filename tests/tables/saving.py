"""Ways to save a table, for the tests of the reader."""

import csv
import io
from pathlib import Path

import openpyxl
from examples import ROOT

import policyopt
from policyopt.report.series import series_as_read
from policyopt.tables.reader import read_cells


def cells(content, name="table.csv", **options):
    """Read text or bytes as a file would be read, and anything else as it is."""
    if not isinstance(content, str | bytes):
        return read_cells(content, options)
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_cells(Path(name), options)


def as_text(rows, separator=","):
    csv.writer(file := io.StringIO(), delimiter=separator).writerows(rows)
    return file.getvalue()


def as_workbook(rows, merged=(), formats=None):
    """`merged` are ranges such as A2:A4, and `formats` maps a cell to its number format."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row) or [None])
    for cell_range in merged:
        book.active.merge_cells(cell_range)
    for cell, number_format in (formats or {}).items():
        book.active[cell].number_format = number_format
    book.save(file := io.BytesIO())
    return file.getvalue()


def codes(table):
    return [warning.code for warning in table.notes.warnings]


def load_case(name, **options):
    """A problem of `cases/tables`, with these options on the source of its series."""
    settings = {f"fit.observed.y.source.{option}": value for option, value in options.items()}
    return policyopt.load(ROOT / "tests" / "cases" / "tables" / f"{name}.toml", settings)


def rows_of(problem):
    return [rows for _, rows in series_as_read(problem._definition)]


def warned(problem):
    return [notice.code for notice in problem._loaded.notices]


def told(table):
    return " ".join(warning.message for warning in table.notes.warnings)
