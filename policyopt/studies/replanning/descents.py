"""The local solves of a review, by the methods of the condensed form, and the least breach where need be."""

import math
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.optimize import Bounds, minimize

from policyopt.codegen.jit import LANES, in_every_lane
from policyopt.jobs import Jobs
from policyopt.optimize.condensed.augmented_lagrangian import (
    LAST_SOFTNESS,
    NEARLY_FEASIBLE,
    Descent,
    Point,
    advance,
    exact_points,
)
from policyopt.optimize.condensed.multistart import LINEAR_STEPS, Effort, Multistart
from policyopt.optimize.condensed.program import Program
from policyopt.optimize.condensed.slp import settle
from policyopt.optimize.starts import random_start
from policyopt.problem.arrays import Array
from policyopt.progress import Progress
from policyopt.studies.replanning.program import RestProgram
from policyopt.studies.replanning.tree import TreeProgram

FAR = 0.05  # an excess from which the augmented Lagrangian method is quicker than linear programs
LEGS = 4
SPARE = 0.02  # the share by which a breach may exceed the least, so that no fortune is spent on a hair
FIRMNESS = (1e2, 1e5)  # the weights, in turn, of a limit on the controls alone
HAIR = 0.02  # an excess that may be worked off by the next review, and need not be at once


def searched(rest: RestProgram, seeds: list[Array], starts: int, seed: int) -> Array:
    """The best decisions of a whole multistart, for a program with the same parameters in every lane."""
    with Jobs(1, __name__) as jobs:
        search = Multistart(cast(Program, rest), jobs, seed, Progress(show=False))
        return search.search(Effort(starts), seeds)[0].here.x[: rest.controls.size]


def raced(rest: RestProgram, seeds: list[Array], scale: float, random: np.random.Generator) -> list[Descent]:
    """Rough descents from a start in each lane, the best first: the seeds, and then random ones."""
    program = cast(Program, rest)
    starts = list({z.tobytes(): z for z in seeds}.values())[:LANES]
    starts += [random_start(rest.controls, random) for _ in range(LANES - len(starts))]
    points = exact_points(program, starts)
    descents = [Descent(point, point, np.zeros(rest.rows), 10.0 if point.violation < FAR else 2.0) for point in points]
    return sorted(advance(program, descents, LEGS, scale), key=standing)


def standing(descent: Descent) -> float:
    """A key to sort by. A descent that is still outside the constraints usually ends dearer than its estimate."""
    estimate = descent.estimated_objective + abs(descent.estimated_objective) * min(descent.here.violation, 10)
    return estimate if math.isfinite(estimate) else math.inf


def descended(own: TreeProgram | RestProgram, x: Array, multipliers: Array, scale: float) -> Descent:
    """The bottom of the basin of a point, or near it."""
    program = cast(Program, own)
    x = np.clip(x, own.lower, own.upper)
    objectives, excess = own.evaluate(in_every_lane(x), 0.0)
    point = Point(x, objectives[0], excess[:, 0].max(initial=0))
    descent = Descent(point, point, multipliers, 10.0, LAST_SOFTNESS)
    if np.array_equal(own.lower, own.upper):
        return descent
    if not own.rows:
        return advance(program, [descent], 2 * LEGS, scale)[0]
    for _ in range(LEGS):
        if descent.here.violation > FAR:
            descent = advance(program, [descent], 1, scale)[0]
    descent = settle(program, [replace(descent, settled=False)], LINEAR_STEPS, scale, math.inf)[0]
    if descent.here.violation > NEARLY_FEASIBLE / 2:
        descent = settle(program, [replace(descent, settled=False)], LINEAR_STEPS // 2, scale)[0]
    return descent


def least_breach(tree: TreeProgram, x: Array, until: float, scale: float) -> Descent:
    """The cheapest of the points that break the constraints least, by the sum of the squares of the excesses.

    The excess that cannot be helped becomes the tree's allowance, row by row, so it excuses no other. A slight
    one may last `until` the next review, as long as it grows no greater. A budget, or any other limit on the
    controls alone, gives way only where nothing could keep it.
    """
    tree.allowance[:] = 0

    def breach(y: Array, weights: Array) -> tuple[float, Array]:
        over = np.maximum(tree.evaluate(in_every_lane(y), 0.0)[1][:, 0], 0)
        size = math.sqrt(weights @ over**2 + 1e-12)
        if not math.isfinite(size):
            return 1e9, np.zeros_like(y)
        return size, tree.gradient(0.0, in_every_lane(weights * over / size))[:, 0]

    options = {"maxfun": 150, "ftol": 1e-7, "gtol": 1e-9}
    bounds = Bounds(tree.lower, tree.upper)
    for firmness in FIRMNESS if tree.firm.any() else (1.0,):
        weights = tree.row_weights * tree.constraint_rows * np.where(tree.firm, firmness, 1.0)
        x = minimize(breach, x, (weights,), jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    x = tree.point(x[tree.columns][: tree.controls.size])
    over = tree.evaluate(in_every_lane(x), 0.0)[1][:, 0] * tree.constraint_rows
    over[tree.firm & (over < HAIR / 4)] = 0
    for own in tree.rows_before(until):
        over[own] = np.maximum(over[own], min(over[own].max(initial=0) / (1 + SPARE), HAIR))
    tree.allowance[:] = np.where(over > 0, over * (1 + SPARE) + NEARLY_FEASIBLE / 5, 0.0)
    found = descended(tree, x, np.zeros(tree.rows), scale)
    if found.here.violation <= NEARLY_FEASIBLE:
        return found
    return replace(found, here=found.best)
