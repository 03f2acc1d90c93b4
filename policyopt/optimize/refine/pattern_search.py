"""A pattern search in time (Hooke and Jeeves 1961), for policies in which several controls change together.

Where one measure gives way to another, a step that holds a little of each is dearer than one that holds either. So no
slope leads from one edge of the mesh to the next, and such moments are moved by whole steps.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from policyopt.optimize.candidate import Candidate
from policyopt.optimize.local.augmented_lagrangian import augmented_lagrangian
from policyopt.optimize.local.descent import ranked
from policyopt.optimize.local.slp import slp
from policyopt.optimize.refine.refinement import Refinement, RefineOptions
from policyopt.optimize.settings import TOLERANCES
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Knots, Policy

MOST_MOMENTS = 4
CLEAR_CHANGE = 0.3  # of a channel's span
MOST_MOVES = 6
FINISHED = 4  # of each move's neighbours
STAGE = "moving the changes"


def pattern_search(start: Refinement, options: RefineOptions) -> Refinement:
    """The best that moving the shared changes by whole steps leads to, again and again. It runs on any draft."""
    program, leader = start.program, start.descent
    controls, edges = program.controls, program.mesh.edges
    if not _neighbours(controls, leader.here.x[: controls.size], edges):
        return start
    quick, runner = program, options.runner
    if options.draft:
        quick, runner = options.draft.with_controls(controls), runner.on_a_draft_of(program)
    best = first = runner.finish(quick, leader.carried_to(quick, quick.point(leader.here.x)), STAGE)
    solver, iterations = (slp, 2) if program.rows else (augmented_lagrangian, 1)
    for _ in range(MOST_MOVES):
        points = quick.points(_neighbours(controls, best.here.x[: controls.size], edges))
        field = ranked(
            runner.run(solver, quick, [best.carried_to(quick, point) for point in points], iterations, STAGE)
        )
        found = ranked([best, *runner.finished(quick, field[:FINISHED], STAGE, best.standing)])[0]
        gain = best.standing - found.standing
        best = found
        if gain < TOLERANCES.same_value / 2 * abs(best.standing):
            break
    if best is first:
        return start
    exact = options.runner.finish(program, best.carried_to(program, program.point(best.here.x)), STAGE)
    return replace(start, descent=ranked([leader, exact])[0])


def _neighbours(controls: Controls, z: Array, edges: Array) -> list[Array]:
    """The decisions with one such moment a step earlier or later, or two neighbours, or all from either end."""
    paths = Candidate.at(controls, z).paths
    places = _shared_changes(controls, paths, edges)
    if not len(places):
        return []
    cuts = [-np.inf, *(edges[places[:-1]] + edges[places[1:]]) / 2, np.inf]
    found = []
    for first, last in combinations(range(len(cuts)), 2):
        if first == 0 or last == len(places) or last - first <= 2:
            step = edges[places[first] + 1] - edges[places[first]]
            for change in (-step, step):
                moved = {name: _warped(path, cuts[first], cuts[last], change) for name, path in paths.items()}
                found.append(controls.nearest_to(moved, z))
    return found


def _shared_changes(controls: Controls, paths: dict[str, Knots], edges: Array) -> Indices:
    """The places of the edges about which at least two channels change clearly, in order."""
    chosen = [channel for channel in controls.channels if channel.shape.size]
    means = Policy.joined({one.column: paths[one.column] for one in chosen}, controls.horizon).means(edges)
    padded = np.pad(means / [one.span or np.inf for one in chosen], ((2, 2), (0, 0)), mode="edge")
    changes = np.abs(padded[3:] - padded[:-3])[:-1]  # from two steps before each edge to one after
    weights = changes.sum(axis=1) * ((changes > CLEAR_CHANGE).sum(axis=1) > 1)
    places: list[int] = []
    while weights.any() and len(places) < MOST_MOMENTS:
        places.append(int(np.argmax(weights)))
        weights[max(places[-1] - 2, 0) : places[-1] + 3] = 0
    return np.sort(np.array(places, dtype=int))


def _warped(path: Knots, begin: float, end: float, change: float) -> Knots:
    times, values = path
    return np.maximum.accumulate(times + change * ((times >= begin) & (times < end))), values
