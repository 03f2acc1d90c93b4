"""A file that is legal, but probably a mistake, gets a warning whose way out works."""

import re
from pathlib import Path

import pytest
from examples import CAP_FILE, ROOT, cap_problem, solved

import policyopt
from policyopt import InputError, Model

CASES = ROOT / "tests" / "cases" / "lint"
CODES = {"misplaced-key", "non-people-in-population", "initial-of-control", "past-of-continuous"}
EPIDEMIC = [{"from": "S", "to": "I", "rate": "(1 - u) * beta * I / N"}, {"from": "I", "to": "R", "rate": "gamma"}]


def lint(problem):
    return {notice.code: notice.message for notice in policyopt.load(problem)._loaded.notices if notice.code in CODES}


def with_line_under(table, line, text=CAP_FILE):
    heading = f"[{table}]\n"
    text = text.replace(heading, f"{heading}{line}\n") if heading in text else f"{text}\n{heading}{line}\n"
    Path("slipped.toml").write_text(text, encoding="utf-8")
    return "slipped.toml"


@pytest.mark.parametrize("name", policyopt.list()["problems"])
def test_no_bundled_problem_is_warned_of(name):
    assert lint(name) == {}


def test_the_starter_is_not_warned_of():
    policyopt.new("starter.toml")
    assert lint("starter.toml") == {}


def test_a_misplaced_objective_is_named_by_the_commands(cli):
    status, _, errors = cli("simulate", CASES / "misplaced-minimize.toml")
    assert status == 0
    assert re.search(r"misplaced-key.*minimize is under \[outcomes\].*above the first table", errors)


@pytest.mark.parametrize(
    ("table", "line"),
    [
        ("costs", 'minimize = "effort"'),
        ("parameters", 'minimize = "effort"'),
        ("outcomes", 'minimise = "effort"'),
        ("outcomes", 'maximize = "final(S)"'),
        ("model.observables", 'minimize = "I"'),
        ("parameters", "horizon = 200"),
        ("outcomes", "horizon = 200"),
        ("parameters", 'start_date = "2020-11-12"'),  # which is a subtraction
        ("parameters", "start_date = 2020-03-01"),
        ("parameters", 'title = "My town"'),
        ("parameters", 'time_unit = "week"'),
        ("parameters", "solver.starts = 4"),
        ("costs", 'currency = "£"'),
        ("costs", 'sources = ["A survey"]'),
        ("constraints", 'minimize = "effort"'),
        ("controls.u", "horizon = 200"),
        ("model", 'minimize = "effort"'),
        ("solver", 'title = "My town"'),
        ("uncertainty", 'minimize = "effort"'),
        ("limits", "horizon = 200"),
        ("fit.parameters", 'minimize = "effort"'),
        ("solver.options", "horizon = 200"),
        ("population", 'currency = "$"'),
    ],
)
def test_any_top_level_key_under_any_table_is_warned_of_or_refused_with_the_way_out(table, line):
    try:
        message = lint(with_line_under(table, line))["misplaced-key"]
    except InputError as error:
        message = str(error)
    assert f"is under [{table}]" in message
    assert "above the first table" in message


def test_a_missing_key_is_found_where_it_has_slipped_to():
    with pytest.raises(InputError, match=r"horizon: this required key is missing.*is under \[parameters\]"):
        policyopt.load(with_line_under("parameters", "horizon = 100", CAP_FILE.replace("horizon = 100", "")))
    with pytest.raises(InputError, match=r"extends is under \[parameters\]"):
        policyopt.load(with_line_under("parameters", 'extends = "sir-cap"', "format = 1"))


def test_a_name_that_is_used_is_no_slip():
    settings = {"parameters.horizon": 100, "outcomes.mean": "integral(I) / horizon"}
    assert lint(cap_problem(settings | {"plots.cases": {"show": "I", "title": "Cases"}})) == {}


def test_bacteria_are_not_people():
    message = lint(CASES / "bacteria-in-N.toml")["non-people-in-population"]
    assert "counts B as people" in message
    assert "(S + I + R) in place of N" in message
    text = (CASES / "bacteria-in-N.toml").read_text(encoding="utf-8")
    Path("mended.toml").write_text(re.sub(r"\bN\b", "(S + I + R)", text), encoding="utf-8")
    assert lint("mended.toml") == {}
    assert policyopt.simulate("mended.toml").trajectory["people"].to_numpy() == pytest.approx(10_000)


