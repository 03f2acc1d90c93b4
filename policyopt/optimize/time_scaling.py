"""Carry a policy over to a problem whose times differ a little, by a time-scaling transformation.

Where a price or the state jumps, the best control jumps too. If that time moves, the envelope theorem holds only for
a policy whose jump moves with it. So the time axis is stretched, between the times that the problem itself fixes.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from policyopt.errors import InputError
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.refine.segmentation import is_timed_freely, on_fine_grid
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.controls.free import Free
from policyopt.problem.controls.policy import Knots, jumps_of
from policyopt.problem.controls.shape import Shape
from policyopt.problem.definition import Definition

SAME_TIME = 1e-9  # as a share of the run: two times this near are one
NEAR_ANCHOR = 0.01  # as a share of the run: a chosen time this near to a fixed one may be held there by it
AT_A_BOUND = 1e-4  # of a decision's range

Stretch = Literal["narrow", "wide"]
"""Two ways to stretch the time axis. They give the same sensitivity if the cost has a derivative.

They differ in how far the stretch reaches and, where two equal times move apart, in which of the two they follow.
"""
REACH: dict[Stretch, float] = {"narrow": 0.05, "wide": 0.2}  # as shares of the run


@dataclass(frozen=True, eq=False)
class TimeScaling:
    """A map of the time axis, which is a straight line between its anchors."""

    before: Array
    after: Array

    @classmethod
    def through(cls, pairs: list[tuple[Array, Array]], horizon: float, stretch: Stretch) -> "TimeScaling":
        """The map that takes each of some times to its partner, and moves nothing that is far from them."""
        before, after = (np.concatenate(side) for side in zip(*pairs, strict=True))
        inside = (before > SAME_TIME * horizon) & (before < (1 - SAME_TIME) * horizon)
        before, after = np.append(before[inside], [0, horizon]), np.append(after[inside], [0, horizon])
        groups = np.rint(before / (SAME_TIME * horizon))
        moves = np.abs(after - before)
        order = np.lexsort((moves if stretch == "narrow" else -moves, groups))
        order = order[np.diff(groups[order], prepend=-np.inf) > 1]
        before, after = before[order], after[order]
        reach = REACH[stretch] * horizon
        room, moved = np.diff(before) > 2 * reach, before != after
        still = np.append(before[:-1][room & moved[:-1]] + reach, before[1:][room & moved[1:]] - reach)
        order = np.argsort(np.append(before, still))
        return cls(np.append(before, still)[order], np.append(after, still)[order])

    @property
    def moves(self) -> bool:
        return bool((self.before != self.after).any())

    def __call__(self, times: Array) -> Array:
        """The times, mapped. One that is at an anchor but for rounding stays at it, and so on its side of a jump."""
        nearest = _nearest(self.before, times)
        at_anchor = np.abs(times - nearest) <= SAME_TIME * self.before[-1]
        return np.interp(np.where(at_anchor, nearest, times), self.before, self.after)


def carried_over(
    problem: Definition, found: Candidate, nearby: Definition, stretch: Stretch
) -> tuple[dict[str, Knots], TimeScaling]:
    """The paths of an optimum's decisions in a nearby problem, and the map of its times."""
    horizon = problem.horizon
    pairs = [_partners(_fixed_times(problem), _fixed_times(nearby))]
    frees: dict[str, tuple[Free, Free]] = {}
    shaped: dict[str, tuple[Shape, Array]] = {}
    channels = zip(problem.controls.channels, nearby.controls.channels, strict=True)
    for (old, new), own, z in zip(channels, found.controls.channels, found.decisions, strict=True):
        if old.free and new.free:
            frees[old.column] = old.free, new.free
            if not old.free.refines:
                pairs.append(_partners(old.free.edges, new.free.edges))
            continue
        shape, z = _same_decisions(old.shape, new.shape, own.shape, z, found.paths[old.column])
        shaped[old.column] = shape, z
        was = (old.shape if shape is new.shape else shape).path(z)[0]
        fixed = ~_jacobian_of_times(shape, z).any(axis=1)
        pairs.append(_partners(was[fixed], shape.path(z)[0][fixed]))

    paths = {}
    scaling = TimeScaling.through(pairs, horizon, stretch)
    for column, (shape, z) in shaped.items():
        paths[column] = shape.path(_following(shape, z, scaling))
        pairs.append(_partners(found.paths[column][0], paths[column][0]))
    scaling = TimeScaling.through(pairs, horizon, stretch)
    for column, (old_free, new_free) in frees.items():
        times, values = found.paths[column]
        shares = old_free.nearest(values, old_free.allowances(times))
        if not old_free.refines:
            times = TimeScaling.through([_partners(old_free.edges, new_free.edges)], horizon, "wide")(times)
        elif old_free.max_change == np.inf:  # otherwise it has no jumps
            times = scaling(times)
        paths[column] = times, np.array(new_free.levels(shares, new_free.allowances(times)))
    return {column: paths[column] for column in found.paths}, scaling


