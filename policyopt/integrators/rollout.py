"""The rollout of a compiled step over a whole mesh: single shooting, with its discrete adjoint and its tangent.

The machine code holds no number of the problem, so changing one needs no new compilation.
"""

import copy
from dataclasses import dataclass, field
from functools import cached_property

import casadi as ca
import numpy as np

from policyopt.codegen.derivatives import Derivative
from policyopt.codegen.jit import LANES, Build, Kernel, lane_array
from policyopt.integrators import integrators_for
from policyopt.integrators.base import Integrator
from policyopt.integrators.inputs import Filled, known_line
from policyopt.integrators.lanes import InLanes
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.step import COEFFICIENTS, INPUTS, OPEN, STATE, TABLE, Readout, Samples, build_step
from policyopt.integrators.switching_function import SwitchingFunction
from policyopt.memory import check_memory
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Policy
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column

SHARED = (TABLE, COEFFICIENTS)
_ONES = np.ones((1, LANES))


@dataclass(frozen=True, eq=False)
class Options:
    """What a rollout is compiled for."""

    integrator: Integrator | None = None  # by default, the most accurate for the graph
    opened: Indices = field(default_factory=lambda: np.empty(0, dtype=int))  # parameters that differ by lane
    adjoint: bool = False  # for gradients in the decisions
    in_opened: bool = False  # those gradients are in the opened parameters instead, for an `Ensemble`
    tangent: bool = False  # for derivatives in the opened parameters, in place of plain runs
    tuned: bool = True  # it will be run often enough to repay compiling


@dataclass(frozen=True, eq=False)
class Tail:
    """A linear cost-to-go for the steps from `first` on: one run's outputs, and their Jacobian in the state there."""

    first: int
    state: Array
    outputs: Array  # a row for each step
    columns: Indices  # the outputs that depend on the state. All their change goes into the last step
    jacobian: Array


