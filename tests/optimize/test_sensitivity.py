"""Prices, costates, sensitivities and the reproduction number."""

import math

import numpy as np
import pytest
from examples import cap_cost, seir, solved, table

import policyopt
from policyopt import Model, fn
from policyopt.optimize import sensitivity
from policyopt.optimize.envelope import discrete_figure


def test_sensitivities_are_the_derivatives_of_the_known_cost():
    result, values = solved("sir-cap"), {"cap": 0.075, "beta": 0.6, "gamma": 0.2}
    for name, value in values.items():
        low, high = (cap_cost(**values | {name: value * (1 + way * 1e-4)}) for way in (-1, 1))
        assert result.sensitivities[name] * value / low == pytest.approx((high - low) / 2e-4 / low, abs=1e-3)
    # One per cent more of the seed adds 0.0006%, which is less than the mesh's own error.
    assert "seed" not in result.sensitivities and result.summary["too_slight_to_measure"] == ["seed"]


def test_a_seed_that_matters_has_its_known_sensitivity_or_is_named_as_withheld():
    result = solved("sir-cap-fast")
    low, high = (cap_cost(0.2, 1, 0.3, 0.01 + change) for change in (-1e-6, 1e-6))
    withheld = any("seed" in warning["message"] for warning in result.warnings)
    assert withheld == ("seed" not in result.sensitivities)
    assert withheld or result.sensitivities["seed"] == pytest.approx((high - low) / 2e-6, rel=0.02)


@pytest.mark.parametrize("form", ["full", "condensed"])
def test_the_optimiser_s_own_derivatives_reach_the_start_and_a_parameter_of_zero(form, monkeypatch):
    """The least cost is tanh(2) times the square of the start, plus twice the fee."""
    model = Model(horizon=2)
    x, u = model.compartment("x", model.parameter("first", 1.5)), model.control("u", min=0, max=2, normal=0)
    model.flow(x, None, total=u)
    model.cost("all", fn.integral(x**2 + u**2 + model.parameter("fee", 0)))
    slopes = {}

    def pairs(problem, found, run):
        slopes.update({name: discrete_figure(problem, found, ("parameter", name)) for name in ("first", "fee")})
        return []

    monkeypatch.setattr(sensitivity, "_pairs", pairs)
    with policyopt.running_on(workers=1):
        policyopt.solve(policyopt.load(model, {"solver.form": form}))
    assert slopes == pytest.approx({"first": 3 * math.tanh(2), "fee": 2}, rel=1e-3)


def test_the_costate_of_a_linear_quadratic_problem_is_twice_its_control():
    model = Model(horizon=2)
    x, u = model.compartment("x", 1), model.control("u", min=0, max=2, normal=0)
    model.flow(x, None, total=u)
    model.cost("all", fn.integral(x**2 + u**2))
    costates = solved(model).costates
    assert costates.time.iloc[[0, -1]].tolist() == [0, 2]
    assert costates.x.to_numpy() == pytest.approx(2 * np.sinh(2 - costates.time) / math.cosh(2), abs=1e-4)


def by_solving_again(problem, name, value, share=0.01):
    low, high = (solved(problem, {f"parameters.{name}": value * (1 + way * share)}).objective for way in (-1, 1))
    return (high - low) / (2 * share * value)


@pytest.mark.long
def test_a_delay_and_a_control_s_bound_have_sensitivities_too():
    model = seir(horizon=100, delay=4.5, every=20, max="most")
    model.parameter("most", 0.3)
    model.minimize("ever_infected + 0.01 * effort")
    result = solved(model)
    for name, value in {"latent": 4.5, "most": 0.3, "beta": 0.6}.items():
        assert result.sensitivities[name] == pytest.approx(by_solving_again(model, name, value), rel=0.01)


@pytest.mark.long
def test_sensitivities_pass_through_a_ledger_a_root_and_an_eigenvalue():
    problem = policyopt.load("uk-exit-priced", {"horizon": 120, "controls.activity.every": 60})
    result = solved(problem)
    assert result.outcomes["peak_bed_demand"] == pytest.approx(12_500, rel=1e-3)  # on the corner of the overflow
    for name in ("infectivity", "tau"):
        slope = by_solving_again(problem, name, problem.parameters[name], 0.005)
        assert result.sensitivities[name] == pytest.approx(slope, rel=0.02)


@pytest.mark.parametrize("keys", [{}, {"stages": 4}, {"delay": 3}])
def test_the_reproduction_number_follows_the_susceptible_and_the_control(keys):
    path = policyopt.simulate(seir(**keys), table(time=[0, 150], u=[0, 0.6])).trajectory
    assert path.reproduction_number.to_numpy() == pytest.approx(3 * path.S * (1 - 0.004 * path.time), rel=1e-6)


def test_births_and_deaths_shorten_the_stay_that_the_reproduction_number_counts():
    path = policyopt.simulate("seasonal-endemic").trajectory
    expected = 2.5 * 26 * (1 - 0.2 * np.cos(2 * np.pi * path.time)) / 26.0125 * path.S / 1e6
    assert path.reproduction_number.to_numpy() == pytest.approx(expected, rel=1e-6)


def test_the_reproduction_number_by_age_is_the_spectral_radius():
    assert policyopt.simulate("vaccination-by-age").trajectory.reproduction_number[0] == pytest.approx(1.8 * 0.9999)
    path = policyopt.simulate("uk-exit").trajectory
    assert path.reproduction_number[0] == pytest.approx(2.4 * 0.715, rel=1e-4)


def test_two_infectious_compartments_add_their_reproduction_numbers():
    model = policyopt.Model(horizon=5)
    S, E = model.compartment("S", 1), model.compartment("E", 1e-9, infected=True)
    A, B = (model.compartment(name, infected=True) for name in "AB")
    model.flow(S, E, rate=0.5 * A + 0.1 * B)
    for infectious, onset, recovery in ((A, 0.3, 0.25), (B, 0.1, 0.05)):
        model.flow(E, infectious, rate=onset)
        model.flow(infectious, None, rate=recovery)
    expected = 0.75 * 0.5 / 0.25 + 0.25 * 0.1 / 0.05
    assert policyopt.simulate(model).trajectory.reproduction_number.to_numpy() == pytest.approx(expected, rel=1e-6)
