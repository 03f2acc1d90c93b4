"""Event location for feedback rules, within a step of fixed length.

A step knows the watched value and its slope at its own start, and takes the switch to be where that line crosses the
threshold. The time is then right to second order, and has a gradient.
"""

import casadi as ca

from policyopt.problem.arrays import Symbolic
from policyopt.problem.controls.policy import Rule
from policyopt.problem.symbolic import coefficients_of, column

NEVER = 1e9  # later than any horizon


def along_chords(expressions: Symbolic, ruled: list[Symbolic], constants: Symbolic) -> tuple[Symbolic, Symbolic]:
    """The expressions with each function of a ruled control replaced by its chord, and the symbols of `Switch.chord`.

    Such a control has only two levels. The line that stands for it can overshoot them, and a function such as a square
    root may have no value there.
    """
    chords = [ca.SX.sym("chord", 3) for _ in ruled]
    for control, chord in zip(ruled, chords, strict=True):
        share, *ends = ca.vertsplit(chord)
        rest, symbols, parts = coefficients_of(expressions, column([control, constants]))
        curved = [place for place, part in enumerate(parts) if not ca.is_linear(part, control)]
        for place in curved:
            normal, level = (ca.substitute(parts[place], control, end) for end in ends)
            parts[place] = normal + share * (level - normal)
        if curved:
            expressions = ca.substitute(rest, column(symbols), column(parts))
    return expressions, column(chords)


class Switch:
    """One rule's effect on a step, as the `mean` and the `slope` of the line that stands for its control.

    `state` is the watched value, its slope, and a memory: when a one-off rule acted, or whether a trigger is on.
    """

    def __init__(self, rule: Rule, start: Symbolic, length: Symbolic) -> None:
        def rise(time: Symbolic) -> tuple[Symbolic, Symbolic]:
            """The mean and the slope, over this step, of a jump from 0 to 1 at that time."""
            share = ca.fmin(ca.fmax((time - start) / length, 0), 1)
            return 1 - share, 6 * share * (1 - share)

        self._acts_once = rule.off is None
        self.state = ca.SX.sym("switch", 3)
        value, slope, memory = ca.vertsplit(self.state)
        is_on = 0 if rule.off is None else memory
        way = 1 - 2 * is_on
        threshold = rule.on if rule.off is None else rule.on + is_on * (rule.off - rule.on)
        gap = ca.fmax(way * (threshold - value), 0)
        progress = ca.fmax(way * slope * length, 1e-100)
        when = start + length * ca.fmin(gap / progress, 1)
        crosses = gap < progress
        if rule.off is None:
            self._memory = ca.fmin(memory, ca.if_else(crosses, when, NEVER))
            ends = (rise(self._memory), rise(self._memory + ca.fmin(rule.duration, NEVER)))
            mean, tilt = (begun - over for begun, over in zip(*ends, strict=True))
        else:
            self._memory = memory + way * crosses
            mean, tilt = (way * crosses * part for part in rise(when))
            mean += memory
        height = rule.level - rule.normal
        self.mean = rule.normal + height * mean
        self.slope = height * tilt
        self._rule = rule
        self._share = mean, tilt

    def chord(self, offset: float) -> Symbolic:
        """The share by which the rule is on, at an offset from the step's middle, and then its two levels."""
        mean, tilt = self._share
        return column([mean + tilt * offset, self._rule.normal, self._rule.level])

    def start(self, value: Symbolic | None, switches: list[float]) -> Symbolic:
        """The first state, after these earlier switches. With no `value` seen yet, the rule stays as it is."""
        is_on = len(switches) % 2 == 1 and not self._acts_once
        if value is None:
            value = 1e100 if is_on else -1e100
        return column([value, 0, min(switches, default=NEVER) if self._acts_once else float(is_on)])

    def next_state(self, value: Symbolic, slope: Symbolic) -> Symbolic:
        return column([value, slope, self._memory])
