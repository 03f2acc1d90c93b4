"""Smoothing of the corners of min, max and abs by softplus (Chen and Mangasarian 1996), for both forms.

Newton's method would oscillate at a corner. The smoothed width is the graph's `smoothing` times the usual distance from
the corner, so a smoothing of zero is still exact.
"""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array, Flags, Symbolic
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.replay import apply_operation, entries, replay
from policyopt.problem.graph import Graph, symbols
from policyopt.problem.symbolic import column
from policyopt.simulation.run import Run

_CORNERS = (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS)


class Smoothing:
    """Keeps a problem's parametric `graph`, with each corner smoothed that some run has crossed.

    The others stay as they are, so a guard such as max(I, 0) never moves a tiny number. So do those that no decision
    can move, such as the corners of a pulse in `t`.
    """

    def __init__(self, problem: Definition, graph: Graph | None = None) -> None:
        """Another `graph` may stand in for the problem's own, if it has the same symbols."""
        self.graph = self._exact = graph or problem.differentiable
        self._problem = problem
        self._stated = column([item.distances.sx for item in problem.graph.extremes if item.call.name != "overflow"])
        self._distances: Symbolic | None = None
        self._own: list[bool] = []  # for each corner among the operations, whether it may be smoothed here
        self._sizes = np.empty(0)

    def observe(self, runs: Sequence[Run]) -> bool:
        """Smooth the corners that the first run crosses, or that lie between the runs' totals. True if any is new."""
        if self._distances is None:
            if not self._crossed(self._stated, runs).any():
                return False
            found: list[Symbolic] = []
            self._replay(None, found)
            self._distances = self._exact.parameters.bind([column(found)])[0]
            self._sizes = np.zeros(len(found))
        sizes = self._crossed(self._distances, runs) * self._own
        if not (sizes[self._sizes == 0] > 0).any():
            return False
        self._sizes = np.where(self._sizes > 0, self._sizes, sizes)
        self.graph = self._smoothed()
        return True

    def _crossed(self, distances: Symbolic, runs: Sequence[Run]) -> Array:
        """The mean size of each distance that changes sign, and zero for the others."""
        graph, watch = self._problem.graph, runs[0].watch
        of_totals = _depend(distances, symbols(graph.reductions))
        by_day = _depend(distances, symbols([*graph.today, *graph.past]))
        sizes = np.zeros(distances.numel())
        for kind in (of_totals, by_day, ~of_totals & ~by_day):
            if not kind.any():
                continue
            own = [distances[np.flatnonzero(kind).tolist()]]
            if kind is of_totals:
                rows = np.array([graph.of_totals(own)(run.reductions, 0).full().ravel() for run in runs])
            else:
                times = np.linspace(self._problem.begin, self._problem.horizon, 400)
                rows = watch.daily(own) if kind is by_day else watch.at(own, times)
            rows = np.nan_to_num(rows, posinf=0, neginf=0)
            above = rows.max(axis=0)
            below = -rows.min(axis=0)
            sizes[kind] = np.abs(rows).mean(axis=0) * (np.minimum(above, below) > 1e-7 * np.maximum(above, below))
        return sizes

    def _smoothed(self) -> Graph:
        graph = self._exact
        parameters = graph.parameters.copy()
        widths: list[Symbolic | None] = [None] * len(self._sizes)
        for corner in np.flatnonzero(self._sizes):
            widths[corner] = graph.smoothing * parameters.add(self._sizes[[corner]])[0] + 1e-150
        return replace(graph.with_cells(self._replay(widths, [])), parameters=parameters)

    def _replay(self, widths: list[Symbolic | None] | None, distances: list[Symbolic]) -> list[Symbolic]:
        """Every cell of the graph's expressions, with the corners smoothed to these widths."""
        graph = self._exact

        controls = graph.inputs[: len(self._problem.controls.channels) + len(graph.sloped), :]
        deferred = symbols([*graph.today, *graph.past, *graph.reductions])
        movable = column([graph.states.signals, controls, graph.states.lags.symbols, deferred])

        def operate(op: int, a: Symbolic, *others: Symbolic) -> Symbolic:
            exact = apply_operation(op, a, *others)
            if op not in _CORNERS:
                return exact
            distances.append(a - others[0] if others else 2 * a)
            if widths is None:
                self._own.append(ca.depends_on(exact, movable) and not ca.depends_on(exact, graph.smoothing))
            elif (width := widths[len(distances) - 1]) is not None:
                # Smooth to every order, and exact to rounding a few dozen widths from the corner.
                bulge = width * ca.log(1 + ca.exp(-ca.fabs(distances[-1]) / width))
                return exact - bulge if op == ca.OP_FMIN else exact + bulge
            return exact

        known = column([*graph.moment, deferred, graph.parameters.symbols])
        function = ca.Function("all", [known], [column([ca.vec(one) for one in graph.expressions()])])
        return replay(function, [entries(known)], ca.SX, operate)


def _depend(expressions: Symbolic, others: Symbolic) -> Flags:
    if not (expressions.numel() and others.numel()):
        return np.zeros(expressions.numel(), dtype=bool)
    return np.array(ca.which_depends(expressions, others, 1, True), dtype=bool)
