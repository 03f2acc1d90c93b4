"""Runs in whole people, against the equations, branching theory and exact distributions."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from examples import seir, sir, table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import brentq

import policyopt
from policyopt import InputError, Model, SimulationError, fn


def runs(problem, count, settings=None, policy=None, seed=0):
    problem = policyopt.load(problem, {"solver.workers": 1} | (settings or {}))
    return policyopt.simulate(problem, policy, runs=count, seed=seed, progress=False)


def assert_near_the_equations(result, names, share, policy=None):
    equations = policyopt.simulate(result.problem, policy).trajectory
    for name in names:
        gaps = (result.trajectory[name] - equations[name]).abs()
        assert gaps.max(skipna=False) <= share * equations[name].max(), name


@pytest.mark.parametrize("latent", [{"stages": 3}, {"delay": 3.3}])
def test_the_mean_of_a_large_population_follows_the_equations(latent):
    policy = table(time=[0, 20.5, 20.5, 60], u=[0, 0, 0.6, 0.1])
    result = runs(seir(**latent), 20, {"population.sizes": 1e8}, policy)
    assert result.summary["method"]["form"] == "leaping"
    assert_near_the_equations(result, "SEIR", 0.01, policy)
    assert list(result.outcomes) == ["ever_infected", "effort"]
    assert result.outcomes == pytest.approx(result.summary["equations"]["outcomes"], rel=2e-3)


def test_a_ledger_and_ages_follow_the_equations():
    result = runs("uk-exit", 4, {"horizon": 70, "parameters.first_cases": [20_000] * 9})
    assert_near_the_equations(result, ["I[70-79]", "bed_demand", "daily_deaths"], 0.02)
    assert result.costs == pytest.approx(result.summary["equations"]["costs"], rel=0.01)
    assert result.constraints["capacity"]["chance_broken"] == 1


def test_tracing_with_its_delay_and_capacity_follows_the_equations():
    settings = {"model.scheme": "continuous", "horizon": 90, "parameters.first_Id": 4_000}
    assert_near_the_equations(runs("poland-fit", 20, settings), ["Rd", "QS", "QE", "E"], 0.015)


@pytest.mark.long
@pytest.mark.parametrize(("people", "stages", "form"), [(2_000, 1, "exact"), (1e7, 3, "leaping")])
def test_early_extinction_is_that_of_a_branching_process(people, stages, form):
    count, r0 = 3_000, 2.0
    result = runs(sir(horizon=60, people=people, seed=1 / people, beta=0.2 * r0, stages=stages), count)
    chance = brentq(lambda q: (1 + r0 * (1 - q) / stages) ** -stages - q, 0, 0.99)
    assert result.summary["method"]["form"] == form
    assert result.summary["extinction"]["early"] == pytest.approx(chance, abs=3.5 * math.sqrt(0.25 / count))


@pytest.mark.long
def test_leaps_among_many_births_and_deaths_keep_the_chance_of_extinction():
    model = sir(horizon=30, people=1e6, seed=1e-6, beta=0.42)
    model.flow(None, "S", total="0.01 * N")
    for name in "SIR":
        model.flow(name, None, rate=0.01)
    assert runs(model, 3_000).summary["extinction"]["early"] == pytest.approx(0.5, abs=0.032)


@pytest.mark.parametrize("people", [50, 50_000])
def test_those_left_in_an_erlang_stay_are_binomial(people):
    model = Model(horizon=6)
    model.flow(model.compartment("A", people, stages=3), None, rate=0.2)
    model.outcome("left", fn.final("A"))
    law = stats.binom(people, stats.gamma.sf(6, 3, scale=5 / 3))
    model.constraint("few", f"left <= {law.ppf(0.7)}")
    result = runs(model, 2_000)
    left = result.tables["runs"]["outcomes.left"]
    assert left.count() == 2_000
    assert left.mean() == pytest.approx(law.mean(), rel=2e-3, abs=4 * law.std() / math.sqrt(2_000))
    assert left.std() == pytest.approx(law.std(), rel=0.06)
    assert result.constraints["few"]["chance_broken"] == (left > 1.001 * law.ppf(0.7)).mean() > 0.1
    assert result.tables["bands"]["A.q25"].iloc[-1] == pytest.approx(left.quantile(0.25))


@pytest.mark.parametrize("people", [300, 3e6])
def test_nobody_leaves_a_delay_early_or_late(people):
    model = Model(horizon=20)
    A, B, C, D = (model.compartment(name, people * (name in "AB")) for name in "ABCD")
    model.flow(A, B, rate=0.5)
    model.flow(B, C, delay=4)
    model.flow(C, D, delay=2.5)
    mean = runs(model, 40).trajectory.set_index("time")
    assert mean.C[3.9] == 0 and mean.C[4.0] == people and mean.D[6.4] == 0 and mean.D[6.5] == people
    assert mean.D[8.5] == pytest.approx(people * (2 - math.exp(-1)), rel=0.01 if people > 1e3 else 0.02)


@settings(max_examples=8)
@given(st.integers(5, 30_000), st.floats(0.1, 3), st.floats(0, 5_000), st.integers(0, 100))
def test_people_stay_whole_and_are_neither_made_nor_overdrawn(people, beta, doses, seed):
    model = sir(horizon=4, people=people, seed=0.2, beta=beta, stages=2)
    model.flow("S", model.compartment("V"), total=doses)
    model.flow("V", "S", delay=1.5)
    counts = runs(model, 1, seed=seed).trajectory[["S", "I", "R", "V"]].to_numpy()
    assert counts.min() >= 0 and np.abs(counts - counts.round()).max() < 1e-6
    assert np.ptp(counts.sum(axis=1)) < 1e-6 and abs(counts[0].sum() - people) <= 1


def test_each_run_meets_a_condition_at_its_own_time():
    """From a few cases the runs are days apart, yet each is stopped dead at the same prevalence."""
    model = sir(horizon=80, people=1e6, seed=1e-5, shape="window", start="I >= 20000", level=1)
    peaks = runs(model, 100).tables["runs"]["outcomes.highest"]
    assert peaks.between(0.02, 0.0204).sum() == 100


@pytest.mark.long
def test_the_same_seed_gives_the_same_result_for_any_number_of_workers(cli):
    def files(*more):
        arguments = ["shielding-scenario", "--runs", 60, "--set", "horizon=90", "--out", "out", *more]
        status, output, _ = cli("simulate", *arguments)
        assert status == 0 and "Median" in output and "dies out early" in output
        summary = json.loads(Path("out/summary.json").read_text())
        return summary["outcomes"], [Path("out", name).read_text() for name in ("runs.csv", "bands.csv")]

    assert files("--seed", 3, "--workers", 1) == files("--seed", 3, "--workers", 2) != files("--workers", 1)


def test_runs_need_people_and_chances():
    with pytest.raises(InputError, match=r"population\.sizes: is needed for stochastic runs"):
        runs("sir-cap", 5)
    with pytest.raises(InputError, match="runs: must be a whole number, 1 or more"):
        runs("shielding-scenario", 0)
    model = sir(people=1000, seed=0.1)
    model.flow("R", "S", rate="0.1 * cos(t)")
    with pytest.raises(SimulationError, match=r"flows\[2\]\.rate: must be a finite number, 0 or more"):
        runs(model, 2)
    assert "rounded-start" in str(runs("sir-cap", 2, {"population.sizes": 1000}).warnings)
