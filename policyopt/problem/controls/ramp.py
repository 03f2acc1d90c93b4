"""A level that is held, and then eased to normal in a straight line."""

from dataclasses import dataclass, replace

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.controls.given import Given
from policyopt.problem.controls.keys import NON_NEGATIVE, ChannelKeys, Range
from policyopt.problem.controls.pieces import pieces_of
from policyopt.problem.controls.policy import Knots, sample, until
from policyopt.problem.controls.shape import Decisions, Shape, SymbolicKnots, choose


@dataclass(frozen=True)
class Ramp(Shape):
    """`level` until `start`, then a straight line to normal."""

    NAME = "ramp"
    KEYS = ("level", "start", "duration")

    level: Range
    start: Range
    duration: Range
    normal: float

    @classmethod
    def read(cls, keys: ChannelKeys) -> Shape:
        keys.check_normal("ramp")
        level = keys.range("level", keys.bounds)
        return cls(level, keys.range("start", NON_NEGATIVE), keys.range("duration", NON_NEGATIVE), keys.normal)

    @property
    def keys(self) -> dict[str, Range]:
        return {"level": self.level, "start": self.start, "duration": self.duration}

    def knots(self, z: Decisions) -> SymbolicKnots:
        level, start, duration = choose(self.keys, z).values()
        return [start, start + duration], [level, self.normal]

    def nearest_to(self, path: Knots) -> Array:
        """The ramp with the same area as the path, at the path's strongest level."""
        pieces = pieces_of(path, 0.0, max(self.start.high + self.duration.high, float(path[0][-1])))
        level = self.level.clip(max((piece.level for piece in pieces), key=lambda one: abs(one - self.normal)))
        length = sum((piece.level - self.normal) * piece.length for piece in pieces) / (level - self.normal or np.inf)
        wanted = {"level": level, "start": length - self.duration.low / 2, "duration": self.duration.low}
        return np.array([key.share_of(wanted[name]) for name, key in self.keys.items() if key.chosen])

    def continued(self, before: Knots, time: float) -> Shape:
        """A ramp that has begun goes on as it was, and a level that is in force is kept."""
        if not self.size:
            return self
        levels = until(before, time)[1]
        if np.ptp(levels) > 0 or self.start.high < time:
            return Given(before)
        last = float(sample(before, time, "left")[0])
        level = self.level if last == self.normal else Range.of(self.level.clip(last))
        return replace(self, level=level, start=Range(max(self.start.low, time), self.start.high))
