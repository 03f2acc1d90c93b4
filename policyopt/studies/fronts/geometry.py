"""The shape of a front: its scales, where further points belong, and where the strategy jumps."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import PchipInterpolator

from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Policy

LOG_RATIO = 30  # of the greatest value to the least, above which an axis may be logarithmic
THREE_DECADES = 1e3
NEAR_CORNER = 0.55  # a front whose shares of both axes add up to less than this is unreadable on linear scales
SAME_PLACE = 1e-3  # points closer than this share of both axes count as one


@dataclass(frozen=True)
class AxisScale:
    """An arcsinh scale that maps `low` to 0 and `high` to 1. It is linear below `knee`, and logarithmic above."""

    low: float
    high: float
    knee: float

    @classmethod
    def of(cls, values: Array, may_be_log: bool = True) -> "AxisScale":
        """The scale for these values: logarithmic where they span orders of magnitude, or most crowd near zero."""
        low, high = float(values.min()), float(values.max())
        tiny = high / THREE_DECADES**2
        if may_be_log and 0 <= LOG_RATIO * low < high and (low > tiny or np.median(values) < high / 10):
            least = values[values > tiny].min(initial=high)
            return cls(low, high, max(least / 2, high / THREE_DECADES**1.5))
        return cls(low, high, 1e3 * (max(-low, high) or 1.0))

    @property
    def logarithmic(self) -> bool:
        return bool(self.knee < self.high)

    def share(self, values: Array) -> Array:
        low, high = np.arcsinh(np.array([self.low, self.high]) / self.knee)
        return np.asarray((np.arcsinh(values / self.knee) - low) / (high - low or 1.0))

    def value(self, shares: Array) -> Array:
        low, high = np.arcsinh(np.array([self.low, self.high]) / self.knee)
        return np.asarray(self.knee * np.sinh(low + shares * (high - low)))


def axes_of(points: Array) -> list[AxisScale]:
    """A scale for each column. One may be logarithmic only if, on linear scales, the front would hug the corner."""
    linear = np.sum([AxisScale.of(values, may_be_log=False).share(values) for values in points.T], axis=0)
    return [AxisScale.of(values, may_be_log=linear.min() < NEAR_CORNER) for values in points.T]


def in_shares(points: Array) -> Array:
    """The points with each axis scaled to run from 0 to 1."""
    return np.column_stack([axis.share(values) for axis, values in zip(axes_of(points), points.T, strict=True)])


def first_limits(low: float, high: float, count: int) -> Array:
    """The first limits between the ends. Across orders of magnitude there is only one, to show the front's shape."""
    axis = AxisScale.of(np.array([low, high]))
    return axis.value(np.array([0.75][:count]) if axis.logarithmic else np.linspace(0, 1, count + 2)[1:-1])


def undominated(values: Array) -> Indices:
    """The rows that no other matches or beats in every column, in the order of the first."""
    left = np.lexsort(values.T[::-1])
    kept: list[int] = []
    while len(left):
        kept.append(left[0])
        left = left[(values[left] < values[left[0]]).any(axis=1)]
    return np.array(kept, dtype=int)


def on_front(points: Array) -> Indices:
    """The `undominated` rows, without any that nearly repeats the one before it or barely improves on it."""
    order = undominated(points)
    shares = in_shares(points)
    kept = order[:1].tolist()
    for index in order[1:]:
        across, down = np.abs(shares[index] - shares[kept[-1]])
        if down > 1e-5 and max(across, down) > SAME_PLACE:
            kept.append(index)
    return np.array(kept, dtype=int)


def further_limits(points: Array, tried: Array, count: int) -> Array:
    """Limits on x that cut the longest arcs between these points, which are in order, into even pieces.

    If a limit was `tried` and gave no new point, the front has a gap between the previous point and that limit.
    """
    axis = axes_of(points)[0]
    shares = in_shares(points)
    reach = axis.share(tried)
    begins = np.array([reach[reach < end - SAME_PLACE].max(initial=begin) for begin, end in pairwise(shares[:, 0])])
    across = np.linspace(begins, shares[1:, 0], 50).T
    steps = np.hypot(np.diff(across), np.diff(PchipInterpolator(*shares.T)(across)))
    arcs = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))
    pieces = np.ones(len(begins), dtype=int)
    for _ in range(count):
        pieces[np.argmax(arcs[:, -1] / pieces)] += 1
    cuts = [np.interp(arc[-1] * np.arange(1, n) / n, arc, x) for arc, x, n in zip(arcs, across, pieces, strict=True)]
    return axis.value(np.concatenate(cuts))


def use_of(controls: Controls, policy: Policy) -> Array:
    """How far each channel is from normal, as a share of its range, at evenly spaced times."""
    normal = np.array([channel.normal for channel in controls.channels])
    spans = np.array([channel.span or 1.0 for channel in controls.channels])
    return np.asarray((policy.at(np.linspace(0, controls.horizon, 2001)) - normal) / spans)


def jumps(controls: Controls, policies: list[Policy], points: Array, rates: Array) -> list[bool]:
    """Whether the kind of strategy changes between each point and the next.

    It does if the two policies have little in common, or differ clearly and the front between them is not convex.
    """
    uses = [use_of(controls, policy).ravel() for policy in policies]
    found = []
    for k, (one, other) in enumerate(pairwise(uses)):
        sizes = np.linalg.norm(one) * np.linalg.norm(other)
        alike = one @ other / sizes if sizes > 1e-6 else 1.0
        across, up = points[k + 1] - points[k]
        slope = -up / across
        convex = 0.95 * rates[k + 1] <= slope <= 1.05 * rates[k]
        found.append(bool(alike < 0.4 or (alike < 0.7 and not convex and np.isfinite(rates[k : k + 2]).all())))
    return [*found, False] if policies else []
