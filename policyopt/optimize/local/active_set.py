"""An active-set solve (Nocedal and Wright 2006, chapter 16), which takes a descent to a local optimum by IPOPT.

At an optimum most decisions sit on a bound and most rows are slack. IPOPT is shown the rest, with exact gradients
and a Hessian from their differences. The conditions for optimality are then checked on the whole program; whatever
fails them joins the working set, and IPOPT goes again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np
from scipy.linalg import orth

from policyopt.optimize.ipopt import Call, Solution, Task, run_ipopt
from policyopt.optimize.local.descent import Descent, Termination
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.definition import SolverSettings
from policyopt.shooting.base import Evaluation, Point, Program, best_of

NAME = "IPOPT"
ROUNDS = 8
NEARLY_ACTIVE = 0.01  # rows with less room than this are in the working set
ROW_TOLERANCE = 1e-6
GRADIENT_TOLERANCE = 1e-6  # the share of the objective that a fixed decision may save over its whole range
HESSIAN_STEP = 1e-7
EXPENSIVE_HESSIAN = 1e8  # operations, beyond which a Hessian is kept up by rank-one updates
MOST_UPDATES = 15  # after which it is differenced again
WORK = 4e10
"""IPOPT stops after about this many of the step's operations, in each lane. A count, unlike a clock, is repeatable."""

OPTIONS = {
    "tol": 1e-8,
    "constr_viol_tol": ROW_TOLERANCE,
    "acceptable_tol": 1e-5,
    "acceptable_iter": 5,
    "acceptable_constr_viol_tol": 1e-5,
    "max_iter": 200,
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,
    # The point is already close, so IPOPT must not begin by pushing it deep inside its bounds.
    "mu_init": 1e-6,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-4,
    "warm_start_slack_bound_push": 1e-4,
    "warm_start_mult_bound_push": 1e-6,
}


@dataclass(frozen=True)
class ActiveSetOptions:
    """What the active-set solve is asked for."""

    scale: float  # of the objective
    settings: SolverSettings
    work: float = WORK


