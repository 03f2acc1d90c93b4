"""A path of a few pieces whose ends are chosen: the switching-time parametrisation (Lee, Teo and others 1997)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.free import Free
from policyopt.problem.controls.keys import ChannelKeys, Range
from policyopt.problem.controls.pieces import Piece, merged, pieces_of
from policyopt.problem.controls.policy import Knots, sample, since, until
from policyopt.problem.controls.shape import (
    Coordinates,
    Decisions,
    Shape,
    SymbolicKnots,
    counted,
    least,
    most,
    times_after,
)

MAX_CHANGES = 200
NEGLIGIBLE_DURATION = 1e-5  # as a share of the run
NEGLIGIBLE_JUMP = 1e-5  # as a share of the span between the bounds
TIME_STEP = 0.05  # a large step in a switching time, as a share of the run


@dataclass(frozen=True)
class Line:
    """A straight piece of a path."""

    begin: float
    end: float
    first: float
    last: float


@dataclass(frozen=True)
class SwitchingTimes(Shape):
    """The decisions are the times at which the pieces meet, and then their levels.

    A piece is constant or `sloped`. It begins with a jump, unless it is `joined` to the one before.
    """

    NAME = Free.NAME
    KEYS = Free.KEYS

    rules: Free  # its bounds, the run, and any rule on how it may move
    sloped: tuple[bool, ...]
    joined: tuple[bool, ...]
    first: float | None = None  # the first piece's level, where that is not chosen
    limited: bool = False  # the user has limited the number of changes

    @classmethod
    def read(cls, keys: ChannelKeys) -> Shape:
        """The shape "free": a path on a grid, unless `changes` limits it to a few pieces."""
        free = Free.read(keys)
        return _with_few_changes(free, keys) if "changes" in keys.control else free

    @classmethod
    def through(cls, lines: Sequence[Line], rules: Free) -> tuple["SwitchingTimes", Array]:
        """The shape that has just these pieces, and its decisions for them."""
        if rules.initial is not None and lines[0].first != rules.initial:
            lines = [Line(rules.begin, rules.begin, rules.initial, rules.initial), *lines]
        joined = (False, *(lines[k].first == lines[k - 1].last for k in range(1, len(lines))))
        shape = cls(rules, tuple(line.first != line.last for line in lines), joined, rules.initial)
        return shape, shape._decisions(lines)

    @property
    def breaks(self) -> int:
        """How many of the decisions are times."""
        return len(self.sloped) - 1

    @property
    def size(self) -> int:
        levels = self.sloped.count(True) + self.joined.count(False)
        return self.breaks + (levels if self.first is None else levels - 1)

    @property
    def smooth(self) -> bool:
        return self.rules.refines

    @property
    def initial(self) -> float | None:
        return self.first

    @property
    def step_sizes(self) -> Array:
        return np.append(np.full(self.breaks, TIME_STEP), np.ones(self.size - self.breaks))

    @property
    def _run(self) -> Range:
        return Range(self.rules.begin, self.rules.horizon)

    def knots(self, z: Decisions) -> SymbolicKnots:
        edges = [self._run.low, *accumulate(map(self._time, z[: self.breaks]), most), self._run.high]
        shares = iter(z[self.breaks :])
        times: list[Symbolic] = []
        values: list[Symbolic] = []
        for piece, (sloped, joined) in enumerate(zip(self.sloped, self.joined, strict=True)):
            if not joined:
                times.append(edges[piece])
                values.append(self._level(values, shares))
            times.append(edges[piece + 1])
            values.append(self._level(values, shares) if sloped else values[-1])
        return times, values

    def _time(self, share: Symbolic) -> Symbolic:
        time = self._run.at(share)
        if self.rules.refines:
            return time
        floor = ca.floor if isinstance(share, ca.SX) else math.floor
        every, offset = self.rules.every, self.rules.offset
        nearest = offset + floor((time - offset) / every + 0.5) * every
        if offset:  # time 0 is on the grid too, and nothing else before the offset is
            nearest = most(nearest, offset) * (time >= offset / 2)
        earliest = self.rules.edges[0 if self.rules.is_on_grid(self._run.low) else 1]
        return least(most(nearest, earliest), self._run.high)

    def _level(self, before: list[Symbolic], shares: Iterator[Symbolic]) -> Symbolic:
        if not before and self.first is not None:
            return self.first
        return self.rules.reach(before, 0.0).at(next(shares))

    def _decisions(self, lines: Sequence[Line]) -> Array:
        shares = [self._run.share_of(line.begin) for line in lines[1:]]
        levels: list[float] = []
        for line, sloped, joined in zip(lines, self.sloped, self.joined, strict=True):
            for wanted, needed in ((line.first, not joined), (line.last, sloped)):
                if needed and not levels and self.first is not None:
                    levels.append(self.first)
                elif needed:
                    reach = self.rules.reach(levels, 0.0)
                    shares.append(reach.share_of(wanted))
                    levels.append(reach.at(shares[-1]))
        return np.array(shares, dtype=float)

    def lines(self, z: Array) -> list[Line]:
        """The pieces under these decisions."""
        times, values = self.path(z)
        ends = np.cumsum([1 if joined else 2 for joined in self.joined]) - 1
        return [Line(*map(float, (times[end - 1], times[end], values[end - 1], values[end]))) for end in ends]

    def named(self, z: Array) -> dict[str, float]:
        if not self.limited:
            return {}
        changes = enumerate(self.lines(z)[1:], start=1)
        return {
            f"{k}.{key}": value for k, line in changes for key, value in (("start", line.begin), ("level", line.first))
        }

    def describe(self, unit: str) -> str:
        spacing = "" if self.rules.refines else f", at multiples of {self.rules.spacing(unit)}"
        relaxing = "" if self.rules.relax_to is None else ", only relaxing"
        return f"at most {self.breaks} changes from {self.first:g}{spacing}{relaxing}"

    def limiting_key(self) -> str:
        return "changes" if self.limited else ""

    def at_rest(self) -> Array:
        return self.nearest_to((np.array([self._run.low]), np.array([self.rules.normal])))

    def random(self, reach: float, random: np.random.Generator) -> Array:
        return np.append(np.sort(random.random(self.breaks)) * reach, random.random(self.size - self.breaks))

    def nearest_to(self, path: Knots) -> Array:
        """Spare changes are put inside the path's longest measures, where they are most likely to help."""
        normal = self.rules.bounds.clip(self.rules.normal)
        pieces = merged(pieces_of(path, self._run.low, self._run.high), len(self.sloped), normal, self.first)
        pieces[0] = replace(pieces[0], begin=self._run.low)
        while len(pieces) < len(self.sloped):
            place = max(range(len(pieces)), key=lambda k: (pieces[k].level != normal, pieces[k].length))
            begin, end, level = pieces[place].begin, pieces[place].end, pieces[place].level
            pieces[place : place + 1] = Piece(begin, (begin + end) / 2, level), Piece((begin + end) / 2, end, level)
        return self._decisions([Line(piece.begin, piece.end, piece.level, piece.level) for piece in pieces])

    @property
    def takes_more_pieces(self) -> bool:
        return not (self.limited or self.rules.tethered)

    def following(self, path: Knots) -> tuple[Shape, Array] | None:
        if not self.takes_more_pieces:
            return super().following(path)
        times, values = until(since(path, self._run.low), self._run.high)
        lasting = np.flatnonzero(np.diff(times) > 0)
        return self.through(
            [Line(*times[k : k + 2].tolist(), *values[k : k + 2].tolist()) for k in lasting], self.rules
        )

    def relaxed(self) -> Free | None:
        first = () if self.rules.relax_to is None or self.first is None else (Range.of(self.first),)
        return replace(self.rules, refines=True, leading=first) if self.size else None

    def pruned(self, z: Array) -> tuple[Shape, Array]:
        tolerance = NEGLIGIBLE_JUMP * (self.rules.bounds.high - self.rules.bounds.low)
        lines: list[Line] = []
        for place, line in enumerate(self.lines(z)):
            if abs(line.last - line.first) <= tolerance:
                line = replace(line, last=line.first)
            if lines and abs(line.first - lines[-1].last) <= tolerance:
                before = lines[-1].last
                line = replace(line, first=before, last=before if line.first == line.last else line.last)
            kept_anyway = place == 0 and self.first is not None
            if line.end - line.begin <= NEGLIGIBLE_DURATION * (self._run.high - self._run.low) and not kept_anyway:
                continue
            if not (lines and lines[-1].first == lines[-1].last == line.first == line.last):
                lines.append(line)
        found = self.through(lines, self.rules)[0]
        shape = replace(found, first=self.first, limited=self.limited)
        return (self, z) if shape == self else (shape, shape._decisions(lines))

    def continued(self, before: Knots, time: float) -> Shape:
        """The changes that have already been made count against the limit."""
        levels = [self.first, *(piece.level for piece in pieces_of(before, 0.0, time))]
        left = max(self.breaks - sum(before != after for before, after in pairwise(levels)), 0)
        last = self.rules.bounds.clip(float(sample(before, time, "left")[0]))
        return _constant_pieces(replace(self.rules, begin=time), left, last)

    def coordinates(self, knots: int, whole: bool) -> Coordinates:
        names = counted("wait", self.breaks) + counted("level", self.size - self.breaks)
        return Coordinates(names, partial(_after_waits, self.breaks))


