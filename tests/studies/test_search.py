"""Searches: their space, their samplers, and what they return."""

import json
from itertools import groupby, product
from pathlib import Path
from wsgiref.util import setup_testing_defaults

import numpy as np
import optuna
import pytest
from examples import cap_cost, one_level, sir, solved
from hypothesis import given
from hypothesis import strategies as st

import policyopt
from policyopt import InputError, Model, fn
from policyopt.optimize.tiers.rounding import rounded
from policyopt.simulation.run import simulate
from policyopt.studies.search.space import Space

LEVELS = {"open": 0, "careful": 0.3, "shut": 0.7}
TIERS = {"shape": "tiers", "levels": LEVELS, "every": 7, "min_stay": 14}
TRIGGER = {
    "shape": "trigger",
    "watch": "I",
    "on": {"min": 0, "max": 0.1},
    "off": {"min": 0.01, "max": 0.1},
    "level": 0.9,
}
WINDOW = {
    "shape": "window",
    "start": {"min": 0, "max": 60},
    "duration": {"min": 0, "max": 60},
    "level": {"min": 0, "max": 0.5},
}
SHAPES = {
    "tiers": TIERS,
    "trigger": TRIGGER,
    "windows": WINDOW | {"count": 2},
    "relaxing": {"only": "relax", "max_change": 0.05},
    "stages": {"shape": "stages", "level": 0.8, "count": 3, "min_duration": 4, "finish_by": 90},
}


def searched(problem, trials, settings=None, **keys):
    return policyopt.search(
        policyopt.load(problem, {"solver.workers": 1} | (settings or {})), trials, progress=False, **keys
    )


def stays(result):
    times, levels = result.policy.time.to_numpy(), result.policy.u.to_numpy()
    return np.diff([0, *times[1:][np.diff(levels) != 0]])


@pytest.mark.parametrize("name", SHAPES)
def test_every_point_of_the_space_is_a_valid_schedule(name):
    controls = policyopt.load("sir-cap", {"controls.u": SHAPES[name]})._definition.controls
    space = Space(controls)

    @given(st.lists(st.floats(0, 1), min_size=len(space.names), max_size=len(space.names)))
    def check(point):
        policy = controls.policy(space.decisions(np.array([point]))[0])
        times, levels = policy.path("u")
        assert np.diff(times).min() >= 0 and -1e-12 <= levels.min() <= levels.max() <= 1 + 1e-12
        if name == "tiers":
            assert set(levels) <= set(LEVELS.values())
            assert np.diff([0, *times[1:][np.diff(levels) != 0]]).min(initial=14) >= 14
        if name == "trigger":
            assert 0.01 <= policy.rules["u"].off < policy.rules["u"].on <= 0.1
        if name == "relaxing":
            assert (np.diff(levels) <= 1e-12).all() and (np.diff(levels) >= -0.05 * np.diff(times) - 1e-12).all()

    check()


@pytest.mark.parametrize(
    ("sampler", "within"), [("cmaes", 2e-3), ("tpe", 0.03), ("nsga2", 0.05), ("qmc", 0.1), ("random", 0.1)]
)
def test_each_sampler_comes_near_the_known_block_and_keeps_the_budget(sampler, within):
    result = searched(
        "sir-budget", 250 if sampler == "tpe" else 700, {"controls.u": WINDOW}, sampler=sampler, polish=False
    )
    trials = result.tables["trials"]
    assert (result.status, result.verified) == ("feasible", True) and result.outcomes["effort"] <= 10.01
    assert 0.5949025 * (1 - 1e-4) <= result.objective <= 0.5949025 * (1 + within)
    assert trials.objective.min() < result.objective == pytest.approx(trials.objective[trials.feasible].min(), rel=1e-3)
    assert trials["outcomes.effort"].to_numpy() == pytest.approx(trials["u.duration"] * trials["u.level"], abs=1e-5)


def test_polish_takes_a_rough_trial_to_the_known_optimum():
    result = searched("sir-cap", 200)
    assert result.status == "optimal" and result.objective == pytest.approx(cap_cost(0.075), rel=1e-4)
    assert result.summary["method"]["best_trial"] > 1.02 * result.objective


def test_optima_that_differ_in_kind_are_both_listed():
    model = Model(horizon=10)
    model.compartment("X", 1)
    u = model.control("u", min=0, max=1, normal=0, shape="window", start={"min": 0, "max": 9}, duration=1, level=1)
    model.cost("timing", fn.integral(u * (2 + fn.cos(1.2566370614359172 * model.t) + 0.002 * model.t)))
    result = searched(model, 200)
    starts = [optimum["decisions"]["u.start"] for optimum in result.summary["optima"]]
    assert starts[:2] == pytest.approx([2, 7], abs=0.01) and "Other local optima" in str(result)
    assert result.tables["optimum-2"].query("u == 1").time.iloc[0] == pytest.approx(7, abs=0.01)


