"""One true epidemic of a rehearsal: the counts that it gives, what the controller does, and what all that costs."""

from dataclasses import dataclass, replace

import numpy as np

from policyopt.codegen.jit import in_every_lane
from policyopt.optimize.candidate import Candidate, candidate_near
from policyopt.optimize.condensed.augmented_lagrangian import Point
from policyopt.optimize.solve import checked_baseline, local_optima
from policyopt.optimize.tiers.solver import has_tiers
from policyopt.optimize.verify import judge
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.run import Run, simulate
from policyopt.studies.replanning import descents
from policyopt.studies.replanning.controller import Review, reviewed
from policyopt.studies.replanning.forecast import Forecaster
from policyopt.studies.replanning.knowledge import Knowledge

NOISE_STREAM, FORESIGHT_STREAM = 14, 15
INTERVAL = (0.05, 0.5, 0.95)
FINISHED = 2  # of the descents towards the optimum with foresight
HOPELESS = 0.05  # an excess, at the best of those, from which no other solver is tried


@dataclass(frozen=True, eq=False)
class Course:
    """What the controller did in one truth."""

    policy: Policy
    claimed: float  # the compiled step's objective
    beliefs: Array  # by review, the `INTERVAL`, and parameter
    solves: int
    failures: int
    breaches: int  # reviews at which the constraints could not be kept with the stated chance
    misfit: tuple[float, tuple[str, ...]] | None  # the first review at which the model did not fit, and how


def controlled(known: Knowledge, first: Review, truth: Array, index: int) -> Course:
    """Run the controller in the epidemic with these parameters, from its first review. The index seeds the noise."""
    opened = known.prior.opened(truth[None])
    shares = [
        np.random.default_rng([known.seed, NOISE_STREAM, index, place]).uniform(1e-12, 1, len(one.times))
        for place, one in enumerate(known.series)
    ]
    now = first
    actual = Forecaster(known.model, now.plan.policy, known.reviews)(opened)
    beliefs, tally = [], np.zeros(3, dtype=int)
    misfit = None
    for review, time in enumerate(known.reviews):
        if review:
            counts = []
            for one, old, means, own in zip(known.series, now.counts, actual.means, shares, strict=True):
                new = slice(len(old), one.known_by(time))
                counts.append(np.append(old, one.only(new).drawn(means[0, new], own[new])))
            now = reviewed(known, now, review, counts)
            if now.solved:
                actual = Forecaster(known.model, now.plan.policy, known.reviews)(opened)
        beliefs.append(now.belief.quantiles(now.belief.particles.samples, INTERVAL))
        tally += [now.solved, now.failed, now.solved and now.plan.breach]
        if now.misfits and misfit is None:
            misfit = (float(time), now.misfits)
    solves, failures, breaches = tally.tolist()
    return Course(now.plan.policy, float(actual.objective[0]), np.array(beliefs), solves, failures, breaches, misfit)


def foresight(known: Knowledge, problem: Definition, truth: Array, guides: list[Policy]) -> Run | None:
    """The run of the best policy for a problem that has a truth's parameters. None if no verified one is found."""
    best = _descended(known, truth, guides)
    if best.rank[0] > HOPELESS:
        return None
    if not (best.rank[0] or has_tiers(known.controls)):
        run = simulate(problem, Candidate.at(known.controls, best.x).policy)
        if judge(run, best.objective, known.scale).verified:
            return run
    seeds = [candidate_near(problem.controls, policy, {}).point_in(problem.controls) for policy in guides]
    problem = replace(problem, solver=replace(problem.solver, starts=problem.solver.starts or 8, workers=1))
    baseline = checked_baseline(problem, gradients=False)
    verdict = local_optima(problem, baseline, seeds, 8, 1, known.seed, Progress(show=False)).results[0][1]
    return verdict.run if verdict.verified else None


def _descended(known: Knowledge, truth: Array, guides: list[Policy]) -> Point:
    """The best point on the controller's own compiled step, from the guides and from random starts."""
    controls = known.controls
    program = known.rest(guides[0], 0.0).under(known.prior.opened(truth[None]))
    seeds = [candidate_near(controls, policy, {}).point_in(controls) for policy in guides]
    random = np.random.default_rng([known.seed, FORESIGHT_STREAM])
    field = descents.raced(program, seeds, known.scale, random) + descents.raced(program, [], known.scale, random)
    starts = [(one.here.x, one.multipliers) for one in sorted(field, key=descents.standing)[:FINISHED]]
    # The first bold steps may leave the basin of the measures that were taken, so that is followed with short ones.
    starts.append((program.with_ceilings(in_every_lane(seeds[0]))[:, 0], np.zeros(program.rows)))
    ends = [descents.descended(program, x, multipliers, known.scale).here for x, multipliers in starts]
    return min(ends, key=lambda point: point.rank)
