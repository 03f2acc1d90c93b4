"""What is chosen once for the whole run: a decision that is a constant, and a free horizon."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array
from policyopt.problem.controls.keys import ChannelKeys, Range
from policyopt.problem.controls.policy import Knots, PolicyTable, sample
from policyopt.problem.controls.shape import Decisions, Shape, SymbolicKnots, choose
from policyopt.problem.section import Section

MAX_HORIZON = 100_000
CLOCK = "horizon"
"""The name of a free horizon's channel, which is 1 until the run ends, and of the state that integrates it."""


@dataclass(frozen=True)
class Constant(Shape):
    """One level for the whole run."""

    NAME = "decision"
    KEYS = ()
    timed = False

    level: Range
    normal: float
    horizon: float

    @classmethod
    def read(cls, keys: ChannelKeys) -> "Constant":
        return cls(keys.bounds, keys.value("normal", keys.bounds.at(0.5)), keys.horizon)

    @property
    def keys(self) -> dict[str, Range]:
        return {"": self.level}

    @property
    def fixed_times(self) -> Array:
        return np.array([0.0, self.horizon])

    def knots(self, z: Decisions) -> SymbolicKnots:
        return [0.0, self.horizon], [choose(self.keys, z)[""]] * 2

    def describe(self, unit: str) -> str:
        return "one value for the whole run"

    def limiting_key(self) -> str:
        return ""

    def at_rest(self) -> Array:
        return np.full(self.size, self.level.share_of(self.normal))

    def random(self, reach: float, random: np.random.Generator) -> Array:
        return random.random(self.size)

    def nearest_to(self, path: Knots) -> Array:
        return np.full(self.size, self.level.share_of(float(path[1][0])))

    def continued(self, before: Knots, time: float) -> Shape:
        """A decision that has been taken cannot change."""
        return Constant(Range.of(float(before[1][0])), self.normal, self.horizon)

    def path_in(self, table: PolicyTable, column: str, stated: Callable[[], Knots]) -> Knots:
        times, values = stated()
        if len(others := np.flatnonzero(values != values[0])):
            message = f"{column} is one decision for the whole run; got {values[0]:g} and {values[others[0]]:g}"
            raise InputError(message, table.places[others[0]], table.source)
        return times, values


@dataclass(frozen=True)
class Ending(Shape):
    """A free horizon, as a channel that falls from 1 to 0 when the run ends. It multiplies every flow."""

    NAME = CLOCK
    KEYS = ()
    timed = False

    time: Range

    @classmethod
    def read(cls, keys: ChannelKeys) -> Shape:
        return cls(keys.bounds)

    @property
    def keys(self) -> dict[str, Range]:
        return {"": self.time}

    @property
    def step_sizes(self) -> Array:
        return np.full(self.size, 0.25)

    def knots(self, z: Decisions) -> SymbolicKnots:
        return [self.time.at(z[0])] * 2, [1.0, 0.0]

    def describe(self, unit: str) -> str:
        return f"{self.time} {unit}s"

    def limiting_key(self) -> str:
        return ""

    def at_rest(self) -> Array:
        return np.ones(1)

    def random(self, reach: float, random: np.random.Generator) -> Array:
        return random.random(1)

    def nearest_to(self, path: Knots) -> Array:
        return np.array([self.time.share_of(end_of(path, self.time.high))])

    def path_in(self, table: PolicyTable, column: str, stated: Callable[[], Knots]) -> Knots:
        """A policy ends at the time in its column `horizon`, or else with its last row."""
        policy = table.policy
        end = float(policy.path(column)[1][-1] if column in policy.columns else policy.times[-1])
        if not self.time.low * (1 - 1e-9) <= end <= self.time.high * (1 + 1e-9):
            what = "its horizon" if column in policy.columns else "the time of its last row is the horizon, which"
            rule = f"{what} must be from {self.time.low:g} to {self.time.high:g}"
            raise InputError(f"{rule}; got {end:g}", table.places[-1], table.source)
        return self.path(np.array([self.time.share_of(end)]))


def end_of(path: Knots, latest: float) -> float:
    """When the channel of a free horizon ends the run."""
    over = path[0][sample(path, path[0]) < 0.5]
    return float(over[0]) if len(over) else latest


def read_horizon(document: Section) -> Range:
    """The horizon, or the ends between which it is chosen."""
    if not isinstance(document.data.get("horizon"), dict):
        return Range.of(document.positive("horizon", most=MAX_HORIZON))
    keys = document.section("horizon").allow("min", "max")
    low = keys.number("min")
    high = keys.positive("max", most=MAX_HORIZON)
    if not 0 < low <= high:
        raise InputError(f"min must be above 0, and must not exceed max; got {low:g} and {high:g}", "horizon")
    return Range(low, high)
