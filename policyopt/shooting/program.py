"""The non-linear program of single shooting, which is left once the states are eliminated, with its exact gradient."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from policyopt.codegen.jit import LANES, in_every_lane
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.rollout import Options
from policyopt.integrators.step import Samples
from policyopt.integrators.switching_function import SwitchingFunction
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.problem.expressions.values import Quantity
from policyopt.problem.graph import Graph
from policyopt.shooting.base import Program
from policyopt.shooting.order import JumpOrder
from policyopt.shooting.problem import CompiledProblem, Limit, Sweep
from policyopt.simulation.lagrangian import Multiplier, Multipliers, sampled_values
from policyopt.simulation.run import Run

MAX_ADJOINT_OPERATIONS = 1e8  # beyond which a Jacobian with more rows than columns is found by finite differences
DIFFERENCE_STEP = 2e-6
INACTIVE_MARGIN = 0.5  # a row this far inside its bound does not keep a run from ending early
CONSTRAINT_WEIGHT = 10  # in a penalty, shared among its samples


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
        return cls(baseline.constraint_sizes, baseline.reductions, rows)

    def of_rows(self, limit: Limit) -> Array:
        """The size of each row of a constraint at one moment, or of a peak."""
        if isinstance(limit.name, int):
            return np.array([abs(self.reductions[limit.name]) or 1.0])
        return np.asarray(self.constraints[limit.name] * np.resize(self.rows.get(limit.name, 1.0), limit.width))


@dataclass(frozen=True, eq=False)
class _Group:
    """The program's rows for one constraint or peak."""

    limit: Limit
    rows: slice
    sizes: Array  # of each row
    samples: Samples | None

    def multiplier(self, weights: Array) -> Multiplier:
        own = weights[self.rows] / self.sizes
        at = self.samples
        return Multiplier(own) if at is None else Multiplier(own, at.times, at.after, at.rows)


