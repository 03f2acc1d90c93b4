"""Tables that hold every published version of a series, told apart by a column `as_of`."""

from contextlib import suppress
from dataclasses import replace

from policyopt.errors import InputError
from policyopt.problem.section import Section
from policyopt.tables.cells import Cells
from policyopt.tables.kinds import NUMBER
from policyopt.tables.moments import When, read_when
from policyopt.tables.time_axis import TimeAxis, find_time_axis


def without_versions(cells: Cells) -> tuple[Cells, dict[int, object]]:
    """The table without its column `as_of`, and each line's version. One that has no such column stays as it is."""
    column = next((k for k in range(len(cells.kinds)) if cells.words(k) == "as of"), None)
    named = [cells.find(str(cells.options[key])) for key in ("when", "column") if key in cells.options]
    if column is None or column in (*cells.chosen_by, *named):
        return cells, {}
    kept = [k for k in range(len(cells.kinds)) if k != column]
    rest = cells.only(columns=kept)
    whole = cells.whole and cells.whole.only(columns=kept)
    rest = replace(rest, whole=whole, chosen_by=tuple(map(kept.index, cells.chosen_by)))
    axis = find_time_axis(replace(rest, notes=rest.notes.copy()))
    if axis is None or (versions := _read(cells, column, axis.by_date)) is None:
        return cells, {}
    return rest, dict(zip(cells.places.lines.tolist(), versions, strict=True))


def _read(cells: Cells, column: int, by_date: bool) -> When | None:
    """The dates in a column or, for a table by time, its times. None if it holds something else."""
    options = {key: cells.options[key] for key in ("dates", "decimal") if key in cells.options}
    own = replace(cells, options=Section(options, cells.options.key), notes=cells.notes.copy())
    with suppress(InputError):
        return read_when(own, TimeAxis({"time" if cells.kinds[column] == NUMBER and not by_date else "date": column}))
    return None
