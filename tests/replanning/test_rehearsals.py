"""A rehearsal as a study: its table, resuming it, its workers, sweeps of it, and its simple rival."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from rehearsing import CASES, GROWTH, U, rehearsed, watching, written

import policyopt
from policyopt.studies.replanning import records

LEARNING = {"decisions": None, "controls": {"u": GROWTH["decisions"]["u"] | {"every": 5, "between": "constant"}}}


def test_the_table_has_what_the_simulator_finds_for_each_policy_and_a_truth_outside_the_prior_warns(cli, quick_rival):
    problem = written()
    Path("truths.csv").write_text("beta\n0.55\n0.25\n")
    status, _, errors = cli("replan", problem, "--truths", "truths.csv", "--out", "out")
    assert status == 0
    assert "(model-misfit): The model stopped fitting the data in 1 of 2 truths" in errors
    table = pd.read_csv("out/replan.csv")
    assert list(table)[:6] == ["truth", "beta", "objective", "margin.cap", "fixed", "foresight"]
    assert table["misfit_time"].isna().tolist() == [True, False]
    row = table.iloc[0]
    truth = policyopt.load(problem, {"parameters.beta": 0.55})
    again = policyopt.simulate(truth, Path("out", row["policy"]), progress=False)
    assert row["objective"] == pytest.approx(again.objective)
    assert row["margin.cap"] == pytest.approx(again.constraints["cap"]["margin"], abs=1e-9)
    assert row["foresight"] < row["objective"] < row["fixed"]
    assert {"belief", "constraint-1", "policy", "scenarios"} <= {path.stem for path in Path("out").glob("*.png")}


@pytest.mark.long
def test_a_resumed_rehearsal_does_only_what_is_missing_and_equals_one_on_two_workers(monkeypatch, quick_rival):
    problem = written(GROWTH, **LEARNING)
    with policyopt.running_on(workers=2):
        whole = rehearsed(problem, 3)
    whole.save("out")
    shutil.rmtree(next(Path("out/truths").glob("0002-*")))
    done = []
    job = records.rehearse_truth
    monkeypatch.setattr(
        records, "rehearse_truth", lambda stage, index, truth: done.append(index) or job(stage, index, truth)
    )
    resumed = rehearsed(problem, 4, folder="out")
    assert done == [1, 3]
    assert resumed.tables["replan"][["objective", "fixed", "foresight"]].count().tolist() == [4, 4, 4]
    pd.testing.assert_frame_equal(resumed.tables["replan"][:3], whole.tables["replan"], check_exact=True)
    with pytest.raises(policyopt.InputError, match=r"replan\.every was 5, and is now 2"):
        rehearsed(policyopt.load(problem, {"replan.every": 2}), 4, folder="out")


def test_a_sweep_shows_that_later_data_cost_more(cli):
    over = "replan.observed.size.delay=0,20"
    assert cli("sweep", written(GROWTH, **LEARNING), "--over", over, "--truths", 8, "--out", "out")[0] == 0
    prompt, useless = pd.read_csv("out/sweep.csv").to_dict("records")
    assert prompt["objective"] == pytest.approx(2697.415, rel=0.03)
    assert useless["saving"] == pytest.approx(prompt["objective"] - useless["objective"])
    assert useless["saving"] == pytest.approx(-180, rel=0.5)


def test_a_search_over_scenarios_finds_the_best_fixed_plan():
    result = policyopt.search(written(GROWTH), 300, scenarios=32, progress=False)
    assert result.verified
    assert result.objective == pytest.approx(result.tables["scenarios"]["objective"].mean(skipna=False))
    assert result.summary["fresh"]["robust"]["mean"] == pytest.approx(2877.415, rel=2e-3)


def test_a_trigger_that_is_tuned_over_scenarios_keeps_the_chance_in_others():
    trigger = U | {"shape": "trigger", "watch": "I", "on": {"min": 0.03, "max": 0.2}, "off": 0.02, "level": 0.55}
    problem = written(controls={"u": trigger}, replan=None)
    result = policyopt.search(problem, 60, scenarios=16, chance=0.9, progress=False)
    stressed = policyopt.stress(problem, result, samples=64, progress=False).tables["samples"]
    assert (stressed["margins.cap"] >= -1.2e-4).mean() >= 0.85
    assert stressed["objective"].mean(skipna=False) == pytest.approx(
        result.summary["fresh"]["robust"]["mean"], rel=0.02
    )


TRIGGER = U | {"shape": "trigger", "watch": "I", "on": 0.1, "off": 0.05, "level": {"min": 0, "max": 1}}


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"uncertainty": None}, "uncertainty: nothing is uncertain"),
        ({"replan": {"every": 5}}, "replan.observed: there is no series"),
        ({"replan": None}, "replan.observed: there is no series"),
        ({"replan": watching(0, **CASES)}, "replan.every: "),
        ({"replan": watching(**CASES) | {"chance": 90}}, "replan.chance: "),
        ({"replan": watching(expression="I")}, "replan.observed.cases.sd: is missing"),
        ({"replan": watching(**CASES, sd=1)}, "replan.observed.cases.sd: does not go with"),
        ({"replan": watching(**CASES, delay=-1)}, "replan.observed.cases.delay: must be 0 or more"),
        ({"replan": watching(expression="J", sd=1)}, 'replan.observed.cases.expression: unknown name "J"'),
        ({"horizon": {"min": 10, "max": 40}}, "horizon: re-planning needs one horizon"),
        ({"controls": {"u": TRIGGER}}, "controls.u: is a feedback rule"),
    ],
)
def test_a_problem_that_cannot_be_planned_again_is_refused_with_the_cause(cli, tables, cause):
    status, _, errors = cli("replan", written(**tables), "--truths", 2, "--out", "out")
    assert status == 2
    assert cause in errors
    assert not Path("out").exists()
