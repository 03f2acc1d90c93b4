"""Fits recover what made the data, and say when they cannot."""

import json
from pathlib import Path

import numpy as np
import pytest
from examples import seir, table
from scipy import stats

import policyopt
from policyopt import InputError, Model, fn
from policyopt.progress import Progress
from policyopt.studies.fitting.predictor import Predictor, moving_pulses
from policyopt.studies.fitting.series import Series

RANGES = {"beta": {"min": 0.05, "max": 3}, "gamma": {"min": 0.02, "max": 1}, "E": {"min": 1e-5, "max": 0.01}}
WRONG = {"parameters.beta": 1.5, "parameters.gamma": 0.5, "model.compartments.E": 1e-4}
TRUTH = {"beta": 0.6, "gamma": 0.2, "E": 0.001}


def fitted(problem, ranges, observed, settings=None, **keys):
    fit = {"fit.parameters": ranges, "fit.observed": observed, "fit.bootstrap": 0, "solver.workers": 1}
    return policyopt.fit(policyopt.load(problem, fit | (settings or {})), progress=False, **keys)


def record(problem, column, scale=1.0, every=3):
    rows = policyopt.simulate(problem).trajectory.iloc[every::every]
    return table(time=rows.time, value=scale * rows[column])


@pytest.mark.parametrize("latent", [{"stages": 2}, {"delay": 3.5}])
def test_exact_data_give_back_the_parameters_and_the_start(latent):
    model = seir(**latent)
    result = fitted(model, RANGES, [{"expression": name, "source": record(model, name)} for name in "IR"], WRONG)
    assert (result.status, result.verified, result.warnings) == ("optimal", True, [])
    assert result.decisions == pytest.approx(TRUTH, rel=1e-3)


@pytest.mark.parametrize("likelihood", ["least_squares", "poisson", "negative_binomial"])
def test_the_intervals_cover_the_truth_under_each_kind_of_noise(likelihood):
    model, random = seir(horizon=100), np.random.default_rng(1)
    data = record(model, "I", 1e4, every=1)
    data["value"] = {
        "least_squares": random.normal(data.value, 20),
        "poisson": random.poisson(data.value),
        "negative_binomial": random.negative_binomial(8, 8 / (8 + data.value)),
    }[likelihood]
    observed = [{"expression": "1e4 * I", "source": data, "likelihood": likelihood}]
    result = fitted(model, RANGES, observed, WRONG | {"fit.bootstrap": 60})
    for name in TRUTH:
        low, high = result.summary["intervals"][name]
        assert low - (high - low) / 4 < TRUTH[name] < high + (high - low) / 4 and high - low < 0.6 * TRUTH[name]
    (series,), curve = result.summary["series"], result.tables["fit"].fitted
    law = {
        "least_squares": lambda: stats.norm(curve, series["standard_deviation"]).logpdf,
        "poisson": lambda: stats.poisson(curve).logpmf,
        "negative_binomial": lambda: stats.nbinom(k := series["dispersion"], k / (k + curve)).logpmf,
    }[likelihood]()
    assert result.summary["log_likelihood"] == pytest.approx(law(data.value.to_numpy()).sum(), rel=1e-8)
    spreads = {"least_squares": {"standard_deviation": pytest.approx(20, abs=4)}, "poisson": {}}
    spreads["negative_binomial"] = {"dispersion": pytest.approx(9, abs=4)}
    assert {key: series[key] for key in series.keys() & {"standard_deviation", "dispersion"}} == spreads[likelihood]


def test_a_poisson_rate_is_the_mean_count_and_has_the_textbook_interval():
    model, counts = Model(horizon=40), np.random.default_rng(0).poisson(25, 40)
    model.flow(None, model.compartment("C", 10), total=model.parameter("rate", 1))
    model.fit("rate", min=0, max=100)
    totals = {"time": range(41), "cases": 10 + np.append(0, np.cumsum(counts))}
    model.observed("C", totals, likelihood="poisson", cumulative=True)
    result = policyopt.fit(model, progress=False)
    assert result.decisions["rate"] == pytest.approx(counts.mean(), rel=1e-6)
    assert result.tables["samples"].rate.std() == pytest.approx(np.sqrt(counts.mean() / 40), rel=0.15)


@pytest.mark.long
def test_a_fit_passes_through_a_ledger_a_root_and_an_eigenvalue():
    truth = policyopt.load("uk-do-nothing", {"horizon": 80, "parameters.infectivity": 2.9})
    observed = [{"expression": "sum(daily_deaths)", "source": record(truth, "daily_deaths")}]
    result = fitted(truth, {"infectivity": {"min": 1.5, "max": 4}}, observed, {"parameters.infectivity": 2})
    assert result.verified and result.decisions["infectivity"] == pytest.approx(2.9, rel=1e-4)


