"""One step of any integrator, as a CasADi function with no number of the problem in it.

The step carries the short histories of the ledger and the delays along, and hands out what the objective and the
constraints need.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from policyopt.integrators.base import Integrator
from policyopt.integrators.delay_memory import DelayMemory
from policyopt.integrators.flows import StepFlows
from policyopt.integrators.functions_of_controls import separated
from policyopt.integrators.inputs import StepInputs, known_line
from policyopt.integrators.linear import LinearPart, split_flows
from policyopt.integrators.mesh import SAME_TIME, Mesh
from policyopt.integrators.step_data import StepData
from policyopt.integrators.switches import NEVER, Switch, along_chords
from policyopt.problem.arrays import Array, Flags, Indices, Symbolic
from policyopt.problem.controls.channels import Controls
from policyopt.problem.dynamics.events import happening_at, jump
from policyopt.problem.expressions.replay import entries
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column, sparse_constant

FLOW_FLOOR = 0.05  # a share of the population, added to the total flow that a stiff run's residual is relative to
STATE, INPUTS, TABLE, COEFFICIENTS, OPEN = range(5)
"""The places of a step's arguments."""


class Moment(NamedTuple):
    """The arguments of `Graph.at_moment`."""

    signals: Symbolic
    inputs: Symbolic
    time: Symbolic
    smoothing: Symbolic


@dataclass(frozen=True, eq=False)
class Readout:
    """What a step hands out: the integral over it of each `summed` quantity, and then samples of the `sampled`."""

    summed: Sequence[Quantity]
    sampled: Sequence[Quantity]


