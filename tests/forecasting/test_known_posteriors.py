"""Forecasts whose posteriors are known in closed form, or by quadrature."""

import math

import numpy as np
import pandas as pd
import pytest
from foretelling import (
    DRIFT,
    INTERVAL,
    SEEN,
    SIR,
    STEADY,
    WALK,
    assert_near,
    forecast,
    grid_interval,
    posterior_interval,
    quantiles,
    walk_covariance,
    walk_posterior,
    written,
)
from scipy import stats


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("reverts", [10, math.inf])
def test_a_drift_that_is_seen_linearly_has_its_normal_posterior(reverts, seed):
    drift = DRIFT if math.isfinite(reverts) else {"sd": 0.2, "every": 2}
    problem = written(WALK, SEEN, uncertainty={"r": {"lognormal": [1, 0.5], "drift": drift}})
    result = forecast(problem, 12, ahead=4, seed=seed)
    mean, variance, _ = walk_posterior(16, reverts=reverts)
    assert_near(quantiles(result, "seen", 16), stats.norm(mean, math.sqrt(variance + 0.3**2)).ppf(INTERVAL), 0.03)
    assert_near(quantiles(result, "y", 16), stats.norm(mean, math.sqrt(variance)).ppf(INTERVAL), 0.03)


def test_an_option_acts_from_today_on_the_same_draws():
    options = {"brake": pd.DataFrame({"time": [12], "u": [0.25]}), "later": pd.DataFrame({"time": [14], "u": [1.0]})}
    result = forecast(written(WALK, SEEN), 12, ahead=4, options=options)
    for time, brake, later in [(13, 0.25, 0), (16, 1, 2)]:
        usual = quantiles(result, "seen", time)
        assert quantiles(result, "seen", time, scenario="brake") == pytest.approx(usual - brake, abs=1e-6)
        assert quantiles(result, "seen", time, scenario="later") == pytest.approx(usual - later, abs=1e-6)


def test_the_measures_so_far_are_allowed_for_and_held():
    lowered = np.array(SEEN) - 0.5 * np.maximum(np.arange(1, 13) - 6, 0)
    done = pd.DataFrame({"time": [0, 6, 6, 12, 12, 16], "u": [0, 0, 0.5, 0.5, 1, 1]})
    result = forecast(written(WALK, lowered), 12, ahead=4, policy=done)
    mean, variance, _ = walk_posterior(16)
    assert_near(quantiles(result, "y", 16), stats.norm(mean - 5, math.sqrt(variance)).ppf(INTERVAL), 0.03)


def test_the_chance_of_breaking_a_constraint_counts_from_today():
    """y was above 3.2 around time 9. It is straight from 12 to 14, so only those times matter."""
    result = forecast(written(WALK, SEEN, constraints={"cap": "y <= 3.2"}), 12, ahead=2)
    joint = walk_covariance([*range(1, 13), 12, 14])
    weights = np.linalg.solve(joint[:12, :12] + 0.09 * np.eye(12), joint[:12, 12:]).T
    kept = stats.multivariate_normal(weights @ SEEN, joint[12:, 12:] - weights @ joint[:12, 12:]).cdf([3.2032, 3.2032])
    assert result.summary["options"]["no change"]["chance_broken"]["cap"] == pytest.approx(1 - kept, abs=0.03)


def test_the_sd_of_a_drift_is_learned():
    uncertainty = {"r": {"lognormal": [1, 0.5], "drift": DRIFT | {"sd": "step"}}, "step": {"lognormal": [0.1, 1]}}
    result = forecast(written(WALK, SEEN, parameters={"r": 1, "step": 0.1}, uncertainty=uncertainty), 12, ahead=4)
    logs = np.linspace(-8, 2, 400)
    density = stats.norm(math.log(0.1), 1).pdf(logs) * [walk_posterior(16, sd=math.exp(x))[2] for x in logs]
    assert_near(np.log(posterior_interval(result, "step")), grid_interval(logs, density), 0.07)


def test_noise_that_is_left_out_is_learned_under_its_default_prior():
    result = forecast(written(WALK, SEEN, {"sd": None}), 12, ahead=4)
    logs = np.linspace(-5, 2, 400)
    prior = stats.norm(math.log(0.1 * np.sqrt(np.mean(np.square(SEEN)))), 1.5)
    density = prior.pdf(logs) * [walk_posterior(16, noise=math.exp(x))[2] for x in logs]
    assert_near(np.log(posterior_interval(result, "seen_sd")), grid_interval(logs, density), 0.07)


@pytest.mark.parametrize("complete", [[], [0.4, 0.8]])
def test_poisson_counts_have_a_gamma_posterior_and_a_negative_binomial_forecast(complete):
    counts = [31, 25, 36, 28, 22, 13]
    result = forecast(written(STEADY, counts, {"complete": complete or None}), 6, ahead=2)
    shape, rate = 2 + sum(counts), 0.1 + len(counts) - len(complete) + sum(complete)
    assert_near(posterior_interval(result, "rate"), stats.gamma(shape, scale=1 / rate).ppf(INTERVAL), 0.05)
    assert quantiles(result, "cases", 8) == pytest.approx(stats.nbinom(shape, rate / (rate + 1)).ppf(INTERVAL), abs=1)


def test_a_dispersion_is_learned():
    counts = stats.nbinom(4, 4 / 34).rvs(40, random_state=1)
    result = forecast(written(STEADY, counts, {"likelihood": "negative_binomial"}), 40)
    logs, rates = np.linspace(-1, 5, 200), np.linspace(15, 55, 150)[:, None]
    sizes = np.exp(logs)
    joint = np.exp(sum(stats.nbinom(sizes, sizes / (sizes + rates)).logpmf(count) for count in counts))
    density = (joint * stats.gamma(2, scale=10).pdf(rates)).sum(axis=0) * stats.norm(math.log(20), 1.5).pdf(logs)
    assert_near(np.log(posterior_interval(result, "cases_dispersion")), grid_interval(logs, density), 0.07)


