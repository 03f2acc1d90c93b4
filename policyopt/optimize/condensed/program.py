"""The non-linear program that is left once the states are eliminated, compiled, with its exact gradient."""

import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import casadi as ca
import numpy as np

from policyopt.codegen.jit import LANES, Kernel, in_every_lane, lane_array
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.step import build_step
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.graph import Graph, column, symbols
from policyopt.simulation.lagrangian import Multiplier, Multipliers


@dataclass(frozen=True)
class Scales:
    """Typical sizes, from a simulated run."""

    constraints: dict[str, float]
    reductions: Array


class Program:
    """Minimise the objective over x, subject to `excess <= 0`, for `LANES` points at a time.

    x is the decisions, each in [0, 1], and then a ceiling for each `peak()` that matters. A path constraint has a row
    of `excess` for each sample, and so does each ceiling. Rows are scaled so that 0.01 is 1% over the bound.
    """

    def __init__(self, graph: Graph, controls: Controls, mesh: Mesh, scales: Scales, tuned: bool = True) -> None:
        on_totals = [rule for rule in graph.constraints if rule.kind == Kind.TOTAL]
        on_paths = [rule for rule in graph.constraints if rule.kind != Kind.TOTAL]
        totals = column([graph.objective, *(rule.excess / scales.constraints[rule.name] for rule in on_totals)])
        sized = [
            pair
            for pair in zip(graph.reductions, scales.reductions, strict=True)
            if ca.depends_on(totals, pair[0].symbol)
        ]
        integrals, finals, peaks = (
            [item for item, _ in sized if item.how == how] for how in ("integral", "final", "peak")
        )
        peak_sizes = [abs(size) or 1.0 for item, size in sized if item.how == "peak"]
        watched = [Value(rule.excess / scales.constraints[rule.name], rule.kind) for rule in on_paths]
        watched += [Value(item.body.sx / size, item.body.kind) for item, size in zip(peaks, peak_sizes, strict=True)]
        step = build_step(graph, controls, mesh, [item.body for item in integrals], watched + [i.body for i in finals])

        self.decisions, self.size, self.steps = controls.size, controls.size + len(peaks), mesh.steps
        self.lower = np.append(np.zeros(controls.size), np.full(len(peaks), -np.inf))
        self.upper = np.append(np.ones(controls.size), np.full(len(peaks), np.inf))
        self.rounds_corners = bool(step.function.nnz_in(3) and _uses(step.function, 3)) or bool(
            ca.depends_on(totals, graph.softness)
        )
        places = [samples.steps * step.function.nnz_out(1) + samples.outputs for samples in step.watched]
        lengths = [rule.quantity.numel() for rule in on_totals] + [len(rows) for rows in places[: len(watched)]]
        rows = [
            slice(end - length, end)
            for end, length in zip(np.cumsum(lengths, dtype=int).tolist(), lengths, strict=True)
        ]
        self.rows = sum(lengths)
        self.rows_of = {rule.name: part for rule, part in zip([*on_totals, *on_paths], rows, strict=False)}
        self.row_weights = np.concatenate([np.empty(0), *(np.full(length, min(1, 10 / length)) for length in lengths)])
        """Makes a path count about as much as a total does, however finely it is sampled."""
        most_decisions = max(channel.shape.size for channel in controls.channels)
        self.row_stride = min(max(round(mesh.steps / most_decisions / 2.5), 1), 8)
        """A path cannot turn much faster than the controls, so every so-many rows show its outline."""
        self._ceilings = rows[len(self.rows_of) :]
        self._samples = np.concatenate([np.empty(0, dtype=int), *places[: len(watched)]])
        self._finals = np.array([found[-1] for found in places[len(watched) :]], dtype=int)
        self._integrals = len(integrals)
        names: list[str | int] = [*self.rows_of, *(graph.reductions.index(item) for item in peaks)]
        sizes = [*(scales.constraints[name] for name in self.rows_of), *peak_sizes]
        self._meanings = list(zip(names, rows, sizes, [None] * len(on_totals) + step.watched, strict=False))

        ceilings = ca.SX.sym("ceilings", len(peaks))
        totals = ca.substitute(totals, symbols(peaks), ceilings * ca.DM(peak_sizes)) if peaks else totals
        gathered = column([symbols(integrals), symbols(finals), ceilings, graph.open])
        totals = ca.Function("totals", [gathered, graph.softness], [totals])
        self.longest_step = float(mesh.lengths.max())
        self.operations = mesh.steps * step.function.n_instructions()
        self._start, self._data, self._open = step.start, step.data, np.zeros(graph.open.numel())
        self._matrix, self._transposed = step.inputs.matrix, step.inputs.matrix.T
        self._sizes = {
            "knots": step.inputs.matrix.shape[1],
            "outputs": step.function.nnz_out(1),
            "gathered": gathered.numel(),
            "totals": totals.nnz_out(0),
        }
        self._knots, self._knots_back = _both_ways(step.inputs.knots)
        self._totals, self._totals_back = _both_ways(totals)
        self._step = Kernel(step.function, {2}, tuned)
        self._step_back = Kernel(_adjoint(step.function, 2), {2}, tuned, fed_back=(4, 6))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_work"}

    def at(self, open_values: Array) -> "Program":
        """The same code, for other values of the graph's open symbols."""
        program = copy.copy(self)
        program._open = open_values
        return program

    def evaluate(self, x: Array, softness: Array | float) -> tuple[Array, Array]:
        """The objective and the excess of each row, for x of shape (size, LANES)."""
        work, decisions = self._work, self.decisions
        work.z[0], work.softness[:] = x[:decisions], softness
        self._knots(work.z, work.knots)
        work.inputs[:] = (self._matrix @ work.knots[0]).reshape(work.inputs.shape)
        self._step(
            work.states[:-1], work.inputs, self._data, work.each_step, work.states[1:], work.outputs, work.residual
        )
        flat = work.outputs.reshape(-1, LANES)
        with np.errstate(all="ignore"):  # a policy under which the step blows up is for the caller to reject
            sums = np.einsum("so->o", work.outputs.reshape(self.steps, -1)).reshape(-1, LANES)[: self._integrals]
            work.gathered[0] = np.concatenate([sums, flat[self._finals], x[decisions:], in_every_lane(self._open)])
            self._totals(work.gathered, work.softness, work.totals)
            excess = np.concatenate([work.totals[0, 1:], flat[self._samples]])
            for rows, ceiling in zip(self._ceilings, x[decisions:], strict=True):
                excess[rows] -= ceiling
        return work.totals[0, 0].copy(), excess

    def gradient(self, objective_weight: Array | float, row_weights: Array) -> Array:
        """The gradient of that weighted sum of the objective and the rows, at the points last evaluated."""
        work, on_totals = self._work, self._sizes["totals"] - 1
        work.totals_bar[0, 0], work.totals_bar[0, 1:] = objective_weight, row_weights[:on_totals]
        self._totals_back(work.gathered, work.softness, work.totals_bar, work.gathered_bar)
        ends = accumulate([0, self._integrals, len(self._finals), len(self._ceilings)])
        sums, finals, ceilings = (work.gathered_bar[0, first:last] for first, last in pairwise(ends))
        work.outputs_bar[:, : self._integrals] = sums
        flat = work.outputs_bar.reshape(-1, LANES)
        flat[self._finals], flat[self._samples] = finals, row_weights[on_totals:]
        last = self.steps - 1
        if not work.totals_bar.any():  # samples of paths alone: nothing after the latest of them matters
            last = int(self._samples[row_weights[on_totals:].any(axis=1)].max(initial=0)) // work.outputs.shape[1]
            work.inputs_bar[last + 1 :] = 0
        back, work.states_bar[0] = slice(last, None, -1), 0
        later, earlier = work.states_bar_each_step
        self._step_back(
            *(work.states[back], work.inputs[back], self._data[back], work.each_step[back]),
            *(later[back], work.outputs_bar[back], earlier[back], work.inputs_bar[back]),
        )
        work.knots_bar[0] = self._transposed @ work.inputs_bar.reshape(-1, LANES)
        self._knots_back(work.z, work.knots_bar, work.z_bar)
        pressing = np.array([row_weights[rows].sum(axis=0) for rows in self._ceilings]).reshape(-1, LANES)
        return np.concatenate([work.z_bar[0], ceilings - pressing])

    def jacobian(self, rows: Indices) -> Array:
        """The gradients of these rows, at a point that was last evaluated in every lane."""
        jacobian = np.empty((len(rows), self.size))
        for first in range(0, len(rows), LANES):
            batch = rows[first : first + LANES]
            weights = np.zeros((self.rows, LANES))
            weights[batch, np.arange(len(batch))] = 1
            jacobian[first : first + LANES] = self.gradient(0.0, weights)[:, : len(batch)].T
        return jacobian

    def pressures(self, multipliers: Array) -> Multipliers:
        """The rows' multipliers, in the problem's own terms."""
        return {
            name: Multiplier(multipliers[rows] / size)
            if at is None
            else Multiplier(multipliers[rows] / size, at.times, at.after, at.rows)
            for name, rows, size, at in self._meanings
        }

    def residual(self) -> Array:
        """The share by which the last sweep still moved the non-linear flows, at the points last evaluated."""
        correction, size = self._work.residual.sum(axis=0)
        return np.asarray(correction / np.where(size > 0, size, 1.0))

    def with_ceilings(self, z: Array) -> Array:
        """Complete decisions of shape (decisions, LANES) by setting each ceiling at its peak."""
        x = np.pad(z, ((0, self.size - self.decisions), (0, 0)))
        if self._ceilings:
            excess = self.evaluate(x, 0.0)[1]
            x[self.decisions :] = [excess[rows].max(axis=0) for rows in self._ceilings]
        return x

    @cached_property
    def _work(self) -> "_Work":
        return _Work(
            self._start(self._open).full().ravel(),
            self.steps,
            self.decisions,
            self._matrix.shape[0] // self.steps,
            **self._sizes,
        )


