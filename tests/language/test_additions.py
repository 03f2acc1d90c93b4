"""Decisions, a free horizon, events, conditions and the cost of change, against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from stating import BOTH_FORMS, PUSHED, SIR, U, model, simulated, solved, stated, written

import policyopt
from policyopt import fn

ROOMY = {"u": {"min": -5, "max": 5, "normal": 0}}


@BOTH_FORMS
def test_a_decision_sets_a_start_value_and_a_cost(form):
    """The cost is (3 - d) * 2 * (1 - exp(-5)) + d**2."""
    worth = 2 * (1 - math.exp(-5))
    result = solved(
        form,
        parameters={"rate": 0.5},
        decisions={"d": {"min": 0, "max": 3}},
        model=model({"from": "X", "rate": "rate"}, X="3 - d", Y="d"),
        costs={"ill": "integral(X)", "spent": "d**2"},
    )
    assert result.decisions == pytest.approx({"d": worth / 2}, rel=1e-4)
    assert result.summary["no_intervention"]["objective"] == pytest.approx(1.5 * worth + 2.25)
    assert result.sensitivities["rate"] == pytest.approx((3 - worth / 2) * (20 * math.exp(-5) - 2 * worth), rel=1e-3)
    again = policyopt.simulate(result.problem, result.save("out"), progress=False)
    assert again.objective == pytest.approx(result.objective)
    assert again.decisions == pytest.approx(result.decisions)


@BOTH_FORMS
def test_a_free_horizon_trades_time_against_effort(form):
    """To reach 4 in a time T costs 16 / T, and each unit of time costs 1."""
    result = solved(
        form,
        horizon={"min": 1, "max": 10},
        model=PUSHED,
        controls=ROOMY,
        costs={"effort": "integral(u**2)", "time": "horizon"},
        constraints={"there": "final(x) == 4"},
    )
    assert result.objective == pytest.approx(8, rel=1e-4)
    assert result.decisions["horizon"] == pytest.approx(4, rel=1e-2)
    assert result.constraints["there"]["price"] == pytest.approx(-2, rel=1e-2)
    assert list(result.policy) == ["time", "u", "horizon"]
    assert result.policy["time"].max() == result.trajectory["time"].max() == result.decisions["horizon"]
    assert policyopt.simulate(result.problem, result.save("out"), progress=False).objective == pytest.approx(
        8, rel=1e-4
    )


@BOTH_FORMS
def test_maximize_keeps_its_sign_and_a_range_has_one_price(form):
    """With integral(u) = c the most is c * worth - c**2 / 10, which wants c = 15."""
    result = solved(
        form,
        parameters={"worth": 3},
        model=PUSHED,
        controls={"u": ROOMY["u"] | {"every": 5}},
        maximize="worth * final(x) - integral(u**2)",
        constraints={"range": "2 <= integral(u) <= 10"},
    )
    assert result.objective == pytest.approx(20, rel=1e-5)
    assert result.constraints["range"]["price"] == pytest.approx(1, rel=1e-3)
    assert result.sensitivities["worth"] == pytest.approx(10, rel=1e-3)


@BOTH_FORMS
def test_two_controls_that_must_add_up_share_as_their_costs_say(form):
    keys = {"min": 0, "max": 1, "normal": 0, "every": 5, "between": "constant"}
    result = solved(
        form,
        model=model(P=1),
        controls={"a": keys, "b": keys},
        costs={"both": "integral(a**2 + 3 * b**2)"},
        constraints={"whole": "a + b == 1"},
    )
    assert result.objective == pytest.approx(7.5, rel=1e-5)
    assert result.constraints["whole"]["price"] == pytest.approx(-15, rel=1e-2)


@BOTH_FORMS
def test_costates_and_sensitivities_cross_an_event(form):
    """X is 100 * exp(-integral(u)), and then 1 - cut of that plus 20. A steady u before day 4 is best."""
    flows = [
        {"from": "X", "rate": "u * where(t < 4, 1, 0)"},
        {"from": "X", "to": "Y", "share": "cut", "at": "when"},
        {"to": "X", "amount": 20, "at": 7},
    ]
    result = solved(
        form,
        parameters={"cut": 0.25, "when": 6},
        model=model(*flows, X=100, Y=0),
        controls={"u": U["u"] | {"every": 2, "between": "constant"}},
        costs={"left": "integral(X, 5, 10)", "effort": f"{400 * math.exp(-1) * 2} * integral(u**2)"},
    )
    before = 100 * math.exp(-1)
    assert result.objective == pytest.approx(4 * before + 60 + 200 * math.exp(-1), rel=1e-6)
    assert result.sensitivities == pytest.approx({"cut": -4 * before, "when": 0.25 * before}, rel=2e-3)
    costates = np.interp([0, 5.5, 6.5], result.costates["time"], result.costates["X"])
    np.testing.assert_allclose(costates, [4 * math.exp(-1), 3.5, 3.5], rtol=2e-3)


@BOTH_FORMS
def test_a_limit_holds_just_after_an_event_that_a_control_sets(form):
    result = solved(
        form,
        model=model({"to": "X", "amount": "10 * u", "at": 3}, {"from": "X", "rate": 1}, X=1) | {"infected": ["X"]},
        controls={"u": U["u"] | {"every": 10, "between": "constant"}},
        maximize="integral(u)",
        constraints={"cap": "X <= 4"},
    )
    assert result.objective == pytest.approx(4 - math.exp(-3), rel=1e-5)
    assert result.constraints["cap"]["time"] == 3


def test_events_happen_in_order_and_in_whole_people_too():
    flows = [{"from": "S", "to": name, "share": 0.6, "at": [2, 5]} for name in "AB"] + [
        {"to": "S", "amount": 7, "at": 0}
    ]
    problem = stated(model=model(*flows, S=993, A=0, B=0), outcomes={name.lower(): f"final({name})" for name in "SAB"})
    right = {"s": 25.6, "a": 600 + 96, "b": 240 + 38.4}
    assert policyopt.simulate(problem, progress=False).outcomes == pytest.approx(right)
    assert policyopt.simulate(problem, runs=400, progress=False).outcomes == pytest.approx(right, rel=0.03)


def test_a_run_that_is_continued_at_an_event_has_it_once():
    tables = {
        "model": SIR | {"flows": [*SIR["flows"], {"from": "S", "to": "R", "share": "d", "at": [2, 5, 8]}]},
        "decisions": {"d": {"min": 0, "max": 0.4}},
        "outcomes": {"late": "integral(I, 3, 9)", "week": "peak(last(I, 3))", "left": "final(S)"},
    }
    whole = simulated(**tables)
    whole.save("first")
    later = simulated(start={"result": "first", "time": 5, "continue": True}, **tables)
    assert later.outcomes == pytest.approx(whole.outcomes, rel=1e-7)


def test_conditions_and_parts_of_a_run_have_their_exact_integrals():
    outcomes = {
        "step": ("integral(where(t < 2.5, 1, 10))", 77.5),
        "inside": ("integral(where(1 <= t < turn, t, 0))", 7.5),
        "seasons": ("integral(where(sin(pi * t) > 0.5, 1, 0))", 10 / 3),
        "root": ("integral(where(t < 6, 0, sqrt(t - 6)))", 16 / 3),
        "table": ("integral(where(rising > 3, 1, 0))", 4),
        "fixed": ("where(turn > 3, 1, 2)", 1),
        "part": ("integral(t, turn, horizon)", 42),
        "recent": ("final(last(t, 3))", 25.5),
        "days": ("integral(today(1), 2, 5)", 3),
    }
    parameters = {"turn": 4, "rising": {"time": [0, 10], "value": [0, 5]}}
    found = simulated(model=model(P=1), parameters=parameters, outcomes={k: text for k, (text, _) in outcomes.items()})
    assert found.outcomes == pytest.approx({name: value for name, (_, value) in outcomes.items()}, rel=1e-7)


@BOTH_FORMS
def test_the_cost_of_slope_gives_the_cubic_of_least_acceleration(form):
    """From rest to x = 1, with any last speed, the least of integral(x''**2) over a time T is 3 / T**3."""
    result = solved(
        form,
        model=PUSHED,
        controls={"u": ROOMY["u"] | {"initial": 0, "every": 0.25}},
        costs={"jerks": "1000 * integral(slope(u)**2)"},
        constraints={"there": "final(x) >= 1"},
    )
    assert result.objective == pytest.approx(3, rel=3e-4)


@BOTH_FORMS
def test_the_cost_of_variation_shrinks_a_jump(form):
    """Each half moves by price / 10 towards the other, which leaves a jump of 0.8."""
    result = solved(
        form,
        model=model(P=1),
        controls={"u": ROOMY["u"] | {"every": 2.5, "between": "constant"}},
        costs={"miss": "integral((u - where(t < 5, 0, 1))**2)", "change": "variation(u)"},
    )
    assert result.objective == pytest.approx(0.9, rel=2e-4)


def test_variation_counts_jumps_and_slope_refuses_them():
    policy = pd.DataFrame({"time": [0, 2, 2, 6, 10], "u": [0.2, 0.2, 1, 0, 0.5]})
    assert simulated(policy, model=model(P=1), controls=U, costs={"c": "variation(u)"}).objective == pytest.approx(2.3)
    with pytest.raises(policyopt.SimulationError, match="u jumps at time 2"):
        simulated(policy, model=model(P=1), controls=U, costs={"c": "integral(slope(u)**2)"})


@BOTH_FORMS
def test_a_limit_on_the_reproduction_number_is_kept_with_the_least_effort(form):
    """With S held at its start, R is 2 * 0.99 * (1 - u)."""
    flows = [{"to": "I", "total": "(1 - u) * 0.396 * I"}, SIR["flows"][1]]
    tables = {"model": SIR | {"flows": flows}, "controls": {"u": U["u"] | {"every": 5}}, "costs": {"c": "integral(u)"}}
    result = solved(form, constraints={"shrinking": "reproduction_number <= 0.99"}, **tables)
    assert result.objective == pytest.approx(5, rel=1e-5)


def test_the_reproduction_number_of_an_expression_is_the_trajectorys():
    problem = policyopt.load("share-stock", {"model.observables.R_now": "reproduction_number"})
    rows = policyopt.simulate(problem, progress=False).trajectory
    np.testing.assert_allclose(rows["R_now"], rows["reproduction_number"], rtol=1e-8, equal_nan=False)


def test_a_state_that_only_damps_transmission_is_no_part_of_a_generation():
    flows = [{"from": "S", "to": "I", "rate": "0.4 * I / N / (1 + fear)"}, SIR["flows"][1]]
    rows = simulated(model=SIR | {"flows": flows, "states": {"fear": {"change": "0.01 * I - fear / 5"}}}).trajectory
    np.testing.assert_allclose(
        rows["reproduction_number"], 2 * rows["S"] / 1000 / (1 + rows["fear"]), rtol=1e-8, equal_nan=False
    )


def test_a_model_in_python_states_the_same():
    built = policyopt.Model(horizon={"min": 5, "max": 10})
    region = built.group("region", ["North", "South"])
    built.population([600, 400])
    covered = built.decision("covered", min=0, max=0.5, normal=0.25, by="region")
    S, V = built.compartment("S", built.N * (1 - covered)), built.compartment("V", built.N * covered)
    u = built.control("u", min=0, max=1, normal=0)
    built.flow(S, S, rate=built.parameter("moving", [[0, 0.1], [0, 0]]))
    built.flow(S, V, share=0.5, at=[1])
    debt = built.state("debt", -1, change=fn.where(built.t < 2, fn.sum(V, region), 0))
    built.outcome("north", fn.final(S["North"]))
    built.maximize(fn.final(debt) - fn.variation(u) - fn.integral(fn.slope(u) ** 2, 0, 3))
    built.constraint("kept", fn.final(fn.sum(built.N)) == 1000)
    built.constraint("range", fn.between(0, u, built.parameter("most", 1)))
    result = policyopt.simulate(built, progress=False)
    assert result.outcomes["north"] == pytest.approx(225 * math.exp(-1))
    assert result.objective == pytest.approx(250 + 625 - 1)
    assert {name: entry["met"] for name, entry in result.constraints.items()} == {"kept": True, "range": True}
    assert S in [V, S] and V not in [S]


def test_a_file_that_has_the_new_words_as_its_own_names_keeps_its_meaning():
    names = ["where", "horizon", "slope", "last", "variation", "age", "reproduction_number"]
    tables = {"parameters": dict(zip(names, range(1, 8), strict=True)), "outcomes": {"all": " + ".join(names)}}
    tables["outcomes"]["most"] = "max(1, age)"
    population = {"sizes": [1, 2], "bands": [0, 5]}
    assert simulated(model=model(P="N"), population=population, **tables).outcomes == {"all": 28, "most": 6}


def with_flow(**flow):
    return {"model": SIR | {"flows": [*SIR["flows"], flow]}}


@pytest.mark.parametrize(
    ("tables", "told"),
    [
        (with_flow(**{"from": "S", "share": 1.5, "at": 3}), "flows[2].share: a share must be from 0 to 1"),
        (with_flow(**{"from": "S", "share": "2 * u", "at": 3}), "flows[2].share: a share must be from 0 to 1"),
        (with_flow(to="I", amount=1, at=[3, 11]), "flows[2].at: an event must lie in the run"),
        (with_flow(to="I", amount=1), "needs `at`"),
        (with_flow(to="I", total="where(I > 5, 1, 0)"), 'shape "trigger"; for a limit or a threshold in a formula'),
        (with_flow(to="I", amount=1, at="d"), "flows[2].at: must be fixed before the run"),
        ({"costs": {"c": "integral(I, 5, 20)"}}, "costs.c: an integral needs rising times"),
        ({"costs": {"c": "variation(I)"}}, "costs.c: variation() takes the name of a control"),
        ({"constraints": {"c": "5 <= I <= 2"}}, "constraints.c: its lower bound is above"),
        ({"constraints": {"c": "5 <= I >= 2"}}, "constraints.c: must compare"),
        ({"minimize": "final(I)", "maximize": "final(S)"}, "maximize: there can be only one objective"),
        ({"horizon": {"min": 5, "max": 2}}, "horizon: min must be above 0"),
        ({"horizon": {"min": 2, "max": 5}, "costs": {"c": "integral(today(I))"}}, "costs.c counts whole days"),
    ],
)
def test_a_mistake_is_refused_with_its_key_and_cause(cli, tables, told):
    usual = {"model": SIR, "controls": U, "decisions": {"d": {"min": 0, "max": 1}}}
    status, _, error = cli("check", written(**usual | tables))
    assert status == 2
    assert told in error


def test_an_optional_event_after_the_horizon_is_ignored():
    def left(horizon):
        model = policyopt.Model(horizon=horizon)
        model.flow(model.compartment("X", 8), None, share=0.5, at=[3, 11], optional=True)
        return policyopt.simulate(model).trajectory.X.iloc[-1]

    assert [left(2), left(10), left(12)] == pytest.approx([8, 4, 2])
