"""Read tables of named columns: observed series, wide or long, and samples."""

from typing import Any

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array
from policyopt.problem.observed import SeriesTable
from policyopt.problem.uncertainty import SampleTable
from policyopt.tables.body import DATE, NUMBER, TEXT
from policyopt.tables.dates import is_date, read_dates
from policyopt.tables.labels import is_total
from policyopt.tables.reader import Cells, Places, told_apart


def time_column(cells: Cells) -> tuple[int, bool] | None:
    """Which column says when, and whether by dates. Where there is both a time and a date, the time counts."""
    dated = [k for k, kind in enumerate(cells.kinds) if kind == DATE]
    for column in (cells.find("time"), *dated[:1], *map(cells.find, ("date", "day", "days", "t"))):
        if column is not None:
            return column, column in dated or column == cells.find("date")
    return None


def read_series(cells: Cells) -> SeriesTable:
    order, across = cells.options.data.get("dates", ""), [k for k, title in enumerate(cells.header) if is_date(title)]
    cells.refuse_repeats()
    columns: dict[str, Array | InputError]
    when: Any
    if len(across) > 1:
        when = read_dates(
            [cells.header[k] for k in across], order, lambda message, _: InputError(message, "the header", cells.source)
        )
        columns, places = {"value": _row(cells, across)}, Places("column", np.array(across) + 1)
    elif (found := time_column(cells)) is None:
        raise cells.refuse(
            f'needs a column "time" or of dates, or dates across; its header is {", ".join(cells.header)[:200]}'
        )
    else:
        axis, by_date = found
        totals = {cell: is_total(cell) for cell in set(cells.rows[:, axis])}
        cells = cells.only(np.array([not totals[cell] for cell in cells.rows[:, axis]]))
        when = (
            read_dates(cells.rows[:, axis].tolist(), order, cells.refuse)
            if by_date
            else cells.numbers([axis])[:, 0].tolist()
        )
        if len(set(when)) < len(when):
            first: dict[object, int] = {}
            row = next(row for row, moment in enumerate(when) if first.setdefault(moment, row) != row)
            raise told_apart(cells, first[when[row]], row, str(when[row]))
        named = cells.named_column()
        kept = [k for k, kind in enumerate(cells.kinds) if k != axis and kind != DATE] if named is None else [named]
        kept = [k for k in kept if cells.kinds[k] == NUMBER] or kept
        columns, places = (
            {cells.header[k] if cells.header else "value": _numbers(cells, k, gaps=True) for k in kept},
            cells.places,
        )
    if wanted := cells.options.choice("as", ("cumulative", "daily"), ""):
        columns = {
            name: v if isinstance(v, InputError) else _converted(v, when, wanted, cells) for name, v in columns.items()
        }
    return SeriesTable(when, columns, cells.source, places, tuple(dict.fromkeys(cells.notes)))


def _row(cells: Cells, columns: list[int]) -> Array:
    """The rows of one place are its parts, and are added, unless one of them is their total."""
    if len(cells.rows) > 1 and "place" not in cells.options:
        raise told_apart(cells, 0, 1, "a row of dates")
    names = [k for k, kind in enumerate(cells.kinds) if kind == TEXT]
    cells = cells.only(
        [row for row in range(len(cells.rows)) if any(map(is_total, cells.rows[row, names]))][:1] or slice(None)
    )
    cells.notes.extend(
        [f"Its {len(cells.rows)} rows are added; a list of names as `place` picks one."] * (len(cells.rows) > 1)
    )
    return np.asarray(cells.numbers(columns, gaps=True).sum(axis=0))


def _converted(values: Array, when: list[Any], wanted: str, cells: Cells) -> Array:
    days = np.array([moment if isinstance(moment, float) else moment.toordinal() for moment in when])
    order, result = np.argsort(days), np.full(len(values), np.nan)
    order = order[~np.isnan(values[order])]
    steps = np.diff(days[order]).astype(float)
    whole = steps <= 1.5 * steps.min(initial=np.inf)
    if wanted == "cumulative":
        result[order] = np.cumsum(values[order])
    else:
        result[order[1:][whole]] = np.diff(values[order])[whole]
    fate = "nothing is counted in them" if wanted == "cumulative" else "the increase over each is left out"
    cells.notes.append(f"It is made {wanted}." + f" It has {(~whole).sum()} gaps, and {fate}." * (not whole.all()))
    return result


def read_samples(cells: Cells) -> SampleTable:
    cells.refuse_repeats()
    named = cells.named_column()
    kept = range(len(cells.kinds)) if named is None else [named]
    columns = {cells.header[k] if cells.header else f"column {k + 1}": _numbers(cells, k, gaps=False) for k in kept}
    return SampleTable(columns, cells.source, tuple(cells.notes))


def _numbers(cells: Cells, column: int, gaps: bool) -> Array | InputError:
    try:
        return cells.numbers([column], gaps)[:, 0]
    except InputError as error:
        return error
