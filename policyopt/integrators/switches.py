"""Feedback rules within a step of condensed collocation.

A step knows the watched value and its slope at its own start, and takes the switch to be where that line crosses the
threshold. The time is then right to second order, and has a gradient.
"""

from collections.abc import Callable

import casadi as ca

from policyopt.problem.arrays import Symbolic
from policyopt.problem.controls.policy import Rule
from policyopt.problem.graph import column

NEVER = 1e9  # later than any horizon
Rise = Callable[[Symbolic], tuple[Symbolic, Symbolic]]
"""The mean and the moment, over this step, of a jump from 0 to 1 at the given time."""


class Switch:
    """`state` is the watched value, its slope, and a memory: when a one-off rule acted, or whether a trigger is on."""

    def __init__(self, rule: Rule, start: Symbolic, length: Symbolic, rise: Rise) -> None:
        self.state = ca.SX.sym("switch", 3)
        value, slope, memory = ca.vertsplit(self.state)
        is_on = 0 if rule.off is None else memory
        way, threshold = 1 - 2 * is_on, rule.on if rule.off is None else rule.on + is_on * (rule.off - rule.on)
        gap, progress = ca.fmax(way * (threshold - value), 0), ca.fmax(way * slope * length, 1e-100)
        when, crosses = start + length * ca.fmin(gap / progress, 1), gap < progress
        if rule.off is None:
            self._first, self._memory = NEVER, ca.fmin(memory, ca.if_else(crosses, when, NEVER))
            ends = (rise(self._memory), rise(self._memory + ca.fmin(rule.duration, NEVER)))
            mean, moment = (begun - over for begun, over in zip(*ends, strict=True))
        else:
            self._first, self._memory = 0.0, memory + way * crosses
            mean, moment = (way * crosses * part for part in rise(when))
            mean += memory
        height = rule.level - rule.normal
        self.mean, self.moment = rule.normal + height * mean, height * moment

    def start(self, value: Symbolic) -> Symbolic:
        return column([value, 0, self._first])

    def next_state(self, value: Symbolic, slope: Symbolic) -> Symbolic:
        return column([value, slope, self._memory])
