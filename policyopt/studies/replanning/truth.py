"""One true epidemic of a rehearsal: the counts that it gives, what the controller does, and what all that costs."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from policyopt.optimize.candidate import Candidate, candidate_near
from policyopt.optimize.local.descent import ranked
from policyopt.optimize.settings import TOLERANCES
from policyopt.optimize.solve import checked_baseline, local_optima
from policyopt.optimize.tiers.solver import has_tiers
from policyopt.optimize.verify import judge
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.shooting.base import Point, best_of
from policyopt.simulation.run import Run, simulate
from policyopt.studies.replanning import descents
from policyopt.studies.replanning.context import PlanningContext
from policyopt.studies.replanning.controller import Review, run_review
from policyopt.studies.replanning.true_model import TrueModel

NOISE_STREAM, FORESIGHT_STREAM = 14, 15
INTERVAL = (0.05, 0.5, 0.95)
FINISHED_DESCENTS = 2  # of the descents towards the optimum with foresight


@dataclass(frozen=True, eq=False)
class Course:
    """What the controller did in one truth."""

    policy: Policy
    claimed: float  # the compiled integrator's objective, in the truth or, if that has other equations, as stated
    intervals: Array  # of the posterior: by review, the `INTERVAL`, and parameter
    solves: int
    failures: int
    infeasible_reviews: int  # at which the constraints could not be kept with the stated chance
    misfit: tuple[float, tuple[str, ...]] | None  # the first review at which the model did not fit, and how


def run_controller(
    context: PlanningContext, first: Review, truth: Array, index: int, model: TrueModel | None = None
) -> Course:
    """Run the controller in the epidemic with these parameters, from its first review. The index seeds the noise."""
    if model:
        opened = truth[None]
        series = model.series
        means_under = partial(model.means, model.sampler.defined(truth), truth)
    else:
        opened = context.prior.opened(truth[None])
        series = context.series
        means_under = partial(_own_means, context, opened)
    shares = [
        np.random.default_rng([context.seed, NOISE_STREAM, index, place]).uniform(1e-12, 1, len(one.times))
        for place, one in enumerate(context.series)
    ]
    now = first
    actual = means_under(now.plan.policy)
    intervals = []
    solves = failures = infeasible = 0
    misfit = None
    for review, time in enumerate(context.reviews):
        if review:
            counts: list[Array] = []
            for planned, one, old, means, own in zip(context.series, series, now.counts, actual, shares, strict=True):
                new = slice(len(old), planned.known_by(time))
                noise = one.only(new).scatter(opened, new.stop - new.start)
                counts.append(np.append(old, noise.quantiles(own[new], means[:, new])))
            now = run_review(context, now, review, counts)
            if now.solved:
                actual = means_under(now.plan.policy)
        intervals.append(
            now.posterior.quantiles(now.posterior.particles.samples[:, : len(context.prior.names)], INTERVAL)
        )
        if now.failed:
            failures += 1
        if now.solved:
            solves += 1
            if now.plan.is_infeasible:
                infeasible += 1
        if now.misfits and misfit is None:
            misfit = (float(time), now.misfits)
    claimed = context.predictor(now.plan.policy, context.usual if model else opened).objective[0]
    return Course(now.plan.policy, float(claimed), np.array(intervals), solves, failures, infeasible, misfit)


def _own_means(context: PlanningContext, opened: Array, policy: Policy) -> list[Array]:
    return context.predictor(policy, opened).means


def foresight(context: PlanningContext, problem: Definition, truth: Array, guides: list[Policy]) -> Run | None:
    """The run of the best policy for a problem that has a truth's parameters. None if no verified one is found."""
    best = _best_point(context, truth, guides)
    if not best.violation <= TOLERANCES.hopeless:
        return None
    if best.feasible and not has_tiers(context.controls):
        run = simulate(problem, Candidate.at(context.controls, best.x).policy)
        if judge(run, best.objective, context.scale).verified:
            return run
    return foresight_by_solve(context, problem, guides)


def foresight_by_solve(context: PlanningContext, problem: Definition, guides: list[Policy]) -> Run | None:
    """The run of the best policy for a problem, by a separate solve. It is slower than `foresight`."""
    seeds = [candidate_near(problem.controls, policy, {}).point_in(problem.controls) for policy in guides]
    form = "condensed" if problem.solver.form == "auto" else problem.solver.form  # the other can take minutes
    problem = replace(problem, solver=replace(problem.solver, form=form, starts=problem.solver.starts or 8, workers=1))
    baseline = checked_baseline(problem, gradients=False)
    solved = local_optima(problem, baseline, seeds, 8, 1, context.seed, Progress(show=False)).results[0]
    return solved.run if solved.verified else None


def _best_point(context: PlanningContext, truth: Array, guides: list[Policy]) -> Point:
    """The best point on the controller's own compiled integrator, from the guides and from random starts."""
    controls = context.controls
    program = context.program(context.rest(guides[0], 0.0), context.prior.opened(truth[None]))
    seeds = [candidate_near(controls, policy, {}).point_in(controls) for policy in guides]
    random = np.random.default_rng([context.seed, FORESIGHT_STREAM])
    found = [one for given in (seeds, []) for one in descents.from_a_few_starts(program, given, context.scale, random)]
    starts = [(one.here.x, one.multipliers) for one in ranked(found)[:FINISHED_DESCENTS]]
    # The multistart's long first steps may leave the basin of the measures that were taken, so search that too.
    starts.append((program.point(seeds[0]).x, np.zeros(program.rows)))
    ends = [descents.local_solve(program, x, multipliers, context.scale).here for x, multipliers in starts]
    return best_of(ends)
