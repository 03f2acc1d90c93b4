"""The interface between single shooting and the local solvers: a program, its points and its evaluations."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, Self, TypeVar

import numpy as np

from policyopt.integrators.mesh import Mesh
from policyopt.integrators.switching_function import SwitchingFunction
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.channels import Controls
from policyopt.problem.graph import Graph
from policyopt.shooting.order import JumpOrder
from policyopt.simulation.lagrangian import Multipliers
from policyopt.simulation.run import Run

T = TypeVar("T")
NEARLY_FEASIBLE = CONSTRAINT_TOLERANCE / 2
"""Half of what verification allows, which leaves the other half for the difference between the two integrators."""


@dataclass(frozen=True, eq=False)
class Point:
    """A program's variables, with the objective and the greatest excess that the compiled integrator finds."""

    x: Array
    objective: float
    violation: float

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.objective + self.violation)

    @property
    def feasible(self) -> bool:
        return self.is_finite and self.violation <= NEARLY_FEASIBLE

    @property
    def rank(self) -> tuple[float, float]:
        """Feasible points come first, the cheapest of them first; then the rest, the nearest to feasible first."""
        if not self.is_finite:
            return math.inf, math.inf
        return 0.0 if self.feasible else self.violation, self.objective


def best_of(points: Iterable[Point]) -> Point:
    """The point with the best `rank`."""
    return min(points, key=lambda point: point.rank)


class Lanes(Protocol):
    """A program's values at several points, with their adjoint. Each array's last axis is the point."""

    x: Array
    objective: Array
    excess: Array
    residual: Array

    def gradient(self, on_objective: Array, on_rows: Array) -> Array:
        """The gradient of a weighted sum of the objective and the rows."""

    def jacobian(self, rows: Indices) -> Array:
        """The gradients of these rows, where all the points are the same."""

    def switching_function(self, on_objective: Array, on_rows: Array) -> SwitchingFunction:
        """The switching function of that weighted sum, at the first point."""

    def quiet_from(self) -> Array:
        """For each point, the time after which no measure is in use and no row is near its bound."""


