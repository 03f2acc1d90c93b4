"""A solution of the equations, which can be read at any time."""

import copy
from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from scipy import sparse

from policyopt.problem.arrays import Array, Flags
from policyopt.problem.controls.policy import Policy, Side
from policyopt.problem.graph import Graph

SIDES: tuple[Side, Side] = ("left", "right")
_POWERS = np.arange(13.0)  # LSODA's highest order is 12
TIME_TOLERANCE = 1e-12  # as a share of a run: a time this near to a jump is at it


class Piece(NamedTuple):
    """A polynomial in (time - start - centre) / scale. Subtracting in turn keeps the digits of a very short step."""

    start: float
    centre: float
    scale: float
    terms: Array  # a row for each power, from 0 up


class Jump(NamedTuple):
    """What events did at one time."""

    time: float
    before: Array  # the state
    infections: Array  # by cell


class DenseOutput:
    """A piecewise polynomial solution: the integrator's steps so far, with a polynomial for each."""

    def __init__(self, begin: float) -> None:
        self.steps = [begin]
        self.jumps: list[Jump] = []
        self._pieces: list[Piece] = []

    def add(self, time: float, piece: Piece) -> None:
        self.steps.append(time)
        self._pieces.append(piece)

    def now(self, time: float) -> Array:
        """The value at one time."""
        start, centre, scale, terms = self._pieces[min(max(bisect_left(self.steps, time), 1), len(self._pieces)) - 1]
        values: Array = np.dot(((time - start - centre) / scale) ** _POWERS[: len(terms)], terms)
        return values

    def at(self, times: Array, side: Side = "left") -> Array:
        """A row for each time. At one of its `jumps`, `side` picks the value just before or just after."""
        which = np.searchsorted(self.steps, times) - 1
        if self.jumps:
            jumps = np.array([one.time for one in self.jumps])
            nearest = jumps[np.searchsorted((jumps[1:] + jumps[:-1]) / 2, times)]
            sudden = np.abs(times - nearest) <= TIME_TOLERANCE * self.steps[-1]
            which[sudden] = np.searchsorted(self.steps, nearest[sudden], side) - 1
        which = np.clip(which, 0, len(self._pieces) - 1)

        rows = np.empty((len(times), self._pieces[0].terms.shape[1]))
        batch = 1 + 20_000 // rows.shape[1]  # whose terms fit in the processor's cache
        for first in range(0, len(times), batch):
            pieces = [self._pieces[index] for index in which[first : first + batch].tolist()]
            start, centre, scale, terms = zip(*pieces, strict=True)
            places = (times[first : first + batch] - start - centre) / scale
            ends = np.cumsum([0, *map(len, terms)])
            counts = np.diff(ends)
            powers = np.repeat(places, counts) ** (np.arange(ends[-1]) - np.repeat(ends[:-1], counts))
            rows[first : first + batch] = sparse.csr_array((powers, np.arange(ends[-1]), ends)) @ np.concatenate(terms)
        return rows


class Path(DenseOutput):
    """The states, followed by the running integrals. `drive` holds the inputs that were known in advance."""

    def __init__(self, graph: Graph, drive: Policy, before: "Path | None") -> None:
        super().__init__(graph.initial.time if before is None else before.steps[-1])
        self.graph = graph
        self.drive = drive
        self.states = graph.states.size
        self.marks = np.empty(0)  # where the equations turn in `t`
        self._before = before
        lags = self._lags = graph.states.lags
        self.lag_groups = [(length, np.flatnonzero(lags.lengths == length)) for length in np.unique(lags.lengths)]

    def cut(self, time: float) -> "Path":
        """The same path as far as this time, for another run to go on from."""
        path = copy.copy(self)
        count = bisect_left(self.steps, time)
        path.steps = [*self.steps[:count], time]
        path.jumps = [one for one in self.jumps if one.time < time]
        path._pieces = self._pieces[:count]
        return path

    def state(self, times: Array, side: Side = "left") -> Array:
        return self.at(times, side)[:, : self.states]

    def integrals(self, times: Array) -> Array:
        return self.at(times)[:, self.states :]

    def members(self, times: Array, side: Side = "right") -> Array:
        """The number of people in each state. For a delay this differs from the state, which counts entries."""
        return np.asarray(self.state(times, side) + self.lags(times, side) @ self.graph.states.moved.T)

    def inputs(self, times: Array, side: Side) -> Array:
        return np.hstack([self.drive.at(times, side), self.lags(times, side)])

    def lags(self, times: Array, side: Side) -> Array:
        """A row of the lags for each time."""
        initial = self.graph.initial
        values = np.empty((len(times), len(self._lags)))
        for length, group in self.lag_groups:
            waiting = times < (initial.time + length) * (1 + (1e-12 if side == "left" else -1e-12))
            recalled = self._recall_all(np.maximum(times[~waiting] - length, initial.time))
            values[np.ix_(~waiting, group)] = recalled[:, self._lags.states[group]]
            for lag, state in zip(group, self._lags.states[group].tolist(), strict=True):
                values[waiting, lag] = initial.entered(state, times[waiting] - length, side)
        return values

    def lagged(self, time: float, waiting: Flags, side: Side = "left") -> Array:
        """The lags at one time. Those that are `waiting` still look back to before the start."""
        initial = self.graph.initial
        values = np.empty(len(self._lags))
        for length, group in self.lag_groups:
            states = self._lags.states[group]
            if waiting[group[0]]:
                values[group] = [
                    initial.entered(state, np.array([time - length]), side)[0] for state in states.tolist()
                ]
            else:
                values[group] = self._recall(max(time - length, initial.time))[states]
        return values

    def breaks(self) -> Array:
        """The times at which to restart the integrator: where an input or a delayed value turns or jumps.

        A model with delays also restarts at regular times, to update its absolute tolerance.
        """
        echoes = [self.graph.initial.time + np.arange(1, 4) * length for length, _ in self.lag_groups]
        spread = np.linspace(self.steps[0], self.drive.times[-1], 20) if echoes else np.empty(0)
        sudden = [self.graph.delayed_jumps(), self.graph.event_times]
        return np.concatenate([self.drive.turns(), self.marks, *echoes, *sudden, spread])

    def _recall(self, time: float) -> Array:
        if self._before is not None and (time < self.steps[0] or not self._pieces):
            return self._before._recall(time)
        return self.now(time) if self._pieces else self.graph.start

    def _recall_all(self, times: Array) -> Array:
        rows = self.state(times) if self._pieces else np.tile(self.graph.start, (len(times), 1))
        if self._before is not None and (earlier := (times < self.steps[0]) | (not self._pieces)).any():
            rows[earlier] = self._before._recall_all(times[earlier])
        return rows
