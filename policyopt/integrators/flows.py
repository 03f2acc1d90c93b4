"""The flows of a step at its nodes, for an integrator to solve for."""

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np

from policyopt.integrators.linear import SplitEquations
from policyopt.problem.arrays import Flags, Symbolic
from policyopt.problem.expressions.replay import entries
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column


class StepFlows:
    """The `Flows` of one step."""

    def __init__(
        self,
        graph: Graph,
        equations: SplitEquations,
        nodes: int,
        signals: Callable[[int, list[Symbolic]], Symbolic],
        at_node: Callable[[Symbolic], Callable[[int, Symbolic], Symbolic]],
    ) -> None:
        """`signals` gives the signals at a node. `at_node` turns expressions into a function of a node's signals."""
        self._graph = graph
        self._equations = equations
        self._signals = signals
        self._at_node = at_node
        self._flows = at_node(equations.f)
        self._nodes = nodes
        self._own_states = np.concatenate([[], *graph.states.own.values()]).astype(int)  # those with an equation

    def __call__(self, node: int, f: list[Symbolic]) -> Symbolic:
        unknown = [ca.SX.zeros(self._equations.f.numel())] * self._nodes
        return self._flows(node, self._signals(node, f or unknown))

    def implicitly(self, f: list[Symbolic]) -> list[Symbolic]:
        symbols, swept = self._sweep
        return list(ca.substitute(swept, symbols, f))

    def out_of_negative_states(self, f: Symbolic, signals: Symbolic) -> Symbolic:
        """The total flow out of compartments that are negative only through the step's error."""
        drains = [(j, source) for j, source in enumerate(self._equations.sources) if source is not None]
        drains = [(j, source) for j, source in drains if not self._may_be_negative[source]]
        return ca.sum1(column([ca.fabs(f[j]) * (signals[source] < 0) for j, source in drains]))

    @cached_property
    def _may_be_negative(self) -> Flags:
        """The signals that the equations themselves may make negative."""
        graph, states = self._graph, self._graph.states
        signed = np.zeros(states.size, dtype=bool)
        signed[self._own_states] = True
        for move in graph.transitions:
            state = move.target if move.source is None else move.source  # an arrival's total may have either sign
            if state is not None and _rate_of(move.total, states.signals[state]) is None:
                signed[state] = True
        taken = [move.source for event in graph.events if not event.is_share for move in event.moves]
        signed[[source for source in taken if source is not None]] = True
        return np.asarray(abs(states.readout) @ signed > 0)

    @cached_property
    def _sweep(self) -> tuple[list[Symbolic], list[Symbolic]]:
        """Symbols for the flows at each node, and those flows after one sweep.

        Each flow is taken as `rest + rate * x`, where x is the state that it drains, and the rest and the rate are
        those before the sweep. The flows that drain one state then give a small linear system in its values.
        """
        width = self._equations.f.numel()
        f = [ca.SX.sym("f", width) for _ in range(self._nodes)]
        drained, rests, rates = self._linearised()
        parts = self._at_node(column([*rests, *rates]))
        signals = [self._signals(node, f) for node in range(self._nodes)]
        found = [
            parts(node, own * ca.logic_or(own >= 0, ca.DM(self._may_be_negative))) for node, own in enumerate(signals)
        ]
        rest, rate = ca.vertsplit(ca.horzcat(*found), [0, width, 2 * width])
        unknown = ca.horzcat(*f)
        swept = ca.SX(unknown)
        for j in (j for j in range(width) if drained[j] is None):
            swept[j, :] = rest[j, :]
        for state in sorted({state for state in drained if state is not None}):  # in Gauss-Seidel order
            own = [j for j in range(width) if drained[j] == state]
            effects = ca.jacobian(column([one[state] for one in signals]), ca.vec(unknown))
            swept[own, :] = rest[own, :]
            values = column([one[state] for one in signals]) + ca.mtimes(effects, ca.vec(swept - unknown))
            matrix = ca.SX.eye(self._nodes)
            for j in own:
                matrix -= ca.mtimes(effects[:, j::width], ca.diag(rate[j, :].T))
            solved = ca.solve(matrix, values)
            for j in own:
                swept[j, :] += rate[j, :] * solved.T
        return f, list(ca.horzsplit(swept))

    def _linearised(self) -> tuple[list[int | None], list[Symbolic], list[Symbolic]]:
        """For each flow: the state that it drains, if it depends on that, and its `rest` and its `rate`."""
        signals = self._graph.states.signals
        equations = self._equations
        drained: list[int | None] = []
        rests, rates = [], []
        for flow, source, target in zip(entries(equations.f), equations.sources, equations.targets, strict=True):
            state = source if source is not None or target not in self._own_states else target
            if state is None or not ca.depends_on(flow, signals[state]):
                state = None
                rest = flow
                rate = ca.SX(0)
            elif source is not None and (factor := _rate_of(flow, signals[state])) is not None:
                rest = ca.SX(0)
                rate = factor
            else:  # linearise the flow, but only where that damps the state
                derivative = ca.gradient(flow, signals[state])
                rate = derivative * (derivative > 0 if source is not None else derivative < 0)
                rest = flow - rate * signals[state]
            drained.append(state)
            rests.append(rest)
            rates.append(rate)
        return drained, rests, rates


def _rate_of(product: Symbolic, members: Symbolic) -> Symbolic | None:
    """A product divided by the symbol `members`. None if that is not one of its factors."""
    if product.is_symbolic():
        return ca.SX(1) if product.element_hash() == members.element_hash() else None
    operands = [product.dep(k) for k in range(product.n_dep())]
    if product.is_op(ca.OP_SQ):
        operands *= 2
    if product.is_op(ca.OP_MUL) or product.is_op(ca.OP_SQ):
        for own, other in (operands, operands[::-1]):
            if (rate := _rate_of(own, members)) is not None:
                return rate * other
    is_scaled = product.is_op(ca.OP_DIV) or product.is_op(ca.OP_TWICE)
    if is_scaled and (rate := _rate_of(operands[0], members)) is not None:
        return rate / operands[1] if len(operands) > 1 else 2 * rate
    return None
