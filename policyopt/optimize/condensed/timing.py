"""Switching-time optimisation (Lee, Teo and others 1997): give a finalist its jumps, and drop whatever is idle."""

import copy
import math

import numpy as np

from policyopt.codegen.jit import LANES
from policyopt.integrators import is_continuous
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.condensed.augmented_lagrangian import LAST_SOFTNESS, Descent, exact_points
from policyopt.optimize.condensed.free_timing import MOST_CELLS, is_timed_freely, on_fine_grid, segmented
from policyopt.optimize.condensed.multistart import SAME_VALUE, Multistart
from policyopt.optimize.condensed.program import Program
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind

HOPELESS = 0.05
"""A descent that ended this far outside the constraints is not worth finishing."""
TOLERANCES = (1.6e-2, 4e-3, 1e-3, 2.5e-4)
"""How far a segmentation may move a running total. The first whose optimum is as good as the grid's is taken."""
WORTH_A_DECISION = 1e-5  # the share of the objective that a policy may lose for each decision that it is spared
IDLE = 2e-4  # the share that all the measures which are dropped may be worth
MOST_MEASURES = 200  # that are each tried without


AROUND_A_JUMP = (-0.06, -0.02, 0.02, 0.06, 0.15)  # in steps


def value_of(descent: Descent) -> float:
    """What a descent promises, if it is near enough to feasible to promise anything."""
    return descent.estimated_objective if descent.here.violation < HOPELESS else math.inf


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


def around_jumps(problem: Definition, program: Program, z: Array) -> list[float]:
    """The ends of a few short steps around each jump, where there is a limit on a path.

    The samples inside a step feel a jump there only roughly. That misplaces it, and puts the limit's price out by 2%.
    """
    mesh, graph = program.mesh, problem.graph
    if mesh.halvings or not mesh.refinable or graph.has_ledger or shares_jumps(program, z):
        return []
    if not any(rule.kind == Kind.PATH for rule in graph.constraints):
        return []
    pairs = zip(program.controls.parts(), moving_jumps(program.controls, z), strict=True)
    jumps = np.concatenate([channel.shape.path(z[part])[0][places] for (channel, part), places in pairs])
    steps = np.clip(np.searchsorted(mesh.edges, jumps) - 1, 0, mesh.steps - 1)
    times = jumps[:, None] + np.outer(mesh.lengths[steps], AROUND_A_JUMP)
    return times.ravel().tolist() if times.size <= mesh.steps / 2 else []


