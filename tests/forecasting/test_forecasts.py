"""What a forecast sees, writes and refuses."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from foretelling import (
    DRIFT,
    SEEN,
    SIR,
    STEADY,
    WALK,
    forecast,
    quantiles,
    written,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import policyopt
from policyopt.studies.forecasting import forecast as forecasting

COUNTS = [31, 25, 36, 28, 22, 33, 29, 27]
DATES = pd.date_range("2024-01-08", periods=12).strftime("%Y-%m-%d").tolist()


def assert_same(first, second):
    assert first.summary["belief"] == second.summary["belief"]
    pd.testing.assert_frame_equal(first.tables["forecast"], second.tables["forecast"])


@pytest.mark.long
@settings(max_examples=6)
@given(st.lists(st.sampled_from([0, 7, -5, 10**9, 2.5, None]), min_size=1, max_size=4), st.booleans())
def test_rows_after_today_change_nothing(later, counted):
    series = {"likelihood": "negative_binomial" if counted else "least_squares"}
    assert_same(*(forecast(written(STEADY, rows, series), 8, ahead=3) for rows in (COUNTS, COUNTS + later)))


def test_a_row_is_not_known_until_its_delay_has_passed():
    late = forecast(written(STEADY, [*COUNTS, 900, 900], {"delay": 2}), 10, ahead=1)
    assert late.summary["rows_used"] == {"cases": 8}
    assert late.summary["belief"] == forecast(written(STEADY, COUNTS), 8, ahead=3).summary["belief"]
    assert set(late.tables["forecast"].horizon) == {-1, 0, 1}


def versions(**each):
    """A table of the counts as they were published on some days of January."""
    parts = [
        pd.DataFrame({"as_of": f"2024-01-{day[1:]}", "date": DATES[: len(rows)], "value": rows})
        for day, rows in each.items()
    ]
    return pd.concat(parts).to_dict("list")


def test_a_forecast_sees_the_last_version_by_today_and_a_fit_the_last_of_all():
    alone = forecast(written(STEADY, COUNTS), "2024-01-16", ahead=3)
    rows = versions(_12=[5] * 5, _15=COUNTS, _17=[100] * 10)
    problem = written(STEADY, rows, fit={"parameters": {"rate": {"min": 1, "max": 500}}, "bootstrap": 0})
    assert_same(forecast(problem, "2024-01-16", ahead=3), alone)
    assert policyopt.fit(problem, progress=False).summary["decisions"]["rate"] == pytest.approx(100, rel=1e-4)


def test_the_command_writes_a_hub_s_model_output(cli):
    Path("brake.csv").write_text("date,u\n2024-01-28,0.5\n")
    problem = written(SIR, (15 * np.exp(0.1 * np.arange(21))).round(), start_date="2024-01-07", horizon=21)
    status, printed, _ = cli(
        "forecast", problem, "--today", "2024-01-28", "--option", "$half_=brake.csv", "--out", "out"
    )
    assert status == 0 and "the reproduction number is 1.4" in printed
    table, summary = pd.read_csv("out/forecast.csv"), json.loads(Path("out/summary.json").read_text())
    assert set(table.scenario_id) == {"no change", "$half_"} and set(table.output_type) == {"quantile"}
    assert set(table.target) == {"cases", "reproduction_number", "I"} and set(table.reference_date) == {"2024-01-28"}
    assert table.target_end_date.max() == "2024-02-25" and (table.horizon == table.time - 21).all()
    for _, own in table.groupby(["scenario_id", "target", "time"]):
        assert own.output_type_id.tolist() == [0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99]
        assert own.value.is_monotonic_increasing
    assert (table.value[table.target == "cases"] % 1 == 0).all()
    chances = {name: own["chance_broken"]["cap"] for name, own in summary["options"].items()}
    assert chances["$half_"] < 0.1 < 0.5 < chances["no change"]
    assert {"forecast.png", "constraint-1.png", "belief.csv", "report.html"} <= {
        one.name for one in Path("out").iterdir()
    }
    assert_same(forecast("out", 21), forecast(problem, 21))


@pytest.mark.parametrize("people", [600_000, 39_000_000])
def test_the_bundled_model_serves_another_place(people):
    weeks = pd.date_range("2022-10-08", periods=8, freq="7D")
    counts = (people / 1e5 * 0.5 * 1.3 ** np.arange(8)).round()
    pd.DataFrame({"date": weeks, "admitted": counts}).to_csv("mine.csv", index=False)
    own = {"population.sizes": people, "start_date": "2022-10-01", "observed.admissions.source": "mine.csv"}
    result = forecast(policyopt.load("flu-forecast", own), "2022-11-26")
    table = result.tables["forecast"]
    assert sorted(set(table.horizon[table.target == "admissions"])) == [1, 2, 3, 4] and not result.summary["warnings"]
    assert counts[-1] < quantiles(result, "admissions", 63)[1] < 1.5 * counts[-1]


def test_a_model_that_misses_its_data_says_so_first():
    result = forecast(written(STEADY, [20] * 20 + [60] * 7), 27)
    assert [one["code"] for one in result.summary["warnings"]] == ["model-misfit"]
    assert "do not rely on this forecast" in str(result) and result.tables["fit"].missed[-7:].all()


def test_a_posterior_with_two_modes_that_no_chain_can_cross_is_withheld(cli, monkeypatch):
    monkeypatch.setattr(forecasting, "AIMS", replace(forecasting.AIMS, evaluations=2_000))
    model = {"compartments": {"C": 1}, "flows": [{"to": "C", "total": "1000 * rate**2"}]}
    problem = written(STEADY, [1000] * 9, model=model, uncertainty={"rate": {"normal": [0, 1]}})
    status, printed, _ = cli("forecast", problem, "--today", 9, "--out", "out")
    summary = json.loads(Path("out/summary.json").read_text())
    assert status == 1 and "has not converged" in printed and not summary["verified"]
    assert "belief" not in summary and not Path("out/forecast.csv").exists()


START_ONLY = {
    "parameters": {"rate": 20, "first": 5},
    "model": STEADY["model"] | {"compartments": {"C": "first"}},
    "uncertainty": {"first": {"lognormal": [5, 1], "drift": DRIFT}},
}


def drifting(**keys):
    return {"uncertainty": {"rate": {"gamma": [2, 10], "drift": keys}}}


@pytest.mark.parametrize(
    ("rows", "series", "tables", "told"),
    [
        (COUNTS, {}, START_ONLY, ["uncertainty.first.drift", "cannot"]),
        (COUNTS, {}, drifting(sd=-1, every=7), ["uncertainty.rate.drift.sd", "above 0"]),
        (COUNTS, {}, drifting(sd=0.1), ["uncertainty.rate.drift.every", "missing"]),
        (COUNTS, {}, drifting(sd="rat", every=7), ["uncertainty.rate.drift.sd", "rat"]),
        (COUNTS, {}, drifting(sd=0.1, every=7, revert=3), ["revert", "reverts"]),
        ({"time": [20, 21, 22], "value": [1, 2, 3]}, {}, {}, ["observed.cases.source", "no rows by today"]),
        (versions(_19=COUNTS), {}, {}, ["observed.cases.source", "first version", "2024-01-19"]),
        ([3, 2, -40, 4, 5, 3, 2, 1], {}, {}, ["observed.cases", "line 4", "negative"]),
        (COUNTS, {"complete": [60, 90]}, {}, ["observed.cases.complete"]),
        (COUNTS, {"likelihood": "lognormal", "dispersion": 3}, {}, ["observed.cases.dispersion"]),
        (COUNTS, {}, {"uncertainty": {}}, ["uncertainty"]),
        (COUNTS, {}, {"observed": {}}, ["observed", "no series"]),
    ],
)
def test_bad_input_names_the_key_and_the_cause(cli, rows, series, tables, told):
    status, _, errors = cli("forecast", written(STEADY, rows, series, **tables), "--today", 8, "--out", "out")
    assert status == 2 and all(words in errors for words in told), errors
    assert not Path("out").exists()


def test_a_correction_spoils_only_its_own_row():
    result = forecast(written(STEADY, [31, 25, -4, 28, 22]), 5)
    assert result.summary["rows_used"] == {"cases": 4}
    assert [one["code"] for one in result.summary["warnings"]] == ["negative-corrections"]


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        (["--today", 12, "--option", "early=early.csv"], "options.early: changes the past"),
        (["--today", 12, "--option", "early.csv"], "NAME=POLICY"),
        (["--today", 12, "--ahead", 0], "ahead"),
        (["--today", 12, "--step", 2], "only with a range"),
        (["--today", "12:6"], "earlier date first"),
        (["--today", "6:12", "--option", "early=early.csv"], "back-test"),
        (["--today", "2024-01-01"], "start_date"),
    ],
)
def test_bad_flags_are_refused(cli, flags, told):
    Path("early.csv").write_text("time,u\n10,0.5\n16,0.5\n")
    status, _, errors = cli("forecast", written(WALK, SEEN), *flags)
    assert status == 2 and told in errors
