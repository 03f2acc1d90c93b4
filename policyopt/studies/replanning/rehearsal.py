"""A rehearsal: run the controller in many true epidemics, beside the best fixed plan and foresight."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.files.folders import RESULT_FORMAT, SUMMARY_FILE
from policyopt.files.json_text import json_text
from policyopt.files.loaded import LoadedProblem
from policyopt.files.result_store import Files, ResultStore, StoredResult, nothing
from policyopt.files.sources import POLICY_FILE
from policyopt.files.studies import identity_of, open_study
from policyopt.interrupts import interrupt_handled
from policyopt.jobs import Jobs, Shared, one_thread
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.studies.replanning import records
from policyopt.studies.replanning.context import planning_context
from policyopt.studies.replanning.controller import Review, before_data, run_review
from policyopt.studies.replanning.fixed import best_fixed_plan
from policyopt.studies.replanning.records import Record, SharedInputs
from policyopt.studies.replanning.settings import Settings
from policyopt.studies.replanning.true_model import TrueModel, true_model_of
from policyopt.studies.uncertain.sampling import ParameterSampler
from policyopt.tables.reader import read_cells
from policyopt.tables.series import read_samples

MAX_TRUTHS = 10_000
TRUTH_STREAM = 20
PARTICLES, PARTICLES_IF_HEAVY = 256, 128
FIXED = "fixed"
OWN_COLUMNS = ("truth", "objective", FIXED, "foresight", "policy")


@dataclass(frozen=True, eq=False)
class Truth:
    """One true epidemic, with its record unless the simulator could not follow it."""

    number: int
    values: Array
    kept: StoredResult
    record: Record | None


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """The truths that are finished, in their order."""

    problem: LoadedProblem
    settings: Settings
    asked: int
    drawn: bool  # from the prior, and not given in a table
    truths: list[Truth]
    fixed: StoredResult | None
    store: ResultStore
    stopped: bool
    names: list[str]  # of the truths' parameters
    true_problem: LoadedProblem | None = None

    @property
    def priced(self) -> Definition:
        """The problem whose costs and constraints the records have."""
        return (self.true_problem or self.problem).definition


def run_rehearsal(
    problem: LoadedProblem,
    truths: object,
    folder: Path | None,
    seed: int,
    progress: Progress,
    true_problem: LoadedProblem | None = None,
) -> Rehearsal:
    """Rehearse, or go on with the rehearsal in the folder. `truths` is a count, or a table of parameters."""
    settings = Settings(problem.definition)
    identity = identity_of(problem, {"seed": seed})
    model = None
    with (true_problem or problem).blamed():
        if true_problem:
            model = true_model_of(true_problem.definition, settings)
            identity |= {f"the true model's {key}": value for key, value in identity_of(true_problem, {}).items()}
        sampler = (model or settings).sampler
        if taken := [name for name in sampler.names if name in OWN_COLUMNS]:
            raise InputError("is also a column of a rehearsal's table; rename the parameter", f"uncertainty.{taken[0]}")
        samples = true_parameters(sampler, truths, seed)
    store = ResultStore(folder, "replan", problem, identity)
    stopped = False
    with open_study(folder, "replan", problem, identity) as study:
        rehearser = Rehearser(settings, samples, store, seed, model=model)
        try:
            rehearser.prepare(progress)
            study.begin()
            rehearser.run(progress, rivals=True)
        except KeyboardInterrupt:
            if not rehearser.finished():
                raise
            interrupt_handled()
            stopped = True
    drawn = isinstance(truths, int)
    return Rehearsal(
        problem,
        settings,
        len(samples),
        drawn,
        rehearser.finished(),
        store.get(FIXED),
        store,
        stopped,
        sampler.names,
        true_problem,
    )


class Rehearser:
    """Runs the truths that a store does not have yet. Their keys begin with the `prefix`."""

    def __init__(
        self,
        settings: Settings,
        samples: Array,
        store: ResultStore,
        seed: int,
        prefix: str = "",
        model: TrueModel | None = None,
    ) -> None:
        self._model = model
        self._settings = settings
        self._samples = samples
        self._store = store
        self._seed = seed
        # The same number may stand for other parameters, where the truths are given in a table.
        digests = [hashlib.sha256(" ".join(f"{x:.10g}" for x in row).encode()).hexdigest()[:8] for row in samples]
        self._keys = [f"{prefix}truths/{index + 1:04}-{digest}" for index, digest in enumerate(digests)]
        self._waiting = [index for index, key in enumerate(self._keys) if store.get(key) is None]

    def prepare(self, progress: Progress) -> None:
        """Compile the problem, if there is anything to do. This is the last step that can refuse it."""
        if self._waiting:
            progress("compiling")
            with one_thread():
                self._context = planning_context(self._settings, self._settings.scheduled(), self._seed)

    def run(self, progress: Progress, rivals: bool, stage: str = "truths") -> None:
        """Store each truth's result as it comes."""
        if not self._waiting:
            return
        store, context = self._store, self._context
        count = len(self._keys)
        with one_thread():
            start = before_data(context, context.particles(PARTICLES, PARTICLES_IF_HEAVY))
            fixed = None
            if rivals:
                fixed = store.get(FIXED) or store.put(FIXED, self._fixed_plan(start, progress))
        with Jobs(len(self._waiting), records.__name__, self._settings.problem.solver.workers) as jobs:
            progress("the first plan")
            with one_thread():
                first = run_review(context, start, 0, start.counts)
            policy = fixed.policy if fixed and fixed.summary["verified"] else None
            shared = Shared(SharedInputs(context, first, self._settings.sampler, policy, rivals, self._model))
            done = count - len(self._waiting)
            progress(stage, None, f"{done:,} of {count:,}")
            for place, files in jobs.run(
                records.rehearse_truth, [(shared, k, self._samples[k]) for k in self._waiting]
            ):
                store.put(self._keys[self._waiting[place]], files)
                done += 1
                progress(stage, None, f"{done:,} of {count:,}")

    def finished(self) -> list[Truth]:
        """The truths that the store holds."""
        stored = [(index, self._store.get(key)) for index, key in enumerate(self._keys)]
        count = len((self._model or self._settings).sampler.names)
        return [Truth(index + 1, self._samples[index, :count], kept, Record.of(kept)) for index, kept in stored if kept]

    def _fixed_plan(self, start: Review, progress: Progress) -> Files:
        problem = self._settings.problem
        progress("the best fixed plan")
        plan = best_fixed_plan(self._context, start, problem, progress)
        if plan is None:
            return nothing("infeasible", "No plan was found that keeps the constraints with the stated chance.")
        summary = {"format": RESULT_FORMAT, "status": "feasible", "verified": True, "method": plan.method}
        summary["fresh"] = {"mean": problem.sign * plan.mean, "chance_held": plan.held}
        return {SUMMARY_FILE: json_text(summary).encode(), POLICY_FILE: records.policy_text(plan.policy)}


