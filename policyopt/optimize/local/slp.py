"""Sequential linear programming in a trust region (Fletcher and Sainz de la Maza 1989).

It takes a descent to the bottom of its basin. Costs that are linear in the controls give bang-bang policies, held in
place by a constraint's rows: a vertex, or nearly one. A penalty method moves there slowly along a narrow valley, and
linear programs arrive in a dozen steps.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from policyopt.integrators.mesh import FIRST_STEPS
from policyopt.optimize.local.bundle import Bundle
from policyopt.optimize.local.descent import Descent, LocalOptions, Termination
from policyopt.optimize.local.simplex import Simplex
from policyopt.optimize.settings import TOLERANCES
from policyopt.problem.arrays import Array, Indices
from policyopt.shooting.base import Evaluation, Point, Program, best_of
from policyopt.shooting.order import TIED, Neighbours

NAME = "sequential linear programming"
NEARLY_ACTIVE = 0.3  # rows with more room than this are left out of the linear programs
FIRST_RADIUS, LEAST_RADIUS = 0.2, 1e-4
KINK_RADIUS = 0.01  # within which cutting planes may show that a point is stationary
NULL_STEPS = 20  # in a row, which show that the point is on a kink
MOST_NULL_STEPS = 60  # in a row, after which the trust region shrinks
LEAST_GAIN_FOR_RANKING = 1e-4  # with a rival, a step that gains less than this share of the objective ends the descent
MOST_BEHIND_RIVAL = 0.02  # and so does a pace that would leave it this far behind its rival
MOST_CHARGE = 1e6
MOST_RELEASED = 100  # variables, from their bounds, to remove a small violation
STALL_STEPS = 5  # steps, which together gain next to nothing
MOST_REACH = 20.0  # times the radius, for a variable that keeps going the same way
MOST_SWAPS = 2  # other orders of tied jumps, in which a point must be stationary too
ORDER_SCALE = 1e3  # of the order's rows, which HiGHS would otherwise keep only to 1e-7 of the run
SAMPLED_ROWS, MOST_SAMPLED_ROWS = 30, 240  # of the nearly active rows


def slp(program: Program, descents: list[Descent], options: LocalOptions) -> list[Descent]:
    """The descents after so many more linear programs."""
    with Simplex() as simplex:
        return [
            one if one.termination.is_final else _TrustRegion(program, one, options, simplex).go() for one in descents
        ]


@dataclass(frozen=True, eq=False)
class _Model:
    """A program's gradients at a point, for some of its rows."""

    at: Evaluation
    gradient: Array  # of the objective
    rows_gradient: Array  # of all the rows, weighted by their multipliers
    rows: Indices
    jacobian: Array
    free: Indices  # the variables that may move
    neighbours: Neighbours


@dataclass(frozen=True, eq=False)
class _Step:
    """The solution of one linear program."""

    move: Array
    change: float  # in the objective, plus the charge that is left
    multipliers: Array
    is_cut: bool  # a plane of the bundle holds it back
    meeting: Neighbours  # the jumps that hold it back


