"""Stress tests, and policies for many scenarios, on a model whose answers are known on paper."""

import math
from pathlib import Path

import numpy as np
import pytest
from examples import CAP_FILE, QUICK, table
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest, qmc

import policyopt
from policyopt import Model, fn
from policyopt.report.chances import Chance
from policyopt.report.influence import influences
from policyopt.studies.uncertain.sampling import ParameterSampler


def growth(settings=None):
    """With one level u, the last X is exp(r - u)."""
    model = Model(horizon=1)
    X, u = model.compartment("X", 1), model.control("u", min=0, max=2, normal=0, every=1, between="constant")
    model.flow(None, X, total=model.parameter("r", 0.5) * X)
    model.flow(X, None, rate=u)
    model.cost("effort", model.parameter("price", 1) * fn.integral(u))
    model.constraint("contained", fn.final(X) <= 1)
    model.outcome("last", fn.final(X))
    return policyopt.load(model, QUICK | {"uncertainty.r.uniform": [0, 1]} | (settings or {}))


def test_a_stress_test_meets_the_distribution_on_paper():
    result = policyopt.stress(growth({"uncertainty.price.normal": [1, 0.1]}), table(time=[0], u=[0.7]), samples=1024)
    samples, summary = result.tables["samples"], result.summary
    assert samples["outcomes.last"].tolist() == pytest.approx(np.exp(samples.r - 0.7).tolist(), rel=1e-6)
    assert result.outcomes["last"] == pytest.approx((math.e - 1) * math.exp(-0.7), rel=1e-3)
    assert summary["constraints"]["contained"]["chance_broken"] == pytest.approx(0.3, abs=0.004)
    assert summary["influence"]["outcomes.last"]["r"] > 0.95 > 0.05 > summary["influence"]["outcomes.last"]["price"]
    assert summary["influence"]["objective"]["price"] > 0.95


def test_a_table_of_samples_keeps_its_rows_together():
    Path("draws.csv").write_text("r;price\n0,1;10\n0,2;20\n0,9;90\n")
    drawn = {f"uncertainty.{name}.samples": "draws.csv" for name in ("r", "price")}
    result = policyopt.stress(policyopt.load(growth(), drawn), table(time=[0], u=[1]), samples=48)
    samples = result.tables["samples"]
    assert set(zip(samples.r, samples.price, strict=True)) == {(0.1, 10), (0.2, 20), (0.9, 90)}
    assert policyopt.stress(result.save("kept"), "kept", samples=48).objective == pytest.approx(result.objective)


def test_a_policy_for_a_chance_holds_that_often_on_fresh_samples():
    result = policyopt.solve(growth(), scenarios=16, chance=0.8)
    fresh = result.summary["fresh"]
    assert result.verified and 0.79 < result.objective < 0.9
    assert fresh["robust"]["chance_held"] == pytest.approx(result.objective, abs=0.005)
    assert fresh["nominal"]["chance_held"] == pytest.approx(0.5, abs=0.005)
    assert fresh["cost_of_safety"] == pytest.approx(result.objective - 0.5, abs=1e-3)


@pytest.mark.parametrize(("risk", "worst"), [("mean", 20), ("cvar", 2), ("worst", 1)])
def test_each_risk_is_least_where_it_is_on_paper(risk, worst):
    """u + mean(exp(r - u)) is least at u = log(mean(exp(r))), over the scenarios that count."""
    problem = policyopt.load(growth({"costs.harm": "last"}), unset=["constraints.contained"])
    result = policyopt.solve(problem, scenarios=20, risk=risk)
    level = math.log(np.exp(np.sort(result.tables["scenarios"].r)[-worst:]).mean())
    assert result.objective == pytest.approx(level + 1, rel=1e-4)
    assert result.policy.u[0] == pytest.approx(level, abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["stress"], "nothing is uncertain"),
        (["stress", "--set", "uncertainty.beta.uniform=[0.7,0.5]"], "low < high"),
        (["stress", "--set", "uncertainty.bta.uniform=[0.5,0.7]"], 'did you mean "beta"'),
        (["stress", "--set", "uncertainty.gamma.normal=[0.2,0.3]"], "uncertainty"),
        (["stress", "--set", "uncertainty.beta.normal=[-1,0.1]", "--set", "limits.beta.min=0"], "mostly outside"),
        (["solve", "--set", "uncertainty.beta.uniform=[0.5,0.7]", "--scenarios", 4, "--chance", 90], "as in 0.9"),
        (["solve", "--set", "uncertainty.beta.uniform=[0.5,0.7]", "--scenarios", 4, "--risk", "cva"], '"cvar"'),
        (["solve", "--risk", "worst"], "need scenarios"),
    ],
)
def test_bad_input_names_its_cause(cli, arguments, words):
    Path("cap.toml").write_text(CAP_FILE)
    status, _, errors = cli(arguments[0], "cap.toml", *arguments[1:])
    assert status == 2 and words in errors and not Path("results").exists()


