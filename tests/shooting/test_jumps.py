"""Jumps at chosen times: their gradients, their order, and a run that ends early."""

import numpy as np
import pytest
from examples import assert_adjoint_is_right
from hypothesis import given
from hypothesis import strategies as st

import policyopt
from policyopt import Model
from policyopt.integrators.mesh import make_mesh
from policyopt.integrators.rollout import Options
from policyopt.problem.controls.policy import Policy
from policyopt.shooting import program as shooting
from policyopt.shooting.program import Scales, ShootingProgram
from policyopt.simulation.run import simulate

WINDOW = {"shape": "window", "start": {"min": 0, "max": 20}, "duration": {"min": 0, "max": 20}, "level": 0.6}


def two_windows(horizon=60):
    """Two measures whose effects multiply. The decisions are each one's start and duration."""
    model = Model(horizon=horizon)
    S, I, R = model.compartment("S", 0.99), model.compartment("I", 0.01, infected=True), model.compartment("R")
    u, v = (model.control(name, min=0, max=1, normal=0, **WINDOW) for name in "uv")
    model.flow(S, I, rate=0.6 * (1 - u) * (1 - v) * I)
    model.flow(I, R, rate=0.2)
    model.cost("all", "integral(u**2 + v + 3 * u * v) + 40 * final(R)")
    model.constraint("cap", "I <= 0.1")
    return policyopt.load(model)._definition


def program_of(problem):
    scales = Scales.of(simulate(problem, problem.controls.no_intervention()))
    return ShootingProgram.of(
        problem.parametric, problem.controls, make_mesh(problem, problem.controls), scales, Options()
    )


@pytest.fixture(scope="module")
def problem():
    return two_windows()


@pytest.fixture(scope="module")
def program(problem):
    return program_of(problem)


def simulated(problem, x):
    return simulate(problem, problem.controls.policy(x)).objective


@pytest.mark.long
@given(seed=st.integers(0, 2**32 - 1))
def test_a_switching_time_has_the_simulators_gradient_wherever_it_falls_in_a_step(problem, program, seed):
    random = np.random.default_rng(seed)
    x = random.uniform(0.1, 0.9, 4)
    x[2] = x[0] + x[1] + random.choice([-1, 1]) * random.uniform(1e-3, 5e-3) if x[0] + x[1] < 0.95 else x[2]
    at = program.evaluate(x)
    assert at.point.objective == pytest.approx(simulated(problem, x), rel=1e-5)
    true = [(simulated(problem, x + step) - simulated(problem, x - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert at.gradient(1.0, np.zeros(program.rows)) == pytest.approx(true, abs=2e-3 * np.abs(true).max())
    assert_adjoint_is_right(program, x, random)


MEETING = np.array([0.21, 0.3, 0.51 + 1e-11, 0.4])  # v begins just as u has ended


def test_jumps_that_meet_are_tied_and_can_change_places(program):
    order = program.order
    assert order.times(MEETING) == pytest.approx([4.2, 10.2, 10.2, 18.2])
    pairs = order.neighbours(MEETING)
    tied = pairs.only(pairs.tied)
    assert (tied.earlier.tolist(), tied.later.tolist()) == ([1], [2])
    swapped = order.swapped(MEETING, tied, program.lower, program.upper)
    assert swapped == pytest.approx(MEETING, abs=1e-9) and order.times(swapped)[2] < order.times(swapped)[1]
    # An overlap costs 3 u v a day, so the derivative in v's start differs on the two sides.
    apart, overlapping = (program.evaluate(x).gradient(1.0, np.zeros(program.rows))[2] for x in (MEETING, swapped))
    earlier, later = (program.point(MEETING + np.array([0, 0, step, 0])).objective for step in (-1e-6, 1e-6))
    here = program.point(MEETING).objective
    assert [apart, overlapping] == pytest.approx([(later - here) / 1e-6, (here - earlier) / 1e-6], rel=1e-3)
    assert apart - overlapping > 10


def test_a_jacobian_on_a_crease_is_that_of_the_order_that_holds(program, monkeypatch):
    rows = np.arange(0, program.rows, 11)
    by_adjoint = program.evaluate(MEETING).jacobian(rows)
    monkeypatch.setattr(shooting, "MAX_ADJOINT_OPERATIONS", 0)
    assert program.evaluate(MEETING).jacobian(rows) == pytest.approx(by_adjoint, rel=1e-6, abs=1e-8)


def test_a_run_that_ends_early_has_the_whole_runs_value_and_gradient():
    whole = program_of(two_windows(horizon=300))
    x = np.array([0.3, 0.5, 0.2, 0.6])
    assert 16 < whole.quiet_from([x])[0] < 70
    short = whole.ending_at(100, x)
    assert short.operations < 0.4 * whole.operations
    weights = np.zeros(whole.rows)
    assert short.evaluate(x).gradient(1.0, weights) == pytest.approx(whole.evaluate(x).gradient(1.0, weights), rel=1e-6)
    for other, tolerance in ((x, 1e-12), (x + 0.03, 1e-5)):
        assert short.point(other).objective == pytest.approx(whole.point(other).objective, rel=tolerance)
        assert short.point(other).violation == pytest.approx(whole.point(other).violation, abs=1e-12)


def test_the_simulator_does_not_round_a_ramp_past_its_end():
    model = Model(horizon=10)
    model.compartment("S", 1)
    model.control("u", min=0, max=1, normal=0)
    model.cost("all", "integral(u**0.8)")
    problem = policyopt.load(model)._definition
    for start, end in np.sort(np.random.default_rng(0).uniform(0, 10, (20, 2))):
        policy = Policy(np.array([0, start, end, 10]), np.array([[0.7], [0.7], [0], [0]]), ("u",))
        assert simulate(problem, policy).objective == pytest.approx(0.7**0.8 * (start + (end - start) / 1.8), rel=1e-7)
