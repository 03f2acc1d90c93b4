"""Folders that each release wrote still open, and its studies resume. Their pages and most plots were left out."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from examples import ROOT

import policyopt
from policyopt.studies import solving


@pytest.fixture(autouse=True)
def _released_folders():
    for release in ("release-0.1", "release-0230b7e"):
        shutil.copytree(ROOT / "tests" / "stored" / release, ".", dirs_exist_ok=True)


@pytest.fixture
def solved_again(monkeypatch):
    """The problem of each task that a sweep or a front carries out."""
    problems = []
    run_task = solving.run_task

    def noted(task, *arguments):
        problems.append(task.problem.public)
        return run_task(task, *arguments)

    monkeypatch.setattr(solving, "run_task", noted)
    return problems


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "folder", ["solve", "search", "search-ages", "sweep/cells/weight-0.02-1083eb38", "regions", "continued"]
)
def test_a_released_policy_still_costs_what_it_did(folder):
    again = policyopt.simulate(policyopt.load(folder), folder, progress=False)
    assert again.costs == pytest.approx(summary(folder)["costs"], rel=1e-6)


def test_a_solve_starts_from_a_released_result_and_replaces_it(cli):
    before = summary("solve")["objective"]
    assert cli("solve", "town.toml", "--from", "solve", "--out", "solve")[0] == 0
    assert summary("solve")["objective"] == pytest.approx(before, rel=1e-4)


def test_released_results_are_compared():
    table = policyopt.compare(["solve", "search"]).tables["comparison"]
    for folder in ("solve", "search"):
        assert (table["objective"] - summary(folder)["objective"]).abs().min() < 1e-6


def test_a_run_starts_from_a_moment_of_a_released_result():
    later = policyopt.load("town.toml", {"start.result": "solve", "start.time": 30})
    first = policyopt.simulate(later, progress=False).trajectory.iloc[0]
    then = pd.read_csv("solve/trajectory.csv").query("time == 30").iloc[0]
    assert first["time"] == 0
    assert list(first[["S", "I", "R"]]) == pytest.approx(list(then[["S", "I", "R"]]), rel=1e-6)


@pytest.mark.parametrize(
    ("problem", "folder", "sampler"),
    [
        ("town.toml", "search", "cmaes"),
        ("ages.toml", "search-ages", "random"),
        ("west-sussex-timing", "search-bundled", "random"),
    ],
)
def test_a_released_search_keeps_its_trials_and_adds_to_them(problem, folder, sampler):
    journal = Path(folder, "study.log").read_bytes()
    before = summary(folder)["method"]
    total = before["trials"] + 3
    result = policyopt.search(problem, total, folder=folder, sampler=sampler, polish=False, progress=False)
    added = Path(folder, "study.log").read_bytes().removeprefix(journal)
    assert added.count(b'"distributions"') == 3
    assert result.summary["method"]["trials"] == total
    assert result.summary["method"]["study"] == before["study"]


def test_a_released_sweep_solves_only_its_new_cell(solved_again):
    before = pd.read_csv("sweep/sweep.csv")["objective"]
    result = policyopt.sweep("town.toml", {"parameters.weight": [0.01, 0.02, 0.03]}, folder="sweep", progress=False)
    assert [problem.parameters["weight"] for problem in solved_again] == [0.03]
    assert list(result.tables["sweep"]["objective"][:2]) == pytest.approx(list(before))


def test_a_released_sweep_of_a_problem_with_tables_is_finished_already(solved_again):
    over = {"parameters.beta": [0.04, 0.05]}
    before = pd.read_csv("sweep-ages/sweep.csv")["objective"]
    result = policyopt.sweep("ages.toml", over, policy="search-ages", folder="sweep-ages", progress=False)
    assert solved_again == []
    assert len(before) == 2 and list(result.tables["sweep"]["objective"]) == pytest.approx(list(before))


def test_a_released_front_is_finished_already(solved_again):
    before = summary("front/points/x-0.308894")["costs"]["illness"]
    result = policyopt.tradeoff("town.toml", "effort", "illness", points=3, folder="front", progress=False)
    assert solved_again == []
    assert (result.tables["front"].select_dtypes("number") == before).any(axis=None)


def test_a_released_result_keeps_its_groups_and_decisions():
    stored = pd.read_csv("regions/trajectory.csv").set_index("time")
    again = policyopt.simulate(policyopt.load("regions"), "regions", progress=False)
    assert again.costs["building"] == pytest.approx(summary("regions")["costs"]["building"])
    assert again.costs["building"] > 400  # the decision's normal value is 100
    last = again.trajectory.set_index("time").loc[60, stored.columns]
    assert last.to_dict() == pytest.approx(stored.loc[60].to_dict(), rel=1e-6)


@pytest.mark.parametrize("folder", ["regions", "continued"])
def test_a_solve_goes_on_from_a_released_result_with_groups_and_decisions(cli, folder):
    before = summary(folder)["objective"]
    assert cli("solve", folder, "--from", folder, "--out", "again")[0] == 0
    assert summary("again")["objective"] == pytest.approx(before, rel=1e-3)


def test_a_released_continued_run_opens_without_the_result_that_it_continued():
    past = pd.read_csv("regions/trajectory.csv").query("time == 25").iloc[0]
    shutil.rmtree("regions")
    again = policyopt.simulate(policyopt.load("continued"), "continued", progress=False)
    assert again.trajectory.query("time == 25").iloc[0][past.index[:7]].to_dict() == pytest.approx(past[:7].to_dict())


def test_released_advice_opens_with_its_data_and_is_followed_by_the_next(cli):
    Path("cases.csv").unlink()
    again = policyopt.simulate(policyopt.load("advice"), "advice", progress=False)
    assert again.costs == pytest.approx(summary("advice")["costs"], rel=1e-6)
    assert cli("replan", "advice", "--policy", "advice", "--today", "2021-03-15", "--out", "advice")[0] == 0
    assert pd.read_csv("advice/next.csv")["time"].iloc[0] == 14


def test_a_released_rehearsal_keeps_its_truths_and_adds_to_them():
    before = pd.read_csv("rehearsal/replan.csv")
    kept = {path: path.read_bytes() for path in Path("rehearsal/truths").glob("*/*")}
    table = policyopt.replan("weekly.toml", truths=3, folder="rehearsal", progress=False).tables["replan"]
    assert len(kept) == 4
    assert {path: path.read_bytes() for path in kept} == kept
    assert len(table) == 3
    for column in ("beta", "objective"):
        assert list(table[column][:2]) == pytest.approx(list(before[column]))
