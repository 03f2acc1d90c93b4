"""Free timing: from a fine grid to a few jumps and arcs, by bottom-up segmentation (Keogh and others 2001).

The best basin is found on a grid of constant levels. That optimum spends most of its decisions on nothing, puts each
jump in a cell of some middle level, and may chatter along a singular arc. An epidemic feels only a control's running
total, so pieces are merged for as long as that total hardly moves. Their ends then become decisions.
"""

import heapq
import math
from dataclasses import replace

import numpy as np

from policyopt.integrators.mesh import first_step
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.problem.controls.pieces import Piece, pieces_of
from policyopt.problem.controls.shape import Shape
from policyopt.problem.controls.switching_times import Line, SwitchingTimes
from policyopt.problem.definition import Definition
from policyopt.shooting.base import Program

MOST_CELLS = 450  # for one channel
MOST_DECISIONS = 10_000
FLAT = 2e-3  # the share of the span within which a level counts as on a bound, or as normal
SMALL_JUMP = 0.08  # of the span. Beside an arc, this is taken for a bend


def on_fine_grid(problem: Definition, controls: Controls, most_cells: int = MOST_CELLS) -> Controls:
    """The controls with a decision in every step or every few, wherever the timing is the solver's to choose."""
    freely_timed = sum(bool(one.free and one.free.refines) for one in controls.channels)
    step = first_step(problem)
    cells = min(most_cells, MOST_DECISIONS // max(freely_timed, 1))
    every = step * math.ceil((problem.horizon - problem.begin) / step / cells - 1e-9)
    return controls.reshaped(lambda one: free.on_grid(every) if (free := one.free) and free.refines else None)


def is_timed_freely(channel: Channel) -> bool:
    """Whether a channel is on a grid that only stands in for jumps and arcs."""
    free = channel.free
    return free is not None and free.refines and not free.linear and free.max_change == math.inf


def segmented(grid: Program, z: Array, tolerance: float, sloping: set[str]) -> tuple[Controls, Array]:
    """The same policy, with jumps and arcs in place of each fine grid. Only the `sloping` channels may have arcs.

    No running total moves by more than the `tolerance`, as a share of the most that any channel does in all.
    """
    controls = grid.controls
    found: dict[str, tuple[Shape, Array]] = {one.column: (one.shape, z[part]) for one, part in controls.parts()}
    paths = {
        one: _with_jumps(pieces_of(one.shape.path(z[part]), controls.begin, controls.horizon), one)
        for one, part in controls.parts()
        if is_timed_freely(one)
    }
    busiest = max(sum(abs(p.level - one.rest) * p.length for p in pieces) / one.span for one, pieces in paths.items())
    for channel, pieces in paths.items():
        rules = channel.free
        assert rules is not None
        lines = _Segmentation(pieces, channel, tolerance * busiest * channel.span, channel.column in sloping).lines()
        found[channel.column] = SwitchingTimes.through(_joined(lines, channel, grid.order.fixed_times), rules)
    return controls.reshaped(lambda one: found[one.column][0]), np.concatenate([own for _, own in found.values()])


def _with_jumps(pieces: list[Piece], channel: Channel) -> list[Piece]:
    """The pieces with each cell that lies between a bound and another level given out to its two neighbours."""
    marks = np.array(channel.usual_levels)
    snapped = []
    for piece in pieces:
        nearest = marks[np.argmin(np.abs(marks - piece.level))]
        snapped.append(
            replace(piece, level=float(nearest)) if abs(nearest - piece.level) < FLAT * channel.span else piece
        )
    cell = np.min([piece.length for piece in pieces]) * 1.01 + 1e-9
    found = snapped[:1]
    for piece, after in zip(snapped[1:], [*snapped[2:], None], strict=False):
        before = found[-1]
        between = after is not None and (before.level - piece.level) * (piece.level - after.level) > 0
        if after and between and piece.length <= cell and before.level in marks and after.level in marks:
            time = piece.begin + piece.length * (piece.level - after.level) / (before.level - after.level)
            found[-1] = replace(before, end=time)
            found.append(Piece(time, piece.end, after.level))
        elif piece.level == before.level:
            found[-1] = replace(before, end=piece.end)
        else:
            found.append(piece)
    return found


class _Segmentation:
    """Merges neighbouring runs of pieces, the most harmless first, while the running total stays within a limit."""

    def __init__(self, pieces: list[Piece], channel: Channel, limit: float, sloping: bool) -> None:
        self._edges = np.array([pieces[0].begin, *(piece.end for piece in pieces)])
        self._levels = np.array([piece.level for piece in pieces])
        self._channel = channel
        self._limit = limit
        self._sloping = sloping

    def lines(self) -> list[Line]:
        """The straight pieces that are left."""
        count = len(self._levels)
        following = {first: first + 1 for first in range(count)}  # each run of pieces, by its first and its end
        leading = {end: first for first, end in following.items()}
        queue = [(self._fitted(first, first + 2)[0], first, first + 2) for first in range(count - 1)]
        heapq.heapify(queue)
        while queue and queue[0][0] <= self._limit:
            _, first, end = heapq.heappop(queue)
            middle = following.get(first)
            if middle is None or following.get(middle) != end:
                continue
            del following[middle], leading[middle]
            following[first], leading[end] = end, first
            for span in ((leading.get(first), end), (first, following.get(end))):
                if span[0] is not None and span[1] is not None:
                    heapq.heappush(queue, (self._fitted(span[0], span[1])[0], span[0], span[1]))
        return [self._fitted(first, end)[1] for first, end in sorted(following.items())]

    def _fitted(self, first: int, end: int) -> tuple[float, Line]:
        """The error and the line for a run of pieces: the simplest line within the limit, or else the closest."""
        edges, levels = self._edges[first : end + 1], self._levels[first:end]
        lengths = np.diff(edges)
        bounds = self._channel.bounds
        arms = (edges[:-1] + edges[1:] - edges[0] - edges[-1]) / 2
        span = edges[-1] - edges[0]
        mean = float(lengths @ levels / span)
        longest = float(levels[np.argmax(lengths)])
        options = [(mean, mean)]
        if longest in self._channel.usual_levels and lengths.max() > span / 2:
            options = [(longest, longest)]
        elif self._sloping:
            rise = 12 * float((lengths * arms) @ levels) / span**2
            options.append((bounds.clip(mean - rise / 2), bounds.clip(mean + rise / 2)))
        found = []
        for low, high in options:
            gaps = lengths * (levels - (low + high) / 2 - (high - low) * arms / span)
            error = float(np.abs(np.cumsum(gaps)).max() + abs(high - low) / span * lengths.max() ** 2 / 8)
            found.append((error, Line(float(edges[0]), float(edges[-1]), low, high)))
        flat_error, _ = found[0]
        return found[0] if flat_error <= self._limit / 2 else min(found, key=lambda pair: pair[0])


def _joined(lines: list[Line], channel: Channel, fixed_jumps: Array) -> list[Line]:
    """Where an arc ends near its neighbour's level, the two meet. Where the problem jumps, the control may too.

    A stretch of the curve beside such a jump always gets a slope, since the sensitivity to that time depends on it.
    """
    assert channel.free is not None
    every = channel.free.every

    def is_at_a_jump(*times: float) -> bool:
        return bool((np.abs(np.subtract.outer(fixed_jumps, times)) <= every).any())

    def may_slope(line: Line) -> bool:
        return line.first != line.last or (
            line.first not in channel.usual_levels and is_at_a_jump(line.begin, line.end)
        )

    for place in range(1, len(lines)):
        left, right = lines[place - 1 : place + 1]
        is_curved = left.first != left.last or right.first != right.last
        if is_curved and abs(left.last - right.first) < SMALL_JUMP * channel.span and not is_at_a_jump(left.end):
            if not may_slope(left):
                level = left.last
            elif not may_slope(right):
                level = right.first
            else:
                level = (left.last + right.first) / 2
            lines[place - 1 : place + 1] = replace(left, last=level), replace(right, first=level)
    return lines
