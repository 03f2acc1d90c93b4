"""The initial condition: all that a run needs to know of what came before it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.constraints import Margin
from policyopt.problem.controls.policy import Knots, Policy, Side

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

JUMP_TIME_TOLERANCE = 1e-11  # relative: enough to look past a jump that rounding has moved


@dataclass(frozen=True, eq=False)
class Queue:
    """How many of those who are in a delay at the start had entered it by each earlier time."""

    curve: "PPoly"
    jumps: Array  # the times at which many entered at once

    @classmethod
    def through(cls, knots: Knots) -> "Queue":
        """Straight lines between knots, held level before the first and after the last."""
        times, counts = knots
        times = np.concatenate([[times[0] - 1], times, [times[-1] + 1]])
        counts = np.pad(counts, 1, mode="edge")
        spans = np.diff(times)
        kept = spans > 0
        slopes = np.diff(counts)[kept] / spans[kept]
        return cls.of_pieces(np.array([slopes, counts[:-1][kept]]), np.unique(times), times[:-1][~kept])

    @classmethod
    def of_pieces(cls, terms: Array, edges: Array, jumps: Array) -> "Queue":
        """A polynomial between each two edges, with a column of terms for each, the highest power first."""
        from scipy.interpolate import PPoly

        return cls(PPoly(terms, edges), jumps)

    def entered(self, times: Array, side: Side) -> Array:
        """The count by these times. At a jump, `side` picks that just before or just after."""
        first, last = self.curve.x[[0, -1]]
        tolerance = JUMP_TIME_TOLERANCE * max(abs(first), abs(last))
        return np.asarray(self.curve(np.clip(times + (tolerance if side == "right" else -tolerance), first, last)))


@dataclass(frozen=True, eq=False)
class Past:
    """The course of a run up to some time, as a result reports it."""

    policy: Policy  # for the whole run, since a decision that was taken holds until the next one
    trajectory: dict[str, Array]
    infected: Array  # by row and cell
    infections: Array  # so far, by cell
    margins: dict[str, Margin]  # of the constraints that hold at all times


@dataclass(frozen=True, eq=False)
class InitialCondition:
    """The time and state at which a run begins, with its memories and its running totals."""

    state: Array
    history: list[Array]  # for each past(), its values on the days before the start, the latest last
    today: Array  # for each today(), its integral over the part of the first day that has gone by
    reductions: Array  # each integral and peak so far: 0, and minus infinity, where nothing came before
    time: float = 0.0
    waiting: Mapping[int, Queue] = field(default_factory=dict)  # by the state that a delay leaves
    switches: Mapping[str, list[float]] = field(default_factory=dict)  # when each column's feedback rule has acted
    watched: Mapping[str, float] = field(default_factory=dict)  # what each rule saw, if a day has just ended
    past: Past | None = None  # it holds each control's last level

    def entered(self, state: int, times: Array, side: Side = "left") -> Array:
        """How many of a delayed state's first members had entered it by these times, which precede the start."""
        if state not in self.waiting:
            return np.zeros(len(times))
        queue = self.waiting[state]
        return np.where(times < self.time, queue.entered(times, side), queue.entered(np.array([self.time]), "left"))
