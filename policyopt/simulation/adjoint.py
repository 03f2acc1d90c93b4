"""The continuous adjoint equations (Pontryagin and others 1962), followed back along a simulated run.

They give the costates, the gradient of the Lagrangian in every parameter, and the Hamiltonian.
"""

from collections import defaultdict
from functools import cached_property, partial
from itertools import pairwise

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array, Flags, Indices, Symbolic
from policyopt.problem.controls.policy import Side
from policyopt.problem.dynamics.events import happening_at, jump
from policyopt.problem.expressions.replay import entries
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph, symbols
from policyopt.problem.symbolic import Buffered, column, dependence, evaluate_rows, sparse_constant
from policyopt.simulation.lagrangian import Multiplier, Multipliers, day_of, of_totals, on_paths
from policyopt.simulation.ode import Accuracy, extend
from policyopt.simulation.path import SIDES, DenseOutput
from policyopt.simulation.run import Run

TOLERANCE = 1e-6


class Adjoint:
    """The solution of the adjoint equations. `gradient` is the Lagrangian's, in the graph's variable parameters."""

    def __init__(self, graph: Graph, run: Run, multipliers: Multipliers, smoothing: float) -> None:
        """The graph must not be bound. An optimum often sits on a corner, so derivatives use this `smoothing`."""
        self._graph = graph
        self._smoothing = smoothing
        self._watch = run.watch
        self._path = run.watch.path
        self._begin, self._horizon = run.watch.moments[[0, -1]]
        self._lags = graph.states.lags
        self._variables = graph.parameters.parted(graph.parameters.variable)[0]
        self.controls = graph.inputs[: len(run.policy.columns), :]
        self._jumps: dict[float, Array] = defaultdict(lambda: np.zeros(graph.states.size))
        self._after_events = {time: np.zeros(graph.states.size) for time in graph.event_times.tolist()}

        self.impulses: list[tuple[float, Array]] = []
        """The gradients in the controls of whatever is sampled at single times, such as a constraint on them."""

        totals = of_totals(graph, multipliers)
        reductions = symbols(graph.reductions)
        of_reductions = self._function([reductions], ca.gradient(totals, column([reductions, self._variables])))
        self.worth, self.gradient = np.split(of_reductions(run.reductions).full().ravel(), [reductions.numel()])

        sampled = on_paths(graph, multipliers, self.worth, run)
        self.is_limited = any(len(multiplier.times) > 1 for _, multiplier in sampled)
        """Whether a limit on a path, or a peak, has multipliers along the way."""
        pairs = zip(graph.reductions, self.worth, strict=True)
        integrals = [(item.body, worth) for item, worth in pairs if item.how == "integral" and worth]
        for body, multiplier in sampled:
            if body.kind != Kind.DAILY:
                self._add_samples(body, multiplier)
        by_day = sum((worth * body.sx for body, worth in integrals if body.kind == Kind.DAILY), ca.SX(0))
        daily_samples = [(body, multiplier) for body, multiplier in sampled if body.kind == Kind.DAILY]
        self._today = self._ledger_adjoint(by_day, daily_samples)

        costate, today = ca.SX.sym("costate", graph.states.size), ca.SX.sym("today", len(graph.today))
        gains = ca.mtimes(sparse_constant(graph.states.stoichiometry(graph.transitions).T), costate)
        running = sum((worth * body.sx for body, worth in integrals if body.kind != Kind.DAILY), ca.SX(0))
        self._hamiltonian = ca.dot(gains, graph.flows) + ca.dot(today, column([item.body.sx for item in graph.today]))
        self._hamiltonian += running
        self._arguments = [*graph.moment[:3], costate, today]
        scale = max(abs(run.objective), float(np.abs(self.worth * run.reductions).max(initial=0))) or 1.0
        self._integrate_backwards(scale)
        in_parameters = self._function(self._arguments, ca.gradient(self._hamiltonian, self._variables))
        self.gradient += self.quadrature[1] @ evaluate_rows(in_parameters, *self._along)
        at_first = ca.gradient(ca.dot(graph.start_formula, ca.DM(self._first)), self._variables)
        self.gradient += graph.parameters.evaluate(at_first).full().ravel()

    def costates(self, times: Array) -> Array:
        """A row for each time: what one more member of each state would add to the cost, from then on."""
        rows = self._curve.at(self._horizon - times)
        rows[times == self._begin] = self._first
        return rows

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """The times and weights of Gauss's rule, on a few of the simulator's steps at a time."""
        steps = self._path.steps
        edges = np.union1d(self._marks, steps[:: max(4, len(steps) // 500)])
        points, weights = np.polynomial.legendre.leggauss(3)
        times = (edges[:-1, None] + np.diff(edges)[:, None] * (points + 1) / 2).ravel()
        return times, np.outer(np.diff(edges), weights / 2).ravel()

    def switching_function(self) -> Array:
        """The Hamiltonian's derivative in each control, with a row for each time of the `quadrature`."""
        gradient = self._function(self._arguments, ca.gradient(self._hamiltonian, self.controls))
        return evaluate_rows(gradient, *self._along)

    def hamiltonian(self, control: int, levels: Array, rows: slice) -> Array:
        """The Hamiltonian at some of those times, with one control at these levels in place of its own."""
        signals, inputs, *rest = (part[rows] for part in self._along)
        inputs = inputs.copy()
        inputs[:, control] = levels
        return evaluate_rows(self._hamiltonian_function, signals, inputs, *rest)[:, 0]

    @cached_property
    def curved(self) -> Flags:
        """For each control, whether the Hamiltonian is non-linear in it."""
        gradient = ca.gradient(self._hamiltonian, self.controls)
        has_corners = any(ca.depends_on(item.distances.sx, self.controls) for item in self._graph.extremes)
        return np.asarray((dependence(ca.densify(gradient), self.controls).diagonal() > 0) | has_corners)

    @cached_property
    def _hamiltonian_function(self) -> ca.Function:
        return self._function(self._arguments, self._hamiltonian)

    @cached_property
    def _along(self) -> list[Array]:
        times = self.quadrature[0]
        return [*self._watch.arguments(times, "right")[:3], self.costates(times), self._today[self._day_at(times)]]

    def _day_at(self, times: Array) -> Indices:
        return np.minimum(np.searchsorted(self._watch.days, times), len(self._today) - 1)

    def _function(self, arguments: list[Symbolic], result: Symbolic) -> ca.Function:
        result = ca.substitute(column([result]), self._graph.smoothing, self._smoothing)
        return ca.Function("pullback", arguments, [ca.densify(self._graph.parameters.bind([result])[0])])

    def _in_states(self, value: Symbolic) -> Symbolic:
        """The gradient in the states, and then in the lags."""
        states = self._graph.states
        gradient = ca.gradient(value, column([states.signals, self._lags.symbols]))
        signals = states.signals.numel()
        return column([ca.mtimes(sparse_constant(states.readout.T), gradient[:signals]), gradient[signals:, :]])

    def _in_all(self, value: Symbolic) -> Symbolic:
        """The gradient in the states, the lags, the controls and the parameters."""
        return column([self._in_states(value), ca.gradient(value, column([self.controls, self._variables]))])

    def _add_gradients(self, times: Array, side: Side, rows: Array) -> None:
        """Add rows from `_in_all`, one for each time, to the costates' jumps, the impulses and the gradient."""
        lags = self._lags
        ends = np.cumsum([self._graph.states.size, len(lags), self.controls.numel()])
        states, lagged, controls, parameters = np.split(rows, ends, axis=1)
        self.gradient += parameters.sum(axis=0)
        offset = 1e-9 if side == "left" else -1e-9
        for row in np.flatnonzero(rows[:, : ends[-1]].any(axis=1)):
            time = float(times[row])
            jumps = self._after_events if side == "right" and time in self._after_events else self._jumps
            jumps[time] += states[row]
            if controls[row].any():
                self.impulses.append((time - offset, controls[row]))
            for state, then, derivative in zip(lags.states, time - lags.lengths, lagged[row], strict=True):
                if derivative and then > self._begin + offset:
                    self._jumps[max(then, self._begin)][state] += derivative

    def _add_samples(self, body: Quantity, multiplier: Multiplier) -> None:
        weights = ca.SX.sym("weights", body.sx.numel())
        function = self._function([*self._graph.moment[:3], weights], self._in_all(ca.dot(weights, body.sx)))
        for side in SIDES:
            part = multiplier.only(np.flatnonzero(multiplier.after == (side == "right")))
            for time in self._after_events:
                part.times[np.abs(part.times - time) < 1e-9 * self._horizon] = time
            rows = np.eye(weights.numel())[part.rows] * part.weights[:, None]
            self._add_gradients(
                part.times, side, evaluate_rows(function, *self._watch.arguments(part.times, side)[:3], rows)
            )

    def _ledger_adjoint(self, every_day: Symbolic, sampled: list[tuple[Quantity, Multiplier]]) -> Array:
        """What a unit of each `today` integral is worth on each day, found by going back through the days."""
        graph, days = self._graph, self._watch.days
        if not graph.has_ledger:
            return np.zeros((1, 0))
        table = np.zeros((len(days), len(graph.past)))
        for body, multiplier in sampled:
            more = np.zeros((len(days), body.sx.numel()))
            np.add.at(more, (day_of(self._watch, multiplier.times), multiplier.rows), multiplier.weights)
            table = np.hstack([table, more])
        bodies = column([*(memory.body.sx for memory in graph.past), *(body.sx for body, _ in sampled)])
        weights = ca.SX.sym("weights", bodies.numel())
        ledger = [symbols(graph.today), symbols(graph.past)]
        value = every_day + ca.dot(weights, bodies)
        gradients = column([ca.gradient(value, column(ledger)), self._in_all(value)])
        one_day = Buffered(self._function([*graph.moment[:3], *ledger, weights], gradients))
        arguments = [*self._watch.ledger[:3], *self._watch.ledger[4:], table]
        found = []
        for day in reversed(range(len(days))):
            gradient = one_day.at(*(rows[day] for rows in arguments))
            found.append(gradient)
            for index, memory in enumerate(graph.past):
                table[max(day - memory.days, 0) : day, index] += gradient[len(graph.today) + index]
        rows = np.array(found[::-1])
        self._add_gradients(days, "left", rows[:, len(graph.today) + len(graph.past) :])
        return rows[:, : len(graph.today)]

    def _restarts(self) -> Array:
        """The times at which the adjoint equations jump or turn, with the earlier times that delays link to them."""
        today = self._today
        changing = (np.abs(np.diff(today, axis=0)) > 1e-3 * TOLERANCE * np.abs(today).max(axis=0)).any(axis=1)
        days = self._watch.days[: len(changing)][changing]
        marks = np.concatenate([self._path.breaks(), list(self._jumps), days, [self._horizon]])
        # The two lags of an outflow() lie an instant apart, so what jumps in the future is a brief pulse here.
        echoed = marks if self._lags.probed_at else marks[-1:]
        marks = np.append(marks, np.subtract.outer(echoed, np.unique(self._lags.lengths)))
        return np.unique([self._begin, self._horizon, *marks[(marks > self._begin) & (marks < self._horizon)]])

    def _integrate_backwards(self, scale: float) -> None:
        """Integrate the adjoint equations from the horizon to the start. The solution's own time is the time left."""
        graph = self._graph
        path = self._path
        lags = self._lags
        horizon = self._horizon
        size = graph.states.size
        in_states = Buffered(self._function(self._arguments, self._in_states(self._hamiltonian)))
        marks = self._marks = self._restarts()
        curve = self._curve = DenseOutput(0.0)
        signals, inputs, now, costate, today = in_states.arguments
        known = len(inputs) - len(lags)
        firsts = path.drive.at(marks[:-1])
        rates = (path.drive.at(marks[1:], "left") - firsts) / np.diff(marks)[:, None]
        middles = (marks[:-1] + marks[1:]) / 2
        todays = self._today[self._day_at(middles)]
        totals = graph.states.readout[size:]
        totals = totals if np.prod(totals.shape) > 20_000 else totals.toarray()
        earliest = marks[:-1] + np.isin(marks[:-1], graph.event_times) * 1e-11 * horizon  # past any jump of the state

        def at(time: float, piece: int, values: Array) -> Array:
            now[0] = time
            costate[:] = values
            today[:] = todays[piece]
            signals[:size] = state = path.now(max(time, earliest[piece]))[:size]
            signals[size:] = totals @ state
            inputs[:known] = firsts[piece] + rates[piece] * (time - marks[piece])
            if path.lag_groups:
                inputs[known:] = path.lagged(time, middles[piece] < self._begin + lags.lengths)
            return in_states()

        def rhs(piece: int, left: float, values: Array) -> Array:
            change = at(horizon - left, piece, values)[:size]
            for length, group in path.lag_groups:
                if middles[piece] + length < horizon:
                    later = horizon - left + length
                    inside = middles[piece] + length if lags.probed_at else later
                    ahead = min(int(np.searchsorted(marks, inside)) - 1, len(firsts) - 1)
                    values = curve.now(max(left - length, 0.0))
                    np.add.at(change, lags.states[group], at(later, ahead, values)[size + group])
            return change

        values = np.zeros(size)
        floor = TOLERANCE * 1e-3 * scale / graph.start[graph.states.population].sum()
        longest = min(lags.shortest, (horizon - self._begin) / 50)
        for piece, (begin, end) in reversed(list(enumerate(pairwise(marks)))):
            values = self._across(end, values)
            accuracy = Accuracy(TOLERANCE, max(floor, TOLERANCE * 1e-3 * np.abs(values).max()), longest, 1e-2)
            values = extend(curve, partial(rhs, piece), values, horizon - begin, accuracy)
        self._first = self._across(self._begin, values)

    def _across(self, time: float, costate: Array) -> Array:
        """The costate just before a time, given that just after it. An event adds the gradient of its transfers."""
        if time in self._after_events:
            graph = self._graph
            times = np.array([time])
            costate = costate + self._after_events[time]
            before = min(self._path.jumps, key=lambda one: abs(one.time - time)).before
            moment = [(graph.states.readout @ before)[None], self._path.inputs(times, "right"), times]
            rows = evaluate_rows(self._at_events, *moment, costate[None], happening_at(graph.events, times, 0.0))
            costate = costate + rows[0, : graph.states.size]
            rows[0, : graph.states.size] = 0
            self._add_gradients(times, "right", rows)
        return np.asarray(costate + self._jumps.get(time, 0.0))

    @cached_property
    def _at_events(self) -> ca.Function:
        graph = self._graph
        costate, happening = ca.SX.sym("costate", graph.states.size), ca.SX.sym("happening", len(graph.events))
        change = jump(graph.states, graph.events, entries(happening))[0]
        return self._function([*graph.moment[:3], costate, happening], self._in_all(ca.dot(costate, change)))
