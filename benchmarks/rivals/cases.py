"""The problems as the peers see them, and the re-simulation that judges their answers.

Each is stated once in NumPy. Arrays of symbols pass through it too, so every peer gets the very same equations.
"""

import json
import math
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp


class Case:
    """x is the state, u the controls, which are constant on each of n steps, and v any decisions that never change."""

    horizon: float
    start: np.ndarray
    u_bounds = v_bounds = np.empty((0, 2))
    infected = (1,)  # the states that grow exponentially
    stay = 0  # where it is not 0, the last state may rise by at most 1 in so long

    def phases(self, n):
        return np.zeros(n)

    def limits(self, x, v):
        """What must stay at or under 0 at all times."""
        return []

    def simulate(self, u, v, samples=1, rtol=1e-8):
        """The states at so many times in each step, and at the start."""
        edges, rows, phases = np.linspace(0, self.horizon, len(u) + 1), [self.start[None]], self.phases(len(u))
        changes = np.flatnonzero(np.diff(np.column_stack([u, phases]), axis=0).any(axis=1)) + 1
        for first, last in pairwise([0, *changes, len(u)]):
            times = np.linspace(edges[first], edges[last], (last - first) * samples + 1)
            arguments = {"t_eval": times[1:], "args": (u[first], v, phases[first], np.exp), "rtol": rtol}
            rows.append(solve_ivp(self.rates, times[[0, -1]], rows[-1][-1], atol=1e-6 * rtol, **arguments).y.T)
        return np.vstack(rows)

    def guess(self, n, samples):
        """A mild policy and its run, with the size of each state."""
        u, v = np.tile(self.mild(), (n, 1)), self.v_bounds.mean(axis=1)
        x = self.simulate(u, v, samples, 1e-5)
        return u, v, np.maximum(x, 0), np.abs(x).max(axis=0)

    def mild(self):
        return self.u_bounds @ [0.8, 0.2]

    def schedule(self, u, v):
        """The days on which a policy changes, from first to last, and its levels between them."""
        return np.linspace(0, self.horizon, len(u) + 1), u

    def judge(self, u, v, rtol=1e-8):
        """The objective, and the share by which a limit is broken."""
        x = self.simulate(u, v, max(4000 // len(u), 4), rtol)
        return self.objective(x[-1], v), max(np.max(self.limits(x.T, v), initial=0), 0)


class Free(Case):
    """SIR, with the effort so far as a third state."""

    def __init__(self, horizon, beta, gamma, seed, cap=None, budget=None):
        self.horizon, self.beta, self.gamma, self.cap, self.budget = horizon, beta, gamma, cap, budget
        self.start, self.u_bounds = np.array([1 - seed, seed, 0]), np.array([[0, 1 if cap else 0.5]])

    def rates(self, t, x, u, v, phase, exp):
        new = (1 - u[0]) * self.beta * x[0] * x[1]
        return [-new, new - self.gamma * x[1], u[0]]

    def limits(self, x, v):
        return [x[1] / self.cap - 1] if self.cap else [x[2] / self.budget - 1]

    def objective(self, x, v):
        return x[2] if self.cap else self.start[0] - x[0]


class Window(Case):
    """Time is stretched: before, during and after the measure each take 1. v is its start, its level and the peak."""

    horizon, start, v_bounds = 3, np.array([1 - 1e-6, 1e-6]), np.array([[0, 160], [0, 1], [0, 0.6]])

    def __init__(self, days, duration):
        self.days, self.duration = days, duration

    def phases(self, n):
        return np.arange(n) // (n // 3) - 1.0

    def rates(self, t, x, u, v, phase, exp):
        before, during, after = phase * (phase - 1) / 2, 1 - phase**2, phase * (phase + 1) / 2
        length = before * v[0] + during * self.duration + after * (self.days - self.duration - v[0])
        new = (1 - during * v[1]) * 3 / 14 * x[0] * x[1]
        return [-length * new, length * (new - x[1] / 14)]

    def limits(self, x, v):
        return [x[1] - v[2]]

    def objective(self, x, v):
        return v[2]

    def schedule(self, u, v):
        return np.array([0, v[0], v[0] + self.duration, self.days]), np.array([[0], [v[1]], [0]])

    def judge(self, u, v, rtol=1e-8):
        return self.simulate(u, v, max(24_000 // len(u), 4), rtol)[:, 1].max(), 0.0


class UkExit(Case):
    """In millions of people and billions of pounds. The chains of the symptomatic and the rest are lumped, exactly.

    The states are S, that chain by band, a chain each for the first cases and the imports, the cost, and the need for
    critical care so far, in units of the beds. Within the limit nobody is turned away.
    """

    horizon, stay, out = 900, 20, 60 / 112
    infected = range(9, 90)

    def __init__(self, inputs):
        vars(self).update({name: np.array(value) for name, value in json.loads(inputs).items()})
        self.u_bounds = np.column_stack([[0.05] * 2 + [0.1] * 4 + [0.05] * 3 + [0.2], np.ones(10)])
        self.start = np.concatenate([self.people - self.first_cases / 1e6, np.zeros(81), [1], np.zeros(19)])
        over = [self.housed[k:].sum() / self.housed.sum() for k in range(1, 6)]
        self.series = [sum(over[n:]) / math.factorial(n) for n in range(5)]

    def mild(self):
        return self.u_bounds @ [0.2, 0.8]

    def rates(self, t, x, u, v, phase, exp):
        S, chains, p = x[:9], x[9:108].reshape(11, 9), self.p.item()
        out, tau, beta = u[:9] * self.out, self.tau.item(), self.beta.item()
        met = self.home @ (1 - out)
        attempts = beta * tau * (1 - out) * met
        at_home = self.series[0] - exp(-attempts) * sum(a * attempts**n for n, a in enumerate(self.series))
        seeds = np.column_stack([self.first_cases, self.imports * self.people / self.people.sum()]) / 1e6
        mixers = (1 - p + p * self.delta.item()) * chains[:9].sum(axis=1) + seeds @ chains[9:].sum(axis=1)
        outside = (mixers * out * beta * u[9:]) @ self.outside * out
        new = S * (outside + (mixers * at_home / tau / met) @ self.home * (1 - out)) / self.people
        leaving = chains * (9 / tau)
        entering = np.column_stack([np.append(new, [0, 1]), leaving[:, :-1]])
        need = leaving[:9, -1] * p * self.hospital_share * self.critical_share
        cost = (self.people * self.lockdown_weight * (1 - u[:9])).sum() * t * 2 / 365**2
        cost += (1 - u[9]) * float(self.distancing_weight * self.people.sum()) / 365
        cost += (need * (1 - self.critical_survival) * self.years_left).sum()
        change = (leaving[:9, -1] + seeds @ leaving[9:, -1]) * self.epsilon.item() - new
        totals = [cost * (self.year_price.item() / 1e3), need.sum() * (1e6 / self.beds.item())]
        return [*change, *(entering - leaving).ravel(), *totals]

    def objective(self, x, v):
        return x[-2]

    def judge(self, u, v, rtol=1e-8):
        x = self.simulate(u, v, self.horizon // len(u), rtol)
        return x[-1, -2], max((x[self.stay :, -1] - x[: -self.stay, -1]).max() - 1, 0)


CASES = {
    "sir-cap": lambda: Free(100, 0.6, 0.2, 1e-4, cap=0.075),
    "sir-cap-fast": lambda: Free(50, 1, 0.3, 0.01, cap=0.2),
    "sir-budget": lambda: Free(100, 0.5, 0.25, 0.01, budget=10),
    "sir-peak": lambda: Window(400, 27.651685393),
    "sir-peak-long": lambda: Window(600, 90),
    "uk-exit": lambda: UkExit(Path("uk.json").read_text()),
}
