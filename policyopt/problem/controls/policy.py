"""A policy: every control's value over time."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.notes import Notes

Knots = tuple[Array, Array]
"""Times and values: straight lines between them, a jump where a time repeats, and the last value holds on."""
Side = Literal["left", "right"]


def sample(knots: Knots, times: ArrayLike, side: Side = "right") -> Array:
    """Values at the given times. At a jump, `side` picks the value just before or just after."""
    knot_times, values = knots
    at = np.atleast_1d(np.asarray(times, dtype=float))
    after = np.searchsorted(knot_times, at, side=side)
    low = np.maximum(after - 1, 0)
    high = np.minimum(after, len(knot_times) - 1)
    span = knot_times[high] - knot_times[low]
    share = np.divide(at - knot_times[low], span, out=np.zeros_like(at), where=span > 0)
    share = share.reshape(-1, *[1] * (values.ndim - 1))
    return np.where(share == 1, values[high], values[low] + share * (values[high] - values[low]))


def until(knots: Knots, time: float) -> Knots:
    """The path as far as just before a time."""
    kept = knots[0] < time
    return np.append(knots[0][kept], time), np.append(knots[1][kept], sample(knots, time, "left"))


def since(knots: Knots, time: float) -> Knots:
    """The path from just after a time."""
    kept = knots[0] > time
    return np.append(time, knots[0][kept]), np.append(sample(knots, time), knots[1][kept])


def jumps_of(knots: Knots) -> Array:
    """The times at which a path jumps."""
    times, values = knots
    return np.asarray(times[1:][(np.diff(times) == 0) & (np.abs(np.diff(values)) > 1e-12 * np.abs(values).max())])


def variation_of(knots: Knots, end: float) -> float:
    """A path's total variation, after time 0 and before the end."""
    return float(np.abs(np.diff(until(since(knots, 0.0), end)[1])).sum())


def slope_of(knots: Knots) -> Knots:
    """The rate of change of a path between its jumps."""
    times, values = knots
    lasting = np.flatnonzero(np.diff(times) > 0)
    slopes = np.append(np.diff(values)[lasting] / np.diff(times)[lasting], 0.0)
    return np.repeat(np.append(times[lasting], times[-1]), 2)[1:], np.repeat(slopes, 2)[:-1]


def simplified(knots: Knots) -> Knots:
    """The same path without the knots at which it neither turns nor jumps."""
    times, values = knots
    fresh = np.append(True, (np.diff(times) != 0) | (np.diff(values) != 0))
    times, values = times[fresh], values[fresh]
    spans, rises = np.diff(times), np.diff(values)
    bend = np.abs(rises[:-1] * spans[1:] - rises[1:] * spans[:-1])
    turns = bend > 1e-12 * (np.abs(rises[:-1]) + np.abs(rises[1:])) * (spans[:-1] + spans[1:])
    kept = np.concatenate([[True], turns, [True]])[: len(times)]
    return times[kept], values[kept]


@dataclass(frozen=True)
class Rule:
    """Feedback for one column: `level` from when the value that it watches rises to `on`.

    A trigger goes back to normal when the value falls to `off`, and may act again. With no `off`, the rule acts once,
    for `duration`.
    """

    normal: float
    level: Symbolic
    on: Symbolic
    off: Symbolic
    duration: Symbolic


@dataclass(frozen=True, eq=False)
class Policy:
    """A row for each time and a column for each control, or band of one. The rows are read as `Knots`."""

    times: Array
    values: Array
    columns: tuple[str, ...]
    rules: Mapping[str, Rule] = field(default_factory=dict)
    """The feedback rules by column. The simulator rewrites those columns as the rules act."""

    @classmethod
    def joined(cls, paths: Mapping[str, Knots], horizon: float) -> "Policy":
        """Put paths, each with its own knots, on shared rows from 0 to the horizon."""
        times = np.unique(np.concatenate([[0.0, horizon], *(path[0] for path in paths.values())]))
        times = times[(times >= 0) & (times <= horizon)]
        values = np.empty((len(times), 2, len(paths)))
        for column, path in enumerate(paths.values()):
            values[:, 0, column] = sample(path, times, "left")
            values[:, 1, column] = sample(path, times, "right")
        keep = np.ones((len(times), 2), dtype=bool)
        keep[:, 0] = (values[:, 0] != values[:, 1]).any(axis=1)
        keep[0] = False, True  # only the value after the start
        keep[-1] = True, False  # and only that before the end
        return cls(np.repeat(times, 2)[keep.ravel()], values[keep], tuple(paths))

    @classmethod
    def constant(cls, columns: Sequence[str], values: Array, horizon: float) -> "Policy":
        """The policy that holds these values throughout."""
        return cls(np.array([0.0, horizon]), np.array([values, values]), tuple(columns))

    def after(self, earlier: "Policy", time: float) -> "Policy":
        """An earlier policy until a time, and this one from then on."""
        paths = {}
        for column in self.columns:
            before = until(earlier.path(column), time)
            rest = since(self.path(column), time)
            paths[column] = np.append(before[0], rest[0]), np.append(before[1], rest[1])
        return replace(Policy.joined(paths, self.times[-1]), rules=self.rules)

    def at(self, times: ArrayLike, side: Side = "right") -> Array:
        """A row of every column's value for each time."""
        return sample((self.times, self.values), times, side)

    def means(self, edges: Array) -> Array:
        """Each column's mean between each pair of edges."""
        times = np.union1d(edges, self.times[(self.times > edges[0]) & (self.times < edges[-1])])
        areas = self.at((times[:-1] + times[1:]) / 2) * np.diff(times)[:, None]
        return np.asarray(np.add.reduceat(areas, np.searchsorted(times, edges[:-1])) / np.diff(edges)[:, None])

    def turns(self) -> Array:
        """The times at which any column turns or jumps, with the first and the last."""
        return np.unique(np.concatenate([self.times[[0, -1]], *(simplified(self.path(c))[0] for c in self.columns)]))

    def path(self, column: str) -> Knots:
        """One column's knots."""
        return self.times, self.values[:, self.columns.index(column)]


@dataclass(frozen=True, eq=False)
class PolicyTable:
    """A policy as the user gave it, not yet checked against a problem."""

    policy: Policy
    source: str
    places: Sequence[str]  # where each row stands in the source, such as "line 3"
    notes: Notes = field(default_factory=Notes)
    begin: float = field(default=0.0, compare=False)  # of its own first row, which also stands for the time before

    def spelled(self, names: Collection[str]) -> "PolicyTable":
        """The table with each column that matches one of these names, ignoring case, renamed to that name."""
        taken = set(self.policy.columns)
        spellings = {name.casefold(): name for name in names if name not in taken}
        columns = tuple(
            c if c in names else spellings.pop(c.casefold().replace("\N{EN DASH}", "-"), c) for c in self.policy.columns
        )
        return replace(self, policy=replace(self.policy, columns=columns))
