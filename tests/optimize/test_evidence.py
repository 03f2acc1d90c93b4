"""`optimal` needs evidence: stiff equations, infinite derivatives, challengers, and the trace of the search."""

import logging
import math
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
from examples import ROOT, sir, solved, used_between

import policyopt
from policyopt.integrators.mesh import make_mesh
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.local.descent import Termination
from policyopt.optimize.local.simplex import Simplex
from policyopt.optimize.method import Method
from policyopt.optimize.refine import smoothing
from policyopt.optimize.search.challengers import challengers, unbeaten
from policyopt.optimize.solve import status_of
from policyopt.optimize.subject import Subject
from policyopt.optimize.verify import Solved, Verdict
from policyopt.progress import Progress
from policyopt.simulation.run import simulate

CASES = ROOT / "tests/cases/optimum"
FORMS = pytest.mark.parametrize("form", ["condensed", "full"])


def case(name, form="auto", seed=0, **settings):
    problem = policyopt.load(CASES / f"{name}.toml", {"solver.workers": 1, "solver.form": form} | settings)
    return policyopt.solve(problem, seed=seed, progress=False)


@FORMS
def test_a_concave_cost_is_paid_at_the_bound_for_as_long_as_it_is_worth_it(form):
    result = case("concave-cost", form)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1 + math.log(10), rel=1e-4))
    assert result.summary["method"]["confirmed_by"]


@FORMS
@pytest.mark.long
def test_a_concave_cost_with_few_changes(form):
    result = case("concave-changes", form, seed=3)
    assert (result.status, result.objective) == ("optimal", pytest.approx(3 + math.log(1e6), rel=1e-4))


@pytest.mark.long
@FORMS
def test_an_empty_region_under_a_power_below_one_costs_nothing(form):
    alone = case("empty-region", form, **{"parameters.i0": [0.01, 0.01]})
    result = case("empty-region", form)
    assert (result.status, result.objective) == ("optimal", pytest.approx(alone.objective, rel=1e-3))
    assert "no-derivative" in [warning["code"] for warning in result.warnings]


@pytest.mark.parametrize("name", ["dying-out-window", pytest.param("dying-out", marks=pytest.mark.long)])
def test_policies_that_make_the_equations_stiff_are_followed(name, monkeypatch):
    shown = []
    monkeypatch.setattr(Progress, "__call__", lambda _, stage, best=None, count="": shown.append(best))
    result = case(name)
    assert (result.status, result.objective) == ("optimal", pytest.approx(90.12e9, rel=1e-3))
    assert used_between(result, "dose", 0.5) == pytest.approx((93.4, 218.4), abs=1)
    assert min(best for best in shown if best is not None) > 0.99 * result.objective


def test_the_stiff_step_lets_a_compartment_turn_negative_where_the_equations_do():
    model = policyopt.Model(horizon=10)
    balance, u = model.compartment("balance", 1), model.control("u", min=0, max=1, normal=0, every=10)
    model.flow(None, balance, total=-u * (2 + balance**2 / 1e9) - balance)
    model.minimize("final(balance)")
    problem = policyopt.load(model)._definition
    subject = Subject(problem, simulate(problem, problem.controls.no_intervention()), Progress(False))
    program = subject.program(make_mesh(problem, problem.controls).stabilised())
    assert program.point(np.ones(problem.controls.size)).objective == pytest.approx(3 * math.exp(-10) - 2, rel=1e-6)


def claimed_optimal(problem, z):
    found = Candidate.at(problem.controls, z).stopped_at_by("IPOPT", Termination.STATIONARY)
    run = simulate(problem, found.policy)
    return Solved(replace(found, objective=run.objective, feasible=True), Verdict(run, 0.0), Method("condensed"))


def priced_epidemic(**control):
    model = sir(horizon=60, seed=0.01, **control)
    model.cost("all", "integral(u**2) + 40 * ever_infected")
    return model


WINDOW = {"shape": "window", "level": 0.5, "start": {"min": 0, "max": 30}, "duration": 20}


def test_challengers_keep_to_the_shape():
    problem = policyopt.load(priced_epidemic(**WINDOW))._definition
    rivals = challengers(problem.controls, Candidate.at(problem.controls, np.array([0.5])))
    edges = np.linspace(0, 60, 6001)
    starts = {}
    for name, rival in rivals.items():
        levels = rival.policy.means(edges)[:, 0]
        assert levels.max() == pytest.approx(0.5) and levels.mean() == pytest.approx(0.5 * 20 / 60)
        starts[name] = edges[np.argmax(levels > 0.25)]
    assert starts["The answer a little earlier"] < 15 < starts["The answer a little later"] < 16


