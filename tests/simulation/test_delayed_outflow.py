import math

import pytest
from examples import seir, solved

import policyopt
from policyopt import Model, fn


def test_the_outflow_of_a_delay_is_its_inflow_that_long_before():
    model = Model(horizon=10)
    S, Q = model.compartment("S", 100), model.compartment("Q")
    model.flow(S, Q, rate=0.3)
    model.flow(Q, model.compartment("R"), delay=2.5)
    model.outcome("leaving", fn.final(fn.outflow(Q)))
    model.outcome("left", fn.integral(fn.outflow(Q)))
    outcomes = policyopt.simulate(model).outcomes
    assert outcomes["leaving"] == pytest.approx(30 * math.exp(-0.3 * 7.5), rel=1e-5)
    assert outcomes["left"] == pytest.approx(100 * (1 - math.exp(-0.3 * 7.5)), rel=1e-5)


def test_a_cost_on_it_has_the_optimum_of_a_cost_on_those_who_have_left():
    def optimum(onsets):
        model = seir(horizon=60, delay=4, every=10)
        model.cost("all", f"effort + 40 * {onsets}")
        return solved(model)

    by_outflow, by_count = optimum("integral(outflow(E))"), optimum("final(I + R)")
    assert by_outflow.status == "optimal" and by_outflow.objective == pytest.approx(by_count.objective, rel=1e-4)
