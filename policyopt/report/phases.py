"""Cut one channel's path into a few phases that can each be said in a clause. `words` then says them.

A spell is a stretch of time away from normal. Its phases are the levels that it holds, and the ramps and pulses between
them. Nothing is left out but what lies within the `Precision`.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Knots

# These three are shares of the control's greatest use.
SAME_LEVEL = 0.025  # levels this close count as one
FLAT = 0.002  # a level that varies no more is held
WEAKEST_SPELL = 0.1  # a weaker spell is not named
INSTANT = 1e-6  # the share of the horizon that counts as no time at all
MOST_HOLDS, MOST_PULSES = 6, 20  # in one spell
SHORT_HOLD, LONG_HOLD = 0.08, 0.25  # as shares of their spell


@dataclass(frozen=True)
class Precision:
    """How closely the phases follow the path."""

    scale: float  # the furthest from normal that any band of the control goes
    time: float  # a ramp this brief may be told as a jump

    @property
    def level(self) -> float:
        return SAME_LEVEL * self.scale

    @property
    def rounding(self) -> float:
        """The coarsest step to which a level may be rounded."""
        return 1.5 * self.level


@dataclass(frozen=True, eq=False)
class Stretch:
    """Part of a path, as straight segments. Its values are departures from normal."""

    times: Array  # a row for each segment: when it begins and ends
    values: Array  # the same for its departures

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, segments: slice) -> "Stretch":
        return Stretch(self.times[segments], self.values[segments])

    @property
    def begin(self) -> float:
        return float(self.times[0, 0])

    @property
    def end(self) -> float:
        return float(self.times[-1, 1])

    @property
    def length(self) -> float:
        return self.end - self.begin

    @property
    def strengths(self) -> Array:
        """How far it is from normal at each corner, in order."""
        return np.abs(self.values).ravel()


@dataclass(frozen=True)
class Phase:
    """A stretch of time in which the path does one thing. Its levels are departures from normal."""

    kind: Literal["hold", "ramp", "pulse"]
    begin: float
    end: float
    levels: tuple[float, float]  # of a ramp, its first and last; otherwise the weakest and the strongest
    peak: float = 0.0  # when a pulse is strongest
    phased_in: float | None = None  # for a hold: when the way up to it begins
    phased_out: float | None = None  # and when the way back to normal ends


def spells_of(path: Knots, normal: float, precision: Precision) -> tuple[list[Stretch], float]:
    """The spells that are worth naming, and the furthest from normal that the path goes outside them."""
    whole = _segments(path, normal)
    sides = np.sign(whole.values) * (np.abs(whole.values) > precision.level)
    goes_on = (sides[:-1, 1] == sides[1:, 0]) & (sides[1:, 0] != 0)
    cuts = [0, *(np.flatnonzero(~goes_on) + 1).tolist(), len(whole)]
    parts = [whole[first:last] for first, last in pairwise(cuts)]
    named = [part for part in parts if part.strengths.max() > WEAKEST_SPELL * precision.scale]
    rest = [part.strengths.max() for part in parts if part.strengths.max() <= WEAKEST_SPELL * precision.scale]
    return named, float(max(rest, default=0.0))


def phases_of(spell: Stretch, precision: Precision, full: float, every_hold: bool = False) -> list[Phase]:
    """A spell's phases, in order. `full` is the departure at full strength, where even a short hold is named."""
    runs = _flat_runs(spell, FLAT * precision.scale)
    if not every_hold:
        runs = _worth_naming(spell, runs, full, precision)
    holds = [_hold(spell[run]) for run in runs]
    edges = [0, *(edge for run in runs for edge in (run.start, run.stop)), len(spell)]
    phases: list[Phase] = []
    for index in range(len(runs) + 1):
        between = spell[edges[2 * index] : edges[2 * index + 1]]
        before = phases[-1] if index > 0 else None
        after = holds[index] if index < len(holds) else None
        if len(between) and not _is_all_but_a_jump(between, before, after, precision):
            if after and not before and _is_phasing(between, after, precision):
                after = replace(after, phased_in=between.begin)
            elif before and not after and _is_phasing(between, before, precision):
                phases[-1] = replace(before, phased_out=between.end)
            else:
                phases += [one_phase(part, precision) for part in _pulses(between, precision)]
        if after:
            phases.append(after)
    return phases