def test_the_search_goes_on_from_a_challenger_that_wins():
    problem = policyopt.load(priced_epidemic(every=60, between="constant"))._definition
    levels = np.linspace(0, 1, 201)
    truth = min((claimed_optimal(problem, np.array([level])) for level in levels), key=lambda one: one.objective)
    wrong, seen = claimed_optimal(problem, truth.found.point_in(problem.controls) * 0.8), []

    def go_on(start):
        seen.append(simulate(problem, start.policy).objective)
        return truth

    assert unbeaten(problem, wrong, partial(simulate, problem), go_on, {}) is truth
    assert len(seen) == 1 and seen[0] < wrong.objective


def test_an_answer_that_a_challenger_beats_is_not_optimal():
    problem = policyopt.load(priced_epidemic(every=60, between="constant"))._definition
    wrong = claimed_optimal(problem, np.array([0.95]))
    assert status_of(problem, wrong) == ("optimal", "")
    kept = unbeaten(problem, wrong, partial(simulate, problem), lambda _: wrong, {})
    status, reason = status_of(problem, kept)
    assert status == "feasible" and "not confirmed" in reason and kept.objective < wrong.objective


def test_a_solver_that_fails_gives_feasible_with_its_reason(monkeypatch):
    monkeypatch.setattr(smoothing, "WORK_FOR_HESSIAN", -1)  # which leaves the confirming to linear programs
    monkeypatch.setattr(Simplex, "solve", lambda *_: None)
    result = solved(priced_epidemic(every=10), {"solver.form": "condensed"})
    assert result.status == "feasible" and "a linear program had no solution" in result.summary["reason"]
    assert result.summary["method"]["confirmed_by"] is None and not result.sensitivities


def test_pontryagins_condition_is_not_said_to_hold_for_a_control_that_it_cannot_check():
    model = priced_epidemic()
    second = model.control("v", min=0, max=0.05, normal=0, every=10, between="constant")
    model.flow("S", "R", rate=second)
    model.cost("campaign", "100 * integral(v) + variation(v)")
    result = solved(model)
    assert result.summary["pontryagin"]["unchecked"] == ["v"] and list(result.summary["pontryagin"]["by_control"]) == [
        "u"
    ]
    assert "could not be checked for v" in " ".join(str(result).split())


def test_the_trace_says_where_each_start_began_and_what_became_of_it(caplog):
    with caplog.at_level(logging.INFO, "policyopt"):
        solved(priced_epidemic(every=10), {"solver.form": "condensed", "solver.starts": 16})
    lines = caplog.messages
    began = [line.removeprefix("Began ").partition(":")[0] for line in lines if line.startswith("Began ")]
    assert len(began) == 16
    for name in began:
        ends = [
            line for line in lines if line.startswith((f"Dropped {name} ", f"Dropped {name},")) or f"is {name}:" in line
        ]
        assert len(ends) == 1 and "objective" in ends[0], name


@pytest.fixture
def counts(monkeypatch):
    """The counts that the progress line is given, for each stage."""
    shown = defaultdict(list)
    monkeypatch.setattr(Progress, "__call__", lambda _, stage, best=None, count="": shown[stage].append(count))
    return shown


def test_the_progress_line_counts_the_starts_of_each_pass_and_the_challengers(counts):
    solved(priced_epidemic(every=10), {"solver.form": "condensed", "solver.starts": 32, "solver.workers": 1})
    assert counts["fresh starts"][0] == "0 of 16"  # the other half are variations
    assert counts["trying challengers"] == [f"{done} of 6" for done in range(7)]
    for stage in ("fresh starts", "variations, round 1"):
        pairs = [tuple(map(int, count.split(" of "))) for count in counts[stage] if count]
        assert pairs[-1][0] == pairs[-1][1]
        for (done, total), (next_done, next_total) in pairwise(pairs):
            if done < total:
                assert done < next_done <= next_total == total
            else:  # the next pass has only the better starts
                assert next_done == 0 and next_total <= total


def test_the_progress_line_numbers_the_rounds_of_the_full_form(counts):
    solved(priced_epidemic(every=10), {"solver.form": "full"})
    assert counts["IPOPT"][:2] == ["round 1", "round 2"]


def test_verbose_traces_on_standard_error_alone(cli):
    quiet = cli("solve", str(CASES / "concave-cost.toml"), "--out", "a")
    status, output, errors = cli("solve", str(CASES / "concave-cost.toml"), "--out", "b", "--verbose")
    assert status == 0 and "Began start 1" in errors and "challengers" in errors
    assert "Began" not in output + quiet[1] + quiet[2]
