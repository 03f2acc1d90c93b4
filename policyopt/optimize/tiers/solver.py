"""From the relaxed optimum of a problem with tiers to a verified schedule of tiers."""

from collections.abc import Sequence
from dataclasses import replace

from policyopt.jobs import Jobs, Shared
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.condensed.solver import CondensedSolver
from policyopt.optimize.optimiser import Optimiser, Solved
from policyopt.optimize.tiers import beam_search
from policyopt.optimize.tiers.rounding import rounded
from policyopt.optimize.verify import constraint_sizes, judge, standing
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.given import Given
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.run import Run

WALKS = 2  # from the rounded optimum


def has_tiers(controls: Controls) -> bool:
    """Whether any channel has tiers to choose among."""
    return any(channel.shape.tiered for channel in controls.channels)


def in_tiers(controls: Controls, relaxed: Candidate, by_program: bool = True) -> Candidate:
    """A policy near a relaxed one: by the mixed-integer program, or else by the nearest tier."""
    z = relaxed.point_in(controls)
    for channel, part in controls.parts():
        if shape := channel.shape.tiered:
            z[part] = shape.decisions(rounded(shape, z[part]) if by_program else shape.lasting(shape.schedule(z[part])))
    return Candidate.at(controls, z)


def tiered_optima(
    problem: Definition, baseline: Run, rounding: Candidate, others: Sequence[Array], seed: int, progress: Progress
) -> list[Solved]:
    """The schedules that the rounded optimum and each of the others lead to, the best first."""
    results = improved(CondensedSolver(problem, baseline, seed, progress), baseline, rounding, others)
    if any(channel.shape.size and not channel.shape.tiered for channel in problem.controls.channels):
        results.append(_rest_solved_again(problem, baseline, results[0][0], seed, progress))
    return _ranked(results, baseline)


def improved(solver: CondensedSolver, baseline: Run, rounding: Candidate, others: Sequence[Array]) -> list[Solved]:
    """The same on a solver's own program, which may be one of many scenarios, with the other controls as they are."""
    problem, controls = solver.problem, solver.problem.controls
    starts = [*[rounding.point_in(controls)] * WALKS, *others]
    with Jobs(len(starts), beam_search.__name__, problem.solver.workers) as jobs:
        program = Shared(solver.plain_program())
        solver.progress("improving the schedule of tiers")
        walks = jobs.map(beam_search.walk, [(program, [z], (solver.seed, k)) for k, z in enumerate(starts)])
    results = []
    for best in walks:
        for z, claimed in best[:4]:
            found = replace(Candidate.at(controls, z), objective=claimed)
            results.append((found, judge(solver.simulated(found.policy)[0], claimed, abs(baseline.objective))))
            if results[-1][1].verified:
                break
    return _ranked(results, baseline)


def _ranked(results: list[Solved], baseline: Run) -> list[Solved]:
    return sorted(results, key=lambda pair: (not pair[1].verified, *standing(pair[1].run, constraint_sizes(baseline))))


def _rest_solved_again(problem: Definition, baseline: Run, found: Candidate, seed: int, progress: Progress) -> Solved:
    """The other controls were chosen to go with the relaxed tiers, and not with these."""
    fixed = problem.controls.reshaped(lambda one: Given(found.paths[one.column]) if one.shape.tiered else None)
    again, verdict = Optimiser(replace(problem, controls=fixed), baseline, seed, progress, [found]).solve()
    return replace(again, converged=False), verdict
