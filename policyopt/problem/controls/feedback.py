"""Controls that are switched by the epidemic itself, and not by the clock."""

import math
from dataclasses import dataclass

from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.policy import Rule
from policyopt.problem.controls.shapes import Decisions, Range, Shape, SymbolicKnots, choose, least
from policyopt.problem.expressions.syntax import Node, parse, parse_comparison
from policyopt.problem.section import Document, Section

LEAST_GAP = 0.01
"""Between thresholds that are chosen, as a share of the span from the lowest `off` to the highest `on`."""


@dataclass(frozen=True)
class Feedback(Shape):
    """Its knots say only that it is normal until its `rule` first acts."""

    stated: Document  # the keys that are text, such as the shape's name and what it watches
    ranges: dict[str, Range]  # by the names of a rule's fields
    normal: float

    @property
    def keys(self) -> dict[str, Range]:
        return self.ranges

    @property
    def size(self) -> int:
        return sum(key.chosen for key in self.ranges.values())

    def knots(self, z: Decisions) -> SymbolicKnots:
        return [0.0], [self.normal]

    def chosen(self, z: Decisions) -> dict[str, Symbolic]:
        if "off" not in self.ranges:
            return choose(self.ranges, z)
        # `off` stays below `on`, by enough that the rule cannot flicker.
        on, off = self.ranges["on"], self.ranges["off"]
        found = choose(self.ranges | ({"off": Range(0.0, 1.0)} if off.chosen else {}), z)
        if off.chosen:
            highest = least(off.high, found["on"] - LEAST_GAP * (on.high - off.low))
            found["off"] = off.low + found["off"] * (highest - off.low)
        return found

    def rule(self, z: Decisions) -> Rule:
        return Rule(normal=self.normal, **{"on": 0.0, "off": None, "duration": math.inf} | self.chosen(z))

    def named(self, z: Array) -> dict[str, float]:
        return {name: float(value) for name, value in self.chosen(z).items() if self.ranges[name].chosen}


def is_condition(stated: object) -> bool:
    return isinstance(stated, str) and ("<" in stated or ">" in stated)


def watched_by(control: Section) -> tuple[Node, str] | None:
    """What a control's rule watches, with its key. A condition is watched as how far it is over its threshold."""
    if control.data.get("shape") == "trigger":
        return parse(control.text("watch"), control.at("watch")), control.at("watch")
    if not is_condition(control.data.get("start")):
        return None
    condition = parse_comparison(control["start"], control.at("start"), ("<=", ">=", "<", ">"))
    return Node("-", condition.args[:: 1 if ">" in condition.op else -1]), control.at("start")