class Rollout:
    """A compiled step over a whole mesh, for `LANES` policies or sets of parameters. Each last axis is the lane.

    A lane's opened parameters are followed by the factors of each drift, in the order of the document's parameters.
    The steps before `first` follow a known policy, and are run again only when the parameters change. The steps of a
    `tail` are not run.
    """

    def __init__(self, graph: Graph, controls: Controls, mesh: Mesh, readout: Readout, options: Options) -> None:
        """The graph must not be bound."""
        self.integrator = options.integrator or integrators_for(graph, mesh.stiff)[0]
        self.mesh = mesh
        step = build_step(graph, controls, self.integrator, mesh, readout, options.opened)
        self.inputs = step.inputs
        function = step.function
        self.first = 0
        self.tail: Tail | None = None
        self.known = np.empty((0, self.inputs.width, 1))  # the inputs of the steps whose policy is known
        self.sampled = step.sampled
        self.width = function.nnz_out(1)
        self.operations = mesh.steps * function.n_instructions()
        self.has_smoothing = any(0 in function.sparsity_jac(OPEN, result).get_col() for result in (0, 1))
        self._summed = len(readout.summed)
        self.table = step.table
        self.coefficients = step.coefficients
        self.sizes = function.nnz_in(STATE), function.nnz_in(OPEN)
        opened = graph.parameters.parted(options.opened)[0]
        change = ca.SX.sym("change", opened.numel())
        start = column([step.start])
        weights = ca.SX.sym("weights", self.sizes[0])
        self.start_functions = (
            ca.Function("start", [opened], [start]),
            ca.Function("start_back", [opened, weights], [column([ca.jtimes(start, opened, weights, True)])]),
        )
        """The first state in terms of the opened parameters, and its reverse derivative."""
        self.constants = len(options.opened)  # of the opened parameters, before any factors
        self.sources = _sources(graph, mesh, self.constants)
        self._start = InLanes([opened], step.start)
        self._fixed_start = None if len(options.opened) else self._start(np.empty((0, LANES)))
        if options.tangent:
            self._start_change = InLanes([opened, change], ca.jtimes(step.start, opened, change))
            self._tangent = Kernel(function, Build(SHARED, options.tuned, Derivative((STATE, OPEN), 2, reverse=False)))
        else:
            self.forward = Kernel(function, Build(SHARED, options.tuned))
        if options.adjoint:
            derivative = Derivative((STATE, OPEN if options.in_opened else INPUTS), 2, reverse=True)
            # Argument 5 is the adjoint of the next state, and result 7 that of this one.
            self.backward = Kernel(function, Build(SHARED, options.tuned, derivative, fed_back=(5, 7)))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_work"}

    def with_controls(self, controls: Controls) -> "Rollout":
        """The same step for other shapes. The channels that have decisions must be the same."""
        other = copy.copy(self)
        other.inputs = self.inputs.for_other(controls)
        return other

    def after(self, past: Policy, rest: Controls) -> "Rollout":
        """The rollout that follows a `past` policy, and then takes the decisions of the `rest`."""
        other = self.with_controls(rest)
        other.first = self.mesh.step_at(rest.begin)
        other.known = self._inputs_of(past)[: other.first]
        return other

    def following(self, policy: Policy) -> "Rollout":
        """The rollout of one policy, which takes no decisions."""
        other = copy.copy(self)
        other.first = 0
        other.known = self._inputs_of(policy)
        return other

    def with_tail(self, tail: Tail) -> "Rollout":
        """The rollout that ends where a tail begins."""
        other = copy.copy(self)
        other.tail = tail
        return other

    @property
    def last(self) -> int:
        """The step before which a run ends."""
        return self.tail.first if self.tail else self.mesh.steps

    def places(self, samples: Samples) -> Indices:
        """Where these samples stand in a trace's `outputs`."""
        return np.asarray(samples.steps * self.width + samples.outputs)

    def run(self, z: Array, smoothing: Array, opened: Array, steps: int | None = None) -> "Trace":
        """The run under these decisions and opened parameters, through all the steps or the first so many."""
        return Trace(self, z.copy(), smoothing, opened, self.last if steps is None else steps)

    def run_with_tangents(self, opened: Array, direction: Array) -> tuple[Array, Array]:
        """The outputs where there are no decisions, and their derivatives in a direction of the opened parameters."""
        work = self._work
        self._fill(np.empty((0, LANES)), np.zeros(LANES), opened)
        work.lanes_change[0, 1:] = direction
        work.states_change[0] = self._start_change(opened, direction)
        work.tangent(self.mesh.steps)
        return work.outputs.reshape(-1, LANES), work.outputs_change.reshape(-1, LANES)

    def _inputs_of(self, policy: Policy) -> Array:
        inputs = np.zeros((self.mesh.steps, self.inputs.width, 1))
        for name, places in self.inputs.columns.items():
            for place, line in zip(places, known_line(policy.path(name), self.mesh), strict=False):
                inputs[:, place, 0] = line
        return inputs

    def _fill(self, z: Array, smoothing: Array, opened: Array) -> None:
        work = self._work
        work.lanes[:, 0] = smoothing
        work.lanes[:, 1:] = np.concatenate([opened, _ONES])[self.sources]
        work.states[0] = self._start(opened[: self.constants]) if self._fixed_start is None else self._fixed_start
        if len(self.known) < self.mesh.steps:
            work.filled = self.inputs.fill(z, smoothing, work.inputs[: self.last], work.filled)
        work.inputs[: len(self.known)] = self.known

    def _run(self, z: Array, smoothing: Array, opened: Array, steps: int) -> None:
        work = self._work
        self._fill(z, smoothing, opened)
        if self.first and not np.array_equal(opened, work.past_of):
            work.lanes[:, 0] = 0.0  # the past is not smoothed
            work.forward(self.first)
            work.lanes[:, 0] = smoothing
            work.past_of = opened.copy()
        work.forward(steps - self.first, self.first)
        if tail := self.tail:
            change = np.einsum("cs,sl->cl", tail.jacobian, work.states[tail.first] - tail.state[:, None])
            work.outputs[-1, tail.columns] = tail.outputs[-1, tail.columns, None] + change

    @cached_property
    def _work(self) -> "_Work":
        return _Work(self)


