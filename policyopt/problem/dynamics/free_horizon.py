"""A free horizon, as a run to the longest one in which everything stops at the time that is chosen.

Each flow and each integrand is multiplied by a channel that falls from 1 to 0. Unlike the usual rescaling of time,
that leaves every table, grid and event at the time that was stated for it.
"""

from dataclasses import replace

import casadi as ca

from policyopt.errors import InputError
from policyopt.problem.arrays import Symbolic
from policyopt.problem.controls.constants import CLOCK
from policyopt.problem.dynamics.compartments import Transition
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column

_WAY_OUT = "State a fixed horizon, and compare several with `sweep`"


def with_free_horizon(graph: Graph, running: Symbolic, measures: Symbolic, tables: Symbolic) -> Graph:
    """The graph in which nothing changes once `running` is 0. The `measures` and the `tables` cannot be stopped."""
    if graph.has_ledger:
        key = (graph.today or graph.past)[0].key
        raise InputError(f"cannot be chosen, since {key} counts whole days. {_WAY_OUT}", "horizon")
    if delays := graph.states.lags.delays:
        raise InputError(
            f"cannot be chosen, since {delays[0].key} is a fixed delay. {_WAY_OUT}, or replace the delay with a rate "
            "and stages",
            "horizon",
        )
    clock = graph.states.total(CLOCK)

    def stopped(expression: Symbolic, unstoppable: Symbolic, key: str) -> Symbolic:
        if ca.depends_on(expression, unstoppable):
            raise InputError(
                "when the horizon is chosen, final(), peak() and constraints that hold at all times cannot use a "
                f"table over time or where(). Nor can final() use a control. {_WAY_OUT}",
                key,
            )
        return ca.substitute(expression, graph.time, clock)

    reductions = []
    for item in graph.reductions:
        if item.how == "integral":
            body = Quantity(running * item.body.sx, Kind.PATH)
        else:
            unstoppable = column([tables, measures]) if item.how == "final" else tables
            body = replace(item.body, sx=stopped(item.body.sx, unstoppable, item.key))
        reductions.append(replace(item, body=body))
    constraints = []
    for rule in graph.constraints:
        parts = (rule.quantity, rule.lower, rule.upper)
        quantity, lower, upper = (
            None if sx is None else stopped(sx, tables, f"constraints.{rule.name}") for sx in parts
        )
        constraints.append(replace(rule, quantity=quantity, lower=lower, upper=upper))
    transitions = [replace(move, total=running * move.total) for move in graph.transitions]
    transitions.append(Transition(None, int(graph.states.own[CLOCK][0]), running, "horizon"))
    return replace(graph, transitions=transitions, reductions=reductions, constraints=constraints)
