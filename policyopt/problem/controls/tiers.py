"""A control that takes one of a few named levels at a time."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.free import Free
from policyopt.problem.controls.keys import ChannelKeys, Range
from policyopt.problem.controls.pieces import pieces_of
from policyopt.problem.controls.policy import Knots
from policyopt.problem.controls.shape import Coordinates, Shape, counted, times_after
from policyopt.problem.section import Section

MAX_TIERS = 20


@dataclass(frozen=True)
class Tiers(Free):
    """As a `Free` shape, this is the relaxed control: any level from the lowest tier to the highest, at each review.

    A true schedule of tiers is an array with the index of a tier for each review.
    """

    NAME = "tiers"
    KEYS = ("levels", "every", "offset", "min_stay")

    tiers: dict[str, float] = field(default_factory=dict)  # distinct, and in rising order
    stay: int = 1  # the fewest reviews for which a tier holds, unless the horizon cuts it short
    in_force: int | None = None  # the tier that a continued run begins in

    @classmethod
    def read(cls, keys: ChannelKeys) -> "Tiers":
        stated = keys.control["levels"]
        key = keys.control.at("levels")
        if isinstance(stated, list):
            stated = {f"tier {number + 1}": level for number, level in enumerate(stated)}
        levels = keys.within(Section(stated, key))
        if not 2 <= len(stated) <= MAX_TIERS:
            raise InputError(f"needs 2 to {MAX_TIERS} levels, as in {{ open = 1, shut = 0.2 }}; got {len(stated)}", key)
        names: dict[float, str] = {}
        for name in stated:
            if (level := levels.range(name, keys.bounds)).chosen:
                raise InputError("must be one level, and not a range", levels.control.at(name))
            names.setdefault(level.low, name)
        every = keys.every(7.0)
        min_stay = keys.value("min_stay", 0.0, least=0)
        stay = max(math.ceil(min_stay / every - 1e-9), 1)
        if offset := keys.offset():
            # A stay is counted in reviews, so the grid begins where the first tier's stay comes to `min_stay` too.
            offset += (max(math.ceil((min_stay - offset) / every - 1e-9), 0) - stay + 1) * every
        return cls(
            Range(min(names), max(names)),
            keys.normal,
            keys.horizon,
            every,
            linear=False,
            refines=False,
            tiers={names[level]: level for level in sorted(names)},
            offset=offset,
            stay=stay,
        )

    @property
    def values(self) -> Array:
        """The level of each tier."""
        return np.array(list(self.tiers.values()))

    @cached_property
    def shares(self) -> Array:
        """The decision that stands for each tier."""
        return self.untethered.nearest(self.values)

    def describe(self, unit: str) -> str:
        tiers = ", ".join(f"{name} {level:g}" for name, level in self.tiers.items())
        stay = f"each held for {self.stay * self.every:g} or more"
        return f"tiers ({tiers}), reviewed every {replace(self, offset=self._first_change).spacing(unit)}, {stay}"

    @property
    def _first_change(self) -> float:
        """On a shifted grid, the first review at which the first tier may end. Otherwise 0."""
        return self.offset + (self.stay - 1) * self.every if self.offset else 0.0

    def limiting_key(self) -> str:
        return ""  # the answer already reports what the tiers cost over a free path

    def lasting(self, wanted: Indices) -> Indices:
        """The schedule with each change postponed until the tier before it has lasted its minimum stay."""
        held = wanted.copy()
        if self.in_force is not None:
            held[: len(self.leading)] = self.in_force
        schedule = held.tolist()  # far quicker to step through
        since = -self.stay if schedule[0] == self.in_force else 0
        for review in range(1, len(schedule)):
            if review - since < self.stay:
                schedule[review] = schedule[review - 1]
            elif schedule[review] != schedule[review - 1]:
                since = review
        return np.array(schedule, dtype=wanted.dtype)

    def continued(self, before: Knots, time: float) -> Shape:
        """The tier that is in force holds until the next review, and for the rest of its stay."""
        if not self.size:
            return self
        spell = pieces_of(before, 0.0, time)[-1]
        tier = int(np.abs(self.values - spell.level).argmin())
        rest = replace(self, begin=time, in_force=tier)
        served = self._first_change if self.offset and not spell.begin else spell.begin + self.stay * self.every
        free_from = max(served, time if self.is_on_grid(time) else rest.edges[1])
        held = np.count_nonzero(rest.edges[:-1] < free_from - 1e-9 * self.every)
        return replace(rest, leading=(Range.of(float(self.values[tier])),) * int(held))

    def coordinates(self, knots: int, whole: bool) -> Coordinates:
        if not self.size:
            return Coordinates([], np.asarray)
        changes = min(knots, (self.size - 1) // self.stay)
        return Coordinates(counted("wait", changes) + counted("tier", changes + 1), partial(_from_waits, self))

    def decisions(self, schedule: Indices) -> Array:
        """The decisions that give a schedule, or each row of schedules."""
        return np.asarray(self.shares[schedule])

    def schedule(self, z: Array) -> Indices:
        """The nearest tier at each review."""
        return np.asarray(np.abs(z[:, None] - self.shares).argmin(axis=1))

    def path(self, z: Array) -> Knots:
        """A level within rounding error of a tier is set to that tier exactly."""
        times, values = super().path(z)
        nearest = self.values[np.abs(values[:, None] - self.values).argmin(axis=1)]
        return times, np.where(np.abs(values - nearest) <= 1e-12 * np.ptp(self.values), nearest, values)


def _from_waits(shape: Tiers, points: Array) -> Array:
    changes = points.shape[1] // 2
    count = len(shape.tiers)
    spare = shape.size - changes * shape.stay
    reviews = np.floor(times_after(points[:, :changes]) * (spare + 1)) + shape.stay * np.arange(1, changes + 1)
    spells = (np.arange(shape.size)[:, None] >= reviews[:, None, :]).sum(axis=2)
    tiers = np.minimum(points[:, changes:] * count, count - 1).astype(int)
    return shape.decisions(np.array([shape.lasting(row) for row in np.take_along_axis(tiers, spells, axis=1)]))
