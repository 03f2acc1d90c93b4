"""Delays, tables over time, dates, and starts in mid-epidemic."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import seir, sir, table
from scipy.optimize import brentq

import policyopt
from policyopt import InputError, Model, fn


def test_everyone_leaves_a_delay_exactly_that_long_after_entering():
    model = Model(horizon=12)
    A, B, C = model.compartment("A", 5), model.compartment("B"), model.compartment("C")
    model.flow(None, A, total=2 * model.t)
    model.flow(A, B, delay=2.5)
    model.flow(B, C, delay=3.25)
    path = policyopt.simulate(model).trajectory

    def entered(ago):
        return np.where(path.time >= ago, 5 + (path.time - ago) ** 2, 0)

    expected = [entered(0) - entered(2.5), entered(2.5) - entered(5.75), entered(5.75)]
    assert pytest.approx(np.array(expected), abs=1e-6) == path[["A", "B", "C"]].to_numpy().T


def test_an_epidemic_with_a_fixed_latency_grows_at_the_known_rate():
    path = policyopt.simulate(policyopt.load(seir(delay=4, horizon=100), {"model.compartments.E": 1e-16})).trajectory
    growth = brentq(lambda r: 0.6 * 0.999 * np.exp(-4 * r) - 0.2 - r, 0, 1)
    assert np.log(path.I[100] / path.I[99]) == pytest.approx(growth, rel=1e-6)


def test_a_table_over_time_is_read_inline_or_from_a_file_and_is_saved():
    Path("rates.csv").write_text("time,leaving\n0,0.1\n4,0.3\n4,0\n6,0.2\n")
    inline = {"time": [0, 4, 4, 6], "value": [0.1, 0.3, 0, "2 / 10"]}
    for stated, area in [(inline, 1.8), ({"file": "rates.csv"}, 1.8), (inline | {"between": "constant"}, 1.2)]:
        model = Model(horizon=10)
        model.flow(model.compartment("X", 1), None, rate=model.parameter("leaving", stated))
        model.outcome("left", fn.final("X"))
        saved = policyopt.simulate(model).save("out")
        assert policyopt.simulate(saved).outcomes["left"] == pytest.approx(np.exp(-area), rel=1e-8)


def test_a_start_date_adds_calendar_dates():
    window = sir(horizon=10, shape="window", start=2, duration=3, level=0.5)
    result = policyopt.simulate(policyopt.load(window, {"start_date": "2024-02-20", "time_unit": "weeks"}))
    folder = result.save("out")
    assert pd.read_csv(folder / "policy.csv").date.tolist()[1] == "2024-03-05"
    assert json.loads((folder / "summary.json").read_text())["start_date"] == "2024-02-20"
    assert "in weeks 2 to 5 (5 Mar 2024 to 26 Mar 2024)" in str(result)
    assert policyopt.simulate(folder, folder).outcomes == result.outcomes


@pytest.mark.parametrize("keys", [{"stages": 3}, {"delay": 6.5}])
def test_a_run_continued_from_a_result_is_the_rest_of_that_run(keys):
    whole = policyopt.simulate(seir(horizon=200, **keys), table(time=[0, 30, 30], u=[0.3, 0.3, 0]))
    settings = {"start.result": whole.save("whole"), "start.time": 40, "horizon": 160}
    rest = policyopt.simulate(policyopt.load(seir(**keys), settings))
    names = ["S", "E", "I", "R"]
    assert rest.trajectory[names].to_numpy() == pytest.approx(whole.trajectory[names].to_numpy()[40:], abs=1e-6)
    rest.save("rest")
    shutil.rmtree("whole")
    assert policyopt.simulate("rest").outcomes == pytest.approx(rest.outcomes)


def test_a_continued_run_remembers_who_is_in_a_bed():
    whole = policyopt.simulate("uk-do-nothing")
    settings = {"start.result": whole.save("whole"), "start.time": 70, "horizon": 130}
    rest = policyopt.simulate(policyopt.load("uk-do-nothing", settings)).trajectory
    for name in ("daily_deaths", "bed_demand", "I"):
        assert rest[name].to_numpy()[1:] == pytest.approx(whole.trajectory[name].to_numpy()[71:], rel=1e-6, abs=1e-4)


def test_given_infected_and_immune_start_on_the_epidemic_s_own_growth():
    problem = policyopt.load(seir(stages=3), {"start.infected": 1e-6, "start.immune": 0.2})
    path = policyopt.simulate(problem).trajectory
    assert (path.E[0] + path.I[0], path.R[0], path.S[0]) == pytest.approx((1e-6, 0.2, 0.8 - 1e-6))
    assert path.I[1] / path.I[0] == pytest.approx(path.I[21] / path.I[20], rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"start.infected": 0.6, "start.immune": 0.6}, "outnumber"),
        ({"start.infected": -1}, "start.infected: must be at least 0"),
        ({"start.infectd": 1}, 'did you mean "infected"'),
        ({"start.result": "nowhere/at-all", "start.time": 1}, "start.result: there is no file"),
        ({"start_date": "soon"}, "start_date: must be a date"),
        ({"parameters.latent": 0}, "delay: must be above 0"),
        ({"parameters.beta": {"time": [0, 5, 3], "value": [1, 2, 3]}}, "beta.time: must start at 0 and rise"),
        ({"model.stages.E": 2}, "either stages or a delay"),
    ],
)
def test_a_mistake_about_time_is_named(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        policyopt.load(seir(delay=4), settings)
