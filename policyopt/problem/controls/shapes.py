"""The shapes that a control may take. Each turns decisions between 0 and 1 into knots.

Every point of the unit box is a valid schedule, so a search needs no constraints to keep times in order.
`knots` works on numbers and on symbols.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import TypeVar

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.policy import Knots
from policyopt.problem.expressions.replay import entries

T = TypeVar("T")
Decisions = Sequence[Symbolic] | Array
SymbolicKnots = tuple[list[Symbolic], list[Symbolic]]


@dataclass(frozen=True)
class Range:
    """A shape's key: fixed where both ends are the same, and otherwise for the optimiser to choose."""

    low: float
    high: float

    @property
    def chosen(self) -> bool:
        return self.high > self.low


class Shape(ABC):
    """The path of one control, or of one band of it."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of decisions."""

    @abstractmethod
    def knots(self, z: Decisions) -> SymbolicKnots: ...

    @property
    def keys(self) -> dict[str, Range]:
        return {}

    def named(self, z: Array) -> dict[str, float]:
        """The decisions that a person would quote, in their own units."""
        return {}

    def path(self, z: Array) -> Knots:
        times, values = self.knots(z)
        # Rounding must not put a knot before the one that it touches.
        return np.maximum.accumulate(np.array(times, dtype=float)), np.array(values, dtype=float)


@dataclass(frozen=True)
class Free(Shape):
    """Any path between two bounds, with one decision every so often."""

    bounds: Range
    horizon: float
    every: float
    linear: bool
    refines: bool  # the user gave no spacing, so the solver may shorten it
    relax_to: float | None = None  # the level towards which alone it may move
    max_change: float = math.inf  # in a unit of time
    initial: float | None = None

    @property
    def tethered(self) -> bool:
        """Whether a level depends on the one before. A decision is then a share of the move that is allowed."""
        return self.relax_to is not None or self.max_change < math.inf or self.initial is not None

    @cached_property
    def edges(self) -> Array:
        intervals = max(1, math.ceil(self.horizon / self.every - 1e-9))
        return np.append(np.arange(intervals) * self.every, self.horizon)

    @cached_property
    def times(self) -> Array:
        """The time that each decision speaks for."""
        edges = self.edges
        return (edges if self.linear else (edges[:-1] + edges[1:]) / 2)[: self.size]

    @property
    def size(self) -> int:
        return len(self.edges) - (not self.linear) if self.bounds.chosen else 0

    def knots(self, z: Decisions) -> SymbolicKnots:
        if not self.bounds.chosen:
            return [0.0], [self.bounds.low]
        values = self.levels(z, self.gaps)
        if self.linear:
            return self.edges.tolist(), values
        return np.repeat(self.edges, 2)[1:-1].tolist(), [value for value in values for _ in range(2)]

    @property
    def gaps(self) -> Array:
        """The time from each decision to the next."""
        return np.diff(self.edges)[: max(self.size - 1, 0)]

    def allowances(self, times: Array) -> Array:
        """The `gaps` for a path with these knots. A step may be as high as a steady change over the time before it."""
        spans = np.diff(times)
        return spans if self.linear else np.append(0.0, spans[:-1])

    def levels(self, z: Decisions, gaps: Array) -> list[Symbolic]:
        if not self.tethered and len(z) and isinstance(z[0], ca.SX):  # symbols are slow one by one
            return entries(_between(self.bounds, ca.vcat(list(z))))
        if not self.tethered:
            return [_between(self.bounds, share) for share in z]
        levels: list[Symbolic] = []
        for share, gap in zip(z, [0.0, *gaps.tolist()], strict=False):
            levels.append(_between(self._reach(levels, gap), share))
        return levels

    def nearest(self, values: Array, gaps: Array | None = None) -> Array:
        """The decisions that give these values, or as nearly as the rules allow, taking each in turn."""
        if not self.tethered:
            return np.clip((values - self.bounds.low) / (self.bounds.high - self.bounds.low or 1.0), 0, 1)
        levels: list[float] = []
        shares = []
        for value, gap in zip(values.tolist(), [0.0, *(self.gaps if gaps is None else gaps).tolist()], strict=False):
            reach = self._reach(levels, gap)
            shares.append(
                min(max((value - reach.low) / (reach.high - reach.low), 0), 1) if reach.high != reach.low else 1
            )
            levels.append(_between(reach, shares[-1]))
        return np.array(shares, dtype=float)

    def _reach(self, levels: list[Symbolic], gap: float) -> Range:
        """The two ends of what the next level may be."""
        if not levels:
            return self.bounds if self.initial is None else Range(self.initial, self.initial)
        last = levels[-1]
        ends = [self.bounds.low, self.bounds.high] if self.relax_to is None else [last, self.relax_to]
        if self.max_change < math.inf:
            step = self.max_change * gap
            ends = [end if end is last else least(_most(end, last - step), last + step) for end in ends]
        return Range(*ends)


