"""Switching-time optimisation (Lee, Teo and others 1997): give a finalist its jumps, and drop whatever is idle."""

import logging

import numpy as np

from policyopt.integrators import is_continuous
from policyopt.jobs import Jobs, Shared
from policyopt.optimize.local.descent import Descent
from policyopt.optimize.local.runner import Incumbent, Runner
from policyopt.optimize.refine.modes import with_inserted_modes, without_idle_measures
from policyopt.optimize.refine.refinement import Refinement, RefineOptions
from policyopt.optimize.refine.segmentation import is_timed_freely, segmented
from policyopt.optimize.settings import TOLERANCES
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.shooting.base import Evaluation, Program

SEGMENTATIONS = (1.6e-2, 4e-3, 1e-3, 2.5e-4, 6e-5)
"""How far a segmentation may move a running total. The first whose optimum is as good as the grid's is taken."""
MOST_MEASURES = 200  # that are each tried without
log = logging.getLogger(__name__)


def timed(finalists: list[Refinement], options: RefineOptions) -> list[Refinement]:
    """The best finalist with optimised switching times, followed by any others whose times were optimised."""
    if not any(map(is_timed_freely, finalists[0].program.controls.channels)):
        found = [finalists[0].pruned(options)]
    elif options.thorough:
        found = _contenders(finalists, options)
    else:
        found = [_from_the_grid(finalists[0], options)]
    return [without_idle_measures(found[0], options), *found[1:]] if options.thorough else found


def _contenders(finalists: list[Refinement], options: RefineOptions) -> list[Refinement]:
    """Some finalists with their switching times, the best first.

    A grid ranks basins only roughly, since measures gain unequally from exact times and from new modes. So finalists
    are taken two at a time, until the best two agree.
    """
    runner = options.runner
    leader = finalists[0]
    waiting = [one.descent for one in finalists if one.descent.is_as_good_as(leader.descent, TOLERANCES.worth_timing)]
    program = Shared(leader.program)
    found: list[Refinement] = []
    while waiting and not (found and found[1].descent.is_as_good_as(found[0].descent, TOLERANCES.same_value)):
        runner.report("optimising switching times")
        jobs = [(program, descent, options.problem, runner.least_scale) for descent in waiting[:2]]
        for controls, descent in runner.jobs.map(_searched_in_time, jobs):
            found.append(Refinement(leader.program.with_controls(controls), descent))
            runner.offer(found[-1].program, [descent.best])
            log.info("With optimised switching times, %s has %s", descent.origin or "the best policy", descent)
        found.sort(key=lambda one: one.descent.promise)
        waiting = waiting[2:]
    return found


def _searched_in_time(grid: Program, descent: Descent, problem: Definition, least: float) -> tuple[Controls, Descent]:
    """A job: where a descent on a grid leads in the space of switching times."""
    options = RefineOptions(problem, Runner(Jobs(1, ""), Progress(show=False), Incumbent(), least))
    found = with_inserted_modes(_from_the_grid(Refinement(grid, descent), options), options)
    return found.program.controls, found.descent


def _from_the_grid(on_grid: Refinement, options: RefineOptions) -> Refinement:
    """The simplest jumps and arcs that do as well as an optimum on a grid."""
    grid = on_grid.program
    levels = _without_idle_measures(grid, on_grid.descent)
    sloping = _sloping_channels(options.problem)
    scale = options.scale(on_grid.descent)
    tried: dict[int, Refinement] = {}
    for tolerance in SEGMENTATIONS if options.thorough else SEGMENTATIONS[:1]:
        controls, z = segmented(grid, levels, tolerance, sloping)
        if controls.size in tried:
            continue
        found = tried[controls.size] = on_grid.settled_on(grid.with_controls(controls), z, options).pruned(options)
        log.info("With %d decisions in place of the time grid: %s", found.program.size, found.descent)
        if found.descent.promise <= on_grid.descent.promise + TOLERANCES.one_decision * controls.size * scale:
            break
    price = TOLERANCES.one_decision * scale
    best = min(tried.values(), key=lambda found: found.descent.promise + price * found.program.size)
    if options.thorough and best.descent.promise > on_grid.descent.promise + 3 * TOLERANCES.same_value * scale:
        log.info("Kept the time grid, which does better than switching times: %s", on_grid.descent)
        return on_grid
    return best


def _without_idle_measures(grid: Program, descent: Descent) -> Array:
    """The decisions on a grid, without the measures that together save almost nothing."""
    x = descent.here.x
    rest = grid.controls.at_rest()
    spells = []
    for channel, part in grid.controls.parts():
        if is_timed_freely(channel) and channel.free and not channel.free.tethered:
            ends = np.flatnonzero(np.diff(np.abs(x[part] - rest[part]) > 1e-6, prepend=False, append=False))
            spells += [slice(*pair) for pair in (part.start + ends.reshape(-1, 2)).tolist()]
    spells = sorted(spells, key=lambda spell: np.abs(x[spell] - rest[spell]).sum())[:MOST_MEASURES]

    def without(dropped: list[slice]) -> Array:
        point = x.copy()
        for spell in dropped:
            point[spell] = rest[spell]
        return point

    def charged(at: Evaluation) -> float:
        """A measure that keeps a constraint pays for itself and no more, so it must not count as idle."""
        violation = max(at.point.violation - descent.here.violation, 0)
        return at.point.objective + descent.multipliers.sum() * violation if violation <= 1e-3 else np.inf

    own, *others = map(charged, grid.evaluate_all([x, *(without([spell]) for spell in spells)], descent.smoothing))
    losses = np.array([abs(other - own) if np.isfinite(other + own) else np.inf for other in others])
    order = np.argsort(losses, kind="stable")
    idle = order[np.cumsum(losses[order]) <= TOLERANCES.idle_measure * abs(descent.here.objective)]
    return without([spells[place] for place in idle])


def _sloping_channels(problem: Definition) -> set[str]:
    channels = problem.controls.channels if is_continuous(problem.graph) else ()
    return {one.column for one in channels if one.free and one.free.linear}
