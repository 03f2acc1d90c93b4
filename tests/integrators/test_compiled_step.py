import numpy as np
import pytest
from examples import sir

import policyopt
from policyopt.codegen.jit import LANES
from policyopt.integrators import INTEGRATORS
from policyopt.integrators.mesh import make_mesh
from policyopt.integrators.midpoint import ExponentialMidpoint
from policyopt.integrators.rollout import Options
from policyopt.jobs import Jobs
from policyopt.optimize.condensed.augmented_lagrangian import Point, exact_points
from policyopt.optimize.condensed.multistart import Multistart
from policyopt.optimize.condensed.program import Scales, ShootingProgram, resembles
from policyopt.optimize.smoothing import Smoothing
from policyopt.progress import Progress
from policyopt.simulation.run import simulate


def compiled(source, step, integrator=None, settings=None):
    problem = policyopt.load(source, {"solver.step": step} | (settings or {}))._definition
    scales = Scales({rule.name: 1.0 for rule in problem.graph.constraints}, np.ones(len(problem.graph.reductions)))
    mesh = make_mesh(problem, problem.controls)
    return problem, ShootingProgram(Smoothing(problem).graph, problem.controls, mesh, scales, Options(integrator))


def slowed(scheme, pace):
    """One epidemic, on a clock that runs so many times slower. A step of 1 is then a step of 1 / pace."""
    model = policyopt.Model(horizon=40 * pace)
    S, I = model.compartment("S", 0.99), model.compartment("I", 0.01, stages=3, infected=True)
    u = model.control("u", min=0, max=1, normal=0, every=10 * pace)
    model.flow(S, I, rate=(1 - u) * 0.6 / pace * I)
    model.flow(I, None, rate=0.2 / pace)
    model.cost("cases", f"integral(I * (1 + u**2)) / {pace} - final(S)")
    return policyopt.load(model, {"model.scheme": scheme})


@pytest.mark.parametrize("integrator", INTEGRATORS, ids=lambda one: one.name)
def test_each_integrator_converges_at_its_order_to_what_the_simulator_finds(integrator):
    z, paces = np.tile([[0.1], [0.5], [0.2], [0.6], [0.0]], LANES), [16, 32, 64, 128]
    values = [compiled(slowed(integrator.scheme, pace), 1, integrator)[1].evaluate(z, 0.0)[0][0] for pace in paces]
    # On steps this short the simulator's own error may be the greater, so each is compared with the next.
    order = -np.polyfit(np.log(paces[:-1]), np.log(np.abs(np.diff(values))), 1)[0]
    assert order == pytest.approx(integrator.order, abs=0.3)
    limit = values[-1] + (values[-1] - values[-2]) / (2**integrator.order - 1)
    problem = slowed("continuous", 1)._definition
    exact = simulate(problem, problem.controls.policy(z[:, 0])).objective
    assert limit == pytest.approx(exact, rel=1e-8, abs=abs(values[-1] - values[-2]) / 20)


@pytest.mark.parametrize(
    ("name", "settings", "step"),
    [
        ("uk-exit", {"horizon": 150}, 1),
        ("uk-exit", {"horizon": 90.4, "controls.mixing.every": 7.3, "controls.activity.between": "constant"}, 0.5),
        ("uk-exit-16100", {"constraints.peak": "peak_bed_demand <= 9000", "parameters.arrivals": 500}, 1),
    ],
)
def test_the_step_agrees_with_the_simulator_and_its_gradient_with_differences(name, settings, step):
    problem, program = compiled(name, step, settings=settings)
    random = np.random.default_rng(1)
    z = random.uniform(0.05, 0.3, (problem.controls.size, LANES))
    x = program.with_ceilings(1 - z if name == "uk-exit" else z)
    objectives, excess = program.evaluate(x, 0.0)
    run = simulate(problem, problem.controls.policy(x[:, 2]))
    assert objectives[2] == pytest.approx(run.objective, rel=2e-5)
    assert set(run.margins) == {rule.name for rule in problem.graph.constraints} != set()
    for constraint, margin in run.margins.items():
        rows = next(group.rows for group in program._groups if group.name == constraint)
        assert excess[rows, 2].max() == pytest.approx(-margin.margin, abs=1e-4 * margin.value)
    assert_gradient_is_right(program, x, random, 1e4)


def assert_gradient_is_right(program, x, random, weight):
    weights, direction = random.uniform(0, weight, (program.rows, LANES)), random.normal(size=x.shape)

    def weighted(x):
        objectives, excess = program.evaluate(x, 0.05)
        return objectives + (weights * excess).sum(axis=0)

    difference = (weighted(x + 1e-7 * direction) - weighted(x - 1e-7 * direction)) / 2e-7
    weighted(x)
    assert (program.gradient(1.0, weights) * direction).sum(axis=0) == pytest.approx(difference, rel=1e-5)


def test_jumps_that_fall_inside_steps_agree_with_the_simulator_and_have_the_right_gradient():
    model = sir(horizon=60, changes=4)
    model.cost("both", "integral(u) + 50 * ever_infected")
    model.constraint("cap", "I <= 0.1")
    problem, program = compiled(model, 0.25)
    random = np.random.default_rng(2)
    x = np.vstack([np.sort(random.uniform(0.1, 0.9, (4, LANES)), axis=0), random.random((4, LANES))])
    run = simulate(problem, problem.controls.policy(x[:, 1]))
    assert program.evaluate(x, 0.0)[0][1] == pytest.approx(run.objective, rel=1e-5)
    assert_gradient_is_right(program, x, random, 0.1)


def test_a_draft_is_refused_while_its_step_is_too_long():
    model = sir(horizon=40, seed=1e-2, stages=3, every=7.3)
    model.cost("cases", "integral(I * (1 + u**2)) - final(S)")
    model.constraint("cap", "I <= 0.1")
    z = np.random.default_rng(0).uniform(0, 0.6, (7, LANES))
    draft = ExponentialMidpoint()
    verdicts = [resembles(compiled(model, step, draft)[1], compiled(model, step)[1], z) for step in (4, 0.25)]
    assert verdicts == [False, True]


def test_a_policy_that_is_feasible_only_with_rounded_corners_does_not_displace_the_best():
    model = sir(every=100)
    model.cost("effort", "integral(u)")
    model.constraint("excess", "integral(overflow(I, 0.1)) <= 0.01")
    problem, program = compiled(model, 0.25)
    multistart = Multistart(program, Jobs(1, ""), 0, Progress(False))
    multistart.note(exact_points(program, [np.full(2, 0.8)]))
    multistart.note([Point(np.zeros(2), objective=0.0, violation=0.0)])
    assert multistart.best.rank == (0, pytest.approx(0.8 * problem.horizon))


def test_the_residual_shows_a_step_that_is_too_long():
    model = sir(beta=3, every=50)
    model.cost("cases", "integral(I)")
    residuals = []
    for step in (1, 0.05):
        program = compiled(model, step)[1]
        program.evaluate(np.zeros((3, LANES)), 0.0)
        residuals.append(program.residual()[0])
    assert residuals[0] > 1e-2 and residuals[1] < 1e-5
