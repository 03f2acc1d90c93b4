"""A problem compiled for single shooting: its totals, its constraints' rows and its curves, with their adjoint."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from policyopt.codegen.jit import LANES
from policyopt.integrators.lanes import InLanes
from policyopt.integrators.mesh import UNSTABLE, Mesh
from policyopt.integrators.rollout import Options, Rollout, Tail
from policyopt.integrators.step import Readout, Samples
from policyopt.integrators.switching_function import SwitchingFunction
from policyopt.integrators.variation import Variations
from policyopt.problem.arrays import Array, Flags, Indices, Symbolic
from policyopt.problem.constraints import Constraint
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Policy, jumps_of, variation_of
from policyopt.problem.expressions.calls import REDUCTIONS
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph, symbols
from policyopt.problem.symbolic import column, used_in
from policyopt.shooting.curves import Curve, Reading

REST_TOLERANCE = 2e-3  # as a share of a channel's span: a level this near to rest counts as not in use


@dataclass(frozen=True, eq=False)
class Limit:
    """What the compiled problem knows of a constraint, or of a peak. It holds no symbol, and so it pickles."""

    name: str | int  # a peak goes by its place among the graph's reductions
    width: int  # its rows at one moment
    samples: Samples | None = None  # where it is looked at, unless it is on totals
    before: float = -np.inf  # its greatest excess or value in a continued run's past
    is_equality: bool = False
    on_controls: bool = False  # it depends on the controls and the time alone
    fixed_at_start: bool = False  # no policy can change it at the first moment


class CompiledProblem:
    """One rollout that reads out some totals, every constraint, and any curves.

    It may have a past, in which a known policy was followed under each lane's own parameters.
    """

    def __init__(
        self,
        graph: Graph,
        controls: Controls,
        mesh: Mesh,
        options: Options,
        totals: Sequence[Symbolic] = (),
        curves: Sequence[Curve] = (),
        constrained: bool = True,
    ) -> None:
        """The graph must not be bound. The `totals` are expressions in its reductions."""
        rules = graph.constraints if constrained else []
        on_totals = [rule for rule in rules if rule.kind == Kind.TOTAL]
        on_paths = [rule for rule in rules if rule.kind != Kind.TOTAL]
        results = column([*totals, *(rule.excess for rule in on_totals)])
        used = np.flatnonzero(used_in(results, symbols(graph.reductions))).tolist()
        integrals, finals, peaks, varied = ([k for k in used if graph.reductions[k].how == how] for how in REDUCTIONS)
        bodies = [item.body for item in graph.reductions]
        summed = [curve for curve in curves if curve.summed]
        sampled = [Quantity(rule.excess, rule.kind) for rule in on_paths] + [bodies[k] for k in (*peaks, *finals)]
        sampled += [curve.quantity for curve in curves if not curve.summed]
        readout = Readout([*(bodies[k] for k in integrals), *(curve.quantity for curve in summed)], sampled)
        rollout = self.rollout = Rollout(graph, controls, mesh, readout, options)

        before = graph.initial.reductions
        samples = iter(rollout.sampled)
        self.on_totals = [_limit(graph, rule, None) for rule in on_totals]
        self.on_paths = [_limit(graph, rule, next(samples)) for rule in on_paths]
        self.constraints = [rule.name for rule in rules]
        self.peaks = [Limit(k, 1, next(samples), float(before[k])) for k in peaks]
        self._finals = np.array([rollout.places(next(samples))[-1] for _ in finals], dtype=int)
        self.readings = [
            Reading.of_total(curve, rollout, len(integrals) + summed.index(curve))
            if curve.summed
            else Reading.of_samples(curve, rollout, next(samples))
            for curve in curves
        ]
        on_controls = [rule.excess for rule, limit in zip(on_paths, self.on_paths, strict=True) if limit.on_controls]
        self.limited_channels: Flags = used_in(column(on_controls), graph.inputs[: len(controls.channels), :])
        """The channels that appear in a path constraint on the controls alone."""

        paths = [*graph.tables, *(one.shape.path(np.empty(0)) for one in controls.channels if not one.shape.size)]
        self.fixed_jumps = np.unique(np.concatenate([graph.event_times, *map(jumps_of, paths)]))
        """The times at which the equations or the costs jump, whatever the decisions."""
        self.follows_rules = bool(graph.watches)
        self.mesh = mesh
        self.controls = controls
        self.operations = rollout.operations
        self.stated_totals = len(totals)
        self._integrals_before = before[integrals, None]
        self._varied = [graph.channel_of(bodies[k].sx) for k in varied]
        self._varied_before = before[varied, None]
        self._earlier = graph.initial.past.policy if graph.initial.past else None
        self._variations = self._variations_of(controls)
        gathered = symbols([graph.reductions[k] for k in (*integrals, *finals, *varied, *peaks)])
        self._parts = np.cumsum([len(integrals), len(finals), len(varied)])
        results = graph.parameters.bind([results], options.opened)[0]
        arguments = [gathered, graph.parameters.parted(options.opened)[0], graph.smoothing]
        weights = ca.SX.sym("weights", results.numel())
        self._totals = InLanes(arguments, results)
        self._totals_back = InLanes([*arguments, weights], ca.gradient(ca.dot(weights, results), gathered))
        self.has_smoothing = bool(rollout.has_smoothing or varied or ca.depends_on(results, graph.smoothing))

    def with_controls(self, controls: Controls) -> "CompiledProblem":
        """The same compiled step, for other shapes of the channels that have decisions."""
        other = copy.copy(self)
        other.controls = controls
        other.rollout = self.rollout.with_controls(controls)
        other._variations = other._variations_of(controls)
        return other

    def after(self, past: Policy, rest: Controls) -> "CompiledProblem":
        """The problem that follows a `past` policy, and then takes the decisions of the `rest`."""
        other = self._having_followed(past, rest.begin)
        other.controls = rest
        other.rollout = self.rollout.after(past, rest)
        other._variations = other._variations_of(rest)
        return other

    def following(self, policy: Policy) -> "CompiledProblem":
        """The problem of one policy, which takes no decisions."""
        other = self._having_followed(policy, float(self.mesh.edges[-1]))
        other.rollout = self.rollout.following(policy)
        other._variations = None
        return other

    def counted_from(self, time: float) -> "CompiledProblem":
        """The problem whose constraints over time hold only from a time on, which must be an edge of the mesh."""
        other = copy.copy(self)
        other.on_paths = [
            replace(limit, samples=limit.samples.only(limit.samples.times >= time * (1 - 1e-12)), before=-np.inf)
            for limit in self.on_paths
            if limit.samples is not None
        ]
        return other

    def with_tail(self, tail: Tail) -> "CompiledProblem":
        """The problem whose runs end where a tail begins."""
        other = copy.copy(self)
        other.rollout = self.rollout.with_tail(tail)
        other.operations = self.operations * tail.first // self.mesh.steps
        return other

    def by_constraint(self, totals: Array) -> list[Array]:
        """The rows of each constraint on totals, among a sweep's `totals`."""
        return np.split(totals, np.cumsum([self.stated_totals, *(limit.width for limit in self.on_totals)]))[1:-1]

    def _having_followed(self, policy: Policy, until: float) -> "CompiledProblem":
        other = copy.copy(self)
        if until > self.controls.begin:
            moved = [variation_of(policy.path(self.controls.columns[place]), until) for place in self._varied]
            other._varied_before = np.reshape(moved, (-1, 1))
            other._earlier = policy
        return other

    def _variations_of(self, controls: Controls) -> Variations | None:
        return Variations(controls, self._varied, self._earlier) if self._varied else None


