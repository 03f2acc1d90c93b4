"""Small problems whose answers are known on paper."""

import math
from pathlib import Path

import pandas as pd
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


def table(**columns):
    return pd.DataFrame(columns)
