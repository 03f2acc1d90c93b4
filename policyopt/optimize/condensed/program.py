"""The non-linear program of single shooting, which is left once the states are eliminated, with its exact gradient."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import casadi as ca
import numpy as np

from policyopt.codegen.jit import LANES, in_every_lane
from policyopt.integrators.lanes import InLanes
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.rollout import Options, Rollout
from policyopt.integrators.step import Readout, Samples
from policyopt.integrators.variation import Variations
from policyopt.optimize.candidate import ControlSlopes
from policyopt.optimize.condensed.differences import by_differences
from policyopt.optimize.verify import constraint_sizes
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.constraints import Constraint
from policyopt.problem.controls.channels import Controls
from policyopt.problem.expressions.calls import REDUCTIONS
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph, symbols
from policyopt.problem.symbolic import column, used_in
from policyopt.simulation.lagrangian import Multiplier, Multipliers, sampled_values
from policyopt.simulation.run import Run

DEAR_JACOBIAN = 1e8  # operations, by one adjoint for each row. With fewer decisions than rows, differences are cheaper


@dataclass(frozen=True)
class Scales:
    """Typical sizes, from a simulated run."""

    constraints: dict[str, float]
    reductions: Array
    rows: dict[str, Array] = field(default_factory=dict)  # of a constraint's rows, as shares of its own size

    @classmethod
    def of(cls, baseline: Run) -> "Scales":
        """The sizes in the run with no intervention."""
        rows = {name: margin.row_sizes for name, margin in baseline.margins.items()}
        return cls(constraint_sizes(baseline), baseline.reductions, rows)

    def of_rows(self, rule: Constraint) -> Array:
        """The size of each of a constraint's rows."""
        return np.asarray(self.constraints[rule.name] * np.resize(self.rows.get(rule.name, 1.0), rule.excess.numel()))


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
    direct: Flags  # the rows that limit the controls alone, whose gradients need no simulation
    opposite: Indices  # for a row of an equality, that of its other side; otherwise -1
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

    def corrected(self, x: Array, runs: Iterable[Run | None]) -> "Program":
        """The program with its constraints shifted to equal the simulator's, at the point of any runs given."""


@dataclass(frozen=True, eq=False)
class _Rows:
    """The rows of one constraint, by its name, or of one peak, by its place among the reductions."""

    name: str | int
    rows: slice
    sizes: Array  # of each row
    samples: Samples | None = None
    rule: Constraint | None = None


