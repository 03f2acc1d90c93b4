"""Every solve says how fragile its policy is, and the figures are those of `simulate`."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import cap_problem, sir, solved
from scipy.optimize import brentq

import policyopt
from policyopt.report import fragility, output

STEPS = {"controls.u.every": 5, "controls.u.between": "constant"}
TRIGGER = {"shape": "trigger", "min": 0, "max": 0.8, "normal": 0, "watch": "I", "on": 0.05, "off": 0.01}


def later(policy, delay):
    """The same measures, after a wait with none."""
    wait = pd.DataFrame({"time": [0, delay], "u": [0, 0]})
    return pd.concat([wait, policy.assign(time=policy["time"] + delay)], ignore_index=True)


def assert_agrees_with_simulate(result):
    table, problem = result.tables["fragility"], result.problem
    for row in table.to_dict("records"):
        if row["change"] == "timing":
            run = policyopt.simulate(problem, later(result.policy, row["by"]), progress=False)
        else:
            value = (np.array(problem.parameters[row["change"]]) * (1 + row["by"])).tolist()
            run = policyopt.simulate(
                policyopt.load(problem, {f"parameters.{row['change']}": value}), result, progress=False
            )
        assert row["objective"] == pytest.approx(run.objective, rel=1e-3), row
        for name, constraint in run.constraints.items():
            assert row[f"margin.{name}"] == pytest.approx(constraint["margin"], rel=0.01, abs=1e-6), row
    return table


@pytest.mark.parametrize(
    "settings",
    [
        {},
        STEPS | {"model.scheme": "daily"},
        STEPS | {"maximize": "5 - effort"},
        STEPS | {"parameters.winter": 33.3, "parameters.beta": "0.6 * where(t < winter, 1, 1.2)"},
        STEPS | {"uncertainty.seed": {"lognormal": [1e-4, 0.5]}, "uncertainty.cap": {"uniform": [0.07, 0.08]}},
    ],
    ids=["free timing", "daily", "maximum", "a time that is a parameter", "uncertain"],
)
def test_each_row_is_what_simulate_gives(settings):
    table = assert_agrees_with_simulate(solved("sir-cap", settings))
    uncertain = [key.partition(".")[2] for key in settings if key.startswith("uncertainty")]
    for name in ("gamma", *uncertain):
        assert table[table["change"] == name]["by"].tolist() == [-0.05, -0.01, 0.01, 0.05]
    assert table.query("change == 'timing'")["by"].tolist() == [1, 3, 7]
    assert ("winter" in set(table["change"])) == ("parameters.winter" in settings)


def test_a_rule_goes_on_acting_and_has_no_timing_to_be_late():
    control = TRIGGER | {"level": {"min": 0, "max": 0.8}}
    result = solved("sir-cap", {"controls.u": control, "solver.starts": 2})
    assert "timing" not in set(assert_agrees_with_simulate(result)["change"])


def test_a_change_that_a_limit_forbids_is_left_out():
    table = solved("sir-cap", STEPS | {"limits.beta": {"max": 0.61}}).tables["fragility"]
    assert table.query("change == 'beta'")["by"].tolist() == [-0.05, -0.01, 0.01]


def test_the_answer_says_how_little_breaks_the_cap_and_the_way_out_and_none_of_it_is_a_warning(cli):
    status, text, errors = cli("solve", "sir-cap", "--set", "labels.beta=transmission", "--out", "out")
    assert (status, "warning" in errors) == (0, False)
    row = pd.read_csv("out/fragility.csv").query("change == 'beta' and by == 0.01").iloc[0]
    sentence = f"If transmission is 1% higher, it breaks capacity by {-100 * row['margin.capacity'] / 0.075:.1f}%"
    for shown in (
        text,
        Path("out/report.html").read_text(),
        json.loads(Path("out/summary.json").read_text())["fragility"],
    ):
        assert sentence in shown and "--scenarios 16 --chance 0.9" in shown
    assert "lifts measures (u) while infections are near their peak" in text


def test_a_policy_with_room_to_spare_is_not_called_fragile():
    text = str(solved("sir-cap", STEPS | {"parameters.cap": 0.9, "costs.ill": "integral(I)"}))
    assert "It keeps within the limits if" in text and "is fragile" not in text and "lifts" not in text


def test_the_share_infected_is_the_final_size():
    model = sir(horizon=400, people=1e6, seed=1e-6, min=0, max=0.5, normal=0, every=100)
    model.cost("effort", "integral(u**2)")
    result = solved(model)
    final_size = brentq(lambda share: 1 - share - np.exp(-3 * share), 0.5, 1)
    assert result.summary["share_infected"] == pytest.approx(final_size, rel=1e-3)
    assert "94% of the population" in str(result)


@pytest.mark.long
def test_a_policy_for_many_scenarios_is_tried_around_the_stated_parameters():
    settings = STEPS | {"uncertainty.beta": {"uniform": [0.5, 0.7]}}
    result = solved("sir-cap", settings, scenarios=4)
    assert_agrees_with_simulate(result)
    as_stated = policyopt.simulate(result.problem, result, progress=False).constraints["capacity"]
    assert ("even with the parameters as stated" in str(result)) == (not as_stated["met"])


def test_it_is_worked_out_once_and_only_when_shown_and_a_failure_loses_no_answer(monkeypatch):
    calls = []

    def failing(*_):
        calls.append(1)
        raise ZeroDivisionError("a fault")

    result = policyopt.solve(cap_problem(STEPS), progress=False)
    assert "fragility" in pickle.loads(pickle.dumps(result)).tables
    monkeypatch.setattr(fragility, "fragility_of", failing)
    monkeypatch.setattr(output, "_not_drawn", lambda what, _: policyopt.notices.Notice("not-drawn", what))
    assert result.verified and len(result.policy) and not result.warnings and not calls
    result.save("out")
    assert result.summary["warnings"] == [{"code": "not-drawn", "message": "fragility.csv"}] and len(calls) == 1
    assert Path("out/policy.csv").exists()
