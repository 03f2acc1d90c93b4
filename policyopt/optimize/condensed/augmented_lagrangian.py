"""The augmented Lagrangian method (Hestenes 1969; Powell 1969; Rockafellar 1973), with L-BFGS-B for its subproblems.

It takes one starting policy downhill, cheaply. The penalty starts mild and the corners well rounded, which
smooths over many shallow optima. Both tighten as the descent goes on. It runs in legs, so that poor starts can be
dropped between them.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import Bounds, minimize

from policyopt.codegen.jit import LANES
from policyopt.optimize.condensed.lanes import Evaluate, Evaluation, Lagrangian, run_in_lanes
from policyopt.optimize.condensed.program import Program
from policyopt.problem.arrays import Array, Indices

EVALUATIONS_A_LEG = 50
MEMORY = 20
MANY_VARIABLES = 1_000
MOST_PENALTY = 30.0  # a stiffer penalty stalls L-BFGS-B, and meeting the constraints exactly is left to `slp`
FIRST_SOFTNESS, LAST_SOFTNESS = 0.05, 0.002
NEARLY_FEASIBLE = 5e-4
"""Half of what verification allows, which leaves the other half for the difference between step and simulator."""


@dataclass(frozen=True, eq=False)
class Point:
    """A policy's decisions, with its objective and its greatest excess according to the compiled step."""

    x: Array
    objective: float
    violation: float

    @property
    def rank(self) -> tuple[float, float]:
        """Feasible points come first, the cheapest of them first; then the rest, the nearest to feasible first."""
        if not math.isfinite(self.objective + self.violation):
            return math.inf, math.inf
        return (self.violation if self.violation > NEARLY_FEASIBLE else 0.0), self.objective


def exact_points(program: Program, policies: list[Array]) -> list[Point]:
    """The points of these decisions, with no corner rounded, and with each ceiling on its peak."""
    points = []
    for first in range(0, len(policies), LANES):
        batch = [z[: program.controls.size] for z in policies[first : first + LANES]]
        x = program.with_ceilings(np.column_stack(batch + batch[:1] * (LANES - len(batch))))
        objectives, excess = program.evaluate(x, 0.0)
        points += [Point(x[:, k].copy(), objectives[k], excess[:, k].max(initial=0)) for k in range(len(batch))]
    return points


@dataclass(frozen=True, eq=False)
class Descent:
    """One start on its way down."""

    here: Point
    best: Point  # of all the points passed, by `rank`
    multipliers: Array  # in the objective's units
    penalty: float
    softness: float = FIRST_SOFTNESS
    stretch: Array | float = 1.0  # of each variable, to even out their effects
    estimated_objective: float = math.inf  # an estimate of the objective once the constraints are met
    settled: bool = False
    loose: Indices | None = None  # the variables that the next leg may move, if not all
    starts: int = 1  # how many independent starts have merged into this one


def advance(program: Program, descents: list[Descent], legs: int, least_scale: float) -> list[Descent]:
    """The descents after so many more legs. An objective's scale is its own size, or at least `least_scale`."""

    def go(descent: Descent, evaluate: Evaluate) -> Descent:
        for _ in range(legs):
            if not descent.settled:
                descent = _leg(program, descent, evaluate, least_scale)
        return descent

    return run_in_lanes(program, [partial(go, descent) for descent in descents])


def _leg(program: Program, descent: Descent, evaluate: Evaluate, least_scale: float) -> Descent:
    scale = max(abs(descent.here.objective), least_scale)
    lagrangian = Lagrangian(scale, descent.multipliers / scale, descent.penalty * program.row_weights, descent.softness)
    seen: list[Evaluation] = []

    # L-BFGS-B's own work grows with the variables, and on a fine grid most never leave their bounds.
    loose = np.arange(program.size) if descent.loose is None else descent.loose
    stretch = np.broadcast_to(descent.stretch, program.size)
    lower, upper, own = program.lower[loose], program.upper[loose], stretch[loose]

    def merit(y: Array) -> tuple[float, Array]:
        x = descent.here.x.copy()
        x[loose] = np.clip(y / own, lower, upper)
        found = evaluate(x, lagrangian)
        if not np.isfinite(found.value + found.gradient.sum()):
            wall = (seen[0].value if seen else 0.0) + 1e3  # from which the line search backs off
            return wall, np.zeros_like(y)
        seen.append(found)
        return found.value, found.gradient[loose] / own

    options = {"maxfun": EVALUATIONS_A_LEG, "maxcor": MEMORY, "ftol": 1e-9, "gtol": 1e-9}
    bounds = Bounds(lower * own, upper * own)
    outcome = minimize(merit, descent.here.x[loose] * own, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    if not seen:
        return replace(descent, estimated_objective=math.inf, settled=True)
    points = [Point(found.x, found.objective, float(found.excess.max(initial=0))) for found in seen]
    lowest = int(np.argmin([found.value for found in seen]))
    here, excess = points[lowest], seen[lowest].excess
    multipliers = lagrangian.estimate(excess) * scale
    # A price says nothing of what a great deal of room is worth, so the credit for room is capped.
    estimated_objective = here.objective + max(float(multipliers @ excess), -0.03 * abs(here.objective))

    # A variable's effect varies a thousandfold, between a band of children and the over-80s, say.
    gradients = np.array([found.gradient for found in seen])
    effect = np.sqrt(np.mean(gradients**2, axis=0))
    if len(seen) > 5 and effect.max() > 0:
        stretch = np.sqrt(np.maximum(effect / effect.max(), 1e-3))
    now_loose = _loose(program, here.x, gradients[len(seen) // 3 :])
    complete = descent.loose is None or now_loose is None or bool(np.isin(now_loose, loose).all())
    met = here.violation <= NEARLY_FEASIBLE
    steady = complete and outcome.status != 1 and abs(estimated_objective - here.objective) < 1e-5 * scale
    sharp = descent.softness <= LAST_SOFTNESS or not program.rounds_corners
    return replace(
        descent,
        here=here,
        best=min([descent.best, *points], key=lambda point: point.rank),
        multipliers=multipliers,
        penalty=min(descent.penalty * (1.0 if met else 1.7), MOST_PENALTY),
        softness=max(descent.softness * 0.6, LAST_SOFTNESS),
        stretch=stretch,
        loose=now_loose,
        estimated_objective=estimated_objective,
        settled=met and sharp and steady,
    )


def _loose(program: Program, x: Array, gradients: Array) -> Indices | None:
    """The variables that are off their bounds, or that at some point were hardly held against them."""
    if program.size < MANY_VARIABLES:
        return None
    pressing = np.where(x <= program.lower, 1, np.where(x >= program.upper, -1, 0)) * gradients
    held = pressing.min(axis=0) > 0.5 * np.abs(pressing).max(axis=0)
    return None if held.all() else np.flatnonzero(~held)
