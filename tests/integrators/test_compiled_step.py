import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from examples import sir

import policyopt
from policyopt.codegen import ir
from policyopt.codegen.jit import LANES, Kernel, lane_array
from policyopt.integrators.mesh import make_mesh
from policyopt.jobs import Jobs
from policyopt.optimize.condensed.augmented_lagrangian import Point
from policyopt.optimize.condensed.multistart import Multistart
from policyopt.optimize.condensed.program import Program, Scales, resembles
from policyopt.progress import Progress
from policyopt.simulation.run import simulate


def compiled(problem, step, draft=False):
    problem = problem._definition
    scales = Scales({rule.name: 1.0 for rule in problem.graph.constraints}, np.ones(len(problem.graph.reductions)))
    mesh = replace(make_mesh(problem.graph, problem.controls, step), draft=draft)
    return problem, Program(problem.graph, problem.controls, mesh, scales)


@pytest.mark.parametrize(("tuned", "in_blocks"), [(True, False), (False, False), (True, True)])
def test_machine_code_gives_what_casadi_gives_for_every_function_and_its_derivative(tuned, in_blocks, monkeypatch):
    if in_blocks:
        monkeypatch.setattr(ir, "LONG", 0)
        monkeypatch.setattr(ir, "BLOCK", 7)
    x = ca.SX.sym("x", 2)
    a, b = x[0], x[1]
    values = ca.vertcat(
        *(a + b, a - b, a * b, a / b, -a, a * a, 2 * a, 1 / a, b**a, b**2.5, ca.exp(200 * a), ca.log(b), ca.sqrt(b)),
        *(ca.sin(a), ca.cos(a), ca.tanh(a), ca.fabs(a), ca.fmin(a, b), ca.fmax(a, b), a**3),
    )
    function = ca.Function("all", [x], [ca.densify(ca.vertcat(values, ca.vec(ca.jacobian(values, x))))])
    inputs, outputs = lane_array(50, 2), lane_array(50, function.nnz_out(0))
    inputs[:] = np.random.default_rng(0).uniform([[-3], [0.1]], 3, inputs.shape)
    pickle.loads(pickle.dumps(Kernel(function, tuned=tuned)))(inputs, outputs)
    for lane in range(LANES):
        assert outputs[:, :, lane] == pytest.approx(function(inputs[:, :, lane].T).full().T, rel=1e-11, abs=1e-300)


def test_collocation_converges_at_fourth_order():
    model = sir(horizon=40, seed=1e-2, stages=3, every=10)
    model.cost("cases", "integral(I * (1 + u**2)) - final(S)")
    z = np.tile([[0.1], [0.5], [0.2], [0.6], [0.0]], LANES)
    # On longer steps the sweeps' own error, of fifth order, is the greater. On these the simulator's is, so each
    # step is compared with the next.
    steps = [1 / 16, 1 / 32, 1 / 64, 1 / 128]
    values = [compiled(policyopt.load(model), step)[1].evaluate(z, 0.0)[0][0] for step in steps]
    assert np.polyfit(np.log(steps[:-1]), np.log(np.abs(np.diff(values))), 1)[0] == pytest.approx(4, abs=0.3)
    problem = policyopt.load(model)._definition
    assert values[-1] == pytest.approx(simulate(problem, problem.controls.policy(z[:, 0])).objective, rel=1e-8)


@pytest.mark.parametrize(
    ("name", "settings", "step"),
    [
        ("uk-exit", {"horizon": 150}, 1),
        ("uk-exit", {"horizon": 90.4, "controls.mixing.every": 7.3, "controls.activity.between": "constant"}, 0.5),
        ("uk-exit-16100", {"constraints.peak": "peak_bed_demand <= 9000", "parameters.arrivals": 500}, 1),
    ],
)
def test_the_step_agrees_with_the_simulator_and_its_gradient_with_differences(name, settings, step):
    problem, program = compiled(policyopt.load(name, settings), step)
    random = np.random.default_rng(1)
    z = random.uniform(0.05, 0.3, (program.decisions, LANES))
    x = program.with_ceilings(1 - z if name == "uk-exit" else z)
    objectives, excess = program.evaluate(x, 0.0)
    run = simulate(problem, problem.controls.policy(x[:, 2]))
    assert objectives[2] == pytest.approx(run.objective, rel=2e-5)
    for constraint, rows in program.rows_of.items():
        margin = run.margins[constraint]
        assert excess[rows, 2].max() == pytest.approx(-margin.margin, abs=1e-4 * margin.value)

    weights, direction = random.uniform(0, 1e4, excess.shape), random.normal(size=x.shape)

    def weighted(x):
        objectives, excess = program.evaluate(x, 0.05)
        return objectives + (weights * excess).sum(axis=0)

    difference = (weighted(x + 1e-7 * direction) - weighted(x - 1e-7 * direction)) / 2e-7
    weighted(x)
    assert (program.gradient(1.0, weights) * direction).sum(axis=0) == pytest.approx(difference, rel=1e-5)


def test_a_draft_converges_at_second_order_and_is_refused_while_its_step_is_too_long():
    model = sir(horizon=40, seed=1e-2, stages=3, every=7.3)
    model.cost("cases", "integral(I * (1 + u**2)) - final(S)")
    model.constraint("cap", "I <= 0.1")
    problem, z = policyopt.load(model), np.random.default_rng(0).uniform(0, 0.6, (7, LANES))
    exact, steps = compiled(problem, 1 / 16)[1].evaluate(z, 0.0)[0][0], [7.3 / 32, 7.3 / 64, 7.3 / 128]
    errors = [abs(compiled(problem, step, draft=True)[1].evaluate(z, 0.0)[0][0] - exact) for step in steps]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(2, abs=0.2)
    verdicts = [resembles(compiled(problem, step, True)[1], compiled(problem, step)[1], z) for step in (4, 0.25)]
    assert verdicts == [False, True]


def test_a_policy_that_is_feasible_only_with_rounded_corners_does_not_displace_the_best():
    model = sir(every=100)
    model.cost("effort", "integral(u)")
    model.constraint("excess", "integral(overflow(I, 0.1)) <= 0.01")
    problem, program = compiled(policyopt.load(model), 0.25)
    multistart = Multistart(program, problem.controls, Jobs(1, ""), 0, Progress(False))
    multistart.note(multistart.points([np.full(2, 0.8)]))
    multistart.note([Point(np.zeros(2), objective=0.0, violation=0.0)])
    assert multistart.best.rank == (0, pytest.approx(0.8 * problem.horizon))


def test_the_residual_shows_a_step_that_is_too_long():
    model = sir(beta=3, every=50)
    model.cost("cases", "integral(I)")
    residuals = []
    for step in (1, 0.05):
        program = compiled(policyopt.load(model), step)[1]
        program.evaluate(np.zeros((3, LANES)), 0.0)
        residuals.append(program.residual()[0])
    assert residuals[0] > 1e-2 and residuals[1] < 1e-5
