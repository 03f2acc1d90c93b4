"""The files of a result: the summary and the tables."""

import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from policyopt.files.folders import RESULT_FORMAT, write_summary
from policyopt.files.problems import Problem
from policyopt.files.saved_problem import write_csv, write_problem
from policyopt.problem.clock import DATE, Clock
from policyopt.simulation.answer import Answer
from policyopt.simulation.run import Run
from policyopt.version import __version__


def summarise(problem: Problem, answer: Answer, seed: int, seconds: float) -> dict[str, Any]:
    return {
        "format": RESULT_FORMAT,
        "command": answer.command,
        "problem": problem.name,
        "title": problem.title,
        "status": answer.status,
        "verified": answer.verified,
        "reason": answer.reason,
        **_totals(answer.run),
        "decisions": answer.decisions,
        "constraints": {
            name: {"margin": margin.margin, "time": margin.time, "price": answer.prices.get(name), "met": margin.met}
            for name, margin in answer.run.margins.items()
        },
        "sensitivities": answer.sensitivities,
        "time_unit": problem._definition.clock.unit,
        **_dates(problem._definition.clock, answer),
        "warnings": [asdict(notice) for notice in answer.warnings],
        "no_intervention": _totals(answer.baseline),
        "method": answer.method,
        "versions": versions(),
        "seed": seed,
        "seconds": round(seconds, 2),
    }


def versions(*others: str) -> dict[str, str]:
    packages = {package: version(package) for package in ("casadi", "llvmlite", "numpy", "scipy", *others)}
    return {"policyopt": __version__, "python": platform.python_version()} | packages


def tables_of(problem: Problem, answer: Answer) -> dict[str, dict[str, Any]]:
    """The columns of the policy, the trajectory and the costates. A start date adds a last column, `date`."""
    policy, clock = answer.run.policy, problem._definition.clock
    tables: dict[str, dict[str, Any]] = {
        "policy": {"time": policy.times, **dict(zip(policy.columns, policy.values.T, strict=True))},
        "trajectory": answer.run.trajectory,
        "costates": answer.costates,
    }
    if clock.start is None:
        return tables
    return {
        name: table and {**table, DATE: np.array([clock.date(time) for time in table["time"]], dtype="M8[D]")}
        for name, table in tables.items()
    }


def write_result(folder: Path, problem: Problem, answer: Answer, summary: dict[str, Any]) -> None:
    write_problem(problem, folder)
    for name, table in tables_of(problem, answer).items():
        # The policy is in full precision, so that the one read back is the same.
        cell = repr if name == "policy" else "{:.10g}".format
        columns = [map(cell if values.dtype == float else str, values.tolist()) for values in table.values()]
        if table:
            write_csv(folder / f"{name}.csv", list(table), zip(*columns, strict=True))
    write_summary(folder, summary)


def _dates(clock: Clock, answer: Answer) -> dict[str, Any]:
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


def _totals(run: Run) -> dict[str, Any]:
    return {"objective": run.objective, "costs": run.costs, "outcomes": run.outcomes}
