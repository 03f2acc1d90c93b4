"""What the equations do in `t` alone: their corners, turning points and brief pulses.

An adaptive integrator misses a pulse that none of its points falls in. So the parts of the equations that depend on
`t` alone are searched beforehand, by bisection. A pulse can fall between the points of any grid, but it is built from
simpler parts that cannot, such as `t - 400`. Every intermediate value is therefore resolved. Where one of them turns
or crosses a corner, the grid gains a point, which reveals the values that are built from it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Flags, Symbolic
from policyopt.problem.controls.policy import Knots, sample, slope_of
from policyopt.problem.expressions.replay import apply_operation, entries, replay
from policyopt.problem.symbolic import column, evaluate_rows

FIRST_CELLS = 256
MAX_POINTS = 2_000_000
MAX_CHORD_ERROR = 2e-3  # the share of its range by which a value may miss a straight line across a cell
MAX_CELL_CHANGE = 0.125  # the share of its range by which it may change there
MAX_AREA_ERROR = 1e-4  # the share of its area that such a line may miss, as in the long, low tail of a pulse
MIN_CELL_LENGTH = 1e-13  # of a cell, as a share of its time
MAX_PHASE_CHANGE = 0.7  # radians of a sine or a cosine, across a cell
BRIEF_CELL_SHARE = 0.25  # a cell shorter than this share of a step needs a step of its own

Table = tuple[Symbolic, Knots]
"""A symbol, and the path over time that it stands for."""
OfTime = Callable[[Array], Array]
"""Gives a row of values for each time."""


@dataclass(frozen=True, eq=False)
class TimeFeatures:
    """Between two `breaks`, each part of the equations that depends on `t` alone is smooth and goes one way."""

    breaks: Array
    corners: Array  # the breaks at which one of them is not smooth
    grid: Array  # times between which each is nearly a straight line

    def marks(self, longest: float) -> Array:
        """The times at which steps must end, for steps that are otherwise this long."""
        return np.union1d(self.corners, self.brief_cells(longest))

    def brief_cells(self, longest: float) -> Array:
        """A row for each cell of the grid that such steps would skip, with its two ends."""
        cells = np.column_stack([self.grid[:-1], self.grid[1:]])
        return np.asarray(cells[np.diff(self.grid) < BRIEF_CELL_SHARE * longest])

    def resolves(self, other: "TimeFeatures", longest: float) -> bool:
        """Whether steps that end at these `marks` would also follow the other features, as a moved pulse would not."""
        marks = self.marks(longest)
        # Points of the other's grid in one step: twice what a step is meant to cover.
        most = round(2 / BRIEF_CELL_SHARE)
        first, last = other.grid[:-most], other.grid[most:]
        in_one_step = (last - first < longest) & (np.searchsorted(marks, first) == np.searchsorted(marks, last))
        return not in_one_step.any()


NO_FEATURES = TimeFeatures(np.empty(0), np.empty(0), np.empty(0))


def timed_parts(expressions: Symbolic, symbols: Symbolic) -> Symbolic:
    """The largest sub-expressions that depend on these symbols alone."""
    if not ca.depends_on(expressions, symbols):
        return column([])
    return column(ca.extract_parametric(expressions, symbols)[2])


def of_time(expressions: Symbolic, time: Symbolic, tables: Sequence[Table]) -> OfTime:
    """Turn expressions in the time and these tables into a function of the time."""
    function = ca.Function("of_time", [time, column([symbol for symbol, _ in tables])], [expressions])

    def values(times: Array) -> Array:
        known = np.reshape([sample(knots, times) for _, knots in tables], (len(tables), len(times))).T
        return evaluate_rows(function, times, known)

    return values


def with_left_limits(grid: Array, knots: Array) -> Array:
    """The grid with each knot of a table, and the moment just before it, since the table may jump there."""
    return np.unique(np.concatenate([grid, knots, np.nextafter(knots[knots > grid[0]], -np.inf)]))


def time_features(
    expressions: Symbolic, time: Symbolic, begin: float, end: float, tables: Sequence[Table] = ()
) -> TimeFeatures:
    """The features, between two times, of expressions that have numbers in place of their parameters.

    The `tables` count as functions of the time, so that a pulse in `mod(t, 365)` is found in every year.
    """
    tables = [table for table in tables if ca.depends_on(expressions, table[0])]
    timed = column([time, *(symbol for symbol, _ in tables)])
    parts = timed_parts(expressions, timed)
    if not parts.numel() or not begin < end:
        return NO_FEATURES
    nodes, corners, angles = _intermediates(parts, timed)
    slopes = [(ca.SX.sym("slope"), slope_of(knots)) for _, knots in tables]
    speeds = column([1, *(symbol if knots[1].any() else 0 for symbol, knots in slopes)])
    rates = ca.mtimes(ca.jacobian(column(nodes), timed), speeds)
    if not corners and ca.jtimes(rates, timed, speeds).is_zero():  # all are straight lines
        return NO_FEATURES
    values, cornering, outer, phases = (
        of_time(column(rows), time, tables) for rows in (nodes, corners, [parts], angles)
    )
    turning = of_time(column([rates]), time, [*tables, *slopes])
    knots = np.unique(np.concatenate([[], *(times[(times > begin) & (times <= end)] for _, (times, _) in tables)]))
    even = np.linspace(begin, end, FIRST_CELLS + 1)
    grid = with_left_limits(even, knots)
    turns = kinks = knots
    for _ in range(len(nodes)):  # each round reveals the values that are built from those found in the last
        grid = _refined(values, phases, grid)
        known = len(turns) + len(kinks)
        kinks = _merged(kinks, sign_changes(cornering, grid))
        turns = _merged(turns, sign_changes(turning, grid, _varying(values(grid))))
        if len(turns) + len(kinks) == known:
            break
        grid = np.union1d(grid, np.append(turns, kinks))
    kinks = _defined_at(outer, kinks[(kinks > begin) & (kinks < end)])
    breaks = _merged(kinks, _defined_at(outer, turns[(turns > begin) & (turns < end)]))
    # A break that happens to fall beside a point of the even grid would make a cell that only seems brief.
    nearest = np.rint((breaks - begin) / (even[1] - even[0])).astype(int)
    seeds = np.union1d(np.delete(even, nearest[(nearest > 0) & (nearest < FIRST_CELLS)]), breaks)
    grid = np.setdiff1d(_refined(outer, phases, with_left_limits(seeds, knots)), np.nextafter(knots, -np.inf))
    return TimeFeatures(breaks, kinks, _defined_at(outer, grid))


def _intermediates(parts: Symbolic, timed: Symbolic) -> tuple[list[Symbolic], list[Symbolic], list[Symbolic]]:
    """Every value on the way to the parts; what changes sign at each of their corners; and the angles."""
    nodes = entries(timed)
    corners = list[Symbolic]()
    angles = list[Symbolic]()

    def operate(op: int, *operands: Symbolic) -> Symbolic:
        nodes.append(apply_operation(op, *operands))
        if op in (ca.OP_FMIN, ca.OP_FMAX):
            corners.append(operands[0] - operands[1])
        elif op == ca.OP_FABS:
            corners.append(operands[0])
        elif op in (ca.OP_SIN, ca.OP_COS):
            angles.append(operands[0])
        return nodes[-1]

    replay(ca.Function("parts", [timed], [parts]), [entries(timed)], ca.SX, operate)
    return nodes, corners, angles


def _ranges(rows: Array) -> tuple[Array, Array]:
    """The range of each column's finite values, and their greatest size."""
    finite = np.abs(rows) < 1e300
    high = np.where(finite, rows, -1e300).max(axis=0)
    low = np.where(finite, rows, 1e300).min(axis=0)
    return high - low, np.maximum(np.abs(high), np.abs(low))


