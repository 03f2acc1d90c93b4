"""Parameters that are given as a table over time."""

import math
from itertools import combinations
from typing import Any

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.axes import Axes, cell_labels, column_names
from policyopt.problem.controls.policy import Knots, PolicyTable
from policyopt.problem.groups import stated_by
from policyopt.problem.section import Document, Section, as_number, is_number, shown

MAX_TERMS = 200
MAX_REPEATED = 200_000  # the most points that a repeated table may have in a run


def read_timetable(table: Section, name: str, axes: Axes, horizon: float) -> list[tuple[Any, Knots]]:
    """The terms that add up to the parameter: each a constant, as it was stated, times a path of plain numbers.

    A value that is an expression keeps a term of its own, so that it can still be differentiated.
    """
    times, terms = stated_entries(table, name, axes)
    if "repeat" in table:
        times, rows = _repeated(table, times, horizon)
        terms = [(factor, values[rows]) for factor, values in terms]
    if table.choice("between", ("linear", "constant"), "linear") == "linear":
        return [(factor, (times, values)) for factor, values in terms]
    last = np.append(np.diff(times) > 0, True)
    return [(factor, (np.repeat(times[last], 2)[1:], np.repeat(values[last], 2)[:-1])) for factor, values in terms]


def is_timetable(stated: object) -> bool:
    """Whether a parameter, with any file read, is stated as a table over time."""
    return isinstance(stated, dict) and ("time" in stated or isinstance(stated.get("file"), PolicyTable))


def stated_entries(table: Section, name: str, axes: Axes) -> tuple[Array, list[tuple[Any, Array]]]:
    """The times that a table states, and its terms: each a constant, with a multiplier for each time."""
    table.allow("time", "value", "between", "repeat", "file", "column")
    if "file" in table:
        return _from_file(table.allow("file", "column", "between", "repeat"), name, axes)
    return _inline(table.allow("time", "value", "between", "repeat"))


def with_values(table: Document, times: Array, values: list[Any]) -> Document:
    """The same table, stated inline with these values."""
    options = {key: table[key] for key in ("between", "repeat") if key in table}
    return {"time": times.tolist(), "value": values} | options


def entry_names(name: str, times: Array) -> dict[str, str]:
    """For each entry of a table, the name of a parameter that can stand for it, and the label that a fit gives it.

    >>> entry_names("r", np.array([0, 2.5, 2.5]))
    {'r_at_0': 'r[t=0]', 'r_before_2_5': 'r[t=2.5-]', 'r_at_2_5': 'r[t=2.5]'}
    """
    names = {}
    for time, jumps in zip(times, np.append(np.diff(times) == 0, False), strict=True):
        text = np.format_float_positional(time, precision=10, fractional=False, trim="-")
        word, mark = ("before", "-") if jumps else ("at", "")
        names[f"{name}_{word}_{text.replace('.', '_')}"] = f"{name}[t={text}{mark}]"
    return names


def _repeated(table: Section, times: Array, horizon: float) -> tuple[Array, Indices]:
    """The times of a table that repeats, to the horizon or beyond, and the stated row that each of them takes."""
    key = table.at("repeat")
    period = as_number(table["repeat"], key)
    if period <= 0:
        raise InputError(f"must be the length of one period, above 0; got {period:g}", key)
    if times[0] != 0 or times[-1] > period:
        raise InputError(
            f"a table that repeats holds one period, from time 0 to at most {period:g}; its times run from "
            f"{times[0]:g} to {times[-1]:g}",
            key,
        )
    rows = np.flatnonzero(np.append(True, (times[1:] < period) | (np.diff(times) > 0)))  # the next period jumps
    periods = math.ceil(horizon / period)
    if periods * len(rows) > MAX_REPEATED:
        raise InputError(
            f"a repeated table may have at most {MAX_REPEATED:,} points in a run; use its mean instead", key
        )
    # In shares of a period, so that rounding cannot put the end of one after the start of the next.
    shares = np.append(np.arange(periods)[:, None] + times[rows] / period, periods)
    repeated = np.array([float(f"{time:.13g}") for time in shares * period])
    rows = np.append(np.tile(rows, periods), 0)
    hidden = np.zeros(len(rows), dtype=bool)  # between two others at the same time
    hidden[1:-1] = repeated[2:] == repeated[:-2]
    return repeated[~hidden], rows[~hidden]


def _inline(table: Section) -> tuple[Array, list[tuple[Any, Array]]]:
    for name in ("time", "value"):
        if name not in table:
            raise InputError("a table over time needs `time` and `value`, or else a `file`", table.at(name))
    times = np.array([as_number(time, table.at("time")) for time in table.items("time")])
    values = table.items("value")
    if not len(times) or times[0] != 0 or (np.diff(times) < 0).any() or (times[2:] == times[:-2]).any():
        raise InputError(
            f"must start at 0 and rise, with a time given twice for a jump; got {shown(table['time'])}",
            table.at("time"),
        )
    if len(values) != len(times):
        raise InputError(f"needs one value for each of the {len(times)} times; got {len(values)}", table.at("value"))
    numbers = [as_number(value, table.at("value")) if is_number(value) else 0.0 for value in values]
    if all(isinstance(value, list) and all(map(is_number, value)) for value in values):
        if len({len(value) for value in values}) > 1:
            raise InputError("each list needs one number for each band", table.at("value"))
        return times, _by_band(np.array(values, dtype=float))
    others = {repr(value): value for value in values if not is_number(value)}
    if len(others) > MAX_TERMS:
        raise InputError(f"may hold at most {MAX_TERMS} different expressions; got {len(others)}", table.at("value"))
    terms = [(other, np.array([value == other for value in values], dtype=float)) for other in others.values()]
    if any(numbers) or not terms:
        terms.append((1.0, np.array(numbers)))
    return times, terms


def _from_file(table: Section, name: str, axes: Axes) -> tuple[Array, list[tuple[Any, Array]]]:
    """The times and terms in a file's column: the one named, or the parameter's, or the only one."""
    given: PolicyTable = table["file"]
    policy = given.spelled([table.text("column", name)]).policy
    column = table.text("column", policy.columns[0] if len(policy.columns) == 1 else name)
    if column in policy.columns:
        return policy.times, [(1.0, policy.path(column)[1])]
    for count in range(len(axes), 0, -1):
        for own in combinations(axes, count):
            # A table of one parameter may have the bare labels for titles.
            for names in (column_names(column, own), cell_labels(own)):
                titled = given.spelled(names).policy
                if set(names) <= set(titled.columns):
                    units = np.eye(len(names))
                    terms = [
                        (stated_by(own, unit, axes), titled.path(one)[1])
                        for unit, one in zip(units, names, strict=True)
                    ]
                    return policy.times, terms
    raise InputError(f"{given.source}: {unknown('column', column, policy.columns)}", table.at("column"))


def _by_band(rows: Array) -> list[tuple[Any, Array]]:
    return [(unit.tolist(), values) for unit, values in zip(np.eye(rows.shape[1]), rows.T, strict=True)]
