"""Tables on a problem's own clock and bands: schedules by date, counts for a period, and series by age."""

from pathlib import Path

import numpy as np
import pytest
from saving import rows_of

import policyopt
from policyopt import InputError

DATED = """
format = 1
horizon = 10
start_date = 2020-03-11
parameters = { level = { file = "level.csv" } }
controls.u = { min = 0, max = 1, normal = 0 }
model = { compartments = { S = 1 }, flows = [{ from = "S", rate = "u" }] }
outcomes = { area = "integral(level)", effort = "integral(u)" }
"""
GROWING = """
format = 1
horizon = 130
start_date = 2020-01-01
parameters = { growth = 0.01, first = 50 }
model = { compartments = { I = "first" }, flows = [{ to = "I", total = "growth * I" }] }
[fit]
bootstrap = 0
parameters = { growth = { min = 0, max = 0.1 }, first = { min = 1, max = 1000 } }
observed.a = { expression = "I", source = "data.csv", summed = true }
"""
BY_AGE = """
format = 1
horizon = 10
population = { sizes = [1000, 2000, 4000], bands = [0, 20, 65] }
parameters = { rate = [0.05, 0.05, 0.05] }
model = { compartments = { S = "N", R = 0 }, flows = [{ from = "S", to = "R", rate = "rate" }] }
[fit]
bootstrap = 0
parameters = { rate = { min = 0.001, max = 1 } }
observed.a = { expression = "R", source = "data.csv", column = "n" }
"""


def problem(text, settings=None, **files):
    for name, content in files.items():
        Path(f"{name}.csv").write_text(content)
    Path("problem.toml").write_text(text)
    return policyopt.load("problem.toml", settings)


def warned(result):
    return [warning["code"] for warning in result.warnings]


@pytest.mark.parametrize(
    ("content", "settings", "area", "warnings"),
    [
        ("date,level\n2020-03-01,0\n2020-03-21,2\n", {}, 15, []),
        ("date,level\n21/03/2020,2\n01/03/2020,0\n", {}, 15, []),
        ("Date,other,Level (%)\n2020-03-01,x,0\n2020-03-21,7,200\n", {}, 15, ["table-unit"]),
        ("date,level\n2020-03-01,0\n2020-03-15,\n2020-03-21,2\n", {}, 15, ["missing-values"]),
        ("date,level\n2020-03-01,3\n2020-03-15,1\n", {"parameters.level.between": "constant"}, 18, []),
        ("week,level\n2020-W11,3\n2020-W12,1\n", {"parameters.level.between": "constant"}, 20, []),
        ("date,level\n2020-03-01,0\n2020-03-21,2\n", {"start_date": "2020-03-01"}, 5, []),
        ("time (days),level\n-10,0\n10,2\n", {}, 15, []),
        ("time (weeks),level\n0,0\n2,14\n", {}, 50, ["table-unit"]),
    ],
)
def test_a_parameter_by_date_has_its_right_integral_and_keeps_it_when_saved(content, settings, area, warnings):
    first = problem(DATED, level=content)
    result = policyopt.simulate(policyopt.load(first, settings))
    assert (result.outcomes["area"], warned(result)) == (pytest.approx(area), warnings)
    assert policyopt.simulate(result.save("saved")).outcomes["area"] == pytest.approx(area)


def test_a_policy_by_date_may_be_newest_first_and_have_units():
    loaded = problem(DATED, level="time,level\n0,1\n", plan="Date,U (%)\n2020-03-21,40\n2020-03-01,0\n")
    as_control = policyopt.load(loaded, {"controls.u.shape": "table", "controls.u.file": "plan.csv"})
    for result in (policyopt.simulate(loaded, "plan.csv"), policyopt.simulate(as_control)):
        assert (result.outcomes["effort"], warned(result)) == (pytest.approx(3), ["table-unit"])


@pytest.mark.parametrize(
    ("text", "content", "named"),
    [
        (DATED, "date,level\n2020-03-15,1\n", "line 2: .* on or before the start_date, 2020-03-11; got 2020-03-15"),
        (DATED, "date,level\n2019-03-15,1\n2019-03-16,1\n", "ends on 2019-03-16, before the start_date"),
        (DATED.replace("start_date", "#"), "date,level\n2020-03-01,1\n", "needs a start_date"),
        (DATED, "area,date,level\nA,2020-03-01,1\nB,2020-03-01,2\n", 'differ in column "area"'),
    ],
)
def test_a_schedule_that_does_not_fit_the_run_is_refused(text, content, named):
    with pytest.raises(InputError, match=named):
        problem(text, level=content)


