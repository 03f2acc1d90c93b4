"""Each program of single shooting: its values against the simulator, and its adjoint against differences."""

import numpy as np
import pytest
from examples import assert_adjoint_is_right, sir

import policyopt
from policyopt.integrators.mesh import make_mesh
from policyopt.integrators.rollout import Options
from policyopt.problem.controls.policy import Policy
from policyopt.shooting.batch import simulate_batch
from policyopt.shooting.curves import Curve
from policyopt.shooting.problem import CompiledProblem
from policyopt.shooting.program import Scales, ShootingProgram
from policyopt.shooting.scenarios import ScenarioProgram, Scenarios
from policyopt.simulation.run import simulate

BETAS = [0.45, 0.6, 0.5, 0.7, 0.55]


def problem_with(beta=0.6):
    """It has every kind of total and of constraint."""
    model = sir(horizon=60, seed=0.01, beta=beta, every=10, between="constant")
    model.cost("all", "integral(u**2) + 30 * highest + 20 * ever_infected + variation(u) + peak(I, 30, 50)")
    model.constraint("cap", "I <= 0.1")
    model.constraint("budget", "integral(u) <= 30")
    model.constraint("supply", "u <= 0.9 - t / 200")
    model.constraint("end", "final(R) == 0.7")
    return policyopt.load(model)._definition


def scales_of(problem):
    return Scales.of(simulate(problem, problem.controls.no_intervention()))


def own_program(problem):
    mesh = make_mesh(problem, problem.controls)
    return ShootingProgram.of(problem.parametric, problem.controls, mesh, scales_of(problem_with()), Options())


def with_beta_opened(problem, curves=()):
    graph = problem.parametric
    options = Options(opened=graph.parameters.places_of(["beta"]), adjoint=True)
    return CompiledProblem(
        graph, problem.controls, make_mesh(problem, problem.controls), options, [graph.objective], curves
    )


def simulated(beta, policy):
    return simulate(problem_with(beta), policy).objective


def test_the_program_of_one_problem():
    problem, random = problem_with(), np.random.default_rng(0)
    program = own_program(problem)
    point = program.point(random.uniform(0.1, 0.6, problem.controls.size))
    assert point.objective == pytest.approx(simulated(0.6, problem.controls.policy(point.x)), rel=1e-4)
    assert_adjoint_is_right(program, point.x, random)


def test_the_program_of_what_is_left_after_a_past():
    problem, random = problem_with(), np.random.default_rng(1)
    past = problem.controls.policy(random.uniform(0.1, 0.6, problem.controls.size))
    left = problem.controls.continued(past, 20.0)
    rest = with_beta_opened(problem).after(past, left)
    for beta in (0.5, 0.7):  # which share their arrays, and differ in their past
        program = ShootingProgram(rest, scales_of(problem), np.array([beta]))
        point = program.point(random.uniform(0.1, 0.6, left.size))
        assert point.objective == pytest.approx(simulated(beta, left.policy(point.x).after(past, 20.0)), rel=1e-4)
        assert_adjoint_is_right(program, point.x, random)


@pytest.mark.parametrize(("tail", "worst"), [(1.0, 4), (0.5, 2), (0.0, 1)])
def test_scenarios_that_share_every_decision(tail, worst):
    controls, random = problem_with().controls, np.random.default_rng(2)
    scenarios = Scenarios(np.array([0.25, 0.25, 0.25, 0.25, 0]), tail, enforced=np.arange(5) != 1)
    program = ScenarioProgram([own_program(problem_with(beta)) for beta in BETAS], scenarios)
    point = program.point(random.uniform(0.1, 0.6, controls.size))
    each = sorted(simulated(beta, controls.policy(point.x)) for beta in BETAS[:4])
    assert point.objective == pytest.approx(np.mean(each[-worst:]), rel=1e-4)
    assert_adjoint_is_right(program, point.x, random)


def test_a_tree_in_which_each_scenario_has_its_own_decisions_in_the_end():
    problem, random = problem_with(), np.random.default_rng(3)
    scenarios = Scenarios(np.array([0.4, 0.1, 0.2, 0.1, 0.2]), told_apart=np.array([60, 20, 60, 40, 10]))
    program = ScenarioProgram.under(with_beta_opened(problem), scales_of(problem), np.array(BETAS)[:, None], scenarios)
    assert program.size == 6 + (4 + 0 + 2 + 5) + 2 * 5
    (at,) = program.evaluate_all([random.uniform(0.1, 0.6, program.size)], 0.0, on_peaks=True)
    each = [
        simulated(beta, problem.controls.policy(z)) for beta, z in zip(BETAS, at.point.x[program.columns], strict=True)
    ]
    assert at.point.objective == pytest.approx(scenarios.weights @ each, rel=1e-4)
    assert_adjoint_is_right(program, at.point.x, random)


def test_a_batch_follows_a_given_policy_under_any_number_of_parameters():
    problem = problem_with()
    infected = problem.parametric.reductions[1].body
    curves = [Curve(infected, np.array([0.0, 30.0])), Curve(infected, np.array([0.0, 60.0]), summed=True)]
    policy = Policy(np.array([0.0, 30, 30, 60]), np.array([[0.1], [0.1], [0.5], [0.2]]), ("u",))
    batch = simulate_batch(with_beta_opened(problem, curves).following(policy), opened=np.array(BETAS)[:, None])
    runs = [simulate(problem_with(beta), policy) for beta in BETAS]
    assert batch.totals[:, 0] == pytest.approx([run.objective for run in runs], rel=1e-4)
    margins = [[-margin.margin for margin in run.margins.values()] for run in runs]
    assert batch.excess == pytest.approx(np.array(margins), rel=1e-3, abs=1e-6)
    at_30 = [[0.01, np.interp(30, run.trajectory["time"], run.trajectory["I"])] for run in runs]
    assert batch.curves[0] == pytest.approx(np.array(at_30), rel=1e-5)
    assert batch.curves[1] == pytest.approx(np.array([[0, run.trajectory["R"][-1] / 0.2] for run in runs]), rel=1e-5)