def test_with_no_feasible_trial_the_search_says_so(cli):
    status, output, _ = cli("search", "sir-cap", "--trials", 80, "--no-polish", "--set", "controls.u.max=0.1")
    assert status == 1 and "Infeasible" in output and "keeps I under 0.075" in output


def test_several_objectives_give_a_front_that_no_trial_beats_and_the_closed_form_bounds():
    problem = policyopt.load(
        "sir-cap", {"controls.u": WINDOW | {"level": {"min": 0, "max": 1}}}, unset=["constraints.capacity"]
    )
    tables = searched(problem, 700, objectives=["effort", "peak(I)"]).tables
    front, trials = tables["front"], tables["trials"]
    assert len(front) >= 10 and front.effort.is_monotonic_increasing and front["peak(I)"].is_monotonic_decreasing
    middle = front[front["peak(I)"].between(0.08, 0.25)]
    ratios = middle.effort / middle["peak(I)"].map(cap_cost)
    assert len(middle) >= 4 and ratios.min(skipna=False) > 0.999  # one window cannot beat a free control
    assert np.isfinite(trials[["effort", "peak(I)"]].to_numpy()).sum() == 2 * 700
    for effort, peak in front[["effort", "peak(I)"]].to_numpy():
        assert not ((trials.effort < 0.999 * effort) & (trials["peak(I)"] < 0.999 * peak)).any()


def test_a_trigger_switches_exactly_at_its_thresholds():
    model = Model(horizon=20)
    X = model.compartment("X", 1)
    u = model.control("u", min=0, max=1, normal=0, shape="trigger", watch="X", on=4, off=2, level=1)
    model.flow(None, X, total=0.2 * X)
    model.flow(X, None, rate=0.6 * u)
    policy = policyopt.simulate(model).policy
    expected = np.cumsum(np.log(2) * np.array([10, 2.5, 5, 2.5, 5, 2.5]))
    assert policy.time[policy.u.diff().abs() == 1].to_numpy() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("power", [0.5, 2])
def test_a_trigger_costs_its_level_to_any_power_for_as_long_as_it_is_on(power):
    costs = {"costs": {"effort": f"integral(u**{power})", "time": "integral(u / 0.9)"}, "minimize": "effort"}
    trials = searched("sir-cap", 24, {"controls.u": TRIGGER} | costs, polish=False).tables["trials"]
    assert trials["costs.time"].min() > 1
    assert trials["costs.effort"].to_numpy() == pytest.approx(0.9**power * trials["costs.time"], rel=1e-9)


def test_a_searched_trigger_stays_a_rule_in_stochastic_runs():
    result = searched("sir-cap", 400, {"controls.u": TRIGGER | {"watch": "today(I)"}})
    assert result.verified and result.objective > cap_cost(0.075) and "when today(I) rises to" in str(result)
    few = policyopt.load("sir-cap", {"population.sizes": 1e5, "solver.workers": 1})
    ruled, timed = (policyopt.simulate(few, policy, runs=40, progress=False) for policy in (result, result.policy))
    worst = [each.tables["runs"]["margins.capacity"].min(skipna=False) for each in (ruled, timed)]
    assert worst[0] > -0.03 > worst[1]
    with pytest.raises(InputError, match="no gradient; `policyopt search` chooses them"):
        policyopt.solve(result.problem)


@pytest.mark.long
def test_tiers_reach_the_best_of_every_possible_schedule():
    model = sir(horizon=56, seed=1e-3, **TIERS)
    model.minimize("integral(u) + 200 * highest")
    problem = policyopt.load(model)
    lasting = [
        s for s in product(LEVELS.values(), repeat=8) if all(n >= 2 for n in [len([*g]) for _, g in groupby(s)][:-1])
    ]

    definition = problem._definition
    best = min(simulate(definition, definition.controls.policy(np.array(s) / 0.7), 1e-6).objective for s in lasting)
    for result in (solved(problem), searched(problem, 100)):
        assert result.verified and result.objective == pytest.approx(best, rel=1e-4)
        assert set(result.policy.u) <= set(LEVELS.values()) and stays(result).min() >= 14
        simplicity = result.summary["simplicity"]
        assert 0 < simplicity["cost"] == pytest.approx(result.objective - simplicity["continuous"])
    assert "Keeping to the tiers costs" in str(result)


