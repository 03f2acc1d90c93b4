"""The control channels: what may be done, within which bounds, and in what shape."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array
from policyopt.problem.axes import Axes
from policyopt.problem.controls.constants import CLOCK, Ending, end_of
from policyopt.problem.controls.free import Free
from policyopt.problem.controls.given import Given, column_for
from policyopt.problem.controls.keys import Range
from policyopt.problem.controls.policy import Knots, Policy, PolicyTable
from policyopt.problem.controls.shape import Shape
from policyopt.problem.controls.tiers import Tiers
from policyopt.problem.groups import stated_by
from policyopt.problem.labels import Labels
from policyopt.problem.section import Document


@dataclass(frozen=True)
class Channel:
    """One column of a policy: a control or a decision, or one cell of it."""

    control: str
    band: str  # the cell's label; empty unless the control is by some axis
    bounds: Range
    normal: float
    phrase: str  # says that the control is in use, such as "locked down"
    shape: Shape
    axes: Axes = field(default=(), compare=False)  # of its control
    label: str = field(default="", compare=False)  # of its control, if the problem gives one

    @property
    def title(self) -> str:
        """The name to show for its control."""
        return self.label or self.control

    @property
    def span(self) -> float:
        return self.bounds.high - self.bounds.low

    @property
    def rest(self) -> float:
        """The level nearest to normal that the bounds allow."""
        return self.bounds.clip(self.normal)

    @property
    def usual_levels(self) -> list[float]:
        """Its bounds and its `rest` level: the levels that a bang-bang control takes."""
        return sorted({self.bounds.low, self.bounds.high, self.rest})

    @property
    def has_any_path(self) -> bool:
        """Whether it may follow any path between its bounds."""
        free = self.free
        return bool(free and free.refines and free.linear and not (free.tethered or free.leading))

    @property
    def column(self) -> str:
        return f"{self.control}[{self.band}]" if self.band else self.control

    @property
    def free(self) -> Free | None:
        """Its shape, if each decision is its level at a set time."""
        return Free.of(self.shape)

    @property
    def tiered(self) -> Tiers | None:
        """Its shape, if the levels that it chooses must in the end be rounded to tiers."""
        return Tiers.of(self.shape)


@dataclass(frozen=True)
class Controls:
    """Every channel of a problem. Their decisions, one channel after another, make up one point of the unit box."""

    channels: tuple[Channel, ...]
    horizon: float
    begin: float = 0.0  # the time from which decisions remain to be chosen

    @property
    def size(self) -> int:
        return self._ends[-1]

    @cached_property
    def _ends(self) -> list[int]:
        return list(accumulate((channel.shape.size for channel in self.channels), initial=0))

    @cached_property
    def _at_rest(self) -> Array:
        return np.concatenate([channel.shape.at_rest() for channel in self.channels])

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(channel.column for channel in self.channels)

    @property
    def first_effects(self) -> Array:
        """When each decision begins to act. One that sets a time of its own may act at any moment."""
        found = [np.empty(0)]
        for channel in self.channels:
            if (free := channel.free) is None:
                found.append(np.full(channel.shape.size, -np.inf))
            else:
                found.append(np.append(-np.inf, free.edges[:-1]) if free.linear else free.edges[:-1])
        return np.concatenate(found)

    def parts(self) -> Iterator[tuple[Channel, slice]]:
        """Each channel, with the place of its decisions."""
        return zip(self.channels, map(slice, self._ends, self._ends[1:]), strict=True)

    def policy(self, z: Array) -> Policy:
        """The policy that a point of the unit box stands for."""
        paths = {channel.column: channel.shape.path(z[part]) for channel, part in self.parts()}
        return self.with_rules(paths, [z[part] for _, part in self.parts()])

    def with_rules(self, paths: Mapping[str, Knots], decisions: Sequence[Array]) -> Policy:
        """These paths, and the rule of each feedback channel whose decisions are given."""
        rules = {
            channel.column: rule
            for channel, z in zip(self.channels, decisions, strict=True)
            if len(z) == channel.shape.size and (rule := channel.shape.rule(z))
        }
        return replace(Policy.joined(paths, self.horizon), rules=rules)

    def reshaped(self, shape_of: Callable[[Channel], Shape | None]) -> "Controls":
        """The same channels, each with the shape that `shape_of` returns for it. None keeps its shape."""
        channels = (replace(channel, shape=shape_of(channel) or channel.shape) for channel in self.channels)
        return replace(self, channels=tuple(channels))

    def labelled(self, labels: Labels) -> "Controls":
        """The same channels, each with any label of its control."""
        channels = (replace(one, label=labels.texts.get(one.control, "")) for one in self.channels)
        return replace(self, channels=tuple(channels))

    def following(self, policy: Policy) -> "Controls":
        """The controls fixed to a policy's paths. A channel that is under a feedback rule keeps its shape."""
        return self.reshaped(lambda one: None if one.column in policy.rules else Given(policy.path(one.column)))

    def continued(self, earlier: Policy, time: float) -> "Controls":
        """What is left to choose from this time on, after an earlier policy."""
        return replace(self.reshaped(lambda one: one.shape.continued(earlier.path(one.column), time)), begin=time)

    def pruned(self, z: Array) -> tuple["Controls", Array]:
        """The same policy, with no decision for a part that has no length or no effect."""
        found = {channel.column: channel.shape.pruned(z[part]) for channel, part in self.parts()}
        shapes = {column: shape for column, (shape, _) in found.items()}
        return self.reshaped(lambda one: shapes[one.column]), np.concatenate([own for _, own in found.values()])

    def at_rest(self) -> Array:
        """The decisions nearest to no intervention."""
        return self._at_rest.copy()

    def nearest_to(self, paths: Mapping[str, Knots], otherwise: Array | None = None) -> Array:
        """The decisions nearest to these paths. A channel with no path, or no way to match it, keeps `otherwise`."""
        z = self.at_rest() if otherwise is None else otherwise.copy()
        for channel, part in self.parts():
            if channel.column in paths and (own := channel.shape.nearest_to(paths[channel.column])) is not None:
                z[part] = own
        return z

    def no_intervention(self) -> Policy:
        """Every channel at its normal level throughout."""
        return Policy.constant(self.columns, np.array([channel.normal for channel in self.channels]), self.horizon)

    def at_start(self) -> Array:
        """The levels in force at time 0, so far as the problem states them, and otherwise normal."""
        stated = [channel.shape.initial for channel in self.channels]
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
        paths = {}
        for one in self.channels:
            stated = partial(column_for, table, one.control, one.band, one.bounds, one.normal)
            paths[one.column] = one.shape.path_in(table, one.column, stated)

        return replace(Policy.joined(paths, self.horizon), rules=rules)

    def rules_as_keys(self, policy: Policy, axes: Axes) -> dict[str, Document]:
        """For each control under a rule in this policy, the keys that state that rule in a problem with these axes."""
        return {
            name: own[0].shape.rule_keys(
                [policy.rules[one.column] for one in own], partial(stated_by, own[0].axes, among=axes)
            )
            for name, own in self.by_control().items()
            if own[0].column in policy.rules
        }

    def by_control(self) -> dict[str, Sequence[Channel]]:
        """The channels of each control and decision."""
        found: dict[str, list[Channel]] = {}
        for channel in self.channels:
            found.setdefault(channel.control, []).append(channel)
        return dict(found)

    def measures(self) -> dict[str, Sequence[Channel]]:
        """The channels of each control that varies over time, which leaves out constant decisions."""
        return {name: own for name, own in self.by_control().items() if own[0].shape.timed}

    @property
    def ends_freely(self) -> bool:
        """Whether the horizon is chosen. Its channel is then the last."""
        return any(isinstance(channel.shape, Ending) for channel in self.channels[-1:])

    def end_under(self, policy: Policy) -> float:
        """When the run ends under a policy."""
        return end_of(policy.path(CLOCK), self.horizon) if self.ends_freely else self.horizon

    def decided(self, policy: Policy) -> dict[str, float]:
        """What a policy chooses once for the whole run, by column."""
        found = {one.column: float(policy.path(one.column)[1][0]) for one in self.channels if not one.shape.timed}
        return found | ({CLOCK: self.end_under(policy)} if self.ends_freely else {})

    def as_stated(self, policy: Policy) -> Policy:
        """A policy as a user reads and writes it: a free horizon is a constant column, and the rows end there."""
        if not self.ends_freely:
            return policy
        end = self.end_under(policy)
        paths = {column: policy.path(column) for column in policy.columns} | {CLOCK: (np.zeros(1), np.array([end]))}
        return replace(Policy.joined(paths, end), rules=policy.rules)