class ShootingProgram:
    """The `Program` of one problem."""

    def __init__(self, graph: Graph, controls: Controls, mesh: Mesh, scales: Scales, options: Options) -> None:
        """The graph must not be bound."""
        on_totals = [rule for rule in graph.constraints if rule.kind == Kind.TOTAL]
        on_paths = [rule for rule in graph.constraints if rule.kind != Kind.TOTAL]
        totals = column([graph.objective, *(rule.excess / ca.DM(scales.of_rows(rule)) for rule in on_totals)])
        used = np.flatnonzero(used_in(totals, symbols(graph.reductions))).tolist()
        integrals, finals, peaks, variations = (
            [k for k in used if graph.reductions[k].how == how] for how in REDUCTIONS
        )
        self._graph = graph
        self._varied = [graph.reductions[k] for k in variations]
        bodies = [item.body for item in graph.reductions]
        sampled = [*(Quantity(rule.excess, rule.kind) for rule in on_paths), *(bodies[k] for k in (*peaks, *finals))]
        readout = Readout([bodies[k] for k in integrals], sampled)
        rollout = self._rollout = Rollout(graph, controls, mesh, readout, replace(options, adjoint=True))

        self._groups: list[_Rows] = []
        self.rows = 0
        for rule in on_totals:
            self._add_rows(rule.name, scales.of_rows(rule), None, rule)
        self._on_totals = self.rows
        for rule, samples in zip(on_paths, rollout.sampled, strict=False):
            if not (graph.start_is_chosen or ca.depends_on(rule.excess, graph.inputs)):  # its start cannot be changed
                samples = Samples(*(part[samples.times > mesh.edges[0]] for part in vars(samples).values()))
            self._add_rows(rule.name, scales.of_rows(rule)[samples.rows], samples, rule)
        for k, samples in zip(peaks, rollout.sampled[len(on_paths) :], strict=False):
            self._add_rows(k, np.full(len(samples.steps), abs(scales.reductions[k]) or 1.0), samples)
        self._ceilings = self._groups[len(graph.constraints) :]
        paths = [rollout.places(group.samples) for group in self._groups if group.samples is not None]
        last = [rollout.places(samples)[-1:] for samples in rollout.sampled[len(on_paths) + len(peaks) :]]
        self._places = np.concatenate([np.empty(0, dtype=int), *paths, *last])
        self._scales = 1 / np.concatenate([[], *(group.sizes for group in self._groups)])[self._on_totals :, None]
        self.direct = np.zeros(self.rows, dtype=bool)
        self.opposite = np.full(self.rows, -1)
        stateful = column([graph.states.signals, graph.states.lags.symbols])
        for group in self._groups:
            if group.rule and group.rule.kind == Kind.PATH and not graph.watches:
                self.direct[group.rows] = not ca.depends_on(group.rule.excess, stateful)
            if group.rule and group.rule.is_equality:
                own = np.arange(self.rows)[group.rows]
                upper = self._multiplier(group, np.zeros(self.rows)).sides(group.rule)
                self.opposite[own[upper]], self.opposite[own[~upper]] = own[~upper], own[upper]
        self._ruled_channels = used_in(
            column([group.rule.excess for group in self._groups if group.rule and self.direct[group.rows].any()]),
            graph.inputs[: len(controls.channels), :],
        )
        self._shift = np.zeros((self.rows, 1))

        peak_sizes = np.array([group.sizes[0] for group in self._ceilings])
        self._least_ceilings = graph.initial.reductions[peaks] / peak_sizes
        self._integrals = len(integrals)
        # The totals are a function of these, which stand for the reductions once they are scaled and shifted.
        gathered = ca.SX.sym("gathered", len(used))
        self._finals = len(finals)
        order = [*integrals, *finals, *variations, *peaks]
        factors = np.append(np.ones(len(used) - len(peaks)), peak_sizes)
        before = np.where(np.isin(order, [*integrals, *variations]), graph.initial.reductions[order], 0.0)
        own = symbols([graph.reductions[k] for k in order])
        totals = ca.substitute(graph.parameters.bind([totals])[0], own, gathered * ca.DM(factors) + ca.DM(before))
        weights = ca.SX.sym("weights", totals.numel())
        self._totals = InLanes([gathered, graph.softness], totals)
        self._totals_back = InLanes([gathered, graph.softness, weights], ca.gradient(ca.dot(weights, totals), gathered))
        self._last = (np.zeros((len(used), LANES)), np.zeros((1, LANES)))
        self.mesh = mesh
        self.operations = rollout.operations
        self.rounds_corners = bool(rollout.rounds_corners or variations or ca.depends_on(totals, graph.softness))
        self._choose(controls)

    def __getstate__(self) -> dict[str, object]:
        """A worker only evaluates it, and symbols do not pickle."""
        groups = [replace(group, rule=None) for group in self._groups]
        return vars(self) | {"_graph": None, "_varied": [], "_groups": groups}

    def __copy__(self) -> "ShootingProgram":
        other = object.__new__(ShootingProgram)
        vars(other).update(vars(self))
        return other

    def _add_rows(self, name: str | int, sizes: Array, samples: Samples | None, rule: Constraint | None = None) -> None:
        self._groups.append(_Rows(name, slice(self.rows, self.rows + len(sizes)), sizes, samples, rule))
        self.rows += len(sizes)

    def _choose(self, controls: Controls) -> None:
        self.controls = controls
        self._decisions = controls.size
        self.size = controls.size + len(self._ceilings)
        self.lower = np.append(np.zeros(controls.size), self._least_ceilings)
        self.upper = np.append(np.ones(controls.size), np.full(len(self._ceilings), np.inf))
        self._variations = Variations.of(self._graph, controls, self._varied) if self._varied else None
        self._repeats = np.zeros(self.rows, dtype=bool)
        pairs = zip(controls.channels, self._ruled_channels, strict=True)
        if self.direct.any() and all(one.shape.fixed_times is not None for one, ruled in pairs if ruled):
            self._repeats = self._repeated_rows()
        counts = [np.count_nonzero(~self._repeats[group.rows]) for group in self._groups]
        # A constraint with a row for each region is one path for each.
        paths = [1 + group.samples.rows.max(initial=0) if group.samples else len(group.sizes) for group in self._groups]
        weights = [min(1.0, 10 * own / (count or 1)) for own, count in zip(paths, counts, strict=True)]
        self.row_weights = np.repeat(weights, [len(group.sizes) for group in self._groups])

    def _repeated_rows(self) -> Flags:
        """The `direct` rows that only repeat the one before, as they do while the controls hold their levels."""
        excess = self.evaluate(np.random.default_rng(0).random((self.size, LANES)), 0.0)[1] - self._shift
        repeats = np.zeros(self.rows, dtype=bool)
        for group in self._groups:
            if group.samples is not None and self.direct[group.rows].any():
                order = group.rows.start + np.lexsort((group.samples.after, group.samples.times, group.samples.rows))
                repeats[order[1:]] = (np.abs(np.diff(excess[order], axis=0)) < 1e-11).all(axis=1)
        # Both sides of an equality are kept, or neither.
        return np.asarray(repeats & (repeats[self.opposite] | (self.opposite < 0)))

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
            self._x = x[:, 0].copy()
            self._z, softnesses = x[: self._decisions].copy(), np.full((1, LANES), softness)
            varied = [self._variations(self._z, softnesses)] if self._variations else []
            self._last = np.concatenate([self._rollout.sums(), samples[on_paths:], *varied, ceilings]), softnesses
            totals = self._totals(*self._last)
            excess = np.concatenate([totals[1:], samples[:on_paths] * self._scales]) + self._shift
            for group, ceiling in zip(self._ceilings, ceilings, strict=True):
                excess[group.rows] -= ceiling
            excess[self._repeats] = -1.0

        return totals[0], excess

    def gradient(self, objective_weight: Array | float, row_weights: Array) -> Array:
        on_totals = np.concatenate([np.full((1, LANES), objective_weight), row_weights[: self._on_totals]])
        gathered = self._totals_back(*self._last, on_totals)
        ends = [self._integrals, self._integrals + self._finals, len(gathered) - len(self._ceilings)]
        on_sums, on_finals, on_variations, on_ceilings = np.split(gathered, ends)
        on_samples = np.concatenate([row_weights[self._on_totals :] * self._scales, on_finals])
        stateless = bool(self.direct.any() and not (gathered.any() or row_weights[~self.direct].any()))
        with np.errstate(all="ignore"):
            in_decisions = self._rollout.gradient(on_sums, self._places, on_samples, stateless)
        if self._variations:
            in_decisions = in_decisions + self._variations.gradient(self._z, self._last[1], on_variations)
        if not self._ceilings:
            return in_decisions
        pressing = [row_weights[group.rows].sum(axis=0) for group in self._ceilings]
        return np.concatenate([in_decisions, on_ceilings - pressing])

    def jacobian(self, rows: Indices) -> Array:
        swept = np.count_nonzero(~self.direct[rows])
        if swept > 1.5 * self.size and swept * self.operations > DEAR_JACOBIAN:
            return by_differences(partial(self.evaluate, softness=self._last[1][0]), self._x, rows)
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
        return {group.name: self._multiplier(group, weights) for group in self._groups}

    def _multiplier(self, group: _Rows, weights: Array) -> Multiplier:
        own, at = weights[group.rows] / group.sizes, group.samples
        found = Multiplier(own) if at is None else Multiplier(own, at.times, at.after, at.rows)
        return found.netted(group.rule) if group.rule and group.rule.is_equality else found

    def residual(self) -> Array:
        return self._rollout.residual()

    def with_ceilings(self, z: Array) -> Array:
        x = np.pad(z, ((0, len(self._ceilings)), (0, 0)))
        if self._ceilings:
            excess = self.evaluate(x, 0.0)[1]
            peaks = np.array([excess[group.rows].max(axis=0) for group in self._ceilings])
            x[self._decisions :] = np.maximum(peaks, self._least_ceilings[:, None])
        return x

    def corrected(self, x: Array, runs: Iterable[Run | None]) -> "ShootingProgram":
        (run,) = runs
        if run is None:
            return self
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
            error[group.rows] += truth / group.sizes
        other._shift = self._shift + (error * (self.constraint_rows & ~self.direct))[:, None]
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
