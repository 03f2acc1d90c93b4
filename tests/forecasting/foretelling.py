"""Small problems whose posteriors are known on paper."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from scipy import stats

import policyopt

INTERVAL = [0.05, 0.5, 0.95]
SEEN = [0.4, 0.5, 1.3, 1.6, 2.5, 2.9, 3.0, 3.6, 3.4, 3.1, 3.3, 2.8]
DRIFT = {"sd": 0.2, "every": 2, "reverts": 10}
WALK = {
    "horizon": 16,
    "parameters": {"r": 1},
    "model": {
        "compartments": {"X": 1},
        "flows": [{"from": "X", "rate": 0.1}],
        "states": {"y": {"start": 0, "change": "log(r) - u"}},
    },
    "controls": {"u": {"min": 0, "max": 1, "normal": 0}},
    "constraints": {"cap": "y <= 4"},
    "uncertainty": {"r": {"lognormal": [1, 0.5], "drift": DRIFT}},
    "observed": {"seen": {"expression": "y", "source": "rows.csv", "sd": 0.3}},
}
"""y is linear in the steps of log r, so its posterior is normal."""
STEADY = {
    "horizon": 60,
    "start_date": "2024-01-07",
    "parameters": {"rate": 20},
    "model": {"compartments": {"C": 1}, "flows": [{"to": "C", "total": "rate"}]},
    "uncertainty": {"rate": {"gamma": [2, 10]}},
    "observed": {"cases": {"expression": "inflow(C)", "source": "rows.csv", "summed": True, "likelihood": "poisson"}},
}
"""Counts at one rate, whose gamma prior is conjugate."""
SIR = {
    "horizon": 70,
    "parameters": {"R0": 1.5},
    "model": {
        "compartments": {"S": 99_900, "I": 100, "R": 0},
        "infected": ["I"],
        "flows": [{"from": "S", "to": "I", "rate": "(1 - u) * R0 / 5 * I / N"}, {"from": "I", "to": "R", "rate": 0.2}],
    },
    "controls": {"u": {"min": 0, "max": 0.8, "normal": 0, "every": 7, "between": "constant"}},
    "costs": {"effort": "integral(u**2)"},
    "constraints": {"cap": "I <= 3000"},
    "uncertainty": {"R0": {"lognormal": [1.5, 0.15], "drift": {"sd": 0.1, "every": 7}}},
    "observed": {
        "cases": {
            "expression": "0.5 * outflow(S)",
            "source": "rows.csv",
            "summed": True,
            "likelihood": "negative_binomial",
        }
    },
    "solver": {"starts": 4},
}


def written(base, rows, series=None, **tables):
    """A problem file with these tables in place of the base's, and these keys in its series. It reads `rows.csv`."""
    rows = rows if isinstance(rows, dict) else {"time": np.arange(1, len(rows) + 1), "value": rows}
    pd.DataFrame(rows).to_csv("rows.csv", index=False)
    document = {"format": 1} | base | tables
    keys = {name: own | (series or {}) for name, own in document["observed"].items()}
    document["observed"] = {name: {k: v for k, v in own.items() if v is not None} for name, own in keys.items()}
    Path("problem.toml").write_text(tomli_w.dumps(document))
    return "problem.toml"


def forecast(problem, today, **keys):
    return policyopt.forecast(problem, today, progress=False, **keys)


def quantiles(result, target, time, levels=INTERVAL, scenario="no change"):
    table = result.tables["forecast"]
    own = table[(table.target == target) & (table.time == time) & (table.scenario_id == scenario)]
    return own.value[own.output_type_id.isin(levels)].to_numpy()


def posterior_interval(result, name):
    return np.array([result.summary["belief"][name][key] for key in ("low", "median", "high")])


def walk_covariance(times, sd=0.2, reverts=10):
    """The covariance of the walk's y at some times, before any data."""
    starts = np.arange(0, max(times), 2)
    time_in = np.clip(np.asarray(times)[:, None] - starts, 0, 2)
    age = np.subtract.outer(starts, starts)
    effects = np.where(age >= 0, sd * np.exp(-np.abs(age) / reverts), 0)
    effects[:, 0] = 0.5  # the drawn value's own, which never reverts
    return time_in @ effects @ effects.T @ time_in.T


def walk_posterior(time, noise=0.3, seen=SEEN, **drift):
    """The mean and variance of y at a time, given the rows; and the density of those rows."""
    joint = walk_covariance([*range(1, len(seen) + 1), time], **drift)
    of_rows = joint[:-1, :-1] + noise**2 * np.eye(len(seen))
    weights = np.linalg.solve(of_rows, joint[-1, :-1])
    return weights @ seen, joint[-1, -1] - weights @ joint[-1, :-1], stats.multivariate_normal(cov=of_rows).pdf(seen)


def grid_interval(grid, density):
    mass = np.cumsum(density) - density / 2
    return np.interp(INTERVAL, mass / density.sum(), grid)


def assert_near(found, right, share):
    """Within a share of the width of the right 90% interval."""
    assert found == pytest.approx(right, abs=share * (right[-1] - right[0]))
