"""The curves that a report of re-planning draws: what each constraint limits, and the size of the epidemic."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.constraints import Constraint
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph
from policyopt.simulation.run import Run

INFECTED_TITLE = "Infected at any one time"


@dataclass(frozen=True, eq=False)
class Fan:
    """The quantiles of a curve over truths or particles."""

    title: str
    times: Array
    bands: Array  # a row for each of the `QUANTILES`
    limit: Array | None = None  # at the same times


def limited(graph: Graph) -> list[Constraint]:
    """The constraints that hold over time."""
    return [rule for rule in graph.constraints if rule.kind != Kind.TOTAL]


def drawn_quantities(graph: Graph) -> dict[str, Quantity]:
    """By name: each constraint's quantity in its tightest row, all the infected, and each compartment and state."""
    found = {f"constraints.{rule.name}": _tightest(rule)[0] for rule in limited(graph)}
    if graph.states.infected:
        found[INFECTED_TITLE] = Quantity(ca.sum1(graph.infected()), Kind.PATH)
    return found | {name: Quantity(ca.sum1(graph.states.total(name)), Kind.PATH) for name in graph.states.names}


def limits(graph: Graph) -> dict[str, Quantity]:
    """The bound that goes with each constraint's quantity."""
    return {f"constraints.{rule.name}": _tightest(rule)[1] for rule in limited(graph)}


def titles_of(problem: Definition) -> dict[str, str]:
    """The title of the plot of each constraint's quantity."""
    return {f"constraints.{rule.name}": problem.title_of(rule) for rule in problem.graph.constraints}


def simulated_curve(run: Run, quantity: Quantity, times: Array) -> Array:
    """A quantity of the run's own graph, at these times. One that is counted by the day starts from its first."""
    watch = run.watch
    if quantity.kind == Kind.DAILY:
        return np.asarray(np.interp(times, watch.days, watch.daily([quantity.sx])[:, 0]))
    return watch.at([quantity.sx], times, "left")[:, 0]


def _tightest(rule: Constraint) -> tuple[Quantity, Quantity]:
    """The quantity and the bound of a constraint's first side, in whichever row has the least room."""
    sign, bound = rule.sides[0]
    rows = rule.quantity.numel()
    quantities = ca.vertsplit(rule.quantity)
    bounds = ca.vertsplit(ca.SX(bound) if bound.numel() == rows else ca.repmat(ca.SX(bound), rows))
    quantity, bound = quantities[0], bounds[0]
    for other, its_bound in zip(quantities[1:], bounds[1:], strict=True):
        tighter = sign * (other - its_bound) > sign * (quantity - bound)
        quantity = ca.if_else(tighter, other, quantity)
        bound = ca.if_else(tighter, its_bound, bound)
    return Quantity(quantity, rule.kind), Quantity(bound, rule.kind)
