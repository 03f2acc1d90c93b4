"""Rehearsals whose truths drift, or follow other equations than the planner's."""

import numpy as np
import pytest
from rehearsing import CASES, STEPS, TOWN, rehearsed, watching, written

import policyopt

pytestmark = pytest.mark.usefixtures("quick_rival")


def with_rate(rate):
    return TOWN["model"] | {"flows": [{"from": "S", "to": "I", "rate": rate}, TOWN["model"]["flows"][1]]}


@pytest.mark.long
def test_the_planners_own_model_as_the_true_one_changes_nothing():
    problem = written()
    own, other = (rehearsed(problem, 3, true_model=model).tables["replan"] for model in (None, problem))
    for column in ("beta", "objective", "fixed", "foresight"):
        assert other[column].tolist() == pytest.approx(own[column].tolist(), rel=5e-3)


@pytest.mark.long
def test_a_sudden_variant_is_priced_by_its_own_equations_and_is_noticed(cli):
    planner = written(replan=watching(**CASES | {"dispersion": 300}))
    variant = written(
        parameters={"beta": 0.5, "arrives": 12},
        uncertainty={"arrives": {"uniform": [11, 13]}},
        model=with_rate("(1 - u) * where(t < arrives, 1, 1.8) * beta * I"),
        replan=watching(**CASES | {"dispersion": 300}),
    )
    status, output, errors = cli("replan", planner, "--truths", 2, "--true-model", variant, "--out", "out")
    assert status == 0 and f"the equations of {variant.stem}" in output and "model-misfit" in errors
    for truth in rehearsed(planner, 2, true_model=variant, folder="out").tables["replan"].to_dict("records"):
        run = policyopt.simulate(
            policyopt.load(variant, {"parameters.arrives": truth["arrives"]}), f"out/{truth['policy']}"
        )
        assert truth["margin.cap"] == pytest.approx(run.constraints["cap"]["margin"], rel=1e-4)
        assert truth["misfit_time"] > truth["arrives"]
    status, _, errors = cli("replan", planner, "--truths", 2, "--out", "out")
    assert status == 2 and "begun with another problem" in errors


@pytest.mark.long
def test_a_true_model_with_nothing_uncertain_differs_only_in_its_noise():
    truth = written(uncertainty=None, model=TOWN["model"] | {"stages": {"I": 3}})
    result = rehearsed(written(), 3, true_model=truth, folder="out")
    table = result.tables["replan"]
    assert np.ptp(table["foresight"]) < 1e-3 * table["foresight"].mean() and table["objective"].nunique() == 3
    assert result.summary["coverage"] == {}


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"horizon": 50}, "horizon: must be the planner's, 40 days"),
        ({"controls": {"u": STEPS, "v": STEPS}, "costs": {"all": "integral(u + v)"}}, "which lacks v"),
        ({"replan": {"every": 5, "observed": {"deaths": CASES}}}, "and lacks cases"),
        ({"replan": watching(expression="I", sd=0.1)}, "must be the same kind of series"),
    ],
)
def test_a_true_model_that_does_not_match_is_refused_by_name(cli, tables, cause):
    planner, truth = written(), written(**tables)
    status, _, errors = cli("replan", planner, "--truths", 2, "--true-model", truth)
    assert status == 2 and cause in errors and truth.name in errors