def resembles(draft: Program, program: Program, z: Array) -> bool:
    """Whether both agree at most of these decisions: to 2% in the objective, and 10% of the rows' bound or size."""
    x = program.with_ceilings(z)
    (rough, rough_rows), (exact, rows) = draft.evaluate(x, 0.0), program.evaluate(x, 0.0)
    with np.errstate(all="ignore"):
        close = np.abs(rough_rows - rows).max(axis=0, initial=0) <= 0.1 * np.abs(rows).max(axis=0, initial=1)
        return bool((close & (np.abs(rough - exact) <= 0.02 * np.abs(exact))).mean() > 0.5)


class _Work:
    """The arrays that the kernels read and write. A `_bar` holds the adjoints of its namesake."""

    def __init__(
        self,
        start: Array,
        steps: int,
        decisions: int,
        inputs: int,
        knots: int,
        outputs: int,
        gathered: int,
        totals: int,
    ) -> None:
        def pair(*shape: int) -> tuple[Array, Array]:
            return lane_array(*shape), lane_array(*shape)

        self.z, self.z_bar = pair(1, decisions)
        self.knots, self.knots_bar = pair(1, knots)
        self.inputs, self.inputs_bar = pair(steps, inputs)
        self.states, self.states_bar = lane_array(steps + 1, len(start)), lane_array(2, len(start))
        self.states_bar_each_step = [np.broadcast_to(row, (steps, *row.shape)) for row in self.states_bar]
        self.outputs, self.outputs_bar = pair(steps, outputs)
        self.gathered, self.gathered_bar = pair(1, gathered)
        self.totals, self.totals_bar = pair(1, totals)
        self.residual, self.softness = lane_array(steps, 2), lane_array(1, 1)
        self.each_step = np.broadcast_to(self.softness, (steps, 1, LANES))
        self.states[0] = start[:, None]


def _both_ways(function: ca.Function) -> tuple[Kernel, Kernel]:
    return Kernel(function, tuned=False), Kernel(_adjoint(function, 1), tuned=False)


def _adjoint(function: ca.Function, count: int) -> ca.Function:
    """(the inputs, a weight for each of the first outputs) -> the weighted sum's gradient in as many first inputs."""
    arguments = function.sx_in()
    results = function.call(arguments)[:count]
    weights = [ca.SX.sym("weight", result.numel()) for result in results]
    gradients = ca.reverse(results, arguments[:count], [weights])[0]
    return ca.Function("adjoint", arguments + weights, [ca.densify(part) for part in gradients], {"cse": True})


def _uses(function: ca.Function, index: int) -> bool:
    arguments = function.sx_in()
    return bool(ca.depends_on(column(function.call(arguments)), arguments[index]))
