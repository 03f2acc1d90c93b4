"""A measure that is in force inside a few windows of time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.feedback import conditional_window, is_condition
from policyopt.problem.controls.free import Free
from policyopt.problem.controls.keys import NON_NEGATIVE, ChannelKeys, Range
from policyopt.problem.controls.pieces import Piece, measures, pieces_of
from policyopt.problem.controls.policy import Knots
from policyopt.problem.controls.shape import Decisions, Shape, SymbolicKnots, least, most, numbered
from policyopt.problem.section import Section

NEGLIGIBLE_DURATION = 1e-5  # as a share of the horizon
Pick = Callable[[int, str, Range], Symbolic]
"""Gives the value of a window's key, within the range that the earlier ones leave it."""


@dataclass(frozen=True)
class Window:
    """The keys of one window."""

    start: Range  # already cut short, so that this window and the later ones have room
    duration: Range
    level: Range
    latest_end: float
    dropped: bool = False  # it keeps its number, and has no part in the path

    @property
    def keys(self) -> dict[str, Range]:
        return {} if self.dropped else {"start": self.start, "duration": self.duration, "level": self.level}


@dataclass(frozen=True)
class Windows(Shape):
    """A level inside each window, and normal outside. The windows keep their order and do not overlap."""

    NAME = "window"
    KEYS = ("start", "duration", "level", "count")

    windows: tuple[Window, ...]
    normal: float
    horizon: float
    begin: float = 0.0

    @classmethod
    def read(cls, keys: ChannelKeys) -> Shape:
        keys.check_normal("window")
        count = keys.control.count("count", most=100) if "count" in keys.control else 1
        if is_condition(keys.control.data.get("start")):
            return conditional_window(keys, count)
        windows: list[Window] = []
        latest_end = keys.horizon
        for index in reversed(range(count)):
            own = _of_window(keys, index, count)
            start, duration = (own.range(name, NON_NEGATIVE) for name in ("start", "duration"))
            latest = min(start.high, latest_end - duration.low)
            if latest < start.low - 1e-9 * keys.horizon:
                limit = "the horizon" if index == count - 1 else "the latest start of the next one"
                raise InputError(
                    f"a window that starts at {start.low:g} or later and lasts {duration.low:g} or more{keys.where} "
                    f"runs past {limit}, {latest_end:g}",
                    keys.control.at("start"),
                )
            start = Range(start.low, max(latest, start.low))
            windows.insert(0, Window(start, duration, own.range("level", keys.bounds), latest_end))
            latest_end = start.high
        return cls(tuple(windows), keys.normal, keys.horizon)

    @property
    def keys(self) -> dict[str, Range]:
        return numbered([window.keys for window in self.windows])

    @property
    def step_sizes(self) -> Array:
        chosen = [(name, key) for name, key in self.keys.items() if key.chosen]
        return np.array([1.0 if name.endswith("level") else 0.25 for name, _ in chosen])

    def knots(self, z: Decisions) -> SymbolicKnots:
        times, values = [], []
        for chosen in filter(None, self._chosen(z)):
            start = chosen["start"]
            end = start + chosen["duration"]
            times += [start, start, end, end]
            values += [self.normal, chosen["level"], chosen["level"], self.normal]
        return (times, values) if times else ([self.begin], [self.normal])

    def levels_between(self, z: Decisions, begin: float, end: float) -> list[Symbolic]:
        """A window that opens the run, or that closes it, has no jump at that end."""
        times, levels = self.knots(z)
        tolerance = NEGLIGIBLE_DURATION * self.horizon
        inside = [(time > begin + tolerance) * (time < end - tolerance) for time in times]
        steps = [counts * (after - before) for counts, before, after in zip(inside, levels, levels[1:], strict=False)]
        opening = sum(
            (time <= begin + tolerance) * (b - a) for time, a, b in zip(times, levels, levels[1:], strict=False)
        )
        return list(accumulate(steps, initial=self.normal + opening))

    def named(self, z: Array) -> dict[str, float]:
        return {name: float(value) for name, value in numbered(self._chosen(z)).items() if self.keys[name].chosen}

    def describe(self, unit: str) -> str:
        return super().describe(unit).replace("window", "windows", 1)

    def relaxed(self) -> Free | None:
        levels = [self.normal, *(end for window in self.windows for end in (window.level.low, window.level.high))]
        free = Free.anywhere(Range(min(levels), max(levels)), self.normal, self.begin, self.horizon)
        # If only their starts are chosen, a free path could do so much more that it would be no guide.
        return free if any(key.chosen for name, key in self.keys.items() if not name.endswith("start")) else None

    def widened(self, least: float) -> Shape | None:
        windows: list[Window] = []
        latest_end = self.horizon
        for window in reversed(self.windows):
            start, duration, level = window.start, window.duration, window.level
            if start.chosen and 0 < duration.high < least:
                factor = least / duration.high
                duration = Range(duration.low * factor, least)
                level = Range(*(self.normal + (end - self.normal) / factor for end in (level.low, level.high)))
            start = Range(start.low, min(start.high, latest_end - duration.low))
            if window.dropped or start.high < start.low or start.chosen != window.start.chosen:
                return None
            windows.insert(0, Window(start, duration, level, latest_end))
            latest_end = start.high
        is_wider = any(new.duration != old.duration for new, old in zip(windows, self.windows, strict=True))
        return replace(self, windows=tuple(windows)) if is_wider else None

    def nearest_to(self, path: Knots) -> Array:
        """Each of the path's largest measures becomes a window with the same centre and the same area."""
        open_ = [index for index, window in enumerate(self.windows) if any(key.chosen for key in window.keys.values())]
        wanted = measures(pieces_of(path, self.begin, self.horizon), self.normal, len(open_))
        unused = {"start": math.inf, "duration": 0.0, "level": self.normal}
        found = [unused] * len(self.windows)
        for place, measure in enumerate(wanted):
            while len(open_) > len(wanted) - place and self.windows[open_[0]].start.high < measure.begin:
                found[open_.pop(0)] = unused | {"start": 0.0}
            window = self.windows[open_[0]]
            level = window.level.clip(measure.level)
            duration = window.duration.clip(measure.length * (measure.level - self.normal) / (level - self.normal or 1))
            start = (measure.begin + measure.end - duration) / 2
            found[open_.pop(0)] = {"start": start, "duration": duration, "level": level}
        return self._decisions(found)

    def pruned(self, z: Array) -> tuple[Shape, Array]:
        chosen = self._joined(self._chosen(z))
        windows = []
        for window, own in zip(self.windows, chosen, strict=True):
            span = window.level.high - window.level.low
            brief = bool(own) and own["duration"] <= NEGLIGIBLE_DURATION * self.horizon and window.duration.low == 0
            idle = bool(own) and abs(own["level"] - self.normal) <= 1e-6 * span
            windows.append(replace(window, dropped=True) if brief or idle else window)
        shape = replace(self, windows=tuple(windows))
        return (self, z) if shape == self else (shape, shape._decisions(chosen))

    def _joined(self, chosen: list[dict[str, float]]) -> list[dict[str, float]]:
        """The same path, with adjoining windows of one level merged into the first, if that may last so long."""
        tolerance = NEGLIGIBLE_DURATION * self.horizon
        pairs = zip(self.windows, chosen, strict=True)
        used = [(window, own) for window, own in pairs if own and own["duration"] > tolerance]
        for (window, own), (following, later) in reversed(list(pairwise(used))):
            length = later["start"] + later["duration"] - own["start"]
            meets = later["start"] - own["start"] - own["duration"] <= tolerance
            is_alike = abs(later["level"] - own["level"]) <= 1e-6 * (window.level.high - window.level.low)
            has_room = length <= min(window.duration.high, window.latest_end - own["start"])
            if meets and is_alike and has_room and following.duration.low == 0:
                own["duration"] = length
                later["duration"] = 0.0
        return chosen

    def continued(self, before: Knots, time: float) -> Shape:
        """Windows that have opened are used up. Of one that is still open, only the end remains to be chosen."""
        if not self.size:
            return self
        begun = [piece for piece in pieces_of(before, 0.0, time) if piece.level != self.normal]
        windows = []
        for window in self.windows:
            if begun and begun[0].begin <= window.start.high + 1e-9 * self.horizon:
                windows.append(_opened(window, begun.pop(0), time))
            elif window.start.high < time:
                windows.append(replace(window, dropped=True))
            else:
                windows.append(replace(window, start=Range(max(window.start.low, time), window.start.high)))
        return replace(self, windows=tuple(windows), begin=time)

    def _chosen(self, z: Decisions) -> list[dict[str, Symbolic]]:
        shares = iter(z)
        return self._laid_out(lambda _, __, room: room.at(next(shares)))

    def _decisions(self, wanted: list[dict[str, float]]) -> Array:
        shares = []

        def pick(index: int, name: str, room: Range) -> Symbolic:
            shares.append(room.share_of(wanted[index][name]))
            return room.at(shares[-1])

        self._laid_out(pick)
        return np.array(shares, dtype=float)

    def _laid_out(self, pick: Pick) -> list[dict[str, Symbolic]]:
        """The keys of each window in turn, each picked from the range that the earlier windows leave."""
        found: list[dict[str, Symbolic]] = []
        end = 0.0
        soonest_end = -math.inf
        for index, window in enumerate(self.windows):
            if window.dropped:
                found.append({})
                continue
            start, duration, level = (key.low for key in window.keys.values())
            if window.start.chosen:
                earliest = end if soonest_end >= start else most(end, start)
                start = pick(index, "start", Range(earliest, window.start.high))
            if window.duration.chosen:
                longest = window.duration.high
                room = window.latest_end - start
                if longest > window.latest_end - window.start.high:
                    longest = room if longest >= window.latest_end - window.start.low else least(longest, room)
                duration = pick(index, "duration", Range(duration, longest))
            if window.level.chosen:
                level = pick(index, "level", window.level)
            found.append({"start": start, "duration": duration, "level": level})
            end = start + duration
            soonest_end = window.start.low + window.duration.low
        return found


def _opened(window: Window, piece: Piece, time: float) -> Window:
    """What remains at this time of a window that has opened as this piece."""
    if piece.end < time:
        return replace(window, dropped=True)
    longest = max(min(window.duration.high, window.latest_end - piece.begin), piece.length)
    duration = Range(min(max(window.duration.low, piece.length), longest), longest)
    return Window(Range.of(piece.begin), duration, Range.of(piece.level), max(window.latest_end, time))


def _of_window(keys: ChannelKeys, index: int, count: int) -> ChannelKeys:
    """Unless the control is by some axis, a list gives a key for each window."""
    stated = dict(keys.control.data)
    for name in ("start", "duration", "level"):
        if isinstance(stated.get(name), list) and not keys.band:
            if len(stated[name]) != count:
                raise InputError(
                    f"a list needs an entry for each window, and count is {count}; got {len(stated[name])}",
                    keys.control.at(name),
                )
            stated[name] = stated[name][index]
    return keys.within(Section(stated, keys.control.key))
