"""Read expressions off a solved path: at any moment, or at the end of each day."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar

from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.policy import Side
from policyopt.problem.expressions.values import WHOLE_RUN, Quantity
from policyopt.problem.symbolic import Buffered, evaluate_rows
from policyopt.simulation.path import SIDES, TIME_TOLERANCE, Path

MAX_CACHED = 6  # sets of times at which the path has been read, since the same few are asked for again and again


def day_ends(begin: float, end: float) -> Array:
    """The end of each day between two times. Where the later is not whole, the last day is a short one."""
    return np.append(np.arange(math.floor(begin + 1e-9) + 1.0, math.ceil(end - 1e-9)), end)


class Watch:
    """Evaluates expressions along a path. The path's first integrals must be those of the graph's `today` bodies."""

    def __init__(self, path: Path, rows: Array, days: Array | None = None) -> None:
        """`rows` are extra times to sample, up to the path's end. By default the last of the `days` ends there."""
        self.graph = path.graph
        self.path = path
        self.days = day_ends(self.graph.initial.time, rows[-1]) if days is None else days
        self._readout = sparse.csr_array(self.graph.states.readout.T)
        self._cached: dict[tuple[bytes, Side], list[Array]] = {}
        self.moments = np.unique(np.concatenate([rows, path.steps]))

    def at(self, expressions: Sequence[Symbolic], times: Array, side: Side = "right") -> Array:
        """The expressions' values, with a row for each time."""
        return evaluate_rows(self.graph.at_moment(expressions), *self.arguments(times, side))

    def daily(self, expressions: Sequence[Symbolic]) -> Array:
        """The expressions' values, with a row for each day."""
        return evaluate_rows(self.graph.at_days_end(expressions), *self.ledger)

    def counted_days(self, quantity: Quantity) -> tuple[Array, Array]:
        """The ends of the days that count for a quantity's peak, final value or limit, and a row of it for each."""
        counted = quantity.counts_in(self.days)
        return self.days[counted], self.daily([quantity.sx])[counted]

    def highest(self, expression: Symbolic, window: tuple[float, float] = WHOLE_RUN) -> tuple[float, float, int]:
        """The greatest value within a window, with its time and row. It is sought between the solver's steps too."""
        function = self.graph.at_moment([expression])
        begin, end = window
        tolerance = TIME_TOLERANCE * self.moments[-1]
        inside = (self.moments >= begin - tolerance) & (self.moments <= end + tolerance)
        moments, values = self.moments[inside], self.sampled(expression)[:, inside]
        if len(moments) < 2:
            return -np.inf, begin, 0
        values[0, moments <= begin + tolerance] = -np.inf  # what is just before the window, and just after it
        values[1, moments >= end - tolerance] = -np.inf
        _, moment, row = np.unravel_index(np.argmax(values), values.shape)
        peak, peak_time = float(values[:, moment, row].max()), float(moments[moment])
        top = values[:, :, row].max(axis=0)
        padded = np.pad(top, 1, constant_values=-np.inf)
        summits = np.flatnonzero((top >= padded[:-2]) & (top >= padded[2:]))
        for summit in summits[np.argsort(-top[summits], kind="stable")[:3]]:
            near = moments[max(summit - 1, 0) : summit + 2]
            found = minimize_scalar(
                lambda time: -evaluate_rows(function, *self.arguments(np.array([time]), "right"))[0, row],
                bounds=(near[0], near[-1]),
                method="bounded",
                options={"xatol": 1e-6 * (near[-1] - near[0])},
            )
            if -found.fun > peak:
                peak, peak_time = float(-found.fun), float(found.x)
        return peak, peak_time, int(row)

    def sampled(self, expression: Symbolic) -> Array:
        """Values just before and just after each of `moments`, since a control or the state may jump there."""
        function = self.graph.at_moment([expression])
        return np.array([evaluate_rows(function, *self.arguments(self.moments, side)) for side in SIDES])

    def arguments(self, times: Array, side: Side) -> list[Array]:
        """The arguments of `Graph.at_moment`, with a row for each time."""
        key = times.tobytes()
        if (key, side) in self._cached:
            return self._cached[key, side]
        other = None if self.path.jumps else self._cached.get((key, "left" if side == "right" else "right"))
        signals = other[0] if other else np.ascontiguousarray(self.path.state(times, side) @ self._readout)
        found = [signals, self.path.inputs(times, side), times, np.zeros_like(times)]
        if len(times) >= max(len(self.days), 2) and len(self._cached) < MAX_CACHED:
            self._cached[key, side] = found
        return found

    @cached_property
    def ledger(self) -> list[Array]:
        """The arguments of `Graph.at_days_end` for each day. Each day's memories come from the days before it."""
        graph = self.graph
        today = np.diff(
            self.path.integrals(self.days)[:, : len(graph.today)], axis=0, prepend=-graph.initial.today[None]
        )
        arguments = [*self.arguments(self.days, "left"), today, np.zeros((len(self.days), len(graph.past)))]
        if not graph.past:
            return arguments
        remembered = [np.append(earlier, np.zeros(len(self.days))) for earlier in graph.initial.history]
        remember = Buffered(graph.at_days_end([memory.body.sx for memory in graph.past]))
        for day in range(len(self.days)):
            arguments[-1][day] = [
                days[day : day + memory.days].sum() for memory, days in zip(graph.past, remembered, strict=True)
            ]
            values = remember.at(*(rows[day] for rows in arguments))
            for memory, days, value in zip(graph.past, remembered, values, strict=True):
                days[day + memory.days] = value
        return arguments
