"""Drift and `[observed]` in the other commands: stress tests, scenarios, fits, advice and rehearsals."""

import math

import numpy as np
import pandas as pd
import pytest
from foretelling import (
    DRIFT,
    SEEN,
    SIR,
    STEADY,
    WALK,
    assert_near,
    forecast,
    posterior_interval,
    walk_covariance,
    written,
)
from scipy import stats

import policyopt

PATTERN = np.array([1.5, 1.2, 1.1, 1.1, 1.1, 0.6, 0.4])
FIT = {"parameters": {"rate": {"min": 1, "max": 5000}}, "bootstrap": 0}


def fitted(problem):
    return policyopt.fit(problem, progress=False).summary


def test_a_stress_test_draws_the_drift():
    problem = written(WALK, SEEN, outcomes={"last": "final(y)"}, costs={"effort": "integral(u)"})
    samples = policyopt.stress(problem, samples=1024, progress=False).tables["samples"]
    assert samples["outcomes.last"].var() == pytest.approx(walk_covariance([16])[0, 0], rel=0.03)
    assert (samples["outcomes.last"] - 16 * np.log(samples.r)).var() == pytest.approx(
        walk_covariance([16])[0, 0] - 8**2, rel=0.05
    )


def test_a_limit_that_names_a_drifting_parameter_is_on_its_drawn_value():
    tables = {
        "parameters": {"r": 1, "least": 0.01},
        "limits": {"least": {"max": "r"}},
        "outcomes": {"last": "final(y)"},
    }
    assert policyopt.stress(written(WALK, SEEN, **tables), samples=16, progress=False).tables["samples"].r.min() < 0.9
    tables["parameters"]["least"] = 0.9
    with pytest.raises(policyopt.InputError, match="allows r = 0"):
        policyopt.stress(written(WALK, SEEN, **tables), samples=16, progress=False)


@pytest.mark.long
def test_a_policy_for_scenarios_allows_for_the_drift():
    """Only the drift is uncertain. The least effort that keeps y under 0 with a chance of 0.9 is that quantile of y."""
    uncertainty = {"r": {"lognormal": [1, 1e-6], "drift": DRIFT}}
    tables = {"costs": {"effort": "integral(u)"}, "constraints": {"cap": "final(y) <= 0.01"}, "solver": {"starts": 4}}
    problem = written(WALK, SEEN, uncertainty=uncertainty, **tables)
    result = policyopt.solve(problem, scenarios=64, chance=0.9, progress=False)
    spread = math.sqrt(walk_covariance([16])[0, 0] - 8**2)
    assert stats.norm.ppf(0.85) * spread < result.objective < stats.norm.ppf(0.98) * spread


def test_a_fit_takes_weekdays_and_incomplete_rows():
    counts = np.tile(1000 * PATTERN, 3)
    counts[-2:] *= [0.9, 0.5]
    summary = fitted(written(STEADY, counts.round(), {"weekday": True, "complete": [0.5, 0.9]}, fit=FIT))
    assert summary["decisions"]["rate"] == pytest.approx(1000, rel=1e-4)


def test_a_lognormal_fit_is_the_geometric_mean_and_says_that_it_ignores_drift():
    values = [12.0, 30.5, 18.2, 25.1, 9.7]
    uncertainty = {"rate": {"gamma": [2, 10], "drift": DRIFT}}
    summary = fitted(written(STEADY, values, {"likelihood": "lognormal"}, fit=FIT, uncertainty=uncertainty))
    assert summary["decisions"]["rate"] == pytest.approx(stats.gmean(values), rel=1e-4)
    assert "drift-ignored" in [one["code"] for one in summary["warnings"]]


@pytest.mark.long
def test_advice_has_the_same_posterior_as_a_forecast():
    counts = np.tile(PATTERN, 3) * 15 * np.exp(0.1 * np.arange(21))
    problem = written(SIR, counts.round(), {"weekday": True, "complete": [0.8]}, replan={"every": 7}, horizon=42)
    done = pd.DataFrame({"time": [0, 21], "u": [0, 0]})
    advice = policyopt.replan(problem, policy=done, today=21, progress=False)
    assert advice.verified
    assert_near(posterior_interval(advice, "R0"), posterior_interval(forecast(problem, 21), "R0"), 0.15)


@pytest.mark.long
def test_a_rehearsal_s_truths_drift():
    """Were r constant, y would be a straight line, and foresight would pay 16 log r - 4 to keep it under 4."""
    tables = {"costs": {"effort": "integral(u)"}, "replan": {"every": 4}, "solver": {"starts": 4}}
    controls = {"u": {"min": 0, "max": 4, "normal": 0, "every": 4, "between": "constant"}}
    uncertainty = {"r": {"lognormal": [3, 0.01], "drift": DRIFT}}
    problem = written(WALK, SEEN, uncertainty=uncertainty, controls=controls, **tables)
    table = policyopt.replan(problem, truths=4, progress=False).tables["replan"]
    assert (table.foresight - (16 * np.log(table.r) - 4)).std() > 1
    assert table.foresight.mean() < table.objective.mean() < table.fixed.mean()
