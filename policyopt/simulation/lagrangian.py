"""The objective plus each constraint's excess at its price. At an optimum, this changes as the optimal cost does."""

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.graph import Graph
from policyopt.simulation.watch import Watch

NEGLIGIBLE = 1e-5


@dataclass(frozen=True, eq=False)
class Multiplier:
    """Where a constraint, or a peak, presses on the optimum.

    A weight is the fall in the objective for each unit by which one sample is eased. A constraint on a total has a
    weight for each of its rows, and no times.
    """

    weights: Array
    times: Any = None
    after: Any = None  # whether a sample is taken just after its time, rather than just before
    rows: Any = None

    def only(self, kept: Indices) -> "Multiplier":
        return Multiplier(self.weights[kept], self.times[kept], self.after[kept], self.rows[kept])

    def thinned(self) -> "Multiplier":
        """Without the many samples that IPOPT's barrier alone gave a weight, and with the same total."""
        sizes = np.abs(self.weights)
        kept = self.only(np.flatnonzero(sizes > NEGLIGIBLE * sizes.max(initial=0)))
        return replace(kept, weights=kept.weights * (self.weights.sum() / (kept.weights.sum() or 1.0)))


Multipliers = dict[str | int, Multiplier]
"""By the name of a constraint, or the place of a peak among the graph's reductions."""


def of_totals(graph: Graph, pressures: Multipliers) -> Symbolic:
    """The part that depends on the reductions alone."""
    rules = (rule for rule in graph.constraints if rule.kind == Kind.TOTAL)
    return sum((ca.dot(ca.DM(pressures[rule.name].weights), rule.excess) for rule in rules), graph.objective)


def on_paths(graph: Graph, pressures: Multipliers, worth: Array, horizon: float) -> list[tuple[Value, Multiplier]]:
    """The part that is sampled along the way, given the `worth` of each reduction. Integrals are not in it."""
    found = [
        (Value(rule.excess, rule.kind), pressures[rule.name]) for rule in graph.constraints if rule.kind != Kind.TOTAL
    ]
    for index, item in enumerate(graph.reductions):
        if item.how == "final":
            found.append((item.body, Multiplier(worth[[index]], np.array([horizon]), np.array([False]), np.array([0]))))
        elif index in pressures and (total := pressures[index].weights.sum()) > 0:
            found.append(
                (item.body, replace(pressures[index], weights=pressures[index].weights * worth[index] / total))
            )
    return [(body, pressure.thinned()) for body, pressure in found]


def day_of(watch: Watch, times: Array) -> Indices:
    return np.searchsorted(watch.days, times - 1e-6)


def sampled_sum(watch: Watch, body: Value, pressure: Multiplier) -> float:
    if body.kind == Kind.DAILY:
        values = watch.daily([body.sx])[day_of(watch, pressure.times)]
    else:
        before, after = watch.at([body.sx], pressure.times, "left"), watch.at([body.sx], pressure.times, "right")
        values = np.where(pressure.after[:, None], after, before)
    return float(pressure.weights @ values[np.arange(len(values)), pressure.rows])