def blurs_jumps(problem: Definition, found: Candidate, nearby: Definition) -> bool:
    """Whether a jump of the problem moves, and is so near another that a free path has taken the two for one.

    The best level between them is then missing. That costs little, but the derivative in either time depends on it.
    """
    jumps = _jump_times(problem)
    tolerance = SAME_TIME * problem.horizon
    moved = np.setdiff1d(jumps, _jump_times(nearby))
    gaps = np.abs(np.subtract.outer(moved, jumps))
    for channel in filter(is_timed_freely, on_fine_grid(problem, problem.controls).channels):
        assert channel.free is not None
        own, other = np.nonzero((gaps > tolerance) & (gaps <= channel.free.every))
        crowded = np.append(moved[own], jumps[other])
        if (np.abs(_nearest(found.paths[channel.column][0], crowded) - crowded) > 1e3 * tolerance).any():
            return True
    return False


def _jump_times(problem: Definition) -> Array:
    return np.concatenate([problem.graph.event_times, *map(jumps_of, problem.graph.tables)])


def _fixed_times(problem: Definition) -> Array:
    """The times at which something may jump, whatever the policy."""
    graph = problem.graph
    return np.concatenate([[problem.begin], graph.event_times, graph.delayed_jumps(), *(t for t, _ in graph.tables)])


def _nearest(rising: Array, times: Array) -> Array:
    return np.asarray(rising[np.searchsorted((rising[1:] + rising[:-1]) / 2, times)])


def _partners(old: Array, new: Array) -> tuple[Array, Array]:
    """The old time that each of the new ones has come from, and the new ones."""
    return (_nearest(np.sort(old), new), new) if len(old) else (old, old)


def _same_decisions(old: Shape, new: Shape, own: Shape, z: Array, path: Knots) -> tuple[Shape, Array]:
    """A shape of the nearby problem with the optimum's decisions. Its `own` may have dropped idle parts of the old."""
    if new.size != old.size:
        raise InputError("the change opens or closes a choice")
    if own == old or not old.size:
        return new, z
    if new == old:
        return own, z
    if (whole := old.nearest_to(path)) is None:
        raise InputError("the decisions cannot be carried over")
    return new, whole


def _jacobian_of_times(shape: Shape, z: Array) -> Array:
    """How each of a path's knots moves with each decision that is not at a bound."""
    jacobian = np.zeros((len(shape.path(z)[0]), len(z)))
    for place in np.flatnonzero((z > AT_A_BOUND) & (z < 1 - AT_A_BOUND)):
        step = 1e-7 * np.eye(len(z))[place]
        jacobian[:, place] = (shape.path(z + step)[0] - shape.path(z - step)[0]) / 2e-7
    return jacobian


def _following(shape: Shape, z: Array, scaling: TimeScaling) -> Array:
    """The least change of the decisions that keeps each knot that is near an anchor at its distance from it."""
    times = shape.path(z)[0]
    anchors = _nearest(scaling.before, times)
    jacobian = _jacobian_of_times(shape, z)
    held: Flags = (np.abs(times - anchors) <= NEAR_ANCHOR * scaling.before[-1]) & jacobian.any(axis=1)
    if not held.any():
        return z
    return np.asarray(z + np.linalg.lstsq(jacobian[held], (scaling(anchors) - anchors)[held], rcond=1e-6)[0])
