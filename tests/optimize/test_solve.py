import math

import numpy as np
import pytest
from examples import QUICK, cap_cost, cap_problem, sir, table
from scipy.optimize import minimize_scalar

import policyopt
from policyopt import InputError, Model, fn
from policyopt.optimize.verify import judge
from policyopt.simulation.run import simulate

CONDENSED = {"solver.form": "condensed"}


def solve(model, settings=None, **keys):
    return policyopt.solve(policyopt.load(model, QUICK | CONDENSED | (settings or {})), progress=False, **keys)


def test_a_free_control_is_refined_to_the_known_cost_of_a_cap_and_its_price():
    result = solve(cap_problem())
    assert (result.status, result.verified) == ("optimal", True)
    assert result.objective == pytest.approx(cap_cost(0.075), rel=1e-3)
    price = (cap_cost(0.075 - 1e-6) - cap_cost(0.075 + 1e-6)) / 2e-6
    assert result.constraints["capacity"]["price"] == pytest.approx(price, rel=0.01)


def test_a_linear_quadratic_problem_gets_its_known_control():
    """x' = -u from x = 1 with cost x**2 + u**2 has u = sinh(T - t) / cosh(T), and costs tanh(T)."""
    model = Model(horizon=2)
    x, u = model.compartment("x", 1), model.control("u", min=0, max=2, normal=0, every=0.1)
    model.flow(x, None, total=u)
    model.cost("all", fn.integral(x**2 + u**2))
    result = solve(model)
    assert result.objective == pytest.approx(math.tanh(2), rel=1e-6)
    assert result.policy.u.to_numpy() == pytest.approx(np.sinh(2 - result.policy.time) / math.cosh(2), abs=2e-3)


def test_the_lowest_peak_within_a_budget_is_the_cap_that_costs_that_budget():
    settings = {"minimize": "peak(I)", "constraints.budget": f"effort <= {cap_cost(0.1)}", "controls.u.every": 0.5}
    result = solve(cap_problem(settings, unset=["constraints.capacity"]))
    assert result.verified
    assert result.objective == pytest.approx(0.1, rel=2e-3)


def test_the_chosen_end_of_a_ramp_matches_a_scan_by_the_simulator():
    model = sir(horizon=120, seed=0.05, shape="ramp", level=0.5, start={"min": 0, "max": 100}, duration=0)
    model.cost("all", "ever_infected + 0.002 * integral(u)")
    problem = policyopt.load(model)
    scan = minimize_scalar(
        lambda end: policyopt.simulate(problem, table(time=[0, end, end], u=[0.5, 0.5, 0])).objective, bounds=(10, 100)
    )
    result = solve(model)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(scan.fun, rel=1e-6)
    assert result.decisions == {"u.start": pytest.approx(scan.x, abs=0.1)}


def test_fast_rates_get_a_shorter_step_by_themselves():
    problem = cap_problem({"parameters.beta": 6, "parameters.gamma": 2, "controls.u.every": 0.25, "horizon": 60})
    result = solve(problem)
    assert result.verified
    assert result.objective == pytest.approx(cap_cost(0.075) / 10, rel=0.03)


def test_a_slack_constraint_has_no_price():
    result = solve(cap_problem({"parameters.cap": 0.5, "controls.u.every": 10}))
    assert (result.status, result.objective) == ("optimal", 0)
    assert result.constraints["capacity"]["price"] == pytest.approx(0, abs=1e-6)


def test_an_impossible_cap_is_called_infeasible_with_the_nearest_miss():
    result = solve(cap_problem({"controls.u.max": 0.2, "controls.u.every": 10}))
    lowest_peak = 1 - (1 + math.log(2.4 * (1 - 1e-4))) / 2.4
    assert (result.status, result.verified) == ("infeasible", False)
    assert result.constraints["capacity"]["margin"] == pytest.approx(0.075 - lowest_peak, rel=1e-3)
    assert "Found no policy that keeps I under 0.075" in str(result)


def test_verification_fails_on_a_wrong_objective_or_a_broken_constraint():
    def verified(cap, claimed):
        problem = cap_problem({"parameters.cap": cap, "costs.effort": "final(R)"})
        run = simulate(problem._definition, problem._definition.controls.no_intervention())
        return judge(run, claimed * run.objective, 1.0).verified

    peak = 1 - (1 + math.log(3 * (1 - 1e-4))) / 3
    assert verified(peak / 1.0009, 1.0009)
    assert not verified(peak / 1.0011, 1.0)
    assert not verified(1.0, 1.0011)


@pytest.mark.long
def test_the_answer_does_not_depend_on_the_number_of_workers():
    one, two = (
        solve(cap_problem({"controls.u.every": 5}), {"solver.workers": workers, "solver.starts": 16}, seed=3)
        for workers in (1, 2)
    )
    assert one.verified and one.policy.equals(two.policy)


def test_a_problem_needs_something_to_choose_and_something_to_minimise():
    with pytest.raises(InputError, match="nothing to choose"):
        policyopt.solve("uk-do-nothing")
    with pytest.raises(InputError, match="nothing to minimise"):
        policyopt.solve(sir())
