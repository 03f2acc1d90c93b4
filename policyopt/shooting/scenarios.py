"""Programs of several scenarios that share decisions, with a risk over their objectives.

Where each scenario has its own decisions from some time on, this is the tree of multi-stage model predictive control
(Lucia, Finkler and Engell 2013). Where none has, it is the scenario approach (Calafiore and Campi 2006).
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.special import expit

from policyopt.codegen.jit import LANES
from policyopt.integrators.switching_function import SwitchingFunction
from policyopt.jobs import on_threads
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.problem.graph import Graph
from policyopt.shooting.base import Program
from policyopt.shooting.order import JumpOrder
from policyopt.shooting.problem import CompiledProblem
from policyopt.shooting.program import Scales, ShootingProgram
from policyopt.simulation.lagrangian import Multiplier, Multipliers
from policyopt.simulation.run import Run

T = TypeVar("T")
MIN_OPERATIONS_FOR_THREADS = 1e6  # in one scenario
CORNER_WIDTH = 0.2  # between the tail and the rest, for a smoothing of 1, as a share of the mean objective


def tail_mean(objectives: Array, tail: float, width: Array | float = 0.0) -> tuple[Array, Array]:
    """The CVaR of each column (the mean of its worst share `tail`), and each row's weight in it.

    It is the least of  t + mean(max(objective - t, 0)) / tail  over t (Rockafellar and Uryasev 2000), with the max
    smoothed over a `width`. A tail of 1 gives the mean, and one of 0 the worst case.
    """
    size = max(tail * len(objectives), 1.0)
    if tail >= 1 or len(objectives) == 1 or not np.any(width):
        ranks = np.argsort(np.argsort(-objectives, axis=0, kind="stable"), axis=0)
        weights = np.clip(size - ranks, 0, 1) / size
        return (weights * objectives).sum(axis=0), weights
    width = np.maximum(width, 1e-12 * np.abs(objectives).max(axis=0) + 1e-300)
    low, high = objectives.min(axis=0) - 40 * width, objectives.max(axis=0) + 40 * width
    for _ in range(60):
        level = (low + high) / 2
        above = expit((objectives - level) / width).sum(axis=0) > size
        low, high = np.where(above, level, low), np.where(above, high, level)
    over = (objectives - level) / width
    return level + width * np.logaddexp(0, over).sum(axis=0) / size, expit(over) / size


@dataclass(frozen=True, eq=False)
class Scenarios:
    """How each scenario counts in the objective and in the constraints."""

    weights: Array  # in the objective. Where that is the mean of a `tail`, those that are not zero count alike
    tail: float = 1.0
    enforced: Flags | None = None  # whether its constraints must hold; by default, in all
    told_apart: Array | None = None  # the time from which it has decisions of its own; by default, never

    def risk(self, objectives: Array, smoothing: Array) -> tuple[Array, Array]:
        """The risk measure, and its derivative in each scenario's objective. There is a column for each policy."""
        counted = self.weights > 0
        derivatives = np.repeat(self.weights[:, None], objectives.shape[1], axis=1)
        if self.tail >= 1:
            return self.weights[counted] @ objectives[counted], derivatives
        own = objectives[counted]
        risk, shares = tail_mean(own, self.tail, CORNER_WIDTH * smoothing * np.abs(own).mean(axis=0))
        # The width grows with the objectives, and what it adds to the risk grows in step with it.
        added = risk - (shares * own).sum(axis=0)
        derivatives[counted] = shares + added * np.sign(own) / np.maximum(np.abs(own).sum(axis=0), 1e-300)
        return risk, derivatives


