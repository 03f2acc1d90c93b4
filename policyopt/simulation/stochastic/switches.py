"""Feedback rules in stochastic runs, which switch separately in each run."""

import numpy as np

from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.policy import Policy
from policyopt.problem.dynamics.initial_condition import InitialCondition


class Switches:
    """The state of each rule in each run. Watched values have a column for each of `names`, and NaN is ignored."""

    def __init__(self, policy: Policy, names: list[str], runs: int, initial: InitialCondition) -> None:
        self._kept = [index for index, name in enumerate(names) if name in policy.rules]
        rules = [policy.rules[names[index]] for index in self._kept]
        self._columns = [policy.columns.index(names[index]) for index in self._kept]
        fields = [(r.normal, r.level, r.on, np.nan if r.off is None else r.off, r.duration) for r in rules]
        self._normal, self._level, self._on, self._off, self._duration = np.reshape(fields, (-1, 5)).T
        self._active, self._spent = np.zeros((2, runs, len(rules)), dtype=bool)
        self._until, self._crossing = np.full((2, runs, len(rules)), np.inf)
        self._last = np.full((runs, len(rules)), np.nan)
        self._last_time = np.zeros(runs)
        for place, rule in enumerate(rules):
            if earlier := initial.switches.get(names[self._kept[place]]):
                self._active[:, place] = len(earlier) % 2
                self._spent[:, place] = rule.off is None
                self._until[:, place] = earlier[0] + rule.duration if len(earlier) == 1 else np.inf

    def __bool__(self) -> bool:
        return bool(self._kept)

    def apply(self, runs: Indices, known: Array) -> None:
        """Write the rules' present levels into `known`."""
        if self:
            known[:, self._columns] = np.where(self._active[runs], self._level, self._normal)

    def update(self, runs: Indices, now: Array, watched: Array) -> bool:
        """Switch the rules that are due, and return whether any did."""
        active = self._active[runs]
        values = watched[:, self._kept]
        gaps = np.where(active, values - self._off, np.where(self._spent[runs], np.nan, self._on - values))
        flips = (gaps <= 0) | (self._until[runs] <= now[:, None] * (1 + 1e-12))
        closed = self._last[runs] - gaps
        elapsed = (now - self._last_time[runs])[:, None]
        self._crossing[runs] = np.where(
            (closed > 0) & (elapsed > 0), gaps * elapsed / np.maximum(closed, 1e-200), np.inf
        )
        self._last[runs] = np.where(flips, np.nan, gaps)
        self._last_time[runs] = now
        if flips.any():
            self._until[runs] = np.where(
                flips, np.where(active, np.inf, now[:, None] + self._duration), self._until[runs]
            )
            self._spent[runs] |= flips & np.isnan(self._off)
            self._active[runs] ^= flips
        return bool(flips.any())

    def next_end(self, runs: Indices) -> Array:
        """For each run, when the next measure of fixed duration ends."""
        return np.asarray(self._until[runs].min(axis=1, initial=np.inf))

    def time_to_cross(self, runs: Indices) -> Array:
        """For each run, the time until a threshold is crossed, extrapolated from the last two updates."""
        return np.asarray(self._crossing[runs].min(axis=1, initial=np.inf))