def _varying(rows: Array) -> Flags:
    """Which columns change by more than rounding."""
    spans, sizes = _ranges(rows)
    return spans > 1e-11 * sizes


def _clipped(values: OfTime, times: Array) -> Array:
    """The values, levelled off before they overflow, as that inside a steep logistic does."""
    return np.asarray(np.clip(values(times), -1e299, 1e299))


def _refined(values: OfTime, phases: OfTime, grid: Array) -> Array:
    """The grid, with each cell halved until every value is nearly straight across it."""
    rows = _clipped(values, grid)
    fresh = np.arange(len(grid) - 1)
    while len(fresh):
        middles = (grid[fresh] + grid[fresh + 1]) / 2
        inside = _clipped(values, middles)
        both = np.vstack([rows, inside])
        spans = np.where(_varying(both), _ranges(both)[0], np.inf)
        first, last = rows[fresh], rows[fresh + 1]
        with np.errstate(all="ignore"):
            misses = np.abs(inside - (first + last) / 2)
            lengths = np.diff(grid)[:, None]
            areas = (np.abs((rows[1:] + rows[:-1]) / 2 - rows[0]) * lengths).sum(axis=0)
            coarse = (misses > MAX_CHORD_ERROR * spans) | (np.abs(last - first) > MAX_CELL_CHANGE * spans)
            coarse |= (misses * lengths[fresh] > MAX_AREA_ERROR * areas) & (misses > 1e-9 * spans)
            turned = np.abs(phases(grid[fresh + 1]) - phases(grid[fresh])) > MAX_PHASE_CHANGE
        coarse &= np.isfinite(first) | np.isfinite(last)
        room = grid[fresh + 1] - grid[fresh] > MIN_CELL_LENGTH * np.maximum(grid[fresh + 1], 1e-3 * grid[-1])
        split = (coarse.any(axis=1) | turned.any(axis=1)) & room
        grid = np.insert(grid, fresh[split] + 1, middles[split])
        rows = np.insert(rows, fresh[split] + 1, inside[split], axis=0)
        if rows.size > 20 * MAX_POINTS or len(grid) > MAX_POINTS:
            raise InputError(
                "an expression in t changes too often to be integrated over this horizon; shorten the horizon, or "
                "replace the expression with its mean",
                "horizon",
            )
        left = fresh[split] + np.arange(split.sum())
        fresh = np.column_stack([left, left + 1]).ravel()
    return grid