def _with_few_changes(free: Free, keys: ChannelKeys) -> Shape:
    """The shape of a free control that has `changes`."""
    control = keys.control
    count = keys.value("changes")
    if not (count.is_integer() and 0 <= count <= MAX_CHANGES):
        raise InputError(f"must be a whole number from 0 to {MAX_CHANGES}; got {count:g}", control.at("changes"))
    if free.max_change < math.inf:
        raise InputError(
            "counts jumps, but max_change allows no jumps; remove `changes` or `max_change`", control.at("changes")
        )
    if free.linear and "between" in control:
        raise InputError('counts jumps between constant levels; leave out between = "linear"', control.at("changes"))
    first = free.normal if free.initial is None else free.initial
    if first != free.bounds.clip(first):
        raise InputError(
            f"counts changes from the normal level, {first:g}, which is outside min and max{keys.where}; "
            "give `initial`",
            control.at("changes"),
        )
    rules = replace(free, linear=False, leading=())
    return _constant_pieces(rules, int(count), first) if free.size else free


def _constant_pieces(rules: Free, changes: int, first: float) -> SwitchingTimes:
    return SwitchingTimes(rules, (False,) * (changes + 1), (False,) * (changes + 1), first, limited=True)


def _after_waits(breaks: int, points: Array) -> Array:
    return np.hstack([times_after(points[:, :breaks]), points[:, breaks:]])
