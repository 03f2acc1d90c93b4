"""Present a sweep."""

import math
from typing import Any

import numpy as np

from policyopt.problem.section import is_number, shown
from policyopt.report.blocks import Block
from policyopt.report.front import STOPPED, study_status
from policyopt.report.presentation import Presentation, drawing
from policyopt.report.totals import objective_currency
from policyopt.studies.sweep import Cell, Sweep
from policyopt.wording import number

MOST_OUTCOMES_SHOWN = 3


def label_of(value: Any) -> str:
    return number(value) if is_number(value) else value if isinstance(value, str) else shown(value)


def present_sweep(sweep: Sweep) -> Presentation:
    problem, cells, currency = sweep.problem, sweep.cells, objective_currency(sweep.problem._definition)
    figures = [_figures(cell) for cell in cells]
    statuses = [cell.kept.summary["status"] if cell.kept else "failed" for cell in cells]
    table: dict[str, Any] = {
        key: np.array(
            [cell.settings[key] if all(map(is_number, values)) else label_of(cell.settings[key]) for cell in cells]
        )
        for key, values in sweep.over.items()
    }
    names = list(dict.fromkeys(["objective", *(name for row in figures for name in row)]))
    table |= {"status": np.array(statuses), "verified": np.isin(statuses, ("optimal", "feasible"))}
    table |= {name: np.array([row.get(name, math.nan) for row in figures]) for name in names}
    table |= {"result": np.array([cell.kept.key if cell.kept else "" for cell in cells])}
    table |= {"reason": np.array([cell.reason for cell in cells])}
    sound = np.isin(statuses, ("optimal", "feasible", "simulated"))
    summary = {"command": "sweep", "problem": problem.name, "title": problem.title} | study_status(
        statuses, sweep.stopped
    )
    warnings = {w["code"]: w for cell in cells if cell.kept for w in cell.kept.summary["warnings"]}
    summary |= {
        "over": {key: [v if is_number(v) else label_of(v) for v in values] for key, values in sweep.over.items()}
    }
    summary |= {"cells": len(cells), "failed": int((~sound).sum())}
    summary["warnings"] = [
        w | {"message": f"In some cells; their results say which. In one: {w['message']}"} for w in warnings.values()
    ]

    outcomes = [name for name in names if name.startswith("outcomes.")][:MOST_OUTCOMES_SHOWN]
    listed = {"objective": currency} | dict.fromkeys(outcomes, "")
    rows = [[*sweep.over, *(name.removeprefix("outcomes.") for name in listed), "status"]]
    for cell, row, status in zip(cells, figures, statuses, strict=True):
        values = [number(row[name], unit) if name in row else "" for name, unit in listed.items()]
        limits = cell.kept.summary["constraints"] if cell.kept else {}
        broken = "".join(f"; {name} is broken" for name, entry in limits.items() if not entry["met"])
        rows.append([*map(label_of, cell.settings.values()), *values, status + broken])
    problems = [
        f"{', '.join(f'{key} = {label_of(value)}' for key, value in cell.settings.items())}: {cell.reason}"
        for cell, fine in zip(cells, sound, strict=True)
        if not (fine or sweep.stopped)
    ]
    how = "simulated" if "simulated" in statuses else "solved, and verified by the simulator"
    blocks = [
        Block("answer", [f"{sound.sum():,} of {len(cells):,} cells {how}.", *[STOPPED] * sweep.stopped]),
        Block("answer", rows=rows, left=(len(rows[0]) - 1,)),
        Block("answer", problems, "Cells with no verified answer"),
    ]
    lead = "No cell has a verified answer."
    if sound.any():
        low, high = (number(end(table["objective"][sound]), currency) for end in (min, max))
        lead = f"Across {' and '.join(sweep.over)}, the objective runs from {low} to {high}."
        alone = [cell.kept.summary["no_intervention"]["objective"] for cell in cells if cell.kept]
        low, high = number(min(alone), currency), number(max(alone), currency)
        lead += f" With no intervention it is {low}{f' to {high}' * (high != low)}."
    curves = {name: (np.where(sound, table[name], np.nan), unit) for name, unit in listed.items()}
    return Presentation(
        problem, summary, {"sweep": table}, lead, blocks, drawing("sweep", sweep.over, curves), sweep.store
    )


def _figures(cell: Cell) -> dict[str, float]:
    if cell.kept is None:
        return {}
    summary = cell.kept.summary
    found = {
        f"{kind}.{name}": value for kind in ("costs", "outcomes", "decisions") for name, value in summary[kind].items()
    }
    for name, entry in summary["constraints"].items():
        found |= {f"{what}s.{name}": entry[what] for what in ("margin", "price") if entry[what] is not None}
    return {"objective": summary["objective"]} | found
