"""A run that is continued from any moment is the whole run."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from examples import QUICK, cap_problem, seir, table
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import policyopt

HORIZON = 60
FEATURES = {
    "delay": {"model.flows": "delayed"},
    "ledger": {"costs.ward": "integral(today(I) + past(today(I), 6))", "constraints.ward": "past(today(I), 3) <= 0.5"},
    "season": {"parameters.beta": "0.6 * (1 + 0.3 * cos(t / 5))"},
    "table": {"parameters.gamma": {"time": [0, 20, 20, 50], "value": [0.2, 0.25, 0.15, 0.2]}},
    "peak": {"costs.highest": "40 * peak(I)", "constraints.highest": "peak(I + E) <= 0.4"},
    "trigger": {
        "controls.brake": {"shape": "trigger", "min": 0, "max": 1, "normal": 0}
        | {"watch": "I", "on": 0.03, "off": 0.015, "level": 0.9},
        "costs.braking": "integral(brake)",
    },
    "stages": {},
}


def problem_with(features, extra=None):
    model = policyopt.Model(horizon=HORIZON)
    S, I = model.compartment("S", 0.99), model.compartment("I", 0.005, infected=True)
    E = model.compartment(
        "E", 0.005, infected=True, stages=3 if "stages" in features and "delay" not in features else 1
    )
    model.control("u", min=0, max=0.8, normal=0, every=10)
    model.parameter("beta", 0.6), model.parameter("gamma", 0.2)
    model.flow(S, E, rate="(1 - u) * beta * I" + (" * (1 - brake)" if "trigger" in features else ""))
    model.flow(E, I, **({"delay": 3.3} if "delay" in features else {"rate": 0.3}))
    model.flow(I, model.compartment("R"), rate="gamma")
    model.cost("effort", "integral(u**2) - 20 * final(S)")
    model.constraint("cap", "I <= 0.2")
    changes = {key: value for name in features - {"delay"} for key, value in FEATURES[name].items()}
    return policyopt.load(model, QUICK | changes | (extra or {}))


def going_on(folder, time):
    return {"start.result": str(folder), "start.time": time, "start.continue": True}


def assert_same_run(rest, whole, tolerance=1e-6):
    assert rest.objective == pytest.approx(whole.objective, rel=tolerance, abs=tolerance)
    assert list(rest.constraints) == list(whole.constraints)
    for name, constraint in whole.constraints.items():
        assert rest.constraints[name]["margin"] == pytest.approx(float(constraint["margin"]), abs=tolerance)


@pytest.mark.long
@settings(max_examples=20, phases=[Phase.generate])
@given(
    st.sets(st.sampled_from(list(FEATURES))),
    st.floats(0.01, HORIZON - 0.01) | st.integers(1, HORIZON - 1),
    st.lists(st.floats(0, 0.5), min_size=7, max_size=7),
)
def test_a_run_that_is_continued_at_any_time_is_the_whole_run(features, time, levels):
    fixed = {"controls.u.shape": "table", "controls.u.file": table(time=np.linspace(0, HORIZON, 7), u=levels)}
    whole = policyopt.simulate(problem_with(features, fixed))
    with tempfile.TemporaryDirectory() as folder:
        save_without_plots(whole, folder)
        rest = policyopt.simulate(problem_with(features, fixed | going_on(folder, time)))
    assert_same_run(rest, whole)
    assert rest.trajectory.S.iloc[[0, -1]].tolist() == pytest.approx(
        whole.trajectory.S.iloc[[0, -1]].tolist(), rel=1e-6
    )


def save_without_plots(result, folder):
    from policyopt.files.results import write_result

    Path(folder).mkdir(exist_ok=True)
    write_result(Path(folder), result._shown.problem, result._shown.tables, result.summary)


@pytest.mark.long
@settings(max_examples=5)
@given(st.sets(st.sampled_from(["delay", "ledger", "season", "peak"]), max_size=2), st.floats(1, 45) | st.just(20))
def test_solving_the_rest_of_an_optimum_again_gives_the_same_cost(features, time):
    whole = policyopt.solve(problem_with(features), progress=False)
    with tempfile.TemporaryDirectory() as folder:
        save_without_plots(whole, folder)
        rest = policyopt.solve(problem_with(features, going_on(folder, time)), progress=False)
    assert whole.verified and rest.verified
    assert rest.objective == pytest.approx(whole.objective, rel=2e-4, abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("form", ["full", "condensed"])
def test_the_rest_of_a_free_optimum_costs_the_same_and_keeps_its_past(form):
    whole = policyopt.solve(cap_problem({"solver.form": form}), progress=False)
    save_without_plots(whole, "whole")
    rest = policyopt.solve(cap_problem({"solver.form": form} | going_on("whole", 30)), progress=False)
    assert (rest.status, rest.objective) == ("optimal", pytest.approx(whole.objective, rel=5e-4))
    for time in (10, 20, 29):
        assert np.interp(time, rest.policy.time, rest.policy.u) == pytest.approx(
            np.interp(time, whole.policy.time, whole.policy.u)
        )


def test_new_numbers_act_only_from_that_moment_and_the_result_stands_alone():
    """The same as one run in which beta changes on day 25."""
    model = seir(horizon=80, delay=4)
    model.cost("cases", "ever_infected")
    save_without_plots(policyopt.simulate(model), "first")
    second = policyopt.simulate(policyopt.load(model, going_on("first", 25) | {"parameters.beta": 0.3}))
    changing = {"parameters.beta": {"time": [0, 25, 25, 40, 40], "value": [0.6, 0.6, 0.3, 0.3, 0.45]}}
    second.save("second")
    shutil.rmtree("first")
    assert_same_run(policyopt.simulate("second"), second)
    third = policyopt.simulate(policyopt.load(model, going_on("second", 40) | {"parameters.beta": 0.45}))
    assert_same_run(third, policyopt.simulate(policyopt.load(model, changing)))


def test_changes_that_have_been_made_are_spent():
    few = {"controls.u.changes": 2}
    whole = policyopt.solve(cap_problem(few), progress=False)
    save_without_plots(whole, "whole")
    midway = (whole.decisions["u.1.start"] + whole.decisions["u.2.start"]) / 2
    rest = policyopt.solve(cap_problem(few | going_on("whole", midway)), progress=False)
    assert np.count_nonzero(np.diff(rest.policy.u)) == 2
    assert rest.objective == pytest.approx(whole.objective, rel=1e-3)


def test_without_the_key_a_run_starts_afresh_with_its_own_clock_and_nothing_spent():
    model = seir(horizon=80)
    model.cost("time", "integral(1 + 0 * u)")
    first = policyopt.simulate(model)
    save_without_plots(first, "first")
    afresh = policyopt.simulate(policyopt.load(model, {"start.result": "first", "start.time": 30, "horizon": 50}))
    assert afresh.objective == pytest.approx(50)
    assert afresh.trajectory.S.iloc[-1] == pytest.approx(first.trajectory.S.iloc[-1], rel=1e-6)
