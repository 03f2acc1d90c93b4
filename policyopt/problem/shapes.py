"""The shapes that a control may take. Each turns decisions between 0 and 1 into knots.

Every point of the unit box is a valid schedule, so a search needs no constraints to keep times in order.
`knots` uses plain arithmetic alone, and so works on numbers and on symbols.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.policy import Knots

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

    def named(self, z: Array) -> dict[str, float]:
        """The decisions that a person would quote, in their own units."""
        return {}

    def path(self, z: Array) -> Knots:
        times, values = self.knots(z)
        return np.array(times, dtype=float), np.array(values, dtype=float)


@dataclass(frozen=True)
class Free(Shape):
    """Any path between two bounds, with one decision every so often."""

    bounds: Range
    horizon: float
    every: float
    linear: bool
    refines: bool  # the user gave no spacing, so the solver may shorten it

    @property
    def edges(self) -> Array:
        intervals = max(1, math.ceil(self.horizon / self.every - 1e-9))
        return np.append(np.arange(intervals) * self.every, self.horizon)

    @property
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
        values = [_between(self.bounds, share) for share in z]
        if self.linear:
            return self.edges.tolist(), values
        return np.repeat(self.edges, 2)[1:-1].tolist(), [value for value in values for _ in range(2)]

    def nearest(self, values: Array) -> Array:
        """The decisions that give these values at `times`."""
        return np.clip((values - self.bounds.low) / (self.bounds.high - self.bounds.low or 1.0), 0, 1)


@dataclass(frozen=True)
class Ramp(Shape):
    """`level` until `start`, then a straight line to normal."""

    level: Range
    start: Range
    duration: Range
    normal: float

    @property
    def _keys(self) -> dict[str, Range]:
        return {"level": self.level, "start": self.start, "duration": self.duration}

    @property
    def size(self) -> int:
        return sum(key.chosen for key in self._keys.values())

    def knots(self, z: Decisions) -> SymbolicKnots:
        level, start, duration = _choose(self._keys, z).values()
        return [start, start + duration], [level, self.normal]

    def named(self, z: Array) -> dict[str, float]:
        return {name: float(value) for name, value in _choose(self._keys, z).items() if self._keys[name].chosen}


@dataclass(frozen=True)
class Stages(Shape):
    """Equal rises from `level` to `end_level`. When each starts and ends is chosen."""

    level: Range
    end_level: Range
    count: int
    min_duration: float
    finish_by: float

    @property
    def _keys(self) -> dict[str, Range]:
        return {"level": self.level, "end_level": self.end_level}

    @property
    def gaps(self) -> int:
        """How many decisions are times: a wait before each rise, and its length beyond the least."""
        return 2 * self.count

    @property
    def size(self) -> int:
        return self.gaps + sum(key.chosen for key in self._keys.values())

    def knots(self, z: Decisions) -> SymbolicKnots:
        level, end_level = _choose(self._keys, z[self.gaps :]).values()
        # Each gap takes a share of the time that is still to spare.
        spare = self.finish_by - self.count * self.min_duration
        gaps = []
        for index, share in enumerate(z[: self.gaps]):
            gaps.append(spare * share + (self.min_duration if index % 2 else 0.0))
            spare = spare * (1 - share)
        risen = [(index + 1) // 2 / self.count for index in range(self.gaps)]
        return list(accumulate(gaps)), [level * (1 - share) + end_level * share for share in risen]

    def named(self, z: Array) -> dict[str, float]:
        levels = _choose(self._keys, z[self.gaps :])
        named = {name: float(value) for name, value in levels.items() if self._keys[name].chosen}
        for index, (start, end) in enumerate(self.path(z)[0].reshape(-1, 2)):
            prefix = f"{index + 1}." if index else ""
            named |= {f"{prefix}start": float(start), f"{prefix}duration": float(end - start)}
        return named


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


def _choose(keys: dict[str, Range], z: Decisions) -> dict[str, Symbolic]:
    shares = iter(z)
    return {name: _between(key, next(shares)) if key.chosen else key.low for name, key in keys.items()}
