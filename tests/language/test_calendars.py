"""Calendars and tables that repeat, against closed forms and Python's own arithmetic."""

import math

import numpy as np
import pandas as pd
import pytest
from examples import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from stating import BOTH_FORMS, PUSHED, SIR, U, model, simulated, solved, stated

import policyopt
from policyopt import Model, fn
from policyopt.problem.expressions.syntax import parse


def total(expression, horizon=28, **tables):
    outcomes = {"total": f"integral({expression})"}
    return simulated(horizon=horizon, **{"model": model(X=1)} | tables, outcomes=outcomes).outcomes["total"]


def test_school_terms_give_the_cases_of_a_separate_calculation():
    result = policyopt.simulate(ROOT / "tests/cases/language/school-terms.toml", progress=False)
    assert result.outcomes["cases"] == pytest.approx(123_520, abs=0.5)


@pytest.mark.parametrize(
    ("expression", "right"),
    [
        ("floor(t)", 27 * 28 / 2),
        ("floor(-t)", -28 * 29 / 2),
        ("floor(sqrt(t))", 3 + 2 * 5 + 3 * 7 + 4 * 9 + 5 * 3),
        ("mod(t, 7)", 4 * 24.5),
        ("mod(t - 3, 7)", 4 * 24.5),
        ("mod(t, -7)", -4 * 24.5),
        ("mod(t, 0.1)", 28 * 0.05),
        ("mod(17, 5) + floor(0.3 / 0.1)", 28 * 5),
        ("mod(mod(t, 14), 4)", 2 * (3 * 8 + 2)),
        ("where(mod(t, 7) >= 5, 1, 0)", 8),
        ("where(mod(t, 7) > 6.999, 1, 0)", 0.004),
        ("where(mod(floor(t), 7) == 5 or mod(floor(t), 7) == 6, 1, 0)", 8),
        ("where(floor(t / 7) != 1, 1, 0)", 21),
        ("where(not t < 3 and not (t > 20 or 5 < t < 6), 1, 0)", 16),
        ("where(t < 1 or t > 3 and t < 5, 1, 0)", 3),
        ("where(mod(t, 7) > 3, sqrt(mod(t, 7) - 3), 0)", 4 * 16 / 3),
        ("where(t < 7, exp(mod(t, 1)), 0)", 7 * (math.e - 1)),
        ("max(0, 1 - 100 * abs(mod(t, 7) - 3.3))", 0.04),
    ],
)
def test_a_calendar_adds_up_to_its_closed_form(expression, right):
    assert total(expression) == pytest.approx(right, rel=1e-6)


def test_a_brief_pulse_is_found_in_every_year():
    pulse = "exp(-((mod(t, 365) - 100) / 0.05)**2)"
    result = simulated(horizon=3650, model=model({"to": "X", "total": pulse}, X=1), outcomes={"x": "final(X)"})
    assert result.outcomes["x"] == pytest.approx(1 + 10 * 0.05 * math.sqrt(math.pi), rel=1e-6)


@settings(max_examples=25)
@given(
    period=st.sampled_from([0.7, 1, 3.5, 7]),
    shift=st.integers(-20, 20),
    cuts=st.lists(st.integers(1, 19), min_size=3, max_size=3),
    words=st.tuples(*[st.sampled_from(["and", "or", "and not", "or not"])] * 2),
)
def test_a_condition_holds_for_as_long_as_python_says(period, shift, cuts, words):
    a, b, c = (cut / 20 for cut in cuts)
    phase = f"mod(t + {shift / 20 * period}, {period}) / {period}"
    condition = f"{phase} < {a} {words[0]} {phase} > {b} {words[1]} t < {c * 4 * period}"
    times = (np.arange(400) + 0.5) / 100 * period
    holds = [eval(condition, {"t": t, "mod": lambda x, y: x % y}) for t in times]
    assert total(f"where({condition}, 1, 0)", 4 * period) == pytest.approx(np.mean(holds) * 4 * period, abs=1e-7)
    tree = parse(f"where({condition}, 1, 0)", "")
    assert parse(str(tree), "") == tree


def test_a_users_own_name_shadows_each_new_word():
    parameters = {"or": 2, "and": 3, "not": 4, "floor": 5, "mod": 6, "inflow": 7}
    assert total("or * and - not + floor + mod + inflow", 1, parameters=parameters) == pytest.approx(20)
    assert total("where(t > or and not t > not, and, 0)", parameters=parameters) == pytest.approx(6)


def test_a_calendar_may_differ_by_group():
    tables = {"groups": {"region": ["North", "South"]}, "parameters": {"period": [7, 4]}}
    assert total("sum(where(mod(t, period) < 1, [1, 10], 0))", **tables) == pytest.approx(4 + 70)


def test_under_the_daily_scheme_a_calendar_has_its_value_at_the_start_of_each_day():
    right = sum(day % 3.5 for day in range(28))
    assert total("mod(t, 3.5)", model=model(X=1) | {"scheme": "daily"}) == pytest.approx(right)


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("floor(X)", r"floor\(\) may use only the time and parameters"),
        ("mod(t, X)", r"mod\(\) may use only the time and parameters"),
        ("mod(t, 0)", "division by zero|not a number"),
        ("floor(1000 * t)", "at most 20,000 times"),
        ("where(t < 3 and X > 1, 1, 0)", "a condition may use only"),
        ("where(t < 3 and t, 1, 0)", "need comparisons"),
        ("where(mod(t, 7) == 0, 1, 0)", r"compare floor\(t\)"),
        ("where((t < 3) & (t > 1), 1, 0)", "with and, or and not"),
        ("where(t < 3 && t > 1, 1, 0)", "with and, or and not"),
        ("t % 7", r"mod\(x, y\)"),
        ("t // 7", r"floor\(x / y\)"),
    ],
)
def test_an_invalid_calendar_is_refused_with_the_reason(expression, cause):
    with pytest.raises(policyopt.InputError, match=cause):
        total(expression)


