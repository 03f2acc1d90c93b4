"""A staged exit: equal rises from one level to another."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array
from policyopt.problem.controls.given import Given
from policyopt.problem.controls.keys import ChannelKeys, Range
from policyopt.problem.controls.pieces import pieces_of
from policyopt.problem.controls.policy import Knots, sample, simplified
from policyopt.problem.controls.shape import Coordinates, Decisions, Shape, SymbolicKnots, choose, numbered


@dataclass(frozen=True)
class Stages(Shape):
    """Equal rises from `level` to `end_level`. When each starts and ends is chosen."""

    NAME = "stages"
    KEYS = ("level", "end_level", "count", "min_duration", "finish_by")

    level: Range
    end_level: Range
    count: int
    min_duration: float
    finish_by: float
    lead: tuple[tuple[float, float], ...] = ()  # in a continued run, the first knots, which are already decided

    @classmethod
    def read(cls, keys: ChannelKeys) -> Shape:
        level = keys.range("level", keys.bounds)
        end_level = keys.range("end_level", keys.bounds, keys.normal)
        count = keys.control.count("count", most=100)
        least = keys.value("min_duration", 0.0, least=0)
        finish = keys.value("finish_by", keys.horizon)
        if count * least > finish:
            raise InputError(
                f"{count} rises of at least {least:g} each cannot be finished by {finish:g}{keys.where}",
                keys.control.at("finish_by"),
            )
        return cls(level, end_level, count, least, finish)

    @property
    def keys(self) -> dict[str, Range]:
        return {"level": self.level, "end_level": self.end_level}

    @property
    def gaps(self) -> int:
        """How many decisions are times: a wait before each rise, and its length beyond the least."""
        return 2 * self.count

    @property
    def size(self) -> int:
        return self.gaps + super().size

    @property
    def _begin(self) -> float:
        """The time from which the rises are chosen."""
        return self.lead[-1][0] if self.lead else 0.0

    @property
    def _spare(self) -> float:
        """The time that is left over if every rise is as short as it may be."""
        return max(self.finish_by - self._begin - self.count * self.min_duration, 0.0)

    def knots(self, z: Decisions) -> SymbolicKnots:
        level, end_level = choose(self.keys, z[self.gaps :]).values()
        begin = self._begin
        spare = self._spare  # each gap takes a share of what is left of this
        gaps = []
        for index, share in enumerate(z[: self.gaps]):
            gaps.append(spare * share + (self.min_duration if index % 2 else 0.0))
            spare = spare * (1 - share)
        risen = [(index + 1) // 2 / self.count for index in range(self.gaps)]
        times = [*(time for time, _ in self.lead), *(begin + time for time in accumulate(gaps))]
        return times, [*(value for _, value in self.lead), *(Range(level, end_level).at(share) for share in risen)]

    def named(self, z: Array) -> dict[str, float]:
        rises = self.path(z)[0][len(self.lead) :].reshape(-1, 2).tolist()
        timing = numbered([{"start": start, "duration": end - start} for start, end in rises])
        return super().named(z[self.gaps :]) | timing

    def random(self, reach: float, random: np.random.Generator) -> Array:
        times = np.sort(random.random(self.gaps)) * reach
        shares = np.diff(times, prepend=0) / (1 - np.append(0, times[:-1]))
        return np.append(shares, random.random(self.size - self.gaps))

    def nearest_to(self, path: Knots) -> Array:
        """The shortest rises allowed, each centred on the time that the path spends short of its middle level."""
        pieces = pieces_of(path, self._begin, max(self.finish_by, self._begin + 1e-9))
        levels, lengths = np.array([(piece.level, piece.length) for piece in pieces]).T
        way = 1.0 if self.end_level.at(0.5) >= self.level.at(0.5) else -1.0
        ends = Range(self.level.clip(way * (way * levels).min()), self.end_level.clip(way * (way * levels).max()))
        spare = self._spare
        time = 0.0
        shares = []
        for rise in range(self.count):
            before = lengths[way * levels < way * ends.at((rise + 0.5) / self.count)].sum()
            wait = min(max(before - self.min_duration / 2 - time, 0.0), spare)
            shares += [wait / spare if spare else 0.0, 0.0]
            spare -= wait
            time += wait + self.min_duration
        keys = zip(self.keys.values(), (ends.low, ends.high), strict=True)
        return np.array([*shares, *(key.share_of(value) for key, value in keys if key.chosen)])

    def continued(self, before: Knots, time: float) -> Shape:
        """A rise that has begun continues unchanged, and the remaining rises keep the same height."""
        times, values = simplified(before)
        last = float(sample(before, time, "left")[0])
        lead = [(time, last)]
        after = min(int(np.searchsorted(times, time)), len(times) - 1)
        if times[after] > time and values[after] != last:
            lead.append((float(times[after]), float(values[after])))
        first = float(values[0])
        _, reached = lead[-1]
        if reached == first:
            if self.level.low <= last <= self.level.high:
                return replace(self, level=Range.of(last), lead=tuple(lead))
            return replace(self, lead=((time, last),))
        end_level = self.end_level.clip(float(values[-1]))
        left = round(self.count * (end_level - reached) / (end_level - first)) if end_level != first else 0
        if left <= 0:
            return Given((np.array([when for when, _ in lead]), np.array([level for _, level in lead])))
        levels = Range.of(reached), Range.of(end_level)
        return Stages(*levels, min(left, self.count), self.min_duration, self.finish_by, tuple(lead))

    def coordinates(self, knots: int, whole: bool) -> Coordinates:
        gaps = [f"{rise + 1}.{what}" for rise in range(self.count) for what in ("wait", "length")]
        return Coordinates(gaps + super().coordinates(knots, whole).names, partial(_squared_gaps, self.gaps))


def _squared_gaps(gaps: int, points: Array) -> Array:
    """Short gaps get more of the range, as they matter more."""
    return np.hstack([points[:, :gaps] ** 2, points[:, gaps:]])
