"""The local solves of a review, by the methods of the condensed form, and the fallback if none is feasible."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, minimize

from policyopt.jobs import Jobs
from policyopt.optimize.local.augmented_lagrangian import augmented_lagrangian
from policyopt.optimize.local.descent import WARM_PENALTY, Descent, LocalOptions, ranked
from policyopt.optimize.local.runner import LINEAR_PROGRAMS, Incumbent, Runner
from policyopt.optimize.local.slp import slp
from policyopt.optimize.search.multistart import Starts, multistart
from policyopt.optimize.search.starts import random_start
from policyopt.optimize.settings import SearchSettings
from policyopt.problem.arrays import Array
from policyopt.progress import Progress
from policyopt.shooting.base import NEARLY_FEASIBLE, Program
from policyopt.shooting.scenarios import ScenarioProgram

LARGE_VIOLATION = 0.05  # above it, the augmented Lagrangian method is quicker than linear programs
SUBPROBLEMS = 4  # of that method
FEW_STARTS = 4
VIOLATION_SLACK = 0.01  # the share by which a violation may exceed the least, as the last of it is expensive to remove
CONTROL_LIMIT_WEIGHTS = (1e2, 1e5)  # the weights, in turn, of a constraint on the controls alone
SMALL_EXCESS = 0.02  # an excess that may last until the next review


def best_of_multistart(program: Program, given: list[Array], starts: int, seed: int) -> Array:
    """The best decisions that a full multistart finds."""
    runner = Runner(Jobs(1, __name__), Progress(show=False), Incumbent())
    search = multistart(program, Starts(seed, given), SearchSettings(starts), runner)
    return search.finalists[0].here.x[: program.controls.size]


def from_a_few_starts(program: Program, given: list[Array], scale: float, random: np.random.Generator) -> list[Descent]:
    """Short descents, the best first, from the given decisions and then from random ones."""
    starts = list({z.tobytes(): z for z in given}.values())[:FEW_STARTS]
    starts += [random_start(program.controls, random) for _ in range(FEW_STARTS - len(starts))]
    descents = [
        Descent.cold(program, one, WARM_PENALTY if one.violation < LARGE_VIOLATION else 2.0)
        for one in program.points(starts)
    ]
    return ranked(augmented_lagrangian(program, descents, LocalOptions(SUBPROBLEMS, scale)))


def local_solve(program: Program, x: Array, multipliers: Array, scale: float) -> Descent:
    """A local solve from a point and its multipliers, which ends at or near a local optimum."""
    descent = Descent.warm(program.evaluate(np.clip(x, program.lower, program.upper)).point, multipliers)
    if np.array_equal(program.lower, program.upper):
        return descent
    if not program.rows:
        return augmented_lagrangian(program, [descent], LocalOptions(2 * SUBPROBLEMS, scale))[0]
    for _ in range(SUBPROBLEMS):
        if descent.here.violation > LARGE_VIOLATION:
            (descent,) = augmented_lagrangian(program, [descent], LocalOptions(1, scale))
    (descent,) = slp(program, [descent.restarted()], LocalOptions(3 * LINEAR_PROGRAMS, scale, math.inf))
    if descent.here.violation > NEARLY_FEASIBLE / 2:
        (descent,) = slp(program, [descent.restarted()], LocalOptions(LINEAR_PROGRAMS // 2, scale))
    return descent


def cold_local_solve(program: Program, x: Array, scale: float) -> Descent:
    """A descent with no multipliers to start from. If it ends at an infeasible point, it returns to its best."""
    found = local_solve(program, x, np.zeros(program.rows), scale)
    return found if found.here.feasible else replace(found, here=found.best)


def least_violation(tree: ScenarioProgram, x: Array, until: float, scale: float) -> tuple[ScenarioProgram, Descent]:
    """The cheapest of the points that minimise the sum of squared violations, and the tree that allows those.

    The unavoidable excess of each row becomes that row's allowance in the tree, so it excuses no other row. A small
    excess may last `until` the next review, as long as it does not grow. A budget, or any other constraint on the
    controls alone, is violated only if no policy can keep it.
    """

    def violation(y: Array, weights: Array) -> tuple[float, Array]:
        at = tree.evaluate(y)
        over = np.clip(at.excess, 0, 1e100)
        size = math.sqrt(weights @ over**2 + 1e-12)
        if not (at.point.is_finite and math.isfinite(size)):
            return 1e9, np.zeros_like(y)
        return size, at.gradient(0.0, weights * over / size)

    options = {"maxfun": 150, "ftol": 1e-7, "gtol": 1e-9}
    bounds = Bounds(tree.lower, tree.upper)
    for weight in CONTROL_LIMIT_WEIGHTS if tree.on_controls.any() else (1.0,):
        weights = tree.row_weights * tree.constraint_rows * np.where(tree.on_controls, weight, 1.0)
        x = minimize(violation, x, (weights,), jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    (at,) = tree.evaluate_all([x], 0.0, on_peaks=True)
    over = at.excess * tree.constraint_rows
    over[tree.on_controls & (over < SMALL_EXCESS / 4)] = 0
    by_scenario = over.reshape(tree.count, -1)
    for rows in tree.first.rows_before(until):
        small = np.minimum(by_scenario[:, rows].max(axis=1, initial=0) / (1 + VIOLATION_SLACK), SMALL_EXCESS)
        by_scenario[:, rows] = np.maximum(by_scenario[:, rows], small[:, None])
    tree = tree.allowing(np.where(over > 0, over * (1 + VIOLATION_SLACK) + NEARLY_FEASIBLE / 5, 0.0))
    return tree, cold_local_solve(tree, at.point.x, scale)
