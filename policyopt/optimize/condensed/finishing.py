"""Take a multistart's finalists to a local optimum that is confirmed, with ever sharper corners."""

import math
from dataclasses import replace

import numpy as np

from policyopt.codegen.jit import in_every_lane
from policyopt.optimize.condensed.active_set import WORK, Polished, polish
from policyopt.optimize.condensed.augmented_lagrangian import (
    FIRST_SOFTNESS,
    NEARLY_FEASIBLE,
    Descent,
    Point,
    exact_points,
)
from policyopt.optimize.condensed.multistart import SAME_VALUE, Multistart
from policyopt.optimize.condensed.program import Program
from policyopt.optimize.condensed.slp import MET, settle
from policyopt.optimize.condensed.timing import HOPELESS, Timing, moving_jumps, shares_jumps, value_of
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition

ROUNDING_ERROR = 5e-5
"""The share by which rounded corners may move the objective or a constraint."""
FEW_ITERATIONS = 50
"""Once there is an optimum, sharper corners only trim it, and are not worth a long struggle. Nor are jumps."""
WORK_FOR_JUMPS = WORK / 40
WORK_FOR_HESSIAN = WORK / 4

CONFIRMING_STEPS = 40
DEAR = 1e6  # operations in one evaluation. Where IPOPT struggles on such a program, linear programs take over


class Finisher:
    """It works on the search's program, and leaves the search on that of the result."""

    def __init__(self, search: Multistart, problem: Definition, thorough: bool) -> None:
        """One that is not `thorough` takes the simplest timing, and confirms nothing."""
        self._search = search
        self._problem = problem
        self._thorough = thorough
        self._timing = Timing(search, problem, thorough)

    def best_of(self, finalists: list[Descent]) -> Polished:
        """The best local optimum of these descents, or else the best point that the search has seen."""
        search, program = self._search, self._search.program
        assert search.best is not None
        if not finalists or finalists[0].here.violation >= HOPELESS:
            return self._polished(finalists)
        leader = finalists[0]
        value = value_of(finalists[0])
        if not search.best.rank[0] and search.best.objective < value - 3 * SAME_VALUE * abs(value):
            leader = self._timing.settled(program, search.best.x, leader)  # the answer is never worse than one shown
        timed = self._timing.of(leader)
        return self._polished([leader, *finalists[1:]] if timed is leader else [timed])

    def again(self, program: Program, earlier: Polished) -> Polished:
        """The same optimum in a program that is a little more accurate."""
        near = Descent(earlier.point, earlier.point, earlier.multipliers, penalty=10.0)
        return self._polished([self._timing.settled(program, earlier.point.x, near)])

    def _polished(self, finalists: list[Descent]) -> Polished:
        """The winner's optimum, and those of the runners-up too if it ends dearer than they promise."""
        search = self._search
        results: list[Polished] = []
        for descent in finalists[: 3 if self._thorough else 0]:
            best = min((result.point.objective for result in results if result.converged), default=math.inf)
            promising = descent.estimated_objective + SAME_VALUE / 2 * abs(descent.estimated_objective) < best
            if descent.here.violation < HOPELESS and promising:
                results.append(self._sharpened(descent))
                if results[-1].worn_out and results[-1].feasible:  # the runners-up would be as hard
                    break
        assert search.best is not None
        exact = exact_points(search.program, [search.best.x])[0]
        results.append(Polished(exact, np.zeros(search.program.rows), converged=False, iterations=0))
        # A point that is not confirmed may lean on the tolerance of the constraints, so it must win clearly.
        lean = max(result.multipliers.sum() for result in results) * NEARLY_FEASIBLE

        def rank(result: Polished) -> tuple[float, float]:
            violation, objective = result.point.rank
            return violation, objective + (0.0 if result.converged else lean + SAME_VALUE * abs(objective))

        return min(results, key=rank)

    def _sharpened(self, descent: Descent) -> Polished:
        """The optimum, with corners made sharper until their rounding no longer matters."""
        search = self._search
        search.progress("IPOPT")
        x, multipliers, softness = descent.here.x, descent.multipliers, descent.softness
        scale = max(abs(descent.here.objective), 1e-3 * search.least_scale)
        # Where a constraint keeps the optimum off a corner, a sharp one would only take a share of its multiplier.
        wide, own = (search.program.evaluate(in_every_lane(x), one)[0][0] for one in (FIRST_SOFTNESS, softness))
        if multipliers.any() and abs(wide - own) <= ROUNDING_ERROR / 10 * scale:
            softness = FIRST_SOFTNESS
        result: Polished | None = None
        for _ in range(4):
            safe = result is not None and result.converged and result.feasible
            rounded = self._optimum(x, multipliers, softness, scale, briefly=safe)
            exact = exact_points(search.program, [rounded.point.x])[0]
            if safe and not rounded.converged:
                break
            iterations = rounded.iterations + (result.iterations if result else 0)
            rougher = (replace(result, rougher=()), *result.rougher) if result and safe else ()
            result = replace(rounded, point=exact, iterations=iterations, rougher=rougher)
            gap = max(abs(exact.objective - rounded.point.objective) / scale, exact.violation - rounded.point.violation)
            if gap <= ROUNDING_ERROR or not rounded.feasible or rounded.worn_out:
                break
            x, multipliers = rounded.point.x, rounded.multipliers
            softness *= max(ROUNDING_ERROR / gap / 2, 0.1)
        assert result is not None
        return result

    def _optimum(self, x: Array, multipliers: Array, softness: float, scale: float, briefly: bool) -> Polished:
        """By IPOPT or else by linear programs, which need no Hessian and can confirm a crease where controls jump."""
        search, program, settings = self._search, self._search.program, self._problem.solver
        jumps = any(map(len, moving_jumps(program.controls, x)))
        dear = program.operations > DEAR
        if briefly or jumps or dear:
            settings = replace(settings, options={"max_iter": FEW_ITERATIONS} | settings.options)
        found = None
        too_wide = np.count_nonzero((x > program.lower) & (x < program.upper)) * program.operations > WORK_FOR_HESSIAN
        if not too_wide and (not jumps or 10 * program.size * program.operations < WORK_FOR_JUMPS):
            passed: list[Point] = []
            allowance = WORK_FOR_JUMPS if jumps else WORK
            found = polish(program, x, multipliers, softness, scale, passed.append, settings, allowance)
            search.note(passed)
            if found.converged or not (jumps or (dear and not briefly)):
                return found
        point = exact_points(program, [x])[0]
        start = Descent(point, point, multipliers, 10.0, softness)
        (end,) = settle(program, [start], CONFIRMING_STEPS * (3 if too_wide or not jumps else 1), search.least_scale)
        search.note([end.best])
        converged = end.settled and end.here.violation <= MET
        iterations = found.iterations if found else 0
        pinned = not shares_jumps(program, end.here.x)
        # Jumps on creases leave the multipliers loose. A level for every step pins them down, though less exactly.
        on_grid = self._timing.grid_multipliers
        if not pinned and on_grid is not None and len(on_grid) == program.rows:
            return Polished(end.here, on_grid, converged, iterations, softness)
        return Polished(end.here, end.multipliers, converged, iterations, softness, pinned=pinned)
