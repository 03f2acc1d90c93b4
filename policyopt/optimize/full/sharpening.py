"""Adapt the knots of the controls that have no `every`: find their jumps, and add knots where they bend."""

from dataclasses import replace

import numpy as np

from policyopt.optimize.full.channels import Draft, adapts
from policyopt.optimize.full.meshing import split
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.controls.policy import Knots, sample

# These are shares of the range that a control uses.
STRAIGHT = 5e-4  # how far a straight line between two knots may miss the control where it leaves a bound
LEAST_NEW_JUMP, LEAST_JUMP = 0.08, 0.01
STEEPER = 8.0
"""A change is taken for a jump where it is this many times steeper than on either side, spans few cells, and leaves or
reaches a bound."""
MOST_CELLS_IN_A_JUMP = 3
ROOM_BESIDE_A_JUMP, SHORTEST_CELL, VANISHED_CELL = 1e-2, 4e-5, 2e-6  # as shares of the horizon
MOST_KNOTS = 1_500


def with_refined_knots(draft: Draft, *, jumps: bool, corners: bool, curves: float) -> Draft | None:
    """A draft with new `jumps`, and more knots at `corners` and on `curves`, as asked. None if nothing changes.

    `curves` is the share of its range by which a straight line between two knots may miss a control.
    """
    if not any(map(adapts, draft.found.controls.channels)):
        return None
    grid = _Grid(draft)
    changed = grid.drop_small_jumps()
    if jumps:
        changed |= grid.find_jumps()
        grid.clear_beside_jumps()
    if corners:
        changed |= grid.split_bends(curves)
    return grid.draft() if changed or grid.lost_a_jump else None


