"""The augmented Lagrangian method (Hestenes 1969; Powell 1969; Rockafellar 1973), with L-BFGS-B for its subproblems.

It takes a starting policy downhill, cheaply. The penalty starts mild and the corners well smoothed, which hides
many shallow optima. Both tighten from one subproblem to the next, and poor starts can be dropped between them.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import Bounds, minimize

from policyopt.optimize.local.descent import LAST_SMOOTHING, Descent, LocalOptions, Termination
from policyopt.optimize.settings import TOLERANCES
from policyopt.problem.arrays import Array, Indices
from policyopt.shooting.base import Evaluation, Program, best_of
from policyopt.shooting.lockstep import Evaluate, in_lockstep

NAME = "augmented Lagrangian"
EVALUATIONS = 50  # for one subproblem
MEMORY = 20
FEW_VARIABLES, MANY_VARIABLES = 100, 1_000
FIRST_MOVE = 0.01  # of a variable's range, where there are few
MOST_PENALTY = 30.0  # a stiffer penalty stalls L-BFGS-B, and meeting the constraints exactly is left to `slp`
MOST_CREDIT = 0.03  # the most that slack in the constraints may lower an estimate, as a share of it


@dataclass(frozen=True, eq=False)
class _Lagrangian:
    """The augmented Lagrangian: the objective, in units of `scale`, plus a charge for each row near its bound."""

    scale: float
    multipliers: Array
    penalty: Array
    smoothing: float

    def weights(self, excess: Array) -> tuple[float, Array]:
        """Its derivatives in the objective and in each row. The latter are the next estimate of the multipliers."""
        return 1 / self.scale, np.maximum(self.multipliers + self.penalty * excess, 0)

    def value(self, at: Evaluation) -> float:
        with np.errstate(all="ignore"):
            charges = (self.weights(at.excess)[1] ** 2 - self.multipliers**2) / self.penalty
            return at.point.objective / self.scale + float(charges.sum()) / 2


@dataclass(frozen=True, eq=False)
class _Trial:
    at: Evaluation
    value: float
    gradient: Array


def augmented_lagrangian(program: Program, descents: list[Descent], options: LocalOptions) -> list[Descent]:
    """The descents after so many more subproblems."""

    def go(descent: Descent, evaluate: Evaluate) -> Descent:
        for _ in range(options.iterations):
            if not descent.termination.is_final:
                descent = _subproblem(program, descent, evaluate, descent.scale(options.least_scale))
        return descent

    return in_lockstep(program, [partial(go, descent) for descent in descents])


def _subproblem(program: Program, descent: Descent, evaluate: Evaluate, scale: float) -> Descent:
    lagrangian = _Lagrangian(
        scale, descent.multipliers / scale, descent.penalty * program.row_weights, descent.smoothing
    )
    trials: list[_Trial] = []
    diverged = [descent.diverged]

    # L-BFGS-B's own work grows with the variables, and on a fine grid most never leave their bounds.
    loose = descent.movable(np.arange(program.size) if descent.loose is None else descent.loose)
    if (has_room := program.lower[loose] < program.upper[loose]).any():
        loose = loose[has_room]
    scaling = np.broadcast_to(descent.scaling, program.size)
    lower, upper, own = program.lower[loose], program.upper[loose], scaling[loose]
    if program.size < FEW_VARIABLES and not descent.solver:
        own = own * _caution(
            evaluate(descent.here.x, lagrangian)[1][loose] / own**2, descent.here.x[loose], lower, upper
        )

    def merit(y: Array) -> tuple[float, Array]:
        x = descent.here.x.copy()
        x[loose] = np.clip(y / own, lower, upper)
        at, gradient = evaluate(x, lagrangian)
        value = lagrangian.value(at)
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            diverged.append(diverged[-1] if at.point.is_finite else x)
            wall = (trials[0].value if trials else 0.0) + 1e3  # from which the line search backs off
            return wall, np.zeros_like(y)
        trials.append(_Trial(at, value, gradient))
        return value, gradient[loose] / own

    options = {"maxfun": EVALUATIONS, "maxcor": MEMORY, "ftol": 1e-9, "gtol": 1e-9}
    bounds = Bounds(lower * own, upper * own)
    outcome = minimize(merit, descent.here.x[loose] * own, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    descent = replace(descent, diverged=diverged[-1])
    if not trials:
        return replace(descent, estimate=math.inf, termination=Termination.NOT_FINITE, solver=NAME)
    lowest = min(trials, key=lambda trial: trial.value).at
    here = lowest.point
    multipliers = lagrangian.weights(lowest.excess)[1] * scale
    estimate = here.objective + max(float(multipliers @ lowest.excess), -MOST_CREDIT * abs(here.objective))

    # A variable's effect varies a thousandfold, between a band of children and the over-80s, say.
    gradients = np.array([trial.gradient for trial in trials])
    effect = np.sqrt(np.mean(np.clip(gradients, -1e100, 1e100) ** 2, axis=0))
    if len(trials) > 5 and effect.max() > 0:
        scaling = np.sqrt(np.maximum(effect / effect.max(), 1e-3))
    now_loose = _loose(program, here.x, gradients[len(trials) // 3 :])
    complete = descent.loose is None or now_loose is None or bool(np.isin(descent.movable(now_loose), loose).all())
    status = outcome.get("status", 0)  # SciPy gives none if every variable is fixed
    steady = complete and status != 1 and abs(estimate - here.objective) < TOLERANCES.negligible * scale
    sharp = descent.smoothing <= LAST_SMOOTHING or not program.has_smoothing
    termination = Termination.ITERATION_LIMIT
    if here.feasible and sharp and steady:  # L-BFGS-B also stops where its line search fails
        termination = Termination.STATIONARY if status == 0 else Termination.STALLED
    return replace(
        descent,
        here=here,
        best=best_of([descent.best, *(trial.at.point for trial in trials)]),
        multipliers=multipliers,
        penalty=min(descent.penalty * (1.0 if here.feasible else 1.7), MOST_PENALTY),
        smoothing=max(descent.smoothing * 0.6, LAST_SMOOTHING),
        scaling=scaling,
        loose=now_loose,
        estimate=estimate,
        termination=termination,
        solver=NAME,
    )


def _caution(step: Array, x: Array, lower: Array, upper: Array) -> float:
    """A scaling of the variables that shortens L-BFGS-B's first step, which is otherwise the whole gradient.

    Where variables are few they are mostly times, and a long step in a time would leave the start's own basin.
    """
    longest = np.abs(step[np.where(step > 0, x > lower, x < upper)]).max(initial=0)
    return math.sqrt(longest / FIRST_MOVE) if FIRST_MOVE < longest < math.inf else 1.0


def _loose(program: Program, x: Array, gradients: Array) -> Indices | None:
    """The variables that are off their bounds, or that at some point were hardly held against them."""
    if program.size < MANY_VARIABLES:
        return None
    pressing = np.where(x <= program.lower, 1, np.where(x >= program.upper, -1, 0)) * gradients
    held = (pressing.min(axis=0) > 0.5 * np.abs(pressing).max(axis=0)) | (program.lower == program.upper)
    return None if held.all() else np.flatnonzero(~held)