class Sweep:
    """One run of a compiled problem in each lane, with its own adjoint. Each array's last axis is the lane."""

    def __init__(
        self,
        problem: CompiledProblem,
        z: Array,
        smoothing: Array,
        opened: Array,
        ceilings: Array | None = None,
        steps: int | None = None,
    ) -> None:
        """Any `ceilings` stand in for the peaks. With only so many `steps`, only the curves until then are right."""
        self._problem = problem
        self._z = z.copy()
        self._smoothing = smoothing[None]
        with np.errstate(all="ignore"):  # a run that blows up shows in its residual
            trace = self._trace = problem.rollout.run(z, smoothing, opened, steps)
            if ceilings is None:
                peaks = [np.maximum(self.sampled(peak).max(axis=0), peak.before) for peak in problem.peaks]
                ceilings = np.reshape(peaks, (-1, LANES))
            integrals = trace.sums[: problem._parts[0]] + problem._integrals_before
            varied = problem._varied_before + np.zeros(LANES)
            if problem._variations:
                varied += problem._variations(z, self._smoothing)
        self.ceilings = ceilings
        self.residual = trace.residual
        gathered = np.concatenate([integrals, trace.outputs[problem._finals], varied, ceilings])
        self._arguments = gathered, opened[: problem.rollout.constants], self._smoothing
        self.totals = problem._totals(*self._arguments)
        """The stated totals, and then the excess of each row of the constraints on totals."""
        self.totals[:, self.residual > UNSTABLE] = np.nan

    def at(self, places: Indices) -> Array:
        """The samples at these places."""
        return self._trace.outputs[places]

    def sampled(self, limit: Limit) -> Array:
        """Every sample of a limit on a path, or of a peak."""
        assert limit.samples is not None
        return self.at(self._problem.rollout.places(limit.samples))

    def curves(self, wanted: slice = slice(None)) -> list[Array]:
        """Each curve at its times."""
        return [reading(self._trace.outputs) for reading in self._problem.readings[wanted]]

    def gradient(self, on_totals: Array, places: Indices, on_samples: Array, stateless: bool) -> tuple[Array, Array]:
        """The gradient of a weighted sum of the totals and some samples: in the decisions, and in the ceilings.

        `stateless` says that every weighted sample depends on the controls alone.
        """
        on_sums, on_finals, on_variations, on_ceilings = self._on_reductions(on_totals)
        stateless = stateless and not (on_sums.any() or on_finals.any())
        with np.errstate(all="ignore"):
            found = self._trace.gradient(on_sums, *self._with_finals(places, on_samples, on_finals), stateless)
        if self._problem._variations:
            found = found + self._problem._variations.gradient(self._z, self._smoothing, on_variations)
        return found, on_ceilings

    def switching_function(self, on_totals: Array, places: Indices, on_samples: Array) -> SwitchingFunction:
        """The same sum's gradient in each channel's level, by step and for each unit of time."""
        on_sums, on_finals, _, _ = self._on_reductions(on_totals)
        with np.errstate(all="ignore"):
            return self._trace.switching_function(on_sums, *self._with_finals(places, on_samples, on_finals))

    def in_use(self) -> Flags:
        """Whether any channel that has decisions is away from rest, for each step and each lane."""
        chosen = [one for one in self._problem.controls.channels if one.shape.size]
        moved = [np.abs(self._trace.levels(one.column) - one.rest) > REST_TOLERANCE * one.span for one in chosen]
        return np.asarray(np.any(moved, axis=0))

    def tail(self, first: int) -> Tail:
        """The run from a step on, as a cost-to-go. All the lanes must hold the same run."""
        return self._trace.tail(first, self._problem._finals % self._problem.rollout.width)

    def _on_reductions(self, on_totals: Array) -> list[Array]:
        return np.split(self._problem._totals_back(*self._arguments, on_totals), self._problem._parts)

    def _with_finals(self, places: Indices, on_samples: Array, on_finals: Array) -> tuple[Indices, Array]:
        if not len(on_finals):
            return places, on_samples
        return np.append(places, self._problem._finals), np.concatenate([on_samples, on_finals])


def _limit(graph: Graph, rule: Constraint, samples: Samples | None) -> Limit:
    state = column([graph.states.signals, graph.states.lags.symbols])
    if samples is None:
        stateful = [one for one in graph.reductions if one.body.kind == Kind.DAILY or ca.depends_on(one.body.sx, state)]
        on_controls = not ca.depends_on(rule.excess, symbols(stateful))
    else:
        on_controls = rule.kind == Kind.PATH and not graph.watches and not ca.depends_on(rule.excess, state)
    margins = graph.initial.past.margins if graph.initial.past else {}
    return Limit(
        name=rule.name,
        width=rule.excess.numel(),
        samples=samples,
        before=-margins[rule.name].margin if rule.name in margins else -np.inf,
        is_equality=rule.is_equality,
        on_controls=on_controls,
        fixed_at_start=not (graph.start_is_chosen or ca.depends_on(rule.excess, graph.inputs)),
    )
