"""Each value of a table over time is fitted, and the fitted table goes on into other commands."""

from pathlib import Path

import numpy as np
import pytest
from examples import QUICK, table

import policyopt
from policyopt import InputError, Model, fn

DAYS = np.arange(1, 29)
STEPS = {"time": [0, 10, 20], "value": [5, 5, 5], "between": "constant"}


def arrivals(rate, counts, likelihood="poisson"):
    """People arrive at the `rate`, and each day's are counted."""
    model = Model(horizon=28, start_date="2021-03-01")
    u = model.control("u", min=0, max=1, normal=0, every=28, between="constant")
    model.flow(None, model.compartment("C", 1), total=model.parameter("rate", rate) * (1 - u))
    model.outcome("arrived", fn.final("C") - 1)
    model.cost("all", "arrived + 100 * integral(u**2)")
    model.fit("rate", min=1, max=200)
    rows = {"time": DAYS[: len(counts)].tolist(), "n": list(counts)}
    model.observed("rate + 0 * sum(C)", rows, summed=True, likelihood=likelihood)
    return model


def fitted(model, settings=None):
    return policyopt.fit(policyopt.load(model, {"fit.bootstrap": 0} | (settings or {})), progress=False)


def counts_of(means):
    return np.random.default_rng(0).poisson(means)


def test_steps_are_the_mean_counts_with_the_textbook_intervals():
    counts = counts_of(np.repeat([20, 80, 40], [10, 10, 8]))
    result = policyopt.fit(arrivals(STEPS, counts), progress=False)
    parts = np.split(counts, [10, 20])
    means = [part.mean() for part in parts]
    assert result.decisions == pytest.approx(dict(zip(["rate[t=0]", "rate[t=10]", "rate[t=20]"], means, strict=True)))
    curves = result.tables["curves"]
    assert curves.time.tolist() == [0, 10, 20] and curves.fitted.tolist() == pytest.approx(means)
    widths = [2 * 1.96 * np.sqrt(part.mean() / len(part)) for part in parts]
    assert (curves.high - curves.low).tolist() == pytest.approx(widths, rel=0.2)
    assert result.verified and result.warnings == [] and (result.save("kept") / "curves.png").exists()


def test_a_fitted_table_is_saved_solved_stressed_compared_and_fitted_again():
    counts = counts_of(np.repeat([20, 80, 40], [10, 10, 8]))
    fit = policyopt.fit(arrivals(STEPS, counts), progress=False)
    fit.save("fit")
    solved = policyopt.solve(policyopt.load("fit", QUICK), progress=False)
    assert solved.verified and solved.policy.u.iloc[0] == pytest.approx(counts.sum() / (2 * 100 * 28), rel=1e-3)
    drawn = policyopt.load("fit", {"uncertainty.rate.samples": "fit"})
    stressed = policyopt.stress(drawn, samples=256, progress=False)
    rows = stressed.tables["samples"]
    totals = 10 * rows.rate_at_0 + 10 * rows.rate_at_10 + 8 * rows.rate_at_20
    assert rows["outcomes.arrived"].tolist() == pytest.approx(totals.tolist())
    assert totals.std() == pytest.approx(np.sqrt(counts.sum()), rel=0.15)
    refits = fit.tables["samples"]
    assert set(zip(rows.rate_at_0, rows.rate_at_20, strict=True)) <= set(
        zip(refits["rate[t=0]"], refits["rate[t=20]"], strict=True)
    )
    assert policyopt.stress(stressed.save("stress"), samples=256, progress=False).objective == stressed.objective
    assert "does best" in str(policyopt.compare([solved.save("solve"), "fit"]))
    assert fitted(drawn).decisions == pytest.approx(fit.decisions)


def test_straight_pieces_and_a_jump_are_recovered():
    middles = DAYS - 0.5
    means = np.where(middles < 14, np.interp(middles, [0, 14], [10, 66]), np.interp(middles, [14, 28], [30, 16]))
    result = fitted(arrivals({"time": [0, 14, 14, 28], "value": [5] * 4}, means, "least_squares"))
    assert result.decisions == pytest.approx({"rate[t=0]": 10, "rate[t=14-]": 66, "rate[t=14]": 30, "rate[t=28]": 16})


