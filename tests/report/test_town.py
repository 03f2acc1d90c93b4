"""What the reports say of the tutorial's town, against figures that were worked out separately."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import ROOT, table
from matplotlib import pyplot

import policyopt

TOWN = re.search(r"^```toml town.toml\n(.*?)^```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.S | re.M)[1]
QALYS = {"outcomes.qalys": "10 * (1594 - 0.002 * final(R))"}
CARE = {"costs.care": "200 * final(R)"}
POSTPONING = table(time=[0], distancing=[0.47])


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """With straight lines between the weekly decisions, as the figures below have it."""
    path = tmp_path_factory.mktemp("town") / "town.toml"
    path.write_text(TOWN, encoding="utf-8")
    return policyopt.load(path, {"controls.distancing.between": "linear", "solver.workers": 1})


@pytest.fixture(scope="module")
def results(town):
    first = policyopt.solve(town, progress=False)
    fewer = policyopt.solve(policyopt.load(town, {"parameters.beds": 500}), start_from=first, progress=False)
    return {"T": first, "fewer-beds": fewer}


@pytest.fixture(autouse=True)
def _no_figures_left_open():
    yield
    pyplot.close("all")


def codes(result):
    return [warning["code"] for warning in result.warnings]


def lead(result):
    return str(result).partition("\n\n")[0]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_tutorial_s_distancing_changes_only_once_a_week():
    Path("town.toml").write_text(TOWN, encoding="utf-8")
    controls = policyopt.load("town.toml")._definition.controls
    levels = controls.policy(np.linspace(0, 1, controls.size)).at(np.arange(210) + 0.5).reshape(30, 7)
    assert np.ptp(levels, axis=1).max() == 0 < np.diff(levels[:, 0]).min()


def test_a_gain_has_its_ratios_and_a_threshold_picks_the_best_option(results):
    summary = policyopt.compare(results, settings=QALYS, gain="qalys", threshold=12_000).summary
    first, fewer = (summary["options"][name] for name in results)
    assert [first["icer"], fewer["icer"]] == pytest.approx([9_091, 16_141], rel=2e-3)
    assert summary["best"] == "T" and summary["warnings"] == []
    assert first["net_benefit"] == pytest.approx((12_000 / 9_091 - 1) * 16.39e6, rel=5e-3)


@pytest.mark.parametrize("effect", ["qalys", "final(S)"])
def test_an_effect_that_looks_like_a_gain_is_warned_of(results, effect):
    assert codes(policyopt.compare(results, settings=QALYS, effect=effect)) == ["looks-like-gain"]


def test_the_default_ratio_counts_savings_and_says_what_it_leaves_out(results):
    result = policyopt.compare(results, settings=CARE | {"costs.mortality": "2e6 * deaths"})
    options = result.summary["options"]
    assert [one["verdict"] for one in options.values()] == ["cheapest", "efficient", "dominated"]
    assert options["fewer-beds"]["icer"] == pytest.approx(61_407, rel=5e-3)
    assert "T saves £1.6" in lead(result) and "It leaves out mortality" in str(result)


def test_an_option_that_breaks_a_constraint_is_not_ranked(results):
    result = policyopt.compare(results, settings=CARE | {"parameters.beds": 500}, threshold=0)
    rows = result.tables["comparison"].set_index("option")
    assert rows.verdict.tolist()[:2] == ["breaks a constraint", "efficient"] and result.summary["best"] == "fewer-beds"
    assert rows.broken.tolist() == ["capacity", "", "capacity"]
    assert "T breaks capacity" in lead(result) and "Only fewer-beds keeps within the limits" in lead(result)
    assert "Breaks a constraint" in legend(result.plot()["options"])


def test_unlike_prices_show_in_the_headline_the_ranking_and_the_table(results, town):
    dearer = policyopt.simulate(policyopt.load(town, {"parameters.price": 3e6}), results["fewer-beds"])
    result = policyopt.compare({"T": results["T"], "dearer": dearer})
    assert codes(result) == ["unlike-problems"] and "dearer are based on other assumptions" in lead(result)
    assert result.tables["comparison"].unlike.tolist() == ["", "parameters.price"]
    assert "efficient; on other assumptions" in str(result)


def test_a_sweep_marks_the_cells_that_break_the_cap_and_its_ticks_differ(results, town):
    result = policyopt.sweep(town, {"parameters.R0": [1.5, 1.8, 2.5]}, policy=results["T"], progress=False)
    assert result.tables["sweep"].broken.tolist() == ["", "capacity", "capacity"]
    assert "breaks capacity in 2 of 3 cells" in lead(result)
    figure = result.plot()["sweep"]
    ticks = [tick.get_text() for tick in figure.axes[0].get_yticklabels()]
    assert legend(figure) == ["Breaks a constraint"] and len(set(ticks)) == len(ticks) > 2


def test_a_sweep_marks_postponed_waves_and_cells_with_no_answer(town):
    result = policyopt.sweep(town, {"parameters.R0": [2, "R1"]}, policy=POSTPONING, progress=False)
    assert result.tables["sweep"].postponed.tolist() == [True, False] and "total cost" not in lead(result)
    assert legend(result.plot()["sweep"]) == ["No verified answer", "Postpones a wave past the horizon"]


@pytest.mark.long
def test_a_front_s_headline_does_not_rest_on_a_postponed_wave(town):
    quick = policyopt.load(town, {"controls.distancing.every": 30, "solver.starts": 4})
    result = policyopt.tradeoff(quick, "deaths", "economy", points=2, x_range=(600, None), progress=False)
    front = result.tables["front"]
    assert front.postponed.tolist() == [True, False] and front.deaths[0] == pytest.approx(600, rel=1e-3)
    assert lead(result).splitlines()[1].startswith(f"One point gives deaths {front.deaths[1]:,.0f}")
    assert "Postpones a wave past the horizon" in legend(result.plot()["front"])


@pytest.mark.parametrize("command", [["simulate"], ["stress", "--samples", 2]])
def test_a_result_given_as_the_problem_says_that_its_policy_was_not_run(cli, results, command):
    status, output, errors = cli(*command, results["T"].save("T"), "--out", "out")
    assert status == 0 and "this is no intervention" in output and "This policy" not in output
    assert "add --policy T" in errors


def test_a_price_has_its_step_and_its_currency_and_the_verdict_is_explained(results):
    """Solving again with 597 and 603 beds gives £45,109 for each."""
    text = str(results["T"])
    assert "Raising the limit on in_hospital by 1 would lower the total cost by about £45,100." in text
    assert '"Locally optimal": no small change' in text and '"Verified": a separate simulator' in text


def test_the_flags_of_a_gain_and_a_threshold_reach_the_saved_table(cli, results):
    folders = [result.save(name) for name, result in results.items()]
    flags = ["--set", f"outcomes.qalys={QALYS['outcomes.qalys']}", "--threshold", 20_000, "--out", "out"]
    assert cli("compare", *folders, "--effect", "qalys", "--gain", *flags)[0] == 0
    assert json.loads(Path("out/summary.json").read_text())["best"] == "fewer-beds"
    assert pd.read_csv("out/comparison.csv").net_benefit.idxmax() == 1
    for wrong in (["--gain"], ["--effect", "deaths", "--gain", "qalys"], ["--threshold", "nan"]):
        assert cli("compare", *folders, *flags, *wrong)[0] == 2
