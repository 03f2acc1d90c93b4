"""Read tables of named columns: observed series, which also have a `time` or a `date`, and samples."""

import datetime

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array
from policyopt.problem.observed import SeriesTable
from policyopt.problem.uncertainty import SampleTable
from policyopt.tables.reader import Cells

GAPS = ("", "na", "n/a", "nan", "<na>", "none")


def read_series(cells: Cells) -> SeriesTable:
    """Where there is both a time and a date, the time counts."""
    names = [name.lower() for name in cells.header]
    axes = [names.index(name) for name in ("time", "day", "date") if name in names]
    if not axes:
        raise InputError(
            f'needs a column "time" or "date"; its header is {", ".join(names)[:200]}', source=cells.source
        )
    cells.refuse_repeats(cells.header)
    when = _dates(cells, axes[0]) if names[axes[0]] == "date" else cells.column(axes[0]).tolist()
    first: dict[object, str] = {}
    for moment, place in zip(when, cells.places, strict=True):
        if first.setdefault(moment, place) != place:
            raise InputError(f"{moment} is there twice; see {first[moment]}", place, cells.source)
    columns = {name: _numbers(cells, index) for index, name in enumerate(cells.header) if index not in axes}
    return SeriesTable(when, columns, cells.source, tuple(cells.places))


def read_samples(cells: Cells) -> SampleTable:
    cells.refuse_repeats(cells.header)
    return SampleTable({name: _numbers(cells, index, ()) for index, name in enumerate(cells.header)}, cells.source)


def _numbers(cells: Cells, index: int, gaps: tuple[str, ...] = GAPS) -> Array | InputError:
    try:
        return np.asarray(cells.column(index, gaps))
    except InputError as error:
        return error


def _dates(cells: Cells, index: int) -> list[datetime.date]:
    dates = []
    for row, place in zip(cells.rows, cells.places, strict=True):
        try:
            dates.append(datetime.datetime.fromisoformat(row[index]).date())
        except ValueError:
            raise InputError(f'a date looks like 2020-03-23; got "{row[index]}"', place, cells.source) from None
    return dates