@pytest.mark.parametrize(
    ("flows", "warned"),
    [
        ([{"to": "X", "total": "(1 - u) * beta * S * I / N"}], True),  # a running total of cases
        ([{"to": "X", "total": "outflow(I)"}], True),
        ([{"to": "X", "total": "0.01 * u"}], True),  # beds that are built
        ([{"to": "X", "total": "I"}, {"from": "I", "rate": 0.01}], True),  # shedding, by people who also die
        ([{"from": "I", "to": "X", "rate": 0.01}, {"to": "S", "total": "0.01 * (S + R)"}], False),  # deaths, births
        ([{"from": "I", "rate": 0.01}, {"to": "X", "total": "I * 0.01"}], False),  # one flow, written as two
        ([{"from": "I", "rate": "1 / 50"}, {"to": "X", "total": "0.3 * I / 50"}], False),
        ([{"to": "X", "total": "0.01 * N"}, {"from": "X", "rate": 0.01}], False),  # people who are never at risk
    ],
)
def test_a_compartment_is_no_part_of_the_population_if_nobody_moves_into_it(flows, warned):
    problem = cap_problem({"model.compartments.X": 0, "model.flows": EPIDEMIC + flows})
    assert ("non-people-in-population" in lint(problem)) == warned


def test_a_reservoir_does_no_harm_where_n_is_unused_or_is_the_user_s_own():
    shedding = {"model.compartments.X": 0, "model.flows": [*EPIDEMIC, {"to": "X", "total": "10 * I"}]}
    assert lint(cap_problem(shedding | {"model.observables.N": "S + I + R"})) == {}
    assert lint(cap_problem(shedding | {"parameters.N": 1})) == {}


def test_capacity_is_no_longer_free_once_the_warning_is_followed():
    case = CASES / "initial-of-control.toml"
    assert "final(beds)" in lint(case)["initial-of-control"]
    mended = {"costs.building": "300 * (final(beds) - 0.01)", "controls.u.every": 40, "solver.starts": 2}
    result = solved(case, mended)
    assert "initial-of-control" not in [warning["code"] for warning in result.warnings]
    assert result.costs["building"] == pytest.approx(300 * (result.policy["beds"].iloc[0] - 0.01), abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "warned"),
    [
        ({"constraints.gentle": "u <= initial(u) + 0.2"}, True),
        ({"parameters.first": "initial(2 * u)", "costs.more": "first"}, True),
        ({"model.observables.beds": "100 * u", "costs.more": "initial(beds)"}, True),
        ({"costs.more": "integral(I * initial(u))"}, True),
        ({"costs.more": "integral((u - initial(u)) ** 2)"}, False),
        ({"model.observables.force": "(1 - u) * beta * I", "costs.more": "initial(force)"}, False),
        ({"parameters.rate": "(1 - u) * beta", "outcomes.R0": "initial(rate) / gamma"}, False),
    ],
)
def test_initial_of_a_control_is_warned_of_unless_no_intervention_is_plainly_meant(settings, warned):
    assert ("initial-of-control" in lint(cap_problem(settings))) == warned


def test_the_form_that_the_warning_names_recovers_the_true_rate_from_weekly_counts():
    message = lint(CASES / "weekly.toml")["past-of-continuous"]
    form = message.partition("write ")[2].rstrip(".")
    assert form == "(today(outflow(S)) + past(today(outflow(S)), 6))"
    mended = policyopt.load(CASES / "weekly.toml", {"fit.observed.a.expression": f"share * {form}"})
    assert lint(mended) == {}
    assert policyopt.fit(mended, progress=False).decisions["beta"] == pytest.approx(0.35, abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "warned"),
    [
        ({"model.observables.cases": "beta * S * I", "model.observables.week": "past(cases, 7)"}, True),
        ({"parameters.days": 7, "constraints.week": "past(u, days) <= 3"}, True),
        ({"model.observables.cases": "today(beta * S * I)", "model.observables.week": "past(cases, 7)"}, False),
        ({"model.observables.week": "past(outflow(S), 7)", "model.scheme": "daily"}, False),
        ({"model.observables.week": "past(beta, 7)"}, False),
    ],
)
def test_past_is_warned_of_only_for_what_moves_within_a_day(settings, warned):
    assert ("past-of-continuous" in lint(cap_problem(settings))) == warned


def test_a_model_says_that_it_continues_only_when_it_does():
    model = Model()
    model.start(result="out", time=3)
    assert model._document["start"] == {"result": "out", "time": 3}
    model.start(result="out", time=3, continue_=True)
    assert model._document["start"] == {"result": "out", "time": 3, "continue": True}
