"""The best basin, few changes, and what the verdict says of both."""

import numpy as np
import pytest
from examples import ROOT, cap_cost, cap_problem, sir, solved

import policyopt
from policyopt import InputError

CASES = ROOT / "tests" / "cases" / "optimum"


def by_default(problem, settings=None, seed=0):
    return policyopt.solve(policyopt.load(problem, {"solver.workers": 1} | (settings or {})), seed=seed, progress=False)


@pytest.mark.parametrize(
    ("name", "form", "best_known"),
    [
        ("two-basins", "auto", 248.55),
        ("running-stock", "full", 1_850_518),
        ("running-stock", "condensed", 1_850_518),
    ],
)
def test_the_best_basin_is_found_by_default(name, form, best_known):
    result = by_default(CASES / f"{name}.toml", {"solver.form": form})
    assert result.verified and result.objective <= 1.002 * best_known
    if name == "running-stock":  # a dose spares a few people. The first is worth more, so the price may be withheld
        price = result.constraints["stock"]["price"]
        said = [one["code"] for one in result.warnings if "the price of stock" in one["message"]]
        if form == "full" and price is None:
            assert said == ["withheld-sensitivity"]
        else:
            assert 0 < price < 100


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "settings", "best_known"),
    [
        ("four-campaigns", {}, 59_152),
        ("winter-closures", {"parameters.R0": 2.6}, 10.176),
        ("two-basins", {"parameters.M": 16_000}, 250.62),
        ("uk-windows", {"solver.workers": 2}, 16.68e9),
    ],
)
def test_most_seeds_reach_the_best_of_many_optima(name, settings, best_known):
    results = [by_default(CASES / f"{name}.toml", settings, seed) for seed in range(4)]
    assert all(result.status == "optimal" for result in results)
    assert sum(result.objective <= 1.002 * best_known for result in results) >= 3


@pytest.mark.long
def test_a_full_form_that_loses_the_policy_is_not_tried_again(caplog):
    with caplog.at_level("INFO", "policyopt"):
        result = by_default(CASES / "three-pulses.toml", {}, 0)
    assert result.status == "optimal" and result.objective == pytest.approx(0.18685, rel=1e-3)
    assert sum("by IPOPT" in line and "all its iterations" in line for line in caplog.messages) <= 1


@pytest.mark.long
def test_the_ripples_of_one_day_campaigns_hold_no_search():
    """With a fifth of the usual effort, most seeds reach one of the two best basins."""
    stated = {"solver.starts": 32}
    results = [by_default(CASES / "four-campaigns.toml", stated, seed) for seed in range(4)]
    assert sum(result.objective <= 59_270 for result in results) >= 3


@pytest.mark.long
def test_starts_that_agree_on_a_poor_basin_do_not_end_the_search():
    """On some seeds, half the first starts agree on an optimum that is 16% more expensive."""
    settings = {"parameters.immune_days": 350}
    results = [by_default(CASES / "winter-closures.toml", settings, seed) for seed in range(10)]
    assert sum(result.objective <= 1.002 * 18.779 for result in results) >= 9


@pytest.mark.long
def test_restarts_find_a_basin_that_no_variation_leads_to():
    """It has more distancing, and one band fewer locked down. The next best is 8% more expensive."""
    results = [by_default("uk-exit-16100", {"solver.workers": 2}, seed) for seed in (0, 9)]
    assert sum(result.objective <= 114.0e9 for result in results) >= 1
    assert all(result.summary["method"]["independent_starts"] > 32 for result in results)


@pytest.mark.long
def test_two_decisions_get_few_starts_and_the_best_on_every_seed():
    results = [by_default("sir-peak", seed=seed) for seed in range(4)]
    assert [result.objective for result in results] == pytest.approx([0.1505611] * 4, rel=1e-5)
    assert sum(result.summary["method"]["starts"] for result in results) <= 4 * 16


def small_problem(seed, **control):
    random = np.random.default_rng(seed)
    model = sir(horizon=80, seed=1e-3, beta=random.uniform(0.4, 0.8), max=random.uniform(0.6, 0.9), **control)
    model.cost("all", f"integral(u**{random.choice([1, 2])}) + {random.uniform(20, 80)} * ever_infected")
    if seed % 2:
        model.constraint("cap", f"I <= {random.uniform(0.08, 0.12)}")
    return model


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1])
def test_more_freedom_never_costs_more(seed):
    free = by_default(small_problem(seed)).objective
    grids = [by_default(small_problem(seed, every=8, between=way)).objective for way in ("linear", "constant")]
    few = [by_default(small_problem(seed, changes=count)).objective for count in (1, 2, 3, 4)]
    assert free <= (1 + 1e-4) * min(*grids, *few)
    assert (np.diff(few) <= 1e-4 * free).all()