class ShootingProgram(Program):
    """The program of one compiled problem, whose first total is the objective.

    Its rows are those of the totals, those of the paths after any past, and those of the ceilings over the whole run.
    """

    width = LANES

    def __init__(self, problem: CompiledProblem, scales: Scales, opened: Array | None = None) -> None:
        """`opened` has the values of the problem's opened parameters: one row, or one for each lane."""
        self.problem = problem
        self.scales = scales
        self.controls = problem.controls
        self.mesh = problem.mesh
        self.operations = problem.operations
        self.has_smoothing = problem.has_smoothing
        self._opened = np.empty((0, LANES)) if opened is None else np.broadcast_to(opened, (LANES, opened.shape[-1])).T
        self._groups: list[_Group] = []
        of_whole_run = [self._add(limit) for limit in (*problem.on_totals, *problem.on_paths, *problem.peaks)]
        self.of_whole_run: Flags = np.concatenate([np.empty(0, dtype=bool), *of_whole_run])
        """Which rows of the same program without a past are rows of this one."""
        counts = [len(group.sizes) for group in self._groups]
        self._sizes = np.concatenate([[], *(group.sizes for group in self._groups)])[:, None]
        self._on_totals = sum(counts[: len(problem.on_totals)])
        self._ceilings = self._groups[len(problem.constraints) :]
        self._peak_sizes = np.array([group.sizes[0] for group in self._ceilings])[:, None]
        sampled = [problem.rollout.places(group.samples) for group in self._groups if group.samples is not None]
        self._places = np.concatenate([np.empty(0, dtype=int), *sampled])
        self._shift = np.zeros((sum(counts), 1))

        self.constraint_rows = np.arange(sum(counts)) < sum(counts[: len(problem.constraints)])
        self.on_controls: Flags = np.repeat([group.limit.on_controls for group in self._groups], counts).astype(bool)
        """The rows that limit the controls alone, at one moment or in all."""
        self.direct = self.on_controls & (np.arange(sum(counts)) >= self._on_totals)
        self.opposite = self._opposite_rows()
        least_ceilings = [group.limit.before / group.sizes[0] for group in self._ceilings]
        self.lower = np.append(np.zeros(self.controls.size), least_ceilings)
        self.upper = np.append(np.ones(self.controls.size), np.full(len(self._ceilings), np.inf))
        self._repeats = np.zeros(sum(counts), dtype=bool)  # none, during the sweep that finds them
        self._repeats = self._repeated_rows()
        self._scales = ~self._repeats[:, None] / self._sizes
        distinct = [max((~self._repeats[one.rows]).sum(), 1) for one in self._groups]
        weights = CONSTRAINT_WEIGHT * np.array([one.limit.width for one in self._groups]) / distinct
        self.row_weights = np.repeat(weights, counts).astype(float)

    @classmethod
    def of(cls, graph: Graph, controls: Controls, mesh: Mesh, scales: Scales, options: Options) -> "ShootingProgram":
        """The program of a graph that is not bound."""
        return cls(CompiledProblem(graph, controls, mesh, replace(options, adjoint=True), [graph.objective]), scales)

    def _add(self, limit: Limit) -> Flags:
        """Add the rows of a constraint or a peak. Return which of its rows over the whole run are kept."""
        sizes = self.scales.of_rows(limit)
        samples = limit.samples
        kept = np.ones(limit.width, dtype=bool)
        if samples is not None:
            if limit.fixed_at_start:
                samples = samples.only(samples.times > self.mesh.edges[0])
            kept = samples.steps >= (0 if isinstance(limit.name, int) else self.problem.rollout.first)
            samples = samples.only(kept)
            sizes = sizes[samples.rows]
        first = self._groups[-1].rows.stop if self._groups else 0
        self._groups.append(_Group(limit, slice(first, first + len(sizes)), sizes, samples))
        return kept

    def _opposite_rows(self) -> Indices:
        opposite = np.full(len(self._sizes), -1)
        for group in (group for group in self._groups if group.limit.is_equality):
            own = np.arange(len(opposite))[group.rows]
            one_side = (np.arange(len(own)) if group.samples is None else group.samples.rows) < group.limit.width / 2
            opposite[own[one_side]] = own[~one_side]
            opposite[own[~one_side]] = own[one_side]
        return opposite

    def _repeated_rows(self) -> Flags:
        """The `direct` rows that only repeat the one before, as they do while the controls hold their levels."""
        repeats = np.zeros(len(self._sizes), dtype=bool)
        limited = [one for one, own in zip(self.controls.channels, self.problem.limited_channels, strict=True) if own]
        if not self.direct.any() or any(channel.shape.fixed_times is None for channel in limited):
            return repeats
        excess = self.sweep(np.random.default_rng(0).random((self.size, LANES)), np.zeros(LANES)).excess
        for group in self._groups:
            if group.samples is not None and group.limit.on_controls:
                order = group.rows.start + np.lexsort((group.samples.after, group.samples.times, group.samples.rows))
                repeats[order[1:]] = (np.abs(np.diff(excess[order], axis=0)) < 1e-11).all(axis=1)
        # Both sides of an equality are kept, or neither.
        return np.asarray(repeats & (repeats[self.opposite] | (self.opposite < 0)))

    def sweep(self, x: Array, smoothing: Array, on_peaks: bool = False) -> "ShootingLanes":
        return ShootingLanes(self, x, smoothing, on_peaks)

    def completed(self, z: Array) -> Array:
        return np.pad(z, (0, len(self._ceilings)))

    def with_controls(self, controls: Controls) -> "ShootingProgram":
        other = ShootingProgram(self.problem.with_controls(controls), self.scales, self._opened.T)
        other._shift = self._shift
        return other

    def ending_at(self, time: float, x: Array) -> "ShootingProgram":
        first = self.mesh.step_at(time)
        later = np.flatnonzero(self.controls.first_effects >= self.mesh.edges[first])
        other = self.holding(later, x[later])
        other.problem = self.problem.with_tail(self.sweep(in_every_lane(x), np.zeros(LANES))._sweep.tail(first))
        other.operations = other.problem.operations
        return other

    @cached_property
    def order(self) -> JumpOrder:
        return JumpOrder(self.controls, self.problem.rollout.inputs.functions, self.problem.fixed_jumps)

    def rows_before(self, time: float) -> list[Indices]:
        """The rows that come before a time, for each path of a constraint."""
        found = []
        for group in self._groups[: len(self.problem.constraints)]:
            if (samples := group.samples) is not None:
                soon = samples.steps < self.mesh.step_at(time)
                found += [
                    group.rows.start + np.flatnonzero(soon & (samples.rows == k)) for k in range(group.limit.width)
                ]
        return found

    def multipliers(self, graph: Graph, weights: Array) -> Multipliers:
        found = {group.limit.name: group.multiplier(weights) for group in self._groups}
        return found | {rule.name: found[rule.name].netted(rule) for rule in graph.constraints if rule.is_equality}

    def corrected(self, x: Array, runs: Iterable[Run | None]) -> "ShootingProgram":
        (run,) = runs
        if run is None:
            return self
        graph = run.watch.graph
        rules = {rule.name: rule for rule in graph.constraints}
        error = -self.evaluate(x).excess
        for group in self._groups[: len(rules)]:
            rule = rules[str(group.limit.name)]
            if group.samples is None:
                simulated = graph.of_totals([rule.excess])(run.reductions, 0).full().ravel()
            else:
                simulated = sampled_values(run.watch, Quantity(rule.excess, rule.kind), group.multiplier(error))
            error[group.rows] += simulated / group.sizes
        other = copy.copy(self)
        other._shift = self._shift + (error * (self.constraint_rows & ~self.direct))[:, None]
        return other


