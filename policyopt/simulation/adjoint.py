"""Follow the adjoint equations back along a simulated run, for the costates and the gradient in every parameter."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.graph import column, evaluate_rows, symbols
from policyopt.problem.tangent import Tangent
from policyopt.simulation.lagrangian import Multiplier, Multipliers, day_of, of_totals, on_paths
from policyopt.simulation.ode import Buffered, extend
from policyopt.simulation.path import SIDES, Curve, Side
from policyopt.simulation.run import Run

TOLERANCE = 1e-6


class Adjoint:
    """`gradient` is the Lagrangian's, in the tangent's symbols. `costates` reads the solution at any time."""

    def __init__(self, tangent: Tangent, run: Run, pressures: Multipliers, softness: float) -> None:
        """An optimum often sits on the corner of an overflow(). Its slope there is the rounded one, at `softness`."""
        self._softness = softness
        self._graph = graph = tangent.graph
        self._nudges, self._watch, self._path = tangent.symbols, run.watch, run.watch.path
        self._horizon, self._lags = run.watch.days[-1], graph.states.lags
        self._jumps: dict[float, Array] = defaultdict(lambda: np.zeros(graph.states.size))

        totals, reductions = of_totals(graph, pressures), symbols(graph.reductions)
        slopes = [ca.gradient(totals, part) for part in (reductions, self._nudges)]
        found = ca.Function("slopes", [reductions, graph.softness, self._nudges], slopes)(run.reductions, softness, 0)
        self.worth, self.gradient = (part.full().ravel() for part in found)

        sampled = on_paths(graph, pressures, self.worth, self._horizon)
        integrals = [
            (item.body, worth)
            for item, worth in zip(graph.reductions, self.worth, strict=True)
            if item.how == "integral"
        ]
        for body, pressure in sampled:
            if body.kind != Kind.DAILY:
                self._add_samples(body, pressure)
        by_day = sum((worth * body.sx for body, worth in integrals if body.kind == Kind.DAILY), ca.SX(0))
        self._today = self._unwind_ledger(by_day, [pair for pair in sampled if pair[0].kind == Kind.DAILY])

        costate, today = ca.SX.sym("costate", graph.states.size), ca.SX.sym("today", len(graph.today))
        gains = ca.mtimes(ca.sparsify(ca.DM(graph.states.stoichiometry(graph.transitions).T)), costate)
        hamiltonian = ca.dot(gains, column([move.total for move in graph.transitions]))
        hamiltonian += ca.dot(today, column([item.body.sx for item in graph.today]))
        hamiltonian += sum(worth * body.sx for body, worth in integrals if body.kind != Kind.DAILY and worth)
        arguments = [*graph.moment, costate, today]
        scale = max(abs(run.objective), float(np.abs(self.worth * run.reductions).max(initial=0))) or 1.0
        self._follow_back(self._pullback(hamiltonian, arguments, self._states_of), scale)
        self._integrate(self._pullback(hamiltonian, arguments, self._in_nudges))
        first = ca.Function(
            "first", [self._nudges], [ca.gradient(ca.dot(graph.open_start, ca.DM(self._first)), self._nudges)]
        )
        self.gradient += first(0).full().ravel()

    def costates(self, times: Array) -> Array:
        """A row for each time: what one more member of each state would add to the cost, from then on."""
        rows = self._curve.at(self._horizon - times)
        rows[times == 0] = self._first
        return rows

    def _states_of(self, value: Symbolic) -> Symbolic:
        """The gradient in the states, and then in the lags."""
        states = self._graph.states
        in_states = ca.mtimes(ca.sparsify(ca.DM(states.readout.T)), ca.gradient(value, states.signals))
        return column([in_states, ca.gradient(value, self._lags.symbols)])

    def _pullback(
        self, value: Symbolic, arguments: list[Symbolic], *gradients: Callable[[Symbolic], Symbolic]
    ) -> ca.Function:
        result = column([gradient(ca.SX(value)) for gradient in gradients])
        result = ca.substitute(result, self._graph.softness, self._softness)
        return ca.Function("pullback", arguments, [ca.substitute(result, self._nudges, 0 * self._nudges)])

    def _push(self, times: Array, side: Side, rows: Array) -> None:
        """Take in what `_states_of` and the nudges' gradient gave at these times."""
        size, lags = self._graph.states.size, self._lags
        self.gradient += rows[:, size + len(lags) :].sum(axis=0)
        for time, row in zip(times.tolist(), rows, strict=True):
            self._jumps[time] += row[:size]
            for state, then, slope in zip(lags.states, time - lags.lengths, row[size:], strict=False):
                if slope and then > (1e-9 if side == "left" else -1e-9):
                    self._jumps[max(then, 0.0)][state] += slope

    def _in_nudges(self, value: Symbolic) -> Symbolic:
        return ca.gradient(value, self._nudges)

    def _add_samples(self, body: Value, pressure: Multiplier) -> None:
        weights = ca.SX.sym("weights", body.sx.numel())
        function = self._pullback(
            ca.dot(weights, body.sx), [*self._graph.moment, weights], self._states_of, self._in_nudges
        )
        for side in SIDES:
            part = pressure.only(np.flatnonzero(pressure.after == (side == "right")))
            rows = np.eye(weights.numel())[part.rows] * part.weights[:, None]
            self._push(part.times, side, evaluate_rows(function, *self._watch.arguments(part.times, side), rows))

    def _unwind_ledger(self, every_day: Symbolic, sampled: list[tuple[Value, Multiplier]]) -> Array:
        """Go back through the days, and return what a unit of each `today` integral is worth on each."""
        graph, days = self._graph, self._watch.days
        if not graph.has_ledger:
            return np.zeros((len(days), 0))
        table = np.zeros((len(days), len(graph.past)))
        for body, pressure in sampled:
            more = np.zeros((len(days), body.sx.numel()))
            np.add.at(more, (day_of(self._watch, pressure.times), pressure.rows), pressure.weights)
            table = np.hstack([table, more])
        bodies = column([*(memory.body.sx for memory in graph.past), *(body.sx for body, _ in sampled)])
        weights, ledger = ca.SX.sym("weights", bodies.numel()), [symbols(graph.today), symbols(graph.past)]
        gradients = (lambda value: ca.gradient(value, column(ledger)), self._states_of, self._in_nudges)
        one_day = Buffered(
            self._pullback(every_day + ca.dot(weights, bodies), [*graph.moment, *ledger, weights], *gradients)
        )
        found = []
        for day in reversed(range(len(days))):
            for place, rows in zip(one_day.arguments, [*self._watch.ledger, table], strict=True):
                place[:] = rows[day]
            found.append(one_day())
            for index, memory in enumerate(graph.past):
                table[max(day - memory.days, 0) : day, index] += found[-1][len(graph.today) + index]
        rows = np.array(found[::-1])
        self._push(days, "left", rows[:, len(graph.today) + len(graph.past) :])
        return rows[:, : len(graph.today)]

    def _follow_back(self, pullback: ca.Function, scale: float) -> None:
        """The curve runs in time left, from the horizon back to 0."""
        graph, path, lags, horizon = self._graph, self._path, self._lags, self._horizon
        size, readout, slopes = graph.states.size, graph.states.readout, Buffered(pullback)
        marks = np.concatenate(
            [path.breaks(), list(self._jumps), self._watch.days[: len(self._watch.days) * bool(graph.today)]]
        )
        marks = np.concatenate([marks, horizon - np.unique(lags.lengths)])
        self._marks = np.unique([0.0, horizon, *marks[(marks > 0) & (marks < horizon)]])
        self._curve = curve = Curve(0.0)
        signals, inputs, now, _, costate, today = slopes.arguments
        known = len(inputs) - len(lags)
        firsts, lasts = path.drive.at(self._marks[:-1]), path.drive.at(self._marks[1:], "left")
        totals = slice(size, len(readout))

        def at(time: float, piece: int, values: Array) -> Array:
            begin, end = self._marks[piece : piece + 2]
            now[0], costate[:], today[:] = time, values, self._today[min(int((begin + end) / 2), len(self._today) - 1)]
            signals[:size] = path.now(time)[:size]
            signals[totals] = readout[totals] @ signals[:size]
            inputs[:known] = firsts[piece] + (lasts[piece] - firsts[piece]) * ((time - begin) / (end - begin))
            if path.lag_groups:
                inputs[known:] = path.lagged(time, (begin + end) / 2 < lags.lengths)
            return slopes()

        def slope(piece: int, left: float, values: Array) -> Array:
            change = at(horizon - left, piece, values)[:size]
            for length, group in path.lag_groups:
                if self._marks[piece : piece + 2].mean() + length < horizon:
                    later = horizon - left + length
                    ahead = min(int(np.searchsorted(self._marks, later)) - 1, len(firsts) - 1)
                    values = curve.now(max(left - length, 0.0))
                    np.add.at(change, lags.states[group], at(later, ahead, values)[size + group])
            return change

        values, floor = np.zeros(size), TOLERANCE * 1e-3 * scale / graph.start[graph.states.population].sum()
        for piece, (begin, end) in reversed(list(enumerate(pairwise(self._marks)))):
            values = values + self._jumps.get(end, 0.0)
            atol = max(floor, TOLERANCE * 1e-3 * np.abs(values).max())
            options = {
                "rtol": TOLERANCE,
                "atol": atol,
                "max_step": min(lags.shortest, horizon / 50),
                "first_share": 1e-2,
            }
            values = extend(curve, partial(slope, piece), values, horizon - begin, **options)
        self._first = values + self._jumps.get(0.0, 0.0)

    def _integrate(self, pullback: ca.Function) -> None:
        """By Gauss's rule, on a few of the simulator's steps at a time."""
        steps = self._path.steps
        edges = np.union1d(self._marks, steps[:: max(4, len(steps) // 1000)])
        points, weights = np.polynomial.legendre.leggauss(3)
        times = (edges[:-1, None] + np.diff(edges)[:, None] * (points + 1) / 2).ravel()
        arguments = [
            *self._watch.arguments(times, "right"),
            self.costates(times),
            self._today[np.minimum(times.astype(int), len(self._today) - 1)],
        ]
        self.gradient += np.outer(np.diff(edges), weights / 2).ravel() @ evaluate_rows(pullback, *arguments)