def sign_changes(function: OfTime, grid: Array, wanted: Flags | bool = True) -> Array:
    """The times at which a wanted column changes sign, by bisection."""
    signs = np.sign(np.nan_to_num(function(grid))) * wanted
    # A stretch of zeros takes the sign before it, so that a plateau counts once.
    latest = np.maximum.accumulate(np.where(signs != 0, np.arange(len(grid))[:, None], 0), axis=0)
    signs = np.take_along_axis(signs, latest, axis=0)
    cells, columns = np.nonzero(signs[:-1] * signs[1:] < 0)
    low, high, after = grid[cells], grid[cells + 1], signs[cells + 1, columns]
    for _ in range(60 if len(cells) else 0):
        middle = (low + high) / 2
        crossed = function(middle)[np.arange(len(cells)), columns] * after > 0
        low, high = np.where(crossed, low, middle), np.where(crossed, middle, high)
    return low


def _merged(times: Array, more: Array) -> Array:
    """The times, and those of the others that differ from all of them by more than rounding."""
    more = np.unique(more)
    more = more[np.diff(more, prepend=-np.inf) > 10 * MIN_CELL_LENGTH * more]
    around = np.concatenate([[-np.inf], times, [np.inf]])
    after = np.searchsorted(around, more)
    apart = np.minimum(around[after] - more, more - around[after - 1]) > 10 * MIN_CELL_LENGTH * more
    return np.union1d(times, more[apart])


def _defined_at(values: OfTime, times: Array) -> Array:
    """The times, moved very slightly where a value is 0 / 0, as at a jump that is written x / abs(x)."""
    return np.where(np.isnan(values(times)).any(axis=1), times * (1 + 4e-16), times)
