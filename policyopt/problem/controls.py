"""Controls: what may be done, within which bounds, and in what shape."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array
from policyopt.problem.feedback import Feedback
from policyopt.problem.policy import Knots, Policy, PolicyTable
from policyopt.problem.section import Document
from policyopt.problem.shapes import Free, Given, Range, Shape


@dataclass(frozen=True)
class Lever:
    """One column of a policy: a control, or one band of it."""

    control: str
    band: str  # empty unless the control is by age
    bounds: Range
    normal: float
    phrase: str  # says that the control is in use, such as "locked down"
    shape: Shape

    @property
    def span(self) -> float:
        return self.bounds.high - self.bounds.low

    @property
    def column(self) -> str:
        return f"{self.control}[{self.band}]" if self.band else self.control


@dataclass(frozen=True)
class Controls:
    """Every lever of a problem. Their decisions, one lever after another, make up one point of the unit box."""

    levers: tuple[Lever, ...]
    horizon: float

    @property
    def size(self) -> int:
        return sum(lever.shape.size for lever in self.levers)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(lever.column for lever in self.levers)

    def parts(self) -> Iterator[tuple[Lever, slice]]:
        """Each lever, with the place of its decisions."""
        start = 0
        for lever in self.levers:
            yield lever, slice(start, start + lever.shape.size)
            start += lever.shape.size

    def policy(self, z: Array) -> Policy:
        paths = {lever.column: lever.shape.path(z[part]) for lever, part in self.parts()}
        return self.with_rules(paths, [z[part] for _, part in self.parts()])

    def with_rules(self, paths: Mapping[str, Knots], decisions: Sequence[Array]) -> Policy:
        """These paths, and the rule of each feedback lever whose decisions are given."""
        rules = {
            lever.column: lever.shape.rule(z)
            for lever, z in zip(self.levers, decisions, strict=True)
            if isinstance(lever.shape, Feedback) and len(z) == lever.shape.size
        }
        return replace(Policy.joined(paths, self.horizon), rules=rules)

    def following(self, policy: Policy) -> "Controls":
        """Controls with nothing to choose, for a policy whose rules are their own."""
        levers = (
            lever if lever.column in policy.rules else replace(lever, shape=Given(policy.path(lever.column)))
            for lever in self.levers
        )
        return Controls(tuple(levers), self.horizon)

    def no_intervention(self) -> Policy:
        return Policy.constant(self.columns, np.array([lever.normal for lever in self.levers]), self.horizon)

    def at_start(self) -> Array:
        """The levels in force at time 0, so far as the problem states them, and otherwise normal."""
        stated = [lever.shape.initial if isinstance(lever.shape, Free) else None for lever in self.levers]
        return np.array(
            [level if first is None else first for first, level in zip(stated, self.fixed().values[0], strict=True)]
        )

    def fixed(self) -> Policy:
        """The schedules that the problem fixes, and no intervention wherever there is something to choose."""
        normal = self.no_intervention()
        paths = {
            lever.column: normal.path(lever.column) if lever.shape.size else lever.shape.path(np.empty(0))
            for lever in self.levers
        }
        return self.with_rules(paths, [np.empty(0)] * len(paths))

    def given(self, table: PolicyTable, ruled: Collection[str] = ()) -> Policy:
        """A user's policy, which must set every lever and nothing else. The `ruled` controls keep their own rules."""
        known = {*self.columns, *(lever.control for lever in self.levers)}
        table = table.spelled(known)
        for column in table.policy.columns:
            if column not in known:
                raise InputError(unknown("column", column, known), source=table.source)
        rules = {column: rule for column, rule in self.fixed().rules.items() if column.partition("[")[0] in ruled}
        paths = {lever.column: column_for(lever, table) for lever in self.levers}
        return replace(Policy.joined(paths, self.horizon), rules=rules)

    def rules_as_keys(self, policy: Policy) -> dict[str, Document]:
        """For each control under a rule in this policy, the keys of a problem file that state that rule."""
        stated = {}
        for name, levers in self.by_control().items():
            if isinstance(shape := levers[0].shape, Feedback) and levers[0].column in policy.rules:
                values = {
                    key: [float(getattr(policy.rules[lever.column], key)) for lever in levers] for key in shape.keys
                }
                stated[name] = shape.stated | {key: row if levers[0].band else row[0] for key, row in values.items()}
        return stated

    def refined(self) -> "Controls":
        """The same controls, with twice the decisions wherever the user left their spacing open."""
        levers = tuple(
            replace(lever, shape=replace(lever.shape, every=lever.shape.every / 2))
            if isinstance(lever.shape, Free) and lever.shape.refines and lever.shape.size
            else lever
            for lever in self.levers
        )
        return Controls(levers, self.horizon)

    def by_control(self) -> dict[str, Sequence[Lever]]:
        names = dict.fromkeys(lever.control for lever in self.levers)
        return {name: [lever for lever in self.levers if lever.control == name] for name in names}


def column_for(lever: Lever, table: PolicyTable) -> Knots:
    """A lever's path in a user's table, checked against its bounds. A column without a band serves every band."""
    table = table.spelled({lever.column, lever.control})
    found = [name for name in dict.fromkeys((lever.column, lever.control)) if name in table.policy.columns]
    if not found:
        raise InputError(f'lacks the column "{lever.column}"', source=table.source)
    if len(found) > 1:
        raise InputError(f'has both "{found[0]}" and "{found[1]}"; keep one of them', source=table.source)
    times, values = table.policy.path(found[0])
    low, high = lever.bounds.low, lever.bounds.high
    rounding = 1e-9 * max(abs(low), abs(high))
    # Doing nothing is always a policy that can be priced, even where the bounds rule it out for the optimiser.
    outside = ((values < low - rounding) | (values > high + rounding)) & (values != lever.normal).any()
    if outside.any():
        row = int(np.argmax(outside))
        raise InputError(
            f"{lever.column} must stay between {low:g} and {high:g}; got {values[row]:.10g}",
            table.places[row],
            table.source,
        )
    return times, values
