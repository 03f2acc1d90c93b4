"""Decisions, groups, events and a free horizon, in each command other than `solve`."""

import math

import pandas as pd
import pytest
from stating import model, stated

import policyopt

QUIET = {"progress": False}


def campaign(**tables):
    """A campaign reaches the share d of a region's 100 people on day 2. The best is d = worth / 2 in each."""
    usual = {
        "groups": {"region": ["North", "South"]},
        "parameters": {"worth": [0.4, 1.0], "scale": 1.0},
        "decisions": {"d": {"min": 0, "max": 1, "normal": 0, "by": "region"}},
        "model": model({"from": "S", "to": "V", "share": "d", "at": 2}, S=100, V=0),
        "outcomes": {"gain": "scale * sum(worth * final(V))", "spent": "100 * sum(d**2)"},
        "maximize": "gain - spent",
        "uncertainty": {"scale": {"uniform": [0.5, 1.5]}},
        "solver": {"starts": 4},
    }
    return stated(**usual | tables)


BEST = pd.DataFrame({"time": [0, 10], "d[North]": [0.2, 0.2], "d[South]": [0.5, 0.5]})


def test_a_search_finds_the_decisions():
    result = policyopt.search(campaign(), 60, **QUIET)
    assert result.objective == pytest.approx(29, rel=1e-6)
    assert result.decisions == pytest.approx({"d[North]": 0.2, "d[South]": 0.5}, rel=1e-3)
    assert 20 < result.tables["trials"]["objective"].max() <= 29


def test_a_sweep_and_a_comparison_report_a_maximum_with_its_own_sign():
    result = policyopt.sweep(campaign(), {"parameters.scale": [1, 2]}, **QUIET)
    assert result.tables["sweep"]["objective"].tolist() == pytest.approx([29, 116], rel=1e-5)
    assert "from 29 to 116" in result._shown.lead
    options = {
        name: policyopt.simulate(campaign(), BEST * [1, k, k], **QUIET) for name, k in (("best", 1), ("more", 2))
    }
    table = policyopt.compare(options, cost="spent", gain="gain").tables["comparison"].set_index("option")
    assert table["objective"][["best", "more"]].tolist() == pytest.approx([29, 0], abs=1e-6)


def test_stress_scenarios_and_chance_have_the_right_means():
    samples = policyopt.stress(campaign(), BEST, samples=16, **QUIET).tables["samples"]
    assert len(samples) == 16
    assert samples["objective"].tolist() == pytest.approx((58 * samples["scale"] - 29).tolist())
    assert policyopt.solve(campaign(), scenarios=8, **QUIET).objective == pytest.approx(29, rel=0.1)
    assert policyopt.simulate(campaign(), BEST, runs=200, **QUIET).objective == pytest.approx(29, rel=0.05)


def test_a_front_follows_the_closed_form():
    front = policyopt.tradeoff(campaign(), "spent", "gain", gain="gain", points=3, x_range=(10, 60), **QUIET)
    rows = front.tables["front"]
    assert len(rows) == 3
    assert rows["gain"].tolist() == pytest.approx([math.sqrt(116 * spent) for spent in rows["spent"]], rel=1e-3)


def test_an_export_has_the_same_optimum():
    pyo = pytest.importorskip("pyomo.environ")
    exported = policyopt.export(campaign(solver={"starts": 4, "form": "full"}), **QUIET)
    assert exported.objective.sense == pyo.maximize
    assert pyo.value(exported.objective) == pytest.approx(29, rel=1e-4)


def test_a_fit_finds_an_events_share_and_a_rate_by_region():
    def left(time, rate):
        return 100 * math.exp(-rate * time) * (0.7 if time > 4.5 else 1)

    times = list(range(1, 11))
    observed = [
        {"expression": f"S['{name}']", "source": {"time": times, "value": [left(time, rate) for time in times]}}
        for name, rate in (("North", 0.1), ("South", 0.3))
    ]
    problem = stated(
        groups={"region": ["North", "South"]},
        parameters={"rate": [0.2, 0.2], "cut": 0.5},
        model=model({"from": "S", "rate": "rate"}, {"from": "S", "share": "cut", "at": 4.5}, S=100),
        fit={
            "parameters": {name: {"min": 0.01, "max": 1} for name in ("rate", "cut")},
            "observed": observed,
            "bootstrap": 0,
        },
    )
    found = policyopt.fit(problem, **QUIET).decisions
    assert found == pytest.approx({"rate[North]": 0.1, "rate[South]": 0.3, "cut": 0.3}, rel=1e-4)


def test_a_free_horizon_is_searched_and_stressed_and_otherwise_refused_with_the_reason():
    problem = stated(
        horizon={"min": 1, "max": 10},
        parameters={"rate": 0.5},
        model=model({"from": "X", "rate": "rate"}, X=100),
        costs={"left": "final(X)", "time": "horizon"},
        uncertainty={"rate": {"uniform": [0.4, 0.6]}},
    )
    result = policyopt.search(problem, 40, **QUIET)
    assert result.decisions["horizon"] == pytest.approx(2 * math.log(50), rel=1e-3)
    result.save("out")
    samples = policyopt.stress(problem, "out", samples=4, **QUIET).tables["samples"]
    end = result.decisions["horizon"]
    assert len(samples) == 4
    assert samples["objective"].tolist() == pytest.approx(
        [end + 100 * math.exp(-end * r) for r in samples["rate"]], rel=1e-4
    )
    for verb, keys in ((policyopt.solve, {"scenarios": 2}), (policyopt.simulate, {"runs": 2})):
        with pytest.raises(policyopt.InputError, match="need one horizon"):
            verb(problem, **keys, **QUIET)


def test_runs_in_whole_people_refuse_a_state_with_its_own_equation():
    with pytest.raises(policyopt.InputError, match=r"model\.states\.bacteria: stochastic runs cannot"):
        policyopt.simulate("cholera", runs=2, **QUIET)
