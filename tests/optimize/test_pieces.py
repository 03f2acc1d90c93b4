"""The linear programs and the differences of the condensed form, each against a second method."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import policyopt
from policyopt.integrators.mesh import make_mesh
from policyopt.integrators.rollout import Options
from policyopt.optimize.local.simplex import Simplex
from policyopt.shooting.program import Scales, ShootingProgram


@given(st.integers(0, 2**32 - 1), st.integers(0, 8), st.integers(1, 8))
def test_a_linear_program_has_scipy_s_solution_and_multipliers(seed, height, width):
    random = np.random.default_rng(seed)
    costs, limits = random.normal(size=width), random.normal(size=height)
    matrix = random.normal(size=(height, width)) * (random.random((height, width)) < 0.7)
    theirs = linprog(costs, matrix, limits, bounds=(-1, 2))
    with Simplex() as simplex:
        ours = simplex.solve(costs, matrix, limits, np.full(width, -1.0), np.full(width, 2.0))
    assert (ours is not None) == theirs.success
    if theirs.success:
        assert [ours.objective, *ours.x] == pytest.approx([theirs.fun, *theirs.x], abs=1e-8)
        assert ours.multipliers == pytest.approx(-theirs.ineqlin.marginals, abs=1e-8)


def test_differences_give_the_adjoint_s_jacobian_even_on_the_bounds():
    problem = policyopt.load("sir-cap", {"controls.u.every": 10})._definition
    scales = Scales({"capacity": 0.075}, np.ones(1))
    program = ShootingProgram.of(
        problem.parametric, problem.controls, make_mesh(problem, problem.controls), scales, Options()
    )
    x = np.append([0, 0.1, 0.3, 1], np.linspace(0, 1, program.size - 4))
    rows = np.arange(0, program.rows, 17)
    at = program.evaluate(x)
    found = at._lanes.by_differences(rows)
    assert found == pytest.approx(at.jacobian(rows), rel=1e-6, abs=1e-8) and np.abs(found).max() > 1
