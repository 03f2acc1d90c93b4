"""Advice that can be relied on: it finds a plan where one exists, allows for drift, and can begin today."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from rehearsing import CASES, STEPS, TOWN, watching, written
from scipy.integrate import solve_ivp

import policyopt
from policyopt.studies.replanning import advice, context, descents, rounding

DRIFTING = {"beta": {"uniform": [0.4, 0.6], "drift": {"sd": 0.1, "every": 5}}}
SMOOTH = {"effort": "integral(u**2)"}


def town(beta=0.5, days=8, **tables):
    """The town, with the counts of its first days by another solver."""

    def change(_, state):
        S, I = state
        return [-beta * S * I, beta * S * I - 0.2 * I]

    S = solve_ivp(change, (0, days), [0.998, 0.002], t_eval=np.arange(days + 1), rtol=1e-10, atol=1e-13).y[0]
    name = f"cases-{len(list(Path().glob('*.csv')))}.csv"
    pd.DataFrame({"time": np.arange(1, days + 1), "cases": np.round(-1e4 * np.diff(S))}).to_csv(name, index=False)
    return written(replan=watching(**CASES, source=name) | tables.pop("replan", {}), **tables)


def advised(problem, today=8, policy=None, **keys):
    policy = pd.DataFrame({"time": [0, 40], "u": [0, 0]}) if policy is None else policy
    return policyopt.replan(problem, policy=policy, today=today, progress=False, **keys)


def chance_kept(result, level, today=8):
    """The share of the posterior in which a constant level keeps the cap, by a Runge-Kutta method of its own."""
    beta = result.tables["belief"]["beta"].to_numpy()
    state = np.array([np.full(len(beta), 0.998), np.full(len(beta), 0.002)])
    highest, step = 0.0, 0.1
    for time in np.arange(0, 40, step):

        def change(y, rate=beta * (1 - level * (time > today - step / 2))):
            return np.array([-rate * y[0] * y[1], rate * y[0] * y[1] - 0.2 * y[1]])

        first = change(state)
        second = change(state + step / 2 * first)
        third = change(state + step / 2 * second)
        state = state + step / 6 * (first + 2 * second + 2 * third + change(state + step * third))
        highest = np.maximum(highest, state[1])
    return highest


@pytest.fixture(autouse=True)
def _few_particles(monkeypatch):
    monkeypatch.setattr(advice, "PARTICLES", 512)


@pytest.mark.long
@settings(max_examples=8, phases=[Phase.generate])  # shrinking would take minutes
@given(
    st.floats(0.42, 0.58),
    st.floats(0.15, 0.6),
    st.sampled_from([0.5, 1, 2]),
    st.sampled_from([0.8, 0.95]),
    st.booleans(),
)
def test_where_a_constant_policy_keeps_the_cap_with_the_chance_the_advice_is_not_infeasible(
    beta, level, power, chance, has_budget
):
    tables = {"controls": {"u": STEPS | {"max": 0.6}}, "costs": {"effort": f"integral(u**{power})"}}
    highest = chance_kept(advised(town(beta, **tables, constraints=None)), level)
    constraints = {"cap": f"I <= {np.quantile(highest, chance + 0.03)}"}
    constraints |= {"budget": f"integral(u) <= {32 * level + 0.2}"} if has_budget else {}
    result = advised(town(beta, **tables, constraints=constraints, replan={"chance": chance}))
    assert result.status == "feasible"
    assert result.summary["chance_broken"]["cap"]["past_saving"] <= 1 - chance + 1e-9


@pytest.mark.long
@settings(max_examples=5, phases=[Phase.generate])  # shrinking would take minutes
@given(st.floats(0.45, 0.55), st.floats(0.08, 0.14), st.floats(0.6, 0.85), st.booleans())
def test_a_higher_chance_or_fewer_beds_never_makes_the_plan_cheaper(beta, cap, chance, drifts):
    def cost(cap, chance):
        tables = {"uncertainty": DRIFTING} if drifts else {}
        problem = town(beta, costs=SMOOTH, constraints={"cap": f"I <= {cap}"}, replan={"chance": chance}, **tables)
        return advised(problem).objective

    usual = cost(cap, chance)
    assert usual > 0
    assert cost(0.9 * cap, chance) >= usual
    assert cost(cap, chance + 0.12) >= usual * (1 - 1e-3)


def test_a_solver_that_finds_nothing_does_not_make_the_advice_unsafe(monkeypatch):
    def at_rest(program, x, multipliers, scale):
        point = program.evaluate(np.clip(0 * x, program.lower, program.upper)).point
        return descents.Descent.warm(point, multipliers)

    monkeypatch.setattr(descents, "local_solve", at_rest)
    monkeypatch.setattr(
        descents, "least_violation", lambda tree, x, _, scale: (tree, at_rest(tree, x, np.zeros(tree.rows), scale))
    )
    result = advised(town(constraints={"cap": "I <= 0.05"}))
    level = result.summary["measures"]["u"]
    assert result.status == "feasible" and 0 < level < 0.9
    policy = pd.DataFrame({"time": [0, 8, 8, 13, 13], "u": [0, 0, level, level, 1]})
    result.tables["belief"].to_csv("belief.csv", index=False)
    drawn = policyopt.load(result.problem, {"uncertainty.beta": {"samples": "belief.csv"}})
    margins = policyopt.stress(drawn, policy, samples=256, progress=False).tables["samples"]["margins.cap"]
    risk = result.summary["chance_broken"]["cap"]["past_saving"]
    assert 0 < risk <= 0.1 and (margins < -0.05e-3).mean() == pytest.approx(risk, abs=0.02)


def test_a_concave_cost_does_not_leave_the_advice_at_no_measures():
    counts = {"time": list(range(1, 8)), "cases": [5, 5, 6, 12, 12, 13, 18]}
    problem = written(
        parameters={"beta": 0.4},
        uncertainty={"beta": {"uniform": [0.3, 0.5]}},
        model=TOWN["model"] | {"infected": ["I"]},
        controls={"u": STEPS | {"max": 0.8}},
        costs={"effort": "integral(sqrt(u))"},
        constraints={"cap": "I <= 0.06"},
        replan=watching(expression="5000 * outflow(S)", summed=True, likelihood="poisson", delay=3, source=counts),
        solver={},
    )
    result = advised(problem, 10)
    assert result.status == "feasible"
    assert result.summary["measures"]["u"] == pytest.approx(0.12, abs=0.03)


@pytest.mark.long
@pytest.mark.parametrize("cap", [0.04, 0.06, 0.2])
def test_under_drift_a_concave_cost_gives_all_or_nothing_and_a_convex_one_does_not(cap):
    def level(power):
        costs = {"effort": f"integral(u**{power})"}
        controls = {"u": STEPS | {"max": 0.8}}
        result = advised(town(uncertainty=DRIFTING, controls=controls, costs=costs, constraints={"cap": f"I <= {cap}"}))
        assert result.status == "feasible"
        return result.summary["measures"]["u"]

    assert level(0.5) == pytest.approx(0 if cap == 0.2 else 0.8, abs=1e-6)
    assert 0.01 < level(2) < 0.79


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30), st.booleans())
def test_sum_up_rounding_is_never_more_than_one_decision_from_the_plan(uses, acts):
    rounded = rounding._sum_up_rounding(np.array(uses), np.arange(len(uses)) == 0, acts)
    assert rounded[0] == acts and set(rounded) <= {0, 1}
    assert np.abs(np.cumsum(rounded - uses)).max() <= 1 + 1e-9


@pytest.mark.long
def test_with_drift_the_advice_is_stronger_and_hardly_depends_on_the_seed(monkeypatch):
    monkeypatch.setattr(advice, "PARTICLES", 2048)
    tables = {"costs": SMOOTH, "constraints": {"cap": "I <= 0.06"}}
    problem = town(uncertainty=DRIFTING, **tables)
    levels = [advised(problem, seed=seed).summary["measures"]["u"] for seed in range(3)]
    assert np.ptp(levels) < 0.05
    assert min(levels) > advised(town(**tables)).summary["measures"]["u"] + 0.02


def test_the_planner_shortens_its_own_step(monkeypatch):
    problem = town(0.58, solver={"starts": 4, "step": 5}, constraints={"cap": "I <= 0.2"})
    steps = []
    for checks_first in (True, False):
        result = advised(problem)
        assert result.verified and result.summary["method"]["gap"] <= 1e-3
        steps.append(result.summary["method"]["steps"])
        monkeypatch.setattr(context, "MOST_HALVINGS", 0 if checks_first else 3)
    assert min(steps) > 40


@pytest.mark.parametrize(
    ("keys", "last_change", "first_change"),
    [({}, 5, 8), ({"offset": 0}, 5, 10), ({"every": 10}, None, 8), ({"every": 10}, 2, 12)],
    ids=["between two decisions", "days that are stated", "a long decision that is over", "one that is not"],
)
def test_measures_can_begin_today(keys, last_change, first_change):
    past = pd.DataFrame(
        {"time": [0, last_change or 1, last_change or 1, 8], "u": [0, 0] + [0.01 * bool(last_change)] * 2}
    )
    result = advised(town(controls={"u": STEPS | keys}, costs=SMOOTH), policy=past)
    assert result.verified
    assert result.policy.query("u > 0.05")["time"].min() == first_change


def test_the_reproduction_number_has_the_posterior_s_interval_and_is_not_the_recovered():
    result = advised(town(model=TOWN["model"] | {"infected": ["I"]}))
    susceptible = result.summary["state"]["S"]["median"]
    expected = {key: beta * susceptible / 0.2 for key, beta in result.summary["belief"]["beta"].items()}
    assert result.summary["reproduction_number"] == pytest.approx(expected, rel=0.015)
    assert "In compartment R today" in str(result) and "\nR today" not in str(result)


def test_a_short_horizon_is_a_fact_of_the_plan_and_no_warning():
    result = advised(town(horizon=20, model=TOWN["model"] | {"infected": ["I"]}))
    assert result.warnings == [] and "not over at the horizon" in str(result)


def test_with_no_constraint_the_brief_shows_the_peak_of_a_wave_that_is_over_by_its_end():
    result = advised(town(costs=SMOOTH | {"illness": "30 * final(R)"}, constraints=None))
    text = re.sub(r"\s*<[^>]+>\s*", " ", (result.save("out") / "brief.html").read_text())
    last, peak = re.search(r"No change +(\d+) \(.*?\) +(\d+) ", text).groups()
    assert "at the peak" in text and int(last) < 100 and 600 < int(peak) < 1_000


def test_advice_with_no_rows_yet_and_advice_near_the_horizon_have_a_brief():
    for today in (0, 39):
        result = advised(town(), today)
        assert "What each option is likely to bring" in (result.save(f"day-{today}") / "brief.html").read_text()
