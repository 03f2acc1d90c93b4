"""The Lagrangian: the objective plus each constraint's excess, weighted by its multipliers."""

from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array, Flags, Indices, Symbolic
from policyopt.problem.constraints import Constraint
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph
from policyopt.simulation.path import SIDES
from policyopt.simulation.run import Run
from policyopt.simulation.watch import Watch

NEGLIGIBLE_SHARE = 1e-5  # of a constraint's greatest multiplier


@dataclass(frozen=True, eq=False)
class Multiplier:
    """The Lagrange multipliers of one constraint, or of one peak.

    A weight is the fall in the objective for each unit by which one sample is eased. A constraint on a total has a
    weight for each of its rows, and no times.
    """

    weights: Array
    times: Array = field(default_factory=lambda: np.empty(0))
    after: Flags = field(default_factory=lambda: np.empty(0, dtype=bool))  # a sample is taken just after its time
    rows: Indices = field(default_factory=lambda: np.empty(0, dtype=int))

    def only(self, kept: Indices) -> "Multiplier":
        return Multiplier(self.weights[kept], self.times[kept], self.after[kept], self.rows[kept])

    def thinned(self) -> "Multiplier":
        """The multipliers without the tiny ones that IPOPT's barrier leaves, rescaled to the same total."""
        sizes = np.abs(self.weights)
        kept = self.only(np.flatnonzero(sizes > NEGLIGIBLE_SHARE * sizes.max(initial=0)))
        return replace(kept, weights=kept.weights * (self.weights.sum() / (kept.weights.sum() or 1.0)))

    @property
    def row_of_each(self) -> Indices:
        """For each weight, its row of the constraint."""
        return self.rows if len(self.rows) else np.arange(len(self.weights))

    def sides(self, rule: Constraint) -> Flags:
        """Which weights belong to the first of a constraint's sides."""
        return np.asarray(self.row_of_each < rule.quantity.numel())

    def netted(self, rule: Constraint) -> "Multiplier":
        """An equality's multipliers, reduced to the difference between its two sides, which is all that counts."""
        upper = self.sides(rule)
        net = self.weights[upper] - self.weights[~upper]
        weights = np.empty(len(self.weights))
        weights[upper], weights[~upper] = np.maximum(net, 0), np.maximum(-net, 0)
        return replace(self, weights=weights)

    def price(self, rule: Constraint) -> float:
        """The fall in the objective for each unit by which the bounds are eased, or an equality's value is raised."""
        return float(self.weights @ np.where(self.sides(rule), 1, -1) if rule.is_equality else self.weights.sum())


Multipliers = dict[str | int, Multiplier]
"""By the name of a constraint, or the place of a peak among the graph's reductions."""


def of_totals(graph: Graph, multipliers: Multipliers) -> Symbolic:
    """The part of the Lagrangian that depends on the reductions alone."""
    rules = (rule for rule in graph.constraints if rule.kind == Kind.TOTAL)
    return sum((ca.dot(ca.DM(multipliers[rule.name].weights), rule.excess) for rule in rules), graph.objective)


def on_paths(graph: Graph, multipliers: Multipliers, worth: Array, run: Run) -> list[tuple[Quantity, Multiplier]]:
    """The terms of the Lagrangian that are sampled at single times, given the `worth` of each reduction."""
    found = [
        (Quantity(rule.excess, rule.kind), multipliers[rule.name])
        for rule in graph.constraints
        if rule.kind != Kind.TOTAL
    ]
    for index, item in enumerate(graph.reductions):
        if item.how == "final":
            ends = run.watch.days[item.body.counts_in(run.watch.days)]
            found.append((item.body, Multiplier(worth[[index]], ends[-1:], np.array([False]), np.array([0]))))
        elif index in multipliers and (total := multipliers[index].weights.sum()) > 0:
            # Where a continued run's peak lies in its past, that takes the weight which is missing here.
            in_the_past = graph.initial.reductions[index] >= run.reductions[index] * (1 - 1e-4)
            weights = multipliers[index].weights * (1.0 if in_the_past else worth[index] / total)
            found.append((item.body, replace(multipliers[index], weights=weights)))
    return [(body, multiplier.thinned()) for body, multiplier in found]


def day_of(watch: Watch, times: Array) -> Indices:
    """The place of each of these day's ends among a run's days."""
    return np.searchsorted(watch.days, times - 1e-6)


def sampled_values(watch: Watch, body: Quantity, at: Multiplier) -> Array:
    """A quantity's value at each of the samples that these multipliers belong to."""
    if body.kind == Kind.DAILY:
        values = watch.daily([body.sx])[day_of(watch, at.times)]
    else:
        before, after = (watch.at([body.sx], at.times, side) for side in SIDES)
        values = np.where(at.after[:, None], after, before)
    return np.asarray(values[np.arange(len(values)), at.rows])
