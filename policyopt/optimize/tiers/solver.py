"""From the relaxed optimum of a problem with tiers to a verified schedule of tiers."""

from collections.abc import Sequence
from dataclasses import replace

from policyopt.jobs import Jobs, Shared
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.condensed import compiled
from policyopt.optimize.optimiser import Optimiser
from policyopt.optimize.subject import Subject
from policyopt.optimize.tiers import beam_search
from policyopt.optimize.tiers.rounding import rounded
from policyopt.optimize.verify import Solved, by_standing, judge
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.given import Given
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.run import Run

WALKS = 2  # from the rounded optimum
NO_GRADIENT = "A schedule of tiers has no gradient, so it cannot be confirmed as a local optimum."


def has_tiers(controls: Controls) -> bool:
    """Whether any channel has tiers to choose among."""
    return any(channel.tiered for channel in controls.channels)


def in_tiers(controls: Controls, relaxed: Candidate, by_program: bool = True) -> Candidate:
    """A policy near a relaxed one: by the mixed-integer program, or else by the nearest tier."""
    z = relaxed.point_in(controls)
    for channel, part in controls.parts():
        if shape := channel.tiered:
            z[part] = shape.decisions(rounded(shape, z[part]) if by_program else shape.lasting(shape.schedule(z[part])))
    return Candidate.at(controls, z)


def tiered_optima(
    problem: Definition, baseline: Run, rounding: Candidate, others: Sequence[Array], seed: int, progress: Progress
) -> list[Solved]:
    """The schedules that the rounded optimum and each of the others lead to, the best first."""
    results = improved(Subject(problem, baseline, progress, most_cells=0), baseline, rounding, others, seed)
    if any(channel.shape.size and not channel.tiered for channel in problem.controls.channels):
        results.append(_rest_solved_again(problem, baseline, results[0].found, seed, progress))
    return by_standing(results, baseline)


def improved(subject: Subject, baseline: Run, rounding: Candidate, others: Sequence[Array], seed: int) -> list[Solved]:
    """Improve schedules by beam search, for a subject in the problem's own controls. Other controls do not change."""
    controls = subject.controls
    starts = [*[rounding.point_in(controls)] * WALKS, *others]
    with Jobs(len(starts), beam_search.__name__, subject.problem.solver.workers) as jobs:
        program = Shared(compiled(subject, seed).program)
        subject.progress("improving the schedule of tiers")
        walks = jobs.map(beam_search.walk, [(program, [z], (seed, k)) for k, z in enumerate(starts)])
    results = []
    for best in walks:
        for z, claimed in best[:4]:
            found = replace(Candidate.at(controls, z), objective=claimed).doubted(NO_GRADIENT)
            results.append(Solved(found, judge(subject.simulated(found.policy)[0], claimed, abs(baseline.objective))))
            if results[-1].verified:
                break
    return by_standing(results, baseline)


def _rest_solved_again(problem: Definition, baseline: Run, found: Candidate, seed: int, progress: Progress) -> Solved:
    """Solve the other controls again with these tiers fixed, since they were chosen for the relaxed tiers."""
    fixed = problem.controls.reshaped(lambda one: Given(found.paths[one.column]) if one.tiered else None)
    again = Optimiser(replace(problem, controls=fixed), baseline, seed, progress, [found]).solve()
    return replace(again, found=again.found.doubted(NO_GRADIENT))