def test_rounding_keeps_the_running_total_and_the_least_stay():
    (channel,) = policyopt.load("sir-cap", {"horizon": 168, "controls.u": TIERS})._definition.controls.channels
    relaxed = np.full(24, 0.15 / 0.7)  # half way between two tiers, which the nearest tier would never follow
    schedule = rounded(channel.shape, relaxed)
    assert np.abs(np.cumsum(channel.shape.values[schedule] - 0.15)).max() <= 0.45
    assert min([len([*spell]) for _, spell in groupby(schedule)][:-1]) >= 2
    exact = np.repeat([0, 2, 1], 8)
    assert list(rounded(channel.shape, channel.shape.decisions(exact))) == list(exact)


def test_tiers_beside_a_free_control_are_kept_while_it_is_solved_again():
    model = sir(horizon=70, seed=1e-3, **TIERS)
    model.flow("S", "R", rate=model.control("v", min=0, max=0.05, normal=0, every=14))
    model.minimize("integral(u + 400 * v**2)")
    model.constraint("cap", "I <= 0.06")
    result = solved(model)
    assert result.verified and set(result.policy.u) <= set(LEVELS.values()) and result.policy.v.max() > 0


@pytest.mark.long
def test_the_uk_in_tiers():
    result = policyopt.solve(policyopt.load("uk-exit-tiers", {"horizon": 300, "solver.starts": 16}), progress=False)
    assert result.verified and set(result.policy.mixing) <= {1, 0.8, 0.6, 0.4} and "shielded on days" in str(result)
    assert result.objective < 1.2 * result.summary["simplicity"]["continuous"]


def test_the_study_opens_in_plain_optuna_and_its_dashboard(cli):
    assert cli("search", "sir-budget", "--trials", 120, "--no-polish", "--out", "out")[0] == 0
    summary = json.loads(Path("out/summary.json").read_text())
    assert {"trials.csv", "progress.png", "importance.png", "policy.png"} <= set(summary["files"])
    storage = optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend("out/study.log"))
    study = optuna.load_study(study_name=None, storage=storage)
    assert len(study.trials) == 120 and study.best_value == pytest.approx(summary["objective"], rel=1e-3)
    assert study.best_trial.user_attrs["outcomes.effort"] <= 10

    request = {"PATH_INFO": "/api/studies/0"}
    setup_testing_defaults(request)
    page = pytest.importorskip("optuna_dashboard").wsgi("out/study.log")(request, lambda *_: None)
    assert len(json.loads(b"".join(page))["trials"]) == 120


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["uk-do-nothing"], "nothing to choose"),
        (["sir-cap", "--sampler", "tpx"], 'did you mean "tpe"'),
        (["sir-cap", "--objective", "efort"], 'did you mean "effort"'),
        (["sir-cap", "--objective", "effort", "--objective", "peak(I)", "--sampler", "cmaes"], "takes one objective"),
        (["sir-cap", "--workers", "0"], "workers: must be a whole number"),
        (["sir-cap", "--storage", "mysql://ann:secret@db/x"], "must look like postgresql://"),
        (["sir-cap", "postgresql://ann:secret@db/x"], "ann:***@db"),
        (["uk-exit-tiers", "--set", "controls.mixing.levels.open=2"], "levels.open: must be between 0.2 and 1"),
        (["uk-exit-trigger", "--set", "controls.mixing.off=20000"], "off: must be below `on`"),
        (["uk-exit-trigger", "--set", "controls.mixing.watch=I"], "add them up with sum()"),
    ],
)
def test_bad_input_names_its_cause_and_leaves_nothing(cli, arguments, words):
    status, _, errors = cli("search", *arguments, "--trials", 10, "--out", "out")
    assert status == 2 and words in errors and "secret" not in errors and not Path("out").exists()


def test_a_search_can_seek_more_of_something():
    """The most of x (1 - x) is a quarter, and it is no amount of money."""
    problem = one_level("x * (1 - x)", {"currency": "£", "costs.effort": "x"})
    result = policyopt.search(problem, 32, gain="y", progress=False)
    assert result.outcomes["y"] == pytest.approx(0.25) and "brings y to 0.25," in result._repr_html_()
    assert result.tables["trials"].y.tolist() == pytest.approx(result.tables["trials"]["outcomes.y"].tolist())
    front = policyopt.search(problem, 48, objectives=["x"], gain="y", progress=False).tables["front"]
    assert front.x.max() < 0.55 and front.y.is_monotonic_increasing and len(front) > 5