def repeated(row: Array, steps: int) -> Array:
    """A view that gives a kernel the same row in every step."""
    return np.broadcast_to(row, (steps, *row.shape))


def _sources(graph: Graph, mesh: Mesh, constants: int) -> Indices:
    """Which of the opened parameters each step takes, where -1 stands for a factor of 1. With no drift, one row."""
    if not (constants and graph.drifts):
        return np.arange(constants)[None]
    columns = [np.full(mesh.steps, place) for place in range(constants)]
    first = constants
    for place in graph.drifts.values():
        times = np.unique(graph.tables[place][0])[1:]
        taken = np.searchsorted(times, mesh.at(0.5))
        columns.append(np.where(taken > 0, first + taken - 1, -1))
        first += len(times)
    return np.column_stack(columns)


class Trace:
    """One run of a rollout, which can give its own adjoint.

    All the traces of a rollout share its arrays. One that a later run has written over is run again when it is needed.
    """

    def __init__(self, rollout: Rollout, z: Array, smoothing: Array, opened: Array, steps: int) -> None:
        self._rollout = rollout
        self._arguments = z, smoothing, opened, steps
        self._reached = 0  # by the latest adjoint
        work = self._current()
        by_output = np.einsum("so->o", work.outputs.reshape(len(work.outputs), -1)).reshape(-1, LANES)
        self.sums: Array = by_output[: rollout._summed]
        """Each summed quantity over the whole run."""
        correction, size = work.residual[:steps].sum(axis=0)
        self.residual: Array = np.nan_to_num(correction / np.where(size > 0, size, 1.0), nan=np.inf)
        """The relative residual of the step's implicit equations. It is infinite where the run blew up."""

    @property
    def outputs(self) -> Array:
        """The outputs of all the steps, in one column. The next run writes over it."""
        return self._current().outputs.reshape(-1, LANES)

    def gradient(self, on_sums: Array, places: Indices, on_samples: Array, stateless: bool = False) -> Array:
        """The gradient in the decisions of a weighted total of the first few sums and of the samples at `places`.

        `stateless` says that every weighted sample depends on the inputs alone. Only their own steps are then run.
        """
        rollout = self._rollout
        work = self._current()
        first, last = rollout.first, rollout.last
        work.outputs_bar[:, : len(on_sums)] = on_sums
        work.outputs_bar.reshape(-1, LANES)[places] = on_samples
        if not on_sums.any():  # nothing after the latest sample that has a weight matters
            weighted = places[np.flatnonzero(on_samples) // LANES] // rollout.width
            last = min(int(weighted.max(initial=first)) + 1, last)
            first = max(int(weighted.min(initial=last - 1)), first) if stateless else first
        work.inputs_bar[:first] = 0
        work.states_bar[0] = 0
        if tail := rollout.tail:
            work.states_bar[0] = np.einsum("cs,cl->sl", tail.jacobian, work.outputs_bar[-1, tail.columns])
        work.backward(last - first, rollout.mesh.steps - last)
        self._reached = last
        assert work.filled is not None
        return rollout.inputs.gradient(work.filled, work.inputs_bar[: rollout.last], last)

    def switching_function(self, on_sums: Array, places: Indices, on_samples: Array) -> SwitchingFunction:
        """The gradient of the same total in each chosen channel's level, by step, for the first lane."""
        self.gradient(on_sums, places, on_samples)
        rollout, inputs = self._rollout, self._rollout.inputs
        bar = self._current().inputs_bar[:, :, 0] / rollout.mesh.lengths[:, None]
        bar[self._reached :] = 0
        return SwitchingFunction(
            rollout.mesh.edges,
            derivatives={name: bar[:, own[0]] for name, own in inputs.columns.items() if len(own) <= 2},
            functions=inputs.functions,
            in_functions=bar[:, [own[0] for own in inputs.of_functions]],
            beside_functions={name: bar[:, own[0]] for name, own in inputs.within.items()},
        )

    def levels(self, column: str) -> Array:
        """A channel's level in each step, ignoring any jump within the step."""
        return self._current().inputs[:, self._rollout.inputs.columns[column][0]]

    def tail(self, first: int, finals: Indices) -> Tail:
        """The cost-to-go from step `first`, for the sums and for the last step's outputs `finals`.

        All the lanes must hold the same run.
        """
        rollout = self._rollout
        work = self._current()
        columns = np.append(np.arange(rollout._summed), finals)
        steps = rollout.mesh.steps - first
        gradients = []
        for batch in np.split(columns, np.arange(LANES, len(columns), LANES)):
            work.outputs_bar[:] = 0
            for lane, place in enumerate(batch):
                weighted = slice(None) if place < rollout._summed else -1
                work.outputs_bar[weighted, place, lane] = 1
            work.states_bar[0] = 0
            work.backward(steps)
            gradients += list(work.states_bar[rollout.backward.fed_back_to(steps), :, : len(batch)].T.copy())
        work.outputs_bar[:] = 0
        state, outputs = work.states[first, :, 0].copy(), work.outputs[first:, :, 0].copy()
        return Tail(first, state, outputs, columns, np.reshape(gradients, (len(columns), len(state))))

    def _current(self) -> "_Work":
        work = self._rollout._work
        if work.holds is not self._arguments:
            self._rollout._run(*self._arguments)
            work.holds = self._arguments
        return work


class _Work:
    """The arrays that the kernels read and write. A `_bar` holds adjoints, and a `_change` holds tangents."""

    def __init__(self, rollout: Rollout) -> None:
        steps = rollout.mesh.steps
        states, lanes = rollout.sizes
        what = f"the compiled run, of {steps:,} steps and {states:,} states,"
        check_memory(steps * (states + rollout.width) * LANES, what, "lengthen solver.step, or shorten the horizon")

        self.holds: object = None  # the arguments of the run that is in the arrays
        self.filled: Filled | None = None
        self.past_of = np.empty(0)  # the opened parameters of the known steps that are in them
        self.states = lane_array(steps + 1, states)
        self.inputs = lane_array(steps, rollout.inputs.width)
        self.lanes = lane_array(len(rollout.sources), lanes)
        self.outputs = lane_array(steps, rollout.width)
        if rollout.tail:
            self.outputs[rollout.last :] = rollout.tail.outputs[:, :, None]
        self.residual = lane_array(steps, 2)
        given = [
            self.states[:-1],
            self.inputs,
            rollout.table,
            repeated(rollout.coefficients, steps),
            np.broadcast_to(self.lanes, (steps, lanes, LANES)),
        ]
        if hasattr(rollout, "forward"):
            self.forward = rollout.forward.prepared(*given, self.states[1:], self.outputs, self.residual)
        if hasattr(rollout, "_tangent"):
            self.states_change = lane_array(steps + 1, states)
            self.lanes_change = lane_array(1, lanes)
            self.outputs_change = lane_array(steps, rollout.width)
            changes = (self.states_change[:-1], repeated(self.lanes_change[0], steps))
            results = (self.states[1:], self.outputs, self.states_change[1:], self.outputs_change)
            self.tangent = rollout._tangent.prepared(*given, *changes, *results)
        if hasattr(rollout, "backward"):
            self.states_bar = lane_array(2, states)
            self.inputs_bar = lane_array(steps, rollout.inputs.width)
            self.outputs_bar = lane_array(steps, rollout.width)
            later, earlier = (repeated(row, steps) for row in self.states_bar)
            arrays = [*given, later, self.outputs_bar, earlier, self.inputs_bar]
            self.backward = rollout.backward.prepared(*(array[::-1] for array in arrays))
