"""Solve a problem for every combination of some settings."""

import hashlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from policyopt.errors import InputError
from policyopt.files.policies import with_policy
from policyopt.files.problems import Problem, load_problem
from policyopt.files.result_store import ResultStore, StoredResult
from policyopt.files.studies import identity_of, open_study
from policyopt.jobs import Jobs
from policyopt.optimize.solve import check_solvable
from policyopt.problem.expressions.expr import plain
from policyopt.progress import Progress
from policyopt.studies import solving
from policyopt.studies.solving import Render, Solver, Task

MAX_CELLS = 10_000


@dataclass(frozen=True, eq=False)
class Cell:
    settings: dict[str, Any]
    kept: StoredResult | None  # None where there is no result, and `reason` says why
    reason: str


@dataclass(frozen=True, eq=False)
class Sweep:
    problem: Problem
    over: dict[str, list[Any]]
    cells: list[Cell]
    store: ResultStore
    stopped: bool


def run_sweep(
    problem: Problem,
    over: Mapping[str, Any],
    policy: tuple[Any, Any],
    folder: Path | None,
    seed: int,
    render: Render,
    progress: Progress,
) -> Sweep:
    """A cell is kept under its own settings, so a sweep can be resumed with more values."""
    values = _checked(over)
    grid = [dict(zip(values, row, strict=True)) for row in product(*values.values())]
    tasks, keys, errors = dict[str, Task](), list[str](), dict[int, InputError]()
    for index, settings in enumerate(grid):
        progress("checking the cells", None, f"{index + 1:,} of {len(grid):,}")
        try:
            task = _task(load_problem(problem, settings, (), "--over"), policy)
            tasks[key := _key(settings, task)] = task
        except InputError as error:
            errors[index], key = error, ""
        keys.append(key)
    if not tasks:
        raise errors[0]
    identity = identity_of(problem, {"seed": seed, "the keys swept": sorted(values)})
    store, stopped = ResultStore(folder, "sweep", problem, identity), False
    with open_study(folder, "sweep", problem, identity) as study:
        study.begin()
        with Jobs(
            sum(store.get(key) is None for key in tasks), solving.__name__, problem._definition.solver.workers
        ) as jobs:
            try:
                Solver(store, jobs, render, seed, progress)(
                    "cells", {key: partial(tasks.__getitem__, key) for key in tasks}
                )
            except KeyboardInterrupt:
                stopped = True
    cells = []
    for index, (settings, key) in enumerate(zip(grid, keys, strict=True)):
        kept = store.get(key) if key else None
        reason = kept.summary["reason"] if kept else str(errors.get(index, "The sweep was stopped before this cell."))
        cells.append(Cell(settings, kept if kept and "objective" in kept.summary else None, reason))
    return Sweep(problem, values, cells, store, stopped)


def _checked(over: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(over, Mapping) or not over:
        raise InputError("needs a key and its values, as in parameters.beds=10000,15000", source="--over")
    values = {key: plain(row) for key, row in over.items()}
    for key, row in values.items():
        if (
            not isinstance(row, list)
            or not row
            or any(value in row[:index] for index, value in enumerate(row[:MAX_CELLS]))
        ):
            raise InputError(f"needs a list of values that differ; got {row!r:.80}", key, "--over")
    if (count := math.prod(map(len, values.values()))) > MAX_CELLS:
        raise InputError(f"a sweep may have at most {MAX_CELLS:,} cells; got {count:,}", source="--over")
    return values


def _task(problem: Problem, policy: tuple[Any, Any]) -> Task:
    if policy[0] is None and problem._definition.controls.size:
        check_solvable(problem._definition)
        return Task(problem)
    problem, schedule = with_policy(problem, *policy)
    return Task(problem, policy=schedule)


def _key(settings: dict[str, Any], task: Task) -> str:
    """Readable, and different for anything that changes the numbers, the contents of a file included."""
    fixed = None if task.policy is None else [task.policy.times.tolist(), task.policy.values.tolist()]
    digest = hashlib.sha256(repr([sorted(identity_of(task.problem, {}).items()), fixed]).encode()).hexdigest()[:8]
    words = "-".join(f"{key.rpartition('.')[2]}-{value}" for key, value in sorted(settings.items()))
    return f"cells/{re.sub(r'[^A-Za-z0-9.]+', '-', words)[:60].strip('-.')}-{digest}"
