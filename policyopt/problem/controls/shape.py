"""The base class of the shapes. A shape is a control parametrisation: a map from the unit box to a path.

Every point of the box is a valid schedule, so a search needs no constraints to keep times in order.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.keys import ChannelKeys, Range
from policyopt.problem.controls.policy import Knots, PolicyTable, Rule, jumps_of, since, until

T = TypeVar("T")
Decisions = Sequence[Symbolic] | Array
SymbolicKnots = tuple[list[Symbolic], list[Symbolic]]


@dataclass(frozen=True, eq=False)
class Coordinates:
    """What a search without gradients varies for one channel."""

    names: list[str]
    decode: Callable[[Array], Array]  # from points to the channel's decisions, a row for each


class Shape(ABC):
    """The path of one channel. `knots` works on numbers and on symbols."""

    NAME: ClassVar[str]
    KEYS: ClassVar[tuple[str, ...]]
    timed: ClassVar[bool] = True  # False for one choice that holds for the whole run

    @classmethod
    @abstractmethod
    def read(cls, keys: ChannelKeys) -> "Shape":
        """The shape that a control's keys state."""

    @abstractmethod
    def knots(self, z: Decisions) -> SymbolicKnots:
        """The path's times and values under these decisions."""

    @property
    def keys(self) -> dict[str, Range]:
        """The numbers that state it, by name."""
        return {}

    @property
    def size(self) -> int:
        """The number of decisions."""
        return sum(key.chosen for key in self.keys.values())

    @property
    def fixed_times(self) -> Array | None:
        """The times of its knots, if no decision moves them."""
        return None if self.size else self.path(np.empty(0))[0]

    @property
    def smooth(self) -> bool:
        """Whether the path is differentiable in every decision."""
        return True

    @property
    def initial(self) -> float | None:
        """The level at the start, if that is stated."""
        return None

    @property
    def step_sizes(self) -> Array:
        """For each decision, the size of a large step, which sets its scale for a local solver."""
        return np.ones(self.size)

    def path(self, z: Array) -> Knots:
        """The knots, as numbers."""
        times, values = self.knots(z)
        # Rounding must not put a knot before the one that it touches.
        return np.maximum.accumulate(np.array(times, dtype=float)), np.array(values, dtype=float)

    def levels_between(self, z: Decisions, begin: float, end: float) -> list[Symbolic]:
        """The levels that the path goes through in turn, between two times."""
        if self.size:
            return self.knots(z)[1]
        return list(until(since(self.path(np.empty(0)), begin), end)[1])

    def rule(self, z: Decisions) -> Rule | None:
        """Its feedback rule, if the epidemic switches it."""
        return None

    def rule_keys(self, rules: Sequence[Rule], stated: Callable[[Array], object]) -> dict[str, object]:
        """The keys of a problem file that state its rules, one for each channel of its control."""
        return {}

    def rule_in_words(self, rule: Rule) -> str:
        """What one of its rules does, and when."""
        return ""

    def named(self, z: Array) -> dict[str, float]:
        """The decisions that a person would quote, in their own units."""
        return {name: float(value) for name, value in choose(self.keys, z).items() if self.keys[name].chosen}

    def describe(self, unit: str) -> str:
        """The shape and its keys, in words."""
        return f"{self.NAME} with {', '.join(f'{name} {key}' for name, key in self.keys.items())}"

    def limiting_key(self) -> str:
        """The key that may limit the answer, because the same channel with free timing could do better. Or empty."""
        return "shape" if self.size else ""

    def at_rest(self) -> Array:
        """The decisions nearest to no intervention."""
        return np.zeros(self.size)

    def random(self, reach: float, random: np.random.Generator) -> Array:
        """Random decisions, most of which lie within the first `reach` of their ranges."""
        return random.random(self.size) * np.where(random.random(self.size) < 0.7, reach, 1.0)

    def nearest_to(self, path: Knots) -> Array | None:
        """The decisions that come nearest to a path, or None if this shape has no way to find them."""
        return None

    @property
    def takes_more_pieces(self) -> bool:
        """Whether it stands in for any path, and so may be given more pieces."""
        return False

    def following(self, path: Knots) -> "tuple[Shape, Array] | None":
        """The shape and the decisions that come nearest to a path, with as many pieces as it may take."""
        z = self.nearest_to(path)
        return None if z is None else (self, z)

    def relaxed(self) -> "Shape | None":
        """A free path that can do all that this shape can, if its optimum is a guide to this shape's."""
        return None

    def widened(self, least: float) -> "Shape | None":
        """The shape with each measure shorter than `least` stretched to that length, and weakened to keep its area."""
        return None

    def pruned(self, z: Array) -> tuple["Shape", Array]:
        """The same path, in a shape without the parts that have no length or no effect."""
        return self, z

    def continued(self, before: Knots, time: float) -> "Shape":
        """What is left to choose from this time on, given the path that was followed until then."""
        return self

    def without_jumps(self, key: str, step: float) -> "Shape":
        """The shape of a control whose slope() is taken. One that has no grid of its own takes this `step`."""
        if self.size or self.rule(np.empty(0)) or len(jumps_of(self.path(np.empty(0)))):
            raise InputError('slope() needs a control without jumps; use the shape "free", without `changes`', key)
        return self

    def path_in(self, table: PolicyTable, column: str, stated: Callable[[], Knots]) -> Knots:
        """Its channel's path in a user's policy. `stated` reads the channel's column."""
        return stated()

    def coordinates(self, knots: int, whole: bool) -> Coordinates:
        """What a search varies. A long free path is reduced to this many `knots`, unless it is searched `whole`."""
        return Coordinates([name for name, key in self.keys.items() if key.chosen], np.asarray)


def choose(keys: dict[str, Range], z: Decisions) -> dict[str, Symbolic]:
    """Each key's value, where those that are chosen take the decisions in turn."""
    shares = iter(z)
    return {name: key.at(next(shares)) if key.chosen else key.low for name, key in keys.items()}


def numbered(parts: list[dict[str, T]]) -> dict[str, T]:
    """Names such as `start` for the first part, and `2.start` for the second."""
    return {f"{k + 1}.{name}" if k else name: value for k, part in enumerate(parts) for name, value in part.items()}


def counted(name: str, count: int) -> list[str]:
    """Names such as `1.wait` and `2.wait`."""
    return [f"{index + 1}.{name}" for index in range(count)]


def least(a: Symbolic, b: Symbolic) -> Symbolic:
    """The lesser of two numbers or symbols."""
    return ca.fmin(a, b) if isinstance(a, ca.SX) or isinstance(b, ca.SX) else min(a, b)


def most(a: Symbolic, b: Symbolic) -> Symbolic:
    """The greater of two numbers or symbols."""
    return ca.fmax(a, b) if isinstance(a, ca.SX) or isinstance(b, ca.SX) else max(a, b)


def times_after(waits: Array) -> Array:
    """Turn rows of waits in the unit box into increasing times, as shares of the run.

    Each wait takes a share of the time that is left. Short ones get more of the range, as they matter more.
    """
    return np.asarray(1 - np.cumprod(1 - waits**2, axis=1))
