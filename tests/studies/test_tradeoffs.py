"""Fronts, sweeps and comparisons."""

import json
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import CAP_FILE, cap_cost, cap_problem, one_level, table
from hypothesis import given
from hypothesis import strategies as st
from servers import command, wait_until

import policyopt
from policyopt.studies.cost_effectiveness import incremental_ratios, net_benefits, rank
from policyopt.studies.fronts.geometry import undominated


@pytest.mark.long
def test_the_front_of_effort_against_the_peak_is_the_cap_problem_s_cost():
    problem = cap_problem({"outcomes.highest": "peak(I)", "horizon": 150}, ["constraints.capacity"])
    result = policyopt.tradeoff(problem, "highest", "effort", points=3, x_range=(0.06, 0.2), folder="out")
    front = pd.read_csv("out/front.csv")
    assert result.verified and list(front)[:2] == ["highest", "effort"] and len(front) == 3
    assert front.effort.tolist() == pytest.approx([cap_cost(cap) for cap in front.highest], rel=2e-4)
    slopes = [(cap_cost(cap - 1e-6) - cap_cost(cap + 1e-6)) / 2e-6 for cap in front.highest]
    assert front.marginal_rate.tolist() == pytest.approx(slopes, rel=0.02)
    point = Path("out", front.result[1])
    assert policyopt.simulate(point, point).costs["effort"] == pytest.approx(front.effort[1])


@pytest.mark.long
def test_a_front_that_is_not_convex_is_found_whole_and_evenly():
    front = policyopt.tradeoff(one_level("1 - x**2"), "x", "y", points=6).tables["front"]
    assert len(front) == 6 and front.y.tolist() == pytest.approx((1 - front.x**2).tolist(), abs=1e-6)
    chords = np.hypot(np.diff(front.x), np.diff(front.y))
    assert front.x.min() < 0.03 and front.x.max() > 0.999 and chords.max() < 2.2 * chords.min()


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=1, max_size=9))
def test_what_is_kept_of_a_front_is_what_nothing_beats(points):
    best = {p for p in points if not any(q != p and q[0] <= p[0] and q[1] <= p[1] for q in points)}
    assert [points[index] for index in undominated(np.array(points))] == sorted(best)


@pytest.mark.long
def test_a_sweep_keeps_its_other_cells_when_one_fails_and_resumes_with_more(cli):
    Path("cap.toml").write_text(CAP_FILE.replace("max = 1\n", "max = 0.9\n"))
    sweep = ("sweep", "cap.toml", "--workers", 1, "--set", "solver.starts=8", "--out", "out", "--over")
    status, out, _ = cli(*sweep, 'parameters.cap=0.1,"gama",0.2')
    cells = pd.read_csv("out/sweep.csv")
    assert status == 1 and 'did you mean "gamma"' in out and cells.status.tolist() == ["optimal", "failed", "optimal"]
    assert cells.objective[[0, 2]].tolist() == pytest.approx([cap_cost(0.1), cap_cost(0.2)], rel=1e-4)
    made = Path("out", cells.result[0], "summary.json").stat().st_mtime_ns
    assert cli(*sweep, "parameters.cap=0.1,0.2")[0] == 0
    assert Path("out", cells.result[0], "summary.json").stat().st_mtime_ns == made
    status, _, errors = cli(*sweep, "parameters.cap=0.1", "--set", "parameters.beta=0.7")
    assert status == 2 and "parameters.beta was 0.6" in errors


@pytest.mark.long
def test_an_interrupted_sweep_over_two_keys_goes_on_where_it_stopped(cli):
    Path("cap.toml").write_text(CAP_FILE)
    Path("p.csv").write_text("time,u\n0,0.25\n")
    sweep = ("sweep", "cap.toml", "--policy", "p.csv", "--out", "out", "--workers", 1)
    sweep += ("--over", "horizon=40,80", "--over", "parameters.beta=0.4,0.5,0.6")
    process = command(*sweep)
    wait_until(lambda: list(Path("out").glob("cells/[!.]*/summary.json")))
    process.send_signal(signal.SIGINT)
    process.communicate()
    assert process.returncode == 130 and json.loads(Path("out/summary.json").read_text())["status"] == "interrupted"
    assert cli(*sweep)[0] == 0
    assert pd.read_csv("out/sweep.csv").objective.tolist() == pytest.approx([10] * 3 + [20] * 3)


def test_ratios_are_against_the_last_option_worth_having():
    places = np.array([[0, 100], [50, 90], [60, 80], [70, 85], [160, 70]], dtype=float)
    verdicts, ratios = incremental_ratios(places)
    assert verdicts == ["cheapest", "dominated by extension", "efficient", "dominated", "efficient"]
    assert ratios[[2, 4]].tolist() == [3, 10]