class Program(ABC):
    """Minimise the objective over x, between its bounds, subject to `excess <= 0`.

    x is the decisions, each in [0, 1], and then a ceiling for each `peak()` that matters. A path constraint has a row
    of `excess` for each sample, and so does each ceiling. Rows are scaled so that 0.01 is 1% over the bound.
    """

    controls: Controls
    mesh: Mesh
    width: int  # how many points it evaluates at once
    lower: Array
    upper: Array
    row_weights: Array  # in a penalty: each constraint counts the same, however finely it is sampled
    constraint_rows: Flags  # the others belong to ceilings
    direct: Flags  # the rows that limit the controls alone at one moment, whose gradients need no simulation
    opposite: Indices  # for a row of an equality, that of its other side; otherwise -1
    operations: int  # of the step, in one evaluation
    has_smoothing: bool

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def rows(self) -> int:
        return len(self.row_weights)

    @abstractmethod
    def sweep(self, x: Array, smoothing: Array, on_peaks: bool = False) -> Lanes:
        """The values at `width` points, each a column of x. With `on_peaks`, each ceiling is put on its peak."""

    @abstractmethod
    def completed(self, z: Array) -> Array:
        """The variables for these decisions, with the ceilings at zero."""

    @abstractmethod
    def with_controls(self, controls: Controls) -> Self:
        """The same compiled program, for other shapes of the channels that have decisions."""

    @abstractmethod
    def multipliers(self, graph: Graph, weights: Array) -> Multipliers:
        """The rows' multipliers, in the problem's own terms."""

    @abstractmethod
    def corrected(self, x: Array, runs: Iterable[Run | None]) -> Self:
        """The program with its constraints shifted so that, at x, they match the simulator's `runs`."""

    @abstractmethod
    def ending_at(self, time: float, x: Array) -> Self:
        """The program whose runs end at a time. What follows is a cost-to-go, which is right to first order about x.

        It has the same variables and rows. Later rows keep their values at x, and later decisions have no effect.
        """

    @property
    @abstractmethod
    def order(self) -> JumpOrder:
        """The order of its jumps."""

    def quiet_from(self, points: Sequence[Array]) -> Array:
        """For each point, the time after which no measure is in use and no row is near its bound."""
        return np.concatenate([lanes.quiet_from()[:count] for lanes, count in self._sweeps(points, 0.0)])

    def holding(self, held: Flags | Indices, values: Array | float) -> Self:
        """The program with some variables fixed."""
        other = copy.copy(self)
        other.lower = self.lower.copy()
        other.upper = self.upper.copy()
        other.lower[held] = other.upper[held] = values
        return other

    def evaluate(self, x: Array, smoothing: float = 0.0) -> "Evaluation":
        """The objective and the rows at one point, with this much smoothing."""
        lanes = self.sweep(np.repeat(x[:, None], self.width, axis=1), np.full(self.width, smoothing))
        found = Evaluation.in_lane(self, lanes, 0, smoothing)
        vars(found)["_lanes"] = lanes
        return found

    def evaluate_all(self, points: Sequence[Array], smoothing: float, on_peaks: bool = False) -> list["Evaluation"]:
        """The objective and the rows at many points, which are evaluated `width` at a time."""
        return [
            Evaluation.in_lane(self, lanes, lane, smoothing)
            for lanes, count in self._sweeps(points, smoothing, on_peaks)
            for lane in range(count)
        ]

    def points(self, policies: Sequence[Array]) -> list[Point]:
        """The points of these decisions, with no smoothing, and with each ceiling on its peak."""
        points = [self.completed(z[: self.controls.size]) for z in policies]
        return [one.point for one in self.evaluate_all(points, 0.0, on_peaks=True)]

    def point(self, z: Array) -> Point:
        """The point of one policy's decisions."""
        return self.points([z])[0]

    def gradients(self, points: Sequence[Array], smoothing: float, on_objective: float, on_rows: Array) -> Array:
        """The gradient of one weighted sum of the objective and the rows, with a row for each point."""
        weights = np.full(self.width, on_objective), np.repeat(on_rows[:, None], self.width, axis=1)
        return np.vstack([lanes.gradient(*weights).T[:count] for lanes, count in self._sweeps(points, smoothing)])

    def batches(self, items: Sequence[T]) -> list[list[T]]:
        """The items in groups that each fill the lanes once."""
        return [list(items[first : first + self.width]) for first in range(0, len(items), self.width)]

    def padded(self, items: Sequence[T]) -> list[T]:
        """One group, padded to `width` with copies of its first item."""
        return [*items, *[items[0]] * (self.width - len(items))]

    def _sweeps(self, points: Sequence[Array], smoothing: float, on_peaks: bool = False) -> Iterator[tuple[Lanes, int]]:
        for batch in self.batches(points):
            yield self.sweep(np.column_stack(self.padded(batch)), np.full(self.width, smoothing), on_peaks), len(batch)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A program's values at one point. Its gradients stay available after other points have been evaluated."""

    program: Program = field(repr=False)
    point: Point
    excess: Array
    residual: float  # the relative residual of the step's implicit equations
    smoothing: float

    @classmethod
    def in_lane(cls, program: Program, lanes: Lanes, lane: int, smoothing: float) -> "Evaluation":
        excess = lanes.excess[:, lane].copy()
        point = Point(lanes.x[:, lane].copy(), float(lanes.objective[lane]), float(excess.max(initial=0)))
        return cls(program, point, excess, float(lanes.residual[lane]), smoothing)

    def gradient(self, on_objective: float, on_rows: Array) -> Array:
        """The gradient of a weighted sum of the objective and the rows."""
        return self.gradients([(on_objective, on_rows)])[0]

    def gradients(self, weights: Sequence[tuple[float, Array]]) -> list[Array]:
        """The gradients of several such sums, which share the lanes."""
        found: list[Array] = []
        for batch in self.program.batches(weights):
            found += list(self._lanes.gradient(*self._in_lanes(batch)).T[: len(batch)])
        return found

    def jacobian(self, rows: Indices) -> Array:
        """The gradients of these rows."""
        return self._lanes.jacobian(rows)

    def switching_function(self, multipliers: Array) -> SwitchingFunction:
        """The switching function of the Lagrangian with these multipliers."""
        return self._lanes.switching_function(*self._in_lanes([(1.0, multipliers)]))

    def _in_lanes(self, weights: list[tuple[float, Array]]) -> tuple[Array, Array]:
        on_objective, on_rows = zip(*self.program.padded(weights), strict=True)
        return np.array(on_objective), np.column_stack(on_rows)

    @cached_property
    def _lanes(self) -> Lanes:
        return self.program.evaluate(self.point.x, self.smoothing)._lanes
