"""The job of one truth, and its record as a study stores it."""

import csv
import io
import math
from dataclasses import asdict, dataclass

import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.files.folders import RESULT_FORMAT, SUMMARY_FILE
from policyopt.files.json_text import finite, json_text, with_nans
from policyopt.files.result_store import Files, StoredResult, nothing
from policyopt.files.sources import POLICY_FILE
from policyopt.jobs import one_thread
from policyopt.optimize.verify import judge
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.simulation.diagnostics import epidemic_warnings
from policyopt.simulation.run import Run, simulate, trajectory_times
from policyopt.studies.replanning import curves
from policyopt.studies.replanning.context import PlanningContext
from policyopt.studies.replanning.controller import Review
from policyopt.studies.replanning.true_model import TrueModel, in_order_of
from policyopt.studies.replanning.truth import foresight, foresight_by_solve, run_controller
from policyopt.studies.uncertain.sampling import ParameterSampler

MOST_TIMES = 450


@dataclass(frozen=True, eq=False)
class SharedInputs:
    """The inputs that every truth of a rehearsal shares."""

    context: PlanningContext
    first: Review
    sampler: ParameterSampler
    fixed: Policy | None  # the best fixed plan, if there is one
    rivals: bool  # whether to work out what that plan and foresight cost
    true_model: TrueModel | None = None


@dataclass(frozen=True)
class Record:
    """What happened in one truth, by the simulator. The fields are the keys of its stored summary.

    An objective has its own sign, and a missing figure is NaN.
    """

    objective: float
    costs: dict[str, float]
    outcomes: dict[str, float]
    margins: dict[str, float]
    broken: list[str]
    fixed: float
    broken_by_fixed: list[str]
    foresight: float
    gap: float  # between the compiled integrator's objective and the simulator's, as a share
    solves: int
    failures: int
    breaches: int  # reviews at which the constraints could not be kept with the stated chance
    misfit_time: float
    misfits: list[str]
    beliefs: list[list[list[float]]]  # the posterior's 5, 50 and 95% quantiles, by review, quantile and parameter
    curves: dict[str, list[float]]  # at the `curve_times`
    limits: dict[str, list[float]]
    warnings: list[dict[str, str]]

    @classmethod
    def of(cls, kept: StoredResult) -> "Record | None":
        """The record in a stored result. None for a truth that the simulator could not follow."""
        if "objective" not in kept.summary:
            return None
        return cls(**{name: with_nans(kept.summary[name]) for name in cls.__dataclass_fields__})


def curve_times(problem: Definition) -> Array:
    """The times at which a record has its curves."""
    times = trajectory_times(problem)
    return times[:: math.ceil(len(times) / MOST_TIMES)]


def rehearse_truth(shared: SharedInputs, index: int, truth: Array) -> Files:
    """One job: the files of a truth's result, or a bare summary that says why there is none."""
    try:
        with one_thread():
            record, policy = _record_of(shared, index, truth)
    except (InputError, SimulationError) as error:
        return nothing("failed", str(error))
    values = dict(zip((shared.true_model or shared).sampler.names, truth.tolist(), strict=False))
    summary = {"format": RESULT_FORMAT, "status": "simulated", "truth": values, **asdict(record)}
    return {SUMMARY_FILE: json_text(finite(summary)).encode(), POLICY_FILE: policy_text(policy)}


def policy_text(policy: Policy) -> bytes:
    """A `policy.csv`, in full precision."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", *policy.columns])
    writer.writerows(np.column_stack([policy.times, policy.values]).tolist())
    return text.getvalue().encode()


def _record_of(shared: SharedInputs, index: int, truth: Array) -> tuple[Record, Policy]:
    context, model = shared.context, shared.true_model
    problem = (model or shared).sampler.defined(truth)
    course = run_controller(context, shared.first, truth, index, model)
    run = simulate(problem, in_order_of(problem, course.policy))
    fixed = simulate(problem, in_order_of(problem, shared.fixed)) if shared.fixed else None
    guides = [course.policy, shared.first.plan.policy]
    best = None
    if shared.rivals:
        best = foresight_by_solve(context, problem, guides) if model else foresight(context, problem, truth, guides)
    as_claimed = simulate(shared.sampler.defined(shared.sampler.usual), course.policy) if model else run
    # Whatever kept the constraints in this truth could have been chosen with foresight.
    feasible = [one.objective for one in (best, run, fixed) if one and one.feasible]
    times = curve_times(problem)
    limits = curves.limits(problem.graph)
    drawn = curves.drawn_quantities(problem.graph)
    shown = [name for name in drawn if name in limits or name == curves.INFECTED_TITLE] or list(drawn)[:4]
    misfit_time, misfits = course.misfit or (math.nan, ())
    record = Record(
        objective=problem.sign * run.objective,
        costs=run.costs,
        outcomes=run.outcomes,
        margins={name: margin.margin for name, margin in run.margins.items()},
        broken=_broken(run),
        fixed=problem.sign * fixed.objective if fixed else math.nan,
        broken_by_fixed=_broken(fixed) if fixed else [],
        foresight=problem.sign * min(feasible) if best else math.nan,
        gap=judge(as_claimed, course.claimed, 1e7 * context.scale).gap,
        solves=course.solves,
        failures=course.failures,
        breaches=course.infeasible_reviews,
        misfit_time=misfit_time,
        misfits=list(misfits),
        beliefs=course.intervals.tolist(),
        curves={name: curves.simulated_curve(run, drawn[name], times).tolist() for name in shown},
        limits={name: curves.simulated_curve(run, bound, times).tolist() for name, bound in limits.items()},
        warnings=[
            asdict(notice) for notice in epidemic_warnings(problem, run) if notice.code != "no-reproduction-number"
        ],
    )
    return record, course.policy


def _broken(run: Run) -> list[str]:
    return [name for name, margin in run.margins.items() if not margin.met]