class _TrustRegion:
    """Minimises the objective plus a charge on the greatest excess, which is raised until the constraints hold."""

    def __init__(self, program: Program, descent: Descent, options: LocalOptions, simplex: Simplex) -> None:
        self.simplex = simplex
        self.program = program
        self.descent = descent
        self.options = options
        self.best = descent.best
        self.scale = descent.scale(options.least_scale)
        self.multipliers = descent.multipliers / self.scale
        self.radius = FIRST_RADIUS
        self.charge = 1.0
        sizes = np.concatenate([channel.shape.step_sizes for channel in program.controls.channels])
        # Whatever needs a fine mesh moves fast, so a bold step in a time is then a shorter one.
        sizes = np.where(sizes < 1, sizes * min(FIRST_STEPS / program.mesh.steps, 1), sizes)
        self.sizes = np.append(sizes, np.ones(program.size - len(sizes)))
        self.reach = np.ones(program.size)  # a variable that zigzags is given less of the radius
        self.sampled = SAMPLED_ROWS
        self.bundle = Bundle(self.scale)
        self.keeps_order = False  # at first only tied jumps are kept from passing one another
        self.swaps = 0

    def go(self) -> Descent:
        at = self._evaluate(self.descent.here.x)
        last_move = np.zeros(self.program.size)
        termination = Termination.ITERATION_LIMIT
        estimates: list[float] = []
        for left in reversed(range(self.options.iterations)):
            self.charge = min(max(2 * self.multipliers.sum(), self.charge / 2, 1.0), MOST_CHARGE)
            found = self._step(at)
            if isinstance(found, Termination):
                termination = found
                break
            move = found.point.x - at.point.x
            turn = np.sign(move * last_move)
            self.reach = np.clip(self.reach * np.select([turn < 0, turn > 0], [0.6, 1.3], 1.0), 0.01, MOST_REACH)
            at, last_move = found, move
            estimates.append(self._estimate(at.point))
            if slow := self._too_slow(estimates, at.point.violation, left):
                termination = slow
                break
        return replace(
            self.descent,
            here=at.point,
            best=self.best,
            multipliers=self.multipliers * self.scale,
            estimate=self._estimate(at.point) if at.point.is_finite else math.inf,
            termination=termination,
            solver=NAME,
        )

    def _too_slow(self, estimates: list[float], violation: float, steps_left: int) -> Termination | None:
        if self.options.confirms:
            return None
        recent = estimates[-STALL_STEPS - 1 :]
        if len(recent) > STALL_STEPS and violation < 1e-5 and np.ptp(recent) < TOLERANCES.negligible * self.scale:
            return Termination.STALLED
        rival = self.options.rival
        if rival is None or len(estimates) < 3 or violation >= 0.02:
            return None
        pace = max(estimates[-3] - estimates[-1], 0) / 2
        is_behind = estimates[-1] - pace * steps_left > rival + MOST_BEHIND_RIVAL * abs(rival)
        return Termination.OUTPACED if pace < LEAST_GAIN_FOR_RANKING * self.scale or is_behind else None

    def _estimate(self, here: Point) -> float:
        return float(here.objective + self.scale * self.multipliers.sum() * here.violation)

    def _evaluate(self, x: Array) -> Evaluation:
        at = self.program.evaluate(np.clip(x, self.program.lower, self.program.upper), self.descent.smoothing)
        self.best = best_of([self.best, at.point])
        if not at.point.is_finite:
            self.descent = replace(self.descent, diverged=at.point.x)
        return at

    def _merit(self, point: Point) -> float:
        return point.objective / self.scale + self.charge * point.violation

    def _step(self, at: Evaluation) -> Evaluation | Termination:
        """A better point, or the reason why there is none."""
        here = at.point
        if not here.is_finite:
            return Termination.NOT_FINITE
        weights = [(1 / self.scale, np.zeros(self.program.rows)), (1 / self.scale, self.multipliers)]
        gradient, lagrangian_gradient = at.gradients(weights)
        rows = self._rows(at.excess)
        jacobian = at.jacobian(rows)
        if not (np.isfinite(gradient).all() and np.isfinite(jacobian).all()):
            return Termination.NOT_FINITE
        free = self.descent.movable(self._free(here, gradient, lagrangian_gradient, jacobian[at.excess[rows] > 0]))

        model = _Model(
            at, gradient, lagrangian_gradient - gradient, rows, jacobian, free, self.program.order.neighbours(here.x)
        )
        null_steps = 0
        while self.radius >= LEAST_RADIUS:
            step = self._linear_program(model, at.excess[rows])
            if step is None:
                return Termination.LINEAR_PROGRAM_FAILED
            if self._is_undercharged(here, step):
                self.charge = min(4 * self.charge, MOST_CHARGE)
                continue
            self.multipliers = np.zeros(self.program.rows)
            self.multipliers[rows] = step.multipliers
            promised = self.charge * here.violation - step.change
            is_near = self.radius <= KINK_RADIUS
            is_on_a_kink = null_steps >= NULL_STEPS and here.violation <= TOLERANCES.violation
            if is_on_a_kink and -step.change < TOLERANCES.on_a_kink * self.radius / KINK_RADIUS:
                return Termination.STATIONARY
            full_radius = KINK_RADIUS if self.options.confirms else FIRST_RADIUS / 2
            if promised < TOLERANCES.negligible * min(1.0, self.radius / full_radius):
                if is_near or not step.is_cut:
                    return self._without_a_step(at, step.meeting)
            else:
                trial, is_better = self._tried(model, step, promised)
                if is_better:
                    self.swaps = 0
                    return trial
                if (
                    not self.keeps_order
                    and (model.neighbours.gaps + model.neighbours.jacobian @ step.move < -TIED).any()
                ):
                    self.keeps_order = True
                    continue
                if self.options.confirms and trial.point.is_finite:
                    self.bundle.add(trial, self.multipliers)
                    if is_near:
                        null_steps += 1
                    if null_steps % MOST_NULL_STEPS:
                        continue
            self.radius /= 2.5
        return Termination.TRUST_REGION_COLLAPSED

    def _is_undercharged(self, here: Point, step: _Step) -> bool:
        """Whether a step would pay the charge to leave the constraints, from a feasible point that is to be confirmed.

        It might come back in another basin. This is the steering rule of Byrd, Nocedal and Waltz (2008).
        """
        pays = step.multipliers.sum() > 0.99 * self.charge
        return self.options.confirms and here.feasible and pays and self.charge < MOST_CHARGE

    def _tried(self, model: _Model, step: _Step, promised: float) -> tuple[Evaluation, bool]:
        """Where a move leads, and whether that gains enough of what it promised.

        The rows curve, so one that fails is tried again with each row shifted by the error that it showed.
        """
        here, rows = model.at.point, model.rows
        for corrections in range(3):
            trial = self._evaluate(self._swapped(here.x + step.move, step.meeting))
            gained = (self._merit(here) - self._merit(trial.point)) / promised
            if gained > 0.1:
                self.radius = min(self.radius * (1.5 if gained > 0.4 else 1.0), 1.0)
                return trial, True
            if not trial.point.is_finite or not trial.point.violation or corrections == 2:
                break
            rise = (trial.point.objective - here.objective) / self.scale
            if self.options.confirms and rise + self.multipliers @ (trial.excess - model.at.excess) > promised:
                break  # the Lagrangian has risen, so the rows' curvature is not to blame
            if not corrections and trial.point.violation > 1.5 * trial.excess[rows].max(initial=0) + 1e-6:
                self.sampled = min(2 * self.sampled, MOST_SAMPLED_ROWS)  # the step slipped between them
            if (again := self._linear_program(model, trial.excess[rows] - model.jacobian @ step.move)) is None:
                break
            step = again
        return trial, False

    def _swapped(self, x: Array, meeting: Neighbours) -> Array:
        """The point with the jumps that have met in their other order, where the next gradient is then taken."""
        return self.program.order.swapped(x, meeting, self.program.lower, self.program.upper)

    def _without_a_step(self, at: Evaluation, meeting: Neighbours) -> Evaluation | Termination:
        """Decide what to do when no step predicts a gain. An infeasible point is tried again at a higher charge."""
        if at.point.violation > TOLERANCES.violation:
            return at if self.charge < MOST_CHARGE else Termination.INFEASIBLE
        tied = meeting.only(meeting.tied)
        if tied.may_cross.any() and self.swaps < MOST_SWAPS:
            self.swaps += 1
            return self._evaluate(self._swapped(at.point.x, tied))
        return Termination.STATIONARY

    def _free(self, here: Point, gradient: Array, lagrangian_gradient: Array, of_violated_rows: Array) -> Indices:
        """The variables that the linear program may move: all but those that press hard against a bound."""
        program = self.program
        pressing = np.where(
            here.x <= program.lower, lagrangian_gradient, np.where(here.x >= program.upper, -lagrangian_gradient, 0.0)
        )
        free = np.flatnonzero(pressing <= 0.1 * (np.abs(gradient) + np.abs(lagrangian_gradient - gradient)))
        if here.violation <= 1e-3:
            return free
        # The multipliers may not yet know which variables can restore the constraints.
        helps = np.abs(of_violated_rows).max(axis=0, initial=0)
        useful = np.flatnonzero(helps > 1e-4)
        cheapest = useful[np.argsort(np.maximum(pressing[useful], 0) / helps[useful], kind="stable")]
        released = min(MOST_RELEASED * max(here.violation / 0.05, 1), program.size)
        return np.union1d(free, cheapest[: len(free) + round(released)])

    def _rows(self, excess: Array) -> Indices:
        """The rows to use: each path's peaks, those that were active last time, and a sample of the nearly active."""
        padded = np.pad(excess, 1, constant_values=-np.inf)
        peaks = (excess > padded[:-2]) & (excess >= padded[2:])
        direct = self.program.direct
        stride = math.ceil(np.count_nonzero(excess[~direct] > -NEARLY_ACTIVE) / self.sampled) or 1
        sample = np.arange(len(excess)) % stride == 0
        holding = (self.multipliers > 0) & (np.abs(excess) < 0.01)
        wanted = peaks | sample | holding | direct
        return np.flatnonzero((excess > -NEARLY_ACTIVE) & wanted | ((self.program.row_weights >= 1) & (excess != -1)))

    def _linear_program(self, model: _Model, offsets: Array) -> _Step | None:
        """The best move within the trust region, where the rows now have these values. None if HiGHS fails."""
        x, free = model.at.point.x, model.free
        region = self.radius * self.reach * self.sizes
        lower = np.maximum(self.program.lower - x, -region)[free]
        upper = np.minimum(self.program.upper - x, region)[free]
        planes, errors = self.bundle.near(model.at, region, model.rows_gradient)
        pairs = model.neighbours
        is_in_reach = pairs.gaps < np.abs(pairs.jacobian) @ region
        pairs = pairs.only(pairs.tied | (is_in_reach & (self.keeps_order | ~pairs.may_cross)))
        # After the moves come the greatest excess, and how far the highest plane lies above this point's own.
        ends = np.cumsum([len(offsets), len(errors), len(pairs.gaps)])
        matrix = np.zeros((ends[2], len(free) + 2))
        matrix[:, :-2] = np.vstack([model.jacobian, planes - model.gradient, -ORDER_SCALE * pairs.jacobian])[:, free]
        matrix[: ends[0], -2] = matrix[ends[0] : ends[1], -1] = -1
        costs = np.append(model.gradient[free], [self.charge, 1])
        bounds = np.append(lower, [0, 0]), np.append(upper, [np.inf, np.inf])
        found = self.simplex.solve(costs, matrix, np.concatenate([-offsets, errors, ORDER_SCALE * pairs.gaps]), *bounds)
        if found is None:
            return None
        move = np.zeros(len(x))
        move[free] = found.x[:-2]
        of_rows, of_planes, of_pairs = np.split(found.multipliers, ends[:2])
        return _Step(move, found.objective, of_rows, bool(of_planes.any()), pairs.only(of_pairs > 0))
