"""A free path: control vector parametrisation on a grid of times, with constant or straight pieces."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.keys import ChannelKeys, Range
from policyopt.problem.controls.policy import Knots, Policy, sample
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
from policyopt.problem.expressions.replay import entries

FIRST_INTERVALS = 32
"""The intervals in the grid of a free control with no `every`, until a solver chooses its own grid."""


@dataclass(frozen=True)
class Free(Shape):
    """Any path between two bounds, with one decision every so often."""

    NAME = "free"
    KEYS: ClassVar[tuple[str, ...]] = ("every", "offset", "between", "only", "max_change", "initial", "changes")

    bounds: Range
    normal: float
    horizon: float
    every: float
    linear: bool
    refines: bool  # the user gave no spacing, so the solver chooses the timing
    relax_to: float | None = None  # if given, it may move only towards this level
    max_change: float = math.inf  # in a unit of time
    leading: tuple[Range, ...] = ()  # the ranges of the first few levels, where they are narrower than the bounds
    begin: float = 0.0
    gridded_for_slope: bool = False  # its slope() is taken, so it keeps to straight pieces on a grid
    offset: float = 0.0  # the time from which decisions come `every` so often

    @classmethod
    def read(cls, keys: ChannelKeys) -> "Free":
        control = keys.control
        max_change = keys.value("max_change", math.inf)
        if max_change <= 0:
            raise InputError(f"must be above 0; got {max_change:g}", control.at("max_change"))
        leading = (keys.range("initial", keys.bounds),) if "initial" in control else ()
        if leading and leading[0].chosen:
            raise InputError("must be one level; leave it out for the optimiser to choose", control.at("initial"))
        if "offset" in control and "every" not in control:
            raise InputError(
                "shifts the times of `every`, which is not given; add `every`, or remove `offset`", control.at("offset")
            )
        return cls(
            keys.bounds,
            keys.normal,
            keys.horizon,
            keys.every(keys.horizon / FIRST_INTERVALS),
            linear=control.choice("between", ("linear", "constant"), "linear") == "linear",
            refines="every" not in control,
            relax_to=keys.bounds.clip(keys.normal) if control.choice("only", ("relax",), "") else None,
            max_change=max_change,
            leading=leading,
            offset=keys.offset(),
        )

    @classmethod
    def anywhere(cls, bounds: Range, normal: float, begin: float, horizon: float) -> "Free":
        """The path with no rule but its bounds, and no timing of its own."""
        return cls(bounds, normal, horizon, horizon / FIRST_INTERVALS, linear=True, refines=True, begin=begin)

    @classmethod
    def of(cls, shape: Shape) -> Self | None:
        """The shape, if it is of this kind and has anything to choose."""
        return shape if isinstance(shape, cls) and shape.size else None

    @property
    def initial(self) -> float | None:
        return self.leading[0].low if self.leading and not self.leading[0].chosen else None

    @property
    def tethered(self) -> bool:
        """Whether a level depends on the one before. A decision is then a share of the move that is allowed."""
        return self.relax_to is not None or self.max_change < math.inf

    @property
    def untethered(self) -> "Free":
        """The same grid, with every level free between the bounds."""
        return replace(self, relax_to=None, max_change=math.inf, leading=())

    @cached_property
    def edges(self) -> Array:
        """The start, each later time of the grid, and the horizon."""
        first = max(math.floor((self.begin - self.offset) / self.every + 1e-9) + 1, 0)
        multiples = np.arange(first, math.ceil((self.horizon - self.offset) / self.every - 1e-9))
        return np.concatenate([[self.begin], self.offset + multiples * self.every, [self.horizon]])

    def last_decision(self, time: float) -> float:
        """The latest time of the grid that is not after this one. Time 0 is on every grid."""
        multiple = math.floor((time - self.offset) / self.every + 1e-9)
        return self.offset + multiple * self.every if multiple >= 0 else 0.0

    def is_on_grid(self, time: float) -> bool:
        return time - self.last_decision(time) < 1e-9 * self.every

    @cached_property
    def times(self) -> Array:
        """The time of each decision: its knot, or the middle of its constant piece."""
        edges = self.edges
        return (edges if self.linear else (edges[:-1] + edges[1:]) / 2)[: self.size]

    @property
    def size(self) -> int:
        if not self.bounds.chosen:
            return 0
        return len(self.edges) if self.linear else len(self.edges) - 1

    @property
    def fixed_times(self) -> Array:
        if not self.size:
            return np.array([self.begin])
        return self.edges if self.linear else np.repeat(self.edges, 2)[1:-1]

    @property
    def gaps(self) -> Array:
        """The time from each decision to the next."""
        gaps = np.diff(self.edges)[: max(self.size - 1, 0)]
        gaps[:1] += self._already_held
        return gaps

    @property
    def _already_held(self) -> float:
        """How long a constant first level has already held."""
        return 0.0 if self.linear or self.refines else self.begin - self.last_decision(self.begin)

    def knots(self, z: Decisions) -> SymbolicKnots:
        if not self.size:
            return [self.begin], [self.bounds.low]
        values = self.levels(z, self.gaps)
        return self.fixed_times.tolist(), values if self.linear else [value for value in values for _ in range(2)]

    def allowances(self, times: Array) -> Array:
        """The `gaps` for a path with these knots. A jump may use the change allowed over the interval before it."""
        spans = np.diff(times)
        spans[:1] += self._already_held
        return spans if self.linear else np.append(0.0, spans[:-1])

    def levels(self, z: Decisions, gaps: Array) -> list[Symbolic]:
        """The level that each decision gives."""
        if self.tethered:
            levels: list[Symbolic] = []
            for share, gap in zip(z, [0.0, *gaps.tolist()], strict=False):
                levels.append(self.reach(levels, gap).at(share))
            return levels
        low, high = self._ends(len(z))
        if len(z) and isinstance(z[0], ca.SX):  # symbols are slow one by one
            return entries(ca.DM(low) + ca.DM(high - low) * ca.vcat(list(z)))
        return list(low * (1 - np.asarray(z)) + high * np.asarray(z))

    def nearest(self, values: Array, gaps: Array | None = None) -> Array:
        """The decisions that give these values, or as nearly as the rules allow, taking each in turn."""
        if not self.tethered:
            low, high = self._ends(len(values))
            return np.asarray(np.clip((values - low) / np.where(high > low, high - low, np.inf), 0, 1))
        levels: list[float] = []
        shares = []
        for value, gap in zip(values.tolist(), [0.0, *(self.gaps if gaps is None else gaps).tolist()], strict=False):
            reach = self.reach(levels, gap)
            shares.append(reach.share_of(value))
            levels.append(reach.at(shares[-1]))
        return np.array(shares, dtype=float)

    def reach(self, levels: list[Symbolic], gap: float) -> Range:
        """The range of the level that follows these `levels`, at a time `gap` after the last of them."""
        if len(levels) < len(self.leading):
            return self.leading[len(levels)]
        if not levels:
            return self.bounds
        last = levels[-1]
        ends = [self.bounds.low, self.bounds.high] if self.relax_to is None else [last, self.relax_to]
        if self.max_change < math.inf:
            step = self.max_change * gap
            ends = [end if end is last else least(most(end, last - step), last + step) for end in ends]
        return Range(*ends)

    def _ends(self, count: int) -> tuple[Array, Array]:
        low, high = np.full(count, self.bounds.low), np.full(count, self.bounds.high)
        for place, allowed in enumerate(self.leading[:count]):
            low[place], high[place] = allowed.low, allowed.high
        return low, high

    def named(self, z: Array) -> dict[str, float]:
        return {}

    def describe(self, unit: str) -> str:
        rules = ["free" if self.refines else f"one decision every {self.spacing(unit)}"]
        if not self.linear:
            rules.append("in steps")
        if self.relax_to is not None:
            rules.append("only relaxing")
        if self.initial is not None:
            rules.append(f"starting at {self.initial:g}")
        if self.max_change < math.inf:
            rules.append(f"changing by at most {self.max_change:g} a {unit}")
        return ", ".join(rules)

    def spacing(self, unit: str) -> str:
        """The grid in words, as in "7 days from day 4"."""
        return f"{self.every:g} {unit}s" + (f" from {unit} {self.offset:g}" if self.offset else "")

    def limiting_key(self) -> str:
        return "every" if self.size and not (self.refines or self.gridded_for_slope) else ""

    def at_rest(self) -> Array:
        return self.nearest(np.full(self.size, self.normal))

    def nearest_to(self, path: Knots) -> Array:
        """A constant piece takes the path's mean. A control that can only relax is kept as strict as any later need."""
        if not self.size:
            return np.empty(0)
        if self.linear:
            values = (sample(path, self.times, "left") + sample(path, self.times)) / 2
            values[0] = sample(path, self.begin)[0]
            values[-1] = sample(path, self.horizon, "left")[0]
        else:
            values = Policy(path[0], path[1][:, None], ("",)).means(self.edges)[:, 0]
        if self.relax_to is not None:
            away = values - self.relax_to
            side = np.sign(away[np.argmax(np.abs(away))])
            values = self.relax_to + side * np.maximum.accumulate((side * away)[::-1])[::-1]
        return self.nearest(values)

    def on_grid(self, every: float, linear: bool | None = None) -> "Free":
        """The same rules on another grid. Unless it must move gradually, it is constant between decisions."""
        if linear is None:
            linear = self.linear and self.max_change < math.inf
        return replace(self, every=every, offset=0.0, linear=linear, refines=True, leading=self.leading[:1])

    def without_jumps(self, key: str, step: float) -> Shape:
        if not self.linear:
            raise InputError(
                'slope() needs a control without jumps; use the shape "free", with between = "linear"', key
            )
        return replace(self, every=step if self.refines else self.every, refines=False, gridded_for_slope=True)

    def continued(self, before: Knots, time: float) -> Shape:
        """A decision that has been taken holds until the next one, and limits on change start from the last level."""
        if not self.size:
            return self
        last = self.bounds.clip(float(sample(before, time, "left")[0]))
        rest = replace(self, begin=time, leading=())
        on_the_grid = self.is_on_grid(time)
        if self.refines and self.max_change == math.inf:
            leading = [rest.reach([last], 0.0)] if self.tethered else []
        elif not (self.refines or self.linear) and on_the_grid:
            leading = [rest.reach([last], time - self.last_decision(time - self.every / 2))]
        else:
            leading = [Range.of(last)]
        if self.linear and not (self.refines or on_the_grid):
            heading = rest.reach([last], rest.edges[1] - time)
            leading.append(Range.of(heading.at(heading.share_of(float(sample(before, rest.edges[1], "left")[0])))))
        return replace(rest, leading=tuple(Range(*sorted((one.low, one.high))) for one in leading))

    def coordinates(self, knots: int, whole: bool) -> Coordinates:
        if (whole and not self.refines) or self.size <= 2 * knots:
            return Coordinates([f"at_{time:g}" for time in self.times], np.asarray)
        return Coordinates(counted("wait", knots) + counted("level", knots), partial(_through_knots, self))


def _through_knots(shape: Free, points: Array) -> Array:
    waits, levels = np.split(points, 2, axis=1)
    values = shape.bounds.low + (shape.bounds.high - shape.bounds.low) * levels
    rows = zip(shape.begin + (shape.horizon - shape.begin) * times_after(waits), values, strict=True)
    return np.array([shape.nearest(np.interp(shape.times, times, row)) for times, row in rows])