class _Grid:
    """The knots that are being adapted. `values` has each channel's level at the two ends of each cell."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._horizon = draft.found.controls.horizon
        self._channels = [channel for channel in draft.found.controls.channels if adapts(channel)]
        shapes = [free for channel in self._channels if (free := channel.free)]
        self._linear = np.array([shape.linear for shape in shapes])
        self._may_jump = np.array([shape.max_change == np.inf for shape in shapes])
        kept = np.diff(draft.knots) > VANISHED_CELL * self._horizon
        self.times = np.concatenate([draft.knots[:1], draft.knots[:-1][kept][1:], [self._horizon]])
        self.values = np.stack(
            [draft.found.paths[channel.column][1].reshape(-1, 2)[kept] for channel in self._channels], axis=2
        )
        had_jump = np.isin(draft.knots, draft.jumps)
        self.jumps = np.zeros(len(self.times), dtype=bool)
        self.jumps[np.append(0, np.cumsum(kept))[had_jump]] = True
        self.jumps[[0, -1]] = False
        self.lost_a_jump = bool(self.jumps.sum() < len(draft.jumps))
        spans = np.array([channel.span for channel in self._channels])
        self._ranges = np.maximum(np.ptp(self.values, axis=(0, 1)), 0.02 * spans)

    def draft(self) -> Draft:
        times = np.repeat(self.times, 2)[1:-1]
        paths: dict[str, Knots] = {
            channel.column: (times, self.values[:, :, k].ravel()) for k, channel in enumerate(self._channels)
        }
        found = replace(self._draft.found, paths=self._draft.found.paths | paths)
        return Draft(found, self.times, self.times[self.jumps], self._draft.tie_breaks)

    def drop_small_jumps(self) -> bool:
        heights = np.pad((np.abs(self.values[1:, 0] - self.values[:-1, 1]) / self._ranges).max(axis=1), 1)
        small = self.jumps & (heights < LEAST_JUMP)
        self.jumps &= ~small
        return bool(small.any())

    def find_jumps(self) -> bool:
        changes = np.diff(self._outline(), axis=1)[:, 0] * self._may_jump
        lengths = np.diff(self.times)
        taken = np.zeros(len(lengths), dtype=bool)
        runs = []
        slopes = changes / lengths[:, None]
        on_bound = self._on_bound()
        for flat in np.argsort(-np.abs(slopes), axis=None, kind="stable"):
            cell, channel = divmod(int(flat), len(self._channels))
            if taken[cell] or abs(changes[cell, channel]) < LEAST_NEW_JUMP / MOST_CELLS_IN_A_JUMP:
                continue
            steep = np.append(slopes[:, channel] / slopes[cell, channel] > 1 / STEEPER, False)
            first = cell
            last = cell + 1
            while steep[first - 1]:
                first -= 1
            while steep[last]:
                last += 1
            brief = last - first <= MOST_CELLS_IN_A_JUMP and abs(changes[first:last, channel].sum()) >= LEAST_NEW_JUMP
            bang = on_bound[first, 0, channel] or on_bound[last - 1, 1, channel]
            if brief and bang and not taken[first:last].any() and not self.jumps[first : last + 1].any():
                taken[first:last] = True
                runs.append((first, last, channel))
        for first, last, channel in sorted(runs, reverse=True):
            self._make_jump(first, last, channel)
        return bool(runs)

    def clear_beside_jumps(self) -> None:
        """Across a very short cell a ramp costs no more than a jump, and would blur it. So merge such cells."""
        knot = 1
        while knot < len(self.times) - 1:
            before, here, after = self.times[knot - 1 : knot + 2]
            shortest = min(
                here - before if self.jumps[knot - 1] else np.inf, after - here if self.jumps[knot + 1] else np.inf
            )
            first, last = self.values[knot - 1, 0], self.values[knot, 1]
            miss = first + (last - first) * (here - before) / (after - before) - self.values[knot, 0]
            straight = (np.abs(np.where(self._linear, miss, last - first)) < STRAIGHT / 4 * self._ranges).all()
            if shortest < ROOM_BESIDE_A_JUMP * self._horizon and straight and not self.jumps[knot]:
                self.values[knot, 0] = first
                self.values = np.delete(self.values, knot - 1, axis=0)
                self.times = np.delete(self.times, knot)
                self.jumps = np.delete(self.jumps, knot)
                knot = max(knot - 1, 1)
            else:
                knot += 1

    def split_bends(self, curves: float) -> bool:
        lengths = np.diff(self.times)
        outline = self._outline()
        slopes = np.diff(outline, axis=1)[:, 0] / lengths[:, None]
        bends = np.pad(np.abs(np.diff(slopes, axis=0)), ((1, 1), (0, 0))) * ~self.jumps[:, None]
        misses = np.maximum(np.maximum(bends[:-1], bends[1:]), np.abs(slopes) * ~self._linear) * lengths[:, None] / 4
        held = np.asarray(self._on_bound().all(axis=1))
        changing = np.pad(held[:-1] != held[1:], ((1, 1), (0, 0))) & ~self.jumps[:, None]
        corner = changing[:-1] | changing[1:]
        over = (misses / np.where(corner, STRAIGHT, curves)).max(axis=1)
        pieces = np.where(over > 1, np.clip(np.ceil(np.where(corner.any(axis=1), over, np.sqrt(over))), 2, 5), 1)
        pieces = np.maximum(np.minimum(pieces, lengths // (SHORTEST_CELL * self._horizon)), 1).astype(int)
        if pieces.max() == 1 or pieces.sum() > MOST_KNOTS:
            return False
        places = split(np.arange(len(self.times), dtype=float), pieces)
        cell = np.repeat(np.arange(len(lengths)), pieces)
        share = (np.column_stack([places[:-1], places[1:]]) - cell[:, None])[:, :, None]
        self.values = self.values[cell, :1] * (1 - share) + self.values[cell, 1:] * share
        self.times = split(self.times, pieces)
        self.jumps = np.isin(places, np.flatnonzero(self.jumps))
        return True

    def _on_bound(self) -> Flags:
        low, high = np.array([(channel.bounds.low, channel.bounds.high) for channel in self._channels]).T
        return np.asarray(np.minimum(self.values - low, high - self.values) < STRAIGHT / 2 * self._ranges)

    def _outline(self) -> Array:
        """The values as shares of the ranges, with a control that moves in steps drawn through the steps' middles."""
        meeting = (self.values[:-1, 1] + self.values[1:, 0]) / 2
        joined = ~self._linear & ~self.jumps[1:-1, None]
        outline = self.values.copy()
        outline[:-1, 1], outline[1:, 0] = (
            np.where(joined, meeting, outline[:-1, 1]),
            np.where(joined, meeting, outline[1:, 0]),
        )
        return np.asarray(outline / self._ranges)

    def _make_jump(self, first: int, last: int, channel: int) -> None:
        """Replace these cells with two, and a jump between them that leaves the area under the channel as it was."""
        begin, end, cells = self.times[first], self.times[last], self.values[first:last]
        before, after = cells[0, 0], cells[-1, 1]
        mean = np.diff(self.times[first : last + 1]) @ cells[:, :, channel].mean(axis=1) / (end - begin)
        share = (
            (after[channel] - mean) / (after[channel] - before[channel]) if after[channel] != before[channel] else 0.5
        )
        time = begin + (end - begin) * np.clip(share, 0.02, 0.98)
        passing = sample((np.repeat(self.times[first : last + 1], 2)[1:-1], cells.reshape(-1, len(before))), time)[0]
        jumping = (self._may_jump & (np.abs(after - before) > LEAST_NEW_JUMP * self._ranges)) | ~self._linear
        pair = [[before, np.where(jumping, before, passing)], [np.where(jumping, after, passing), after]]
        self.values = np.concatenate([self.values[:first], pair, self.values[last:]])
        self.times = np.concatenate([self.times[: first + 1], [time], self.times[last:]])
        self.jumps = np.concatenate([self.jumps[: first + 1], [True], self.jumps[last:]])
