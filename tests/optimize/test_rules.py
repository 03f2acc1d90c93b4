"""Windows that start on a condition, and the daily scheme: each in the simulator and in the optimiser."""

import math

import numpy as np
import pytest
from examples import seir, sir, solved, table
from scipy.optimize import brentq, minimize_scalar

import policyopt
from policyopt import InputError, Model, fn


def growth(start, **keys):
    model = Model(horizon=30)
    X, u = model.compartment("X", 1), model.control("u", min=0, max=1, normal=0, shape="window", start=start, **keys)
    model.flow(None, X, total=0.2 * (1 - u) * X)
    model.outcome("last", fn.final(X))
    return model


@pytest.mark.parametrize(
    ("condition", "time"),
    [
        ("X >= 3", math.log(3) / 0.2),
        ("3 < X", math.log(3) / 0.2),
        ("X >= 0.5", 0),
        ("today(X) >= 3", 6),
        ("t >= 7.5", 7.5),
    ],
)
def test_a_window_starts_when_its_condition_is_first_met_and_only_then(condition, time):
    result = policyopt.simulate(growth(condition, duration=4, level=1))
    used = result.policy.time[result.policy.u == 1]
    assert list(used) == pytest.approx([time, time + 4], abs=1e-8)
    assert result.outcomes["last"] == pytest.approx(math.exp(0.2 * 26), rel=1e-8)


def test_a_condition_that_is_never_met_changes_nothing():
    assert policyopt.simulate(growth("X >= 1e9", level=1)).outcomes["last"] == pytest.approx(math.exp(6), rel=1e-8)


def test_the_level_of_a_conditional_window_is_optimised_and_its_rule_is_kept():
    def model(level):
        return sir(horizon=200, shape="window", start="I >= 0.05", duration=25, level=level)

    result = solved(model({"min": 0, "max": 1}), {"minimize": "highest"})
    scan = minimize_scalar(lambda u: policyopt.simulate(model(u)).outcomes["highest"], bounds=(0, 1), method="bounded")
    assert result.status == "optimal" and result.objective == pytest.approx(scan.fun, rel=1e-3)

    folder, slower = result.save("out"), policyopt.load(model(0), {"parameters.beta": 0.4})
    kept, fixed = (policyopt.simulate(slower, policy).policy for policy in (folder, folder / "policy.csv"))
    start = kept.time[kept.u > 0].iloc[0]
    assert kept.equals(policyopt.simulate(slower, result).policy) and fixed.equals(result.policy)
    assert np.interp(start, *policyopt.simulate(slower).trajectory[["time", "I"]].T.values) == pytest.approx(
        0.05, rel=0.01
    )


def test_the_daily_scheme_is_forward_euler_with_its_delay():
    result = policyopt.simulate(
        policyopt.load(seir(horizon=60, delay=4), {"model.scheme": "daily"}), table(time=[0], u=[0.25])
    )
    s, i, new = 0.999, 0.0, []
    for day in range(60):
        i += 0.001 * (day == 4)
        new.append(0.75 * 0.6 * s * i)
        s, i = s - new[-1], 0.8 * i + (new[day - 4] if day >= 4 else 0)
    assert [result.trajectory.S.iloc[-1], result.trajectory.I.iloc[-1]] == pytest.approx([s, i], rel=1e-10)


def test_the_optimiser_follows_the_daily_scheme_too():
    model = seir(horizon=80, delay=4, every=80, between="constant")
    model.minimize("effort")
    model.constraint("few", "ever_infected <= 0.3")
    problem = policyopt.load(model, {"model.scheme": "daily"})
    level = brentq(
        lambda u: policyopt.simulate(problem, table(time=[0], u=[u])).outcomes["ever_infected"] - 0.3, 0, 0.8
    )
    result = solved(problem)
    assert result.status == "optimal" and result.policy.u.iloc[0] == pytest.approx(level, rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"controls.u.start": "Y >= 3"}, 'controls.u.start: unknown name "Y"'),
        ({"controls.u.start": "2 >= 3"}, "something that changes over time"),
        ({"controls.u.count": 2}, "on a condition opens only once"),
        ({"solver.form": "full"}, "does not support feedback rules"),
        ({"model.scheme": "euler"}, "choose from continuous, daily"),
    ],
)
def test_bad_input_names_its_cause(settings, words):
    with pytest.raises(InputError, match=words):
        solved(growth("X >= 3", level={"min": 0, "max": 1}), settings | {"minimize": "last"})
