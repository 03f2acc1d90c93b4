"""Controls that are switched by the epidemic itself, and not by the clock."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.keys import NON_NEGATIVE, ChannelKeys, Range
from policyopt.problem.controls.policy import Rule
from policyopt.problem.controls.shape import Decisions, Shape, SymbolicKnots, choose, least
from policyopt.problem.expressions.syntax import Node, parse, parse_comparison
from policyopt.problem.section import Section
from policyopt.wording import number

MIN_THRESHOLD_GAP = 0.01
"""The least gap between chosen thresholds, as a share of the span from the lowest `off` to the highest `on`."""


@dataclass(frozen=True)
class Trigger(Shape):
    """A feedback rule with hysteresis, or one that acts once. Its knots give only the level before it acts."""

    NAME = "trigger"
    KEYS = ("watch", "on", "off", "level")

    stated: dict[str, str]  # the keys that are text, such as the shape's name and what it watches
    ranges: dict[str, Range]  # by the names of a rule's fields
    normal: float

    @classmethod
    def read(cls, keys: ChannelKeys) -> Shape:
        keys.check_normal("trigger")
        on, off = (keys.range(name, Range(-math.inf, math.inf)) for name in ("on", "off"))
        level = keys.range("level", keys.bounds)
        gap = MIN_THRESHOLD_GAP * (on.high - off.low)
        if gap <= 0:
            raise InputError(f"must be below `on`{keys.where}; got {off.low:g} and {on.high:g}", keys.control.at("off"))
        on = Range(max(on.low, off.low + gap), on.high)
        if level == Range.of(keys.normal):  # the thresholds make no difference, so they are fixed
            on, off = Range.of(on.high), Range.of(off.low)
        stated = {"shape": "trigger", "watch": keys.control["watch"]}
        return cls(stated, {"on": on, "off": off, "level": level}, keys.normal)

    @property
    def keys(self) -> dict[str, Range]:
        return self.ranges

    def knots(self, z: Decisions) -> SymbolicKnots:
        return [0.0], [self.normal]

    def chosen(self, z: Decisions) -> dict[str, Symbolic]:
        if "off" not in self.ranges:
            return choose(self.ranges, z)
        # `off` stays below `on`, by enough that the rule cannot flicker.
        on, off = self.ranges["on"], self.ranges["off"]
        found = choose(self.ranges | ({"off": Range(0.0, 1.0)} if off.chosen else {}), z)
        if off.chosen:
            highest = least(off.high, found["on"] - MIN_THRESHOLD_GAP * (on.high - off.low))
            found["off"] = off.low + found["off"] * (highest - off.low)
        return found

    def rule(self, z: Decisions) -> Rule:
        return Rule(normal=self.normal, **{"on": 0.0, "off": None, "duration": math.inf} | self.chosen(z))

    def named(self, z: Array) -> dict[str, float]:
        return {name: float(value) for name, value in self.chosen(z).items() if self.ranges[name].chosen}

    def describe(self, unit: str) -> str:
        return ", ".join(f"{name} {key}" for name, key in (self.stated | self.ranges).items())

    def rule_in_words(self, rule: Rule) -> str:
        if rule.off is None:
            return f"{number(rule.level)} once {self.stated['start']}"
        thresholds = f"rises to {number(rule.on)}, until it falls to {number(rule.off)}"
        return f"{number(rule.level)} when {self.stated['watch']} {thresholds}"

    def limiting_key(self) -> str:
        return ""  # the user asked for a rule, so a free path is no alternative

    def rule_keys(self, rules: Sequence[Rule], stated: Callable[[Array], object]) -> dict[str, object]:
        rows = {key: [float(getattr(rule, key)) for rule in rules] for key in self.ranges}
        return {**self.stated, **{key: stated(np.array(row)) for key, row in rows.items()}}


def conditional_window(keys: ChannelKeys, count: int) -> Shape:
    """The rule of a window whose start is a condition."""
    if count > 1:
        raise InputError(
            "must be 1, because a window that starts on a condition opens only once", keys.control.at("count")
        )
    ranges = {"duration": keys.range("duration", NON_NEGATIVE, keys.horizon), "level": keys.range("level", keys.bounds)}
    return Trigger({"shape": "window", "start": keys.control["start"]}, ranges, keys.normal)


def is_condition(stated: object) -> bool:
    """Whether a window's `start` is a comparison, and not a time."""
    return isinstance(stated, str) and ("<" in stated or ">" in stated)


def watched_by(control: Section) -> tuple[Node, str] | None:
    """What a control's rule watches, with its key. For a condition, that is the excess over its threshold."""
    if control.data.get("shape") == "trigger":
        return parse(control.text("watch"), control.at("watch")), control.at("watch")
    if not is_condition(control.data.get("start")):
        return None
    condition = parse_comparison(control["start"], control.at("start"), ("<=", ">=", "<", ">"))
    left, right = condition.args
    return Node("-", (left, right) if ">" in condition.op else (right, left)), control.at("start")
