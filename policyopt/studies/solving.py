"""Solve many problems as jobs, and keep each result as it comes, so that a study can be resumed."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from policyopt.errors import InputError, SimulationError
from policyopt.files.loaded import LoadedProblem
from policyopt.files.policies import with_policy
from policyopt.files.result_store import Files, ResultStore, StoredResult, nothing
from policyopt.jobs import Jobs
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.solve import optimise
from policyopt.problem.controls.policy import Policy
from policyopt.problem.section import Document
from policyopt.progress import Progress
from policyopt.simulation.answer import Answer, simulate_policy

if TYPE_CHECKING:
    import pandas as pd

Render = Callable[[str, LoadedProblem, Answer, int, float], Files]
"""Makes a result's files from the command's name, the problem, the answer, the seed and the seconds taken."""


@dataclass(frozen=True, eq=False)
class GivenPolicy:
    """A policy as the user gave it, which can be put under any problem that has its controls."""

    table: "str | Path | pd.DataFrame | None"  # None for whatever the problem fixes
    rules: Document = field(default_factory=dict)  # any feedback rules, as keys of [controls]

    def under(self, problem: LoadedProblem) -> tuple[LoadedProblem, Policy]:
        """The problem with any rules made part of it, and the policy checked against it."""
        return with_policy(problem, self.table, self.rules)


@dataclass(frozen=True, eq=False)
class StudyTask:
    """One problem of a study, to be solved or simulated."""

    problem: LoadedProblem
    seeds: Sequence[Candidate] = ()
    starts: int | None = None  # how many starts, if not the default
    to_beat: float | None = None  # the objective of a verified result that is already there
    policy: Policy | None = None  # to simulate, in place of solving


class TaskRunner:
    """Carries out a study's tasks as jobs, and stores their results."""

    def __init__(self, store: ResultStore, jobs: Jobs, render: Render, seed: int, progress: Progress) -> None:
        self.store = store
        self._jobs = jobs
        self._render = render
        self._seed = seed
        self._progress = progress

    def __call__(self, stage: str, tasks: Mapping[str, Callable[[], StudyTask]]) -> list[StoredResult]:
        """The result of each task, by its key. A task is made and carried out only if the store lacks its result."""
        keys = [key for key in tasks if self.store.get(key) is None]
        self._progress(stage, None, f"{len(tasks) - len(keys)} of {len(tasks)}")
        jobs = [(tasks[key](), self._render, self._seed) for key in keys]
        for done, (index, files) in enumerate(self._jobs.run(run_task, jobs), start=len(tasks) - len(keys) + 1):
            self.store.put(keys[index], files)
            self._progress(stage, None, f"{done} of {len(tasks)}")
        return [kept for key in tasks if (kept := self.store.get(key))]


def run_task(task: StudyTask, render: Render, seed: int) -> Files:
    """One job: the files of a task's result, or a bare summary that says why there is none."""
    began = time.monotonic()
    problem = task.problem
    try:
        with problem.blamed():
            if task.policy is not None:
                answer = simulate_policy(problem.definition, task.policy)
            else:
                answer = optimise(problem.definition, seed, Progress(show=False), task.seeds, task.starts, task.to_beat)
    except (InputError, SimulationError) as error:
        return nothing("failed", str(error))
    if answer.status == "interrupted":
        raise KeyboardInterrupt
    if task.to_beat is not None and not (answer.verified and answer.run.objective < task.to_beat):
        return nothing("failed", "It found nothing better than the point already there.")
    return render("solve" if task.policy is None else "simulate", problem, answer, seed, time.monotonic() - began)
