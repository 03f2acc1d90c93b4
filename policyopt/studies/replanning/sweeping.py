"""A sweep whose cells are rehearsals, with the same truths and the same noise in each."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from policyopt.files.loaded import LoadedProblem
from policyopt.files.problems import load_problem
from policyopt.files.result_store import ResultStore
from policyopt.files.studies import identity_of, open_study
from policyopt.interrupts import interrupt_handled
from policyopt.progress import Progress
from policyopt.studies.replanning.rehearsal import Rehearser, Truth, true_parameters
from policyopt.studies.replanning.settings import Settings
from policyopt.studies.solving import StudyTask
from policyopt.studies.sweep import cell_key, checked_values


@dataclass(frozen=True, eq=False)
class RehearsedCell:
    """One combination of settings, and its truths."""

    settings: dict[str, object]
    problem: LoadedProblem
    key: str
    chance: float
    truths: list[Truth]


@dataclass(frozen=True, eq=False)
class RehearsedSweep:
    """Every cell, with the last key changing fastest."""

    problem: LoadedProblem
    over: dict[str, list[object]]
    cells: list[RehearsedCell]
    store: ResultStore
    stopped: bool


def run_rehearsals(
    problem: LoadedProblem,
    over: Mapping[str, Iterable[object]],
    truths: int,
    folder: Path | None,
    seed: int,
    progress: Progress,
) -> RehearsedSweep:
    """Rehearse each cell, without the fixed plan or foresight. It can be resumed with more values or more truths."""
    values = checked_values(over)
    identity = identity_of(problem, {"seed": seed, "the keys swept": sorted(values), "the cells": "rehearsals"})
    store = ResultStore(folder, "sweep", problem, identity)
    stopped = False
    with open_study(folder, "sweep", problem, identity) as study:
        cells, rehearsers = [], []
        for row in product(*values.values()):
            changes = dict(zip(values, row, strict=True))
            own = load_problem(problem, changes, (), "--over")
            with own.blamed():
                settings = Settings(own.definition)
            key = cell_key(changes, StudyTask(own))
            cells.append(RehearsedCell(changes, own, key, settings.chance, []))
            samples = true_parameters(settings.sampler, truths, seed)
            rehearsers.append(Rehearser(settings, samples, store, seed, f"{key}/"))
        try:
            for number, rehearser in enumerate(rehearsers, start=1):
                rehearser.prepare(progress)
                study.begin()
                rehearser.run(progress, rivals=False, stage=f"truths of cell {number:,} of {len(cells):,}")
        except KeyboardInterrupt:
            if not rehearsers[0].finished():
                raise
            interrupt_handled()
            stopped = True
    done = [replace(cell, truths=one.finished()) for cell, one in zip(cells, rehearsers, strict=True)]
    return RehearsedSweep(problem, values, done, store, stopped)
