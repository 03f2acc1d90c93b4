"""Controls: what may be done, within which bounds, and in what shape."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array
from policyopt.problem.controls.feedback import Feedback
from policyopt.problem.controls.policy import Knots, Policy, PolicyTable
from policyopt.problem.controls.shapes import Free, Given, Range, Shape
from policyopt.problem.section import Document


@dataclass(frozen=True)
class Channel:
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
    """Every channel of a problem. Their decisions, one channel after another, make up one point of the unit box."""

    channels: tuple[Channel, ...]
    horizon: float

    @property
    def size(self) -> int:
        return sum(channel.shape.size for channel in self.channels)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(channel.column for channel in self.channels)

    def parts(self) -> Iterator[tuple[Channel, slice]]:
        """Each channel, with the place of its decisions."""
        start = 0
        for channel in self.channels:
            yield channel, slice(start, start + channel.shape.size)
            start += channel.shape.size

    def policy(self, z: Array) -> Policy:
        paths = {channel.column: channel.shape.path(z[part]) for channel, part in self.parts()}
        return self.with_rules(paths, [z[part] for _, part in self.parts()])

    def with_rules(self, paths: Mapping[str, Knots], decisions: Sequence[Array]) -> Policy:
        """These paths, and the rule of each feedback channel whose decisions are given."""
        rules = {
            channel.column: channel.shape.rule(z)
            for channel, z in zip(self.channels, decisions, strict=True)
            if isinstance(channel.shape, Feedback) and len(z) == channel.shape.size
        }
        return replace(Policy.joined(paths, self.horizon), rules=rules)

    def following(self, policy: Policy) -> "Controls":
        """Controls with nothing to choose, for a policy whose rules are their own."""
        channels = (
            channel if channel.column in policy.rules else replace(channel, shape=Given(policy.path(channel.column)))
            for channel in self.channels
        )
        return Controls(tuple(channels), self.horizon)

    def no_intervention(self) -> Policy:
        return Policy.constant(self.columns, np.array([channel.normal for channel in self.channels]), self.horizon)

    def at_start(self) -> Array:
        """The levels in force at time 0, so far as the problem states them, and otherwise normal."""
        stated = [channel.shape.initial if isinstance(channel.shape, Free) else None for channel in self.channels]
        return np.array(
            [level if first is None else first for first, level in zip(stated, self.fixed().values[0], strict=True)]
        )

    def fixed(self) -> Policy:
        """The schedules that the problem fixes, and no intervention wherever there is something to choose."""
        normal = self.no_intervention()
        paths = {
            channel.column: normal.path(channel.column) if channel.shape.size else channel.shape.path(np.empty(0))
            for channel in self.channels
        }
        return self.with_rules(paths, [np.empty(0)] * len(paths))

    def given(self, table: PolicyTable, ruled: Collection[str] = ()) -> Policy:
        """A user's policy, which must set every channel and nothing else. The `ruled` controls keep their own rules."""
        known = {*self.columns, *(channel.control for channel in self.channels)}
        table = table.spelled(known)
        for column in table.policy.columns:
            if column not in known:
                raise InputError(unknown("column", column, known), source=table.source)
        rules = {column: rule for column, rule in self.fixed().rules.items() if column.partition("[")[0] in ruled}
        paths = {channel.column: column_for(channel, table) for channel in self.channels}
        return replace(Policy.joined(paths, self.horizon), rules=rules)

    def rules_as_keys(self, policy: Policy) -> dict[str, Document]:
        """For each control under a rule in this policy, the keys of a problem file that state that rule."""
        stated = {}
        for name, channels in self.by_control().items():
            if isinstance(shape := channels[0].shape, Feedback) and channels[0].column in policy.rules:
                values = {
                    key: [float(getattr(policy.rules[channel.column], key)) for channel in channels]
                    for key in shape.keys
                }
                stated[name] = shape.stated | {key: row if channels[0].band else row[0] for key, row in values.items()}
        return stated

    def refined(self) -> "Controls":
        """The same controls, with twice the decisions wherever the user left their spacing open."""
        channels = tuple(
            replace(channel, shape=replace(channel.shape, every=channel.shape.every / 2))
            if isinstance(channel.shape, Free) and channel.shape.refines and channel.shape.size
            else channel
            for channel in self.channels
        )
        return Controls(channels, self.horizon)

    def by_control(self) -> dict[str, Sequence[Channel]]:
        names = dict.fromkeys(channel.control for channel in self.channels)
        return {name: [channel for channel in self.channels if channel.control == name] for name in names}


def column_for(channel: Channel, table: PolicyTable) -> Knots:
    """A channel's path in a user's table, checked against its bounds. A column without a band serves every band."""
    table = table.spelled({channel.column, channel.control})
    found = [name for name in dict.fromkeys((channel.column, channel.control)) if name in table.policy.columns]
    if not found:
        raise InputError(f'lacks the column "{channel.column}"', source=table.source)
    if len(found) > 1:
        raise InputError(f'has both "{found[0]}" and "{found[1]}"; keep one of them', source=table.source)
    times, values = table.policy.path(found[0])
    low, high = channel.bounds.low, channel.bounds.high
    rounding = 1e-9 * max(abs(low), abs(high))
    # Doing nothing is always a policy that can be priced, even where the bounds rule it out for the optimiser.
    outside = ((values < low - rounding) | (values > high + rounding)) & (values != channel.normal).any()
    if outside.any():
        row = int(np.argmax(outside))
        raise InputError(
            f"{channel.column} must stay between {low:g} and {high:g}; got {values[row]:.10g}",
            table.places[row],
            table.source,
        )
    return times, values
