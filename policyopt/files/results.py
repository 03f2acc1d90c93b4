"""The files of a result: the summary and the tables."""

import math
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from policyopt.files.folders import RESULT_FORMAT, write_summary
from policyopt.files.loaded import LoadedProblem
from policyopt.files.saved_problem import as_text, write_csv, write_problem
from policyopt.problem.clock import DATE, Clock
from policyopt.problem.controls.policy import Policy
from policyopt.simulation.answer import Answer
from policyopt.simulation.run import Run
from policyopt.version import __version__

Summary = dict[str, Any]
"""The contents of a `summary.json`, or of a part of it."""
Columns = dict[str, NDArray[Any]]
"""A table's columns by title. Each holds numbers, flags, dates or text."""
Tables = dict[str, Columns]
"""Tables by the names of their files."""
EXACT_TABLES = ("policy", "optimum-", "trial-", "samples")
"""The prefixes of the tables that are written in full precision, so that they read back exactly."""


def with_provenance(summary: Summary, seed: int, seconds: float) -> Summary:
    """A summary with its format, the versions of the packages, the seed and the time taken."""
    return {"format": RESULT_FORMAT, **summary, "versions": versions(), "seed": seed, "seconds": round(seconds, 2)}


def summarise(command: str, problem: LoadedProblem, answer: Answer, sign: float = 1.0) -> Summary:
    """The summary of one policy. The objective and its sensitivities are reported with this `sign`."""
    definition = problem.definition
    rules = definition.controls.rules_as_keys(answer.run.policy, definition.population.axes)
    return {
        "command": command,
        "problem": problem.name,
        "title": problem.title,
        "status": answer.status,
        "verified": answer.verified,
        "reason": answer.reason,
        **_totals(answer.run, sign),
        "decisions": answer.decisions,
        "shares": answer.shares,
        **({"rules": rules} if rules else {}),
        "constraints": {
            name: {"margin": margin.margin, "time": margin.time, "price": answer.prices.get(name), "met": margin.met}
            | ({"label": margin.label} if margin.label else {})
            for name, margin in answer.run.margins.items()
        },
        **_simplicity(answer, sign),
        **_optimality(answer, sign),
        "sensitivities": {name: sign * derivative for name, derivative in answer.sensitivities.items()},
        **({"too_slight_to_measure": answer.slight} if answer.slight else {}),
        "time_unit": problem.definition.clock.unit,
        **_dates(problem.definition.clock, answer),
        "warnings": [asdict(notice) for notice in answer.warnings],
        "no_intervention": _totals(answer.baseline, sign),
        "method": answer.method,
    }


def versions(*others: str) -> dict[str, str]:
    """The versions of policyopt, Python, the numerical libraries and any other packages named."""
    packages = {package: version(package) for package in ("casadi", "llvmlite", "numpy", "scipy", *others)}
    return {"policyopt": __version__, "python": platform.python_version()} | packages


def tables_of(problem: LoadedProblem, answer: Answer) -> Tables:
    """The tables of one policy. One that is empty is not written."""
    clock = problem.definition.clock
    stated = problem.definition.controls.as_stated
    return {
        "policy": policy_table(stated(answer.run.policy), clock),
        "trajectory": dated(answer.run.trajectory, clock),
        "costates": dated(answer.costates, clock) if answer.costates else {},
        "switching": dated(answer.pontryagin.switching, clock) if answer.pontryagin else {},
        **{name: policy_table(stated(other.run.policy), clock) for name, other in answer.named_alternatives().items()},
    }


def policy_table(policy: Policy, clock: Clock) -> Columns:
    """The columns of a `policy.csv`."""
    return dated({"time": policy.times, **dict(zip(policy.columns, policy.values.T, strict=True))}, clock)


def dated(table: Columns, clock: Clock) -> Columns:
    """A table over time with a last column, `date`, if the clock has a start date."""
    if clock.start is None:
        return table
    return {**table, DATE: np.array([clock.date(time) for time in table["time"]], dtype="M8[D]")}


def write_result(folder: Path, problem: LoadedProblem | None, tables: Tables, summary: Summary) -> None:
    """Write the problem, the tables and last the summary, which lists every file in the folder."""
    if problem is not None:
        write_problem(problem, folder)
    for name, table in tables.items():
        cell = repr if name.startswith(EXACT_TABLES) else _cell
        columns = [map(cell if values.dtype == float else as_text, values.tolist()) for values in table.values()]
        if table:
            write_csv(folder / f"{name}.csv", list(map(as_text, table)), zip(*columns, strict=True))
    write_summary(folder, summary)


def _simplicity(answer: Answer, sign: float) -> Summary:
    if answer.continuous is None:
        return {}
    return {"simplicity": {"continuous": sign * answer.continuous, "cost": answer.run.objective - answer.continuous}}


def _optimality(answer: Answer, sign: float) -> Summary:
    found: Summary = {}
    if answer.pontryagin:
        found["pontryagin"] = {"saving": answer.pontryagin.saving, "by_control": answer.pontryagin.savings}
        if answer.pontryagin.unchecked:
            found["pontryagin"]["unchecked"] = answer.pontryagin.unchecked
    if answer.held_back:
        found["held_back"] = asdict(answer.held_back) | {"objective": sign * answer.held_back.objective}
    if answer.alternatives:
        found["alternatives"] = [
            {"file": f"{name}.csv", **_totals(other.run, sign), "decisions": other.decisions}
            for name, other in answer.named_alternatives().items()
        ]
    return found


def _cell(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.10g}"


def _dates(clock: Clock, answer: Answer) -> Summary:
    if clock.start is None:
        return {}
    starts = {name: time for name, time in answer.decisions.items() if name.endswith(".start")}
    worst = {
        f"constraints.{name}": margin.time for name, margin in answer.run.margins.items() if margin.time is not None
    }
    return {
        "start_date": str(clock.start),
        "dates": {name: str(clock.date(time)) for name, time in (starts | worst).items()},
    }


def _totals(run: Run, sign: float) -> Summary:
    return {"objective": sign * run.objective, "costs": run.costs, "outcomes": run.outcomes}
