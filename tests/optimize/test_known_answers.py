"""Problems that were solved on paper, from a cold start and with default settings."""

import numpy as np
import pytest
from examples import cap_cost, solved, used_between

import policyopt
from policyopt import Model, fn


@pytest.mark.parametrize(
    ("name", "numbers", "times", "cost"),
    [
        ("sir-cap", (0.075, 0.6, 0.2, 1e-4), (17.018737, 53.722777), 15.033060),
        ("sir-cap-fast", (0.2, 1, 0.3, 0.01), (5.008299, 11.558226), 2.363721),
    ],
)
def test_a_cap_is_reached_held_and_left_at_herd_immunity(name, numbers, times, cost):
    result, (cap, beta, gamma, _) = policyopt.solve(name, progress=False), numbers
    assert (result.status, result.verified) == ("optimal", True)
    assert result.objective == pytest.approx(cost, abs=1e-4)
    assert used_between(result) == pytest.approx(times, abs=0.05)
    price = (cap_cost(cap - 1e-6, *numbers[1:]) - cap_cost(cap + 1e-6, *numbers[1:])) / 2e-6
    assert result.constraints["capacity"]["price"] == pytest.approx(price, rel=0.01)
    arc = result.trajectory.query(f"{times[0] + 0.1} < time < {times[1]}")
    levels = np.interp(arc.time, result.policy.time, result.policy.u)
    assert len(arc) > 5
    assert levels == pytest.approx(1 - gamma / beta / arc.S, abs=2e-3)
    assert arc.reproduction_number.to_numpy() == pytest.approx(1, abs=5e-3)
    assert np.abs(np.diff(result.policy.u)).sum() == pytest.approx(2 * result.policy.u.max(), rel=1e-4)  # no chatter


def test_a_budget_is_spent_in_one_clean_block():
    result = policyopt.solve("sir-budget", progress=False)
    assert result.status == "optimal" and result.objective == pytest.approx(0.5949025, abs=1e-6)
    assert used_between(result) == pytest.approx((14.18021, 34.18021), abs=0.01)
    assert set(result.policy.u) == {0, 0.5}


@pytest.mark.parametrize(
    ("name", "start", "level", "peak"),
    [("sir-peak", 86.498, 0.613, 0.1505611), ("sir-peak-long", 78.305, 0.555, 0.0761447)],
)
def test_one_window_gives_the_published_peak(name, start, level, peak):
    result = policyopt.solve(name, progress=False)
    assert result.status == "optimal" and result.objective == pytest.approx(peak, abs=2e-6)
    assert result.decisions == {"u.start": pytest.approx(start, abs=0.5), "u.level": pytest.approx(level, abs=0.01)}


@pytest.mark.parametrize("sizes", [[3e8, 6e8, 1e8], [0.2, 0.7, 0.1]])
def test_unequal_bands_with_proportionate_mixing_cost_what_one_band_does(sizes):
    model = Model(horizon=100)
    model.population(sizes, bands=[0, 20, 65])
    contacts = model.contacts("C", np.tile(np.divide(sizes, sum(sizes)), (3, 1)))
    S, I = model.compartment("S", model.N * 0.9999), model.compartment("I", model.N * 1e-4, infected=True)
    u = model.control("u", min=0, max=1, normal=0)
    model.flow(S, I, rate=(1 - u) * 0.6 * contacts @ (I / model.N))
    model.flow(I, model.compartment("R"), rate=0.2)
    model.cost("effort", fn.integral(u))
    model.constraint("capacity", fn.sum(I) <= 0.075 * sum(sizes))
    result = solved(model)
    assert result.objective == pytest.approx(15.033060, abs=1e-4)
    assert result.trajectory.reproduction_number[0] == pytest.approx(3 * 0.9999)


@pytest.mark.parametrize(("unit", "days"), [("hour", 1 / 24), ("year", 365.25)])
def test_the_unit_of_time_changes_nothing(unit, days):
    rates = {"parameters.beta": 0.6 * days, "parameters.gamma": 0.2 * days, "parameters.seed": 1e-6}
    result = solved("sir-cap", rates | {"time_unit": unit, "horizon": 120 / days})
    assert result.objective * days == pytest.approx(cap_cost(0.075, seed=1e-6), rel=1e-5)