@given(st.integers(1, 500), st.floats(0, 1))
def test_a_chance_s_interval_is_the_exact_binomial_one(samples, share):
    count = round(share * samples)
    assert Chance(count, samples).interval == pytest.approx(list(binomtest(count, samples).proportion_ci()), abs=1e-9)


def test_a_few_samples_give_a_count_and_an_interval_and_one_parameter_explains_everything():
    result = policyopt.stress(growth({"outcomes.hump": "-(last - 0.35)**2"}), table(time=[0], u=[1.5]), samples=4)
    entry = result.constraints["contained"]
    assert (entry["chance_broken"], entry["chance_broken_count"]) == (0, 0)
    assert entry["chance_broken_interval"] == pytest.approx([0, 1 - 0.025**0.25])
    assert "broken in 0 of 4 samples (0%; 95% interval 0% to 60.2%)" in str(result)
    rows = {line.split()[0]: line for line in str(result).splitlines() if line.startswith(("outcomes.", "margins."))}
    assert rows["outcomes.last"].endswith("100% (rises)") and rows["margins.contained"].endswith("100% (falls)")
    assert rows["outcomes.hump"].endswith("100% (both ways)")


def test_influences_are_the_first_order_indices_of_the_ishigami_function():
    x = np.pi * (2 * qmc.Sobol(3, rng=0).random(4096) - 1)
    found = influences(x, np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2)
    assert [one.share for one in found] == pytest.approx([0.3139, 0.4424, 0], abs=0.01)
    assert [one.trend for one in found] == ["both ways", "both ways", ""]
    assert [one.trend for one in influences(x, x[:, 0] - 2 * x[:, 1])] == ["rises", "falls", ""]
    assert influences(x[:8], x[:8, 0]) == []


def test_a_policy_for_too_few_scenarios_leads_with_the_fresh_samples_and_warns():
    result = policyopt.solve(growth(), scenarios=2)
    held = result.summary["fresh"]["robust"]["chance_held_count"]
    assert held == pytest.approx(1000 * result.tables["scenarios"].r.max(), abs=4) and held < 900
    assert f"within the limits in {held} of 1,000 fresh samples" in str(result).splitlines()[1]
    assert [warning["code"] for warning in result.warnings] == ["chance-not-met"]


def waiting(settings=None):
    """People arrive at 1 - u a day, and wait for exactly `stay`. So by day 10, (10 - stay) * (1 - u) have passed."""
    model = Model(horizon=10)
    queue, u = model.compartment("Q"), model.control("u", min=0, max=1, normal=0, every=10, between="constant")
    model.flow(None, queue, total=1 - u)
    model.flow(queue, model.compartment("P", 1), delay=model.parameter("stay", 3))
    model.outcome("passed", fn.final("P") - 1)
    model.cost("all", "passed + integral(u**2)")
    return policyopt.load(model, QUICK | {"uncertainty.stay.uniform": [1, 7]} | (settings or {}))


@pytest.mark.long
def test_an_uncertain_delay_is_sampled_and_solved_for(monkeypatch):
    monkeypatch.setattr("policyopt.studies.uncertain.robust.FRESH", 32)
    samples = policyopt.stress(waiting(), table(time=[0], u=[0.5]), samples=16).tables["samples"]
    assert samples["outcomes.passed"].tolist() == pytest.approx(((10 - samples.stay) / 2).tolist(), rel=1e-5)
    result = policyopt.solve(waiting(), scenarios=8, progress=False)
    assert result.verified and result.policy.u.iloc[0] == pytest.approx((10 - 4) / 20, abs=0.01)


@pytest.mark.long
def test_tiers_are_chosen_over_scenarios():
    """Growth of up to 1 needs the top tier. As stated, at 0.5, the middle one would do."""
    tiers = {"shape": "tiers", "min": 0, "max": 2, "normal": 0, "every": 1, "levels": {"a": 0, "b": 0.6, "c": 1.1}}
    problem = growth({"controls.u": tiers})
    assert set(policyopt.solve(problem, progress=False).policy.u) == {0.6}
    result = policyopt.solve(problem, scenarios=8, progress=False)
    assert result.verified and set(result.policy.u) == {1.1}


