"""Direct transcription by Radau IIA collocation of fifth order (Biegler 2010), around a simulated run."""

import math
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from policyopt.integrators.polynomials import derivative_weights_at, weights_at
from policyopt.optimize.full.channels import Channels, Draft
from policyopt.optimize.full.linear import Linear
from policyopt.optimize.full.meshing import POINTS, choose_edges, fixed_marks
from policyopt.optimize.full.nlp import Nlp
from policyopt.optimize.full.statement import FLOWS, PAST, TODAY, Name, Statement
from policyopt.optimize.ipopt import Solution
from policyopt.optimize.verify import greatest_excess
from policyopt.problem.arrays import Array, Flags, Indices, Symbolic
from policyopt.problem.dynamics.events import happening_at
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column, sparse_constant
from policyopt.simulation.lagrangian import Multiplier
from policyopt.simulation.run import Run

DIFFERENTIATION = derivative_weights_at(POINTS, np.array(POINTS[1:]))
WEIGHTS = np.linalg.inv(DIFFERENTIATION[:, 1:])[-1]
BERNSTEIN = np.linalg.inv([[math.comb(3, k) * p**k * (1 - p) ** (3 - k) for k in range(4)] for p in POINTS]).round(14)


@dataclass(frozen=True, eq=False)
class _Samples:
    """Where a path is limited, for each row of a limit."""

    places: Array
    after: Flags  # whether the value is that just after any jump there
    cells: Indices  # of the limited expression


@dataclass(frozen=True, eq=False)
class _Limit:
    """Some rows of the program that state a constraint or a peak, in units of `size`."""

    name: Name
    rows: slice
    size: float
    samples: _Samples | None = None  # none for a constraint on a total


@dataclass(frozen=True)
class Accuracy:
    """The accuracy that one round aims for."""

    tolerance: float  # of the mesh
    smoothing: float  # of the corners


@dataclass(frozen=True, eq=False)
class RoundResult:
    """What one round found."""

    draft: Draft
    excess: float  # the share by which the constraints had to be relaxed
    switch_is_blocked: bool  # it could not move as far as the gradient asked


