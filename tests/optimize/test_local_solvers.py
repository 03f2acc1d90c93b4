"""Each local solver, on small programs with known answers, and on each way of failing."""

from dataclasses import replace
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

from policyopt.jobs import Jobs
from policyopt.optimize.local.active_set import ActiveSetOptions, active_set
from policyopt.optimize.local.augmented_lagrangian import augmented_lagrangian
from policyopt.optimize.local.descent import WARM_PENALTY, Descent, LocalOptions, Termination
from policyopt.optimize.local.runner import Incumbent, Runner
from policyopt.optimize.local.simplex import Simplex
from policyopt.optimize.local.slp import slp
from policyopt.optimize.refine import smoothing
from policyopt.optimize.refine.refinement import Refinement, RefineOptions
from policyopt.problem.definition import SolverSettings
from policyopt.progress import Progress
from policyopt.shooting.base import Program
from policyopt.shooting.order import Neighbours


class Formula(Program):
    """A program on the unit box, from formulas. With a `tilt`, its gradient is wrong by that much."""

    width, operations, has_smoothing = 2, 10, False
    mesh = SimpleNamespace(steps=1)
    with_controls = multipliers = corrected = ending_at = None
    order = SimpleNamespace(count=0, neighbours=lambda x: Neighbours.none(len(x)), swapped=lambda x, *_: x)

    def __init__(self, size, objective, rows=lambda x: [], tilt=0.0):
        x = ca.SX.sym("x", size)
        both = ca.vertcat(objective(x), *rows(x))
        self.function = ca.Function("both", [x], [both, ca.jacobian(both, x)])
        self.tilt = tilt
        self.lower, self.upper = np.zeros(size), np.ones(size)
        count = both.numel() - 1
        self.row_weights, self.opposite = np.ones(count), np.full(count, -1)
        self.constraint_rows, self.direct = np.ones(count, dtype=bool), np.zeros(count, dtype=bool)
        shape = SimpleNamespace(step_sizes=np.ones(size))
        self.controls = SimpleNamespace(size=size, channels=[SimpleNamespace(shape=shape)])

    def completed(self, z):
        return z

    def sweep(self, x, smoothing, on_peaks=False):
        found = [self.function(column) for column in x.T]
        values = np.column_stack([value.full().ravel() for value, _ in found])
        slopes = np.array([slope.full() for _, slope in found])
        slopes[:, 0] += self.tilt
        return SimpleNamespace(
            x=x,
            objective=values[0],
            excess=values[1:],
            residual=np.zeros(self.width),
            gradient=lambda own, rows: np.einsum("rl,lrx->xl", np.vstack([own, rows]), slopes),
            jacobian=lambda rows: slopes[0, 1:][rows],
        )


def warm(program, start):
    return Descent.warm(program.point(np.array(start, dtype=float)), np.zeros(program.rows))


def by_slp(program, start, iterations=100, **keys):
    return slp(program, [warm(program, start)], LocalOptions(iterations, **({"confirms": True} | keys)))[0]


def by_lagrangian(program, start, iterations=40):
    descent = Descent.cold(program, program.point(np.array(start, dtype=float)), WARM_PENALTY)
    return augmented_lagrangian(program, [descent], LocalOptions(iterations))[0]


def by_ipopt(program, start, work=1e9, **options):
    return active_set(program, warm(program, start), ActiveSetOptions(1.0, SolverSettings(options=options), work))


def valley(x):
    return 1 + 100 * (x[1] - x[0] ** 2) ** 2 + (0.8 - x[0]) ** 2


SOLVERS = pytest.mark.parametrize("solver", [by_slp, by_lagrangian, by_ipopt])
KNOWN = {  # the objective, the rows, the optimum, its value and its multipliers
    "inside": (lambda x: 1 + (x[0] - 0.3) ** 2 + 2 * (x[1] - 0.6) ** 2, lambda x: [], [0.3, 0.6], 1, []),
    "on bounds": (lambda x: 2 + x[0] - x[1], lambda x: [], [0, 1], 1, []),
    "a vertex": (
        lambda x: 3 - x[0] - x[1],
        lambda x: [2 * x[0] + x[1] - 1.5, x[0] + 2 * x[1] - 1.5],
        [0.5, 0.5],
        2,
        [1 / 3, 1 / 3],
    ),
    "on a circle": (lambda x: 3 - 3 * x[0] / 5 - 4 * x[1] / 5, lambda x: [ca.sumsqr(x) - 1], [0.6, 0.8], 2, [0.5]),
}