@pytest.mark.parametrize("form", ["full", "condensed"])
def test_changes_count_jumps_from_normal_and_find_the_one_block_of_a_budget(form):
    best = solved("sir-budget")
    for seed in range(3):
        result = solved("sir-budget", {"controls.u.changes": 4, "solver.form": form}, seed=seed)
        levels = result.policy.u.to_numpy()
        assert (result.status, result.objective) == ("optimal", pytest.approx(best.objective, rel=1e-5))
        assert levels[0] == 0 and np.count_nonzero(np.diff(levels)) == 2  # the other two would have no length


def test_changes_count_from_an_initial_level_and_keep_to_the_days_of_every():
    result = solved(cap_problem({"controls.u.changes": 2, "controls.u.initial": 0.1, "controls.u.every": 7}))
    policy = result.policy
    jumps = policy.time[policy.u.diff().fillna(0) != 0]
    assert result.verified and policy.u[0] == 0.1 and len(jumps) == 2 and (jumps % 7 == 0).all()


def test_too_few_changes_are_named_as_a_cause():
    result = solved(cap_problem({"controls.u.changes": 1, "constraints.open": "final(u) <= 0.01"}))
    assert result.status == "infeasible" and "controls.u.changes" in result.summary["reason"]


@pytest.mark.parametrize("keys", [{"changes": -1}, {"changes": 1.5}, {"changes": 2, "max_change": 0.1}])
def test_changes_that_make_no_sense_are_refused(keys):
    with pytest.raises(InputError, match="changes"):
        policyopt.load(sir(**keys))


@pytest.mark.long
def test_free_timing_in_the_condensed_form_finds_a_jump_and_leaves_no_chatter():
    result = solved(cap_problem({"solver.form": "condensed"}))
    u = result.policy.u.to_numpy()
    assert result.objective == pytest.approx(cap_cost(0.075), rel=1e-3)
    assert len(u) < 40 and np.abs(np.diff(u)).sum() < 2.1 * u.max()


def test_a_window_that_would_have_no_length_is_dropped():
    keys = {
        "shape": "window",
        "count": 3,
        "level": 0.5,
        "start": {"min": 0, "max": 90},
        "duration": {"min": 0, "max": 60},
    }
    model = sir(**keys)
    model.cost("all", "integral(u) + 100 * ever_infected")
    for seed in range(3):
        result = policyopt.solve(model, seed=seed, progress=False)
        lengths = [value for name, value in result.decisions.items() if name.endswith("duration")]
        assert result.status == "optimal" and len(lengths) == 1 and lengths[0] > 0.01


def test_pontryagins_condition_holds_at_a_true_optimum_and_the_switching_function_has_its_signs():
    result = solved("sir-budget")
    switching = result.tables["switching"]
    u = np.interp(switching.time, result.policy.time, result.policy.u)
    clear = np.abs(switching.u) > 0.02 * np.abs(switching.u).max()
    assert result.summary["pontryagin"]["saving"] < 1e-4 and "held_back" not in result.summary
    assert set(switching.u[clear] < 0) == {False, True}
    assert ((switching.u < 0) == (u > 0.01))[clear].all()


def test_a_coarse_grid_is_named_as_what_holds_the_answer_back():
    result = solved(cap_problem({"controls.u.every": 25, "controls.u.between": "constant"}))
    held = result.summary["held_back"]
    assert held["keys"] == ["controls.u.every"] and "--unset controls.u.every" in str(result)
    assert 0.999 * cap_cost(0.075) < held["objective"] < 0.99 * result.objective


def test_an_optimum_of_another_kind_is_listed_and_saved():
    """A day of effort is worth as much in one summer as in the next, but for a discount."""
    model = policyopt.Model(horizon=700)
    start = {"min": 0, "max": 650}
    model.control("u", min=0, max=1, normal=0, shape="window", start=start, duration=30, level=1)
    model.flow(model.compartment("X", 1), None, rate="0.01 * u * (1 - cos(2 * pi * t / 350)) * exp(-t / 10000)")
    model.cost("left", "final(X)")
    result = by_default(model)
    folder = result.save("out")
    (other,) = result.summary["alternatives"]
    assert (result.decisions["u.start"], other["decisions"]["u.start"]) == pytest.approx((160, 510), abs=1)
    assert policyopt.simulate(model, folder / other["file"]).objective == pytest.approx(other["objective"])
    method = result.summary["method"]
    assert method["starts_at_best"] < method["independent_starts"] <= method["starts"]