@pytest.mark.parametrize("equation", ["x + floor(x) == 6.5", "x * where(x > 2, 1, 10) == 40"])
def test_an_equation_that_jumps_is_not_given_a_false_root(equation):
    with pytest.raises(policyopt.InputError, match="the equation jumps"):
        total("x", parameters={"x": {"solves": equation}})


@pytest.mark.parametrize(
    ("table", "right"),
    [
        ({"time": [0, 5], "value": [1, 0.5], "between": "constant"}, 4 * 6 + 2),
        ({"time": [0, 5, 7], "value": [1, 0.5, 9], "between": "constant"}, 4 * 6 + 2),
        ({"time": [0, 2], "value": [0, 1]}, 4 * 3.5 + 1),
        ({"time": [0, 7], "value": [0, 7]}, 4 * 24.5 + 2),
        ({"time": [0, 0, 7, 7], "value": [5, 0, 7, 5]}, 4 * 24.5 + 2),
        ({"time": [0, 5], "value": ["2 * half", "half"], "between": "constant"}, 4 * 6 + 2),
    ],
)
def test_a_table_repeats(table, right):
    assert total("week", 30, parameters={"week": table | {"repeat": 7}, "half": 0.5}) == pytest.approx(right)


def test_a_condition_on_a_table_sees_what_happens_just_before_a_jump():
    week = {"time": [0, 7], "value": [0, 7], "repeat": 7}
    assert total("where(week > 6.9, 1, 0)", 700, parameters={"week": week}) == pytest.approx(10)


def test_a_repeating_table_from_a_file_is_saved_with_its_result():
    pd.DataFrame({"time": [0, 5], "mixing": [1, 0.5]}).to_csv("week.csv", index=False)
    parameters = {"mixing": {"file": "week.csv", "between": "constant", "repeat": 7}}
    result = simulated(horizon=28, parameters=parameters, model=model(X=1), outcomes={"total": "integral(mixing)"})
    again = policyopt.simulate(policyopt.load(result.save("out"), {"horizon": 70}), progress=False)
    assert (result.outcomes["total"], again.outcomes["total"]) == pytest.approx((24, 60))


@pytest.mark.parametrize(("period", "cause"), [(0, "above 0"), (3, "holds one period"), ("7", "number")])
def test_an_invalid_period_is_refused(period, cause):
    with pytest.raises(policyopt.InputError, match=rf"parameters.week.repeat.*{cause}"):
        total("week", parameters={"week": {"time": [0, 5], "value": [1, 2], "repeat": period}})


@BOTH_FORMS
@pytest.mark.parametrize("price", ["where(mod(t, 7) < 5, 1, 4)", "1 + 3 * floor(mod(t, 7) / 5)", "week"])
def test_effort_goes_where_the_calendar_makes_it_cheap(form, price):
    """To reach 1 costs 1 / integral(1 / price)."""
    result = solved(
        form,
        horizon=14,
        parameters={"week": {"time": [0, 5], "value": [1, 4], "between": "constant", "repeat": 7}},
        model=PUSHED,
        controls=U,
        costs={"effort": f"integral(({price}) * u**2)"},
        constraints={"there": "final(x) >= 1"},
    )
    assert result.objective == pytest.approx(1 / 11, rel=1e-3)


def test_runs_in_whole_people_follow_a_calendar():
    births = model({"to": "X", "total": "100 * where(mod(t, 7) < 5, mod(t, 7), 0)"}, X=10)
    problem = stated(horizon=14, model=births, outcomes={"x": "final(X)"})
    assert policyopt.simulate(problem, runs=40, progress=False).outcomes["x"] == pytest.approx(2510, rel=0.02)


def test_a_stress_test_moves_the_calendar_with_each_draw():
    problem = stated(
        horizon=14,
        parameters={"open": 5},
        model=SIR,
        costs={"days": "integral(where(mod(t, 7) < open, 1, 0))"},
        uncertainty={"open": {"uniform": [3, 6]}},
    )
    samples = policyopt.stress(problem, samples=8, progress=False).tables["samples"]
    assert samples["objective"].tolist() == pytest.approx((2 * samples["open"]).tolist())


def test_a_model_in_python_states_the_same_calendar():
    built = Model(horizon=28)
    built.compartment("X", 1)
    day = fn.mod(fn.floor(built.t), 7)
    built.outcome("weekend", fn.integral(fn.where((day == 5) | (day == 6), 1, 0)))
    built.outcome("not_sunday", fn.integral(fn.where((day != 6) & (built.t < 14), 1, 0)))
    built.outcome("early", fn.integral(fn.where((built.t % 7 < 2) & ~(built.t > 14), 1, 0)))
    week = built.parameter("week", {"time": [0, 5], "value": [1, 0], "between": "constant", "repeat": 7})
    built.outcome("work", fn.integral(week))
    outcomes = policyopt.simulate(built, progress=False).outcomes
    assert outcomes == pytest.approx({"weekend": 8, "not_sunday": 12, "early": 4, "work": 20})
