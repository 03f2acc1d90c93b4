"""The rollout of a compiled step over a whole mesh: single shooting, with its discrete adjoint and its tangent.

Solving, simulating in batches and fitting all run on this. Another value of any number gives the same machine code.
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
from policyopt.integrators.inputs import StepInputs
from policyopt.integrators.lanes import InLanes
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.step import COEFFICIENTS, INPUTS, OPEN, STATE, TABLE, Readout, Samples, build_step
from policyopt.memory import check_memory
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.problem.graph import Graph

SHARED = (TABLE, COEFFICIENTS)


@dataclass(frozen=True, eq=False)
class Options:
    """What a rollout is compiled for."""

    integrator: Integrator | None = None  # by default, the most accurate for the graph
    opened: Indices = field(default_factory=lambda: np.empty(0, dtype=int))  # parameters that differ by lane
    adjoint: bool = False  # for gradients in the decisions
    tangent: bool = False  # for slopes in the opened parameters, in place of plain runs
    tuned: bool = True


class Rollout:
    """Runs `LANES` policies, or sets of parameters, at a time. Each array's last axis is the lane.

    The outputs of all the steps lie in one column, in which `places` finds a quantity's samples.
    """

    def __init__(self, graph: Graph, controls: Controls, mesh: Mesh, readout: Readout, options: Options) -> None:
        """The graph must not be bound."""
        self.integrator = options.integrator or integrators_for(graph)[0]
        self.mesh = mesh
        self.inputs = StepInputs(controls, mesh, self.integrator.sees_slopes)
        step = build_step(graph, controls, self.integrator, mesh, self.inputs, readout, options.opened)
        function = step.function
        self.sampled = step.sampled
        self.width = function.nnz_out(1)
        self.operations = mesh.steps * function.n_instructions()
        self.rounds_corners = any(0 in function.sparsity_jac(OPEN, result).get_col() for result in (0, 1))
        self._summed = len(readout.summed)
        self._table = step.table
        self._coefficients = step.coefficients
        self._sizes = function.nnz_in(STATE), function.nnz_in(OPEN)
        opened = graph.parameters.parted(options.opened)[0]
        change = ca.SX.sym("change", opened.numel())
        self._start = InLanes([opened], step.start)
        self._first = None if len(options.opened) else self._start(np.empty((0, LANES)))
        if options.tangent:
            self._start_change = InLanes([opened, change], ca.jtimes(step.start, opened, change))
            self._tangent = Kernel(function, Build(SHARED, options.tuned, Derivative((STATE, OPEN), 2, reverse=False)))
        else:
            self._forward = Kernel(function, Build(SHARED, options.tuned))
        if options.adjoint:
            derivative = Derivative((STATE, INPUTS), 2, reverse=True)
            self._backward = Kernel(function, Build(SHARED, options.tuned, derivative, fed_back=(5, 7)))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_work"}

    def with_controls(self, controls: Controls) -> "Rollout":
        """The same step for other shapes. The channels that have decisions must be the same."""
        other = copy.copy(self)
        other.inputs = StepInputs(controls, self.mesh, self.integrator.sees_slopes, self.inputs.columns)
        return other

    def places(self, samples: Samples) -> Indices:
        """Where these samples stand in the column of outputs."""
        return np.asarray(samples.steps * self.width + samples.outputs)

    def run(self, z: Array, softness: Array | float = 0.0, opened: Array | None = None) -> Array:
        """The column of outputs, under these decisions and values of the opened parameters. It is written over."""
        work = self._set(z, softness, opened)
        work.forward(self.mesh.steps)
        return work.outputs.reshape(-1, LANES)

    def run_with_slopes(self, opened: Array, direction: Array) -> tuple[Array, Array]:
        """The outputs where there are no decisions, and their slopes in a direction of the opened parameters."""
        work = self._set(np.empty((0, LANES)), 0.0, opened)
        work.lanes_change[0, 1:] = direction
        work.states_change[0] = self._start_change(opened, direction)
        work.tangent(self.mesh.steps)
        return work.outputs.reshape(-1, LANES), work.outputs_change.reshape(-1, LANES)

    def sums(self) -> Array:
        """Each summed quantity over the whole of the last run."""
        outputs = self._work.outputs
        return np.asarray(np.einsum("so->o", outputs.reshape(len(outputs), -1)).reshape(-1, LANES)[: self._summed])

    def residual(self) -> Array:
        """The share by which the last correction still moved the flows, in the last run. Infinite where it blew up."""
        with np.errstate(all="ignore"):
            correction, size = self._work.residual.sum(axis=0)
            return np.asarray(np.nan_to_num(correction / np.where(size > 0, size, 1.0), nan=np.inf))

    def gradient(self, on_sums: Array, places: Indices, on_samples: Array, stateless: bool = False) -> Array:
        """The gradient in the last run's decisions of a weighted total of the sums and of the samples at `places`.

        If all that has a weight is `stateless`, being made of the inputs alone, only its own steps are run.
        """
        work, steps = self._work, self.mesh.steps
        work.outputs_bar[:, : self._summed] = on_sums
        work.outputs_bar.reshape(-1, LANES)[places] = on_samples
        first = 0
        if not on_sums.any():  # nothing after the latest sample that has a weight matters
            weighted = places[np.flatnonzero(on_samples) // LANES] // self.width
            steps = int(weighted.max(initial=0)) + 1
            first = int(weighted.min(initial=steps - 1)) if stateless else 0
        work.inputs_bar[:first] = 0
        work.inputs_bar[steps:] = 0
        work.states_bar[0] = 0
        work.backward(steps - first, self.mesh.steps - steps)

        return self.inputs.gradient(work.z, work.inputs_bar, steps)

    def switching_function(self) -> dict[str, Array]:
        """For each channel with a path to choose, the last gradient's slope in its level, for each unit of time."""
        lines = {name: places for name, places in self.inputs.columns.items() if len(places) <= 2}
        return {
            name: self._work.inputs_bar[:, places[0]] / self.mesh.lengths[:, None] for name, places in lines.items()
        }

    def _set(self, z: Array, softness: Array | float, opened: Array | None) -> "_Work":
        work = self._work
        work.z = z.copy()
        work.lanes[0, 0] = softness
        if opened is None:
            work.states[0] = self._first
        else:
            work.lanes[0, 1:] = opened
            work.states[0] = self._start(opened)
        self.inputs.fill(work.z, work.inputs)
        return work

    @cached_property
    def _work(self) -> "_Work":
        return _Work(self)