@dataclass(frozen=True, eq=False)
class Samples:
    """Where a quantity is sampled: in which step and output, at what time and on which side, and which of its rows."""

    steps: Indices
    outputs: Indices
    times: Array
    after: Flags
    rows: Indices

    def only(self, kept: Flags) -> "Samples":
        """Some of the samples."""
        return Samples(*(part[kept] for part in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Step:
    """The CasADi function of one step, and the problem's numbers to call it with."""

    function: ca.Function
    """(state, inputs, table's row, coefficients, lanes) -> (next state, outputs, residual).

    The lanes hold the smoothing, the open parameters and the factors of any drift. The residual is the size of the
    flows' last correction, and the size of the flows.
    """
    start: Symbolic  # the first state, in terms of the open parameters
    table: Array
    coefficients: Array
    sampled: list[Samples]
    inputs: StepInputs


def build_step(
    graph: Graph,
    controls: Controls,
    integrator: Integrator,
    mesh: Mesh,
    readout: Readout,
    opened: Indices,
) -> Step:
    """The step for a graph that is not bound. The parameters at the `opened` places may differ from lane to lane.

    If any do, so may the factor on each parameter that drifts.
    """
    parameters = graph.parameters
    data = StepData(mesh.steps)
    open_symbols, fixed = parameters.parted(opened)
    split = split_flows(graph, fixed)
    bodies = [*readout.summed, *readout.sampled, *graph.watches.values()]
    bodies += [item.body for item in (*graph.today, *graph.past)]
    memory = DelayMemory(graph, integrator.points, mesh, data)
    amounts = [event.amounts for event in graph.events]
    needed = column([split.f, memory.needed, *amounts, *(body.sx for body in bodies)])
    linear = LinearPart(graph, split, integrator, mesh, data, needed, open_symbols)
    length = data.add(mesh.lengths)
    times = [data.add(mesh.at(point)) for point in integrator.points]
    continuous = [body.sx for body in readout.summed if body.kind != Kind.DAILY]
    at_nodes = column([split.f, *(item.body.sx for item in graph.today), *continuous])
    ruled = [graph.inputs[k] for k, one in enumerate(controls.channels) if one.shape.rule(np.zeros(one.shape.size))]
    at_nodes, chords = along_chords(at_nodes, ruled, column([fixed, open_symbols, graph.smoothing]))
    own = separated(at_nodes, graph, _may_jump(graph, controls, integrator), fixed)
    f_of_lines, integrands = ca.vertsplit(own.expressions, [0, split.f.numel(), own.expressions.numel()])
    inputs = StepInputs(controls, mesh, integrator.sees_slopes, own.functions)
    drifts = {place: ca.SX.sym("drift") for place in graph.drifts.values() if len(opened)}
    lines = _Lines(graph, controls, integrator, mesh, inputs, data, times[0], length, drifts)
    lagged = [memory.lagged(point) for point in integrator.points]

    def moment(place: int, f: list[Symbolic], control_point: float) -> Moment:
        signals = linear.signals(place, f)
        return Moment(signals, column([lines.at(control_point), lagged[place]]), times[place], graph.smoothing)

    def at_node(expressions: Symbolic) -> Callable[[int, Symbolic], Symbolic]:
        arguments = [*graph.moment, own.held, own.changes, chords]
        function = ca.Function("at_node", arguments, [expressions], {"allow_free": True})

        def value(node: int, signals: Symbolic) -> Symbolic:
            place = integrator.nodes[node]
            point = integrator.control_point(place)
            known = column([lines.at(point), lagged[place]])
            return function(
                signals, known, times[place], graph.smoothing, *lines.of_functions(point), lines.chords(point)
            )

        return value

    def signals_at(node: int, f: list[Symbolic]) -> Symbolic:
        return linear.signals(integrator.nodes[node], f)

    flows = StepFlows(graph, replace(split, f=f_of_lines), len(integrator.nodes), signals_at, at_node)
    unknown = [ca.SX.zeros(split.f.numel())] * len(integrator.nodes)
    guess = [ca.SX.sym("f", split.f.numel()) for _ in range(integrator.guesses)]
    f, before = integrator.stages(flows, guess)
    moments = [moment(place, f, point) for place, point in enumerate(integrator.points)]
    unmet = ca.norm_1(column(f) - column(before))
    if not integrator.period:  # under the daily scheme, a negative compartment is no error of the step
        unmet += len(f) * flows.out_of_negative_states(f[-1], moments[-1].signals)
    size = ca.norm_1(column(f))
    if integrator.is_stiff:  # no parabola follows a compartment that empties within a step, but that error stays small
        people = graph.start[graph.states.population].sum()
        size += data.add(np.array(FLOW_FLOOR * people * len(f) / mesh.lengths.sum()))
    residual = length * column([unmet, size])

    integrand = at_node(integrands)
    nodes = enumerate(zip(integrator.nodes, integrator.weights, strict=True))
    mean = sum(weight * integrand(node, moments[place].signals) for node, (place, weight) in nodes)
    integrals = iter(entries(length * mean))
    ledger = _Ledger(graph, mesh, data, column([next(integrals) for _ in graph.today]), moments[-1])
    counted = iter(entries(ledger.counted(column([body.sx for body in readout.summed if body.kind == Kind.DAILY]))))
    outputs = [next(counted) if body.kind == Kind.DAILY else next(integrals) for body in readout.summed]
    sampled = [_sample(graph, integrator, mesh, body, moments, ledger, outputs) for body in readout.sampled]

    first = (
        ca.mtimes(sparse_constant(graph.states.readout), graph.start_formula),
        ca.SX(graph.first_inputs(controls.at_start())),
        graph.initial.time,
        0,
    )
    first_flows = np.nan_to_num(
        parameters.evaluate(graph.at_moment([split.f])(*first)).full().ravel(), posinf=0, neginf=0
    )
    remembered = memory.next_state([one.signals for one in moments])
    carried = [
        _Carried(linear.state, linear.carried_of(moments[-1].signals), linear.start),
        _Carried(
            column(guess),
            column(integrator.next_guess(f, guess, mesh.lengths, data.add)),
            np.tile(first_flows, len(guess)),
        ),
        *ledger.carried,
        _Carried(memory.state, remembered, np.zeros(remembered.numel())),
    ]
    for name, switch in lines.switches.items():
        watch = graph.watches[name]
        switches = graph.initial.switches.get(name, [])
        if watch.kind == Kind.DAILY:
            value = ca.if_else(ledger.ends_day, ledger.value(watch.sx), switch.state[0])
            seen = graph.initial.watched.get(name, np.nan)
            start = switch.start(None if np.isnan(seen) else seen, switches)
            carried.append(_Carried(switch.state, switch.next_state(value, 0), start))
        else:
            at_first, earlier, value = (graph.at_moment([watch.sx])(*at) for at in (first, *moments[-2:]))
            slope = 0 if integrator.period else (value - earlier) / (length * (1 - integrator.points[-2]))
            carried.append(_Carried(switch.state, switch.next_state(value, slope), switch.start(at_first, switches)))

    results = [column([part.next for part in carried]), column(outputs), residual]
    if len(graph.event_times):  # all the above follows from the state just after any events at the step's start
        flags = happening_at(graph.events, mesh.edges[:-1], SAME_TIME * mesh.edges[-1])
        change = graph.at_moment([jump(graph.states, graph.events, entries(data.vector(flags)))[0]])
        after = linear.state + linear.carried_of(change(*moment(0, unknown, 0.0)))
        results = ca.substitute(results, [linear.state], [after])
    known = data.gathered(column(results), parameters, fixed)
    arguments = [column([part.state for part in carried]), lines.symbols, known.by_step, known.throughout]
    ends = np.cumsum([0, *(result.numel() for result in results)]).tolist()
    arguments.append(column([graph.smoothing, open_symbols, *drifts.values()]))
    function = ca.Function("step", arguments, ca.vertsplit(ca.densify(known.expressions), ends))
    start = parameters.bind([column([part.start for part in carried])], opened)[0]
    return Step(function, start, known.table, known.values, sampled, inputs)


def _may_jump(graph: Graph, controls: Controls, integrator: Integrator) -> dict[str, Symbolic]:
    """The levels of the channels whose jumps may fall inside a step, and have to be followed there.

    A model that sets its own steps uses each control's mean. A grid may later be refined into jumps, but never under
    a cheap integrator that ignores slopes.
    """
    if integrator.period:
        return {}
    levels = {}
    for place, channel in enumerate(controls.channels):
        shape = channel.shape
        moves = shape.fixed_times is None and not shape.rule(np.zeros(shape.size))
        if shape.size and (moves or (channel.free and channel.free.refines and integrator.sees_slopes)):
            levels[channel.column] = graph.inputs[place]
    return levels


@dataclass(frozen=True, eq=False)
class _Carried:
    """A part of the step's state: its symbols, its next value and its first value."""

    state: Symbolic
    next: Symbolic
    start: Symbolic


class _Lines:
    """The controls and the tables within a step, each as its mean and its slope."""

    def __init__(
        self,
        graph: Graph,
        controls: Controls,
        integrator: Integrator,
        mesh: Mesh,
        inputs: StepInputs,
        data: StepData,
        start: Symbolic,
        length: Symbolic,
        drifts: dict[int, Symbolic],
    ) -> None:
        """The `drifts` stand for the tables at their places."""
        self.symbols = ca.SX.sym("v", inputs.width)
        self.switches: dict[str, Switch] = {}
        self._inputs = inputs
        self._sees_slopes = integrator.sees_slopes
        lines: list[list[Symbolic]] = []
        for channel in controls.channels:
            own = [self.symbols[place] for place in inputs.columns.get(channel.column, ())]
            for term, place in enumerate(inputs.within.get(channel.column, ())):
                own[term] = own[term] + self.symbols[place]
            if rule := channel.shape.rule(np.zeros(channel.shape.size)):
                stated = (rule.level, rule.on, rule.off or 0.0, min(rule.duration, NEVER))
                level, on, off, duration = own or map(data.add, map(np.array, stated))
                keys = {"level": level, "on": on, "off": None if rule.off is None else off, "duration": duration}
                rule = replace(rule, normal=data.add(np.array(rule.normal)), **keys)
                switch = self.switches[channel.column] = Switch(rule, start, length)
                own = [switch.mean, switch.slope]
            lines.append(own or [*map(data.add, known_line(channel.shape.path(np.empty(0)), mesh))])
        lines += [[lines[place][1] / length, 0] for place in graph.sloped]
        for place, table in enumerate(graph.tables):
            lines.append([drifts[place], 0] if place in drifts else [*map(data.add, known_line(table, mesh))])
        self._means = column([line[0] for line in lines])
        self._slopes = column([line[1] if integrator.sees_slopes else 0 for line in lines])

    def of_functions(self, point: float) -> tuple[Symbolic, Symbolic]:
        """The levels that the functions of the controls are taken at, and what the step's jumps add to each."""

        def at(places: list[int]) -> Symbolic:
            mean, *slope = (self.symbols[place] for place in places)
            return mean + sum(slope) * (point - 0.5)

        inputs = self._inputs
        return column([at(inputs.columns[name]) for name in inputs.within]), column([*map(at, inputs.of_functions)])

    def chords(self, point: float) -> Symbolic:
        return column([switch.chord(point - 0.5 if self._sees_slopes else 0.0) for switch in self.switches.values()])

    def at(self, point: float) -> Symbolic:
        return self._means + self._slopes * (point - 0.5)


class _Ledger:
    """The part of the state that keeps what is counted by the day. It moves on only in a step that ends a day."""

    def __init__(self, graph: Graph, mesh: Mesh, data: StepData, this_step: Symbolic, at_end: Moment) -> None:
        self._graph = graph
        self.ends_day = ends_day = ca.SX(1) if mesh.ends_day.all() else data.add(mesh.ends_day.astype(float))
        self.carried: list[_Carried] = []
        today = this_step
        if not mesh.ends_day.all() or graph.initial.today.any():
            earlier = ca.SX.sym("earlier_today", this_step.numel())
            today = this_step + earlier
            self.carried.append(_Carried(earlier, (1 - ends_day) * today, graph.initial.today))
        histories = [ca.SX.sym("history", memory.days) for memory in graph.past]
        sums = column([ca.sum1(history) if history.numel() else 0 for history in histories])
        self._arguments = (*at_end, today, sums)
        values = entries(self.value(column([memory.body.sx for memory in graph.past])))  # each call has a cost by label
        for memory, value, history, earlier_days in zip(
            graph.past, values, histories, graph.initial.history, strict=True
        ):
            if memory.days:
                shifted = column([value, history])[: memory.days]
                self.carried.append(
                    _Carried(history, ends_day * shifted + (1 - ends_day) * history, earlier_days[::-1])
                )

    def value(self, body: Symbolic) -> Symbolic:
        """A quantity's value if the day ended with this step."""
        return self._graph.at_days_end([body])(*self._arguments)

    def counted(self, body: Symbolic) -> Symbolic:
        """A quantity's value if the day ends with this step, and otherwise zero."""
        return self.ends_day * self.value(body)


def _sample(
    graph: Graph,
    integrator: Integrator,
    mesh: Mesh,
    body: Quantity,
    moments: list[Moment],
    ledger: _Ledger,
    outputs: list[Symbolic],
) -> Samples:
    """Add a quantity's samples to the outputs. A step's start is sampled only where something can jump."""
    every = np.flatnonzero(mesh.ends_day) if body.kind == Kind.DAILY else np.arange(mesh.steps)
    every = every[body.counts_in(mesh.edges[every + 1])]
    last = len(integrator.points) - 1
    if body.kind == Kind.DAILY:
        wanted = [(last, every)]
    else:
        sudden = happening_at(graph.events, mesh.edges[every], SAME_TIME * mesh.edges[-1]).any(axis=1)
        sudden |= every == every[0]
        wanted = [(0, every if ca.depends_on(body.sx, graph.inputs) else every[sudden])]
        wanted += [(place, every) for place in range(1, last + 1)]
    places, times = [], []
    for place, steps in wanted:
        values = ledger.value(body.sx) if body.kind == Kind.DAILY else graph.at_moment([body.sx])(*moments[place])
        for row, value in enumerate(entries(values)):
            places.append(np.column_stack(np.broadcast_arrays(steps, len(outputs), row, place == 0)))
            times.append(mesh.at(integrator.points[place])[steps])
            outputs.append(value)
    in_steps, in_outputs, rows, at_start = np.concatenate(places).T
    return Samples(in_steps, in_outputs, np.concatenate(times), at_start == 1, rows)
