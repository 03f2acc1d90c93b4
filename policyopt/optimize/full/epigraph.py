"""The epigraph form of a cost with a corner (Boyd and Vandenberghe 2004, section 4.1.3).

A steep price on `max(x, 0)` holds an optimum on the corner for weeks, where smoothing it is slow and inexact. So the
full form pays for a slack variable instead, which must be at least x and at least 0. That is the same problem, with
no corner, and it has multipliers as a constraint does.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Symbolic
from policyopt.problem.constraints import Constraint
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph, symbols
from policyopt.problem.symbolic import column, sparse_constant

MOST_TERMS = 2_000


@dataclass(frozen=True, eq=False)
class Epigraph:
    """A graph in which some integrals lack their hinges. Each hinge is a constraint that may be violated, at a cost."""

    graph: Graph
    hinges: dict[str, int]  # for each such constraint, the integral to which its excess is added


def epigraph_of(graph: Graph) -> Epigraph:
    """Take out each hinge in the state that an integral is linear in, where more of it can only do harm."""
    totals = column([graph.objective, *(rule.excess for rule in graph.constraints if rule.kind == Kind.TOTAL)])
    reductions = list(graph.reductions)
    constraints = list(graph.constraints)
    hinges = {}
    for index, item in enumerate(graph.reductions):
        gradient = ca.jacobian(totals, item.symbol)
        if item.how != "integral" or item.body.kind != Kind.PATH or ca.depends_on(gradient, symbols(graph.reductions)):
            continue
        worth = graph.parameters.evaluate(gradient).full()
        if (worth < 0).any() or not worth.any():
            continue
        rest, excesses = _Terms(graph).parted(item.body.sx)
        if excesses:
            name = f"hinge {index}"  # no constraint of a problem has a space in its name
            reductions[index] = replace(item, body=Quantity(rest, Kind.PATH))
            constraints.append(Constraint(name, "", "", column(excesses), None, ca.SX.zeros(len(excesses)), Kind.PATH))
            hinges[name] = index
    return Epigraph(replace(graph, reductions=reductions, constraints=constraints), hinges)


class _Hinge(NamedTuple):
    """A term of the form `offset + sign * max(distance, 0)`."""

    offset: Symbolic
    sign: float
    distance: Symbolic


class _Terms:
    """Reads an expression as a sum of terms, each with a factor that is made of parameters."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._varying = column(list(graph.moment))
        self._overflows = {
            value.element_hash(): distance
            for item in graph.extremes
            if item.call.name == "overflow" and item.values.numel() == item.distances.sx.numel()
            for value, distance in zip(ca.vertsplit(item.values), ca.vertsplit(item.distances.sx), strict=True)
        }

    def parted(self, body: Symbolic) -> tuple[Symbolic, list[Symbolic]]:
        """The body as a rest, plus `max(x, 0)` for each x of a list. No x is above 0 at the start."""
        rest = ca.SX(0)
        waiting = [(ca.SX(1), body)]
        excesses: list[Symbolic] = []
        for _ in range(MOST_TERMS):
            if not waiting:
                return rest, excesses
            factor, term = waiting.pop()
            if (hinge := self._hinge(term)) and self._is_convex(factor * hinge.sign, hinge.distance):
                excess = factor * hinge.sign * hinge.distance
                turned = self._at_start(excess) > 0  # max(x, 0) is also x + max(-x, 0)
                rest += factor * hinge.offset + (excess if turned else 0)
                excesses.append(-excess if turned else excess)
            elif not hinge and (parts := self._parts(term)):
                waiting += [(factor * own, part) for own, part in parts]
            else:
                rest += factor * term
        return body, []

    def _at_start(self, excess: Symbolic) -> float:
        graph = self._graph
        signals = ca.mtimes(sparse_constant(graph.states.readout), graph.start_formula)
        value = graph.at_moment([excess])(signals, ca.SX.zeros(graph.inputs.numel()), graph.initial.time, 0)
        return float(graph.parameters.evaluate(value))

    def _hinge(self, term: Symbolic) -> _Hinge | None:
        if term.element_hash() in self._overflows:
            return _Hinge(ca.SX(0), 1.0, self._overflows[term.element_hash()])
        if term.is_op(ca.OP_FABS):
            return _Hinge(-term.dep(0), 1.0, 2 * term.dep(0))
        if not (term.is_op(ca.OP_FMAX) or term.is_op(ca.OP_FMIN)):
            return None
        sign = 1.0 if term.is_op(ca.OP_FMAX) else -1.0
        moving, other = sorted((term.dep(0), term.dep(1)), key=self._is_constant)
        return _Hinge(other, sign, sign * (moving - other))

    def _is_convex(self, factor: Symbolic, excess: Symbolic) -> bool:
        """Whether a hinge is convex and in the state alone. One in a control or a table may jump, so it is smoothed."""
        graph = self._graph
        in_the_state = ca.depends_on(excess, graph.states.signals) and not ca.depends_on(excess, graph.inputs)
        return bool(in_the_state and 0 < float(graph.parameters.evaluate(factor)) < np.inf)

    def _parts(self, term: Symbolic) -> list[tuple[Symbolic, Symbolic]]:
        if term.is_op(ca.OP_ADD) or term.is_op(ca.OP_SUB):
            return [(1, term.dep(0)), (1 if term.is_op(ca.OP_ADD) else -1, term.dep(1))]
        if term.is_op(ca.OP_NEG) or term.is_op(ca.OP_TWICE):
            return [(-1 if term.is_op(ca.OP_NEG) else 2, term.dep(0))]
        if term.is_op(ca.OP_MUL):
            moving, other = sorted((term.dep(0), term.dep(1)), key=self._is_constant)
            return [(other, moving)] if self._is_constant(other) else []
        if term.is_op(ca.OP_DIV) and self._is_constant(term.dep(1)):
            return [(1 / term.dep(1), term.dep(0))]
        return []

    def _is_constant(self, term: Symbolic) -> bool:
        return not ca.depends_on(term, self._varying)
