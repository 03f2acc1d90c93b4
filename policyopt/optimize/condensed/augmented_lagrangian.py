"""Take one starting policy downhill, cheaply: L-BFGS-B on an augmented Lagrangian.

The penalty starts mild and the corners well rounded, which smooths over many shallow optima. Both tighten as the
descent goes on. It runs in legs, so that poor starts can be dropped between them.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import Bounds, minimize

from policyopt.codegen.jit import LANES
from policyopt.optimize.condensed.lanes import Evaluate, Evaluation, Lagrangian, run_in_lanes
from policyopt.optimize.condensed.program import Program
from policyopt.problem.arrays import Array

EVALUATIONS_A_LEG = 50
MEMORY = 20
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
    """Evaluate decisions with no corner rounded, and with each ceiling on its peak."""
    points = []
    for first in range(0, len(policies), LANES):
        batch = [z[: program.decisions] for z in policies[first : first + LANES]]
        x = program.with_ceilings(np.column_stack(batch + batch[:1] * (LANES - len(batch))))
        objectives, excess = program.evaluate(x, 0.0)
        points += [Point(x[:, k].copy(), objectives[k], excess[:, k].max(initial=0)) for k in range(len(batch))]
    return points


@dataclass(frozen=True, eq=False)
class Descent:
    here: Point
    best: Point  # of all the points passed, by `rank`
    multipliers: Array  # in the objective's units
    penalty: float
    softness: float = FIRST_SOFTNESS
    stretch: Array | float = 1.0  # of each variable, to even out their effects
    estimated_objective: float = math.inf  # an estimate of the objective once the constraints are met
    settled: bool = False
    starts: int = 1  # how many starts have merged into this one


def advance(program: Program, descents: list[Descent], legs: int, least_scale: float) -> list[Descent]:
    """The objective is measured against its own size, but never against less than `least_scale`."""

    def go(descent: Descent, evaluate: Evaluate) -> Descent:
        for _ in range(legs):
            if not descent.settled:
                descent = _leg(program, descent, evaluate, least_scale)
        return descent

    return run_in_lanes(program, [partial(go, descent) for descent in descents])


def _leg(program: Program, descent: Descent, evaluate: Evaluate, least_scale: float) -> Descent:
    scale, stretch = max(abs(descent.here.objective), least_scale), descent.stretch
    lagrangian = Lagrangian(scale, descent.multipliers / scale, descent.penalty * program.row_weights, descent.softness)
    seen: list[Evaluation] = []

    def merit(y: Array) -> tuple[float, Array]:
        found = evaluate(np.clip(y / stretch, program.lower, program.upper), lagrangian)
        if not np.isfinite(found.value + found.gradient.sum()):
            return (seen[0].value if seen else 0.0) + 1e3, np.zeros_like(
                y
            )  # a wall, from which the line search backs off
        seen.append(found)
        return found.value, found.gradient / stretch

    options = {"maxfun": EVALUATIONS_A_LEG, "maxcor": MEMORY, "ftol": 1e-9, "gtol": 1e-9}
    bounds = Bounds(program.lower * stretch, program.upper * stretch)
    outcome = minimize(merit, descent.here.x * stretch, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    if not seen:
        return replace(descent, estimated_objective=math.inf, settled=True)
    points = [Point(found.x, found.objective, float(found.excess.max(initial=0))) for found in seen]
    lowest = int(np.argmin([found.value for found in seen]))
    here, excess = points[lowest], seen[lowest].excess
    multipliers = lagrangian.pressure(excess) * scale
    # A price says nothing of what a great deal of room is worth, so the credit for room is capped.
    estimated_objective = here.objective + max(float(multipliers @ excess), -0.03 * abs(here.objective))

    # A variable's effect varies a thousandfold, between a band of children and the over-80s, say.
    effect = np.sqrt(np.mean([found.gradient**2 for found in seen], axis=0))
    if len(seen) > 5 and effect.max() > 0:
        stretch = np.sqrt(np.maximum(effect / effect.max(), 1e-3))
    met = here.violation <= NEARLY_FEASIBLE
    sharp = descent.softness <= LAST_SOFTNESS or not program.rounds_corners
    return replace(
        descent,
        here=here,
        best=min([descent.best, *points], key=lambda point: point.rank),
        multipliers=multipliers,
        penalty=min(descent.penalty * (1.0 if met else 1.7), MOST_PENALTY),
        softness=max(descent.softness * 0.6, LAST_SOFTNESS),
        stretch=stretch,
        estimated_objective=estimated_objective,
        settled=met and sharp and outcome.status != 1 and abs(estimated_objective - here.objective) < 1e-5 * scale,
    )
