"""Rehearsals whose answers are known beforehand."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rehearsing import CASES, GROWTH, TOWN, Controller, rehearsed, watching, written

import policyopt


def test_with_an_exact_model_and_exact_data_replanning_costs_what_the_first_plan_does(quick_rival):
    problem = written(uncertainty={"beta": {"uniform": [0.49999, 0.50001]}}, replan=watching(expression="I", sd=0))
    row = rehearsed(problem, 1).tables["replan"].iloc[0]
    first = policyopt.solve(problem, progress=False).objective
    assert [row["objective"], row["fixed"], row["foresight"]] == pytest.approx([first] * 3, rel=1e-3)


@pytest.mark.long
def test_data_that_say_nothing_do_no_better_than_the_fixed_plan(quick_rival):
    result = rehearsed(written(replan=watching(expression="I", sd=1e6)), 10)
    table = result.tables["replan"]
    assert table["objective"].tolist() == pytest.approx(table["fixed"].tolist(), rel=1e-3)
    assert table["objective"].mean() > 1.3 * table["foresight"].mean(skipna=False)
    assert result.summary["replanning"]["chance_broken"]["cap"] <= 0.2


@pytest.mark.long
def test_perfect_information_about_a_growth_rate_is_worth_180():
    result = rehearsed(written(GROWTH), 32)
    table, summary = result.tables["replan"], result.summary
    r = table["r"].to_numpy()
    best = 0.2 + 10 * 0.03**2 - math.log(10) / 20
    assert table["foresight"].to_numpy() == pytest.approx(20_000 * r + 1000 * (1 - math.log(10)), rel=1e-5)
    assert table["fixed"].to_numpy() == pytest.approx(20_000 * best + 100 * np.exp(20 * (r - best)), rel=2e-3)
    assert summary["foresight"]["mean"] == pytest.approx(2697.415, rel=0.01)
    assert summary["fixed"]["mean"] == pytest.approx(2877.415, rel=0.01)
    worth = summary["value_of_perfect_information"]
    assert worth["mean"] == pytest.approx(180, abs=worth["standard_error"])
    assert worth["standard_error"] == pytest.approx((table["fixed"] - table["foresight"]).sem())
    # A decision is taken at the first review, and what is learned later cannot change it.
    assert table["objective"].tolist() == pytest.approx(table["fixed"].tolist(), rel=2e-3)


@pytest.mark.long
def test_a_rate_that_is_known_in_time_costs_what_miclos_closed_form_says(quick_rival):
    Path("rates.csv").write_text("beta\n0.5\n0.6\n0.7\n")
    problem = written(
        {"extends": "sir-cap", "solver": {"starts": 4}},
        uncertainty={"beta": {"samples": "rates.csv"}},
        replan=watching(13, expression="I", sd=1e-6),
    )
    result = rehearsed(problem, pd.DataFrame({"beta": [0.5, 0.6, 0.7]}))
    table = result.tables["replan"]
    for column in ("objective", "foresight"):
        assert table[column].tolist() == pytest.approx([10.568247, 15.033060, 18.758801], rel=1e-3)
    assert result.objective == pytest.approx(14.786703, rel=1e-3)
    assert result.summary["replanning"]["chance_broken"] == {"capacity": 0}


@pytest.mark.long
def test_the_ninety_percent_intervals_hold_the_truth_nine_times_in_ten():
    controller = Controller(
        written(
            GROWTH,
            parameters={"r": 0.2, "first": 100},
            uncertainty={"r": {"normal": [0.2, 0.03]}, "first": {"lognormal": [100, 0.5]}},
            model={"compartments": {"I": "first"}, "flows": [{"to": "I", "total": "(r - u) * I"}]},
            replan=watching(9, expression="I", likelihood="negative_binomial", dispersion=50, delay=2),
            solver={"starts": 4, "step": 1},
        )
    )
    truths = controller.settings.sampler.draw(100, 5, 0)
    intervals = np.array([controller.course(*truth, noise=k).intervals for k, truth in enumerate(truths)])
    low, high = intervals[:, :, 0], intervals[:, :, -1]
    held = ((low <= truths[:, None]) & (truths[:, None] <= high)).mean(axis=0)
    assert held == pytest.approx(np.full((3, 2), 0.9), abs=0.075)  # two and a half standard errors
    assert ((high - low)[:, -1] < 0.5 * (high - low)[:, 0]).mean() > 0.9


@pytest.mark.long
def test_truths_that_have_given_the_same_counts_get_the_same_measures():
    flows = [
        {"from": "S", "to": "I", "rate": "(1 - u) * where(t < 17, 1, later) * beta * I"},
        TOWN["model"]["flows"][1],
    ]
    controller = Controller(
        written(
            parameters={"beta": 0.5, "later": 1},
            uncertainty=TOWN["uncertainty"] | {"later": {"uniform": [0.6, 1.3]}},
            model=TOWN["model"] | {"flows": flows},
            replan=watching(**CASES, delay=3),
        )
    )
    mild, severe = (controller.course(0.55, later) for later in (0.65, 1.25))
    # They part on day 17. The count of day 18 is known on day 21, and so first at the review of day 25.
    times = np.arange(0.5, 40)
    assert np.array_equal(mild.policy.at(times[:25]), severe.policy.at(times[:25]))
    assert np.array_equal(mild.intervals[:5], severe.intervals[:5])
    assert mild.policy.at(times[:25]).max() > 0.1
    assert (severe.policy.at(times[25:30]) > mild.policy.at(times[25:30]) + 0.1).all()