def active_set(program: Program, descent: Descent, options: ActiveSetOptions) -> Descent:
    """The local optimum near a descent's point."""
    free = np.zeros(program.size, dtype=bool)
    rows = np.zeros(program.rows, dtype=bool)
    x = descent.here.x
    best = descent.best
    multipliers = descent.multipliers / options.scale
    termination = Termination.NOT_RUN  # of IPOPT's latest run
    iterations = 0
    work = 0.0
    for round_ in range(ROUNDS + 1):
        at = program.evaluate(x, descent.smoothing)
        gradient = at.gradient(1 / options.scale, multipliers)
        if not (at.point.is_finite and np.isfinite(gradient).all()):
            termination = Termination.NOT_FINITE
            break
        # How hard each decision presses against its bound: negative if it wants to leave, and 0 if it is on neither.
        pressing = np.where(x <= program.lower, gradient, np.where(x >= program.upper, -gradient, 0.0))
        loose = ~free & (pressing < -GRADIENT_TOLERANCE)
        is_whole = round_ > 0 and not loose.any() and not (~rows & (at.excess > ROW_TOLERANCE)).any()
        if termination is Termination.STATIONARY and is_whole:
            break
        if work > options.work:
            termination = Termination.WORK_LIMIT
            break
        if termination is not Termination.STATIONARY and (is_whole or round_ > 1):
            break
        if round_ == ROUNDS:
            termination = Termination.ITERATION_LIMIT
            break
        free |= loose | ((x > program.lower) & (x < program.upper))
        held = np.flatnonzero(~free)
        free[held[np.argsort(pressing[held], kind="stable")[: 8 + free.sum() // 4]]] = True
        rows |= (at.excess > -NEARLY_ACTIVE) | (multipliers > 0)
        rows[program.opposite[rows & (program.opposite >= 0)]] = True
        once = rows & ((program.opposite < 0) | (program.opposite > np.arange(program.rows)))  # an equality is one row
        part = _Part(at, np.flatnonzero(free), np.flatnonzero(once), replace(options, work=options.work - work))
        found = part.solve(multipliers, gradient)
        x, multipliers, termination = found.x, found.multipliers, found.termination
        best = best_of([best, part.best])
        iterations += found.iterations
        work += part.work
    return replace(
        descent,
        here=at.point,
        best=best,
        multipliers=multipliers * options.scale,
        estimate=at.point.objective,
        termination=termination,
        solver=NAME,
        iterations=iterations,
    )


class _Part:
    """The program with only some decisions free, and only some rows.

    Jumps that are tied stay so. Equalities hold them, and each point and each gradient is projected along the kink.
    """

    def __init__(self, at: Evaluation, free: Indices, rows: Indices, options: ActiveSetOptions) -> None:
        self.program = at.program
        self.x = at.point.x
        self.free = free
        self.rows = rows
        self.options = options
        self.scale = options.scale
        self.best: Point = at.point
        self.work = 0.0
        self._latest = at
        pairs = self.program.order.neighbours(self.x)
        self._pairs = pairs.only(pairs.tied)
        across = self._pairs.jacobian[:, free]
        self._ties = orth(across.T).T if across.any() else np.empty((0, len(free)))
        self._kept: tuple[Array, Array] | None = None  # a point and its Hessian
        self._updates = 0

    def solve(self, multipliers: Array, gradient: Array) -> Solution:
        """IPOPT's solution, in terms of the whole program."""
        n = len(self.free)
        m = len(self.rows) + len(self._ties)
        dense = ca.Sparsity.dense
        point, none, one, rows = dense(n, 1), dense(0, 1), dense(1, 1), dense(m, 1)
        calls = (
            Call("values", [point], [one, rows], self._values),
            Call("grad_f", [point, none], [one, point], self._gradient),
            Call("jac_g", [point, none], [rows, dense(m, n)], self._jacobian),
            Call("hess_lag", [point, none, one, rows], [ca.Sparsity.upper(n)], self._hessian),
        )
        lower, upper = self.program.lower[self.free], self.program.upper[self.free]
        opposite = self.program.opposite[self.rows]
        is_equality = opposite >= 0
        on_rows = multipliers[self.rows] - is_equality * multipliers[opposite]
        warm = (-self._along(gradient), np.pad(on_rows, (0, len(self._ties))))
        least = np.pad(np.where(is_equality, 0, -np.inf), (0, len(self._ties)))
        task = Task(*calls, self.x[self.free], (lower, upper), (least, np.zeros(m)), warm)
        found = run_ipopt(task, OPTIONS, self.options.settings, lambda: self.work > self.options.work)
        for call in calls:
            if call.error is not None:
                raise call.error
        y, bound_multipliers = found.x, found.bound_multipliers
        # IPOPT ends just inside the bounds that hold a decision; put it on them.
        on_lower = (y - lower < 1e-5) & (-bound_multipliers > y - lower)
        on_upper = (upper - y < 1e-5) & (bound_multipliers > upper - y)
        y = np.select([on_lower, on_upper], [lower, upper], y)
        on_rows = found.multipliers[: len(self.rows)]
        multipliers = np.zeros(self.program.rows)
        multipliers[self.rows] = np.maximum(on_rows, 0)
        multipliers[opposite[is_equality]] = np.maximum(-on_rows[is_equality], 0)
        x = self.x.copy()
        x[self.free] = y
        x = self.program.order.swapped(x, self._pairs, self.program.lower, self.program.upper)
        return replace(found, x=x, multipliers=multipliers)

    def _whole(self, y: Array) -> Array:
        x = self.x.copy()
        x[self.free] = y - self._apart(y) @ self._ties
        return x

    def _apart(self, y: Array) -> Array:
        """How far a point is from the kink, in each direction across it."""
        return self._ties @ (y - self.x[self.free])

    def _along(self, gradients: Array) -> Array:
        """Gradients in the whole program's variables, as those in the free ones along the kink."""
        own = gradients[..., self.free]
        return own - own @ self._ties.T @ self._ties

    def _at(self, y: Array) -> Evaluation:
        if not np.array_equal(self._latest.point.x, x := self._whole(y)):
            self._latest = self.program.evaluate(x, self._latest.smoothing)
            self.work += self.program.operations
            self.best = best_of([self.best, self._latest.point])
        return self._latest

    def _values(self, y: Array) -> list[Array | float]:
        at = self._at(y)
        return [at.point.objective / self.scale, np.append(at.excess[self.rows], self._apart(y))]

    def _gradient(self, y: Array, _: Array) -> list[Array | float]:
        at = self._at(y)
        return [at.point.objective / self.scale, self._along(at.gradient(1 / self.scale, np.zeros(self.program.rows)))]

    def _jacobian(self, y: Array, _: Array) -> list[Array | float]:
        self.work += self.program.operations * min(len(self.rows), self.program.size) / self.program.width
        jacobian = np.vstack([self._along(self._at(y).jacobian(self.rows)), self._ties])
        return [self._values(y)[1], jacobian.ravel(order="F")]

    def _hessian(self, y: Array, _: Array, objective_weight: Array, row_weights: Array) -> list[Array | float]:
        is_expensive = len(y) * self.program.operations > EXPENSIVE_HESSIAN and objective_weight[0] == 1
        weights = np.zeros(self.program.rows)
        weights[self.rows] = row_weights[: len(self.rows)]
        gradients = partial(self._gradients, objective_weight[0], weights)
        hessian = self._updated(y, gradients) if is_expensive else None
        self._updates = 0 if hessian is None else self._updates + 1
        if hessian is None:
            steps = np.where(y > 0.5, -HESSIAN_STEP, HESSIAN_STEP)  # inwards, since the model may be undefined outside
            found = gradients(np.vstack([y, y + np.diag(steps)]))
            hessian = (found[1:] - found[0]) / steps[:, None]
            hessian = (hessian + hessian.T) / 2
        self._kept = (y, hessian) if is_expensive else None
        return [hessian[np.tril_indices(len(y))]]

    def _updated(self, y: Array, gradients: Callable[[Array], Array]) -> Array | None:
        """The last Hessian after a symmetric rank-one update (SR1). None if it is time for a new one."""
        if self._kept is None or self._updates == MOST_UPDATES:
            return None
        earlier, hessian = self._kept
        step = y - earlier
        change = np.diff(gradients(np.array([earlier, y])), axis=0)[0]
        miss = change - hessian @ step
        if not np.isfinite(miss).all():
            return None
        is_sound = abs(miss @ step) > 1e-3 * np.linalg.norm(miss) * np.linalg.norm(step)
        return hessian + np.outer(miss, miss) / (miss @ step) if is_sound else hessian

    def _gradients(self, objective_weight: float, weights: Array, points: Array) -> Array:
        """The Lagrangian's, with a row for each point."""
        whole = [self._whole(point) for point in points]
        self.work += 3 * self.program.operations * len(self.program.batches(whole))
        return self._along(
            self.program.gradients(whole, self._latest.smoothing, objective_weight / self.scale, weights)
        )
