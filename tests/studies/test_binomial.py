"""Positives out of so many tested: in a fit, in what it saves, in `check`, in advice and in a rehearsal."""

from pathlib import Path

import numpy as np
import pytest
from examples import QUICK, table
from scipy import stats

import policyopt
from policyopt import InputError, Model

TESTED = [27, 34, 42, 48, 55, 61, 66, 70, 74, 77, 78, 79, 79, 78, 77, 74, 70, 66, 61, 55, 48, 42, 34, 27]
POSITIVE = [0, 3, 8, 9, 7, 12, 14, 12, 19, 14, 17, 19, 18, 19, 21, 24, 15, 17, 16, 12, 4, 16, 7, 5]
SURVEY = table(time=range(1, 25), tested=TESTED, positive=POSITIVE)
FILE = """format = 1
horizon = 24
time_unit = "month"
parameters = { force = 0.2, clear = 0.2 }
model.compartments = { S = 1, I = 0 }
model.flows = [{ from = "S", to = "I", rate = "force" }, { from = "I", to = "S", rate = "clear" }]
[fit]
bootstrap = 0
parameters = { force = { min = 0.001, max = 2 }, clear = { min = 0.001, max = 2 } }
[fit.observed.positive]
expression = "I"
source = { file = "tested.csv", column = "positive" }
likelihood = "binomial"
out_of = "tested"
"""
BEST = {"force": 0.06032544, "clear": 0.18513691}  # by Nelder-Mead on the closed form


def prevalence(force, clear, times):
    return force / (force + clear) * -np.expm1(-(force + clear) * times)


def survey(rows=SURVEY, unset=(), **keys):
    rows.to_csv("tested.csv", index=False)
    Path("tested.toml").write_text(FILE)
    return policyopt.load(
        "tested.toml", {f"fit.observed.positive.{key}": one for key, one in keys.items()}, unset=unset
    )


def test_a_survey_is_fitted_checked_saved_and_fitted_again(cli):
    result = policyopt.fit(survey(), progress=False)
    assert result.verified and result.warnings == [] and result.decisions == pytest.approx(BEST, rel=1e-5)
    chances = prevalence(**BEST, times=SURVEY.time)
    assert result.summary["log_likelihood"] == pytest.approx(stats.binom.logpmf(POSITIVE, TESTED, chances).sum())
    rows = result.tables["fit"]
    assert (rows.observed * rows.out_of).tolist() == pytest.approx(POSITIVE)
    assert '308 out of 1,422 "tested"' in cli("check", "tested.toml", "--out", "seen")[1]
    result.save("kept")
    Path("tested.csv").unlink()
    assert policyopt.fit("kept", progress=False).decisions == pytest.approx(BEST, rel=1e-5)
    SURVEY.assign(n=SURVEY.tested * 2, positive=SURVEY.positive * 2).to_csv("newer.csv", index=False)
    newer = {"fit.observed.positive.source.file": "newer.csv", "fit.observed.positive.out_of": "n"}
    assert policyopt.fit(policyopt.load("kept", newer), progress=False).decisions == pytest.approx(BEST, rel=1e-5)


def constant(source, expression="chance * X", **keys):
    model = Model(horizon=30)
    model.flow(model.compartment("X", 1), None, rate=0)
    model.parameter("chance", 0.5)
    model.fit("chance", min=0, max=3)
    model.observed(expression, source, likelihood="binomial", out_of="tested", **keys)
    return model


@pytest.mark.parametrize("resample", ["fitted", "counts"])
def test_a_constant_chance_is_the_pooled_share_and_has_the_textbook_interval(resample):
    result = policyopt.fit(constant(SURVEY, resample=resample), progress=False)
    share = sum(POSITIVE) / sum(TESTED)
    assert result.decisions["chance"] == pytest.approx(share, rel=1e-6)
    assert result.tables["samples"].chance.std() == pytest.approx(np.sqrt(share * (1 - share) / sum(TESTED)), rel=0.15)


def test_shares_that_scatter_too_much_are_named():
    random = np.random.default_rng(0)
    rows = table(time=range(30), tested=[500] * 30, positive=random.binomial(500, random.beta(6, 14, 30)))
    assert [one["code"] for one in policyopt.fit(constant(rows), progress=False).warnings] == ["overdispersion"]


def test_rows_in_which_nobody_is_known_to_be_tested_are_left_out():
    rows = table(time=range(6), tested=[10, 0, None, 20, 30, 40], positive=[1, 0, 5, 4, 9, None])
    result = policyopt.fit(constant(rows), progress=False)
    assert result.decisions["chance"] == pytest.approx(14 / 60, rel=1e-6)
    assert result.summary["series"][0]["left_out"] == 3
    assert any('"tested" is empty: 1, starting at' in one["message"] for one in result.warnings)


