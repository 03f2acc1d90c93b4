"""Arrivals, a peak over part of a run, a shifted grid, and what happens at the two ends of a run."""

import math

import numpy as np
import pandas as pd
import pytest
from examples import ROOT
from stating import BOTH_FORMS, PUSHED, SIR, U, model, simulated, solved, stated

import policyopt
from policyopt import Model, fn
from policyopt.optimize.search.probes import policy_simulator
from policyopt.shooting.batch import simulate_batch

CASES = ROOT / "tests/cases"
QUIET = {"progress": False}


def codes(result):
    return [warning["code"] for warning in result.summary["warnings"]]


def test_inflow_counts_the_infections_and_not_the_vaccinations():
    outcomes = policyopt.simulate(CASES / "language/one-flow.toml", **QUIET).outcomes
    assert outcomes["infections"] == pytest.approx(46_707, abs=0.5)
    assert outcomes["infections"] == pytest.approx(outcomes["check"], rel=1e-7)


def test_what_enters_less_what_leaves_is_the_change():
    flows = [
        {"to": "A", "total": 3},
        {"from": "A", "to": "B", "rate": [0.2, 0.5]},
        {"from": "A", "to": "C", "total": 1},
        {"from": "B", "to": "C", "delay": 2},
        {"from": "C", "to": "A", "rate": 0.1},
    ]
    outcomes = {
        name.lower(): f"integral(inflow({name}) - outflow({name})) - final({name}) + initial({name})" for name in "ABC"
    }
    result = simulated(
        groups={"region": ["North", "South"]},
        model=model(*flows, A=[100, 50], B=0, C=5) | {"stages": {"A": 3, "C": 2}},
        outcomes=outcomes,
    )
    assert list(result.outcomes.values()) == pytest.approx([0] * 6, abs=1e-2)


def test_an_event_that_inflow_or_outflow_leaves_out_is_warned_of():
    assert "event-not-counted" in codes(policyopt.simulate(CASES / "numbers/event-outflow.toml", **QUIET))
    campaign = model({"from": "S", "to": "V", "share": 0.5, "at": 5}, S=100, V=0)
    assert "event-not-counted" in codes(simulated(model=campaign, outcomes={"n": "integral(inflow(V))"}))
    assert "event-not-counted" not in codes(simulated(model=campaign, outcomes={"n": "integral(inflow(S))"}))


def three_ways(problem, policy=None):
    """Each outcome according to the simulator, the compiled integrator and the runs in whole people."""
    definition = problem._definition
    outcomes = definition.parametric.outcomes
    step = simulate_batch(policy_simulator(definition, list(outcomes.values())), definition.controls.at_rest()[None])
    return [
        policyopt.simulate(problem, policy, **QUIET).outcomes,
        dict(zip(outcomes, step.totals[0], strict=True)),
        policyopt.simulate(problem, policy, runs=20, **QUIET).outcomes,
    ]


def test_a_peak_over_part_of_a_run_is_the_same_three_ways():
    """X falls by a tenth of itself in a unit of time, and doubles at times 4 and 8."""
    flows = [{"from": "X", "rate": 0.1}, {"to": "X", "amount": "X", "at": [4, 8]}]

    def x(t, doublings):
        return math.exp(-0.1 * t) * 2**doublings

    right = {
        "peak(X, 1, 4)": x(1, 0),
        "peak(X, 4, 8)": x(4, 1),
        "peak(X, 2.5, 3.3)": x(2.5, 0),
        "peak(X, 0, horizon)": x(8, 2),
        "peak(-X, 4, 6.5)": -x(6.5, 1),
        "peak(-X, 1, 4)": -x(4, 0),
        "peak(today(X), 1, 3.5)": 10 * (x(1, 0) - x(2, 0)),
        "peak(-today(X), 4, 6)": -10 * (x(5, 1) - x(6, 1)),
    }
    problem = stated(
        controls=U, model=model(*flows, X=1e7), outcomes={f"o{k}": f"{text} / 1e7" for k, text in enumerate(right)}
    )
    for found in three_ways(problem):
        assert list(found.values()) == pytest.approx(list(right.values()), rel=2e-3)


