"""Turn the continuous optimum of a problem with tiers into a verified schedule of tiers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from policyopt.jobs import Jobs
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.condensed.batch import policy_simulator
from policyopt.optimize.forms import Optimiser
from policyopt.optimize.tiers import beam_search
from policyopt.optimize.tiers.rounding import rounded
from policyopt.optimize.verify import Verdict, constraint_sizes, judge, standing
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.shapes import Given
from policyopt.problem.controls.tiers import Tiers
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.run import Run, simulate

WALKS = 2  # from the rounded optimum


def has_tiers(controls: Controls) -> bool:
    return any(isinstance(channel.shape, Tiers) and channel.shape.size for channel in controls.channels)


def in_tiers(controls: Controls, relaxed: Candidate, by_program: bool) -> Array:
    """Decisions near a relaxed policy: by the mixed-integer program, or else by the nearest tier."""
    z = relaxed.point_in(controls)
    for channel, part in controls.parts():
        if isinstance(shape := channel.shape, Tiers) and shape.size:
            z[part] = shape.decisions(rounded(shape, z[part]) if by_program else shape.lasting(shape.schedule(z[part])))
    return z


def tiered_optima(
    problem: Definition, baseline: Run, rounding: Array, others: Sequence[Array], seed: int, progress: Progress
) -> list[tuple[Candidate, Verdict]]:
    """Walk on from the rounded optimum, and from each of the other schedules. The best comes first."""
    controls, sizes = problem.controls, constraint_sizes(baseline)
    starts = [*[rounding] * WALKS, *others]
    with Jobs(len(starts), beam_search.__name__, problem.solver.workers) as jobs:
        simulator = policy_simulator(problem, [problem.graph.objective])
        progress("improving the schedule of tiers")
        scales = np.array(list(sizes.values()))
        walks = jobs.map(
            beam_search.walk, [(simulator, controls, scales, [z], (seed, k)) for k, z in enumerate(starts)]
        )
    results = []
    for best in walks:
        for z, claimed in best[:4]:
            found = replace(Candidate.at(controls, z), objective=claimed)
            verdict = judge(simulate(problem, found.policy), claimed, abs(baseline.objective))
            results.append((found, verdict))
            if verdict.verified:
                break

    def rank(result: tuple[Candidate, Verdict]) -> tuple[bool, float, float]:
        return not result[1].verified, *standing(result[1].run, sizes)

    results.sort(key=rank)
    if any(channel.shape.size and not isinstance(channel.shape, Tiers) for channel in controls.channels):
        results.append(_rest_solved_again(problem, baseline, results[0][0], seed, progress))
    return sorted(results, key=rank)


def _rest_solved_again(
    problem: Definition, baseline: Run, found: Candidate, seed: int, progress: Progress
) -> tuple[Candidate, Verdict]:
    """The other controls were chosen to go with the relaxed tiers, and not with these."""
    channels = tuple(
        replace(channel, shape=Given(found.paths[channel.column])) if isinstance(channel.shape, Tiers) else channel
        for channel in problem.controls.channels
    )
    rest = replace(problem, controls=Controls(channels, problem.horizon))
    again, verdict = Optimiser(rest, baseline, seed, progress, [found.point_in(rest.controls)]).solve()
    return replace(again, converged=False), verdict
