"""Advice from the counts and the measures so far."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import ROOT
from rehearsing import CASES, watching, written
from scipy.integrate import solve_ivp

import policyopt

START = datetime.date(2020, 3, 1)
IDLE = pd.DataFrame({"time": [0, 40], "u": [0, 0]})


def daily_cases(beta):
    """Those of the town with no measures, by another solver."""

    def change(_, state):
        S, I = state
        return [-beta * S * I, beta * S * I - 0.2 * I]

    S = solve_ivp(change, (0, 30), [0.998, 0.002], t_eval=np.arange(31), rtol=1e-10, atol=1e-13).y[0]
    dates = [START + datetime.timedelta(day) for day in range(1, 31)]
    return pd.DataFrame({"date": dates, "cases": np.round(-1e4 * np.diff(S))})


def town(cases, **keys):
    name = f"cases-{len(list(Path().glob('*.csv')))}.csv"
    cases.to_csv(name, index=False)
    return written(start_date=START, replan=watching(**CASES | {"source": name, "dispersion": 1000} | keys))


def advised(problem, today, policy=IDLE):
    return policyopt.replan(problem, policy=policy, today=today, progress=False)


def codes(result):
    return [warning["code"] for warning in result.warnings]


def test_advice_learns_the_rate_and_its_measures_keep_the_cap_in_the_truth(cli):
    problem = town(daily_cases(0.56), delay=1)
    Path("so-far.csv").write_text("date,u\n2020-03-01,0\n2020-03-11,0\n")
    status, output, errors = cli("replan", problem, "--policy", "so-far.csv", "--today", "2020-03-11", "--out", "out")
    assert (status, "warning" in errors) == (0, False)
    assert "until the next review, on day 15 (16 Mar 2020): u at" in output
    summary = json.loads(Path("out/summary.json").read_text())
    posterior = summary["belief"]["beta"]
    assert 0.54 < posterior["low"] < 0.56 < posterior["high"] < 0.58
    assert pd.read_csv("out/belief.csv")["beta"].median() == pytest.approx(posterior["median"], abs=1e-3)
    assert summary["rows_used"] == {"cases": 9}
    risk = summary["chance_broken"]["cap"]
    assert risk["by_next_review"] <= risk["past_saving"] <= 0.1 < risk["if_never_reviewed"]
    run = policyopt.simulate(policyopt.load(problem, {"parameters.beta": 0.56}), "out", progress=False)
    assert 0.07 < run.trajectory.query("time <= 15")["I"].max() <= 0.12
    assert run.policy.query("time < 10")["u"].max() == 0


def test_later_rows_are_not_used_and_missing_days_are_not_zeros():
    cases = daily_cases(0.5).drop([3, 4, 7])
    cases.loc[5, "cases"] = np.nan
    spoilt = cases.assign(cases=cases["cases"].where(cases.index < 10, 99_999))
    planned = pd.DataFrame({"time": [0, 10, 10, 40], "u": [0, 0, 1, 1]})
    plain, other = advised(town(cases.loc[:9]), 10), advised(town(spoilt), "2020-03-11", planned)
    assert plain.summary["rows_used"] == {"cases": 6}
    assert plain.summary["belief"]["beta"]["median"] == pytest.approx(0.5, abs=0.005)
    assert other.summary["belief"] == plain.summary["belief"]
    pd.testing.assert_frame_equal(other.policy, plain.policy)
    assert "model-misfit" not in codes(other)


def test_a_reporting_rate_is_learned_though_only_the_series_has_it():
    cases = daily_cases(0.5)
    settings = {"parameters.reported": 0.5, "uncertainty": {"reported": {"uniform": [0.1, 1]}}}
    problem = town(cases.assign(cases=np.round(0.3 * cases["cases"])), expression="reported * 1e4 * outflow(S)")
    posterior = advised(policyopt.load(problem, settings, unset="uncertainty.beta"), 10).summary["belief"]["reported"]
    assert 0.26 < posterior["low"] < 0.3 < posterior["high"] < 0.34


def test_counts_from_outside_the_prior_give_the_warning():
    result = advised(town(daily_cases(0.3)), 15)
    assert "model-misfit" in codes(result)
    assert "no longer fits the data" in str(result)


def test_a_cap_that_is_already_broken_is_broken_least_and_the_advice_says_so():
    result = advised(town(daily_cases(0.58)), 15)
    assert (result.status, result.verified) == ("infeasible", False)
    assert "violates the constraints least" in str(result)
    assert result.summary["measures"]["u"] == pytest.approx(1, abs=0.05)
    assert result.summary["chance_broken"]["cap"]["by_next_review"] == pytest.approx(1)


@pytest.mark.long
def test_the_polish_series_says_that_the_lockdown_had_brought_transmission_down():
    so_far = ROOT / "problems" / "poland-so-far.csv"
    result = advised(policyopt.load("poland-replan", {"horizon": 70, "solver.starts": 4}), "2020-04-22", so_far)
    assert result.verified
    assert "model-misfit" not in codes(result)
    posterior = result.summary["belief"]["beta3"]
    assert posterior["low"] < 0.137 < posterior["high"] < 0.2  # the model's own, from a fit to the same series


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (
            ["--policy", "so-far.csv", "--today", "12"],
            "line 3: the policy stops on day 10 (11 Mar 2020), short of today",
        ),
        (["--policy", "so-far.csv", "--today", "2020-02-20"], "today: must not be before the start"),
        (["--policy", "so-far.csv", "--today", "40"], "today: must be before the horizon"),
        (["--policy", "so-far.csv", "--today", "soon"], "today: must be a date such as"),
        (["--policy", "so-far.csv", "--today", "5", "--unset", "replan.observed.cases.source"], "source: is missing"),
        (["--today", "5"], "policy: is needed"),
        (["--policy", "so-far.csv"], "needs either --truths N"),
        (["--truths", "0"], "truths: must be from 1"),
    ],
)
def test_advice_that_cannot_be_given_is_refused_with_the_cause(cli, arguments, cause):
    Path("so-far.csv").write_text("time,u\n0,0\n10,0\n")
    status, _, errors = cli("replan", town(daily_cases(0.5)), *arguments)
    assert status == 2
    assert cause in errors
