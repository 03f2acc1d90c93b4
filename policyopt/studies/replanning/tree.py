"""The program of multi-stage model predictive control (Lucia, Finkler and Engell 2013), on a small scenario tree.

Each scenario shares the central one's decisions until the data could tell the two apart, and has its own from then on.
"""

from collections.abc import Callable

import numpy as np

from policyopt.codegen.jit import LANES
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.controls.channels import Channel
from policyopt.studies.replanning.program import RestProgram
from policyopt.studies.replanning.scenarios import Scenarios


class TreeProgram:
    """Minimises the mean objective of the scenarios, which take the lanes. So it evaluates one point at a time.

    x is the central scenario's variables, and then those that each other has of its own. The rows are each one's in
    turn. A row may exceed its bound by its `allowance`.
    """

    def __init__(self, rest_of: Callable[[int], RestProgram], scenarios: Scenarios) -> None:
        """`rest_of` gives a program with arrays of its own, for each block of lanes."""
        self.count = count = len(scenarios.weights)
        self.width = width = LANES * -(-count // LANES)
        opened = scenarios.opened[np.where(np.arange(width) < count, np.arange(width), 0)]
        blocks = [slice(first, first + LANES) for first in range(0, width, LANES)]
        self._blocks = [(rest_of(number).under(opened[lanes]), lanes) for number, lanes in enumerate(blocks)]
        self._rest = rest = self._blocks[0][0]
        self._weights = np.pad(scenarios.weights, (0, width - count))
        ceilings = np.full(rest.size - rest.controls.size, np.inf)
        times = np.concatenate([*map(first_effects, rest.controls.channels), ceilings])
        own = times[:, None] >= scenarios.told_apart[1:] - 1e-9 * rest.controls.horizon
        self.size = rest.size + int(own.sum())
        self.columns = np.repeat(np.arange(rest.size)[:, None], width, axis=1)
        """The place in x of each variable of each lane."""
        self.columns[:, 1:count].T[own.T] = np.arange(rest.size, self.size)
        self.lower = self._joined(self._for_all(rest.lower))
        self.upper = self._joined(self._for_all(rest.upper))
        self.rows = count * rest.rows
        self.row_weights = np.tile(rest.row_weights, count)
        self.constraint_rows: Flags = np.tile(rest.constraint_rows, count)
        self.direct = np.tile(rest.direct, count)
        self.firm = np.tile(rest.firm, count)
        self.allowance = np.zeros(self.rows)
        self.controls = rest.controls
        self.mesh = rest.mesh
        self.rounds_corners = rest.rounds_corners

    def point(self, z: Array) -> Array:
        """The point with these decisions in each lane, and with each ceiling on its peak."""
        ceilings = self._rest.size - len(z)
        shared = self._joined(np.pad(z, ((0, ceilings), (0, 0))))[self.columns]
        return self._joined(self._with_ceilings(shared[: len(z)]))

    def rows_before(self, time: float) -> list[Indices]:
        """The rows that come before a time, for each scenario and each path of a constraint."""
        rest = self._rest
        return [lane * rest.rows + rows for rows in rest.rows_before(time) for lane in range(self.count)]

    def alone(self, z: Array) -> tuple[Array, Array]:
        """Each lane's objective and greatest excess, were these the decisions of all."""
        objectives, excess = self._by_lane(self._with_ceilings(self._for_all(z)), 0.0)
        return objectives, excess.max(axis=0, initial=0)

    def evaluate(self, x: Array, softness: Array | float) -> tuple[Array, Array]:
        """The objective and the rows at the first column of x, in every column."""
        objectives, excess = self._by_lane(x[self.columns, 0], float(np.ravel(softness)[0]))
        rows = excess[:, : self.count].T.ravel() - self.allowance
        return np.full(LANES, self._weights @ objectives), np.broadcast_to(rows[:, None], (self.rows, LANES))

    def gradient(self, objective_weight: Array | float, row_weights: Array) -> Array:
        """The gradients for the first two columns of weights, which are as many as the solvers tell apart."""
        on_objective = np.broadcast_to(objective_weight, LANES)
        first = self._gradient(on_objective[0], row_weights[:, 0])
        alike = on_objective[0] == on_objective[1] and np.array_equal(row_weights[:, 0], row_weights[:, 1])
        second = first if alike else self._gradient(on_objective[1], row_weights[:, 1])
        return np.column_stack([first, *[second] * (LANES - 1)])

    def jacobian(self, rows: Indices) -> Array:
        """The gradients of these rows, at the point last evaluated."""
        lanes, own = np.divmod(rows, self._rest.rows)
        by_lane = np.empty((len(rows), self._rest.size))
        for number, (rest, _) in enumerate(self._blocks):
            here = lanes // LANES == number
            by_lane[here] = rest.lane_jacobian(own[here], lanes[here] % LANES)
        jacobian = np.zeros((len(rows), self.size))
        np.put_along_axis(jacobian, self.columns.T[lanes], by_lane, axis=1)
        return jacobian

    def _for_all(self, values: Array) -> Array:
        return np.repeat(values[:, None], self.width, axis=1)

    def _joined(self, by_lane: Array) -> Array:
        """The point with these variables in each lane. Where they are shared, the central scenario's count."""
        x = np.empty(self.size)
        for lane in reversed(range(self.count)):
            x[self.columns[:, lane]] = by_lane[:, lane]
        return x

    def _with_ceilings(self, z: Array) -> Array:
        return np.hstack([rest.with_ceilings(z[:, lanes]) for rest, lanes in self._blocks])

    def _by_lane(self, x: Array, softness: float) -> tuple[Array, Array]:
        objectives, excess = zip(*(rest.evaluate(x[:, lanes], softness) for rest, lanes in self._blocks), strict=True)
        return np.concatenate(objectives), np.hstack(excess)

    def _gradient(self, objective_weight: float, row_weights: Array) -> Array:
        on_rows = np.zeros((self._rest.rows, self.width))
        on_rows[:, : self.count] = row_weights.reshape(self.count, -1).T
        on_objective = objective_weight * self._weights
        by_lane = np.hstack([rest.gradient(on_objective[lanes], on_rows[:, lanes]) for rest, lanes in self._blocks])
        return np.bincount(self.columns.ravel(), by_lane.ravel(), self.size).astype(float)


def first_effects(channel: Channel) -> Array:
    """When each of a channel's decisions begins to act. One that sets a time of its own may act at any moment."""
    free = channel.shape.free
    if free is None:
        return np.full(channel.shape.size, -np.inf)
    return np.append(-np.inf, free.edges[:-1]) if free.linear else free.edges[:-1]