def test_the_jacobian_is_exact():
    model, times = seir(delay=3.5, shape="window", start="I >= 0.02", duration=10, level=0.5), np.arange(5.0, 90, 7)
    model.observed(fn.past(fn.today("beta * I"), 3), table(time=times, value=times))
    problem = policyopt.load(model, {"fit.parameters": RANGES})._definition
    series = [Series("", times, times, "least_squares", False, False, 0)]
    predictor, values = Predictor(problem, ["beta", "gamma"], series, 0), np.array([0.64, 0.19])
    ahead, behind = (predictor(values + way * np.eye(2))[0] for way in (1e-7, -1e-7))
    jacobian = predictor.with_jacobian(values, np.ones(2))[1][0]
    assert jacobian == pytest.approx((ahead - behind) / 2e-7, rel=1e-5, abs=1e-8)


@pytest.mark.long
def test_a_delay_is_fitted():
    model = seir(delay=3.7)
    ranges = {"latent": {"min": 1, "max": 8}, "beta": {"min": 0.1, "max": 2}}
    observed = [{"expression": name, "source": record(model, name)} for name in "EI"]
    result = fitted(model, ranges, observed, {"parameters.latent": 2, "parameters.beta": 0.4, "solver.starts": 1})
    assert result.verified and result.decisions == pytest.approx({"latent": 3.7, "beta": 0.6}, rel=1e-3)


def test_the_day_on_which_a_lockdown_began_is_fitted_with_its_strength():
    model = seir(shape="window", start="began", duration=30, level="strength")
    model.parameter("began", 27.3), model.parameter("strength", 0.6)
    ranges = {"began": {"min": 5, "max": 60}, "strength": {"min": 0.1, "max": 0.8}}
    wrong = {"parameters.began": 45, "parameters.strength": 0.2, "solver.starts": 2}
    result = fitted(model, ranges, [{"expression": "I", "source": record(model, "I")}], wrong)
    assert result.verified and result.decisions == pytest.approx({"began": 27.3, "strength": 0.6}, rel=1e-3)


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    model = seir()
    model.outcome("bill", model.parameter("price", 3) * "effort")
    observed = [
        {"expression": f"{model.parameter('a', 1)} * {model.parameter('b', 1)} * I", "source": record(model, "I")}
    ]
    ranges = {name: {"min": 0.1, "max": 5} for name in ("a", "b", "price", "beta")}
    (warning,) = fitted(model, ranges, observed).warnings
    assert warning["code"] == "undetermined-parameter" and "determine a or b or price:" in warning["message"]
    warnings = fitted(model, {"beta": {"min": 0.1, "max": 0.55}}, observed).warnings
    assert [warning["code"] for warning in warnings] == ["parameter-at-bound", "autocorrelated-residuals"]


@pytest.mark.parametrize(
    ("settings", "betas"),
    [
        ({"parameters.kappa": 0.2}, (0.647, 0.327, 0.103)),
        ({"parameters.kappa": 0.8}, (0.759, 0.430, 0.183)),
        ({"model.scheme": "continuous"}, (0.601, 0.384, 0.137)),
    ],
)
def test_poland_gives_the_betas_of_a_separate_implementation(settings, betas):
    result = policyopt.fit(policyopt.load("poland-fit", settings | {"fit.bootstrap": 0}), progress=False)
    assert result.verified
    assert result.objective <= 0.011 or "model.scheme" in settings  # that bound is for the paper's own scheme
    assert result.decisions == pytest.approx(dict(zip(["beta1", "beta2", "beta3"], betas, strict=True)), abs=1.5e-3)


@pytest.mark.long
def test_a_fit_s_folder_is_the_base_of_a_problem_to_solve(cli):
    status, output, _ = cli("fit", "poland-fit", "--out", "fit")
    summary = json.loads(Path("fit/summary.json").read_text())
    assert status == 0 and "from 200 bootstrap fits" in output and {"fit.png", "samples.csv"} <= set(summary["files"])
    assert summary["intervals"]["beta1"] == pytest.approx([0.611, 0.744], rel=0.1)
    assert policyopt.fit("fit", progress=False).decisions == pytest.approx(summary["decisions"], rel=1e-5)
    Path("plan.toml").write_text(
        """format = 1
        extends = "fit"
        horizon = 120
        parameters.traced = "effort * alpha"
        controls.effort = { min = 0, max = 1, normal = 0, every = 10 }
        costs = { tracing = "integral(effort**2)", cases = "confirmed / 1000" }
        """
    )
    result = policyopt.solve(policyopt.load("plan.toml", {"solver.starts": 8}), progress=False)
    assert result.status == "optimal" and result.problem.parameters["beta2"] == summary["decisions"]["beta2"]