class Transcription:
    """The nonlinear program of the full form. Its points are the start and then each step's Radau points.

    With a `charge`, all the constraints may be relaxed by one common share, at that price. The program then always has
    a solution, and where no policy keeps the constraints it finds the one that comes nearest.
    """

    def __init__(
        self,
        statement: Statement,
        draft: Draft,
        run: Run,
        accuracy: Accuracy,
        charge: float | None,
        edges: Array | None = None,
    ) -> None:
        self._again = partial(Transcription, draft=draft, run=run, accuracy=accuracy, charge=charge)
        self.statement = statement
        self.nlp = nlp = Nlp()
        self._run = run
        self._smoothing = accuracy.smoothing
        graph = statement.graph
        statement.observe(run)
        marks = np.append(fixed_marks(statement.problem), run.watch.days if graph.has_ledger else [])
        self.channels = Channels(nlp, graph, draft, marks)
        timeline = self.channels.timeline
        self.coordinates = statement.coordinates(run)
        if edges is None:
            edges = choose_edges(statement, self.coordinates, run, timeline, self.channels.cells, accuracy.tolerance)
        self._edges = edges
        self.steps = len(edges) - 1
        self.places = np.append(0, edges[:-1, None] * (1 - np.array(POINTS[1:])) + edges[1:, None] * POINTS[1:])
        self.times = timeline.at(self.places)
        self._now = timeline.now(self.places)
        self._scales = self.coordinates.scales(self._now)
        # The steps that begin with events.
        self._event_steps = np.searchsorted(edges, timeline.ranks_at(graph.event_times))
        self._add_coordinates()

        self.objective_size = max(abs(run.objective), 1e-4 * statement.typical)
        self._sizes = statement.reduction_sizes(run)
        self.reductions = {
            index: nlp.add_variables(
                f"{item.how}_{index}",
                [run.reductions[index]],
                graph.initial.reductions[index] if item.how == "peak" else -np.inf,
                scale=self._sizes[index],
            )
            for index, item in statement.reductions.items()
        }
        self._relaxation = Linear.of([0.0])
        if charge is not None and run.margins:
            self._relaxation = nlp.add_variables(
                "give", [greatest_excess(run, statement.constraint_sizes)], max(statement.unavoidable, 0)
            )
        self._limits: list[_Limit] = []
        self._slacks: dict[str, list[Linear]] = {}
        self._fresh_steps: dict[Name, Indices] = {}  # in which the first value of a path is limited too
        today = self._collocate()
        if len(self._event_steps):
            self._cross_events()
        self._add_variations()

        if graph.has_ledger:
            self._keep_ledger(today)
        self.objective = self._totals()
        nlp.objective = (
            self.objective * (1 / self.objective_size) + self.channels.penalty + self._relaxation * (charge or 0.0)
        )

    def moments(
        self, points: Indices, steps: Indices, after_events: bool = False
    ) -> tuple[list[Symbolic], list[tuple[Symbolic, Linear]]]:
        """The signals, inputs and time as symbols, and what to put in for them at these points of these steps."""
        graph = self.statement.graph
        count = len(points)
        coordinates, inputs, time = (
            ca.SX.sym("c", self.coordinates.size),
            ca.SX.sym("u", graph.inputs.numel()),
            ca.SX.sym("t"),
        )
        signals = ca.mtimes(sparse_constant(graph.states.readout), self.coordinates.state(coordinates))
        cells = np.searchsorted(self.channels.cells, self._edges[steps], side="right") - 1
        lagged = [self._lagged(lag, points, steps) for lag in range(len(graph.states.lags))]
        forms = Linear.side_by_side([self.channels.at(self.places[points], cells), *lagged], count)
        return [signals, inputs, time], [
            (coordinates, self.values[self._table[self._firsts[steps] if after_events else points]]),
            (inputs, forms),
            (time, self.times[points]),
        ]

    def all_reductions(self) -> Linear:
        """Every reduction. One that the program does not need is fixed at its simulated value."""
        return Linear.stacked([self.reductions.get(index, [value]) for index, value in enumerate(self._run.reductions)])

    def read(self, solution: Solution, weight: float) -> RoundResult:
        """The policy and the multipliers at a solution. `weight` is what the objective was multiplied by."""
        columns = self.nlp.columns_at(solution.x)
        multipliers = solution.multipliers / weight
        draft, switch_is_blocked = self.channels.read(columns, multipliers)
        timeline = self.channels.timeline
        parts: dict[Name, list[list[Array | Flags | Indices]]] = {}
        for limit in self._limits:
            part: list[Array | Flags | Indices] = [
                np.maximum(multipliers[limit.rows], 0) * self.objective_size / limit.size
            ]
            if samples := limit.samples:
                part += [
                    _snapped_to_knots(timeline.at(samples.places).at(columns), draft),
                    samples.after,
                    samples.cells,
                ]
            parts.setdefault(limit.name, []).append(part)
        by_name = {name: Multiplier(*map(np.concatenate, zip(*own, strict=True))) for name, own in parts.items()}
        by_name |= {
            rule.name: by_name[rule.name].netted(rule) for rule in self.statement.graph.constraints if rule.is_equality
        }
        found = replace(
            draft.found.stopped_at_by("IPOPT", solution.termination),
            objective=float(self.objective.at(columns)[0]),
            multipliers=by_name,
            smoothing=self._smoothing if self.statement.has_smoothing else 0.0,
            graph=self.statement.smoothing.graph,
            lagrangian=partial(self._lagrangian, solution.x, multipliers),
        )
        return RoundResult(replace(draft, found=found), float(self._relaxation.at(columns)[0]), switch_is_blocked)

    def _lagrangian(self, x: Array, multipliers: Array, graph: Graph) -> float:
        task = self._again(self.statement.restated(graph), edges=self._edges).nlp.task(1.0)
        objective, rows = (values.full().ravel() for values in task.values(x))
        return float(objective[0] + multipliers @ rows) * self.objective_size

    def _add_coordinates(self) -> None:
        """Add the variables for the state at each point, which start from the simulated run."""
        graph, coordinates, path = self.statement.graph, self.coordinates, self._run.watch.path
        lower = coordinates.lower_bounds()
        start = coordinates.encoded(np.vstack([graph.start, path.state(self._now[1:])]))
        unknown = self.nlp.add_variables("coordinate", start[1:], lower, scale=self._scales[1:])
        # A step that begins with an event has a first point of its own, which comes after all the others.
        self._firsts = 3 * np.arange(self.steps)
        self._firsts[self._event_steps] = len(start) + np.arange(len(self._event_steps))
        after = coordinates.encoded(path.state(graph.event_times, "right"))
        later = self.nlp.add_variables("after_event", after, lower, scale=self._scales[3 * self._event_steps + 1])
        self.values = Linear.stacked([start[0], unknown, later])
        self._table = np.arange(len(self.values)).reshape(len(start) + len(after), -1)  # of each point's coordinates

    def _collocate(self) -> Linear:
        """State the equations of every step. Returns what each point adds to the ledger's `today` integrals."""
        nlp, statement, graph = self.nlp, self.statement, self.statement.graph
        count = 3 * self.steps
        points, steps = 1 + np.arange(count), np.arange(count) // 3
        of_step = np.column_stack([self._firsts[steps], 3 * steps[:, None] + np.arange(1, 4)])
        own = self._table[of_step].transpose(0, 2, 1).reshape(-1, 4)
        derivatives = self.values.mixed(
            own, np.repeat(np.tile(DIFFERENTIATION, (self.steps, 1)), self.coordinates.size, axis=0)
        )
        is_level = np.tile((np.arange(self.coordinates.size) == 0) & bool(len(self.coordinates.polar)), count)

        moment, inputs = self.moments(points, steps)
        symbols, _ = inputs[0]  # of the coordinates
        length, log_change = ca.SX.sym("h"), ca.SX.sym("log_change", int(is_level.any()))
        inputs += [(length, self.times[3 * steps + 3] - self.times[3 * steps]), (log_change, derivatives[is_level])]
        parts = statement.at_moment(self._smoothing, *moment)
        change = ca.mtimes(sparse_constant(graph.states.stoichiometry(graph.transitions)), parts.pop(FLOWS))
        summed = [
            TODAY,
            *(index for index, item in statement.reductions.items() if item.how == "integral" and index in parts),
        ]
        outputs = [self.coordinates.change(symbols, length * change, log_change)]
        outputs += [length * value if name in summed else value for name, value in parts.items()]
        changes, *rest = nlp.apply(outputs, inputs, count)
        nlp.require("collocation", (derivatives * ~is_level - changes) * (1 / self._scales[1:]))

        found = dict(zip(parts, rest, strict=True))
        for name in summed:
            found[name] *= np.repeat(np.tile(WEIGHTS, self.steps), parts[name].numel())
        self._limit_paths({name: values for name, values in found.items() if name in statement.watched})
        for hinge, index in statement.hinges.items():
            found[index] = Linear.stacked([found[index], self._slack_integrals(hinge)])
        self._add_up(found)
        return found[TODAY]

    def _cross_events(self) -> None:
        """Tie the state just after each event to that just before it."""
        graph, coordinates = self.statement.graph, self.coordinates
        moment, inputs = self.moments(3 * self._event_steps, self._event_steps)
        before, _ = inputs[0]
        after, happening = ca.SX.sym("after", coordinates.size), ca.SX.sym("happening", len(graph.events))
        state = coordinates.state(before) + self.statement.jump(*moment, self._smoothing, happening)
        flags = Linear.of(happening_at(graph.events, graph.event_times, 0.0))
        inputs += [(after, self.values[self._table[self._firsts[self._event_steps]]]), (happening, flags)]
        (misses,) = self.nlp.apply([coordinates.mismatch(after, state)], inputs, len(self._event_steps))
        self.nlp.require("event", misses * (1 / self._scales[3 * self._event_steps + 1]))

    def _add_variations(self) -> None:
        graph = self.statement.graph
        for index, item in self.statement.reductions.items():
            if item.how == "variation":
                past = graph.initial.past.policy if graph.initial.past else None
                total = self.channels.variation(graph.channel_of(item.body.sx), past) + graph.initial.reductions[index]
                self._define_total(index, total)

    def _add_up(self, found: dict[Name, Linear]) -> None:
        """Tie each integral and final value to its samples."""
        for index, item in self.statement.reductions.items():
            if index in found and item.how != "peak":
                before = self.statement.graph.initial.reductions[index]
                total = found[index].summed(0, 1) + before if item.how == "integral" else found[index][-1:]
                self._define_total(index, total)

    def _define_total(self, index: int, total: Linear) -> None:
        self.nlp.require(f"total_{index}", (self.reductions[index] - total) * (1 / self._sizes[index]))

    def _limit_paths(self, at_points: dict[Name, Linear]) -> None:
        """Limit the Bernstein coefficients of the cubic through each step's values.

        The cubic lies within their hull, so the limit holds between the points too, and no peak can hide there.
        """
        statement = self.statement
        steps = np.arange(self.steps)
        for name, values in at_points.items():
            body = statement.watched[name]
            width = len(values) // (3 * self.steps)
            counted = steps[body.counts_in(self._now[3::3])]
            # It may jump where a step begins.
            if len(self._event_steps) or ca.depends_on(body.sx, statement.graph.inputs):
                moment, inputs = self.moments(3 * steps, steps, after_events=True)
                firsts = self.nlp.apply([statement.at_moment(self._smoothing, *moment)[name]], inputs, self.steps)[0]
                fresh = counted[self._edges[counted] % 1 == 0]
            else:
                ends = np.arange(len(values)).reshape(self.steps, 3, width)[:-1, -1]
                firsts = Linear.stacked([self._run.watch.at([body.sx], self._now[:1]), values[ends]])
                # A peak may be at the start, where no policy can affect a constraint.
                fresh = counted[:1] if isinstance(name, int) else counted[:0]
            table = Linear.side_by_side([firsts, values], self.steps)
            own = np.arange(len(table)).reshape(self.steps, 4, width)[counted].transpose(0, 2, 1).reshape(-1, 4)
            for k in (1, 2, 3):
                places = self._edges[:-1] + np.diff(self._edges) * k / 3
                self._limit(name, table.mixed(own, BERNSTEIN[k]), places[counted], after=False)
            if len(fresh):
                self._fresh_steps[name] = fresh
                self._limit(name, firsts[fresh[:, None] * width + np.arange(width)], self._edges[fresh], after=True)

    def _limit(self, name: Name, values: Linear, places: Array, after: bool) -> None:
        size = self.statement.watched_sizes(self._run)[name]
        width = len(values) // len(places)
        excess = values * (1 / size) - self._allowance(name, values, size)
        rows = self.nlp.require(f"under_peak_{name}" if isinstance(name, int) else name, excess, -np.inf)
        samples = _Samples(
            np.repeat(places, width), np.full(len(values), after), np.tile(np.arange(width), len(places))
        )
        self._limits.append(_Limit(name, rows, size, samples))

    def _allowance(self, name: Name, values: Linear, size: float) -> Linear:
        """What some watched values may rise to, as a share of their size: a peak, a slack each, or the relaxation."""
        if isinstance(name, int):
            return self.reductions[name] * (1 / size)
        if name not in self.statement.hinges:
            return self._relaxation
        slacks = self._slacks.setdefault(name, [])
        slacks.append(self.nlp.add_variables(f"{name} {len(slacks)}", values.at(self.nlp.start), 0, scale=size))
        return slacks[-1] * (1 / size)

    def _slack_integrals(self, hinge: str) -> Linear:
        """Each step's integral of a hinge's slack, which is the mean of its four Bernstein coefficients.

        No slack is needed at the start, by the way that each hinge is turned.
        """
        steps = np.arange(self.steps)
        second, third, last, *after_jumps = self._slacks[hinge]
        width = len(last) // self.steps
        first = Linear.stacked([np.zeros(width), last[: len(last) - width]])
        if after_jumps:  # after an event, a step does not begin where the one before it ended
            rows = np.arange(len(first)).reshape(self.steps, width)
            rows[self._fresh_steps[hinge]] = len(first) + np.arange(len(after_jumps[0])).reshape(-1, width)
            first = Linear.stacked([first, *after_jumps])[rows]
        total = (first + second + third + last).summed(np.repeat(steps, width), self.steps)
        length, slack = ca.SX.sym("h"), ca.SX.sym("slack")
        inputs = [(length, self.times[3 * steps + 3] - self.times[3 * steps]), (slack, total)]
        return self.nlp.apply([length * slack / 4], inputs, self.steps)[0]

    def _keep_ledger(self, contributions: Linear) -> None:
        nlp, graph, watch = self.nlp, self.statement.graph, self._run.watch
        days, width = len(watch.days), len(graph.today)
        last_steps = np.searchsorted(self._edges, self.channels.timeline.ranks_at(watch.days)) - 1
        day_of_point = np.repeat(np.searchsorted(last_steps, np.arange(self.steps)), 3)
        totals = contributions.summed((day_of_point[:, None] * width + np.arange(width)).ravel(), days * width)
        totals += np.pad(graph.initial.today, (0, (days - 1) * width))
        today = nlp.named("today", totals, np.tile(_size(watch.ledger[4]), days))
        kept = watch.daily([memory.body.sx for memory in graph.past])
        past = []
        remembered = nlp.add_variables("remembered", kept, scale=_size(kept))
        for index, (memory, earlier) in enumerate(zip(graph.past, graph.initial.history, strict=True)):
            series = Linear.stacked([earlier, remembered[index :: len(graph.past)]])
            past.append(series.mixed(np.arange(days)[:, None] + np.arange(memory.days), 1.0))

        points = 3 * last_steps + 3
        moment, inputs = self.moments(points, last_steps)
        symbols = ca.SX.sym("today", width), ca.SX.sym("past", len(past))
        parts = self.statement.at_days_end(self._smoothing, moment, *symbols)
        inputs += [(symbols[0], today), (symbols[1], Linear.side_by_side(past, days))]
        found = dict(zip(parts, nlp.apply(list(parts.values()), inputs, days), strict=True))
        nlp.require("remembered_defined", (remembered - found[PAST]) * np.tile(1 / _size(kept), days))
        finals = {index: item.body for index, item in self.statement.reductions.items() if item.how == "final"}
        for name, body in (self.statement.watched | finals).items():
            if name in found:
                counted = body.counts_in(watch.days)
                found[name] = found[name][np.repeat(counted, len(found[name]) // days)]
                if name not in finals:
                    self._limit(name, found[name], self.places[points[counted]], after=False)
        self._add_up(found)

    def _totals(self) -> Linear:
        statement = self.statement
        symbols = ca.SX.sym("r", len(self._sizes))
        ends = np.cumsum([0, 1, *(rule.excess.numel() for rule in statement.on_totals)]).tolist()
        outputs = ca.vertsplit(column([statement.totals(self._smoothing, symbols)]), ends)
        objective, *excesses = self.nlp.apply(outputs, [(symbols, self.all_reductions())], 1)
        for rule, excess in zip(statement.on_totals, excesses, strict=True):
            size = statement.constraint_sizes[rule.name]
            rows = self.nlp.require(rule.name, excess * (1 / size) - self._relaxation, -np.inf)
            self._limits.append(_Limit(rule.name, rows, size))
        return objective

    def _lagged(self, lag: int, points: Indices, steps: Indices) -> Linear:
        """A state as it was a while before these points. Where the mesh stretches, this follows it to first order."""
        lags = self.statement.graph.states.lags
        edges = self._now[::3]
        state, length = lags.states[lag], lags.lengths[lag]
        initial = self.statement.graph.initial
        then = self._now[points] - length
        waiting = self._edges[steps] < self.channels.timeline.ranks_at(np.array([initial.time + length]))
        before = initial.entered(int(state), then)
        if state not in self.coordinates.plain:  # nobody ever enters it
            return Linear.of(np.where(waiting, before, self.statement.graph.start[state]))
        source = np.clip(np.searchsorted(edges, then, side="right") - 1, 0, self.steps - 1)
        span = np.diff(edges)[source] + 1e-12 * edges[-1]
        share = np.clip((then - edges[source]) / span, 0, 1)
        rows = self._table[
            3 * source[:, None] + np.arange(4),
            self.coordinates.first_plain + np.searchsorted(self.coordinates.plain, state),
        ]
        speed = self.values.mixed(rows, derivative_weights_at(POINTS, share)).at(self.nlp.start) / span
        drift = self.times[points] - self.times.between(3 * source, 3 * source + 3, share)
        value: Linear = self.values.mixed(rows, weights_at(POINTS, share)) + (drift - drift.at(self.nlp.start)) * speed
        return value * ~waiting + Linear.of(before * waiting)


def _size(rows: Array) -> Array:
    sizes = np.abs(rows).max(axis=0)
    return np.asarray(np.where(sizes > 0, sizes, 1.0))


def _snapped_to_knots(times: Array, draft: Draft) -> Array:
    """Move each time that is within rounding error of a knot onto it, so that it stays on its side of a jump."""
    knots = draft.found.policy.times
    nearest = knots[np.clip(np.searchsorted((knots[1:] + knots[:-1]) / 2, times), 0, len(knots) - 1)]
    return np.asarray(np.where(np.abs(times - nearest) < 1e-6 * knots[-1], nearest, np.clip(times, 0, knots[-1])))