def test_each_age_band_is_out_of_its_own_tested():
    rows = [
        (day, age, n + day, y) for day in (1, 2, 3) for age, n, y in (("0-9", 48, 5), ("10-19", 28, 7), ("20+", 98, 40))
    ]
    Path("ages.csv").write_text("time,age,tested,positive\n" + "\n".join(",".join(map(str, row)) for row in rows))
    model = constant("ages.csv", column="positive")
    settings = {"population": {"sizes": [1, 1], "bands": [0, 20]}, "parameters.chance": [0.5, 0.5], "fit.bootstrap": 0}
    result = policyopt.fit(policyopt.load(model, settings), progress=False)
    assert list(result.decisions.values()) == pytest.approx([12 / 80, 0.4], rel=1e-6)
    assert policyopt.fit(result.save("kept"), progress=False).decisions == pytest.approx(result.decisions, rel=1e-6)
    finer = settings | {"population": {"sizes": [1, 1, 1], "bands": [0, 20, 60]}, "parameters.chance": 0.5}
    with pytest.raises(InputError, match=r"is a probability, so it cannot be added up .* within 20\+"):
        policyopt.load(model, finer)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rows": SURVEY.assign(positive=[30, *POSITIVE[1:]])}, 'line 2: the count, 30, is more than its "tested", 27'),
        ({"rows": SURVEY.assign(tested=[27, 0, *TESTED[2:]])}, 'line 3: the count, 3, is more than its "tested", 0'),
        ({"rows": SURVEY.assign(positive=SURVEY.positive / 100)}, "line 3: .* needs whole counts"),
        ({"rows": SURVEY.assign(tested=[-1, *TESTED[1:]])}, "line 2: .* needs whole counts"),
        ({"rows": SURVEY.assign(tested=0, positive=0)}, "too few points"),
        ({"rows": SURVEY.assign(tested=POSITIVE)}, "out_of: equals the series in every row"),
        ({"out_of": "tsted"}, 'out_of: .* did you mean "tested"'),
        ({"out_of": "positive"}, "out_of: must name a column .* other than the series"),
        ({"out_of": 100}, "out_of: must be text"),
        ({"unset": ["fit.observed.positive.out_of"]}, "out_of: is missing"),
        ({"likelihood": "poisson"}, "out_of: can be used only with"),
        ({"summed": True}, "a probability, and not a count"),
        ({"cumulative": True}, 'as = "daily"'),
        ({"expression": "1000 * I + 2"}, "expression: must be a chance from 0 to 1"),
        ({"expression": "-I"}, "expression: must be a chance from 0 to 1"),
    ],
)
def test_bad_input_names_its_cause(changes, words):
    with pytest.raises(InputError, match=words):
        policyopt.fit(survey(**changes), progress=False)


def watched(**keys):
    series = {"expression": "I", "source": "tested.csv", "likelihood": "binomial", "out_of": "tested"} | keys
    settings = {
        "parameters.clear": "0.18 + u",
        "controls.u": {"min": 0, "max": 1, "normal": 0, "every": 8, "between": "constant"},
        "costs.all": "integral(I + u**2)",
        "uncertainty.force.uniform": [0.01, 0.2],
        "replan": {"every": 8, "observed": {"positive": {key: one for key, one in series.items() if one}}},
    }
    return policyopt.load(survey(unset=["fit"]), QUICK | settings)


def test_the_posterior_agrees_with_quadrature():
    advice = policyopt.replan(watched(), policy=table(time=[0, 16], u=[0, 0]), today=16, progress=False)
    grid, known = np.linspace(0.01, 0.2, 4_001), SURVEY[:16]
    chances = prevalence(grid[:, None], 0.18, known.time.to_numpy())
    weights = np.cumsum(stats.binom.pmf(known.positive, known.tested, chances).prod(axis=1))
    expected = np.interp([0.05, 0.5, 0.95], weights / weights[-1], grid)
    assert advice.tables["belief"].force.quantile([0.05, 0.5, 0.95]).tolist() == pytest.approx(expected, rel=0.02)
    assert advice.verified and advice.warnings == []
    advice.save("kept")


@pytest.mark.long
def test_a_rehearsal_learns_from_as_many_tests_as_the_table_has():
    result = policyopt.replan(watched(), truths=3, progress=False)
    assert result.summary["coverage"]["force"] > 0.5 and result.tables["replan"].misfit_time.isna().all()
    with pytest.raises(InputError, match="source: is missing; a rehearsal needs it"):
        policyopt.replan(watched(source=None), truths=3, progress=False)
    with pytest.raises(InputError, match=r"replan.observed.positive.expression: must be a chance"):
        policyopt.replan(watched(expression="10 * I"), truths=3, progress=False)