def true_parameters(sampler: ParameterSampler, truths: object, seed: int) -> Array:
    """A row of the uncertain parameters for each truth. More truths from the same seed begin with the same ones."""
    if isinstance(truths, int):
        if not 1 <= truths <= MAX_TRUTHS:
            raise InputError(f"must be from 1 to {MAX_TRUTHS:,}; got {truths:,}", "truths", "replan")
        samples = sampler.draw(truths, seed, TRUTH_STREAM)
        sampler.check(samples)
        return samples
    if not (isinstance(truths, str | Path) or hasattr(truths, "itertuples")):
        raise InputError(f"must be a whole number, or a table of parameters; got {truths!r:.80}", "truths", "replan")
    if not sampler.names:
        raise InputError("must be a whole number, since the true model has nothing uncertain", "truths", "replan")
    table = read_samples(
        read_cells(Path(truths).expanduser() if isinstance(truths, str | Path) else truths, key="truths")
    )
    columns = []
    for name in sampler.names:
        if name not in table.columns:
            raise InputError(
                f"needs each uncertain parameter: {unknown('column', name, table.columns)}", "truths", table.source
            )
        if isinstance(values := table.columns[name], InputError):
            raise values
        columns.append(values)
    samples = sampler.drifted(np.column_stack(columns), seed, TRUTH_STREAM)
    if len(samples) > MAX_TRUTHS:
        raise InputError(f"may have at most {MAX_TRUTHS:,} rows; got {len(samples):,}", "truths", table.source)
    try:
        sampler.check(samples)
    except InputError as error:
        raise InputError(error.message, "truths", table.source) from None
    return samples
