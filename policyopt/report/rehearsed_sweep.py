"""The presentation of a sweep whose cells are rehearsals."""

import math
from functools import partial

import numpy as np

from policyopt.files.results import Summary
from policyopt.report.blocks import Block
from policyopt.report.caveats import STOPPED, gathered_warnings, price_list_caveat, simulation_status
from policyopt.report.estimates import SampleMean
from policyopt.report.explorer.studies import of_rehearsals
from policyopt.report.explorer.views import Row
from policyopt.report.presentation import Presentation, drawing
from policyopt.report.rehearsal import rehearsal_warnings
from policyopt.report.sweep import settings_columns, settings_summary
from policyopt.report.totals import label_of, objective_aim, objective_currency, shown_sign
from policyopt.studies.replanning.records import Record
from policyopt.studies.replanning.sweeping import RehearsedCell, RehearsedSweep
from policyopt.wording import counted, listed


def present_rehearsed_sweep(sweep: RehearsedSweep) -> Presentation:
    """Each cell's mean, and what it saves on the first cell, truth by truth."""
    problem, definition = sweep.problem, sweep.problem.definition
    aim = objective_aim(definition)
    currency = objective_currency(definition)
    records = [_records(cell) for cell in sweep.cells]
    means = [SampleMean.of(np.array([one.objective for one in own.values()])) for own in records]
    savings = [_saving(records[0], own, definition.sign) for own in records]
    broken = [sum(bool(one.broken) for one in own.values()) for own in records]
    lost = sum(truth.record is None for cell in sweep.cells for truth in cell.truths)
    table = settings_columns(sweep.over, [cell.settings for cell in sweep.cells])
    table |= {
        "truths": np.array([len(own) for own in records]),
        "objective": np.array([one.mean for one in means]),
        "standard_error": np.array([one.standard_error for one in means]),
        "saving": np.array([one.mean for one in savings]),
        "saving_standard_error": np.array([one.standard_error for one in savings]),
        "chance_broken": np.array(
            [count / len(own) if own else math.nan for count, own in zip(broken, records, strict=True)]
        ),
        "result": np.array([cell.key for cell in sweep.cells]),
    }
    warned = [
        {"warnings": rehearsal_warnings(definition, list(own.values()), cell.chance, drawn=True)}
        for cell, own in zip(sweep.cells, records, strict=True)
        if own
    ]
    summary: Summary = {
        "command": "sweep",
        "problem": problem.name,
        "title": problem.title,
        "status": simulation_status(sweep.stopped, bool(lost)),
        "verified": False,
        "over": settings_summary(sweep.over),
        "cells": len(sweep.cells),
        "warnings": gathered_warnings(warned, "cell"),
    }
    shown = [SampleMean(shown_sign(definition) * one.mean, one.standard_error) for one in means]
    rows = [[*sweep.over, "Objective", "Saving over the first row", "Truths that break a limit"]]
    for cell, own, mean, saving, count in zip(sweep.cells, records, shown, savings, broken, strict=True):
        figures = [mean.in_words(currency), "" if cell is sweep.cells[0] else saving.in_words(currency)]
        rows.append([*map(label_of, cell.settings.values()), *figures, f"{count:,} of {len(own):,}"])
    verdict = [
        f"Re-planning was rehearsed in {counted(len(sweep.cells), 'cell')}, with the same truths and noise in each."
    ]
    verdict += [f"{counted(lost, 'truth')} could not be simulated; each one's summary.json says why."] if lost else []
    blocks = [
        Block("answer", [*verdict, STOPPED] if sweep.stopped else verdict),
        Block("answer", ["Each figure is a mean ± its standard error."], rows=rows, left=()),
        price_list_caveat(problem),
    ]
    lead = f"With re-planning, {aim.text} across {listed(sweep.over)}."
    labels = [", ".join(map(label_of, cell.settings.values())) for cell in sweep.cells]
    draw = drawing("rehearsed_sweep", ", ".join(sweep.over), labels, shown, currency)
    means_shown = [[Row(f"Mean of {aim.text}", one.in_words(currency), one.mean)] for one in shown]
    explored = partial(of_rehearsals, sweep, means_shown, broken)
    return Presentation(problem, summary, {"sweep": table}, lead, blocks, draw, sweep.store, explored=explored)


def _records(cell: RehearsedCell) -> dict[int, Record]:
    return {truth.number: truth.record for truth in cell.truths if truth.record}


def _saving(first: dict[int, Record], own: dict[int, Record], sign: float) -> SampleMean:
    differences = [first[number].objective - own[number].objective for number in own if number in first]
    return SampleMean.of(sign * np.array(differences))
