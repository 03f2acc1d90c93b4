"""The models of three papers, against figures from a separate implementation, and their optima against scans."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from examples import solved, table
from scipy.optimize import brentq

import policyopt
from policyopt import Model
from policyopt.studies.papers import rogers, shielding
from policyopt.studies.papers.findings import Finding


def simulated(problem, settings, policy=None):
    return policyopt.simulate(policyopt.load(problem, settings), policy)


def lockdown(problem, start, days=56):
    return policyopt.simulate(
        problem, table(time=[0, start, start, start + days, start + days], restriction=[0, 0, 1, 1, 0])
    )


@pytest.mark.parametrize(
    ("stages", "peak", "day", "critical"),
    [
        ((1, 1), 176_754, 224, 671),
        ((6, 1), 178_124, 233, 676),
        ((1, 6), 258_214, 174, 948),
        ((6, 6), 260_737, 184, 957),
    ],
)
def test_stages_move_the_peak_and_leave_the_final_size(stages, peak, day, critical):
    model = {"use": "staged-seir-one-band", "stages": dict(zip("EI", stages, strict=True))}
    result, size = simulated(Model(horizon=1200), {"model": model}), brentq(lambda z: 1 - np.exp(-2.49 * z) - z, 0.1, 1)
    assert result.outcomes["peak_infectious"] == pytest.approx(peak, rel=5e-3)
    assert result.outcomes["peak_critical_care"] == pytest.approx(critical, rel=5e-3)
    assert abs(result.trajectory.I.idxmax() - day) <= 1
    assert result.outcomes["deaths"] == pytest.approx(1e6 * size * 0.0132 / 2, rel=1e-4)


def test_polymod_can_take_the_place_of_the_bbc_matrix():
    problem = policyopt.load("brighton-timing", {"contacts.normal": "contacts_polymod_gb_all", "horizon": 600})
    result = lockdown(problem, 70)
    saved = 1 - result.objective / result.summary["no_intervention"]["objective"]
    assert saved == pytest.approx(0.234, abs=0.005)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "day", "scanned"),
    [("west-sussex-timing", 101, 2377.3), ("west-sussex-critical-peak", 81, 389.0)],
)
def test_the_best_start_is_that_of_a_scan(name, day, scanned):
    result = policyopt.solve(name, progress=False)
    scan = {start: lockdown(result.problem, start).objective for start in (40, day - 1, day, day + 1, 140)}
    assert min(scan, key=scan.get) == day and scan[day] == pytest.approx(scanned, rel=1e-3)
    assert result.status == "optimal" and result.objective <= scan[day] * (1 + 1e-5)
    assert abs(result.decisions["restriction.start"] - day) < 1


@pytest.mark.long
def test_no_shorter_lockdown_keeps_critical_care_under_its_cap():
    result = policyopt.solve("west-sussex-shortest-lockdown", progress=False)
    start, days = result.decisions["restriction.start"], result.decisions["restriction.duration"]
    assert result.status == "optimal" and result.outcomes["peak_critical_care"] == pytest.approx(450, rel=1e-3)
    for shift in (-4, -1, 0, 0.5, 3):
        capacity = lockdown(result.problem, start + shift, days - 1).constraints["capacity"]
        assert capacity["margin"] < 0 and capacity["met"] is False


def test_poland_s_betas_belong_to_the_daily_scheme():
    betas = {"parameters": {"beta1": 0.684, "beta2": 0.383, "beta3": 0.132}}
    daily, true = (simulated("poland-fit", betas | {"model.scheme": name}) for name in ("daily", "continuous"))
    assert [daily.outcomes["confirmed"], true.outcomes["confirmed"]] == pytest.approx([11_117, 16_039], rel=1e-3)
    people = true.trajectory[["S", "E", "Id", "Iu", "Rd", "Ru", "Q"]].sum(axis=1)
    assert people.to_numpy() == pytest.approx(38.4e6, rel=1e-12)


def test_at_the_critical_beta_the_formula_and_the_flows_both_give_one():
    settings = {"model.scheme": "continuous", "horizon": 200, "parameters.first_Id": 0.1}
    critical = simulated("poland-fit", settings).trajectory.critical_beta.iloc[-1]
    rows = simulated("poland-fit", settings | {"parameters.beta4": critical}).trajectory
    assert critical == pytest.approx(0.1581, abs=1e-4)
    assert [rows.R.iloc[-1], rows.reproduction_number.iloc[-1]] == pytest.approx([1, 1], abs=1e-3)
    assert rows.Id.iloc[-1] == pytest.approx(rows.Id.iloc[-30], rel=2e-3)


def test_tracing_at_its_limits_takes_nobody_who_is_not_there_and_makes_no_cases():
    limits = {"kappa": 1, "beta4": 0.9, "theta4": "theta4_max"}
    result = simulated("poland-fit", {"horizon": 400, "parameters": limits})
    assert result.trajectory[["S", "E", "QE", "QS"]].to_numpy().min() > -1e-6
    assert result.outcomes["confirmed"] <= 60 + result.trajectory.new_infections.sum(skipna=False) + 1e-6


@pytest.mark.long
def test_poland_s_exit_keeps_within_tracing_and_both_forms_agree():
    result = policyopt.solve("poland-exit", progress=False)
    assert result.status == "optimal" and result.outcomes["peak_tracing_demand"] <= 50_050
    assert result.policy.restriction.iloc[0] == 1 and result.policy.restriction.is_monotonic_decreasing
    assert solved("poland-exit", {"solver.form": "condensed"}).objective == pytest.approx(result.objective, rel=1e-3)


@pytest.mark.parametrize(("c", "deaths", "peak"), [(1, 0.972, 0.173), (0.5, 0.804, 0.168), (0.25, 0.635, 0.162)])
def test_shielding_with_a_month_of_lockdown(c, deaths, peak):
    levels = {"controls.shielding.level": 1 - c, "controls.lockdown.level": 1, "horizon": 700}
    result = simulated("shielding-scenario", levels)
    assert result.outcomes["deaths"] / result.summary["no_intervention"]["outcomes"]["deaths"] == pytest.approx(
        deaths, abs=1e-3
    )
    assert result.outcomes["peak_prevalence"] == pytest.approx(peak, abs=1e-3)


def test_staggered_parts_add_up_shifted_copies_of_one_epidemic():
    plain = {"controls.shielding.level": 0}
    one = simulated("shielding-scenario", plain).trajectory.prevalence
    result = simulated("shielding-scenario", plain | {"model.options.weights": [3, 1], "parameters.lag": 50})
    assert result.trajectory.prevalence.to_numpy() == pytest.approx(
        0.75 * one + 0.25 * one.shift(50, fill_value=0), abs=1e-8
    )
    assert result.outcomes["deaths"] > 0
    assert policyopt.simulate(result.save("out")).outcomes == pytest.approx(result.outcomes)


@pytest.mark.long
def test_shielding_and_lockdown_together_cost_no_more_than_either():
    both = policyopt.solve("shielding-or-lockdown", progress=False)
    alone = solved("shielding-or-lockdown", {"controls.shielding": {"start": 0, "duration": 0, "level": 0}})
    assert both.status == alone.status == "optimal" and both.objective < alone.objective
    assert both.outcomes["peak_beds"] == pytest.approx(600, rel=1e-3)


@pytest.mark.long
def test_every_paper_is_reproduced_as_far_as_it_can_be(cli, monkeypatch):
    # Rogers's schedules are unpublished, so our optima for them are only shown beside his. One brief solve will do.
    monkeypatch.setattr(rogers, "SCENARIOS", {"Main scenario": rogers.Scenario({"solver.starts": 4}, 16_100, 146, 4.4)})
    status, output, _ = cli("reproduce", "--out", "out")
    with Path("out/reproduction.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    files = json.loads(Path("out/summary.json").read_text())["files"]
    assert status == 0 and "Each difference has a known reason" in output
    assert [row["paper"] for row in rows if row["verdict"] == "misprint"] == ["seirq"] * 3
    assert all(bool(row["reason"]) == (row["verdict"] != "reproduced") for row in rows)
    assert sum(row["paper"] == "rogers" and row["verdict"] == "reproduced" for row in rows) == 2
    for paper in ("rogers", "staged-seir", "seirq", "shielding"):
        assert sum(name.startswith(paper) and name.endswith(".png") for name in files) >= 2


@pytest.mark.long
@pytest.mark.parametrize(("paper", "figures"), [("seirq", 89), ("shielding", 12)])
def test_a_paper_is_reproduced(paper, figures, cli):
    status, output, _ = cli("reproduce", paper, "--out", "out")
    assert status == 0 and "Each difference has a known reason" in output
    with Path("out/reproduction.csv").open(encoding="utf-8") as file:
        verdicts = [row["verdict"] for row in csv.DictReader(file)]
    assert verdicts.count("reproduced") >= figures


def test_a_figure_that_should_come_out_and_does_not_fails_the_command(cli, monkeypatch):
    monkeypatch.setattr(shielding, "check", lambda *_: ([Finding("Peak", 1.0, 1.2, 0.1)], []))
    status, output, _ = cli("reproduce", "zhigljavsky")
    assert status == 1 and "should be reproduced, but is not" in output


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["simulate", "poland-fit", "--set", "parameters.beta2=-0.1"], "parameters.beta2: must be at least 0"),
        (["solve", "poland-exit", "--set", "parameters.theta=0.05"], "at most theta_max, 0.0100"),
        (["solve", "west-sussex-timing", "--set", "controls.restriction.start=880"], "runs past the horizon"),
        (["fit", "poland-fit", "--set", "horizon=1"], "too few points"),
        (["fit", "sir-cap"], "nothing to fit"),
        (["check", "poland-fit", "--set", "uncertainty.alpha.poisson=-1"], "mean > 0"),
        (["simulate", "shielding-scenario", "--set", "model.options.weights=[1,-1]"], "numbers above 0"),
        (["simulate", "shielding-scenario", "--set", "model.options.weight=[1]"], 'did you mean "weights"'),
        (["reproduce", "roger"], 'did you mean "rogers"'),
    ],
)
def test_bad_input_names_its_cause(cli, arguments, words):
    status, _, errors = cli(*arguments)
    assert status == 2 and words in errors
