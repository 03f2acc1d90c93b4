"""The non-linear program of single shooting, which is left once the states are eliminated, with its exact gradient."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import casadi as ca
import numpy as np

from policyopt.codegen.jit import LANES, in_every_lane
from policyopt.integrators.lanes import InLanes
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.rollout import Options, Rollout
from policyopt.integrators.step import Readout, Samples
from policyopt.optimize.candidate import ControlSlopes
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph, symbols
from policyopt.problem.symbolic import column
from policyopt.simulation.lagrangian import Multiplier, Multipliers, sampled_values
from policyopt.simulation.run import Run


@dataclass(frozen=True)
class Scales:
    """Typical sizes, from a simulated run."""

    constraints: dict[str, float]
    reductions: Array


class Program(Protocol):
    """Minimise the objective over x, subject to `excess <= 0`, for `LANES` points at a time.

    x is the decisions, each in [0, 1], and then a ceiling for each `peak()` that matters. A path constraint has a row
    of `excess` for each sample, and so does each ceiling. Rows are scaled so that 0.01 is 1% over the bound.
    """

    controls: Controls
    mesh: Mesh
    size: int
    rows: int
    lower: Array
    upper: Array
    row_weights: Array  # make a path count about as much as a total does, however finely it is sampled
    operations: int  # of the step, in one evaluation
    rounds_corners: bool

    def evaluate(self, x: Array, softness: Array | float) -> tuple[Array, Array]:
        """The objective and the excess of each row, for x of shape (size, LANES)."""

    def gradient(self, objective_weight: Array | float, row_weights: Array) -> Array:
        """The gradient of that weighted sum of the objective and the rows, at the points last evaluated."""

    def jacobian(self, rows: Indices) -> Array:
        """The gradients of these rows, at a point that was last evaluated in every lane."""

    def control_slopes(self) -> ControlSlopes:
        """The switching function of the last gradient, in its first lane."""

    def multipliers(self, weights: Array) -> Multipliers:
        """The rows' multipliers, in the problem's own terms."""

    def residual(self) -> Array:
        """The share by which the step's own equations are unmet, at the points last evaluated."""

    def with_ceilings(self, z: Array) -> Array:
        """Decisions of shape (decisions, LANES), completed by setting each ceiling at its peak."""

    def with_controls(self, controls: Controls) -> "Program":
        """The same compiled program, for other shapes of the channels that have decisions."""

    def corrected(self, x: Array, runs: Iterable[Run]) -> "Program":
        """The program with its constraints shifted to equal the simulator's, at the point of these runs."""


@dataclass(frozen=True, eq=False)
class _Rows:
    """The rows of one constraint, by its name, or of one peak, by its place among the reductions."""

    name: str | int
    rows: slice
    size: float
    samples: Samples | None = None


