"""A finished answer is saved whatever becomes of its plots, and its JSON is strict."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from examples import cap_problem, one_level
from hypothesis import given
from hypothesis import strategies as st

import policyopt
from policyopt.files.json_text import json_text
from policyopt.files.result_store import ResultStore
from policyopt.report import output


@pytest.fixture(autouse=True)
def _plots_must_draw():
    """Here they may fail, as they may for a user."""


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def broken(*_, **__):
    raise RuntimeError("no fonts")


def test_neither_a_missing_backend_nor_a_matplotlibrc_changes_a_plot():
    policyopt.simulate("sir-cap").save("plain")
    Path("matplotlibrc").write_text("text.usetex: True\nfont.size: 40\naxes.facecolor: black\nfigure.dpi: 900\n")
    line = [sys.executable, "-m", "policyopt", "simulate", "sir-cap", "--out", "out"]
    done = subprocess.run(line, env=os.environ | {"MPLBACKEND": "not-installed"}, capture_output=True, text=True)
    assert (done.returncode, "not-drawn" in done.stderr) == (0, False)
    assert Path("out/infections.png").read_bytes() == Path("plain/infections.png").read_bytes()


def test_the_user_s_own_settings_are_left_as_they_were():
    with matplotlib.rc_context({"font.size": 33}):
        policyopt.simulate("sir-cap").save("out")
        assert matplotlib.rcParams["font.size"] == 33


def test_an_answer_is_saved_with_a_warning_when_nothing_can_be_drawn(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, errors = cli("simulate", "sir-cap", "--out", "out")
    assert status == 0
    assert "warning (not-drawn): Could not make the plots" in errors
    assert strict(Path("out/summary.json").read_text())["warnings"][-1]["code"] == "not-drawn"
    assert "Could not make the plots" in Path("out/report.html").read_text(encoding="utf-8")
    assert policyopt.simulate("out", "out").status == "simulated"


def test_one_plot_that_fails_costs_no_other_and_a_page_that_fails_costs_no_table(monkeypatch):
    picture = output._picture
    monkeypatch.setattr(output, "_picture", lambda name, plot: broken() if name == "policy" else picture(name, plot))
    monkeypatch.setattr(output, "page", broken)
    result = policyopt.simulate("sir-cap")
    names = {path.name for path in result.save("out").iterdir()}
    assert {"infections.png", "trajectory.csv", "summary.json"} <= names
    assert not {"policy.png", "report.html"} & names
    told = [warning["message"] for warning in result.warnings if warning["code"] == "not-drawn"]
    assert ["policy.png (RuntimeError: no fonts)" in told[0], "report.html" in told[1]] == [True, True]


def test_a_front_is_traced_without_its_pictures(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = policyopt.tradeoff(one_level("(1 - x) ** 2"), "x", "y", points=2, folder="out", progress=False)
    assert result.verified
    assert Path("out/front.csv").exists()


def test_a_summary_has_null_for_what_is_not_finite():
    result = policyopt.simulate("sir-cap")
    result._summary["outcomes"] = {"ratio": math.nan, "by_band": [1.0, math.inf]}
    text = (result.save("out") / "summary.json").read_bytes()
    assert strict(text)["outcomes"] == result.summary["outcomes"] == {"ratio": None, "by_band": [1.0, None]}
    kept = ResultStore(None, "sweep", result._shown.problem, {}).put("cell", {"summary.json": text})
    assert math.isnan(kept.summary["outcomes"]["ratio"])


def test_a_study_with_an_infinite_setting_is_strict_json_and_resumes():
    problem = cap_problem({"solver.options.diverging_iterates_tol": math.inf, "controls.u.every": 50})
    for trials in (4, 6):
        policyopt.search(problem, trials, folder="out", polish=False, progress=False)
    texts = [path.read_text() for path in Path("out").glob("*.json")] + Path("out/study.log").read_text().splitlines()
    assert len([strict(text) for text in texts]) > 6


@given(st.recursive(st.floats() | st.text(), lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner)))
def test_any_value_is_written_as_strict_json_with_its_finite_numbers_intact(value):
    assert strict(json_text(value)) == json.loads(json.dumps(value), parse_constant=lambda _: None)
