"""Derived numbers are right, or are withheld with the reason."""

import numpy as np
import pytest
from examples import ROOT, solved

import policyopt

CASES = ROOT / "tests" / "cases" / "wrong"


@pytest.mark.long
def test_the_sensitivities_of_a_soft_cap_are_what_solving_again_shows():
    results = [solved(CASES / "soft-cap.toml", {"parameters.beta": beta}) for beta in (0.59, 0.6, 0.61)]
    again = (results[2].objective - results[0].objective) / 0.02
    assert again == pytest.approx(39.8, rel=0.05)
    assert [result.sensitivities["beta"] for result in results] == pytest.approx([again] * 3, rel=0.03)


@pytest.mark.long
def test_on_a_smoothed_corner_a_sensitivity_is_what_solving_again_shows():
    settings = {"solver.form": "condensed", "controls.u.every": 4}
    betas = (0.598, 0.6, 0.602)
    low, middle, high = (solved(CASES / "soft-cap.toml", settings | {"parameters.beta": beta}) for beta in betas)
    assert middle.sensitivities["beta"] == pytest.approx((high.objective - low.objective) / 0.004, rel=0.05)


@pytest.mark.long
def test_a_fit_copes_with_a_parameter_far_smaller_than_its_range():
    result = policyopt.fit(CASES / "tiny-beta.toml", progress=False)
    assert result.verified and result.objective == pytest.approx(0.0069, abs=1e-4)
    assert result.decisions["beta"] * 1.2e9 - result.decisions["gamma"] == pytest.approx(0.408, abs=1e-3)
    assert "undetermined-parameter" in [warning["code"] for warning in result.warnings]


def test_the_reproduction_number_follows_infection_through_the_water():
    numbers = policyopt.simulate(CASES / "reservoir.toml").trajectory.reproduction_number
    assert numbers.iloc[0] == pytest.approx(9999 * 1e-6 * 10 / 0.1 / 0.25)


@pytest.mark.parametrize("command", [["solve"], ["search", "--trials", 50]])
def test_a_nan_that_max_would_hide_is_named_with_the_way_out(cli, command):
    status, _, errors = cli(*command, CASES / "nan-in-max.toml")
    assert status == 2 and "costs.strain" in errors and "max(" in errors


def test_the_way_out_of_a_hidden_nan_does_as_well_as_the_best_known():
    mended = {"costs.strain": "2000 * integral(max(H - beds, 0) ** 1.5)"}
    result = solved(CASES / "nan-in-max.toml", mended)
    assert result.status == "optimal" and result.objective <= 23.535


@pytest.mark.parametrize("form", ["full", "condensed"])
def test_a_start_over_the_cap_is_named_and_the_policy_gets_under_it_as_soon_as_any_can(form):
    result = solved(CASES / "starts-over-cap.toml", {"solver.form": form})
    assert result.status == "infeasible" and "the initial state already" in result.summary["reason"]
    soonest = np.log(0.0511 / 0.05) / (0.1 - 0.2 * 0.3 * 0.85)  # under the strongest control
    later = result.trajectory[result.trajectory.time > 1.02 * soonest]
    assert later.I.max(skipna=False) <= 0.05 * 1.001
    assert result.objective < 0.5 * 84 * 0.8**2