@dataclass(frozen=True)
class Ramp(Shape):
    """`level` until `start`, then a straight line to normal."""

    level: Range
    start: Range
    duration: Range
    normal: float

    @property
    def keys(self) -> dict[str, Range]:
        return {"level": self.level, "start": self.start, "duration": self.duration}

    @property
    def size(self) -> int:
        return sum(key.chosen for key in self.keys.values())

    def knots(self, z: Decisions) -> SymbolicKnots:
        level, start, duration = choose(self.keys, z).values()
        return [start, start + duration], [level, self.normal]

    def named(self, z: Array) -> dict[str, float]:
        return {name: float(value) for name, value in choose(self.keys, z).items() if self.keys[name].chosen}


@dataclass(frozen=True)
class Stages(Shape):
    """Equal rises from `level` to `end_level`. When each starts and ends is chosen."""

    level: Range
    end_level: Range
    count: int
    min_duration: float
    finish_by: float

    @property
    def keys(self) -> dict[str, Range]:
        return {"level": self.level, "end_level": self.end_level}

    @property
    def gaps(self) -> int:
        """How many decisions are times: a wait before each rise, and its length beyond the least."""
        return 2 * self.count

    @property
    def size(self) -> int:
        return self.gaps + sum(key.chosen for key in self.keys.values())

    def knots(self, z: Decisions) -> SymbolicKnots:
        level, end_level = choose(self.keys, z[self.gaps :]).values()
        # Each gap takes a share of the time that is still to spare.
        spare = self.finish_by - self.count * self.min_duration
        gaps = []
        for index, share in enumerate(z[: self.gaps]):
            gaps.append(spare * share + (self.min_duration if index % 2 else 0.0))
            spare = spare * (1 - share)
        risen = [(index + 1) // 2 / self.count for index in range(self.gaps)]
        return list(accumulate(gaps)), [level * (1 - share) + end_level * share for share in risen]

    def named(self, z: Array) -> dict[str, float]:
        levels = choose(self.keys, z[self.gaps :])
        named = {name: float(value) for name, value in levels.items() if self.keys[name].chosen}
        rises = self.path(z)[0].reshape(-1, 2).tolist()
        return named | _numbered([{"start": start, "duration": end - start} for start, end in rises])


@dataclass(frozen=True)
class Window:
    start: Range  # already cut short, so that this window and the later ones have room
    duration: Range
    level: Range
    latest_end: float

    @property
    def keys(self) -> dict[str, Range]:
        return {"start": self.start, "duration": self.duration, "level": self.level}


@dataclass(frozen=True)
class Windows(Shape):
    """A level inside each window, and normal outside. The windows keep their order and do not overlap."""

    windows: tuple[Window, ...]
    normal: float

    @property
    def keys(self) -> dict[str, Range]:
        return _numbered([window.keys for window in self.windows])

    @property
    def size(self) -> int:
        return sum(key.chosen for key in self.keys.values())

    def knots(self, z: Decisions) -> SymbolicKnots:
        times, values = [], []
        for chosen in self._chosen(z):
            start, end = chosen["start"], chosen["start"] + chosen["duration"]
            times += [start, start, end, end]
            values += [self.normal, chosen["level"], chosen["level"], self.normal]
        return times, values

    def named(self, z: Array) -> dict[str, float]:
        return {name: float(value) for name, value in _numbered(self._chosen(z)).items() if self.keys[name].chosen}

    def _chosen(self, z: Decisions) -> list[dict[str, Symbolic]]:
        shares, found, end, soonest_end = iter(z), [], 0.0, -math.inf
        for window in self.windows:
            start, duration, level = (key.low for key in window.keys.values())
            if window.start.chosen:
                earliest = end if soonest_end >= start else _most(end, start)
                start = _between(Range(earliest, window.start.high), next(shares))
            if window.duration.chosen:
                longest, room = window.duration.high, window.latest_end - start
                if longest > window.latest_end - window.start.high:
                    longest = room if longest >= window.latest_end - window.start.low else least(longest, room)
                duration = _between(Range(duration, longest), next(shares))
            if window.level.chosen:
                level = _between(window.level, next(shares))
            found.append({"start": start, "duration": duration, "level": level})
            end, soonest_end = start + duration, window.start.low + window.duration.low
        return found


@dataclass(frozen=True, eq=False)
class Given(Shape):
    """A schedule with nothing to choose."""

    schedule: Knots

    @property
    def size(self) -> int:
        return 0

    def knots(self, z: Decisions) -> SymbolicKnots:
        return self.schedule[0].tolist(), self.schedule[1].tolist()


def _between(ends: Range, share: Symbolic) -> Symbolic:
    return ends.low * (1 - share) + ends.high * share  # exact at both ends


def _numbered(parts: list[dict[str, T]]) -> dict[str, T]:
    """Names such as `start` for the first part, and `2.start` for the second."""
    return {f"{k + 1}.{name}" if k else name: value for k, part in enumerate(parts) for name, value in part.items()}


def least(a: Symbolic, b: Symbolic) -> Symbolic:
    return ca.fmin(a, b) if isinstance(a, ca.SX) or isinstance(b, ca.SX) else min(a, b)


def _most(a: Symbolic, b: Symbolic) -> Symbolic:
    return -least(-a, -b)


def choose(keys: dict[str, Range], z: Decisions) -> dict[str, Symbolic]:
    shares = iter(z)
    return {name: _between(key, next(shares)) if key.chosen else key.low for name, key in keys.items()}
