"""The keys of a control, as they apply to one of its channels."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.axes import AGE, Axes, distinct_axes, label_in_words
from policyopt.problem.groups import is_by_label
from policyopt.problem.section import Section

COMMON_KEYS = ("min", "max", "normal", "by", "phrase", "shape")
MAX_DECISIONS = 200_000

Evaluate = Callable[[Any, str], Array]
"""Evaluates what is stated at a key, giving a number for each cell of the control's axes."""


@dataclass(frozen=True)
class Range:
    """A shape's key: fixed where both ends are the same, and otherwise for the optimiser to choose."""

    low: float
    high: float

    @classmethod
    def of(cls, value: float) -> "Range":
        """The key that is fixed at this value."""
        return cls(value, value)

    @property
    def chosen(self) -> bool:
        return self.high > self.low

    def at(self, share: Symbolic) -> Symbolic:
        """The value at this share of the way from `low` to `high`. It is exact at both ends."""
        return self.low * (1 - share) + self.high * share

    def share_of(self, value: float) -> float:
        """The inverse of `at`, clipped to the range from 0 to 1."""
        return min(max((value - self.low) / (self.high - self.low), 0.0), 1.0) if self.high != self.low else 1.0

    def clip(self, value: float) -> float:
        return min(max(value, self.low), self.high)

    def __str__(self) -> str:
        return f"chosen from {self.low:g} to {self.high:g}" if self.chosen else f"{self.low:g}"


NON_NEGATIVE = Range(0.0, math.inf)


def axes_of_control(control: Section, axes: Axes) -> Axes:
    """Those of the problem's axes that a control, a decision or a state is `by`."""
    if control.data.get("by") == "age" and not any(axis.name == AGE for axis in axes):
        raise InputError("a control by age needs age bands; give them in [population]", control.at("by"))
    return distinct_axes(control["by"], axes, control.at("by")) if "by" in control else ()


class ChannelKeys:
    """Reads each key for one cell of a control's axes. A shape builds itself from this."""

    def __init__(self, control: Section, name: str, cell: int, band: str, horizon: float, evaluate: Evaluate) -> None:
        self.control = control
        self.name = name
        self.band = band  # the cell's label; empty where the control has no axis
        self.horizon = horizon
        self.where = f" for {label_in_words(band)}" if band else ""
        self._cell = cell
        self._evaluate = evaluate

    @cached_property
    def bounds(self) -> Range:
        return self._ends(self.control)

    @cached_property
    def normal(self) -> float:
        return self.value("normal")

    def within(self, section: Section) -> "ChannelKeys":
        """The same channel's view of another table."""
        return ChannelKeys(section, self.name, self._cell, self.band, self.horizon, self._evaluate)

    def value(self, name: str, default: float | None = None, least: float = -math.inf) -> float:
        """A key that is one number for this channel."""
        if default is not None and name not in self.control:
            return default
        value = float(self._evaluate(self.control[name], self.control.at(name))[self._cell])
        if value < least:
            raise InputError(f"must be at least {least:g}; got {value:g}", self.control.at(name))
        return value

    def range(self, name: str, allowed: Range, default: float | None = None) -> Range:
        """A key that is fixed, or has a `min` and a `max` for the optimiser to choose between."""
        if isinstance(self.control.data.get(name), dict) and not is_by_label(self.control[name]):
            ends = self._ends(self.control.section(name).allow("min", "max"))
        else:
            ends = Range.of(self.value(name, default))
        if ends.low < allowed.low or ends.high > allowed.high:
            rule = f"between {allowed.low:g} and {allowed.high:g}" if allowed.high < 1e300 else "at least 0"
            got = ends.low if ends.low < allowed.low else ends.high
            raise InputError(f"must be {rule}{self.where}; got {got:g}", self.control.at(name))
        return ends

    def every(self, default: float) -> float:
        """The time between decisions."""
        every = self.value("every", default)
        least = self.horizon / MAX_DECISIONS
        if every < least:
            raise InputError(
                f"must be at least {least:g}, which gives the limit of {MAX_DECISIONS:,} decisions; got {every:g}",
                self.control.at("every"),
            )
        return every

    def offset(self) -> float:
        """The time from which decisions come `every` so often."""
        offset = self.value("offset", 0.0, least=0)
        if offset >= self.horizon:
            raise InputError(f"must be before the horizon, {self.horizon:g}; got {offset:g}", self.control.at("offset"))
        return offset

    def check_normal(self, shape: str) -> None:
        """Refuse bounds that rule out the normal level, for a shape that ends there."""
        if not self.bounds.low <= self.normal <= self.bounds.high:
            raise InputError(
                f"a {shape} ends at normal, {self.normal:g}, so min and max must allow it{self.where}", self.control.key
            )

    def _ends(self, section: Section) -> Range:
        low, high = (self.within(section).value(end) for end in ("min", "max"))
        if low > high:
            raise InputError(f"min must not exceed max; got {low:g} and {high:g}{self.where}", section.key)
        return Range(low, high)