@pytest.mark.parametrize(
    ("rate", "moves"), [("2 + cos(t) + r * sin(t)", False), ("exp(-(20 * (t - 200 * r))**2)", True)]
)
def test_samples_move_a_pulse_but_not_a_wave(rate, moves):
    model = Model(horizon=200)
    model.parameter("r", 0.5)
    model.flow(None, model.compartment("C", 1), total=rate)
    sampler = ParameterSampler(policyopt.load(model, {"uncertainty.r.uniform": [0.1, 0.9]})._definition)
    assert sampler.moves_a_pulse(sampler.draw(16, 0, 0)) == moves


@pytest.mark.parametrize("tie", ["line", "parabola", "none"])
def test_parameters_that_vary_together_in_their_table_get_no_share_of_the_variance(tie):
    """The objective is price + extra, with variances 1/12 and 4/12."""
    r, other = qmc.Sobol(2, rng=0).random(512).T
    price = {"line": 0.9 * r + 0.1 * other, "parabola": 4 * (r - 0.5) ** 2, "none": other}[tie]
    table(r=r, price=price).to_csv("draws.csv", index=False)
    settings = {f"uncertainty.{name}.samples": "draws.csv" for name in ("r", "price")}
    settings |= {"parameters.extra": 1, "costs.more": "extra", "uncertainty.extra.uniform": [0, 2]}
    result = policyopt.stress(policyopt.load(growth(), settings), table(time=[0], u=[1]), samples=2048)
    expected = {"extra": (1 / 3) / (1 / 3 + price.var())}
    if tie == "none":
        expected |= {"r": 0, "price": 0.2}
    else:
        assert result.summary["influence_withheld"] == ["r", "price"]
        assert "No share of the variance is given for r and price" in str(result)
    assert result.summary["influence"]["objective"] == pytest.approx(expected, abs=0.03)
    result.save("kept")


@pytest.mark.long
@pytest.mark.parametrize(("risk", "worst"), [("mean", 20), ("cvar", 2), ("worst", 1)])
def test_a_gain_over_scenarios_is_maximised_and_said_to_be(risk, worst):
    """The mean of r * u - u**2 over the scenarios that count is greatest at half their mean r."""
    settings = {"outcomes.gain": "integral(r * u - u**2)", "maximize": "gain", "uncertainty.r.uniform": [0.5, 1.5]}
    problem = policyopt.load(growth(settings | {"parameters.r": 1}), unset=["constraints.contained"])
    solved = policyopt.solve(problem, scenarios=20, risk=risk, progress=False)
    searched = policyopt.search(problem, trials=100, scenarios=20, risk=risk, progress=False)
    for result in (solved, searched):
        lowest = np.sort(result.tables["scenarios"].r)[:worst]
        assert result.objective == pytest.approx(lowest.mean() ** 2 / 4, rel=1e-2)
        fresh = result.summary["fresh"]["robust"]
        assert fresh["worst"] < fresh["cvar"] < fresh["mean"]
        assert "It maximises the" in str(result) and "minimis" not in str(result)
    assert risk == "mean" or "allowing for the uncertainty lowers gain by" in str(solved)


@pytest.mark.parametrize("settings", [{}, {"model.scheme": "daily"}, {"constraints.capacity": "today(I) <= cap"}])
def test_a_stress_test_can_count_violations_from_a_time_on(cli, settings):
    problem = policyopt.load(
        "sir-cap", settings | {"uncertainty.beta": {"uniform": [0.55, 0.65]}, "start_date": "2020-03-01"}
    )
    whole, later = (
        policyopt.stress(problem, samples=16, count_from=since, progress=False) for since in (None, "2020-04-20")
    )
    assert (whole.tables["samples"]["margins.capacity"] < 0).all()
    for row in later.tables["samples"].to_dict("records")[:6]:
        run = policyopt.simulate(policyopt.load(problem, {"parameters.beta": row["beta"]}), progress=False).trajectory
        ill = run.set_index("time")["I"]
        expected = (ill[49] + ill[50]) / 2 if "constraints.capacity" in settings else ill[50]
        assert 0.075 - row["margins.capacity"] == pytest.approx(expected, rel=5e-3)
    assert "count from day 50 (20 Apr 2020)" in str(later)
    status, _, errors = cli("stress", "uk-exit-uncertain", "--from", 900)
    assert status == 2 and "from: must be before the horizon" in errors
