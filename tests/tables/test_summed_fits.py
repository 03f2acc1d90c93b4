"""Counts for a period are fitted to the integral over that period, with no bias."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from examples import ROOT
from test_calendar_and_bands import BY_AGE, GROWING, MOVED, RATES, by_age, problem

import policyopt


@pytest.mark.parametrize("expression", ["I", "today(I)"])
def test_monthly_counts_give_back_the_growth_that_made_them(expression):
    ends = np.array([30, 59, 90, 120])
    counts = np.diff(100 / 0.03 * np.exp(0.03 * ends))
    rows = "".join(f"2020-0{month},{count}\n" for month, count in zip((2, 3, 4), counts, strict=True))
    loaded = problem(
        GROWING, {"parameters.first": 100, "fit.observed.a.expression": expression}, data=f"month,n\n{rows}"
    )
    result = policyopt.fit(policyopt.load(loaded, unset=["fit.parameters.first"]), progress=False)
    assert result.verified and result.decisions["growth"] == pytest.approx(0.03, rel=1e-4)


def test_weekly_counts_are_fitted_with_no_bias():
    settings = {"fit.observed.a.expression": "share * outflow(S)", "fit.observed.a.summed": True}
    result = policyopt.fit(policyopt.load(ROOT / "tests/cases/wrong/weekly.toml", settings), progress=False)
    assert (result.decisions, result.warnings) == (pytest.approx({"beta": 0.35, "share": 0.3}, rel=2e-4), [])


def test_counts_by_age_are_summed_band_by_band():
    data = by_age({band: np.diff(totals, prepend=0) for band, totals in MOVED.items()})
    settings = {"fit.observed.a.expression": "outflow(S)", "fit.observed.a.summed": True}
    result = policyopt.fit(problem(BY_AGE, settings, data=data), progress=False)
    assert list(result.decisions.values()) == pytest.approx(list(RATES.values()), rel=1e-4)


def test_the_manual_goes_from_a_weekly_file_to_the_model_that_made_it(cli):
    page = (ROOT / "docs" / "fitting.md").read_text(encoding="utf-8")
    for name, text in re.findall(r"^```\w+ (\S+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        Path(name).write_text(text, encoding="utf-8")
    lines = re.findall(r"^policyopt .*", page, re.MULTILINE)
    assert [cli(*shlex.split(line)[1:])[0] for line in lines] == [0, 0] and Path("seen/series.png").is_file()
    summary = json.loads(Path("fitted/summary.json").read_text())
    assert [warning["code"] for warning in summary["warnings"]] == ["missing-values", "marked-values"]
    fitted = summary["decisions"]
    assert (fitted["beta"], fitted["reported"]) == pytest.approx((0.35, 0.1), rel=0.02)
