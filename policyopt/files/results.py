"""The files of a result: the summary, the policy and the trajectory."""

import json
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from policyopt.files.folders import RESULT_FORMAT, SUMMARY_FILE
from policyopt.files.problems import Problem
from policyopt.files.saved_problem import write_csv, write_policy, write_problem
from policyopt.files.sources import POLICY_FILE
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
        "warnings": [asdict(notice) for notice in answer.warnings],
        "no_intervention": _totals(answer.baseline),
        "method": answer.method,
        "versions": {"policyopt": __version__, "python": platform.python_version()}
        | {package: version(package) for package in ("casadi", "llvmlite", "numpy", "scipy")},
        "seed": seed,
        "seconds": round(seconds, 2),
    }


def write_result(folder: Path, problem: Problem, run: Run, summary: dict[str, Any]) -> None:
    """Call this last. The summary lists the folder's files, which is how a later run knows what it may replace."""
    write_problem(problem, folder)
    write_policy(run.policy, folder / POLICY_FILE)
    rows = np.column_stack(list(run.trajectory.values())).tolist()
    write_csv(folder / "trajectory.csv", list(run.trajectory), ([f"{value:.10g}" for value in row] for row in rows))
    files = sorted([SUMMARY_FILE, *(path.name for path in folder.iterdir())])
    (folder / SUMMARY_FILE).write_text(json.dumps(summary | {"files": files}, indent=2) + "\n", encoding="utf-8")


def _totals(run: Run) -> dict[str, Any]:
    return {"objective": run.objective, "costs": run.costs, "outcomes": run.outcomes}