def one_phase(stretch: Stretch, precision: Precision) -> Phase:
    """The most that can be said of a whole stretch in one clause."""
    values = stretch.values.ravel()
    strengths = stretch.strengths
    if np.ptp(values) <= precision.level:
        return _hold(stretch)
    fall = (np.maximum.accumulate(values) - values).max()
    rise = (values - np.minimum.accumulate(values)).max()
    if min(rise, fall) <= precision.level / 2:
        return Phase("ramp", stretch.begin, stretch.end, (values[0], values[-1]))
    strongest = int(np.argmax(strengths))
    levels = (values[np.argmin(strengths)], values[strongest])
    return Phase("pulse", stretch.begin, stretch.end, levels, peak=stretch.times.ravel()[strongest])


def _segments(path: Knots, normal: float) -> Stretch:
    """The path's segments that take any time, cut where they cross normal."""
    times = path[0]
    values = path[1] - normal
    crossing = np.flatnonzero(values[:-1] * values[1:] < 0)
    shares = values[crossing] / (values[crossing] - values[crossing + 1])
    times = np.insert(times, crossing + 1, times[crossing] + shares * np.diff(times)[crossing])
    values = np.insert(values, crossing + 1, 0.0)
    lasting = np.flatnonzero(np.diff(times) > min(INSTANT * times[-1], np.diff(times).max() / 2))
    corners = np.column_stack([lasting, lasting + 1])
    return Stretch(times[corners], values[corners])


def _flat_runs(spell: Stretch, tolerance: float) -> list[slice]:
    """The runs of segments that stay at one level."""
    runs: list[slice] = []
    for index, values in enumerate(spell.values):
        goes_on = bool(runs) and runs[-1].stop == index
        if goes_on and np.abs(values - spell.values[runs[-1].start, 0]).max() <= tolerance:
            runs[-1] = slice(runs[-1].start, index + 1)
        elif np.ptp(values) <= tolerance:
            runs.append(slice(index, index + 1))
    return runs


def _worth_naming(spell: Stretch, runs: list[slice], full: float, precision: Precision) -> list[slice]:
    """The runs that are long, or at full strength. A staircase of many is better told as one ramp or pulse."""
    in_full = np.abs(spell.values[:, 0] - full) <= FLAT * precision.scale
    for share in (SHORT_HOLD, LONG_HOLD):
        least = max(share * spell.length, precision.time)
        kept = [run for run in runs if in_full[run.start] or spell[run].length > least]
        if len(kept) <= MOST_HOLDS:
            return kept
    return []


def _hold(stretch: Stretch) -> Phase:
    level = float(stretch.values.min() + stretch.values.max()) / 2
    return Phase("hold", stretch.begin, stretch.end, (level, level))


def _is_all_but_a_jump(between: Stretch, before: Phase | None, after: Phase | None, precision: Precision) -> bool:
    """Whether this is a brief passage from one level to the next, beside a hold that is far longer."""
    longest = max((hold.end - hold.begin for hold in (before, after) if hold), default=0.0)
    low, high = sorted(hold.levels[0] if hold else 0.0 for hold in (before, after))
    on_the_way = low - precision.level <= between.values.min() and between.values.max() <= high + precision.level
    return bool(on_the_way and between.length <= min(precision.time, longest / 4))


def _is_phasing(edge: Stretch, hold: Phase, precision: Precision) -> bool:
    """Whether the edge of a spell only leads from near normal up to a hold, or back, and takes no longer than it."""
    outwards = edge.strengths if edge.begin > hold.begin else edge.strengths[::-1]
    strengths = np.concatenate([[abs(hold.levels[0])], outwards])
    steady = (strengths - np.minimum.accumulate(strengths)).max() <= precision.level
    is_brief = edge.length <= (hold.end - hold.begin) / 8
    reaches_normal = strengths[-1] <= WEAKEST_SPELL * precision.scale
    return bool(steady and edge.length <= hold.end - hold.begin and (reaches_normal or is_brief))


def _pulses(stretch: Stretch, precision: Precision) -> list[Stretch]:
    """The stretch, cut at each trough that is less than half as strong as the peaks on both sides."""
    pulses: list[Stretch] = []
    left = [stretch]
    while left:
        part = left.pop()
        strengths = part.strengths
        rims = np.minimum(np.maximum.accumulate(strengths), np.maximum.accumulate(strengths[::-1])[::-1])
        depths = np.where(strengths < rims / 2, rims - strengths, 0.0)
        if depths.max() <= WEAKEST_SPELL * precision.scale or len(pulses) + len(left) >= MOST_PULSES:
            pulses.append(part)
        else:
            cut = (int(np.argmax(depths)) + 1) // 2
            left += [part[cut:], part[:cut]]
    return pulses
