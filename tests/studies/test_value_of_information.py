"""Comparisons over draws, against closed forms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import ROOT, cap_problem, seir, table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from scipy.stats import qmc

import policyopt
from policyopt.errors import InputError
from policyopt.studies.uncertain.clusters import Clusters
from policyopt.studies.uncertain.regression import conditional_mean

CASE = ROOT / "tests" / "cases" / "decide"
PROBLEM, ACT = CASE / "two-options.toml", CASE / "act.csv"
NOTHING = "No intervention"
STANDARD = {"normal": [0, 1]}


def normal_loss(mean, sd):
    """The value of knowing a normal net benefit, before choosing between it and nothing."""
    z = abs(mean) / sd
    return sd * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def decided(changes=(), options=None, **keys):
    keys = {"gain": "benefit", "cost": "spent", "threshold": 1, "samples": 20_000} | keys
    return policyopt.compare(options or {"act": ACT}, problem=PROBLEM, settings=dict(changes), **keys)


def with_normals(benefit, spent, *names):
    """Settings under which acting gains and costs these, in parameters that are standard normal."""
    changes = {"outcomes.benefit": f"({benefit}) * integral(u)", "costs.spent": f"({spent}) * integral(u)"}
    for name in ("p1", "p2", *names):
        changes |= {f"parameters.{name}": 0.5, f"uncertainty.{name}": STANDARD}
    return changes


def test_two_options_with_normal_benefit_and_cost(cli):
    flags = ["--gain", "benefit", "--cost", "spent", "--threshold", 1, "--samples", 20_000, "--group", "both=p1, p2"]
    status, words, _ = cli("compare", ACT, "--problem", PROBLEM, *flags, "--out", "out")
    summary = json.loads(Path("out/summary.json").read_text())
    assert status == 0 and summary["best"] == "act.csv"
    assert summary["chance_best"]["act.csv"] == pytest.approx(stats.norm.cdf(5**-0.5), rel=0.005)
    assert summary["evpi"] == pytest.approx(normal_loss(1, 5**0.5), rel=0.005)
    right = {"p1": normal_loss(1, 1), "p2": normal_loss(1, 2), "both": summary["evpi"]}
    assert summary["evppi"] == pytest.approx(right, rel=0.01)
    assert summary["options"]["act.csv"]["net_benefit_error"] == pytest.approx((5 / 20_000) ** 0.5, rel=0.01)
    assert "the best choice is act.csv" in words and "most worth a study is p2" in words
    curves = pd.read_csv("out/acceptability.csv").query("option == 'act.csv'")
    assert list(curves)[:4] == ["threshold", "option", "chance_best", "expected_loss"]
    spread = np.hypot(curves.threshold, 2)
    assert curves.chance_best.to_numpy() == pytest.approx(stats.norm.cdf(curves.threshold / spread), abs=0.003)
    assert curves.expected_loss.to_numpy() == pytest.approx(normal_loss(curves.threshold, spread), rel=0.005)
    for name in ("options", "acceptability", "expected-loss", "evpi", "evppi"):
        assert Path(f"out/{name}.png").exists()


def test_a_parameter_that_changes_no_choice_is_worth_nothing_however_much_variance_it_explains():
    changes = {"parameters.rent": 1, "uncertainty.rent": STANDARD, "costs.spent": "p2 * integral(u) + 1000 * rent"}
    stressed = policyopt.stress(policyopt.load(PROBLEM, changes), ACT)
    assert stressed.summary["influence"]["costs.spent"]["rent"] > 0.99
    assert "do not say which parameter is worth a study" in str(stressed)
    summary = decided(changes, groups={"others": ["p1", "p2"]}).summary
    assert summary["evppi"]["rent"] < 1e-3
    assert summary["evppi"]["others"] == pytest.approx(summary["evpi"], rel=1e-4)


def test_a_parameter_that_only_scales_the_stakes_is_worth_nothing():
    summary = decided(with_normals("(p1 + 0.3) * exp(p2)", "0 * p2")).summary
    assert summary["evppi"]["p2"] < 1e-3 and summary["evppi"]["p1"] == pytest.approx(summary["evpi"], rel=0.005)


@pytest.mark.parametrize(
    ("text", "effect"), [("p1**2 - 1.2", lambda x: x**2 - 1.2), ("sin(4 * p1) + 0.2", lambda x: np.sin(4 * x) + 0.2)]
)
def test_an_effect_that_is_not_monotone(text, effect):
    x = np.linspace(-8, 8, 100_001)
    knowing, mean = (integrate.trapezoid(y * stats.norm.pdf(x), x) for y in (np.maximum(effect(x), 0), effect(x)))
    assert decided(with_normals(text, "2 * p2")).summary["evppi"]["p1"] == pytest.approx(
        knowing - max(mean, 0), rel=0.01
    )


def test_two_parameters_that_matter_only_together():
    summary = decided(with_normals("p1 * p2", "p3", "p3"), groups={"pair": ["p1", "p2"]}).summary
    assert summary["evppi"]["pair"] == pytest.approx(1 / np.pi, rel=0.01)
    assert max(summary["evppi"]["p1"], summary["evppi"]["p2"]) < 0.005


def posterior(rows, correlation, seed=0):
    """Settings under which p1 and p2 are as in the case, but come from one table."""
    z = stats.norm.ppf(qmc.Sobol(2, rng=seed).random(rows))
    second = correlation * z[:, 0] + (1 - correlation**2) ** 0.5 * z[:, 1]
    table(p1=1 + z[:, 0], p2=2 * second).to_csv("draws.csv", index=False)
    text = PROBLEM.read_text().partition("[uncertainty]")[0]
    Path("posterior.toml").write_text(text + '[uncertainty]\np1.samples = "draws.csv"\np2.samples = "draws.csv"\n')
    return {"problem": "posterior.toml", "gain": "benefit", "cost": "spent", "threshold": 1}


@pytest.mark.parametrize("correlation", [-0.6, 0.5])
def test_knowing_one_of_two_correlated_draws_tells_of_the_other(correlation):
    summary = policyopt.compare([ACT], samples=16_384, **posterior(16_384, correlation)).summary
    assert summary["evpi"] == pytest.approx(normal_loss(1, (5 - 4 * correlation) ** 0.5), rel=0.01)
    first = normal_loss(1, abs(1 - 2 * correlation)) if correlation != 0.5 else 0
    assert summary["evppi"] == pytest.approx({"p1": first, "p2": normal_loss(1, 2 - correlation)}, rel=0.02, abs=1e-3)


def test_a_short_posterior_counts_for_its_rows_however_often_they_are_drawn():
    summary = policyopt.compare([ACT], samples=8_192, **posterior(256, 0.5)).summary
    assert summary["options"]["act.csv"]["net_benefit_error"] == pytest.approx((3 / 256) ** 0.5, rel=0.05)
    assert summary["evppi"]["p1"] < 0.01  # though each of its values belongs to one row, and so tells all
    result = policyopt.compare([ACT], samples=8_192, **posterior(32, 0.5))
    assert result.summary["evppi_withheld"] == ["p1", "p2"] and "withheld" in str(result)


def test_a_few_scenarios_are_the_whole_distribution():
    keys = posterior(2, 0)
    table(p1=[0, 4], p2=[1, 1]).to_csv("draws.csv", index=False)
    summary = policyopt.compare([ACT], samples=1_024, **keys).summary
    assert summary["evppi"] == pytest.approx({"p1": 0.5, "p2": 0})


def test_ratios_are_of_means_and_the_most_likely_option_need_not_be_the_best():
    result = decided(with_normals("exp(1.5 * p1)", "2 + 0.1 * p2"))
    entry = result.summary["options"]["act"]
    assert entry["icer"] == pytest.approx(2 / np.exp(1.125), rel=0.01) and entry["icer_error"] > 0
    assert result.summary["best"] == "act" and entry["chance_best"] < 0.35 and "wins more often" in str(result)
    frontier = result.tables["acceptability"].query("on_frontier")
    away = frontier[~np.isclose(frontier.threshold, entry["icer"])]
    assert ((away.option == "act") == (away.threshold > entry["icer"])).all()


def test_options_that_are_the_same_share_their_chance():
    chances = decided(options={"one": ACT, "other": ACT}, samples=1_024).summary["chance_best"]
    assert chances["one"] == chances["other"] == pytest.approx((1 - chances[NOTHING]) / 2)


@settings(max_examples=8)
@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4), st.floats(0, 3), st.integers(0, 99))
def test_no_part_is_worth_more_than_the_whole(weights, threshold, seed):
    a, b, c, d = weights
    changes = with_normals(f"{a} * p1 + {b} * p2 * p3 + {c}", f"{d} * p3**2 + p1 * integral(u)", "p3")
    table(time=[0], u=[0.5]).to_csv("half.csv", index=False)
    groups = {"two": ["p1", "p3"], "all": ["p1", "p2", "p3"]}
    summary = decided(changes, [ACT, "half.csv"], samples=300, threshold=threshold, seed=seed, groups=groups).summary
    partial = summary["evppi"]
    assert 0 <= max(partial["p1"], partial["p3"]) <= partial["two"] <= partial["all"] == summary["evpi"]
    assert sum(summary["chance_best"].values()) == pytest.approx(1)
    assert summary["evpi"] == min(summary["expected_loss"].values())


def test_the_errors_are_those_of_independent_draws_and_the_regression_fits_no_noise():
    random = np.random.default_rng(0)
    rows = random.integers(100, size=2_000)
    values = random.normal(size=(100, 400))[rows] + random.normal(size=(2_000, 400))
    assert Clusters(2_000, [rows]).standard_error(values).mean() == pytest.approx(values.mean(axis=0).std(), rel=0.1)
    inputs = random.normal(size=(100, 1))[rows]
    fits = [conditional_mean(inputs, column, Clusters(2_000, [rows])) for column in values.T[:60]]
    assert np.mean([np.ptp(fit) > 1e-9 for fit in fits]) < 0.15


def test_an_option_says_in_how_many_draws_it_breaks_a_constraint():
    def highest(beta):
        r0 = beta / 0.2
        return 1 - (1 + np.log(r0 * 0.9999)) / r0

    beta = optimize.brentq(lambda beta: highest(beta) - 0.075, 0.21, 1)
    changes = {"uncertainty.beta": {"uniform": [0.5, 0.7]}, "outcomes.cases": "final(R)", "horizon": 300}
    problem = cap_problem(changes)
    options = {name: policyopt.simulate(problem, table(time=[0], u=[u])) for name, u in (("a", 0.5), ("b", 0.75))}
    result = policyopt.compare(options, samples=1_024, threshold=1)
    entries = result.summary["options"]
    count = entries["a"]["chance_broken_count"]["capacity"]
    assert count == pytest.approx(1_024 * (0.7 - beta / 0.5) / 0.2, abs=4)
    assert f"a breaks capacity in {count} of 1,024 draws" in str(result)
    assert (result.summary["best"], result.summary["greatest_net_benefit"]) == ("b", NOTHING)
    assert "the best choice is b" in str(result) and "no price on a broken limit" in str(result)
    assert "No option is recommended" in str(policyopt.compare({"a": options["a"]}, samples=64, threshold=1))


@pytest.mark.parametrize(
    ("model", "law", "samples"),
    [
        ({}, {"beta": {"uniform": [0.4, 0.8], "drift": {"sd": 0.1, "every": 30}}}, 64),
        ({"delay": 4}, {"latent": {"uniform": [3, 5]}}, 3),
    ],
)
def test_the_means_are_those_of_a_stress_test_whose_folder_is_not_compared_in_silence(model, law, samples):
    problem = policyopt.load(seir(horizon=90, **model), {"uncertainty": law})
    stressed = policyopt.stress(problem, table(time=[0], u=[0.3]), samples=samples, seed=3)
    folders, keys = [stressed.save("a")], {"cost": "effort", "effect": "ever_infected", "threshold": 20}
    result = policyopt.compare(folders, samples=samples, seed=3, **keys)
    assert result.summary["options"]["a"]["outcomes"] == pytest.approx(stressed.outcomes, rel=1e-4)
    assert "point-values" not in [one["code"] for one in result.warnings]
    assert policyopt.compare({"a": "a", "b": stressed}, **keys).warnings[0]["code"] == "point-values"


def test_a_rule_that_the_stated_parameters_never_set_off_is_not_taken_for_no_intervention():
    rule = {"shape": "trigger", "watch": "I", "on": 0.32, "off": 0.01, "level": 0.5}
    problem = cap_problem(
        {"controls.u": rule, "uncertainty.beta": {"uniform": [0.5, 0.9]}, "outcomes.cases": "final(R)"}
    )
    entries = policyopt.compare({"rule": policyopt.simulate(problem)}, samples=64, cost="effort").summary["options"]
    assert entries["rule"]["as_stated"]["costs"]["effort"] == entries[NOTHING]["costs"]["effort"] == 0
    assert entries["rule"]["costs"]["effort"] > 1


def test_a_small_difference_between_large_totals_is_as_the_simulator_has_it():
    changes = {"uncertainty.beta": {"uniform": [0.5, 0.7]}, "outcomes.cases": "final(R)", "solver.step": 10}
    problem, policy = cap_problem(changes), table(time=[0, 13, 13], u=[0.02, 0.02, 0])
    draws = policyopt.compare({"a": policyopt.simulate(problem, policy)}, samples=16).tables["samples"]
    for _, draw in draws[:3].iterrows():
        own = policyopt.simulate(policyopt.load(problem, {"parameters.beta": draw.beta}), policy).summary
        averted = own["no_intervention"]["outcomes"]["cases"] - own["outcomes"]["cases"]
        assert draw[f"effect.{NOTHING}"] - draw["effect.a"] == pytest.approx(averted, rel=0.01)


def test_options_of_different_problems_share_the_draws_of_what_they_have_in_common():
    with_fee = {"parameters.fee": 1, "uncertainty.fee": {"uniform": [0, 2]}, "costs.spent": "(p2 + fee) * integral(u)"}
    options = {"a": policyopt.simulate(PROBLEM, ACT), "b": policyopt.simulate(policyopt.load(PROBLEM, with_fee), ACT)}
    draws = policyopt.compare(options, gain="benefit", samples=32).tables["samples"]
    assert (draws["cost.b"] - draws["cost.a"]).to_numpy() == pytest.approx(draws.fee.to_numpy())
    options["b"] = policyopt.simulate(policyopt.load(PROBLEM, unset=["uncertainty.p2"]), ACT)
    with pytest.raises(InputError, match=r"a and b cannot share their draws: uncertainty\.p2"):
        policyopt.compare(options, gain="benefit", samples=32)


def test_with_no_threshold_there_are_curves_and_no_winner():
    result = decided(threshold=None, samples=256)
    assert not {"best", "chance_best", "evpi", "evppi", "greatest_net_benefit"} & result.summary.keys()
    assert "the best choice is" not in str(result) and "No option is named" in str(result)
    assert result.tables["acceptability"].threshold.nunique() > 100 and "acceptability" in result.plot()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--samples", 100, "--unset", "uncertainty"], "needs an [uncertainty] table"),
        (["--samples", 1], "2 or more"),
        (["--samples", 10**7], "at most 1,000,000"),
        (["--samples", 100, "--group", "g=p1"], "needs --samples and --threshold"),
        (["--samples", 100, "--threshold", 1, "--group", "g=p1,p22"], 'parameter "p22"; choose from p1, p2'),
        (["--samples", 100, "--threshold", 1, "--group", "p1=p2"], "name of a parameter"),
        (["--samples", 100, "--threshold", 1, "--group", "p1,p2"], "NAME=A,B"),
        (["--samples", 100, "--cost", "spend"], 'did you mean "spent"'),
    ],
)
def test_what_cannot_be_answered_is_refused_with_the_reason(cli, flags, words):
    status, _, errors = cli("compare", ACT, "--problem", PROBLEM, "--gain", "benefit", *flags)
    assert status == 2 and words in errors
