import math
import tracemalloc

import numpy as np
import pytest
from examples import cap_problem, seir, sir, table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import brentq

import policyopt
from policyopt import Model, SimulationError, fn
from policyopt.simulation.run import simulate


@pytest.mark.parametrize("stages", [1, 4])
@pytest.mark.parametrize("people", [1, 1e9])
def test_the_final_size_solves_the_final_size_equation(stages, people):
    expected = brentq(lambda z: 1 - z - (1 - 1e-4) * math.exp(-3 * z), 0.5, 1)
    result = policyopt.simulate(sir(horizon=400, people=people, stages=stages))
    assert result.outcomes["ever_infected"] == pytest.approx(expected, rel=1e-8)


def test_the_peak_is_found_between_rows():
    expected = 1 - (1 + math.log(3 * (1 - 1e-4))) / 3
    assert policyopt.simulate(sir()).outcomes["highest"] == pytest.approx(expected, rel=1e-8)


def test_stages_make_a_stay_erlang_and_keep_the_odds_of_each_exit():
    model = Model(horizon=30.5)
    model.compartment("X", 1, stages=5)
    model.flow("X", model.compartment("Y"), rate=0.03)
    model.flow("X", model.compartment("Z"), rate=0.07)
    path = policyopt.simulate(model).trajectory
    left = stats.gamma.cdf(path.time, 5, scale=2)
    assert path.time.iloc[-1] == 30.5
    assert path.Y.to_numpy() == pytest.approx(0.3 * left, abs=1e-8)
    assert path.Z.to_numpy() == pytest.approx(0.7 * left, abs=1e-8)


def test_arrivals_and_departures_change_the_population():
    model = Model(horizon=10)
    X = model.compartment("X", 100, stages=2)
    model.flow(None, X, total=7)
    model.flow(X, None, total=2)
    model.outcome("people", fn.final(model.N))
    model.outcome("left", fn.integral(fn.outflow(X)))
    assert policyopt.simulate(model).outcomes == pytest.approx({"people": 150, "left": 20})


@settings(max_examples=10)
@given(st.lists(st.floats(1, 100), min_size=2, max_size=4))
def test_splitting_a_population_into_bands_changes_nothing(sizes):
    sizes = np.array(sizes)
    model = Model(horizon=100)
    model.population(sizes, bands=range(0, 10 * len(sizes), 10))
    contacts = model.contacts("C", np.tile(sizes / sizes.sum(), (len(sizes), 1)))
    S, I = model.compartment("S", model.N * (1 - 1e-4)), model.compartment("I", model.N * 1e-4)
    model.flow(S, I, rate=0.6 * contacts @ (I / model.N))
    model.flow(I, model.compartment("R"), rate=0.2)
    banded, whole = policyopt.simulate(model).trajectory, policyopt.simulate(sir()).trajectory
    assert (banded.I / sizes.sum()).to_numpy() == pytest.approx(whole.I.to_numpy(), rel=1e-6)
    assert (banded.S + banded.I + banded.R).to_numpy() == pytest.approx(sizes.sum())


def test_a_very_short_measure_is_not_stepped_over():
    model = Model(horizon=1000)
    model.flow(model.compartment("X", 1), None, rate=100 * model.control("u", min=0, max=1, normal=0))
    model.outcome("left", fn.final("X"))
    pulse = table(time=[0, 500, 500, 500.01, 500.01], u=[0, 0, 1, 1, 0])
    assert policyopt.simulate(model, pulse).outcomes["left"] == pytest.approx(math.exp(-1), rel=1e-7)


def test_an_epidemic_regrows_from_almost_nothing_on_time():
    lockdown = table(time=[0, 300, 300], u=[1, 1, 0])  # 300 days of decay at 0.2, then 150 of growth at 0.4
    path = policyopt.simulate(sir(horizon=450, seed=1e-9), lockdown).trajectory
    assert path.I.min() == pytest.approx(1e-9 * math.exp(-60), rel=1e-6, abs=0)
    assert path.I.iloc[-1] == pytest.approx(1e-9, rel=1e-6, abs=0)


def test_a_margin_is_the_least_room_and_is_negative_where_broken():
    peak = 1 - (1 + math.log(3 * (1 - 1e-4))) / 3
    extra = {"constraints.floor": "0.01 <= S", "constraints.budget": "effort <= 3"}
    found = policyopt.simulate(cap_problem(extra)).constraints
    assert found["capacity"]["margin"] == pytest.approx(0.075 - peak, rel=1e-7)
    assert found["floor"]["margin"] == pytest.approx(0.0595 - 0.01, abs=1e-4)
    assert found["budget"] == {"margin": 3, "time": None, "price": None, "met": True}
    assert [item["met"] for item in found.values()] == [False, True, True]


def test_the_ledger_counts_whole_days_and_a_short_last_one():
    model = Model(horizon=4.5)
    model.compartment("X", 1)
    arrived = model.observable("arrived", fn.today(2 * model.t))  # 1, 3, 5, 7 and 4.25
    model.observable("recent", fn.past(arrived, 2))
    model.outcome("everyone", fn.integral(arrived))
    model.constraint("limit", arrived <= 6)
    result = policyopt.simulate(model)
    assert result.trajectory.recent.to_numpy() == pytest.approx([0, 0, 1, 4, 8, 12])
    assert result.outcomes["everyone"] == pytest.approx(4.5**2)
    assert (result.constraints["limit"]["margin"], result.constraints["limit"]["time"]) == pytest.approx((-1, 4))


def test_a_rate_that_is_not_a_number_is_named():
    model = Model(horizon=10)
    model.flow(model.compartment("X", 1), None, rate="sqrt(5 - t)")
    with pytest.raises(
        SimulationError, match=r'model.flows\[0\].rate: "sqrt\(5 - t\)" is not a finite number at time 5'
    ):
        policyopt.simulate(model)


@pytest.mark.parametrize("gap", [1e-9, 1e-6, 5.0])
def test_a_latent_state_can_fill_from_empty_at_any_time(gap):
    """Until the full lockdown starts to lift, nobody is latent and the infectious only recover."""
    model = seir(horizon=60, max=1)
    problem = policyopt.load(model, {"model.compartments": {"E": 0, "I": 0.001}})
    result = policyopt.simulate(problem, table(time=[0, 40, 40 + gap, 60], u=[1, 1, 0.5, 0.5]))
    rows = result.trajectory.set_index("time")
    assert rows.I[40.0] == pytest.approx(0.001 * math.exp(-8), rel=1e-8)
    assert rows.E[40.0] == 0 and rows.E[41.0] > 0


def test_a_run_that_is_dropped_leaves_no_memory_behind():
    problem = policyopt.load("uk-exit", {"horizon": 100})._definition
    policy = problem.controls.policy(np.random.default_rng(0).uniform(0.7, 1, problem.controls.size))
    simulate(problem, policy)
    tracemalloc.start()
    try:
        simulate(problem, policy)
        left, most = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert left < 0.03 * most
