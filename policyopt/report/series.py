"""What `check` says of each observed series: its dates, its step, its total, and the rows that were skipped."""

import datetime
from collections import Counter

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.definition import Definition
from policyopt.problem.observed import observed_sections
from policyopt.problem.section import Section
from policyopt.report.blocks import Block
from policyopt.tables.observations import Observations, observations

_STEPS = {1: "a day", 7: "a week", 14: "two weeks"} | dict.fromkeys(range(28, 32), "a month")
_STEPS |= dict.fromkeys(range(90, 93), "a quarter") | dict.fromkeys((365, 366), "a year")


def series_as_read(problem: Definition) -> list[tuple[Section, Observations | InputError]]:
    """The keys of each series, with its rows or with the reason why it cannot be fitted."""
    found: list[tuple[Section, Observations | InputError]] = []
    for keys, observed in zip(observed_sections(Section(problem.document)), problem.graph.observed, strict=True):
        try:
            found.append((keys, observations(keys, observed.value, problem)))
        except InputError as error:
            found.append((keys, error))
    return found


def series_block(problem: Definition) -> Block:
    lines = []
    for keys, rows in series_as_read(problem):
        if isinstance(rows, InputError):
            lines.append(f"{keys.key} cannot be fitted: {rows}")
        else:
            lines.append(f'{keys.key}: {rows.name}, against "{rows.column}"')
            lines += [f"  {line}" for line in (*_described(rows, keys, problem.clock.unit), *rows.notes.lines)]
    return Block("assumptions", lines, "Observed series")


def _described(rows: Observations, keys: Section, unit: str) -> list[str]:
    when = rows.table.when
    span = f"{unit}s {rows.times[0]:g} to {rows.times[-1]:g}"
    if rows.table.by_date:
        span = f"{when[0]} to {when[-1]} ({span})"
    lines = [f"{len(when):,} rows, from {span}, {_step(rows, unit)}."]
    if rows.period_starts is not None:
        first = f"; the first begins on {rows.table.first_days[0]}" if rows.table.first_days else ""
        lines.append(f"Each row counts its whole period{first}.")
    if rows.trials is not None:
        totals = f'{rows.values.sum():,.0f} out of {rows.trials.sum():,.0f} "{keys["out_of"]}"'
        lines.append(f"Its total is {totals}, and its greatest share {rows.observed.max():.1%}.")
    elif keys.flag("cumulative", False):
        lines.append(f"It is a running total, from {rows.values[0]:,.10g} to {rows.values[-1]:,.10g}.")
    else:
        lines.append(f"Its total is {rows.values.sum():,.10g}, and its greatest value {rows.values.max():,.10g}.")
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in rows.skipped_rows.items())
    return [*lines, f"Rows skipped: {reasons or 'none'}."]


def _step(rows: Observations, unit: str) -> str:
    """The usual step between rows, in words."""
    if rows.table.by_date and not isinstance(rows.table.when[0], datetime.datetime):
        steps = [_STEPS.get(int(days), f"{days:g} days") for days in np.diff(rows.table.elapsed())]
    else:
        steps = [f"{step:.6g} {unit}{'' if step == 1 else 's'}" for step in np.diff(rows.times)]
    usual, count = Counter(steps).most_common(1)[0]
    return f"{usual} apart" if count == len(steps) else f"{usual} apart in {count:,} of {len(steps):,} steps"
