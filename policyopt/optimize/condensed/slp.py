"""Sequential linear programming in a trust region (Fletcher and Sainz de la Maza 1989).

It takes a descent to the bottom of its basin. Costs that are linear in the controls give bang-bang policies, held in
place by a constraint's rows: a vertex, or nearly one. A penalty method crawls there along a narrow valley, and linear
programs arrive in a dozen steps.
"""

import math
from dataclasses import replace

import numpy as np

from policyopt.codegen.jit import LANES, in_every_lane
from policyopt.integrators.mesh import FIRST_STEPS
from policyopt.optimize.condensed.augmented_lagrangian import Descent, Point
from policyopt.optimize.condensed.program import Program
from policyopt.optimize.condensed.simplex import Simplex
from policyopt.problem.arrays import Array, Indices

IN_SIGHT = 0.3  # rows with more room than this are left out of the linear programs
FIRST_RADIUS, LEAST_RADIUS = 0.2, 1e-4
NEGLIGIBLE = 1e-5  # a step that promises less than this share of the objective ends the descent
RANKED = 1e-4  # in a race, so does one that gains less than this
OUT_OF_REACH = 0.02  # or a pace that would leave it this far behind its rival
MET = 1e-4  # an excess that is not worth a higher charge
MOST_CHARGE = 1e6
MOST_RELEASED = 100  # variables, from their bounds, to mend a small breach
STALLED = 5  # steps, which together gain next to nothing
MOST_REACH = 20.0  # times the radius, for a variable that keeps going the same way
SAMPLED_ROWS, MOST_SAMPLED_ROWS = 30, 240  # of those in sight


def settle(
    program: Program, descents: list[Descent], steps: int, least_scale: float, rival: float | None = None
) -> list[Descent]:
    """The descents after so many more linear programs. Against a `rival`, they go only far enough to be ranked."""
    with Simplex() as simplex:
        return [one if one.settled else _Walk(program, one, least_scale, simplex).go(steps, rival) for one in descents]