class ShootingProgram:
    """The `Program` of one problem."""

    def __init__(self, graph: Graph, controls: Controls, mesh: Mesh, scales: Scales, options: Options) -> None:
        """The graph must not be bound."""
        on_totals = [rule for rule in graph.constraints if rule.kind == Kind.TOTAL]
        on_paths = [rule for rule in graph.constraints if rule.kind != Kind.TOTAL]
        totals = column([graph.objective, *(rule.excess / scales.constraints[rule.name] for rule in on_totals)])
        used = [k for k, item in enumerate(graph.reductions) if ca.depends_on(totals, item.symbol)]
        integrals, finals, peaks = (
            [k for k in used if graph.reductions[k].how == how] for how in ("integral", "final", "peak")
        )
        bodies = [item.body for item in graph.reductions]
        sampled = [*(Quantity(rule.excess, rule.kind) for rule in on_paths), *(bodies[k] for k in (*peaks, *finals))]
        readout = Readout([bodies[k] for k in integrals], sampled)
        rollout = self._rollout = Rollout(graph, controls, mesh, readout, replace(options, adjoint=True))

        self._groups: list[_Rows] = []
        self.rows = 0
        for rule in on_totals:
            self._add_rows(rule.name, rule.excess.numel(), scales.constraints[rule.name])
        self._on_totals = self.rows
        for rule, samples in zip(on_paths, rollout.sampled, strict=False):
            if not ca.depends_on(rule.excess, graph.inputs):  # no decision can change it at the start
                samples = Samples(*(part[samples.times > mesh.edges[0]] for part in vars(samples).values()))
            self._add_rows(rule.name, len(samples.steps), scales.constraints[rule.name], samples)
        for k, samples in zip(peaks, rollout.sampled[len(on_paths) :], strict=False):
            self._add_rows(k, len(samples.steps), abs(scales.reductions[k]) or 1.0, samples)
        self._ceilings = self._groups[len(graph.constraints) :]
        paths = [rollout.places(group.samples) for group in self._groups if group.samples is not None]
        last = [rollout.places(samples)[-1:] for samples in rollout.sampled[len(on_paths) + len(peaks) :]]
        self._places = np.concatenate([np.empty(0, dtype=int), *paths, *last])
        counts = [group.rows.stop - group.rows.start for group in self._groups]
        self._scales = np.repeat([1 / group.size for group in self._groups], counts)[self._on_totals :, None]
        self.row_weights = np.repeat([min(1.0, 10 / count) for count in counts], counts)
        self._shift = np.zeros((self.rows, 1))

        peak_sizes = np.array([group.size for group in self._ceilings])
        self._least_ceilings = graph.initial.reductions[peaks] / peak_sizes
        self._integrals = len(integrals)
        # The totals are a function of these, which stand for the reductions once they are scaled and shifted.
        gathered = ca.SX.sym("gathered", len(used))
        factors = np.append(np.ones(len(integrals) + len(finals)), peak_sizes)
        before = np.append(graph.initial.reductions[integrals], np.zeros(len(finals) + len(peaks)))
        own = symbols([graph.reductions[k] for k in (*integrals, *finals, *peaks)])
        totals = ca.substitute(graph.parameters.bind([totals])[0], own, gathered * ca.DM(factors) + ca.DM(before))
        weights = ca.SX.sym("weights", totals.numel())
        self._totals = InLanes([gathered, graph.softness], totals)
        self._totals_back = InLanes([gathered, graph.softness, weights], ca.gradient(ca.dot(weights, totals), gathered))
        self._last = (np.zeros((len(used), LANES)), np.zeros((1, LANES)))
        self.mesh = mesh
        self.operations = rollout.operations
        self.rounds_corners = rollout.rounds_corners or bool(ca.depends_on(totals, graph.softness))
        self._choose(controls)

    def _add_rows(self, name: str | int, count: int, size: float, samples: Samples | None = None) -> None:
        self._groups.append(_Rows(name, slice(self.rows, self.rows + count), size, samples))
        self.rows += count

    def _choose(self, controls: Controls) -> None:
        self.controls = controls
        self._decisions = controls.size
        self.size = controls.size + len(self._ceilings)
        self.lower = np.append(np.zeros(controls.size), self._least_ceilings)
        self.upper = np.append(np.ones(controls.size), np.full(len(self._ceilings), np.inf))

    @property
    def constraint_rows(self) -> Flags:
        """Which rows belong to constraints, and not to ceilings."""
        return np.arange(self.rows) < min((group.rows.start for group in self._ceilings), default=self.rows)

    def with_controls(self, controls: Controls) -> "ShootingProgram":
        other = copy.copy(self)
        other._rollout = self._rollout.with_controls(controls)
        other._choose(controls)
        return other

    def evaluate(self, x: Array, softness: Array | float) -> tuple[Array, Array]:
        ceilings = x[self._decisions :]
        with np.errstate(all="ignore"):  # a policy under which the step blows up is for the caller to reject
            samples = self._rollout.run(x[: self._decisions], softness)[self._places]
            on_paths = self.rows - self._on_totals
            self._last = (
                np.concatenate([self._rollout.sums(), samples[on_paths:], ceilings]),
                np.full((1, LANES), softness),
            )
            totals = self._totals(*self._last)
            excess = np.concatenate([totals[1:], samples[:on_paths] * self._scales]) + self._shift
            for group, ceiling in zip(self._ceilings, ceilings, strict=True):
                excess[group.rows] -= ceiling
        return totals[0], excess

    def gradient(self, objective_weight: Array | float, row_weights: Array) -> Array:
        on_totals = np.concatenate([np.full((1, LANES), objective_weight), row_weights[: self._on_totals]])
        gathered = self._totals_back(*self._last, on_totals)
        last_final = len(gathered) - len(self._ceilings)
        on_samples = np.concatenate(
            [row_weights[self._on_totals :] * self._scales, gathered[self._integrals : last_final]]
        )
        with np.errstate(all="ignore"):
            in_decisions = self._rollout.gradient(gathered[: self._integrals], self._places, on_samples)
        if not self._ceilings:
            return in_decisions
        pressing = [row_weights[group.rows].sum(axis=0) for group in self._ceilings]
        return np.concatenate([in_decisions, gathered[last_final:] - pressing])

    def jacobian(self, rows: Indices) -> Array:
        jacobian = np.empty((len(rows), self.size))
        for first in range(0, len(rows), LANES):
            batch = rows[first : first + LANES]
            weights = np.zeros((self.rows, LANES))
            weights[batch, np.arange(len(batch))] = 1
            jacobian[first : first + LANES] = self.gradient(0.0, weights)[:, : len(batch)].T
        return jacobian

    def control_slopes(self) -> ControlSlopes:
        return ControlSlopes(
            self.mesh.edges, {name: rows[:, 0] for name, rows in self._rollout.switching_function().items()}
        )

    def multipliers(self, weights: Array) -> Multipliers:
        found: Multipliers = {}
        for group in self._groups:
            own, at = weights[group.rows] / group.size, group.samples
            found[group.name] = Multiplier(own) if at is None else Multiplier(own, at.times, at.after, at.rows)
        return found

    def residual(self) -> Array:
        return self._rollout.residual()

    def with_ceilings(self, z: Array) -> Array:
        x = np.pad(z, ((0, len(self._ceilings)), (0, 0)))
        if self._ceilings:
            excess = self.evaluate(x, 0.0)[1]
            peaks = np.array([excess[group.rows].max(axis=0) for group in self._ceilings])
            x[self._decisions :] = np.maximum(peaks, self._least_ceilings[:, None])
        return x

    def corrected(self, x: Array, runs: Iterable[Run]) -> "ShootingProgram":
        (run,) = runs
        other = copy.copy(self)
        graph, watch = run.watch.graph, run.watch
        error = -self.evaluate(in_every_lane(x), 0.0)[1][:, 0]
        rules = {rule.name: rule for rule in graph.constraints}
        for group in self._groups[: len(rules)]:
            rule = rules[str(group.name)]
            at = group.samples
            if at is None:
                truth = graph.of_totals([rule.excess])(run.reductions, 0).full().ravel()
            else:
                truth = sampled_values(
                    watch, Quantity(rule.excess, rule.kind), Multiplier(np.empty(0), at.times, at.after, at.rows)
                )
            error[group.rows] += truth / group.size
        other._shift = self._shift + (error * self.constraint_rows)[:, None]
        return other


def resembles(draft: Program, program: Program, z: Array) -> bool:
    """Whether both agree at most of these decisions: to 2% in the objective, and 10% of the rows' bound or size."""
    x = program.with_ceilings(z)
    (rough, rough_rows) = draft.evaluate(x, 0.0)
    (exact, rows) = program.evaluate(x, 0.0)
    with np.errstate(all="ignore"):
        worst = rows.max(axis=0, initial=-1)
        rough_worst = rough_rows.max(axis=0, initial=-1)
        close = np.abs(rough_worst - worst) <= 0.1 * np.maximum(np.abs(worst), 1)
        return bool((close & (np.abs(rough - exact) <= 0.02 * np.abs(exact))).mean() > 0.5)
