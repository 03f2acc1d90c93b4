"""The planner respects what has been done, and the additions to the language."""

import numpy as np
import pytest
from rehearsing import CASES, GROWTH, STEPS, TOWN, Controller, U, rehearsed, watching, written

from policyopt.studies.replanning import descents, planning, tree_solver

SMOOTH = {"effort": "integral(u**2)", "illness": "20 * final(R)"}


def levels_in(truth, **tables):
    """The control's level on each day, in a truth that is far enough from the first plan to change it."""
    controller = Controller(written(**tables))
    course, run = controller.run(truth)
    days = np.arange(0.5, 40)
    levels = course.policy.at(days)[:, 0]
    assert np.abs(levels - controller.first.plan.policy.at(days)[:, 0]).max() > 0.01
    assert course.failures == 0
    assert course.claimed == pytest.approx(run.objective, rel=1e-3)
    return levels, run


def test_a_budget_counts_what_is_already_spent():
    levels, _ = levels_in(0.58, costs={"top": "peak(I)"}, constraints={"budget": "integral(u) == 5"})
    assert levels.sum() == pytest.approx(5, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("truth", [0.56, 0.58, 0.6])
def test_a_budget_is_not_overspent_to_lessen_a_violation(truth):
    """A plan may save what would lessen the violation only very slightly, so a little of the budget can be left."""
    controller = Controller(written(constraints={"cap": "I <= 0.05", "budget": "integral(u) <= 3"}))
    course, run = controller.run(truth)
    assert course.infeasible_reviews > 0
    assert 3 * (1 - descents.VIOLATION_SLACK) <= run.objective <= 3 * (1 + 1e-4)
    assert not run.margins["cap"].met


def test_a_control_that_may_only_relax_never_tightens_and_moves_no_faster_than_it_may():
    control = STEPS | {"only": "relax", "initial": 0.6, "max_change": 0.02}
    levels, _ = levels_in(0.42, controls={"u": control}, costs=SMOOTH, constraints=None)
    assert levels[0] == pytest.approx(0.6)
    assert np.diff(levels).max() <= 1e-9
    assert np.diff(levels).min() == pytest.approx(-0.1, abs=1e-6)


def test_changes_that_were_made_are_spent():
    levels, _ = levels_in(0.42, controls={"u": U | {"changes": 2, "every": 5}}, costs=SMOOTH, constraints=None)
    assert np.count_nonzero(np.abs(np.diff(levels, prepend=0)) > 1e-9) == 2


def test_a_tier_has_its_least_stay():
    tiers = U | {"shape": "tiers", "levels": {"open": 0, "half": 0.3, "shut": 0.6}, "every": 5, "min_stay": 10}
    levels, run = levels_in(0.43, controls={"u": tiers})
    assert set(levels) <= {0, 0.3, 0.6}
    assert np.diff(np.flatnonzero(np.diff(levels)) + 1, prepend=0).min() >= 10
    assert run.feasible


@pytest.mark.long
def test_a_limit_on_variation_counts_the_moves_so_far():
    levels, _ = levels_in(0.42, costs=SMOOTH, constraints={"calm": "variation(u) <= 0.1"})
    assert np.abs(np.diff(levels)).sum() == pytest.approx(0.1, rel=0.02)


def test_each_region_keeps_its_own_cap_in_a_daily_model():
    problem = written(
        groups={"region": ["North", "South"]},
        parameters={"beta": 0.5, "beds": [0.12, 0.001]},
        model={
            "scheme": "daily",
            "compartments": {"S": [0.998, 0.00999], "I": [0.002, 0.00001], "R": 0},
            "flows": [{"from": "S", "to": "I", "rate": "(1 - u) * beta * I / N"}, TOWN["model"]["flows"][1]],
        },
        controls={"u": STEPS | {"by": "region"}},
        costs={"effort": "sum(integral(u))"},
        constraints={"cap": "I <= beds"},
        replan=watching(expression="I['North']", sd=1e-5),
        solver={"starts": 4},
    )
    _, run = Controller(problem).run(0.56)
    peaks = [run.trajectory[f"I[{region}]"].max() for region in ("North", "South")]
    assert peaks == pytest.approx([0.12, 0.001], rel=5e-3)


def test_a_maximum_keeps_its_sign_and_a_gain_on_the_fixed_plan_is_positive(quick_rival):
    control = {"u": GROWTH["decisions"]["u"] | {"every": 10, "between": "constant"}}
    problem = written(GROWTH, decisions=None, controls=control, maximize="5000 - all")
    result = rehearsed(problem, 4)
    table, summary = result.tables["replan"], result.summary
    assert table["objective"].tolist() == pytest.approx((5000 - table["costs.all"]).tolist())
    assert (table["foresight"] >= table[["objective", "fixed"]].max(axis=1, skipna=False)).all()
    assert summary["saving"]["mean"] == pytest.approx((table["objective"] - table["fixed"]).mean())
    assert 0.5 < summary["gap_closed"]["mean"] <= 1
    assert f"5000 - all is {result.objective:,.0f}" in str(result)


def test_a_review_whose_solve_fails_keeps_the_last_plan_and_is_counted(monkeypatch, quick_rival):
    plan = planning.Planner.plan

    def failing_after_the_first(self, spent):
        if self._review:
            raise tree_solver.NoPlan
        return plan(self, spent)

    monkeypatch.setattr(planning.Planner, "plan", failing_after_the_first)
    problem = written(replan=watching(**CASES))
    result = rehearsed(problem, 1)
    row = result.tables["replan"].iloc[0]
    assert row["solves"] == 1
    assert row["failed_reviews"] == result.summary["failed_reviews"] > 0
    assert row["objective"] == pytest.approx(Controller(problem).first.plan.foreseen[0], rel=1e-3)
    assert "failed-reviews" in [warning["code"] for warning in result.warnings]


@pytest.mark.parametrize("effort", ["integral(sqrt(u))", "integral(u**0.8)"])
def test_a_cost_that_is_infinitely_steep_at_no_measures_can_be_planned_again(effort):
    _, run = levels_in(0.58, costs={"effort": effort})
    assert run.margins["cap"].margin > -0.05 * 0.12


@pytest.mark.long
def test_an_empty_group_under_a_power_below_one_changes_no_plan():
    def efforts(seeds):
        flows = [{"from": "S", "to": "I", "rate": "(1 - u) * beta * I**0.97"}, {"from": "I", "to": "R", "rate": 0.2}]
        tables = {
            "groups": {"place": ["a", "b"]},
            "parameters": {"beta": 0.5, "seed": seeds},
            "model": {"compartments": {"S": "1 - seed", "I": "seed", "R": 0}, "flows": flows},
            "replan": watching(**CASES | {"expression": "1e4 * sum(outflow(S))"}),
        }
        controller = Controller(written(**tables))
        courses, runs = zip(*map(controller.run, (0.53, 0.55, 0.57)), strict=True)
        assert not any(course.failures for course in courses)
        return controller.first.plan.foreseen[0], np.mean([run.objective for run in runs])

    (planned, spent), (planned_if_even, spent_if_even) = efforts([0.002, 0]), efforts([0.002, 0.002])
    assert planned == pytest.approx(planned_if_even, rel=1e-3)
    assert spent == pytest.approx(spent_if_even, rel=0.1)
