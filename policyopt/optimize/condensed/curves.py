"""The observed quantities at chosen times, compiled, with their exact slopes in the open parameters."""

import casadi as ca
import numpy as np

from policyopt.codegen.jit import LANES, Kernel, lane_array
from policyopt.integrators.mesh import make_mesh
from policyopt.integrators.step import build_step
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.channels import Controls
from policyopt.problem.graph import Graph


class Curves:
    """The graph must be an open one, and the controls must have nothing to choose."""

    def __init__(self, graph: Graph, controls: Controls, longest: float, times: list[Array]) -> None:
        mesh = make_mesh(graph, controls, longest, np.concatenate(times).tolist())
        step = build_step(graph, controls, mesh, [], graph.observed)
        state, inputs, data, softness = step.function.sx_in()
        self._step = Kernel(_forward(state, step.function(state, inputs, data, 0 * softness)[:2], data), {2})
        self._start = Kernel(_forward(graph.open, [step.start(graph.open)]))
        self._data, self._sizes = step.data, (graph.open.numel(), state.numel(), step.function.nnz_out(1))
        self.steps, self.operations = mesh.steps, mesh.steps * step.function.n_instructions()
        places = []
        for samples, wanted in zip(step.watched, times, strict=True):
            usable = np.flatnonzero(~samples.after | (samples.times == 0))
            usable = usable[np.argsort(samples.times[usable])]
            known = samples.times[usable]
            nearest = usable[np.searchsorted((known[1:] + known[:-1]) / 2, wanted)]
            places.append(samples.steps[nearest] * self._sizes[2] + samples.outputs[nearest])
        self._places = np.concatenate(places)

    def __call__(self, values: Array, directions: Array) -> tuple[Array, Array]:
        """For each column of values of the open symbols: all the series in one column, and their slopes that way."""
        symbols, states, outputs = self._sizes
        given = [lane_array(1, symbols) for _ in range(2)]
        state, change = (lane_array(self.steps + 1, states) for _ in range(2))
        results = [lane_array(self.steps, outputs) for _ in range(2)]
        found = np.empty((2, len(self._places), values.shape[1]))
        for first in range(0, values.shape[1], LANES):
            lanes = np.minimum(first + np.arange(LANES), values.shape[1] - 1)
            given[0][0], given[1][0] = values[:, lanes], directions[:, lanes]
            self._start(*given, state[:1], change[:1])
            self._step(state[:-1], change[:-1], self._data, state[1:], results[0], change[1:], results[1])
            found[:, :, lanes] = [result.reshape(-1, LANES)[self._places] for result in results]
        return found[0], found[1]


def _forward(argument: Symbolic, results: list[Symbolic], *fixed: Symbolic) -> ca.Function:
    """(the argument, a change in it, what is fixed) -> (the results, the changes in them)."""
    change = ca.SX.sym("change", argument.numel())
    changes = ca.forward(list(results), [argument], [[change]])[0]
    return ca.Function("forward", [argument, change, *fixed], [*map(ca.densify, (*results, *changes))], {"cse": True})