def test_lognormal_rows_have_a_lognormal_posterior():
    values = np.array([12.0, 30.5, 18.2, 25.1, 9.7])
    series = {"likelihood": "lognormal", "sd": 0.4}
    result = forecast(written(STEADY, values, series, uncertainty={"rate": {"lognormal": [40, 0.5]}}), 5, ahead=1)
    precision = 1 / 0.25 + 5 / 0.16
    mean = (math.log(40) / 0.25 + np.log(values).sum() / 0.16) / precision
    right = stats.norm(mean, math.sqrt(1 / precision + 0.16)).ppf(INTERVAL)
    assert_near(np.log(quantiles(result, "cases", 6)), right, 0.03)


def test_positives_out_of_those_tested_have_a_beta_posterior():
    rows = {"time": [1, 2, 3], "positive": [3, 9, 4], "tested": [40, 70, 50]}
    source = {"file": "rows.csv", "column": "positive"}
    series = {"expression": "p + 0 * C", "source": source, "summed": None, "likelihood": "binomial", "out_of": "tested"}
    problem = written(STEADY, rows, series, parameters={"rate": 1, "p": 0.1}, uncertainty={"p": {"beta": [2, 5]}})
    result = forecast(problem, 3, ahead=1)
    assert_near(posterior_interval(result, "p"), stats.beta(18, 149).ppf(INTERVAL), 0.05)
    assert quantiles(result, "cases", 4) * 50 == pytest.approx(stats.betabinom(50, 18, 149).ppf(INTERVAL), abs=1.01)


def test_weekdays_are_learned_and_carried_forward():
    pattern = np.array([1.5, 1.2, 1.1, 1.1, 1.1, 0.6, 0.4])  # from Monday, which is day 1
    counts = np.tile(1000 * pattern, 4).round()
    result = forecast(written(STEADY, counts, {"weekday": True}, uncertainty={"rate": {"gamma": [2, 500]}}), 28)
    assert posterior_interval(result, "rate")[1] == pytest.approx(1000, rel=0.01)
    assert posterior_interval(result, "cases_Sunday")[1] == pytest.approx(0.4, rel=0.02)
    assert [quantiles(result, "cases", day)[1] for day in range(29, 36)] == pytest.approx(1000 * pattern, rel=0.02)


@pytest.mark.parametrize("drifts", [False, True])
def test_a_table_of_samples_is_weighed_by_the_likelihood(drifts):
    levels = np.array([0.2, 0.3, 0.45])
    pd.DataFrame({"noise": levels}).to_csv("draws.csv", index=False)
    uncertainty = {"noise": {"samples": "draws.csv"}} | (WALK["uncertainty"] if drifts else {})
    seen = SEEN if drifts else [0.3, -0.3, 0.2, 0.4]
    problem = written(WALK, seen, {"sd": "noise"}, parameters={"r": 1, "noise": 0.3}, uncertainty=uncertainty)
    draws = forecast(problem, len(seen), ahead=2).tables["belief"].noise
    right = np.array([walk_posterior(16, x)[2] if drifts else stats.norm(0, x).pdf(seen).prod() for x in levels])
    assert [np.isclose(draws, x).mean() for x in levels] == pytest.approx(right / right.sum(), abs=0.06)


def test_each_age_band_and_region_learns_from_its_own_rows():
    bands = {"0-39": [4, 7, 5, 6], "40+": [19, 12, 15, 18]}
    pd.DataFrame({"time": [1, 2, 3, 4], **bands}).to_csv("bands.csv", index=False)
    pd.DataFrame({"age": list(bands), "North": [1, 3], "South": [2, 5]}).to_csv("people.csv", index=False)
    problem = written(
        STEADY,
        [],
        {"expression": "inflow(C)['North']", "source": "bands.csv"},
        groups={"region": ["North", "South"]},
        population={"bands": [0, 40], "sizes": "people.csv"},
        parameters={"rate": 20, "people": {"by": ["age", "region"], "values": [[1, 2], [3, 5]]}},
        model={"compartments": {"C": 1}, "flows": [{"to": "C", "total": "rate * people"}]},
    )
    result = forecast(problem, 4, ahead=1)
    shape, rate = 2 + 22 + 64, 0.1 + 4 * (1 + 3)
    assert_near(posterior_interval(result, "rate"), stats.gamma(shape, scale=1 / rate).ppf(INTERVAL), 0.05)
    right = stats.nbinom(shape, rate / (rate + 3)).ppf(INTERVAL)
    assert quantiles(result, "cases[40+]", 5) == pytest.approx(right, abs=1)
    result.save("out")
    assert forecast("out", 4, ahead=1).tables["forecast"].equals(result.tables["forecast"])


def test_the_reproduction_number_of_steady_growth_is_one_plus_the_growth_in_a_generation():
    counts = (0.5 * 300 * np.diff(np.exp(0.1 * np.arange(36)))).round()  # from I = 100 exp(t / 10)
    model = SIR["model"] | {"compartments": {"S": 1e10, "I": 100, "R": 0}}
    result = forecast(written(SIR, counts, {"likelihood": "poisson"}, model=model), 35)
    now, past = result.summary["reproduction_number"], result.tables["reproduction_number"]
    assert now["low"] < 1.5 < now["high"] < now["low"] + 0.6
    assert past["median"].to_numpy() == pytest.approx(1.5, abs=0.03)