@BOTH_FORMS
@pytest.mark.parametrize(
    ("peak", "between", "right"), [("peak(-x, 4, 7)", "constant", 4), ("peak(-last(x, 1), 3, 7)", "linear", 4.8)]
)
def test_only_the_stated_part_of_a_run_is_held_under_a_peak(form, peak, between, right):
    """x must be 4 from time 4 on, at a steady rate of 1; or its mean over the fourth day must be."""
    controls = {"u": {"min": -5, "max": 5, "normal": 0, "every": 1, "between": between}}
    constraints = {"high": f"{peak} <= -4"}
    result = solved(form, model=PUSHED, controls=controls, costs={"effort": "integral(u**2)"}, constraints=constraints)
    assert result.objective == pytest.approx(right, rel=2e-3)


@pytest.mark.parametrize("time", [1, 3.5, 4, 6])
def test_a_continued_run_keeps_a_peak_over_part_of_it(time):
    tables = {"model": PUSHED, "controls": U, "costs": {"high": "peak(x, 2, 4)", "end": "(final(x) - 7)**2"}}
    simulated(pd.DataFrame({"time": [0, 10], "u": [0.5, 0.5]}), **tables).save("first")
    result = solved(start={"result": "first", "time": time, "continue": True}, **tables)
    least = 0.5 * min(time, 4)
    assert result.costs["high"] == pytest.approx(max(least, 0.5), abs=2e-3)


@pytest.mark.parametrize(
    ("outcome", "cause"),
    [("peak(I, 5, 3)", "a peak needs rising times"), ("peak(I, 1)", "1 or 3"), ("peak(today(I), 1, 1.5)", "no day")],
)
def test_a_peak_over_no_time_is_refused(outcome, cause):
    with pytest.raises(policyopt.InputError, match=cause):
        stated(model=SIR, outcomes={"high": outcome})


def test_a_model_in_python_has_inflow_a_part_of_a_peak_and_an_offset():
    built = Model(horizon=20)
    X = built.compartment("X", 1)
    u = built.control("u", min=0, max=1, normal=0, every=7, offset=4, between="constant")
    built.flow(None, X, total=1 + u)
    built.outcome("arrived", fn.integral(fn.inflow(X)))
    built.outcome("early", fn.peak(X, end=3))
    assert policyopt.simulate(built, **QUIET).outcomes == pytest.approx({"arrived": 20, "early": 4})


def changes_of(result):
    times = result.policy["time"].to_numpy()
    return times[1:][(np.diff(times) == 0) & (np.abs(np.diff(result.policy["u"])) > 1e-6)].tolist()


def tracking(form="auto", target="t / 30", start=None, starts=4, **keys):
    tables = {"horizon": 30, "model": model(P=1), "costs": {"miss": f"integral((u - {target})**2)"}}
    return solved(form, starts, controls={"u": U["u"] | keys}, **tables | ({"start": start} if start else {}))


@BOTH_FORMS
@pytest.mark.parametrize(("offset", "times"), [(4, [4, 11, 18, 25]), (10, [10, 17, 24]), (0, [7, 14, 21, 28])])
def test_a_shifted_grid_changes_at_its_own_times(form, offset, times):
    """A level misses a straight line by length**3 / 12 times the square of its slope."""
    result = tracking(form, every=7, offset=offset, between="constant")
    assert changes_of(result) == pytest.approx(times)
    assert result.objective == pytest.approx((np.diff([0, *times, 30]) ** 3).sum() / 12 / 900, rel=1e-3)


def test_a_few_changes_keep_to_the_shifted_grid():
    assert changes_of(tracking(target="where(t > 12, 1, 0)", starts=32, every=7, offset=4, changes=1)) == pytest.approx(
        [11]
    )


@pytest.mark.parametrize(("min_stay", "first"), [(0, 4), (4, 4), (7, 11), (10, 11), (14, 18)])
def test_the_first_tier_on_a_shifted_grid_has_its_whole_stay(min_stay, first):
    keys = {"shape": "tiers", "levels": [0, 1], "offset": 4, "min_stay": min_stay}
    controls = {"u": U["u"] | keys}
    costs = {"miss": "integral(where(t < 3, 100 * u, 1 - u))"}
    problem = stated(horizon=40, model=model(P=1), controls=controls, costs=costs)
    assert changes_of(policyopt.solve(problem, **QUIET)) == pytest.approx([first])