PERIODS = {
    "months": ("month", ["Jan 2020", "Feb 2020", "Mar 2020", "Apr 2020"], [30, 59, 90], [59, 90, 120]),
    "firsts": ("date", ["2020-02-01", "2020-03-01", "2020-04-01"], [30, 59, 90], [59, 90, 120]),
    "lasts": ("date", ["2020-02-29", "2020-03-31", "2020-04-30"], [30, 59, 90], [59, 90, 120]),
    "weeks with a gap": ("week", ["2020-W02", "2020-W03", "2020-W05"], [4, 11, 25], [11, 18, 32]),
    "ending": ("week_ending", ["2020-01-12", "2020-01-19", "2020-02-02"], [4, 11, 25], [11, 18, 32]),
    "beginning": ("Week beginning", ["2020-01-06", "2020-01-13", "2020-01-27"], [4, 11, 25], [11, 18, 32]),
    "days": ("date", ["2020-01-02", "2020-01-03", "2020-01-06"], [0, 1, 4], [1, 2, 5]),
    "times": ("time", [7, 14, 28], [0, 7, 21], [7, 14, 28]),
}


@pytest.mark.parametrize("form", PERIODS)
def test_a_summed_row_counts_its_own_period_and_still_does_when_saved(form):
    title, labels, starts, ends = PERIODS[form]
    loaded = problem(GROWING, data=f"{title},n\n" + "".join(f"{label},5\n" for label in labels))
    for one in (loaded, policyopt.load(policyopt.simulate(loaded).save("saved"))):
        (rows,) = rows_of(one)
        assert (rows.period_starts.tolist(), rows.times.tolist(), one._loaded.notices) == (starts, ends, ())


def test_mondays_and_unsummed_weeks_are_doubted():
    mondays = problem(GROWING, data="date,n\n2020-01-13,1\n2020-01-20,2\n2020-01-27,3\n")
    assert 'period = "starting"' in mondays._loaded.notices[0].message
    daily = {"fit.observed.a.summed": False, "fit.observed.a.expression": "today(I)"}
    weeks = problem(GROWING, daily, data="week,n\n2020-W03,1\n2020-W04,2\n2020-W05,3\n")
    assert [notice.code for notice in weeks._loaded.notices] == ["period-not-summed"]


def test_check_shows_and_draws_a_series_and_too_few_points_come_with_their_dates(cli):
    problem(GROWING, data="week,n\n2019-W52,9\n2020-W03,10\n2020-W04,20\n2020-W05,30\n2020-W06,<5\n")
    status, out, _ = cli("check", "problem.toml", "--out", "seen")
    assert status == 0 and Path("seen/series.png").is_file()
    assert "3 rows, from 2020-01-19 to 2020-02-02 (days 18 to 32), a week apart" in out
    assert "Its total is 60" in out and "1 with no value, 1 before the run" in out
    status, _, errors = cli("fit", "problem.toml", "--set", "start_date=2021-01-01")
    assert status == 2 and "read as 2019-12-29 to 2020-02-09, and the run is from 2021-01-01" in errors


RATES = {"0-19": 0.1, "20-64": 0.2, "65+": 0.3}
MOVED = {
    band: size * (1 - np.exp(-rate * np.arange(1, 6)))
    for (band, rate), size in zip(RATES.items(), (1000, 2000, 4000), strict=True)
}


def by_age(bands):
    return "time,age,n\n" + "".join(f"{t + 1},{band},{values[t]}\n" for t in range(5) for band, values in bands.items())


def test_a_series_by_age_is_fitted_label_by_label():
    result = policyopt.fit(problem(BY_AGE, data=by_age(dict(reversed(MOVED.items())))), progress=False)
    assert list(result.decisions.values()) == pytest.approx(list(RATES.values()), rel=1e-4)
    assert list(result.tables["fit"].series.unique()) == ["R [0-19]", "R [20-64]", "R [65+]"]
    assert [rows.values.tolist() for rows in rows_of(policyopt.load(result.save("saved")))] == [
        values.tolist() for values in MOVED.values()
    ]


@pytest.mark.parametrize(
    ("bands", "expression", "firsts", "warnings"),
    [
        (
            {"0-9": 1, "10-19": 2, "20-64": 4, "65+": 8},
            "R",
            {"R [0-19]": 3, "R [20-64]": 4, "R [65+]": 8},
            ["rows-added"],
        ),
        ({"0-64": 1, "65+": 2, "Total": 3}, "R", {"R [0-64]": 1, "R [65+]": 2}, []),
        ({"20-64": 1, "65+": 2, "Unknown": 4}, "R", {"R [20-64]": 1, "R [65+]": 2}, ["rows-passed-over"]),
        ({"0-64": 1, "65+": 2, "Unknown": 4}, "sum(R)", {"sum(R)": 7}, ["rows-added"]),
        ({"0-64": 1, "65+": 2, "All ages": 4}, "sum(R)", {"sum(R)": 4}, []),
    ],
)
def test_a_table_s_bands_are_matched_with_the_problem_s(bands, expression, firsts, warnings):
    data = by_age({band: [size] * 5 for band, size in bands.items()})
    loaded = problem(BY_AGE, {"fit.observed.a.expression": expression}, data=data)
    assert {rows.name: rows.values[0] for rows in rows_of(loaded)} == firsts
    assert [notice.code for notice in loaded._loaded.notices] == warnings


def test_bands_that_share_no_cut_are_refused():
    with pytest.raises(InputError, match=r"ages \(0-49, 50\+\) of .*data\.csv do not fit the problem's bands"):
        problem(BY_AGE, data=by_age({"0-49": [1] * 5, "50+": [2] * 5}))
