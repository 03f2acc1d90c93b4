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
from policyopt.studies.replanning.controller import Review, reviewed
from policyopt.studies.replanning.knowledge import Knowledge
from policyopt.studies.replanning.true_model import TrueModel

NOISE_STREAM, FORESIGHT_STREAM = 14, 15
INTERVAL = (0.05, 0.5, 0.95)
FINISHED_DESCENTS = 2  # of the descents towards the optimum with foresight


@dataclass(frozen=True, eq=False)
class Course:
    """What the controller did in one truth."""

    policy: Policy
    claimed: float  # the compiled step's objective, in the truth or, if that has other equations, as stated
    beliefs: Array  # by review, the `INTERVAL`, and parameter
    solves: int
    failures: int
    breaches: int  # reviews at which the constraints could not be kept with the stated chance
    misfit: tuple[float, tuple[str, ...]] | None  # the first review at which the model did not fit, and how


def controlled(known: Knowledge, first: Review, truth: Array, index: int, model: TrueModel | None = None) -> Course:
    """Run the controller in the epidemic with these parameters, from its first review. The index seeds the noise."""
    if model:
        opened, series = truth[None], model.series
        means_under = partial(model.means, model.sampler.defined(truth), truth)
    else:
        opened, series = known.prior.opened(truth[None]), known.series
        means_under = partial(_own_means, known, opened)
    shares = [
        np.random.default_rng([known.seed, NOISE_STREAM, index, place]).uniform(1e-12, 1, len(one.times))
        for place, one in enumerate(known.series)
    ]
    now = first
    actual = means_under(now.plan.policy)
    beliefs, tally = [], np.zeros(3, dtype=int)
    misfit = None
    for review, time in enumerate(known.reviews):
        if review:
            counts: list[Array] = []
            for one, old, means, own in zip(series, now.counts, actual, shares, strict=True):
                new = slice(len(old), known.series[len(counts)].known_by(time))
                noise = one.only(new).scatter(opened, new.stop - new.start)
                counts.append(np.append(old, noise.quantiles(own[new], means[:, new])))
            now = reviewed(known, now, review, counts)
            if now.solved:
                actual = means_under(now.plan.policy)
        beliefs.append(now.belief.quantiles(now.belief.particles.samples[:, : len(known.prior.names)], INTERVAL))
        tally += [now.solved, now.failed, now.solved and now.plan.breach]
        if now.misfits and misfit is None:
            misfit = (float(time), now.misfits)
    solves, failures, breaches = tally.tolist()
    claimed = known.forecaster(now.plan.policy, known.usual if model else opened).objective[0]
    return Course(now.plan.policy, float(claimed), np.array(beliefs), solves, failures, breaches, misfit)


def _own_means(known: Knowledge, opened: Array, policy: Policy) -> list[Array]:
    return known.forecaster(policy, opened).means


def foresight(known: Knowledge, problem: Definition, truth: Array, guides: list[Policy]) -> Run | None:
    """The run of the best policy for a problem that has a truth's parameters. None if no verified one is found."""
    best = _descended(known, truth, guides)
    if not best.violation <= TOLERANCES.hopeless:
        return None
    if best.feasible and not has_tiers(known.controls):
        run = simulate(problem, Candidate.at(known.controls, best.x).policy)
        if judge(run, best.objective, known.scale).verified:
            return run
    return solved_anew(known, problem, guides)


def solved_anew(known: Knowledge, problem: Definition, guides: list[Policy]) -> Run | None:
    """The same by a solve of its own, which takes longer."""
    seeds = [candidate_near(problem.controls, policy, {}).point_in(problem.controls) for policy in guides]
    form = "condensed" if problem.solver.form == "auto" else problem.solver.form  # the other can take minutes
    problem = replace(problem, solver=replace(problem.solver, form=form, starts=problem.solver.starts or 8, workers=1))
    baseline = checked_baseline(problem, gradients=False)
    solved = local_optima(problem, baseline, seeds, 8, 1, known.seed, Progress(show=False)).results[0]
    return solved.run if solved.verified else None


def _descended(known: Knowledge, truth: Array, guides: list[Policy]) -> Point:
    """The best point on the controller's own compiled step, from the guides and from random starts."""
    controls = known.controls
    program = known.program(known.rest(guides[0], 0.0), known.prior.opened(truth[None]))
    seeds = [candidate_near(controls, policy, {}).point_in(controls) for policy in guides]
    random = np.random.default_rng([known.seed, FORESIGHT_STREAM])
    field = [one for given in (seeds, []) for one in descents.from_a_few_starts(program, given, known.scale, random)]
    starts = [(one.here.x, one.multipliers) for one in ranked(field)[:FINISHED_DESCENTS]]
    # The first bold steps may leave the basin of the measures that were taken, so that is followed with short ones.
    starts.append((program.point(seeds[0]).x, np.zeros(program.rows)))
    ends = [descents.descended(program, x, multipliers, known.scale).here for x, multipliers in starts]
    return best_of(ends)