class _Work:
    """The arrays that the kernels read and write. A `_bar` holds adjoints, and a `_change` holds tangents."""

    def __init__(self, rollout: Rollout) -> None:
        steps = rollout.mesh.steps
        states, lanes = rollout._sizes
        what = f"the compiled run, of {steps:,} steps and {states:,} states,"
        check_memory(steps * (states + rollout.width) * LANES, what, "lengthen solver.step, or shorten the horizon")

        def each_step(row: Array) -> Array:
            return np.broadcast_to(row, (steps, *row.shape))

        self.z = np.empty((0, LANES))
        self.states = lane_array(steps + 1, states)
        self.inputs = lane_array(steps, rollout.inputs.width)
        self.lanes = lane_array(1, lanes)
        self.outputs = lane_array(steps, rollout.width)
        self.residual = lane_array(steps, 2)
        given = [
            self.states[:-1],
            self.inputs,
            rollout._table,
            each_step(rollout._coefficients),
            each_step(self.lanes[0]),
        ]
        if hasattr(rollout, "_forward"):
            self.forward = rollout._forward.prepared(*given, self.states[1:], self.outputs, self.residual)
        if hasattr(rollout, "_tangent"):
            self.states_change = lane_array(steps + 1, states)
            self.lanes_change = lane_array(1, lanes)
            self.outputs_change = lane_array(steps, rollout.width)
            changes = (self.states_change[:-1], each_step(self.lanes_change[0]))
            results = (self.states[1:], self.outputs, self.states_change[1:], self.outputs_change)
            self.tangent = rollout._tangent.prepared(*given, *changes, *results)
        if hasattr(rollout, "_backward"):
            self.states_bar = lane_array(2, states)
            self.inputs_bar = lane_array(steps, rollout.inputs.width)
            self.outputs_bar = lane_array(steps, rollout.width)
            later, earlier = map(each_step, self.states_bar)
            arrays = [*given, later, self.outputs_bar, earlier, self.inputs_bar]
            self.backward = rollout._backward.prepared(*(array[::-1] for array in arrays))