def test_a_table_that_repeats_has_one_value_for_each_entry_of_its_period():
    weekend = (DAYS - 1) % 7 >= 5
    counts = counts_of(np.where(weekend, 15, 60))
    result = fitted(arrivals({"time": [0, 5], "value": [5, 5], "between": "constant", "repeat": 7}, counts))
    assert result.decisions == pytest.approx(
        {"rate[t=0]": counts[~weekend].mean(), "rate[t=5]": counts[weekend].mean()}
    )
    assert policyopt.simulate(result.save("kept")).outcomes["arrived"] == pytest.approx(counts.sum())


def test_a_table_from_a_file_is_fitted_at_its_dates():
    Path("rate.csv").write_text("date,level\n2021-03-01,5\n2021-03-15,5\n")
    counts = counts_of(np.repeat([20, 80], 14))
    result = fitted(arrivals({"file": "rate.csv", "column": "level", "between": "constant"}, counts))
    assert result.decisions == pytest.approx({"rate[t=0]": counts[:14].mean(), "rate[t=14]": counts[14:].mean()})
    assert result.warnings == []
    assert policyopt.simulate(result.save("kept")).outcomes["arrived"] == pytest.approx(counts.sum())


def test_a_table_by_band_is_fitted_band_by_band():
    model = Model(horizon=28)
    model.population([1, 2], [0, 65])
    rate = model.parameter("rate", {"time": [0, 14], "value": [[1, 1], [1, 1]], "between": "constant"})
    model.flow(None, model.compartment("C", 1), total=rate)
    model.fit(rate, min=0, max=[50, 100])
    early, late = np.minimum(DAYS, 14), np.maximum(DAYS - 14, 0)
    model.observed("C", table(time=DAYS, **{"0-64": 1 + 3 * early + 7 * late, "65+": 1 + 60 * early + 2 * late}))
    result = fitted(model)
    curves = result.tables["curves"]
    assert curves.parameter.tolist() == ["rate[0-64]"] * 2 + ["rate[65+]"] * 2
    assert curves.fitted.tolist() == pytest.approx([3, 7, 60, 2], rel=1e-5)
    assert result.decisions["rate[t=0][65+]"] == pytest.approx(60, rel=1e-5)
    assert policyopt.simulate(result.save("kept")).trajectory["C[65+]"].iloc[-1] == pytest.approx(869, rel=1e-5)


def test_a_value_after_the_last_observation_stays_as_stated_and_has_its_whole_range():
    result = fitted(arrivals(STEPS, counts_of(np.repeat([20, 80], [10, 8]))), {"fit.bootstrap": 20})
    assert result.decisions["rate[t=20]"] == pytest.approx(5) and result.summary["intervals"]["rate[t=20]"] == [1, 200]
    (warning,) = result.warnings
    assert warning["code"] == "undetermined-parameter" and "No observation depends on rate[t=20]." in warning["message"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"parameters.a": 3, "parameters.rate.value": ["a", "a", 5]}, 'rate: its table holds the expression "a"'),
        ({"parameters.rate": "5 + t"}, "rate: is a matrix, or a formula that changes over time"),
        ({"parameters.rate": {"time": list(range(101)), "value": [5] * 101}}, "1 to 100 numbers to fit.* got 101"),
        (
            {"parameters.rate": {"time": list(range(27)), "value": [5] * 27}},
            "too few points: 28, where this fit needs 29",
        ),
        ({"limits.rate.max": 100}, "rate.max: the problem does not allow this end"),
        ({"outcomes.rate_at_10": "final(C)"}, "needs the name rate_at_10"),
        ({"uncertainty.rate.uniform": [1, 2]}, "uncertainty.rate: is a table over time, so it needs `samples`"),
        ({"uncertainty.rate.samples": "draws.csv"}, r"needs the columns rate\[t=0\], rate\[t=10\], rate\[t=20\]"),
    ],
)
def test_what_cannot_be_fitted_or_drawn_is_refused_with_the_reason(settings, words):
    Path("draws.csv").write_text("rate[t=0],rate[t=10]\n1,2\n3,4\n")
    with pytest.raises(InputError, match=words):
        fitted(arrivals(STEPS, counts_of(np.full(28, 20))), settings)