class Timing:
    """It works on the search's program, and leaves the search on that of the result."""

    def __init__(self, search: Multistart, problem: Definition, thorough: bool) -> None:
        """One that is not `thorough` takes the first timing that it finds."""
        self._search = search
        self._problem = problem
        self._thorough = thorough
        self.grid_multipliers: Array | None = None  # of the optimum on a grid, if the timing came from one

    def of(self, leader: Descent) -> Descent:
        """The descent in its final shapes. It is the same one if they are its own."""
        program = self._search.program
        if any(map(is_timed_freely, program.controls.channels)):
            return self._from_the_grid(leader)
        if any(map(len, moving_jumps(program.controls, leader.here.x))):
            leader = self._search.nudged(leader) if self._thorough else leader
            other = self._aligned(program, leader.here.x, leader)
            return self._pruned(self._kept(program, other if _as_good(other, leader, 0) else leader))
        return self._pruned(leader)

    def settled(self, program: Program, z: Array, near: Descent, softness: float = LAST_SOFTNESS) -> Descent:
        """The bottom of a basin, from decisions that stand for nearly the same policy as an earlier descent's."""
        search = self._search
        point = search.move_to(program, z)
        multipliers = near.multipliers if len(near.multipliers) == program.rows else np.zeros(program.rows)
        descent = Descent(point, point, multipliers, 10.0, softness, starts=near.starts)
        for _ in range(3 if self._thorough else 1):
            earlier = descent
            descent = search.finished([descent], "timing the changes", math.inf)[0]
            if descent.settled or (descent.here.violation < 1e-4 and _as_good(earlier, descent, 1e-4)):
                break
        return descent

    def _from_the_grid(self, on_grid: Descent) -> Descent:
        """The simplest jumps and arcs that do as well as an optimum on a grid."""
        search = self._search
        if self._thorough:
            on_grid = search.nudged(self._on_finest_grid(on_grid))
        grid = search.program
        self.grid_multipliers = on_grid.multipliers
        sloping = {one.column for one in grid.controls.channels if self._may_slope(one.column)}
        levels = self._without_idle_measures(grid, on_grid)
        tried: list[tuple[Program, Descent]] = []
        sizes = set()
        size = abs(on_grid.here.objective)
        for tolerance in TOLERANCES if self._thorough else TOLERANCES[:1]:
            controls, z = segmented(grid.controls, levels, tolerance, sloping)
            if controls.size in sizes:
                continue
            sizes.add(controls.size)
            descent = self._pruned(self._aligned(grid.with_controls(controls), z, on_grid))
            tried.append((search.program, descent))
            if _as_good(descent, on_grid, WORTH_A_DECISION * controls.size):
                break
        program, best = min(tried, key=lambda pair: value_of(pair[1]) + WORTH_A_DECISION * pair[0].size * size)
        if self._thorough and not _as_good(best, on_grid, 3 * SAME_VALUE):
            return self._kept(grid, on_grid)
        return self._kept(program, best)

    def _on_finest_grid(self, descent: Descent) -> Descent:
        """With a level for each step. Measures that give way to each other find their common moment more surely so."""
        program = self._search.program
        finest = on_fine_grid(self._problem, program.controls, 2 * MOST_CELLS)
        if finest.size <= program.controls.size:
            return descent
        z = Candidate.at(program.controls, descent.here.x).point_in(finest)
        finer = self._search.move_to(program.with_controls(finest), z)
        start = Descent(finer, finer, descent.multipliers, 10.0, LAST_SOFTNESS, starts=descent.starts)
        return self._search.finished([start], "timing the changes", value_of(descent))[0]

    def _without_idle_measures(self, grid: Program, descent: Descent) -> Array:
        """The decisions on a grid, without the measures that together are not worth the words to announce them."""
        x = descent.here.x.copy()
        rest = grid.controls.at_rest()
        spells = []
        for channel, part in grid.controls.parts():
            if is_timed_freely(channel) and channel.shape.free and not channel.shape.free.tethered:
                ends = np.flatnonzero(np.diff(np.abs(x[part] - rest[part]) > 1e-6, prepend=False, append=False))
                spells += [slice(*pair) for pair in (part.start + ends.reshape(-1, 2)).tolist()]
        spells = sorted(spells, key=lambda spell: np.abs(x[spell] - rest[spell]).sum())[:MOST_MEASURES]
        trials = np.tile(x[:, None], LANES * (len(spells) // LANES + 1))  # the last is left as it is
        for place, spell in enumerate(spells):
            trials[spell, place] = rest[spell]
        lagrangians = []
        for batch in np.split(trials, trials.shape[1] // LANES, axis=1):
            objectives, excess = grid.evaluate(batch, descent.softness)
            # A measure that keeps a constraint pays for itself and no more, so it must not count as idle.
            breach = np.maximum(excess.max(axis=0, initial=0) - descent.here.violation, 0)
            lagrangians += (objectives + descent.multipliers.sum() * breach + 1e300 * (breach > 1e-3)).tolist()
        losses = np.nan_to_num(np.abs(np.array(lagrangians[: len(spells)]) - lagrangians[-1]), nan=np.inf)
        order = np.argsort(losses, kind="stable")
        for place in order[np.cumsum(losses[order]) <= IDLE * abs(descent.here.objective)]:
            x[spells[place]] = rest[spells[place]]
        return x

    def _aligned(self, program: Program, z: Array, near: Descent) -> Descent:
        """The bottom of a basin, with the jumps that controls share at first held on the edges of the steps.

        A step sees two controls that jump within it only roughly, which can trap them a little way apart.
        """
        z, held = _on_edges(program, z)
        if held.any() and self._thorough:
            holding = copy.copy(program)
            holding.lower = np.where(held, z, program.lower)
            holding.upper = np.where(held, z, program.upper)
            near = self.settled(holding, z, near)
            z = near.here.x
        return self.settled(program, z, near)

    def _kept(self, program: Program, descent: Descent) -> Descent:
        self._search.move_to(program, descent.here.x)
        return descent

    def _may_slope(self, column: str) -> bool:
        stated = next(one.shape.free for one in self._problem.controls.channels if one.column == column)
        return stated is not None and stated.linear and is_continuous(self._problem.graph)

    def _pruned(self, descent: Descent) -> Descent:
        while True:
            program = self._search.program
            controls, z = program.controls.pruned(descent.here.x)
            if controls.size in (program.controls.size, 0):
                return descent
            descent = self.settled(program.with_controls(controls), z, descent)


def _as_good(one: Descent, other: Descent, share: float) -> bool:
    return value_of(one) <= value_of(other) + share * abs(value_of(other))


def _on_edges(program: Program, z: Array) -> tuple[Array, Flags]:
    """The point with each jump that is within a step of another channel's on the nearest edge, and what moves those."""
    controls, edges = program.controls, program.mesh.edges
    x = exact_points(program, [z])[0].x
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