def test_the_bootstrap_does_not_depend_on_the_workers():
    one, two = (
        policyopt.fit(policyopt.load("poland-fit", {"fit.bootstrap": 30, "solver.workers": count}), progress=False)
        for count in (1, 2)
    )
    assert one.tables["samples"].equals(two.tables["samples"]) and one.tables["samples"].alpha.std() > 5


@pytest.mark.parametrize(
    ("text", "keys", "ranges", "words"),
    [
        ("time,n\n1,2\n2,3", {}, RANGES, "too few points: 2 of the 2 rows"),
        ("time,n\n1,2\n2,3\n3,4\n4,5", {}, RANGES, "too few points: 4, where this fit needs 5"),
        ("time,n\n1,2\n1,3", {}, RANGES, "line 3: 1.0 is there twice"),
        ("time,n\n1,2\n2,many", {}, RANGES, 'line 3: column "n" must hold numbers'),
        ("date,n\n2020-01-01,2", {}, RANGES, "needs a start_date"),
        ("date,n\n01/02/2020,2", {}, RANGES, "cannot tell the day from the month"),
        ("time,a,b\n1,2,3", {}, RANGES, "choose from a, b"),
        ("time,n\n1,2\n2,-3\n3,4", {"likelihood": "poisson"}, RANGES, "line 3: a count cannot be negative"),
        ("time,n\n1,2\n2,3\n3,4", {"likelihood": "poison"}, RANGES, 'did you mean "poisson"'),
        ("time,n\n1,2\n2,3\n3,4", {}, {"bta": {"min": 0, "max": 1}}, 'did you mean "beta"'),
        ("time,n\n1,2\n2,3\n3,4", {}, {"gamma": {"min": -1, "max": 1}}, "gamma.min: .* must not be negative"),
        ("time,n\n1,2\n2,3\n3,4", {}, {"gamma": {"min": 1, "max": 1}}, "min must be below max"),
    ],
)
def test_bad_input_names_its_cause(text, keys, ranges, words):
    Path("data.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        fitted(seir(delay=3), ranges, [{"expression": "I", "source": "data.csv"} | keys])


def test_a_fit_s_trajectory_has_the_reproduction_number():
    result = fitted(seir(), RANGES, [{"expression": "I", "source": record(seir(), "I")}], WRONG)
    rows, found = result.trajectory, result.decisions
    expected = found["beta"] / found["gamma"] * rows.S
    assert rows.reproduction_number.tolist() == pytest.approx(expected.tolist(), rel=2e-3)


def test_a_fit_shows_its_progress_through_every_start(monkeypatch):
    shown = set()
    monkeypatch.setattr(Progress, "__call__", lambda _, stage, best=None, count="": shown.add((stage, count)))
    fitted(seir(), RANGES, [{"expression": "I", "source": record(seir(), "I")}], {"fit.bootstrap": 30})
    assert {("fitting", f"start {k} of 8") for k in range(1, 9)} | {("bootstrap", "30 of 30")} <= shown


def arrivals(rate, **parameters):
    model = Model(horizon=200)
    for name, value in parameters.items():
        model.parameter(name, value)
    model.flow(None, model.compartment("C", 1), total=rate)
    return model


def test_a_weekly_wave_is_fitted_with_exact_derivatives_on_the_usual_mesh(monkeypatch):
    """Its turning points move with its coefficients, but it is no pulse that a mesh must follow."""
    model = arrivals("50 * (1 + a * cos(2*pi*t/7) + b * sin(2*pi*t/7))", a=0.01, b=0.01)
    days = np.arange(1.0, 201)
    angles = 2 * np.pi * days / 7
    totals = 1 + 50 * (days + 7 / (2 * np.pi) * (0.3 * np.sin(angles) - 0.2 * (1 - np.cos(angles))))
    monkeypatch.setattr(Predictor, "restates", property(lambda self: bool(self._problem) and pytest.fail("restated")))
    ranges = {name: {"min": -0.5, "max": 0.5} for name in "ab"}
    result = fitted(model, ranges, [{"expression": "C", "source": table(time=days, n=totals)}])
    assert result.decisions == pytest.approx({"a": 0.3, "b": -0.2}, rel=1e-3)
    assert result.summary["method"]["steps"] <= 400


def test_only_the_time_of_a_brief_pulse_moves_the_mesh():
    model = arrivals("size * exp(-((t - day) / 0.05)**2) + other", size=100, day=60, other=1)
    trials = {"size": [[1.0], [500.0]], "day": [[20.0], [150.0]], "other": [[0.5], [5.0]]}
    trials = {name: np.array(rows) for name, rows in trials.items()}
    assert moving_pulses(policyopt.load(model)._definition, trials) == ["day"]
