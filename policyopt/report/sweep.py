"""The presentation of a sweep."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from policyopt.files.results import Columns, Summary
from policyopt.problem.arrays import Array
from policyopt.problem.section import is_number
from policyopt.report.blocks import Block
from policyopt.report.caveats import (
    STOPPED,
    caveat_columns,
    caveat_notes,
    gathered_warnings,
    price_list_caveat,
    study_status,
)
from policyopt.report.explorer.studies import of_sweep
from policyopt.report.presentation import Presentation, drawing
from policyopt.report.totals import Total, label_of, objective_aim, objective_currency, shown_sign
from policyopt.studies.sweep import Cell, SweepRecord
from policyopt.wording import counted, listed, number

MOST_OUTCOMES_SHOWN = 3


def present_sweep(sweep: SweepRecord) -> Presentation:
    """A sweep, with each cell's caveats wherever that cell shows."""
    problem = sweep.problem
    cells = sweep.cells
    table = _table(sweep)
    answered = sum(not cell.caveats.failed for cell in cells)
    summary: Summary = {
        "command": "sweep",
        "problem": problem.name,
        "title": problem.title,
        **study_status([cell.status for cell in cells], sweep.stopped),
        "over": settings_summary(sweep.over),
        "cells": len(cells),
        "failed": len(cells) - answered,
        "broken": sum(bool(cell.caveats.broken) for cell in cells),
        "postponed": sum(cell.caveats.postponed for cell in cells),
        "warnings": gathered_warnings([cell.kept.summary for cell in cells if cell.kept], "cell"),
    }
    outcomes = [name for name in table if name.startswith("outcomes.") and name not in sweep.over]
    curves: list[Total[Array]] = [Total("objective", table["objective"], objective_currency(problem.definition))]
    curves += [Total(name.removeprefix("outcomes."), table[name], "") for name in outcomes[:MOST_OUTCOMES_SHOWN]]
    simulated = any(cell.status == "simulated" for cell in cells)
    how = "simulated" if simulated else "solved, and verified by the simulator"
    verdict = [f"{answered:,} of {counted(len(cells), 'cell')} {how}."]
    failures = [f"{_settings_in_words(cell)}: {cell.reason}" for cell in cells if cell.caveats.failed]
    blocks = [
        Block("answer", [*verdict, STOPPED] if sweep.stopped else verdict),
        _cells_block(sweep, curves),
        Block("answer", [] if sweep.stopped else failures, "Cells with no verified answer"),
        price_list_caveat(problem),
    ]
    lead = "\n".join(_headline(sweep))
    draw = drawing("sweep", sweep, curves)
    explored = partial(of_sweep, sweep)
    return Presentation(
        problem, summary, {"sweep": table}, lead, blocks, draw, sweep.store, prints_lead=True, explored=explored
    )


def settings_summary(over: Mapping[str, list[object]]) -> Summary:
    """The values of each swept key, as the summary has them."""
    return {key: [one if is_number(one) else label_of(one) for one in values] for key, values in over.items()}


def settings_columns(over: Mapping[str, list[object]], cells: Sequence[Mapping[str, object]]) -> Columns:
    """A column for each swept key, with its value in each cell."""
    table: Columns = {}
    for key, values in over.items():
        settings = [cell[key] for cell in cells]
        table[key] = np.array(settings if all(map(is_number, values)) else list(map(label_of, settings)))
    return table


def _headline(sweep: SweepRecord) -> list[str]:
    """The range of the objective over the cells that have no caveat, and then a count of each kind of caveat."""
    problem, cells = sweep.problem.definition, sweep.cells
    sound = [cell.kept.summary for cell in cells if cell.kept and not cell.caveats]
    answered = [cell.caveats for cell in cells if not cell.caveats.failed]
    if not answered:
        return ["No cell has a verified answer."]

    def spanned(values: list[float]) -> str:
        low, high = (number(end(values), objective_currency(problem)) for end in (min, max))
        return low if low == high else f"from {low} to {high}"

    def among(count: int) -> str:
        return f"{count:,} of {counted(len(cells), 'cell')}"

    sentences = []
    for name in dict.fromkeys(name for caveats in answered for name in caveats.broken):
        sentences.append(f"The policy breaks {name} in {among(sum(name in one.broken for one in answered))}.")
    if postponed := sum(one.postponed for one in answered):
        sentences.append(f"In {among(postponed)} the epidemic is not over at the horizon.")
    if len(answered) < len(cells):
        sentences.append(f"There is no verified answer in {among(len(cells) - len(answered))}.")
    if sound:
        aim = objective_aim(problem)
        where = "In the rest" if sentences else f"Across {listed(sweep.over)}"
        sign = shown_sign(problem)
        ours = spanned([sign * summary["objective"] for summary in sound])
        theirs = spanned([sign * summary["no_intervention"]["objective"] for summary in sound])
        sentences.append(f"{where}, {aim.text} is {ours}. With no intervention it is {theirs}.")
    return sentences


def _table(sweep: SweepRecord) -> Columns:
    """The columns of `sweep.csv`."""
    cells = sweep.cells
    table = settings_columns(sweep.over, [cell.settings for cell in cells])
    table["status"] = np.array([cell.status for cell in cells])
    table["verified"] = np.isin(table["status"], ("optimal", "feasible"))
    figures = [_figures(cell) for cell in cells]
    for name in dict.fromkeys(["objective", *(name for row in figures for name in row)]):
        table[name] = np.array([row.get(name, math.nan) for row in figures])
    table["result"] = np.array([cell.kept.key if cell.kept else "" for cell in cells])
    table["reason"] = np.array([cell.reason for cell in cells])
    return table | caveat_columns([cell.caveats for cell in cells])


def _figures(cell: Cell) -> dict[str, float]:
    if cell.kept is None:
        return {}
    summary = cell.kept.summary
    found = {"objective": summary["objective"]}
    for kind in ("costs", "outcomes", "decisions"):
        found |= {f"{kind}.{name}": value for name, value in summary[kind].items()}
    for name, entry in summary["constraints"].items():
        found |= {f"{what}s.{name}": entry[what] for what in ("margin", "price") if entry[what] is not None}
    return found


def _cells_block(sweep: SweepRecord, curves: list[Total[Array]]) -> Block:
    rows = [[*sweep.over, *(curve.label for curve in curves), "status"]]
    for index, cell in enumerate(sweep.cells):
        values = ["" if np.isnan(one.value[index]) else number(one.value[index], one.currency) for one in curves]
        remarks = [cell.status, *replace(cell.caveats, failed=False).phrases]  # the status says that it failed
        rows.append([*map(label_of, cell.settings.values()), *values, "; ".join(remarks)])
    return Block("answer", caveat_notes(cell.caveats for cell in sweep.cells), rows=rows, left=(len(rows[0]) - 1,))


def _settings_in_words(cell: Cell) -> str:
    return ", ".join(f"{key} = {label_of(value)}" for key, value in cell.settings.items())
