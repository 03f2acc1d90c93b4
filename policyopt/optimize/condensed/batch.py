"""Price many policies, or one policy under many parameters, with the compiled step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from policyopt.codegen.jit import LANES, Kernel, lane_array
from policyopt.integrators.mesh import MAX_STEPS, Mesh, first_step, make_mesh
from policyopt.integrators.step import build_step
from policyopt.optimize.starts import at_rest, random_start
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.channels import Controls
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.graph import Graph, column, symbols

RESIDUAL_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class BatchResult:
    """A row for each policy."""

    totals: Array
    excess: Array  # of each constraint, in its own units, where it is greatest
    residual: Array  # the share by which the last sweep still moved the flows
    curves: Array  # by policy, curve and time


class BatchSimulator:
    """`totals` are expressions in the graph's reductions. `curves` are read at the ends of steps, which are `times`."""

    def __init__(
        self, graph: Graph, controls: Controls, mesh: Mesh, totals: Sequence[Symbolic], curves: Sequence[Value] = ()
    ) -> None:
        on_paths = [rule for rule in graph.constraints if rule.kind != Kind.TOTAL]
        highest = {rule: ca.SX.sym("highest") for rule in on_paths}
        results = column([*totals, *(highest[r] if r in highest else ca.mmax(r.excess) for r in graph.constraints)])
        used = [item for item in graph.reductions if ca.depends_on(results, item.symbol)]
        integrals, finals, peaks = ([item for item in used if item.how == how] for how in ("integral", "final", "peak"))
        watched = [item.body for item in (*finals, *peaks)] + [Value(ca.mmax(r.excess), r.kind) for r in on_paths]
        step = build_step(graph, controls, mesh, [item.body for item in integrals], [*watched, *curves])
        places = [samples.steps * step.function.nnz_out(1) + samples.outputs for samples in step.watched]
        self._finals = np.array([found[-1] for found in places[: len(finals)]], dtype=int)
        self._peaks, self._integrals, self._count = places[len(finals) : len(watched)], len(integrals), len(totals)
        by_day = any(curve.kind == Kind.DAILY for curve in curves)
        ends = np.flatnonzero(mesh.ends_day) if by_day else np.arange(mesh.steps)
        self.times = mesh.edges[ends + 1]
        rows = [ends * step.function.nnz_out(1) + samples.outputs[-1] for samples in step.watched[len(watched) :]]
        self._curves = np.reshape(rows, (len(curves), len(ends))).astype(int)

        gathered = column([symbols([*integrals, *finals, *peaks]), *highest.values(), graph.open])
        self._totals = Kernel(ca.Function("totals", [gathered], [ca.substitute(results, graph.softness, 0)]))
        state, inputs, data, softness = step.function.sx_in()
        exact = ca.Function("step", [state, inputs, data], list(step.function(state, inputs, data, 0 * softness)))
        self._knots, self._start, self._step = Kernel(step.inputs.knots), Kernel(step.start), Kernel(exact, {2})
        self._data, self._matrix = step.data, step.inputs.matrix
        self._sizes = state.numel(), inputs.numel(), exact.nnz_out(1), gathered.numel(), results.numel()
        self.steps, self.longest_step = mesh.steps, float(mesh.lengths.max())
        self.operations = mesh.steps * exact.n_instructions()

    def __call__(self, decisions: Array, open_values: Array | None = None) -> BatchResult:
        """Both have a row for each policy."""
        count, (states, inputs, outputs, gathered, results) = len(decisions), self._sizes
        values = np.empty((count, 0)) if open_values is None else open_values
        z, opened, knots, sums, ends = (
            lane_array(1, size)
            for size in (decisions.shape[1], values.shape[1], self._matrix.shape[1], gathered, results)
        )
        state, given = lane_array(self.steps + 1, states), lane_array(self.steps, inputs)
        found, sweeps = lane_array(self.steps, outputs), lane_array(self.steps, 2)
        totals, residual, curves = np.empty((count, results)), np.empty(count), np.empty((count, *self._curves.shape))
        for first in range(0, count, LANES):
            lanes, flat = np.minimum(first + np.arange(LANES), count - 1), found.reshape(-1, LANES)
            z[0], opened[0] = decisions[lanes].T, values[lanes].T
            self._knots(z, knots)
            self._start(opened, state[:1])
            given[:] = (self._matrix @ knots[0]).reshape(given.shape)
            self._step(state[:-1], given, self._data, state[1:], found, sweeps)
            with np.errstate(all="ignore"):  # a policy under which the step blows up is for the caller to reject
                highest = np.reshape([flat[places].max(axis=0) for places in self._peaks], (-1, LANES))
                sums[0] = np.concatenate(
                    [found[:, : self._integrals].sum(axis=0), flat[self._finals], highest, opened[0]]
                )
                correction, size = sweeps.sum(axis=0)
                residual[lanes] = np.nan_to_num(correction / np.where(size > 0, size, 1.0), nan=np.inf)
            self._totals(sums, ends)
            totals[lanes], curves[lanes] = ends[0].T, flat[self._curves].transpose(2, 0, 1)
        return BatchResult(totals[:, : self._count], totals[:, self._count :], residual, curves)


def policy_simulator(problem: Definition, totals: Sequence[Symbolic]) -> BatchSimulator:
    z = probes(problem.controls, 0)
    return accurate_simulator(
        problem,
        problem.controls,
        lambda mesh: BatchSimulator(problem.graph, problem.controls, mesh, totals),
        lambda simulator: usual_residual(simulator(z).residual),
    )


def probes(controls: Controls, seed: int) -> Array:
    """No intervention and a few random policies, a row for each, on which to try a step."""
    random = np.random.default_rng(seed)
    return np.array([at_rest(controls), *(random_start(controls, random) for _ in range(LANES - 1))])


def usual_residual(residuals: Array) -> float:
    """Of the `probes`. One policy may be one under which no step is short enough."""
    residuals = np.nan_to_num(residuals, nan=np.inf)
    return float(max(residuals[0], np.sort(residuals)[LANES // 2]))


def accurate_simulator(
    problem: Definition,
    controls: Controls,
    make: Callable[[Mesh], BatchSimulator],
    error: Callable[[BatchSimulator], float],
) -> BatchSimulator:
    """Halve the step until that error is within the tolerance of a residual, or no shorter step can be taken."""
    step = first_step(problem)
    while True:
        simulator = make(make_mesh(problem.graph, controls, step))
        if problem.graph.daily_scheme or 2 * simulator.steps > MAX_STEPS or error(simulator) <= RESIDUAL_TOLERANCE:
            return simulator
        step = simulator.longest_step / 2
