"""Product integration of controls that jump inside a step, and its gradient.

The step is cut where each jump is. Each piece has its own levels, and so its own value of every function of the
controls. The step is given the least-squares line through those values. The gradient in a jump's time is then
right, wherever the jump falls in a step and whatever else jumps there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from policyopt.codegen.jit import LANES, lane_array
from policyopt.integrators.functions_of_controls import FunctionsOfControls
from policyopt.integrators.staircase import Staircase
from policyopt.problem.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class JumpLayout:
    """The places of some jumps among a step's inputs. Each is the place of a mean. Its slope, if any, is next."""

    channels: Indices  # of each jump. The channels that the functions take are the first
    levels: Indices  # each channel's place, which a jump changes from the next step on
    within: Indices  # the places for what jumps do within their own step: to each channel, and then to each function
    terms: int
    functions: FunctionsOfControls | None


class Jumps:
    """The jumps of `LANES` policies. Each array has a row for each jump: by lane, and then in order of time."""

    def __init__(self, layout: JumpLayout, edges: Array, times: Array, heights: Array, smoothing: Array) -> None:
        """`times` and `heights` have a row for each jump and a column for each lane."""
        self._layout = layout
        self._smoothing = smoothing
        count = len(times)
        times = np.nan_to_num(times)
        self._which = np.argsort(times, axis=0, kind="stable").T.ravel()
        self._lanes = np.repeat(np.arange(LANES), count)
        self._channels = layout.channels[self._which]
        self._heights = heights[self._which, self._lanes]
        times = times[self._which, self._lanes]
        self._steps = np.clip(np.searchsorted(edges, times, side="right") - 1, 0, len(edges) - 2)
        self._afterwards = Staircase(self._steps + 1, layout.levels[self._channels], self._lanes)
        lengths = edges[self._steps + 1] - edges[self._steps]
        share = (times - edges[self._steps]) / lengths
        pace = ((share >= 0) & (share <= 1)) / lengths
        share = np.clip(share, 0, 1)
        # The mean and the slope over its step of a jump from 0 to 1, and their derivatives in its time.
        self._lines = (1 - share, 6 * share * (1 - share))[: layout.terms]
        self._line_derivatives = (-pace, 6 * (1 - 2 * share) * pace)[: layout.terms]

        is_first = np.diff(self._lanes * len(edges) + self._steps, prepend=-1) != 0
        self._firsts = np.flatnonzero(is_first)  # of the jumps that share a step
        self._group = np.cumsum(is_first) - 1
        self.cut = self._steps[self._firsts], self._lanes[self._firsts]
        """Each step that has a jump, and its lane."""
        self._changes = np.zeros((len(times), len(layout.within)))
        self._changes[np.arange(len(times)), self._channels] = self._heights
        self._arguments: list[Array] = []

    def add_to(self, inputs: Array) -> None:
        """Add the jumps to the steps' inputs, which must already hold everything else."""
        layout = self._layout
        steps, lanes = self.cut
        self._afterwards.add_to(inputs, self._heights)
        rows = inputs[steps, :, lanes]
        if functions := layout.functions:
            taken = len(functions.columns)
            jumps = self._changes[:, :taken]
            running = _running(jumps)
            after = (rows[:, layout.levels[:taken]] - (running - jumps)[self._firsts])[self._group] + running
            levels = _in_lanes([after - jumps, after])
            smoothing = np.broadcast_to(self._smoothing, (len(levels), 1, LANES))
            coefficients = np.broadcast_to(functions.coefficients, (len(levels), len(functions.coefficients)))
            self._arguments = [levels, smoothing, coefficients]
            values = lane_array(len(levels), functions.count)
            functions.kernels.forward(*self._arguments, values)
            before, after = _by_jump(values)
            self._changes[:, len(layout.levels) :] = after - before
        for term, line in enumerate(self._lines):
            rows[:, layout.within + term] += np.add.reduceat(line[:, None] * self._changes, self._firsts)
        inputs[steps, :, lanes] = rows

    def gradient(self, inputs_bar: Array) -> list[Array]:
        """The gradients in the times and in the heights, from that in the inputs of the first so many steps.

        It also adds to `inputs_bar` at the channels' levels, since the functions depend on those.
        """
        layout = self._layout
        last = len(inputs_bar)
        steps, lanes = self.cut
        reached = steps < last
        rows_bar = np.zeros((len(steps), inputs_bar.shape[1]))
        rows_bar[reached] = inputs_bar[steps[reached], :, lanes[reached]]
        bars = [rows_bar[:, layout.within + term][self._group] for term in range(layout.terms)]
        changes_bar = np.sum([line[:, None] * bar for line, bar in zip(self._lines, bars, strict=True)], axis=0)
        pairs = zip(self._line_derivatives, bars, strict=True)
        times_bar = sum(derivative * np.einsum("jf,jf->j", bar, self._changes) for derivative, bar in pairs)
        if functions := layout.functions:
            taken = len(functions.columns)
            values_bar = changes_bar[:, len(layout.levels) :]
            levels_bar = lane_array(len(self._arguments[0]), taken)
            functions.kernels.adjoint(*self._arguments, _in_lanes([-values_bar, values_bar]), levels_bar)
            before_bar, after_bar = _by_jump(levels_bar)
            both = before_bar + after_bar
            of_group = np.add.reduceat(both, self._firsts)
            earlier = _running(both) - both
            changes_bar[:, :taken] += (of_group + earlier[self._firsts])[self._group] - earlier - before_bar
            inputs_bar[steps[reached, None], layout.levels[:taken], lanes[reached, None]] += of_group[reached]
        heights_bar = changes_bar[np.arange(len(changes_bar)), self._channels]
        heights_bar += self._afterwards.gradient(inputs_bar)
        found = np.empty((2, len(self._which) // LANES, LANES))
        found[:, self._which, self._lanes] = times_bar, heights_bar
        return list(found)


def _running(by_jump: Array) -> Array:
    """The running totals of each lane's rows."""
    return np.cumsum(by_jump.reshape(LANES, -1, by_jump.shape[1]), axis=1).reshape(by_jump.shape)


def _in_lanes(parts: Sequence[Array]) -> Array:
    """Arrays with a row for each jump, one after another, as a kernel takes them."""
    count = len(parts[0]) // LANES
    width = parts[0].shape[1]
    found = lane_array(len(parts), count, width)
    for place, part in zip(found, parts, strict=True):
        place[:] = part.reshape(LANES, count, width).transpose(1, 2, 0)
    return found.reshape(-1, width, LANES)


def _by_jump(in_lanes: Array) -> Array:
    """The inverse of `_in_lanes`, for two arrays."""
    width = in_lanes.shape[1]
    return in_lanes.reshape(2, -1, width, LANES).transpose(0, 3, 1, 2).reshape(2, -1, width)