@pytest.mark.parametrize("time", [2, 4, 7])
def test_a_continued_run_stays_on_the_shifted_grid(time):
    keys = {"every": 7, "offset": 4, "between": "constant"}
    first = tracking(**keys)
    again = tracking(start={"result": str(first.save("first")), "time": time, "continue": True}, **keys)
    assert changes_of(again) == pytest.approx([4, 11, 18, 25])
    assert again.objective == pytest.approx(first.objective, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"offset": 4}, "add `every`"),
        ({"every": 7, "offset": -1}, "least 0"),
        ({"every": 7, "offset": 10}, "before"),
    ],
)
def test_an_offset_that_can_do_nothing_is_refused(keys, cause):
    with pytest.raises(policyopt.InputError, match=f"controls.u.offset.*{cause}"):
        stated(model=SIR, controls={"u": U["u"] | keys})


def test_the_state_before_an_event_at_the_start_is_no_part_of_the_run():
    result = policyopt.simulate(CASES / "numbers/event-at-start.toml", runs=20, **QUIET)
    assert result.outcomes["pk"] == pytest.approx(0.7425, rel=0.01)
    assert "broken in 0 of 20 runs" in str(result)


def test_a_ledger_ends_on_the_last_whole_day():
    result = policyopt.simulate(CASES / "numbers/half-day.toml", **QUIET)
    assert result.outcomes["recent"] == pytest.approx(28.5)


@pytest.mark.parametrize("horizon", [10, 10.5])
def test_events_and_ledgers_at_both_ends_are_the_same_three_ways(horizon):
    """In millions, X is 1 + t after the event at the start. Two events at time 10 undo one another."""
    flows = [
        {"to": "X", "total": 1e6},
        {"from": "X", "to": "Y", "share": 0.75, "at": 0},
        {"from": "Y", "to": "Z", "share": 1, "at": 9},
        {"from": "Z", "to": "Y", "share": 1, "at": 9},
        {"from": "W", "to": "V", "delay": horizon},
    ]
    right = {
        "peak(X)": 1 + horizon,
        "peak(-X)": -1,
        "peak(-Y)": -3,
        "peak(Z)": 0,
        "final(V)": 0,
        "final(today(X))": 10.5,
        "final(last(X, 3))": 28.5,
        "peak(-today(Y))": -3,
        "integral(today(X))": horizon + horizon**2 / 2,
    }
    problem = stated(
        horizon=horizon,
        controls=U,
        model=model(*flows, X=4e6, Y=0, Z=0, W=1e6, V=0)
        | {"observables": {"daily": "last(Y, 1)", "so_far": "today(Y)"}},
        outcomes={f"o{k}": f"{text} / 1e6" for k, text in enumerate(right)},
        constraints={"enough": "today(Y) >= 2.9e6"},
    )
    for found in three_ways(problem):
        assert dict(zip(right, found.values(), strict=True)) == pytest.approx(right, rel=2e-3, abs=1e-6)
    exact, chance = policyopt.simulate(problem, **QUIET), policyopt.simulate(problem, runs=5, **QUIET)
    assert exact.constraints["enough"]["margin"] == pytest.approx(1e5)
    assert "broken in 0 of 5 runs" in str(chance)
    for result in (exact, chance):
        last_row = result.trajectory[["daily", "so_far"]].iloc[-1].tolist()
        assert last_row == pytest.approx([3e6, 3e6 * (horizon % 1 or 1)], rel=2e-3)


@BOTH_FORMS
def test_the_optimiser_ends_a_ledger_on_the_last_whole_day(form):
    """The sum of x over the second day is 1 at least cost where u is 3/4 until time 1, and then falls to 0."""
    controls = {"u": {"min": -5, "max": 5, "normal": 0, "every": 1}}
    tables = {"costs": {"effort": "integral(u**2)"}, "constraints": {"there": "final(today(x)) >= 1"}}
    result = solved(form, horizon=2.5, model=PUSHED, controls=controls, **tables)
    assert result.objective == pytest.approx(0.75, rel=2e-2)
    assert result.constraints["there"]["price"] == pytest.approx(1.5, rel=2e-2)


def test_runs_in_whole_people_show_a_control_as_the_simulator_does():
    problem = stated(model=SIR | {"observables": {"level": "u"}}, controls=U)
    policy = pd.DataFrame({"time": [0, 5, 5, 10], "u": [0, 0, 1, 1]})
    exact, chance = (policyopt.simulate(problem, policy, **keys, **QUIET).trajectory for keys in ({}, {"runs": 3}))
    assert chance["level"].tolist() == exact["level"].tolist()