class _Walk:
    """Minimises the objective plus a charge on the greatest excess, which is raised until the constraints hold."""

    def __init__(self, program: Program, descent: Descent, least_scale: float, simplex: Simplex) -> None:
        self.simplex = simplex
        self.program = program
        self.descent = descent
        self.best = descent.best
        self.scale = max(abs(descent.here.objective), least_scale)
        self.multipliers = descent.multipliers / self.scale
        self.radius = FIRST_RADIUS
        self.charge = 1.0
        sizes = np.concatenate([channel.shape.step_sizes for channel in program.controls.channels])
        # Whatever needs a fine mesh moves fast, so a bold step in a time is then a shorter one.
        sizes = np.where(sizes < 1, sizes * min(FIRST_STEPS / program.mesh.steps, 1), sizes)
        self.sizes = np.append(sizes, np.ones(program.size - len(sizes)))
        self.reach = np.ones(program.size)  # a variable that zigzags is given less of the radius
        self.sampled = SAMPLED_ROWS

    def go(self, steps: int, rival: float | None) -> Descent:
        here, excess = self._evaluate(self.descent.here.x)
        last_move = np.zeros(self.program.size)
        settled = False
        values = []
        for left in reversed(range(steps)):
            self.charge = min(max(2 * self.multipliers.sum(), self.charge / 2, 1.0), MOST_CHARGE)
            found = self._step(here, excess)
            if found is None:
                settled = True
                break
            move = found[0].x - here.x
            turn = np.sign(move * last_move)
            self.reach = np.clip(self.reach * np.select([turn < 0, turn > 0], [0.6, 1.3], 1.0), 0.01, MOST_REACH)
            here, excess = found
            last_move = move
            values.append(self._estimate(here))
            if (
                len(values) > STALLED
                and here.violation < 1e-5
                and np.ptp(values[-STALLED - 1 :]) < NEGLIGIBLE * self.scale
            ):
                settled = True
                break
            if rival is not None and len(values) > 2 and here.violation < 0.02:
                pace = max(values[-3] - values[-1], 0) / 2
                if pace < RANKED * self.scale or values[-1] - pace * left > rival + OUT_OF_REACH * abs(rival):
                    break
        estimated_objective = self._estimate(here)
        multipliers = self.multipliers * self.scale
        estimated_objective = estimated_objective if np.isfinite(estimated_objective) else np.inf
        return replace(
            self.descent,
            here=here,
            best=self.best,
            multipliers=multipliers,
            estimated_objective=estimated_objective,
            settled=settled,
        )

    def _estimate(self, here: Point) -> float:
        return float(here.objective + self.scale * self.multipliers.sum() * here.violation)

    def _evaluate(self, x: Array) -> tuple[Point, Array]:
        x = np.clip(x, self.program.lower, self.program.upper)
        objectives, excess = self.program.evaluate(in_every_lane(x), self.descent.softness)
        point = Point(x, objectives[0], excess[:, 0].max(initial=0))
        self.best = min(self.best, point, key=lambda candidate: candidate.rank)
        return point, excess[:, 0]

    def _merit(self, point: Point) -> float:
        return point.objective / self.scale + self.charge * point.violation

    def _step(self, here: Point, excess: Array) -> tuple[Point, Array] | None:
        """A better point, or None at the bottom. The program must last have been evaluated `here`."""
        program, x = self.program, here.x
        weights = np.zeros((program.rows, LANES))
        weights[:, 1] = self.multipliers
        slope, net_slope = program.gradient(1 / self.scale, weights)[:, :2].T
        rows = self._rows(excess)
        jacobian = program.jacobian(rows)
        if not np.isfinite(slope.sum() + jacobian.sum() + self._merit(here)):
            return None
        pressing = np.where(x <= program.lower, net_slope, np.where(x >= program.upper, -net_slope, 0.0))
        free = np.flatnonzero(pressing <= 0.1 * (np.abs(slope) + np.abs(net_slope - slope)))
        if here.violation > 1e-3:  # the multipliers may not yet know which variables can restore the constraints
            helps = np.abs(jacobian[excess[rows] > 0]).max(axis=0, initial=0)
            cheapest = np.argsort(np.maximum(pressing, 0) / np.maximum(helps, 1e-300), kind="stable")
            cheapest = cheapest[helps[cheapest] > 1e-4]
            free = np.union1d(free, cheapest[: len(free) + round(MOST_RELEASED * max(here.violation / 0.05, 1))])

        while self.radius >= LEAST_RADIUS:
            offsets = excess[rows]
            promised = 0.0
            # The rows curve, so a step that fails is tried again with each row shifted by the error that it showed.
            for attempt in range(3):
                move, change, multipliers = self._linear_program(x, slope, jacobian, offsets, free)
                if attempt == 0:
                    promised = self.charge * here.violation - change
                    self.multipliers = np.zeros(program.rows)
                    self.multipliers[rows] = multipliers
                    if promised < NEGLIGIBLE * min(1.0, 10 * self.radius):
                        outpriced = here.violation > MET and self.charge < MOST_CHARGE
                        return self._evaluate(x) if outpriced else None
                trial, trial_excess = self._evaluate(x + move)
                gained = (self._merit(here) - self._merit(trial)) / promised
                if gained > 0.1:
                    self.radius = min(self.radius * (1.5 if gained > 0.4 else 1.0), 1.0)
                    return trial, trial_excess
                if attempt == 0 and trial.violation > 1.5 * trial_excess[rows].max(initial=0) + 1e-6:
                    self.sampled = min(2 * self.sampled, MOST_SAMPLED_ROWS)  # the step slipped between them
                offsets = trial_excess[rows] - jacobian @ move
                if not np.isfinite(offsets).all():
                    break
            self.radius /= 2.5
        return None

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
    ) -> tuple[Array, float, Array]:
        """The best move, the change in the objective plus the charge that is left after it, and the multipliers."""
        limit = self.radius * self.reach * self.sizes
        lower = np.maximum(self.program.lower - x, -limit)
        upper = np.minimum(self.program.upper - x, limit)
        matrix = np.column_stack([jacobian[:, free], -np.ones(len(offsets))])
        bounds = np.append(lower[free], 0), np.append(upper[free], np.inf)
        found = self.simplex.solve(np.append(slope[free], self.charge), matrix, -offsets, *bounds)
        move = np.zeros(len(x))
        if found is None:
            return move, np.inf, np.zeros(len(offsets))
        move[free] = found.x[:-1]
        return move, found.objective, found.multipliers
