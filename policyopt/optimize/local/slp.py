"""Sequential linear programming in a trust region (Fletcher and Sainz de la Maza 1989).

It takes a descent to the bottom of its basin. Costs that are linear in the controls give bang-bang policies, held in
place by a constraint's rows: a vertex, or nearly one. A penalty method crawls there along a narrow valley, and linear
programs arrive in a dozen steps.
"""

import math
from dataclasses import replace

import numpy as np

from policyopt.integrators.mesh import FIRST_STEPS
from policyopt.optimize.local.descent import Descent, LocalOptions, Termination
from policyopt.optimize.local.simplex import Simplex
from policyopt.optimize.settings import TOLERANCES
from policyopt.problem.arrays import Array, Indices
from policyopt.shooting.base import Evaluation, Point, Program, best_of

NAME = "sequential linear programming"
IN_SIGHT = 0.3  # rows with more room than this are left out of the linear programs
FIRST_RADIUS, LEAST_RADIUS = 0.2, 1e-4
RANKED = 1e-4  # in a race, a step that gains less than this share of the objective ends the descent
OUT_OF_REACH = 0.02  # and so does a pace that would leave it this far behind its rival
MOST_CHARGE = 1e6
MOST_RELEASED = 100  # variables, from their bounds, to mend a small violation
STALLED = 5  # steps, which together gain next to nothing
MOST_REACH = 20.0  # times the radius, for a variable that keeps going the same way
SAMPLED_ROWS, MOST_SAMPLED_ROWS = 30, 240  # of those in sight


def slp(program: Program, descents: list[Descent], options: LocalOptions) -> list[Descent]:
    """The descents after so many more linear programs."""
    with Simplex() as simplex:
        return [one if one.termination.is_final else _Walk(program, one, options, simplex).go() for one in descents]


