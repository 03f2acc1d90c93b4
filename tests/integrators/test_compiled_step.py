import numpy as np
import pytest
from examples import assert_adjoint_is_right, sir

import policyopt
from policyopt.integrators import INTEGRATORS
from policyopt.integrators.mesh import make_mesh
from policyopt.integrators.midpoint import ExponentialMidpoint
from policyopt.integrators.rollout import Options
from policyopt.jobs import Jobs
from policyopt.optimize.condensed import resembles
from policyopt.optimize.local.runner import Incumbent, Runner
from policyopt.optimize.smoothed_graph import Smoothing
from policyopt.progress import Progress
from policyopt.shooting.base import Point
from policyopt.shooting.program import Scales, ShootingProgram
from policyopt.simulation.run import simulate


def compiled(source, step, integrator=None, settings=None):
    problem = policyopt.load(source, {"solver.step": step} | (settings or {}))._definition
    scales = Scales({rule.name: 1.0 for rule in problem.graph.constraints}, np.ones(len(problem.graph.reductions)))
    mesh = make_mesh(problem, problem.controls)
    return problem, ShootingProgram.of(Smoothing(problem).graph, problem.controls, mesh, scales, Options(integrator))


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
    z, paces = np.array([0.1, 0.5, 0.2, 0.6, 0.0]), [16, 32, 64, 128]
    values = [compiled(slowed(integrator.scheme, pace), 1, integrator)[1].point(z).objective for pace in paces]
    # On steps this short the simulator's own error may be the greater, so each is compared with the next.
    order = -np.polyfit(np.log(paces[:-1]), np.log(np.abs(np.diff(values))), 1)[0]
    assert order == pytest.approx(integrator.order, abs=0.3)
    limit = values[-1] + (values[-1] - values[-2]) / (2**integrator.order - 1)
    problem = slowed("continuous", 1)._definition
    exact = simulate(problem, problem.controls.policy(z)).objective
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
    z = random.uniform(0.05, 0.3, problem.controls.size)
    at = program.evaluate(program.point(1 - z if name == "uk-exit" else z).x)
    run = simulate(problem, problem.controls.policy(at.point.x))
    assert at.point.objective == pytest.approx(run.objective, rel=2e-5)
    for constraint, margin in run.margins.items():
        rows = next(group.rows for group in program._groups if group.limit.name == constraint)
        assert at.excess[rows].max() == pytest.approx(-margin.margin, abs=1e-4 * margin.value)
    assert_adjoint_is_right(program, at.point.x, random, 1e4)


def test_jumps_that_fall_inside_steps_agree_with_the_simulator_and_have_the_right_gradient():
    model = sir(horizon=60, changes=4)
    model.cost("both", "integral(u) + 50 * ever_infected")
    model.constraint("cap", "I <= 0.1")
    problem, program = compiled(model, 0.25)
    random = np.random.default_rng(2)
    x = np.append(np.sort(random.uniform(0.1, 0.9, 4)), random.random(4))
    run = simulate(problem, problem.controls.policy(x))
    assert program.point(x).objective == pytest.approx(run.objective, rel=1e-5)
    assert_adjoint_is_right(program, x, random, 0.1)


def test_a_draft_is_refused_while_its_step_is_too_long():
    model = sir(horizon=40, seed=1e-2, stages=3, every=7.3)
    model.cost("cases", "integral(I * (1 + u**2)) - final(S)")
    model.constraint("cap", "I <= 0.1")
    z = np.random.default_rng(0).uniform(0, 0.6, (7, 4)).T
    draft = ExponentialMidpoint()
    verdicts = [resembles(compiled(model, step, draft)[1], compiled(model, step)[1], z) for step in (4, 0.25)]
    assert verdicts == [False, True]


def test_a_policy_that_is_feasible_only_with_smoothing_does_not_displace_the_best():
    model = sir(every=100)
    model.cost("effort", "integral(u)")
    model.constraint("excess", "integral(overflow(I, 0.1)) <= 0.01")
    problem, program = compiled(model, 0.25)
    runner = Runner(Jobs(1, ""), Progress(False), Incumbent())
    runner.offer(program, [program.point(np.full(2, 0.8))])
    runner.offer(program, [Point(np.zeros(2), objective=0.0, violation=0.0)])
    assert runner.incumbent.point.rank == (0, pytest.approx(0.8 * problem.horizon))


def test_the_residual_shows_a_step_that_is_too_long():
    model = sir(beta=3, every=50)
    model.cost("cases", "integral(I)")
    residuals = []
    for step in (1, 0.05):
        program = compiled(model, step)[1]
        residuals.append(program.evaluate(np.zeros(3)).residual)
    assert residuals[0] > 1e-2 and residuals[1] < 1e-5
