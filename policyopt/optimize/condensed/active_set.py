"""An active-set solve (Nocedal and Wright 2006, chapter 16), which takes a descent to a local optimum by IPOPT.

At an optimum most decisions sit on a bound and most rows are slack. IPOPT is shown the rest, with exact gradients
and a Hessian from their differences. The conditions for optimality are then checked on the whole program; whatever
fails them joins the working set, and IPOPT goes again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from policyopt.codegen.jit import LANES, in_every_lane
from policyopt.optimize.condensed.augmented_lagrangian import Point
from policyopt.optimize.condensed.program import Program
from policyopt.optimize.ipopt import Call, Task, run_ipopt
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.definition import SolverSettings

ROUNDS = 8
NEAR_BOUND = 0.01  # rows with less room than this are in the working set
ROW_TOLERANCE = 1e-6
SLOPE_TOLERANCE = 1e-6  # the share of the objective that a pinned decision may promise across its whole range
HESSIAN_STEP = 1e-7
DEAR_HESSIAN = 1e8  # operations. Such a one is kept up by rank-one updates, for as long as it foresees the gradient
FORESEEN, MOST_UPDATES = 0.3, 8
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


@dataclass(frozen=True, eq=False)
class Polished:
    """Where IPOPT left a descent."""

    point: Point
    multipliers: Array  # of every row, in the objective's units
    converged: bool
    iterations: int
    softness: float = 0.0
    worn_out: bool = False  # it used all the work that it was allowed
    pinned: bool = True  # otherwise other multipliers would do as well
    rougher: tuple["Polished", ...] = ()  # the optima with rounder corners that led to it, the latest first

    @property
    def feasible(self) -> bool:
        return self.point.rank[0] == 0


def polish(
    program: Program,
    x: Array,
    multipliers: Array,
    softness: float,
    scale: float,
    note: Callable[[Point], None],
    settings: SolverSettings,
    allowance: float = WORK,
) -> Polished:
    """The local optimum near x. `scale` is the objective's size, and `note` is told of every point that IPOPT tries."""
    free, rows = np.zeros(program.size, dtype=bool), np.zeros(program.rows, dtype=bool)
    multipliers = multipliers / scale
    converged = False
    iterations = 0
    work = 0.0
    for round_ in range(ROUNDS + 1):
        objectives, excess = program.evaluate(in_every_lane(x), softness)
        point = Point(x, objectives[0], excess[:, 0].max(initial=0))
        slope = program.gradient(1 / scale, in_every_lane(multipliers))[:, 0]
        # How hard each decision presses against its bound: negative if it wants to leave, and 0 if it is on neither.
        pressing = np.where(x <= program.lower, slope, np.where(x >= program.upper, -slope, 0.0))
        loose = ~free & (pressing < -SLOPE_TOLERANCE)
        broken = ~rows & (excess[:, 0] > ROW_TOLERANCE)
        finished = round_ > 0 and not loose.any() and not broken.any()
        stuck = round_ > 1 and not converged
        if finished or stuck or round_ == ROUNDS or work > allowance or point.rank[0] == np.inf:
            return Polished(point, multipliers * scale, converged and finished, iterations, softness, work > allowance)
        free |= loose | ((x > program.lower) & (x < program.upper))
        held = np.flatnonzero(~free)
        free[held[np.argsort(pressing[held], kind="stable")[: 8 + free.sum() // 4]]] = True
        rows |= (excess[:, 0] > -NEAR_BOUND) | (multipliers > 0)
        rows[program.opposite[rows & (program.opposite >= 0)]] = True
        once = rows & ((program.opposite < 0) | (program.opposite > np.arange(program.rows)))  # an equality is one row
        part = _Part(program, x, np.flatnonzero(free), np.flatnonzero(once), softness, scale, note, allowance - work)
        x, multipliers, converged, steps = part.solve(multipliers, slope, settings)
        iterations += steps
        work += part.work
    raise AssertionError("the last round returns")


class _Part:
    """The program with only some decisions free, and only some rows."""

    def __init__(
        self,
        program: Program,
        x: Array,
        free: Indices,
        rows: Indices,
        softness: float,
        scale: float,
        note: Callable[[Point], None],
        allowance: float,
    ) -> None:
        self.program = program
        self.x = x
        self.free = free
        self.rows = rows
        self.softness = softness
        self.scale = scale
        self.note = note
        self.allowance = allowance
        self.work = 0.0
        self._kept: tuple[Array, Array] | None = None  # a point and its Hessian
        self._updates = 0
        self._last: tuple[bytes, float, Array] = (b"", 0.0, np.empty(0))

    def solve(self, multipliers: Array, slope: Array, settings: SolverSettings) -> tuple[Array, Array, bool, int]:
        n = len(self.free)
        m = len(self.rows)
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
        warm = (-slope[self.free], multipliers[self.rows] - is_equality * multipliers[opposite])
        task = Task(*calls, self.x[self.free], (lower, upper), (np.where(is_equality, 0, -np.inf), np.zeros(m)), warm)
        found = run_ipopt(task, OPTIONS, settings, lambda: self.work > self.allowance)
        for call in calls:
            if call.error is not None:
                raise call.error
        y, pull = found.x, found.pull
        # IPOPT ends just inside the bounds that hold a decision; put it on them.
        y = np.where(
            (y - lower < 1e-5) & (-pull > y - lower), lower, np.where((upper - y < 1e-5) & (pull > upper - y), upper, y)
        )
        multipliers = np.zeros(self.program.rows)
        multipliers[self.rows] = np.maximum(found.multipliers, 0)
        multipliers[opposite[is_equality]] = np.maximum(-found.multipliers[is_equality], 0)

        return self._whole(y), multipliers, found.converged, found.iterations

    def _whole(self, y: Array) -> Array:
        x = self.x.copy()
        x[self.free] = y
        return x

    def _values(self, y: Array) -> list[Array | float]:
        if self._last[0] != y.tobytes():
            x = self._whole(y)
            objectives, excess = self.program.evaluate(in_every_lane(x), self.softness)
            self.work += self.program.operations
            self.note(Point(x, objectives[0], excess[:, 0].max(initial=0)))
            self._last = (y.tobytes(), objectives[0] / self.scale, excess[self.rows, 0])
        return list(self._last[1:])

    def _gradient(self, y: Array, _: Array) -> list[Array | float]:
        objective = self._values(y)[0]
        return [objective, self.program.gradient(1 / self.scale, np.zeros((self.program.rows, LANES)))[self.free, 0]]

    def _jacobian(self, y: Array, _: Array) -> list[Array | float]:
        excess = self._values(y)[1]
        self.work += self.program.operations * min(len(self.rows), self.program.size) / LANES
        return [excess, self.program.jacobian(self.rows)[:, self.free].ravel(order="F")]

    def _hessian(self, y: Array, _: Array, objective_weight: Array, row_weights: Array) -> list[Array | float]:
        is_dear = len(y) * self.program.operations > DEAR_HESSIAN and objective_weight[0] == 1
        weights = np.zeros((self.program.rows, LANES))
        weights[self.rows] = row_weights[:, None]
        gradients = partial(self._gradients, objective_weight[0], weights)
        hessian = self._updated(y, gradients) if is_dear else None
        self._updates = 0 if hessian is None else self._updates + 1
        if hessian is None:
            nudges = np.where(y > 0.5, -HESSIAN_STEP, HESSIAN_STEP)  # inwards, since the model may be undefined outside
            found = gradients(np.vstack([y, y + np.diag(nudges)]))
            hessian = (found[1:] - found[0]) / nudges[:, None]
            hessian = (hessian + hessian.T) / 2
        self._kept = (y, hessian) if is_dear else None
        return [hessian[np.tril_indices(len(y))]]

    def _updated(self, y: Array, gradients: Callable[[Array], Array]) -> Array | None:
        """The last Hessian after a symmetric rank-one update (SR1). None if it is too far out."""
        if self._kept is None or self._updates == MOST_UPDATES:
            return None
        earlier, hessian = self._kept
        step = y - earlier
        change = np.diff(gradients(np.array([earlier, y])), axis=0)[0]
        miss = change - hessian @ step
        if not np.linalg.norm(miss) <= FORESEEN * np.linalg.norm(change):
            return None
        is_sound = abs(miss @ step) > 1e-3 * np.linalg.norm(miss) * np.linalg.norm(step)
        return hessian + np.outer(miss, miss) / (miss @ step) if is_sound else hessian

    def _gradients(self, objective_weight: float, weights: Array, points: Array) -> Array:
        """The Lagrangian's, with a row for each point."""
        padded = np.vstack([points, *[points[0]] * (-len(points) % LANES)])
        gradients: list[Array] = []
        for batch in padded.reshape(-1, LANES, points.shape[1]):
            self.program.evaluate(np.column_stack([self._whole(point) for point in batch]), self.softness)
            gradients.extend(self.program.gradient(objective_weight / self.scale, weights)[self.free].T)
            self.work += 3 * self.program.operations
        self._last = (b"", *self._last[1:])
        return np.array(gradients[: len(points)])