class ShootingLanes:
    """The `Lanes` of a `ShootingProgram`."""

    def __init__(self, program: ShootingProgram, x: Array, smoothing: Array, on_peaks: bool) -> None:
        self._program = program
        self._smoothing = smoothing
        z, ceilings = x[: program.controls.size], x[program.controls.size :]
        given = None if on_peaks else ceilings * program._peak_sizes
        sweep = self._sweep = Sweep(program.problem, z, smoothing, program._opened, given)
        with np.errstate(all="ignore"):
            ceilings = sweep.ceilings / program._peak_sizes if on_peaks else ceilings
            self.excess = (
                np.concatenate([sweep.totals[1:], sweep.at(program._places)]) / program._sizes + program._shift
            )
            for group, ceiling in zip(program._ceilings, ceilings, strict=True):
                self.excess[group.rows] -= ceiling
        self.excess[program._repeats] = -1.0
        self.x = np.concatenate([z, ceilings])
        self.objective = sweep.totals[0]
        self.residual = sweep.residual

    def gradient(self, on_objective: Array, on_rows: Array) -> Array:
        program = self._program
        stateless = bool(program.direct.any() and not on_rows[~program.direct].any())
        in_decisions, in_ceilings = self._sweep.gradient(*self._weights(on_objective, on_rows), stateless)
        if not program._ceilings:
            return in_decisions
        pressing = [on_rows[group.rows].sum(axis=0) for group in program._ceilings]
        return np.concatenate([in_decisions, in_ceilings * program._peak_sizes - pressing])

    def jacobian(self, rows: Indices) -> Array:
        program = self._program
        adjoints = np.count_nonzero(~program.direct[rows])
        is_expensive = adjoints > 1.5 * program.size and adjoints * program.operations > MAX_ADJOINT_OPERATIONS
        if is_expensive and not program.order.is_near_a_kink(self.x[:, 0], 2 * DIFFERENCE_STEP):
            return self.by_differences(rows)
        return self.in_lanes(rows, np.arange(len(rows)) % LANES)

    def in_lanes(self, rows: Indices, lanes: Indices) -> Array:
        """The gradient of each of these rows in its own lane. One adjoint serves a row of every lane."""
        turns = np.zeros(len(rows), dtype=int)
        for lane in range(LANES):
            turns[lanes == lane] = np.arange(np.count_nonzero(lanes == lane))
        jacobian = np.empty((len(rows), self._program.size))
        for turn in range(turns.max(initial=-1) + 1):
            own = turns == turn
            weights = np.zeros((self._program.rows, LANES))
            weights[rows[own], lanes[own]] = 1
            jacobian[own] = self.gradient(np.zeros(LANES), weights)[:, lanes[own]].T
        return jacobian

    def by_differences(self, rows: Indices) -> Array:
        """The Jacobian by one-sided differences of second order, which step inwards from the bounds."""
        x = self.x[:, 0]
        steps = np.where(x > 0.5, -DIFFERENCE_STEP, DIFFERENCE_STEP)
        near, far = (
            np.array([one.excess[rows] for one in self._program.evaluate_all(list(moved), self._smoothing[0])])
            for moved in (x + np.diag(steps), x + 2 * np.diag(steps))
        )
        return np.asarray((2 * near - far / 2 - 1.5 * self.excess[rows, 0]).T / steps)

    def switching_function(self, on_objective: Array, on_rows: Array) -> SwitchingFunction:
        return self._sweep.switching_function(*self._weights(on_objective, on_rows))

    def quiet_from(self) -> Array:
        program = self._program
        edges = program.mesh.edges
        if program.problem.follows_rules or program.problem.rollout.first:
            return np.full(LANES, edges[-1])
        busy = self._sweep.in_use()
        rows = slice(program._on_totals, None)
        near, lanes = np.nonzero(~(self.excess[rows] < -INACTIVE_MARGIN) & ~program.direct[rows, None])
        busy[program._places[near] // program.problem.rollout.width, lanes] = True
        return np.asarray(np.where(busy, edges[1:, None], edges[0]).max(axis=0))

    def _weights(self, on_objective: Array, on_rows: Array) -> tuple[Array, Indices, Array]:
        """The weights on the totals, the places of the samples, and the weights on those."""
        program = self._program
        scaled = on_rows * program._scales
        on_totals = np.concatenate([on_objective[None], scaled[: program._on_totals]])
        return on_totals, program._places, scaled[program._on_totals :]
