"""Switching-time optimisation (Lee, Teo and others 1997): give a finalist its jumps, and drop whatever is idle."""

import logging
from dataclasses import replace

import numpy as np

from policyopt.integrators import is_continuous
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.local.descent import Descent
from policyopt.optimize.refine.pattern_search import pattern_search
from policyopt.optimize.refine.refinement import Refinement, RefineOptions
from policyopt.optimize.refine.segmentation import MOST_CELLS, is_timed_freely, on_fine_grid, segmented
from policyopt.optimize.settings import TOLERANCES
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.problem.definition import Definition
from policyopt.shooting.base import Evaluation, Program

SEGMENTATIONS = (1.6e-2, 4e-3, 1e-3, 2.5e-4)
"""How far a segmentation may move a running total. The first whose optimum is as good as the grid's is taken."""
MOST_MEASURES = 200  # that are each tried without
log = logging.getLogger(__name__)


def timed(start: Refinement, options: RefineOptions) -> Refinement:
    """A finalist in its final shapes. It is the same one if they are its own."""
    program, descent = start.program, start.descent
    if any(map(is_timed_freely, program.controls.channels)):
        return _from_the_grid(start, options)
    if any(map(len, moving_jumps(program.controls, descent.here.x))):
        start = pattern_search(start, options) if options.thorough else start
        aligned = _aligned(start, program, start.descent.here.x, options)
        start = aligned if aligned.descent.is_as_good_as(start.descent) else start
    return _pruned(start, options)


def moving_jumps(controls: Controls, z: Array) -> list[Indices]:
    """For each channel whose decisions move its knots, the places of those at which it jumps."""
    found = []
    for channel, part in controls.parts():
        times, values = channel.shape.path(z[part])
        jumps = (np.diff(times) == 0) & (np.diff(values) != 0)
        found.append(np.flatnonzero(jumps & (channel.shape.fixed_times is None)))
    return found


def shares_jumps(program: Program, z: Array) -> bool:
    """Whether decisions move the jump of one channel that lies within a step of another's."""
    return bool(_on_edges(program, z)[1].any())


def _from_the_grid(on_grid: Refinement, options: RefineOptions) -> Refinement:
    """The simplest jumps and arcs that do as well as an optimum on a grid."""
    if options.thorough:
        on_grid = pattern_search(_on_finest_grid(on_grid, options), options)
    on_grid = replace(on_grid, grid_multipliers=on_grid.descent.multipliers)
    grid = on_grid.program
    levels = _without_idle_measures(grid, on_grid.descent)
    sloping = _sloping_channels(options.problem)
    tried: dict[int, Refinement] = {}
    for tolerance in SEGMENTATIONS if options.thorough else SEGMENTATIONS[:1]:
        controls, z = segmented(grid.controls, levels, tolerance, sloping)
        if controls.size in tried:
            continue
        found = tried[controls.size] = _pruned(_aligned(on_grid, grid.with_controls(controls), z, options), options)
        log.info("With %d decisions in place of a grid: %s", found.program.size, found.descent)
        if found.descent.is_as_good_as(on_grid.descent, TOLERANCES.one_decision * controls.size):
            break
    price = TOLERANCES.one_decision * abs(on_grid.descent.here.objective)
    best = min(tried.values(), key=lambda found: found.descent.promise + price * found.program.size)
    if options.thorough and not best.descent.is_as_good_as(on_grid.descent, 3 * TOLERANCES.same_value):
        log.info("Kept the grid, which does better: %s", on_grid.descent)
        return on_grid
    return best


def _on_finest_grid(start: Refinement, options: RefineOptions) -> Refinement:
    """With a level for each step. Measures that give way to each other find their common moment more surely so."""
    controls, descent = start.program.controls, start.descent
    finest = on_fine_grid(options.problem, controls, 2 * MOST_CELLS)
    if finest.size <= controls.size:
        return start
    program = start.program.with_controls(finest)
    finer = descent.carried_to(program, program.point(Candidate.at(controls, descent.here.x).point_in(finest)))
    return Refinement(program, options.runner.finish(program, finer, "timing the changes", descent.promise))


def _without_idle_measures(grid: Program, descent: Descent) -> Array:
    """The decisions on a grid, without the measures that together are not worth the words to announce them."""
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
    idle = order[np.cumsum(losses[order]) <= TOLERANCES.idle_measures * abs(descent.here.objective)]
    return without([spells[place] for place in idle])


def _aligned(near: Refinement, program: Program, z: Array, options: RefineOptions) -> Refinement:
    """The bottom of a basin, with the jumps that controls share at first held on the edges of the steps.

    A step sees two controls that jump within it only roughly, which can trap them a little way apart.
    """
    x, held = _on_edges(program, z)
    if held.any() and options.thorough:
        near = near.settled_on(program.holding(held, x[held]), x, options)
        x = near.descent.here.x
    return near.settled_on(program, x, options)


def _sloping_channels(problem: Definition) -> set[str]:
    channels = problem.controls.channels if is_continuous(problem.graph) else ()
    return {one.column for one in channels if one.free and one.free.linear}


def _pruned(found: Refinement, options: RefineOptions) -> Refinement:
    """Without the parts that have no length or no effect."""
    while True:
        program = found.program
        controls, z = program.controls.pruned(found.descent.here.x)
        if controls.size in (program.controls.size, 0):
            return found
        found = found.settled_on(program.with_controls(controls), z, options)


def _on_edges(program: Program, z: Array) -> tuple[Array, Flags]:
    """The point with each jump that is within a step of another channel's on the nearest edge, and what moves those."""
    controls, edges = program.controls, program.mesh.edges
    x = program.point(z).x
    held = np.zeros(len(x), dtype=bool)
    parts = list(zip(controls.parts(), moving_jumps(controls, x), strict=True))
    jumps = [channel.shape.path(x[part])[0][places] for (channel, part), places in parts]
    for index, ((channel, part), places) in enumerate(parts):
        others = np.concatenate([[np.inf], *jumps[:index], *jumps[index + 1 :]])
        shared = np.abs(others[:, None] - jumps[index]).min(axis=0) < program.mesh.lengths.max()
        if shared.any() and channel.shape.smooth:
            times = jumps[index][shared]
            nudges = np.diag(np.where(x[part] > 0.5, -1e-7, 1e-7))
            moved = np.array([channel.shape.path(x[part] + nudge)[0][places[shared]] for nudge in nudges])
            slopes = (moved - times).T / nudges.diagonal()
            misses = edges[np.abs(edges[:, None] - times).argmin(axis=0)] - times
            x[part] = np.clip(x[part] + np.linalg.lstsq(slopes, misses, rcond=1e-6)[0], 0, 1)
            held[part] = np.abs(slopes).max(axis=0) > 1e-6 * edges[-1]
    return x, held
