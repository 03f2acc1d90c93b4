"""One program for many scenarios: the same decisions in each, and a measure of risk over their objectives."""

from typing import Any

import numpy as np
from scipy.special import expit

from policyopt.codegen.jit import LANES
from policyopt.optimize.condensed.program import Program
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.simulation.lagrangian import Multiplier, Multipliers

WIDTH = 0.2  # of the corner between the tail and the rest, for a softness of 1, as a share of the mean objective


def tail_mean(objectives: Array, tail: float, width: Array | float = 0.0) -> tuple[Array, Array]:
    """The mean of the worst share `tail` of each column, and each row's weight in it. 1 is the mean, and 0 the worst.

    It is the least of  t + mean(max(objective - t, 0)) / tail  over t (Rockafellar and Uryasev 2000), with that corner
    rounded over a width.
    """
    count, size = len(objectives), max(tail * len(objectives), 1.0)
    if tail >= 1 or count == 1 or not np.any(width):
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


class ScenarioProgram(Program):
    """x is the decisions, and then each scenario's ceilings. The rows are each scenario's in turn.

    The first `counted` scenarios make up the objective. The constraints hold in those that are `enforced`.
    """

    def __init__(self, base: Program, open_values: Array, counted: int, enforced: Flags, tail: float) -> None:
        self._each, self._counted, self._tail = [base.at(values) for values in open_values], counted, tail
        count, own = len(open_values), base.size - base.decisions
        self.decisions, self.size, self.rows = base.decisions, base.decisions + count * own, count * base.rows
        self.steps, self.longest_step, self.row_stride = base.steps, base.longest_step, base.row_stride
        # A row's gradient runs through one scenario alone, so this is less than their number times one's.
        self.operations = base.operations * max(count // 4, 1)
        self.lower, self.upper = (
            np.append(ends[: base.decisions], np.tile(ends[base.decisions :], count))
            for ends in (base.lower, base.upper)
        )
        self.rounds_corners, self.row_weights = base.rounds_corners or tail < 1, np.tile(base.row_weights, count)
        self._columns = [
            np.r_[: base.decisions, base.decisions + k * own : base.decisions + (k + 1) * own] for k in range(count)
        ]
        constraint_rows = np.arange(base.rows) < max((rows.stop for rows in base.rows_of.values()), default=0)
        self._waived = (~enforced[:, None] & constraint_rows).ravel()
        self._weights = np.zeros((count, LANES))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def evaluate(self, x: Array, softness: Array | float) -> tuple[Array, Array]:
        found = [
            program.evaluate(x[columns], softness) for program, columns in zip(self._each, self._columns, strict=True)
        ]
        objectives, excess = (
            np.array([pair[0] for pair in found[: self._counted]]),
            np.vstack([pair[1] for pair in found]),
        )
        excess[self._waived] = -1.0
        with np.errstate(all="ignore"):
            width = WIDTH * softness * np.abs(objectives).mean(axis=0)
            risk, self._weights[: self._counted] = tail_mean(objectives, self._tail, width)
        return risk, excess

    def gradient(self, objective_weight: Array | float, row_weights: Array) -> Array:
        total, by_scenario = (
            np.zeros((self.size, LANES)),
            np.split(row_weights * ~self._waived[:, None], len(self._each)),
        )
        for program, columns, weight, rows in zip(
            self._each, self._columns, self._weights * objective_weight, by_scenario, strict=True
        ):
            if weight.any() or rows.any():
                total[columns] += program.gradient(weight, rows)
        return total

    def jacobian(self, rows: Indices) -> Array:
        jacobian, (scenarios, own) = np.zeros((len(rows), self.size)), np.divmod(rows, self._each[0].rows)
        for scenario in np.unique(scenarios):
            kept = np.flatnonzero((scenarios == scenario) & ~self._waived[rows])
            jacobian[np.ix_(kept, self._columns[scenario])] = self._each[scenario].jacobian(own[kept])
        return jacobian

    def pressures(self, multipliers: Array) -> Multipliers:
        """A bound that is eased is eased in every scenario."""
        summed = self._each[0].pressures(multipliers.reshape(len(self._each), -1).sum(axis=0))
        return {name: Multiplier(pressure.weights) for name, pressure in summed.items()}

    def residual(self) -> Array:
        return np.asarray(np.max([program.residual() for program in self._each], axis=0))

    def with_ceilings(self, z: Array) -> Array:
        return np.vstack([z, *(program.with_ceilings(z)[self.decisions :] for program in self._each)])