class ScenarioProgram(Program):
    """The program of several scenarios.

    x holds the first scenario's variables, and then those that each later one does not share. The rows are those of
    each scenario in turn. The scenarios come in blocks, each a `ShootingProgram`, of one of two kinds. A block may be
    one scenario, with its own problem and a point in each lane. Or it may have a scenario's parameters in each lane,
    and then it takes one point at a time.
    """

    def __init__(self, blocks: Sequence[ShootingProgram], scenarios: Scenarios, in_a_block: int = 1) -> None:
        self.scenarios = scenarios
        self.count = len(scenarios.weights)
        self.width = LANES // in_a_block
        self._blocks = list(blocks)
        self._in_a_block = in_a_block
        each = [blocks[k // in_a_block] for k in range(self.count)]
        first = self.first = blocks[0]
        self.controls = first.controls
        self.mesh = first.mesh
        self.operations = sum(block.operations for block in blocks)
        self.has_smoothing = first.has_smoothing or scenarios.tail < 1

        told_apart = np.full(self.count, np.inf) if scenarios.told_apart is None else scenarios.told_apart
        own = np.ones((self.count - 1, first.size), dtype=bool)  # each has its own ceilings
        times = self.controls.first_effects
        own[:, : len(times)] = times >= told_apart[1:, None] - 1e-9 * self.controls.horizon
        self.columns = np.tile(np.arange(first.size), (self.count, 1))
        """The place in x of each variable of each scenario."""
        self.columns[1:][own] = first.size + np.arange(own.sum())
        self.lower = self.joined([one.lower for one in each])
        self.upper = self.joined([one.upper for one in each])

        self._ends = np.cumsum([one.rows for one in each])
        self.row_weights = np.concatenate([one.row_weights for one in each])
        self.constraint_rows = np.concatenate([one.constraint_rows for one in each])
        self.on_controls = np.concatenate([one.on_controls for one in each])
        self.direct = np.concatenate([one.direct for one in each])
        pairs = zip(each, self._ends, strict=True)
        self.opposite = np.concatenate(
            [np.where(one.opposite < 0, -1, one.opposite + end - one.rows) for one, end in pairs]
        )
        enforced = np.ones(self.count, dtype=bool) if scenarios.enforced is None else scenarios.enforced
        self._waived = self.constraint_rows & ~np.repeat(enforced, [one.rows for one in each])
        self.allowance = np.zeros(self.rows)
        """By how much each row may exceed its bound."""

    @classmethod
    def under(cls, problem: CompiledProblem, scales: Scales, opened: Array, scenarios: Scenarios) -> "ScenarioProgram":
        """The program of one problem under a row of opened parameters for each scenario."""
        padded = np.vstack([opened, *[opened[0]] * (-len(opened) % LANES)])
        blocks = [  # each with arrays of its own
            ShootingProgram(problem.with_controls(problem.controls), scales, rows)
            for rows in np.split(padded, len(padded) // LANES)
        ]
        return cls(blocks, scenarios, LANES)

    def allowing(self, allowance: Array) -> "ScenarioProgram":
        """The program in which each row may exceed its bound by so much."""
        other = copy.copy(self)
        other.allowance = allowance
        return other

    def holding_in_all(self, held: Flags, z: Array) -> "ScenarioProgram":
        """The program in which every scenario's `held` decisions are fixed at those of z."""
        return self.holding(self.columns[:, : len(z)][:, held].ravel(), np.tile(z[held], self.count))

    def by_scenario(self, rows: Array) -> list[Array]:
        """Each scenario's part of something that has a value for each row."""
        return np.split(rows, self._ends[:-1])

    def joined(self, each: Sequence[Array]) -> Array:
        """The point with these variables in each scenario. Where they are shared, the first scenario's count."""
        x = np.zeros((self.columns.max(initial=-1) + 1, *each[0].shape[1:]))
        for columns, own in reversed(list(zip(self.columns, each, strict=True))):
            x[columns[: len(own)]] = own
        return x

    def each_alone(self, z: Array) -> tuple[Array, Array]:
        """Each scenario's objective and greatest excess, if all of them took these decisions."""
        lanes = self.sweep(np.repeat(self.completed(z)[:, None], self.width, axis=1), np.zeros(self.width), True)
        return lanes.objectives[:, 0], np.array([own.max(initial=0) for own in self.by_scenario(lanes.excess[:, 0])])

    def sweep(self, x: Array, smoothing: Array, on_peaks: bool = False) -> "_ScenarioLanes":
        return _ScenarioLanes(self, x, smoothing, on_peaks)

    def completed(self, z: Array) -> Array:
        return self.joined([z] * self.count)

    def multipliers(self, graph: Graph, weights: Array) -> Multipliers:
        """The multipliers of all the scenarios together, since easing a bound eases it in every one."""
        rows = enumerate(self.by_scenario(weights))
        each = [self._blocks[k // self._in_a_block].multipliers(graph, own) for k, own in rows]
        return {
            name: Multiplier(
                np.concatenate([own[name].weights for own in each]),
                rows=np.concatenate([own[name].row_of_each for own in each]),
            )
            for name in each[0]
        }

    def with_controls(self, controls: Controls) -> "ScenarioProgram":
        return ScenarioProgram([one.with_controls(controls) for one in self._blocks], self.scenarios, self._in_a_block)

    def corrected(self, x: Array, runs: Iterable[Run | None]) -> "ScenarioProgram":
        each = zip(self._blocks, self.columns, runs, strict=True)
        return ScenarioProgram([one.corrected(x[columns], [run]) for one, columns, run in each], self.scenarios)

    def ending_at(self, time: float, x: Array) -> "ScenarioProgram":
        each = zip(self._blocks, self.columns, strict=True)
        blocks = [one.ending_at(time, x[columns]) for one, columns in each]
        return ScenarioProgram(blocks, self.scenarios).allowing(self.allowance)

    @property
    def order(self) -> JumpOrder:
        return self.first.order

    def _in_blocks(self, each: Sequence[Array]) -> list[Array]:
        """For each block, its scenarios' arrays side by side. Any lanes that are left have zeros."""
        padded = [*each, *[np.zeros_like(each[-1])] * (-len(each) % self._in_a_block)]
        groups = range(0, len(padded), self._in_a_block)
        return [np.concatenate(padded[first : first + self._in_a_block], axis=-1) for first in groups]

    def _of_scenarios(self, by_block: Sequence[Array]) -> list[Array]:
        """The inverse of `_in_blocks`."""
        return [own for block in by_block for own in np.split(block, self._in_a_block, axis=-1)][: self.count]

    def _call_all(self, calls: list[Callable[[], T]]) -> list[T]:
        """The results of one call for each block. Large blocks with their own problems run on threads."""
        if self._in_a_block == 1 and self.first.operations > MIN_OPERATIONS_FOR_THREADS:
            return on_threads(calls)
        return [call() for call in calls]


class _ScenarioLanes:
    """The `Lanes` of a `ScenarioProgram`."""

    def __init__(self, program: ScenarioProgram, x: Array, smoothing: Array, on_peaks: bool) -> None:
        self._program = program
        points = zip(program._blocks, program._in_blocks(list(x[program.columns])), strict=True)
        in_lanes = np.resize(smoothing, LANES)
        blocks = self._blocks = program._call_all([partial(one.sweep, own, in_lanes, on_peaks) for one, own in points])
        self.x = program.joined(program._of_scenarios([one.x for one in blocks])) if on_peaks else x
        self.objectives = np.array(program._of_scenarios([one.objective for one in blocks]))
        self.residual = np.max(program._of_scenarios([one.residual for one in blocks]), axis=0)
        self.excess = np.vstack(program._of_scenarios([one.excess for one in blocks])) - program.allowance[:, None]
        self.excess[program._waived] = -1.0
        with np.errstate(all="ignore"):
            self.objective, self._derivatives = program.scenarios.risk(self.objectives, smoothing)

    def gradient(self, on_objective: Array, on_rows: Array) -> Array:
        program = self._program
        weights = self._weights(on_objective, on_rows)
        found = program._call_all([partial(self._blocks[k].gradient, *own) for k, own in weights.items()])
        total = np.zeros(self.x.shape)
        for block, gradient in zip(weights, found, strict=True):
            columns = program.columns[block * program._in_a_block :]
            for own, part in zip(columns, np.split(gradient, program._in_a_block, axis=1), strict=False):
                total[own] += part
        return total

    def jacobian(self, rows: Indices) -> Array:
        program = self._program
        jacobian = np.zeros((len(rows), program.size))
        scenarios = np.searchsorted(program._ends, rows, side="right")
        own = rows - np.append(0, program._ends)[scenarios]
        blocks, lanes = np.divmod(scenarios, program._in_a_block)

        def fill(block: int) -> None:
            kept = np.flatnonzero((blocks == block) & ~program._waived[rows])
            one = self._blocks[block]
            found = one.jacobian(own[kept]) if program.width > 1 else one.in_lanes(own[kept], lanes[kept])
            jacobian[kept[:, None], program.columns[scenarios[kept]]] = found

        program._call_all([partial(fill, block) for block in np.unique(blocks)])
        return jacobian

    def switching_function(self, on_objective: Array, on_rows: Array) -> SwitchingFunction:
        """The sum of the scenarios' switching functions, each interpolated from its own mesh."""
        mesh = self._program.mesh
        derivatives: dict[str, Array] = {}
        for block, weights in self._weights(on_objective, on_rows).items():
            own = self._blocks[block].switching_function(*weights)
            for name, values in own.derivatives.items():
                moved = np.interp(mesh.at(0.5), (own.edges[:-1] + own.edges[1:]) / 2, values)
                derivatives[name] = derivatives.get(name, 0.0) + moved
        return SwitchingFunction(mesh.edges, derivatives)

    def quiet_from(self) -> Array:
        """Scenarios that share a block have no one cost-to-go, and so are never quiet."""
        program = self._program
        if program._in_a_block > 1:
            return np.full(program.width, program.mesh.edges[-1])
        return np.asarray(np.max([one.quiet_from() for one in self._blocks], axis=0))

    def _weights(self, on_objective: Array, on_rows: Array) -> dict[int, tuple[Array, Array]]:
        """The weights of each block that has any."""
        program = self._program
        on_objectives = program._in_blocks(list(self._derivatives * on_objective))
        on_own_rows = program._in_blocks(program.by_scenario(on_rows * ~program._waived[:, None]))
        pairs = enumerate(zip(on_objectives, on_own_rows, strict=True))
        return {block: (objective, rows) for block, (objective, rows) in pairs if objective.any() or rows.any()}
