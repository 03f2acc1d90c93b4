"""The rival of re-planning: a trigger that has the planner's own counts, and acts at its reviews.

The towns are written out again in NumPy, so that a rule can be tuned on thousands of truths at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import differential_evolution

PEOPLE, BEDS, WEEKS, DELAY, DISPERSION, STRONGEST = 1e6, 400, 20, 2, 30, 0.7


@dataclass(frozen=True)
class Trigger:
    """It watches the mean of the latest `days` of counts. `off` may be above `on`, which lifts measures early."""

    on: float
    off: float
    level: float
    days: int


@dataclass(frozen=True)
class Towns:
    """Each array has a column for each truth."""

    first: np.ndarray
    weekly: np.ndarray  # the reproduction number in each week, with no measures
    stages: tuple[int, int, int] = (1, 1, 1)  # of E, I and P
    arrives: np.ndarray | float = np.inf  # the variant

    def under(self, rule: Trigger, steps_a_day: int = 2) -> tuple[np.ndarray, np.ndarray]:
        """The level in each week, and the most beds in use."""
        random = np.random.default_rng(0)
        state = np.zeros((sum(self.stages) + 3, len(self.first)))  # S, the stages, H, and all admissions so far
        state[0] = PEOPLE - 2 * self.first
        state[[1, 1 + self.stages[0]]] = self.first
        is_on = np.zeros(len(self.first), dtype=bool)
        counts, levels, peak = [], [], 0.0
        for day in range(7 * WEEKS):
            if day % 7 == 0:
                if day:
                    seen = np.mean(counts[: day - DELAY][-rule.days :], axis=0)
                    is_on = seen > np.where(is_on, rule.off, rule.on)
                levels.append(rule.level * is_on)
            before = state[-1]
            for step in range(steps_a_day):
                variant = np.where(day + (step + 0.5) / steps_a_day < self.arrives, 1, 1.5)
                state = self._stepped(state, (1 - levels[-1]) * self.weekly[day // 7] * variant, 1 / steps_a_day)
                peak = np.maximum(peak, state[-2])
            scatter = random.gamma(DISPERSION, 1 / DISPERSION, len(before))
            counts.append(np.random.default_rng([1, day]).poisson(np.maximum(state[-1] - before, 0) * scatter))
        return np.array(levels), peak

    def _stepped(self, state: np.ndarray, reproduction: np.ndarray, length: float) -> np.ndarray:
        """One step of the classical Runge-Kutta method."""
        a = self._derivatives(state, reproduction)
        b = self._derivatives(state + length / 2 * a, reproduction)
        c = self._derivatives(state + length / 2 * b, reproduction)
        d = self._derivatives(state + length * c, reproduction)
        return state + length / 6 * (a + 2 * b + 2 * c + d)

    def _derivatives(self, state: np.ndarray, reproduction: np.ndarray) -> np.ndarray:
        exposed, infectious, waiting = self.stages
        infections = reproduction / 4 * state[1 + exposed : 1 + exposed + infectious].sum(axis=0) * state[0] / PEOPLE
        rates = np.repeat([exposed / 3, infectious / 4, waiting / 4, 1 / 10], [*self.stages, 1])
        leaving = np.vstack([infections, rates[:, None] * state[1:-1], np.zeros_like(infections)])
        entering = np.roll(leaving, 1, axis=0)
        entering[1 + exposed + infectious] *= 0.02
        entering[-1] = entering[-2]
        return entering - leaving


def tuned(towns: Towns, power: float, chance: float) -> Trigger:
    """The rule with the least mean cost that keeps within the beds with that chance."""

    def rule(x: np.ndarray) -> Trigger:
        return Trigger(x[0], x[0] * x[1], x[2], round(x[3]))

    def cost(x: np.ndarray) -> float:
        levels, peaks = towns.under(rule(x), steps_a_day=1)
        return 7 * (levels**power).sum(axis=0).mean() + 1e3 * max((peaks > BEDS).mean() - (1 - chance), 0)

    ranges = [(1, 40), (0.1, 2.5), (0.2, STRONGEST), (1, 7)]
    return rule(differential_evolution(cost, ranges, maxiter=30, popsize=10, tol=1e-3, rng=0, polish=False).x)
