"""Small problems whose answers are known on paper."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import policyopt
from policyopt import Model, fn

ROOT = Path(__file__).resolve().parent.parent
QUICK = {"solver.workers": 1, "solver.starts": 8}

CAP_FILE = """
format = 1
title = "Hold infections under a cap with the least effort"
horizon = 100

[parameters]
beta = 0.6
gamma = 0.2
cap = 0.075

[model]
compartments = { S = 0.9999, I = 0.0001, R = 0 }
infected = ["I"]
flows = [
  { from = "S", to = "I", rate = "(1 - u) * beta * I" },
  { from = "I", to = "R", rate = "gamma" },
]

[controls.u]
min = 0
max = 1
normal = 0

[costs]
effort = "integral(u)"

[constraints]
capacity = "I <= cap"
"""


def cap_problem(settings=None, unset=()):
    Path("cap.toml").write_text(CAP_FILE)
    return policyopt.load("cap.toml", QUICK | (settings or {}), unset=unset)


def cap_cost(cap, beta=0.6, gamma=0.2, seed=1e-4):
    """Miclo, Spiro and Weibull (2022)."""
    r0 = beta / gamma
    s = brentq(lambda s: 1 - cap + math.log(s / (1 - seed)) / r0 - s, 1 / r0, 1)
    return (r0 * s - 1 - math.log(r0 * s)) / (beta * cap)


def sir(horizon=100, people=1.0, seed=1e-4, beta=0.6, stages=1, **control):
    model = Model(horizon=horizon)
    S = model.compartment("S", people * (1 - seed))
    I = model.compartment("I", people * seed, stages=stages, infected=True)
    R = model.compartment("R")
    u = model.control("u", **({"min": 0, "max": 1, "normal": 0} | control))
    model.flow(S, I, rate=(1 - u) * model.parameter("beta", beta) * I / model.N)
    model.flow(I, R, rate=0.2)
    model.outcome("ever_infected", 1 - fn.final(S) / people)
    model.outcome("highest", fn.peak(I) / people)
    return model


def solved(problem, settings=None, unset=(), **keys):
    return policyopt.solve(policyopt.load(problem, QUICK | (settings or {}), unset=unset), progress=False, **keys)


def used_between(result, column="u", above=1e-6):
    """The first and last times at which a control is in use."""
    times, used = result.policy.time.to_numpy(), np.flatnonzero(result.policy[column] > above)
    return times[max(used[0] - 1, 0)], times[min(used[-1] + 1, len(times) - 1)]


def seir(horizon=150, delay=None, stages=1, **control):
    """The latent stay is a fixed delay if one is given, and otherwise has a mean of four days."""
    model = Model(horizon=horizon)
    S, E = model.compartment("S", 0.999), model.compartment("E", 0.001, infected=True, stages=stages)
    I, R = model.compartment("I", infected=True), model.compartment("R")
    u = model.control("u", **({"min": 0, "max": 0.8, "normal": 0} | control))
    model.flow(S, E, rate=(1 - u) * model.parameter("beta", 0.6) * I)
    model.flow(E, I, **({"rate": 0.25} if delay is None else {"delay": model.parameter("latent", delay)}))
    model.flow(I, R, rate=model.parameter("gamma", 0.2))
    model.outcome("ever_infected", 1 - fn.final(S))
    model.outcome("effort", fn.integral(u**2))
    return model


def one_level(y, settings=None):
    """One level is chosen for a day. The outcome x is that level, and y is any function of it."""
    model = Model(horizon=1)
    u = model.control("u", min=0, max=1, normal=0, every=1, between="constant")
    model.flow(None, model.compartment("X", 1), total=u)
    model.outcome("x", fn.final("X") - 1)
    model.outcome("y", y)
    return policyopt.load(model, QUICK | (settings or {}))


def table(**columns):
    return pd.DataFrame(columns)


def assert_adjoint_is_right(program, x, random, weight=1.0):
    """A program's gradient and Jacobian agree with central differences, though other points have been run since."""
    weights, direction = random.uniform(0, weight, program.rows), random.normal(size=len(x))
    at, low, high = (program.evaluate(x + step * direction, 0.05) for step in (0, -1e-7, 1e-7))
    of_rows = (high.excess - low.excess) / 2e-7
    difference = (high.point.objective - low.point.objective) / 2e-7 + weights @ of_rows
    assert at.gradient(1.0, weights) @ direction == pytest.approx(difference, rel=1e-5)
    rows = np.flatnonzero(at.excess != -1)[:: 1 + program.rows // 11]
    noise = 1e-6 * (np.abs(of_rows).max(initial=0) + np.abs(at.excess).max(initial=0))
    assert at.jacobian(rows) @ direction == pytest.approx(of_rows[rows], rel=1e-5, abs=noise)
