"""The scenario approach (Calafiore and Campi 2006): the same decisions in each, and a risk over their objectives."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.special import expit

from policyopt.codegen.jit import LANES
from policyopt.jobs import on_threads
from policyopt.optimize.candidate import ControlSlopes
from policyopt.optimize.condensed.program import ShootingProgram
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.simulation.lagrangian import Multiplier, Multipliers
from policyopt.simulation.run import Run

T = TypeVar("T")
WORTH_A_THREAD = 1e6  # operations, in one scenario
WIDTH = 0.2  # of the corner between the tail and the rest, for a softness of 1, as a share of the mean objective


def tail_mean(objectives: Array, tail: float, width: Array | float = 0.0) -> tuple[Array, Array]:
    """The mean of the worst share `tail` of each column, and each row's weight in it. 1 is the mean, and 0 the worst.

    It is the least of  t + mean(max(objective - t, 0)) / tail  over t (Rockafellar and Uryasev 2000), with that corner
    rounded over a width.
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


class ScenarioProgram:
    """The `Program` of several problems that differ in their numbers, and so share their machine code.

    x is the decisions, and then each scenario's ceilings. The rows are each scenario's in turn. The first `counted`
    scenarios make up the objective. The constraints hold in those that are `enforced`.
    """

    def __init__(self, each: Sequence[ShootingProgram], counted: int, enforced: Flags, tail: float) -> None:
        self._each = list(each)
        self._counted = counted
        self._enforced = enforced.copy()
        self._tail = tail
        first = each[0]
        self.controls = first.controls
        self.mesh = first.mesh
        decisions = first.controls.size
        own = first.size - decisions
        self.size = decisions + len(each) * own
        self._columns = [np.r_[:decisions, decisions + k * own : decisions + (k + 1) * own] for k in range(len(each))]
        self.lower = np.concatenate([first.lower[:decisions], *(one.lower[decisions:] for one in each)])
        self.upper = np.concatenate([first.upper[:decisions], *(one.upper[decisions:] for one in each)])
        self._ends = np.cumsum([one.rows for one in each])
        self.rows = int(self._ends[-1])
        self.row_weights = np.concatenate([one.row_weights for one in each])
        self.direct = np.concatenate([one.direct for one in each])
        opposites = (
            np.where(one.opposite < 0, -1, one.opposite + end - one.rows)
            for one, end in zip(each, self._ends, strict=True)
        )
        self.opposite = np.concatenate(list(opposites))
        self.operations = first.operations * len(each)
        self.rounds_corners = first.rounds_corners or tail < 1
        self._waived = np.concatenate([one.constraint_rows & ~kept for one, kept in zip(each, enforced, strict=True)])
        self._weights = np.zeros((len(each), LANES))
        self._pulled: list[ShootingProgram] = []

    def by_scenario(self, rows: Array) -> list[Array]:
        """Each scenario's part of something that has a value for each row."""
        return np.split(rows, self._ends[:-1])

    def evaluate(self, x: Array, softness: Array | float) -> tuple[Array, Array]:
        pairs = zip(self._each, self._columns, strict=True)
        found = self._results([partial(one.evaluate, x[columns], softness) for one, columns in pairs])
        objectives = np.array([objective for objective, _ in found[: self._counted]])
        excess = np.vstack([rows for _, rows in found])
        excess[self._waived] = -1.0
        with np.errstate(all="ignore"):
            width = WIDTH * softness * np.abs(objectives).mean(axis=0)
            risk, self._weights[: self._counted] = tail_mean(objectives, self._tail, width)
        return risk, excess

    def gradient(self, objective_weight: Array | float, row_weights: Array) -> Array:
        on_objectives = self._weights * objective_weight
        on_rows = self.by_scenario(row_weights * ~self._waived[:, None])
        pulled = [k for k in range(len(self._each)) if on_objectives[k].any() or on_rows[k].any()]
        self._pulled = [self._each[k] for k in pulled]
        gradients = self._results([partial(self._each[k].gradient, on_objectives[k], on_rows[k]) for k in pulled])
        total = np.zeros((self.size, LANES))
        for k, gradient in zip(pulled, gradients, strict=True):
            total[self._columns[k]] += gradient
        return total

    def jacobian(self, rows: Indices) -> Array:
        jacobian = np.zeros((len(rows), self.size))
        scenarios = np.searchsorted(self._ends, rows, side="right")

        def fill(scenario: int) -> None:
            one = self._each[scenario]
            kept = np.flatnonzero((scenarios == scenario) & ~self._waived[rows])
            first = self._ends[scenario] - one.rows
            jacobian[np.ix_(kept, self._columns[scenario])] = one.jacobian(rows[kept] - first)

        self._results([partial(fill, scenario) for scenario in np.unique(scenarios)])
        return jacobian

    def control_slopes(self) -> ControlSlopes:
        middles = self.mesh.at(0.5)
        each = [one.control_slopes() for one in self._pulled]
        slopes = {
            name: np.sum(
                [np.interp(middles, (own.edges[:-1] + own.edges[1:]) / 2, own.slopes[name]) for own in each], axis=0
            )
            for name in each[0].slopes
        }
        return ControlSlopes(self.mesh.edges, slopes)

    def multipliers(self, weights: Array) -> Multipliers:
        """A bound that is eased is eased in every scenario."""
        each = [one.multipliers(rows) for one, rows in zip(self._each, self.by_scenario(weights), strict=True)]
        return {
            name: Multiplier(
                np.concatenate([own[name].weights for own in each]),
                rows=np.concatenate([own[name].row_of_each for own in each]),
            )
            for name in each[0]
        }

    def residual(self) -> Array:
        return np.asarray(np.max([one.residual() for one in self._each], axis=0))

    def with_ceilings(self, z: Array) -> Array:
        return np.vstack([z, *(one.with_ceilings(z)[len(z) :] for one in self._each)])

    def with_controls(self, controls: Controls) -> "ScenarioProgram":
        return self._of([one.with_controls(controls) for one in self._each])

    def corrected(self, x: Array, runs: Iterable[Run | None]) -> "ScenarioProgram":
        each = zip(self._each, self._columns, runs, strict=True)
        return self._of([one.corrected(x[columns], [run]) for one, columns, run in each])

    def _of(self, each: list[ShootingProgram]) -> "ScenarioProgram":
        return ScenarioProgram(each, self._counted, self._enforced, self._tail)

    def _results(self, calls: list[Callable[[], T]]) -> list[T]:
        """Of a call for each of some scenarios, which share nothing but their machine code."""
        return on_threads(calls) if self._each[0].operations > WORTH_A_THREAD else [call() for call in calls]
