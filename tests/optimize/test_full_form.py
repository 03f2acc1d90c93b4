import math
import sys

import numpy as np
import pytest
from examples import ROOT, cap_cost, seir, sir, solved, table, used_between
from scipy.optimize import minimize

import policyopt
from policyopt import Model, fn
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.full.channels import Draft
from policyopt.optimize.full.statement import Statement
from policyopt.optimize.full.transcription import Accuracy, Transcription
from policyopt.optimize.ipopt import run_ipopt
from policyopt.simulation.run import simulate

sys.path.append(str(ROOT / "benchmarks"))
import random_problems

FORMS = ("full", "condensed")


def test_radau_collocation_converges_at_fifth_order():
    model = sir(horizon=48, seed=1e-2, min=0.2, max=0.2, normal=0.2)
    model.cost("cases", "final(S)")
    steps, errors = [1, 1 / 2, 1 / 4], []
    for step in steps:
        problem = policyopt.load(model, {"solver.step": step})._definition
        found = Candidate.at(problem.controls, np.empty(0))
        run = simulate(problem, found.policy, 1e-13)
        draft = Draft(found, np.empty(0), np.empty(0))
        program = Transcription(Statement(problem, [run]), draft, run, Accuracy(1e9, 0), None)
        solution = run_ipopt(program.nlp.task(1.0), {"tol": 1e-14}, problem.solver)
        errors.append(abs(program.read(solution, 1.0).draft.found.objective - run.objective))
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(5, abs=0.3)


def ledger():
    model = seir(horizon=60, every=10)
    model.constraint("beds", fn.past(fn.today("I"), 5) <= 0.5)
    model.minimize("effort")
    return model


def delayed():
    model = seir(horizon=100, delay=4.5, every=10)
    model.constraint("capacity", "I <= 0.08")
    model.minimize("effort")
    return model


def tabled():
    model = seir(horizon=100, every=10, between="constant", max_change=0.02)
    model.parameter("wage", {"time": [0, 35, 35, 100], "value": [1, 1, "2 * beta", 0.5]})
    model.minimize("ever_infected + 0.02 * integral(wage * u**2)")
    return model


def relaxing():
    model = seir(horizon=100, stages=3, every=10, only="relax", initial=0.8)
    model.constraint("over", "final(I) <= 0.01")
    model.minimize("peak(I) + 0.002 * effort")
    return model


def seeded_past_a_penalty():
    """An event carries the infections across the corner of a cost."""
    model = seir(horizon=60, every=10)
    model.flow("S", "I", amount=0.06, at=12)
    model.minimize("integral(u**2) + integral(20 * max(I - 0.05, 0))")
    return model


@pytest.mark.parametrize("build", [ledger, delayed, tabled, relaxing, seeded_past_a_penalty])
def test_the_two_forms_agree(build):
    full, condensed = (solved(build(), {"solver.form": form}) for form in FORMS)
    assert [(r.status, r.summary["method"]["form"]) for r in (full, condensed)] == [("optimal", f) for f in FORMS]
    assert full.objective == pytest.approx(condensed.objective, rel=3e-4)
    assert {"beta", "gamma"} <= set(full.sensitivities)
    assert full.sensitivities == pytest.approx(condensed.sensitivities, rel=0.02)


@pytest.mark.parametrize("form", FORMS)
def test_a_control_keeps_its_own_rules(form):
    rules = {"only": "relax", "max_change": 0.01}
    policy = solved("sir-cap", {"controls.u": rules, "solver.form": form, "horizon": 200}).policy
    assert (np.diff(policy.u) <= 0).all() and (np.diff(policy.u) >= -0.01 * np.diff(policy.time) - 1e-12).all()
    assert policy.u.iloc[0] > 0.3 and policy.u.iloc[-1] < 1e-3


def test_a_singular_arc_is_flat():
    """x' = -u from 1, at a cost of (x - 0.5)**2 with 0.1 flowing in: full strength, then u = 0.1 for good."""
    model = Model(horizon=3)
    x, u = model.compartment("x", 1), model.control("u", min=0, max=0.6, normal=0)
    model.flow(None, x, total=0.1)
    model.flow(x, None, total=u)
    model.cost("miss", fn.integral((x - 0.5) ** 2))
    result = solved(model)
    assert result.objective == pytest.approx(1 / 12, rel=1e-5)
    for first, last, level in [(0, 0.95, pytest.approx(0.6)), (1.05, 2.8, pytest.approx(0.1, abs=2e-3))]:
        knots = result.policy.query(f"{first} < time < {last}").time
        assert np.interp([first, *knots, last], result.policy.time, result.policy.u) == level


