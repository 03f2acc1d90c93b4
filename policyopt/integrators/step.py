"""One step of condensed collocation, as a CasADi function.

The step solves its own collocation equations, by sweeps of fixed-point iteration from the previous step's line. It
carries the ledger's short history along, and hands out what the objective and the constraints need.

A draft step evaluates the flows once, at its midpoint, and carries the last two steps' flows to guess the next.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from policyopt.integrators.delay_memory import DelayMemory
from policyopt.integrators.inputs import StepInputs
from policyopt.integrators.linear import LinearPart, split_flows
from policyopt.integrators.mesh import GAUSS, POINTS, Mesh, StepData
from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.controls.channels import Controls
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.graph import Graph, column

SWEEPS = 3


@dataclass(frozen=True, eq=False)
class Samples:
    """Where a watched value is sampled: in which step and output, at what time and on which side, and which row."""

    steps: Indices
    outputs: Indices
    times: Array
    after: Any
    rows: Indices


@dataclass(frozen=True, eq=False)
class Step:
    function: ca.Function
    """(state, inputs, data, softness) -> (next state, outputs, (size of the last sweep's correction, size of f)).

    The graph's open symbols are the last of the state, and never change.
    """
    start: ca.Function  # of the open symbols
    data: Array
    inputs: StepInputs
    watched: list[Samples]


def build_step(graph: Graph, controls: Controls, mesh: Mesh, summed: list[Value], watched: list[Value]) -> Step:
    """The outputs are each `summed` value's integral over the step, and then samples of the `watched` ones."""
    data, split = StepData(), split_flows(graph)
    bodies = [*summed, *watched, *graph.watches.values(), *(item.body for item in (*graph.today, *graph.past))]
    memory = DelayMemory(graph, mesh, data)
    linear = LinearPart(graph, split, mesh, data, column([split.f, memory.needed, *(body.sx for body in bodies)]))
    inputs = StepInputs(controls, graph.tables, mesh, data)
    length, ends_day = data.add(mesh.lengths), data.add(mesh.ends_day)
    times = [data.add(mesh.edges[:-1] + point * mesh.lengths) for point in mesh.points]
    levels = [column([_line(inputs.at_gauss, point), graph.open, memory.lagged(point)]) for point in mesh.points]

    flows = graph.at_moment([split.f])
    guess = [ca.SX.sym("f", split.f.numel()) for _ in GAUSS]
    f = list(guess)
    held = (linear.signals(0, f), column([_line(inputs.at_gauss, 0.5), graph.open, memory.lagged(0.0)]), times[0])
    f = previous = [flows(*held, graph.softness)] * 2 if graph.daily_scheme else f
    if mesh.draft:
        f = previous = [flows(linear.signals(1, guess), levels[1], times[1], graph.softness)] * 2
    for _ in range(0 if graph.daily_scheme or mesh.draft else SWEEPS):
        previous = list(f)
        for node in (0, 1):
            f[node] = flows(linear.signals(node + 1, f), levels[node + 1], times[node + 1], graph.softness)
    residual = length * column([ca.norm_1(column(f) - column(previous)), ca.norm_1(column(f))])
    moments = [(linear.signals(k, f), levels[k], times[k], graph.softness) for k in range(len(POINTS))]

    def integral(body: Symbolic) -> Symbolic:
        function = graph.at_moment([body])
        if graph.daily_scheme:
            return length * function(*held, graph.softness)
        return length / 2 * (function(*moments[1]) + function(*moments[2]))

    ledger = _Ledger(graph, integral(column([item.body.sx for item in graph.today])), ends_day, moments[-1])
    outputs = [ends_day * ledger.value(body.sx) if body.kind == Kind.DAILY else integral(body.sx) for body in summed]
    samples: list[Samples] = []
    for body in watched:
        places, pieces = [], []
        for k, steps in _sampling(graph, mesh, body):
            values = ledger.value(body.sx) if body.kind == Kind.DAILY else graph.at_moment([body.sx])(*moments[k])
            for row, value in enumerate(ca.vertsplit(values)):
                places.append(np.column_stack(np.broadcast_arrays(steps, len(outputs), row, k == 0)))
                pieces.append((mesh.edges[:-1] * (1 - mesh.points[k]) + mesh.edges[1:] * mesh.points[k])[steps])
                outputs.append(value)
        found = np.concatenate(places).T
        samples.append(Samples(found[0], found[1], np.concatenate(pieces), found[3] == 1, found[2]))

    first_inputs = ca.SX(graph.first_inputs(controls.at_start()))
    known_inputs = inputs.at_gauss[0].numel()
    first_inputs[known_inputs : known_inputs + graph.open.numel(), :] = graph.open
    first = (ca.mtimes(ca.sparsify(ca.DM(graph.states.readout)), graph.open_start), first_inputs, 0, 0)
    first_flows = np.nan_to_num(Value(flows(*first), Kind.CONSTANT).numbers().ravel(), posinf=0, neginf=0)
    remembered = memory.next_state([signals for signals, *_ in moments])
    # Each part of the state, what it becomes, and where it starts.
    carried = [
        (linear.state, linear.next_state(f), linear.start),
        (column(guess), column(_next_guess(mesh, data, f, guess)), np.tile(first_flows, 2)),
        *zip(ledger.state, ledger.next_state, ledger.start, strict=True),
        (memory.state, remembered, np.zeros(remembered.numel())),
    ]
    for name, switch in inputs.switches.items():
        watch = graph.watches[name]
        if watch.kind == Kind.DAILY:
            value = ca.if_else(ends_day, ledger.value(watch.sx), switch.state[0])
            carried.append((switch.state, switch.next_state(value, 0), switch.start(-1e100)))
        else:
            at_first, before, value = (graph.at_moment([watch.sx])(*at) for at in (first, *moments[-2:]))
            slope = 0 if graph.daily_scheme else (value - before) / (length * (1 - GAUSS[1]))
            carried.append((switch.state, switch.next_state(value, slope), switch.start(at_first)))
    state, next_state, start = map(column, zip(*carried, (graph.open,) * 3, strict=True))
    results = [next_state, column(outputs), residual]
    known, table = data.used_by(column(results), mesh.steps)
    return Step(
        function=ca.Function("step", [state, inputs.symbols, known, graph.softness], results, {"cse": True}),
        start=ca.Function("start", [graph.open], [start]),
        data=table,
        inputs=inputs,
        watched=samples,
    )


def _next_guess(mesh: Mesh, data: StepData, f: list[Symbolic], guess: list[Symbolic]) -> list[Symbolic]:
    """The next step starts from this one's line, unless it is so much longer that the line would run wild."""
    lengths = mesh.lengths
    stretch = np.minimum(np.append(lengths[1:] / lengths[:-1], 1.0), 2.0)
    if not mesh.draft:
        return [_line(f, 1 + point * data.add(stretch)) for point in GAUSS]
    # What leads up to the next midpoint is the mean over half a step, which stands a quarter of the way in.
    ahead = lengths * (1 + stretch / 2) / (lengths + np.append(lengths[0], lengths[:-1]))
    return [f[0] + data.add(ahead) * (f[0] - guess[1]), f[0]]


def _line(at_gauss: list[Symbolic], point: Symbolic) -> Symbolic:
    """The straight line through two values at the Gauss points."""
    if isinstance(point, float) and point in GAUSS:
        return at_gauss[GAUSS.index(point)]
    return at_gauss[0] + (at_gauss[1] - at_gauss[0]) * ((point - GAUSS[0]) / (GAUSS[1] - GAUSS[0]))


def _sampling(graph: Graph, mesh: Mesh, body: Value) -> list[tuple[int, Indices]]:
    """The points at which to sample a value, and for each the steps. A step's start is new only if a control jumps."""
    every, last = np.arange(mesh.steps), len(POINTS) - 1
    if body.kind == Kind.DAILY:
        return [(last, np.flatnonzero(mesh.ends_day))]
    return [(0, every if ca.depends_on(body.sx, graph.inputs) else every[:1])] + [
        (k, every) for k in range(1, last + 1)
    ]


class _Ledger:
    """The part of the state that keeps what is counted by the day. It moves on only in a step that ends a day."""

    def __init__(self, graph: Graph, this_step: Symbolic, ends_day: Symbolic, at_end: tuple[Symbolic, ...]) -> None:
        self._graph = graph
        self.state, self.next_state, self.start = [], [], []
        today = this_step
        if not ends_day.is_one():
            self.state.append(ca.SX.sym("earlier_today", this_step.numel()))
            self.start.append(np.zeros(this_step.numel()))
            today = this_step + self.state[0]
            self.next_state.append((1 - ends_day) * today)
        histories = [ca.SX.sym("history", memory.days) for memory in graph.past]
        self._arguments = (
            *at_end,
            today,
            column([ca.sum1(history) if history.numel() else 0 for history in histories]),
        )
        for memory, history, earlier in zip(graph.past, histories, graph.history, strict=True):
            if memory.days:
                shifted = column([self.value(memory.body.sx), history])[: memory.days]
                self.state.append(history)
                self.start.append(earlier[::-1])
                self.next_state.append(ends_day * shifted + (1 - ends_day) * history)

    def value(self, body: Symbolic) -> Symbolic:
        return self._graph.at_days_end([body])(*self._arguments)