class _Walk:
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
        recent = estimates[-STALLED - 1 :]
        if len(recent) > STALLED and violation < 1e-5 and np.ptp(recent) < TOLERANCES.negligible * self.scale:
            return Termination.STALLED
        rival = self.options.rival
        if rival is None or len(estimates) < 3 or violation >= 0.02:
            return None
        pace = max(estimates[-3] - estimates[-1], 0) / 2
        is_behind = estimates[-1] - pace * steps_left > rival + OUT_OF_REACH * abs(rival)
        return Termination.OUTPACED if pace < RANKED * self.scale or is_behind else None

    def _estimate(self, here: Point) -> float:
        return float(here.objective + self.scale * self.multipliers.sum() * here.violation)

    def _evaluate(self, x: Array) -> Evaluation:
        at = self.program.evaluate(np.clip(x, self.program.lower, self.program.upper), self.descent.smoothing)
        self.best = best_of([self.best, at.point])
        return at

    def _merit(self, point: Point) -> float:
        return point.objective / self.scale + self.charge * point.violation

    def _step(self, at: Evaluation) -> Evaluation | Termination:
        """A better point, or the reason why there is none."""
        here = at.point
        if not here.is_finite:
            return Termination.NOT_FINITE
        weights = [(1 / self.scale, np.zeros(self.program.rows)), (1 / self.scale, self.multipliers)]
        slope, net_slope = at.gradients(weights)
        rows = self._rows(at.excess)
        jacobian = at.jacobian(rows)
        if not (np.isfinite(slope).all() and np.isfinite(jacobian).all()):
            return Termination.NOT_FINITE
        free = self._free(here, slope, net_slope, jacobian[at.excess[rows] > 0])

        while self.radius >= LEAST_RADIUS:
            offsets = at.excess[rows]
            promised = 0.0
            # The rows curve, so a step that fails is tried again with each row shifted by the error that it showed.
            for attempt in range(3):
                found = self._linear_program(here.x, slope, jacobian, offsets, free)
                if found is None and attempt == 0:
                    return Termination.LINEAR_PROGRAM_FAILED
                if found is None:
                    break
                move, change, multipliers = found
                if attempt == 0:
                    promised = self.charge * here.violation - change
                    self.multipliers = np.zeros(self.program.rows)
                    self.multipliers[rows] = multipliers
                    if promised < TOLERANCES.negligible * min(1.0, 10 * self.radius):
                        return self._at_rest(at)
                trial = self._evaluate(here.x + move)
                gained = (self._merit(here) - self._merit(trial.point)) / promised
                if gained > 0.1:
                    self.radius = min(self.radius * (1.5 if gained > 0.4 else 1.0), 1.0)
                    return trial
                if not trial.point.is_finite:
                    break
                if attempt == 0 and trial.point.violation > 1.5 * trial.excess[rows].max(initial=0) + 1e-6:
                    self.sampled = min(2 * self.sampled, MOST_SAMPLED_ROWS)  # the step slipped between them
                offsets = trial.excess[rows] - jacobian @ move
            self.radius /= 2.5
        return Termination.TRUST_REGION_COLLAPSED

    def _at_rest(self, at: Evaluation) -> Evaluation | Termination:
        """What it means that no step promises anything. A point outside the constraints is tried at a higher charge."""
        if at.point.violation <= TOLERANCES.violation:
            return Termination.STATIONARY
        return at if self.charge < MOST_CHARGE else Termination.INFEASIBLE

    def _free(self, here: Point, slope: Array, net_slope: Array, of_broken_rows: Array) -> Indices:
        """The variables that the linear program may move: all but those that press hard against a bound."""
        program = self.program
        pressing = np.where(here.x <= program.lower, net_slope, np.where(here.x >= program.upper, -net_slope, 0.0))
        free = np.flatnonzero(pressing <= 0.1 * (np.abs(slope) + np.abs(net_slope - slope)))
        if here.violation <= 1e-3:
            return free
        # The multipliers may not yet know which variables can restore the constraints.
        helps = np.abs(of_broken_rows).max(axis=0, initial=0)
        useful = np.flatnonzero(helps > 1e-4)
        cheapest = useful[np.argsort(np.maximum(pressing[useful], 0) / helps[useful], kind="stable")]
        released = min(MOST_RELEASED * max(here.violation / 0.05, 1), program.size)
        return np.union1d(free, cheapest[: len(free) + round(released)])

    def _rows(self, excess: Array) -> Indices:
        """The summits of each path, the rows that held it last time, and a thin sample of the others near the bound."""
        padded = np.pad(excess, 1, constant_values=-np.inf)
        summits = (excess > padded[:-2]) & (excess >= padded[2:])
        direct = self.program.direct
        stride = math.ceil(np.count_nonzero(excess[~direct] > -IN_SIGHT) / self.sampled) or 1
        sample = np.arange(len(excess)) % stride == 0
        holding = (self.multipliers > 0) & (np.abs(excess) < 0.01)
        wanted = summits | sample | holding | direct
        return np.flatnonzero((excess > -IN_SIGHT) & wanted | ((self.program.row_weights == 1) & (excess != -1)))

    def _linear_program(
        self, x: Array, slope: Array, jacobian: Array, offsets: Array, free: Indices
    ) -> tuple[Array, float, Array] | None:
        """The best move, the change in the objective plus the charge that is left after it, and the multipliers."""
        limit = self.radius * self.reach * self.sizes
        lower = np.maximum(self.program.lower - x, -limit)
        upper = np.minimum(self.program.upper - x, limit)
        matrix = np.column_stack([jacobian[:, free], -np.ones(len(offsets))])
        bounds = np.append(lower[free], 0), np.append(upper[free], np.inf)
        found = self.simplex.solve(np.append(slope[free], self.charge), matrix, -offsets, *bounds)
        if found is None:
            return None
        move = np.zeros(len(x))
        move[free] = found.x[:-1]
        return move, found.objective, found.multipliers
