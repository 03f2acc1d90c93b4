"""The steps that collocation takes, and the numbers that differ from one step to the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.shapes import Free, Given
from policyopt.problem.definition import Definition
from policyopt.problem.graph import Graph, column

GAUSS = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)
"""Where the two collocation points stand in a step."""
POINTS = (0.0, *GAUSS, 1.0)
FIRST_STEPS, MAX_STEPS = 200, 200_000


@dataclass(frozen=True, eq=False)
class Mesh:
    edges: Array
    ends_day: Array  # 1 for a step at whose end the ledger is written up, otherwise 0
    draft: bool = False  # a step then has its midpoint in place of both Gauss points, and is of second order

    @property
    def points(self) -> tuple[float, ...]:
        return (0.0, 0.5, 0.5, 1.0) if self.draft else POINTS

    @property
    def steps(self) -> int:
        return len(self.edges) - 1

    @property
    def lengths(self) -> Array:
        return np.diff(self.edges)


def first_step(problem: Definition) -> float:
    step = problem.solver.step or (1.0 if problem.graph.has_ledger else problem.horizon / FIRST_STEPS)
    if problem.horizon / step > MAX_STEPS:
        raise InputError(f"must be at least {problem.horizon / MAX_STEPS:g}; got {step:g}", "solver.step")
    return step


def make_mesh(graph: Graph, controls: Controls, longest: float, times: Sequence[float] = ()) -> Mesh:
    """Steps no longer than `longest` that end on every fixed knot, at these times and, for a ledger, on every day."""
    horizon, lags = controls.horizon, graph.states.lags
    longest = min(longest, lags.shortest)  # a step looks back only to steps that are over
    days = np.arange(1.0, math.ceil(horizon - 1e-9) if graph.has_ledger or graph.daily_scheme else 0)
    if graph.daily_scheme:
        return Mesh(np.concatenate([[0.0], days, [horizon]]), np.ones(len(days) + 1))
    knots = [
        channel.shape.path(np.zeros(channel.shape.size))[0]
        for channel in controls.channels
        if isinstance(channel.shape, Free | Given)
    ]
    marks = np.concatenate([days, times, lags.lengths, *knots, *(table[0] for table in graph.tables)])
    marks = np.unique(np.round(marks[(marks > 1e-9 * horizon) & (marks < horizon * (1 - 1e-9))], 9))
    pieces = [
        np.linspace(start, stop, math.ceil((stop - start) / longest - 1e-6) or 1, endpoint=False)
        for start, stop in pairwise([0.0, *marks, horizon])
    ]
    edges = np.concatenate([*pieces, [horizon]])
    return Mesh(edges, np.isin(edges[1:], [*days, horizon]).astype(float))


class StepData:
    """Numbers that are known in advance for every step. One compiled step then serves the whole mesh."""

    def __init__(self) -> None:
        self._columns: dict[bytes, tuple[Symbolic, Array]] = {}

    def add(self, by_step: Array) -> Symbolic:
        """A symbol for these numbers, or the number itself if it never changes."""
        if np.ptp(by_step) <= 1e-13 * abs(by_step[0]):
            return ca.SX(by_step[0])
        # Numbers this small mean nothing, and on some processors arithmetic on subnormal ones is very slow.
        by_step = np.where(np.abs(by_step) < 1e-150, 0.0, by_step)
        return self._columns.setdefault(by_step.tobytes(), (ca.SX.sym("d"), by_step))[0]

    def vector(self, by_step: Array) -> Symbolic:
        return column([self.add(numbers) for numbers in by_step.T])

    def used_by(self, expression: Symbolic, steps: int) -> tuple[Symbolic, Array]:
        """The symbols that an expression needs, and their table, with a row for each step."""
        needed = {symbol.element_hash() for symbol in ca.symvar(expression)}
        kept = [pair for pair in self._columns.values() if pair[0].element_hash() in needed]
        table = np.array([numbers for _, numbers in kept]).reshape(len(kept), steps)
        return column([symbol for symbol, _ in kept]), np.ascontiguousarray(table.T)
