"""`bands.csv` has whole units of time, and at each of them the value that the trajectory would have."""

import numpy as np
import pytest

import policyopt
from policyopt import Model, fn


def decay(horizon, **keys):
    model = Model(horizon=horizon, **keys)
    model.flow(model.compartment("X", 200), model.compartment("Y"), rate=model.parameter("r", 1) / horizon)
    return model


def bands_of(model, samples=64):
    problem = policyopt.load(model, {"uncertainty.r.uniform": [0.5, 1.5]})
    result = policyopt.stress(problem, samples=samples, progress=False)
    return result.tables["bands"], result.tables["samples"].r.to_numpy()


@pytest.mark.parametrize(
    ("horizon", "unit", "times"),
    [
        (455, "day", np.arange(456)),
        (30.5, "day", np.arange(31)),
        (7, "day", np.arange(8)),
        (52, "week", np.arange(53)),
        (1, "year", np.arange(201) / 200),
        (0.5, "day", np.arange(251) / 500),
        (15_000, "day", np.arange(0, 15_001, 5)),
    ],
)
def test_the_bands_of_samples_and_of_runs_are_at_round_times(horizon, unit, times):
    model = decay(horizon, time_unit=unit)
    bands, rates = bands_of(model)
    assert bands.time.tolist() == times.tolist()
    curves = 200 * np.exp(-np.outer(rates, times) / horizon)
    assert bands["X.q25"].to_numpy() == pytest.approx(np.quantile(curves, 0.25, axis=0), rel=1e-6)
    if horizon < 1_000:
        assert policyopt.simulate(model, runs=4, progress=False).tables["bands"].time.tolist() == times.tolist()


@pytest.mark.parametrize("delayed", [False, True])
def test_the_median_of_three_samples_is_the_middle_one_s_trajectory_through_an_event_and_a_ledger(delayed):
    model = decay(20, start_date="2021-03-01")
    model.flow("X", "Y", share=0.5, at=6)
    model.plot("daily", model.observable("moved", fn.today("Y")))
    if delayed:  # which the simulator runs, in place of the compiled step
        model.flow(model.compartment("Z", 1), None, delay="2 + r")
    bands, rates = bands_of(model, samples=3)
    trajectory = policyopt.simulate(policyopt.load(model, {"parameters.r": np.median(rates)})).trajectory
    assert bands.date.tolist() == trajectory.date.tolist()
    for name in ("X", "moved"):
        assert bands[f"{name}.q50"].tolist() == pytest.approx(trajectory[name].tolist(), rel=1e-6)