def test_a_comparison_prices_each_policy_and_names_what_differs(cli):
    harm = {"outcomes.infections": "final(R)"}
    mild = policyopt.simulate(cap_problem(harm), table(time=[0], u=[0.2]))
    hard = policyopt.simulate(cap_problem(harm | {"parameters.cap": 0.2}), table(time=[0], u=[0.4]))
    assert cli("compare", mild.save("mild"), hard.save("hard"), "--problem", "mild", "--out", "out")[0] == 0
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["differences"] == {"parameters.cap": [0.075, 0.2]}
    assert summary["options"]["mild"]["verdict"] == "dominated by extension"
    averted = summary["options"]["No intervention"]["outcomes"]["infections"] - hard.outcomes["infections"]
    assert summary["options"]["hard"]["icer"] == pytest.approx(40 / averted)


def test_the_health_economists_prices_with_no_discount_are_the_paper_s_scaled():
    plain = policyopt.simulate("uk-do-nothing")
    both = {"costs.use": "health-economics", "parameters.discount_rate": 0}
    priced = policyopt.compare({"a": plain, "b": plain}, settings=both).summary["options"]["a"]
    assert priced["costs"]["mortality"] == pytest.approx(3 * plain.costs["mortality"], rel=1e-6)
    discounted = policyopt.simulate(policyopt.load("uk-do-nothing", {"costs.use": "health-economics"}))
    assert 0.5 < discounted.objective / priced["objective"] < 0.85


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["compare", "long", "short"], "cannot be compared: horizon"),
        (["compare", "long"], "needs 2 to"),
        (["compare", "long", "cap.toml"], "not a result folder"),
        (["tradeoff", "cap.toml", "efort", "peak(I)"], 'did you mean "effort"'),
        (["tradeoff", "cap.toml", "effort", "I"], "changes over time"),
        (["tradeoff", "cap.toml", "effort", "beta"], "fixed number"),
        (["tradeoff", "cap.toml", "effort", "peak(I)", "--x-range", "3:1"], "from a lower value to a higher one"),
        (["sweep", "cap.toml", "--over", "parameters.bta=1,2"], 'did you mean "beta"'),
    ],
)
def test_bad_input_names_its_cause(cli, arguments, words):
    if "long" in arguments:
        policyopt.simulate(cap_problem()).save("long")
        policyopt.simulate(cap_problem({"horizon": 50})).save("short")
    cap_problem()
    status, _, errors = cli(*arguments)
    assert status == 2 and words in errors and not Path("results").exists()


def test_a_comparison_draws_the_limit_of_each_result():
    results = {str(cap): policyopt.simulate(policyopt.load("sir-cap", {"parameters.cap": cap})) for cap in (0.06, 0.1)}
    (axes,) = policyopt.compare(results).plot()["constraint-1"].axes
    assert [text.get_text() for text in axes.texts] == ["limit: 0.06", "limit: 0.1"]


def test_a_front_can_seek_more_of_either_axis_and_keeps_the_identity_of_one_that_does_not():
    """x = u and y = u**2, so more x takes more y, at the rate 2 x."""
    result = policyopt.tradeoff(one_level("x**2"), "x", "y", gain="x", points=2, x_range=(0.2, 0.8), folder="more")
    front = result.tables["front"]
    assert front[["x", "y", "marginal_rate"]].to_numpy() == pytest.approx(
        np.array([[0.8, 0.64, 1.6], [0.2, 0.04, 0.4]]), rel=2e-3
    )
    assert "Raising x from 0.2 to 0.8 raises y from 0.04 to 0.64" in str(result) and not result.warnings
    with pytest.raises(policyopt.InputError, match="gain was"):
        policyopt.tradeoff(one_level("x**2"), "x", "y", folder="more")
    front = policyopt.tradeoff(one_level("x**2"), "y", "x", gain=["x"], points=2, y_range=(0.5, None)).tables["front"]
    assert front.x.tolist() == pytest.approx([0.5, 1], rel=2e-3)


def test_a_limit_with_no_answer_has_its_row_and_its_mark():
    result = policyopt.tradeoff(one_level("(1 - x)**2"), "x", "y", points=2, x_range=(-2, -1))
    front = result.tables["front"]
    assert not result.verified and set(front.status) == {"failed"} and front.x.isna().all()
    assert "No verified answer with x at most -2" in front.reason[0]
    assert "No verified answer at this limit" in [text.get_text() for text in result.plot()["front"].legends[0].texts]


@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9), st.booleans()), min_size=2, max_size=7), st.floats(0, 9)
)
def test_at_any_threshold_the_best_allowed_option_is_on_the_frontier(options, threshold):
    places, allowed = np.array(options, dtype=float)[:, :2], np.array(options)[:, 2] > 0
    allowed[-1] = True
    ranking, benefits = rank(places, allowed, nothing=0), net_benefits(places, threshold, 0)
    ranked = [row for row in ranking.frontier if allowed[row]]
    assert benefits[ranked].max() == pytest.approx(benefits[allowed].max())
    assert set(ranking.frontier) - set(ranked) <= {0}
