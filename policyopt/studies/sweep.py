"""A parameter sweep: solve a problem, or simulate one policy, for every combination of some settings."""

import hashlib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

from policyopt.errors import InputError
from policyopt.files.loaded import LoadedProblem
from policyopt.files.problems import load_problem
from policyopt.files.result_store import ResultStore, StoredResult
from policyopt.files.studies import identity_of, open_study
from policyopt.jobs import Jobs
from policyopt.optimize.solve import check_solvable
from policyopt.problem.expressions.expr import plain
from policyopt.progress import Progress
from policyopt.studies import solving
from policyopt.studies.caveats import Caveats
from policyopt.studies.solving import GivenPolicy, Render, StudyTask, TaskRunner

MAX_CELLS = 10_000


@dataclass(frozen=True, eq=False)
class Cell:
    """One combination of settings, and its result."""

    settings: dict[str, object]
    problem: LoadedProblem | None  # None where the settings are refused
    kept: StoredResult | None  # None where there is no result, and `reason` says why
    reason: str

    @property
    def status(self) -> str:
        return str(self.kept.summary["status"]) if self.kept else "failed"

    @property
    def caveats(self) -> Caveats:
        return Caveats.of_summary(self.kept.summary) if self.kept else Caveats(failed=True)


@dataclass(frozen=True, eq=False)
class SweepRecord:
    """Every cell of a sweep, with the last key changing fastest."""

    problem: LoadedProblem
    over: dict[str, list[object]]
    cells: list[Cell]
    store: ResultStore
    stopped: bool


def run_sweep(
    problem: LoadedProblem,
    over: Mapping[str, Iterable[object]],
    policy: GivenPolicy,
    folder: Path | None,
    seed: int,
    render: Render,
    progress: Progress,
) -> SweepRecord:
    """Solve or simulate each cell. A cell is stored under its settings, so a sweep can resume with more values."""
    values = checked_values(over)
    grid = [dict(zip(values, row, strict=True)) for row in product(*values.values())]
    tasks: dict[str, StudyTask] = {}
    keys: list[str] = []  # of each cell's task; empty for a cell that has an error
    errors: dict[int, InputError] = {}
    for index, settings in enumerate(grid):
        progress("checking the cells", None, f"{index + 1:,} of {len(grid):,}")
        try:
            task = _task(load_problem(problem, settings, (), "--over"), policy)
        except InputError as error:
            errors[index] = error
            keys.append("")
        else:
            keys.append(cell_key(settings, task))
            tasks[keys[-1]] = task
    if not tasks:
        raise errors[0]
    identity = identity_of(problem, {"seed": seed, "the keys swept": sorted(values)})
    store = ResultStore(folder, "sweep", problem, identity)
    stopped = False
    with open_study(folder, "sweep", problem, identity) as study:
        study.begin()
        waiting = sum(store.get(key) is None for key in tasks)
        with Jobs(waiting, solving.__name__, problem.definition.solver.workers) as jobs:
            solve = TaskRunner(store, jobs, render, seed, progress)
            try:
                solve("cells", {key: partial(tasks.__getitem__, key) for key in tasks})
            except KeyboardInterrupt:
                stopped = True
    cells = []
    for index, (settings, key) in enumerate(zip(grid, keys, strict=True)):
        kept = store.get(key) if key else None
        reason = kept.summary["reason"] if kept else str(errors.get(index, "The sweep was stopped before this cell."))
        own = tasks[key].problem if key else None
        cells.append(Cell(settings, own, kept if kept and "objective" in kept.summary else None, reason))
    return SweepRecord(problem, values, cells, store, stopped)


def checked_values(over: Mapping[str, Iterable[object]]) -> dict[str, list[object]]:
    """The values to try for each key, checked."""
    if not isinstance(over, Mapping) or not over:
        raise InputError("needs a key and its values, as in parameters.beds=10000,15000", source="--over")
    values = {key: plain(row) for key, row in over.items()}
    for key, row in values.items():
        is_list = isinstance(row, list) and len(row) > 0
        if not is_list or any(value in row[:index] for index, value in enumerate(row[:MAX_CELLS])):
            raise InputError(f"needs a list of values that differ; got {row!r:.80}", key, "--over")
    if (count := math.prod(map(len, values.values()))) > MAX_CELLS:
        raise InputError(f"a sweep may have at most {MAX_CELLS:,} cells; got {count:,}", source="--over")
    return values


def _task(problem: LoadedProblem, policy: GivenPolicy) -> StudyTask:
    if policy.table is None and problem.definition.controls.size:
        check_solvable(problem.definition)
        return StudyTask(problem)
    problem, schedule = policy.under(problem)
    return StudyTask(problem, policy=schedule)


def cell_key(settings: dict[str, object], task: StudyTask) -> str:
    """A cell's folder: readable, and different for anything that changes the numbers, a file's contents included."""
    fixed = None if task.policy is None else [task.policy.times.tolist(), task.policy.values.tolist()]
    digest = hashlib.sha256(repr([sorted(identity_of(task.problem, {}).items()), fixed]).encode()).hexdigest()[:8]
    words = "-".join(f"{key.rpartition('.')[2]}-{value}" for key, value in sorted(settings.items()))
    return f"cells/{re.sub(r'[^A-Za-z0-9.]+', '-', words)[:60].strip('-.')}-{digest}"