@SOLVERS
@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("start", [[0.1, 0.2], [0.95, 0.9]])
def test_a_known_optimum_is_reached_and_called_stationary(solver, name, start):
    objective, rows, optimum, value, multipliers = KNOWN[name]
    found = solver(Formula(2, objective, rows), start)
    assert found.termination is Termination.STATIONARY and found.solver
    assert found.here.objective == pytest.approx(value, rel=1e-4) and found.here.violation < 1e-4
    assert found.here.x == pytest.approx(optimum, abs=0.01)
    assert found.multipliers == pytest.approx(multipliers, rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_cutting_planes_follow_a_kink_to_its_lowest_point(seed):
    random = np.random.default_rng(seed)
    lowest, turn = random.uniform(0.2, 0.8, 5), np.linalg.qr(random.normal(size=(5, 5)))[0]
    program = Formula(5, lambda x: 1 + ca.norm_1(ca.DM(turn) @ (x - lowest) * ca.DM([3, 3, 1, 1, 0.2])))
    found = by_slp(program, random.random(5), 300)
    assert found.termination is Termination.STATIONARY
    assert found.here.objective == pytest.approx(1, abs=2e-4)


@SOLVERS
@pytest.mark.parametrize("objective", [lambda x: ca.log(x[0] - 2), lambda x: ca.sqrt(x[0]) - x[1]])
def test_a_value_or_a_gradient_that_is_no_number_is_not_convergence(solver, objective):
    assert solver(Formula(2, objective), [0, 0.5]).termination is Termination.NOT_FINITE


@SOLVERS
def test_a_region_with_no_value_is_stepped_back_from(solver):
    found = solver(Formula(1, lambda x: 2 - 10 * x - ca.log(0.6 - x) + 5), [0.1])
    assert found.termination is Termination.STATIONARY
    assert found.here.x == pytest.approx([0.5], abs=1e-3)


@SOLVERS
def test_constraints_that_cannot_be_met_are_not_convergence(solver):
    found = solver(Formula(2, lambda x: 1 + x[0], lambda x: [2.5 - x[0] - x[1]]), [0.5, 0.5])
    assert found.termination is (Termination.ITERATION_LIMIT if solver is by_lagrangian else Termination.INFEASIBLE)
    assert found.here.violation == pytest.approx(0.5, abs=1e-3)


def test_a_gradient_that_misleads_is_not_convergence():
    program = Formula(2, lambda x: 1 + x[0] + x[1], tilt=-2.0)
    assert by_slp(program, [0.5, 0.5], confirms=False).termination is Termination.TRUST_REGION_COLLAPSED
    assert by_slp(program, [0.5, 0.5]).termination is Termination.TRUST_REGION_COLLAPSED
    assert by_lagrangian(program, [0.5, 0.5]).termination is Termination.STALLED


def test_a_failed_linear_program_is_not_convergence(monkeypatch):
    monkeypatch.setattr(Simplex, "solve", lambda *_: None)
    assert by_slp(Formula(2, valley), [0.1, 0.9]).termination is Termination.LINEAR_PROGRAM_FAILED


def test_limits_on_the_work_are_not_convergence():
    program = Formula(2, valley)
    assert by_slp(program, [0.1, 0.9], 2).termination is Termination.ITERATION_LIMIT
    assert by_ipopt(program, [0.1, 0.9], max_iter=1).termination is Termination.ITERATION_LIMIT
    assert by_ipopt(program, [0.1, 0.9], work=20).termination is Termination.WORK_LIMIT


def test_a_descent_that_cannot_catch_its_rival_says_so():
    found = by_slp(Formula(2, valley), [0.1, 0.9], confirms=False, rival=0.5)
    assert found.termination is Termination.OUTPACED and not found.termination.is_final


def test_a_descent_that_has_stopped_for_good_is_left_alone():
    program = Formula(2, valley)
    stopped = replace(warm(program, [0.1, 0.9]), termination=Termination.NOT_FINITE)
    for solver in (slp, augmented_lagrangian):
        assert solver(program, [stopped], LocalOptions(5)) == [stopped]


@pytest.mark.parametrize("price", [3, 100, 1e4])
def test_linear_programs_confirm_an_optimum_without_leaving_it_whatever_its_constraints_price(price):
    program = Formula(1, lambda x: 0.5 + x[0], lambda x: [(0.5 - x[0]) / price])
    found = by_slp(program, [0.5], iterations=1)
    assert found.is_stationary and found.here.x == [0.5]
    assert found.multipliers == pytest.approx([price])


def test_a_start_keeps_its_own_basin_where_ipopt_slides_to_a_worse_one(monkeypatch):
    program = Formula(1, lambda x: 1 + ca.fmin(20 * (x - 0.2) ** 2, 0.02 + 20 * (x - 0.8) ** 2))
    monkeypatch.setattr(smoothing, "active_set", lambda *_: by_ipopt(program, [0.75]))
    runner = Runner(Jobs(1, ""), Progress(show=False), Incumbent())
    options = RefineOptions(SimpleNamespace(solver=SolverSettings()), runner)
    found = smoothing.sharpened(Refinement(program, warm(program, [0.21])), options).descent
    assert found.is_stationary
    assert (found.here.x[0], found.here.objective) == (pytest.approx(0.2, abs=0.005), pytest.approx(1, abs=1e-4))