@pytest.mark.long
def test_two_windows_match_a_search_by_the_simulator():
    model = sir(horizon=150, shape="window", count=2, start={"min": 0, "max": 100}, duration=[10, 15], level=0.6)
    model.minimize("highest")
    result, problem = solved(model, {"solver.starts": 16}), policyopt.load(model)
    starts = [result.decisions["u.start"], result.decisions["u.2.start"]]

    def peak(times):
        second = max(times[1], times[0] + 10 + 1e-9)
        edges = np.repeat([times[0], times[0] + 10, second, second + 15], 2)
        return policyopt.simulate(problem, table(time=[0, *edges], u=[0, *[0, 0.6, 0.6, 0] * 2])).objective

    assert result.status == "optimal" and result.objective == pytest.approx(peak(starts), rel=1e-7)
    search = minimize(peak, np.add(starts, [-0.5, 0.5]), method="Nelder-Mead", options={"maxfev": 60})
    assert result.objective <= search.fun * (1 + 1e-5)


def test_a_window_with_all_three_keys_free_finds_the_block_of_the_budget():
    window = {"shape": "window", "start": {"min": 0, "max": 80}, "duration": {"min": 0, "max": 60}}
    result = solved("sir-budget", {"controls.u": window | {"level": {"min": 0, "max": 0.5}}})
    assert result.decisions == pytest.approx({"u.start": 14.18021, "u.duration": 20, "u.level": 0.5}, abs=5e-3)


@pytest.mark.long
def test_a_latent_stay_of_a_minute_is_stiff_and_changes_next_to_nothing():
    flows = [
        {"from": "S", "to": "E", "rate": "(1 - u) * beta * I"},
        {"from": "E", "to": "I", "rate": "2000 * (1 + I)"},
        {"from": "I", "to": "R", "rate": "gamma"},
    ]
    result = solved("sir-cap", {"model.compartments.E": 0, "model.flows": flows})
    assert result.status == "optimal" and result.objective == pytest.approx(cap_cost(0.075), rel=2e-4)


@pytest.mark.long
def test_a_cost_with_a_corner_acts_as_the_cap_when_it_is_expensive_enough():
    price = (cap_cost(0.075 - 1e-6) - cap_cost(0.075 + 1e-6)) / 2e-6
    for excess in ("max(I - cap, 0)", "overflow(I, cap)", "abs(I - cap) + I - cap", "I - min(cap, I)"):
        for seed in range(2):
            stated = {"costs.over": f"1000 * integral({excess})"}
            result = solved("sir-cap", stated, ["constraints.capacity"], seed=seed)
            assert (result.status, result.objective) == ("optimal", pytest.approx(cap_cost(0.075), rel=5e-5))
            assert result.sensitivities["cap"] == pytest.approx(-price, rel=0.01)
            assert result.warnings == []


@pytest.mark.parametrize(
    ("settings", "nearest", "words"),
    [
        ({"controls.u.max": 0.2}, 1 - (1 + math.log(2.4 * 0.9999)) / 2.4, "keeps I under 0.075 (capacity)"),
        ({"parameters.seed": 0.1}, 0.1, "the initial state already violates it"),
    ],
)
def test_an_infeasible_problem_names_the_constraint_the_time_and_the_nearest_miss(settings, nearest, words):
    result = solved("sir-cap", settings)
    assert (result.status, result.verified) == ("infeasible", False)
    assert 0.075 - result.constraints["capacity"]["margin"] == pytest.approx(nearest, rel=1e-4)
    assert words in str(result) and " on day " in result.summary["reason"]


def test_constraints_that_conflict_are_both_named():
    result = solved("sir-cap", {"constraints.budget": "effort <= 10"})
    assert result.status == "infeasible" and all(name in result.summary["reason"] for name in ("capacity", "budget"))


@pytest.mark.long
def test_vaccination_by_age_uses_its_supply_and_beats_sharing_by_population():
    result = policyopt.solve("vaccination-by-age", progress=False)
    shares = result.policy.drop(columns="time")
    assert result.status == "optimal" and shares.sum(axis=1).max() == pytest.approx(1, abs=1e-6)
    assert result.objective < policyopt.simulate("vaccination-by-age", table(time=[0], share=[0.25])).objective


@pytest.mark.long
def test_a_seasonal_disease_is_vaccinated_more_cheaply_than_at_any_steady_rate():
    result = policyopt.solve("seasonal-endemic", progress=False)
    steady = [policyopt.simulate("seasonal-endemic", table(time=[0], vaccination=[v])) for v in (0, 0.4, 0.8, 1.2)]
    assert result.status == "optimal" and result.objective < min(other.objective for other in steady)
    assert used_between(result, "vaccination")[1] > 8 and str(result.trajectory.date.iloc[-1]).startswith("2040-06-30")


@pytest.mark.parametrize("number", [1, 6])
@pytest.mark.long
def test_a_random_problem_is_verified_and_rightly_so(number):
    judged = random_problems.attempt(0, number, sensitivities=True)
    assert (judged.verdict, judged.sensitivities) == ("optimal", ["right"] * 3)


@pytest.mark.long
@pytest.mark.parametrize("number", [89, 134])
def test_an_optimum_on_a_cliff_is_confirmed_again_on_a_finer_mesh(number):
    case = random_problems.draw(number)  # treatment can stop the epidemic at once, and a little less cannot
    result = random_problems.solve(case)
    assert result.status == "optimal" and result.objective == pytest.approx(case.seed * case.people, rel=1e-3)
