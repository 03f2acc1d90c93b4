"""Simulate many policies, or one policy under many parameters, with the compiled step."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from policyopt.codegen.jit import LANES
from policyopt.integrators.lanes import InLanes
from policyopt.integrators.mesh import RESIDUAL_TOLERANCE, SAME_TIME, Mesh, make_mesh, refine
from policyopt.integrators.rollout import Options, Rollout
from policyopt.integrators.step import Readout, Samples
from policyopt.integrators.variation import Variations
from policyopt.optimize.starts import random_start
from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.controls.channels import Controls
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.calls import REDUCTIONS
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph, symbols
from policyopt.problem.symbolic import column


@dataclass(frozen=True, eq=False)
class BatchResult:
    """What a batch found, with a row for each policy."""

    totals: Array
    excess: Array  # of each constraint, in its own units, where it is greatest
    residual: Array  # the share by which the last sweep still moved the flows
    curves: Array  # by policy, curve and time


class BatchSimulator:
    """`totals` are expressions in the graph's reductions. `curves` are read at `times`, each an edge of the mesh."""

    def __init__(
        self,
        graph: Graph,
        controls: Controls,
        mesh: Mesh,
        totals: Sequence[Symbolic],
        curves: Sequence[Quantity] = (),
        opened: Indices | None = None,
        times: Sequence[float] = (),
    ) -> None:
        """The graph must not be bound. The parameters at the `opened` places are given for each run."""
        options = Options() if opened is None else Options(opened=opened)
        on_paths = [rule for rule in graph.constraints if rule.kind != Kind.TOTAL]
        highest = {rule: ca.SX.sym("highest") for rule in on_paths}
        results = column([*totals, *(highest[r] if r in highest else ca.mmax(r.excess) for r in graph.constraints)])
        used = [item for item in graph.reductions if ca.depends_on(results, item.symbol)]
        integrals, finals, peaks, varied = ([item for item in used if item.how == how] for how in REDUCTIONS)
        self._variations = Variations.of(graph, controls, varied) if varied else None

        watched = [item.body for item in (*finals, *peaks)] + [Quantity(rule.excess, rule.kind) for rule in on_paths]
        readout = Readout([item.body for item in integrals], [*watched, *curves])
        rollout = self._rollout = Rollout(graph, controls, mesh, readout, options)

        places = [rollout.places(samples) for samples in rollout.sampled]
        self._finals = np.array([found[-1] for found in places[: len(finals)]], dtype=int)
        self._peaks = places[len(finals) : len(watched)]
        later = np.array(times) + SAME_TIME * mesh.edges[-1]
        rows = [rollout.places(samples)[_latest(samples, later)] for samples in rollout.sampled[len(watched) :]]
        self._curves = np.reshape(rows, (len(curves), len(times))).astype(int)

        before = dict(zip(graph.reductions, graph.initial.reductions, strict=True))
        margins = graph.initial.past.margins if graph.initial.past else {}
        broken = [-margins[rule.name].margin if rule.name in margins else -np.inf for rule in on_paths]
        self._sums_before = np.array([before[item] for item in integrals])[:, None]
        self._varied_before = np.array([before[item] for item in varied])[:, None]
        self._peaks_before = np.array([*(before[item] for item in peaks), *broken])[:, None]
        gathered = column([symbols([*varied, *integrals, *finals, *peaks]), *highest.values()])
        results = graph.parameters.bind([ca.substitute(results, graph.softness, 0)], options.opened)[0]
        self._totals = InLanes([gathered, graph.parameters.parted(options.opened)[0]], results)
        self._count = len(totals)
        self._width = results.numel()
        self.mesh = mesh
        self.steps = mesh.steps
        self.operations = rollout.operations

    def __call__(self, decisions: Array, opened: Array | None = None) -> BatchResult:
        """The result of each row of decisions, under the same row of the opened parameters."""
        count = len(decisions)
        totals = np.empty((count, self._width))
        residual = np.empty(count)
        curves = np.empty((count, *self._curves.shape))
        for first in range(0, count, LANES):
            lanes = np.minimum(first + np.arange(LANES), count - 1)
            values = None if opened is None else opened[lanes].T
            with np.errstate(all="ignore"):  # a policy under which the step blows up is for the caller to reject
                outputs = self._rollout.run(decisions[lanes].T, 0.0, values)
                highest = np.reshape([outputs[places].max(axis=0) for places in self._peaks], (-1, LANES))
                sums = self._rollout.sums() + self._sums_before
                gathered = np.concatenate([sums, outputs[self._finals], np.maximum(highest, self._peaks_before)])
            if self._variations:
                varied = self._variations(decisions[lanes].T, np.zeros((1, LANES))) + self._varied_before
                gathered = np.concatenate([varied, gathered])
            totals[lanes] = self._totals(gathered, np.empty((0, LANES)) if values is None else values).T
            residual[lanes] = self._rollout.residual()
            curves[lanes] = outputs[self._curves].transpose(2, 0, 1)
        return BatchResult(totals[:, : self._count], totals[:, self._count :], residual, curves)


def _latest(samples: Samples, times: Array) -> Indices:
    """The last sample by each time, or else the first. As in a trajectory, that is the value after any jump."""
    order = np.lexsort((samples.after, samples.times))
    return order[np.maximum(np.searchsorted(samples.times[order], times, side="right") - 1, 0)]


def policy_simulator(problem: Definition, totals: Sequence[Symbolic]) -> BatchSimulator:
    """A simulator of a problem's own policies, on a mesh that is fine enough for most of them."""
    z = probes(problem.controls, 0)
    return refine(
        make_mesh(problem, problem.controls),
        lambda mesh: BatchSimulator(problem.parametric, problem.controls, mesh, totals),
        lambda simulator: usual_residual(simulator(z).residual) <= RESIDUAL_TOLERANCE,
    ).built


def probes(controls: Controls, seed: int) -> Array:
    """No intervention and a few random policies, a row for each, on which to try a step."""
    random = np.random.default_rng(seed)
    return np.array([controls.at_rest(), *(random_start(controls, random) for _ in range(LANES - 1))])


def usual_residual(residuals: Array) -> float:
    """The residual of the `probes`. One of them may be a policy under which no step is short enough."""
    return float(max(residuals[0], np.sort(residuals)[LANES // 2]))
