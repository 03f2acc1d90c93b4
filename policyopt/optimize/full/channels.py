"""The controls in the full form: their variables, their own rules, and their values anywhere on the timeline."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from policyopt.optimize.candidate import Candidate
from policyopt.optimize.full.linear import Linear
from policyopt.optimize.full.nlp import Nlp
from policyopt.optimize.full.timeline import SAME_TIME, Switch, Timeline
from policyopt.problem.arrays import Array, Flags, Indices, Symbolic
from policyopt.problem.controls.channels import Channel
from policyopt.problem.controls.free import Free
from policyopt.problem.controls.keys import Range
from policyopt.problem.controls.policy import Knots, Policy, sample, since
from policyopt.problem.expressions.replay import instructions
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column

REGULARISATION = 3e-6
"""The share of the objective that is charged for moving a free control across its range, and for using all of it all
the time. A jump costs no more than a gentle change, so this stops chatter without blurring a switch."""
ON_BOUND = 2e-5
STRETCH_SHARE = 0.02
"""The share of the horizon on either side of a jump that stretches with it."""


@dataclass(frozen=True, eq=False)
class Draft:
    """A policy on its way to the optimum, with the knots that the controls with no `every` share."""

    found: Candidate
    knots: Array
    jumps: Array  # times at which those controls may jump, and which the optimiser may move
    tie_breaks: dict[Hashable, float] = field(default_factory=dict)  # for each blocked switch, which way it pushes
    frozen: bool = False  # the jumps stay where they are


def adapts(channel: Channel) -> bool:
    """Whether a channel is a free path whose timing is the solver's to choose."""
    return channel.free is not None and channel.free.refines


class Channels:
    """The controls of one program. `penalty` is their regularisation, as a share of the objective."""

    def __init__(self, nlp: Nlp, graph: Graph, draft: Draft, marks: Array) -> None:
        """`marks` are times at which a phase must end, whatever the controls do."""
        self._nlp = nlp
        self._draft = draft
        self._controls = draft.found.controls
        self.penalty = Linear.of([0.0])
        begin, horizon = self._controls.begin, self._controls.horizon
        self._switches: list[Switch] = []
        self._decisions: dict[str, Linear] = {}
        self._knots: dict[str, tuple[Linear, Linear, list[Hashable]]] = {}  # times, values, and which switch each is
        for channel, z in zip(self._controls.channels, draft.found.decisions, strict=True):
            if not adapts(channel):
                self._knots[channel.column] = self._stated(channel, z)
        sloped = [self._controls.columns[place] for place in graph.sloped]
        self._knots |= {f"slope of {name}": _slope(nlp, *self._knots[name][:2]) for name in sloped}
        for number, table in enumerate(graph.tables):
            times, values = since(table, begin)
            self._knots[f"table {number}"] = Linear.of(times), Linear.of(values), [None] * len(times)

        reach = 0.0 if draft.frozen else 0.6 * STRETCH_SHARE * horizon
        self._jump_ends = np.maximum(draft.jumps - reach, begin), np.minimum(draft.jumps + reach, horizon)
        self._jumps = nlp.add_variables("jump_time", draft.jumps, *self._jump_ends, scale=0.1 * horizon)
        for k, (time, earliest, latest) in enumerate(zip(draft.jumps, *self._jump_ends, strict=True)):
            self._switches.append(Switch(time, self._jumps[[k]], earliest, latest, follows=k > 0))

        fixed = [times.at(nlp.start)[~times.varies()] for times, _, _ in self._knots.values()]
        self.timeline = Timeline(
            nlp,
            np.concatenate([marks, graph.delayed_jumps(), graph.event_times, _pins(draft, horizon), *fixed]),
            self._switches,
            draft.tie_breaks,
            Range(begin, horizon),
        )
        self.cells = self.timeline.places(draft.knots)
        """The places between which every control is a straight line."""
        self._lines = {name: self._on_cells(*knots) for name, knots in self._knots.items()}
        self._lines |= {
            channel.column: self._adaptive(channel) for channel in self._controls.channels if adapts(channel)
        }
        self._order = [*self._controls.columns, *(f"slope of {name}" for name in sloped)]
        self._order += [f"table {number}" for number in range(len(graph.tables))]

    def at(self, places: Array, cells: Indices) -> Linear:
        """A line of all the controls and tables for each place, which lies in the given cell."""
        share = (places - self.cells[cells]) / np.diff(self.cells)[cells]
        return Linear.side_by_side(
            [self._lines[name].between(2 * cells, 2 * cells + 1, share) for name in self._order], len(places)
        )

    def variation(self, place: int, past: Policy | None) -> Linear:
        """At least how far a channel moves in all, from its last level in any past. Each move has two slacks."""
        channel = self._controls.channels[place]
        nlp = self._nlp
        levels = self._lines[channel.column]
        if not adapts(channel):  # a window that has no length at an end of the run makes no jump there
            lasting = np.flatnonzero(np.diff(self.timeline.now(self.cells)) > SAME_TIME * self._controls.horizon)
            levels = levels[2 * lasting[0] : 2 * lasting[-1] + 2]
        if past is not None:
            levels = Linear.stacked([sample(past.path(channel.column), self._controls.begin, "left"), levels])
        steps = levels[1:] - levels[:-1]
        fixed = float(np.abs(steps.at(nlp.start))[~steps.varies()].sum())
        steps = steps[steps.varies()]
        size = channel.span or 1.0
        rise, fall = (
            nlp.add_variables(f"{channel.column}_{name}", way * steps.at(nlp.start), 0, scale=size)
            for name, way in (("up", 1), ("down", -1))
        )
        nlp.require(f"{channel.column}_variation", (steps - rise + fall) * (1 / size))
        return (rise + fall).summed(0, 1) + fixed

    def read(self, columns: Array, multipliers: Array) -> tuple[Draft, bool]:
        """The policy at a solution, and whether any switch was blocked from moving further."""
        timeline, horizon = self.timeline, self._controls.horizon
        times = np.clip(np.maximum.accumulate(timeline.at(self.cells).at(columns)), self._controls.begin, horizon)
        paths = {}
        decisions = []
        for channel in self._controls.channels:
            shape = channel.shape
            own = self._decisions.get(channel.column)
            z = np.empty(0) if own is None else _snapped(own.at(columns))
            if (free := channel.free) and free.refines:
                shares = _snapped(free.untethered.nearest(self._lines[channel.column].at(columns)))
                levels = np.array(free.untethered.levels(shares, times))
                paths[channel.column] = _obeying(free, (np.repeat(times, 2)[1:-1], levels))
            elif free:
                paths[channel.column] = _obeying(free, free.untethered.path(z))
            else:
                paths[channel.column] = shape.path(z)
            decisions.append(z)
        tie_breaks, cramped = timeline.tie_breaks(multipliers)
        jumps = times[np.searchsorted(self.cells, [timeline.rank_of(time) for time in self._draft.jumps])]
        tie_breaks |= {
            new: tie_breaks.pop(old) for old, new in zip(self._draft.jumps, jumps, strict=True) if old in tie_breaks
        }
        at_reach = (np.abs(np.array(self._jump_ends) - jumps) < 1e-5 * horizon).any(axis=0)
        at_reach &= jumps != self._draft.jumps
        is_blocked = cramped or bool(at_reach.any() or tie_breaks)
        return Draft(Candidate(self._controls, paths, decisions), times, jumps, tie_breaks), is_blocked

    def _stated(self, channel: Channel, z: Array) -> tuple[Linear, Linear, list[Hashable]]:
        """The knots of a control whose shape says where they are."""
        shape, nlp = channel.shape, self._nlp
        if not shape.size:
            times, values = since(shape.path(np.empty(0)), self._controls.begin)
            return Linear.of(times), Linear.of(values), [None] * len(times)
        if free := channel.free:
            start = sample(self._draft.found.paths[channel.column], free.times)
            levels = self._free(channel, free, start, Linear.of(free.gaps), free.times)
            self._decisions[channel.column] = (levels - free.bounds.low) * (1 / (free.bounds.high - free.bounds.low))
            knots = np.arange(len(free.fixed_times))
            return Linear.of(free.fixed_times), levels[knots if free.linear else knots // 2], [None] * len(knots)

        decisions = self._decisions[channel.column] = nlp.add_variables(f"{channel.column}_decision", z, 0, 1)
        symbols = ca.SX.sym("z", shape.size)
        parts = [column(part) for part in shape.knots([symbols[k] for k in range(shape.size)])]
        is_new = [k == 0 or not ca.is_equal(parts[0][k], parts[0][k - 1]) for k in range(parts[0].numel())]
        own = np.cumsum(is_new) - 1
        moments = self._forms(channel, parts[0][np.flatnonzero(is_new).tolist()], symbols, decisions)[own]
        names: list[Hashable] = [
            (channel.column, k) if moves else None for k, moves in zip(own.tolist(), moments.varies(), strict=True)
        ]
        ends = [shape.path(np.full(shape.size, share))[0] for share in (0.0, 1.0)]
        moving = np.flatnonzero(is_new & moments.varies())
        self._switches += [
            Switch(names[k], moments[[k]], ends[0][k], ends[1][k], follows=k > moving[0]) for k in moving
        ]
        return moments, self._forms(channel, parts[1], symbols, decisions), names

    def _forms(self, channel: Channel, expressions: Symbolic, symbols: Symbolic, decisions: Linear) -> Linear:
        """Expressions in a shape's decisions. One that is not affine gets a variable of its own."""
        parts = ca.Function("parts", [symbols], [expressions, ca.jacobian(expressions, symbols)])
        offsets, jacobian = (part.full() for part in parts(0))
        forms: Linear = decisions.mixed(np.arange(len(decisions)), jacobian) + offsets.ravel()
        curved = [
            k
            for k in range(len(forms))
            if ca.depends_on(ca.gradient(expressions[k], symbols), symbols) or _has_corner(expressions[k], symbols)
        ]
        if not curved:
            return forms
        exact = self._nlp.apply([expressions[curved]], [(symbols, decisions)], 1)[0]
        rows = np.arange(len(forms))
        rows[curved] = len(forms) + np.arange(len(curved))
        own = self._nlp.named(f"{channel.column}_time", exact, 0.1 * self._controls.horizon)
        return Linear.stacked([forms, own])[rows]

    def _on_cells(self, times: Linear, values: Linear, names: list[Hashable]) -> Linear:
        """A path's values at the two ends of each cell."""
        timeline = self.timeline
        ranks = timeline.ranks_at(times.at(self._nlp.start))
        ranks = np.array(
            [rank if name is None else timeline.rank_of(name) for rank, name in zip(ranks, names, strict=True)]
        )
        size = float(np.abs(values.at(self._nlp.start)).max()) or 1.0
        phase = np.repeat(self.cells[:-1].astype(int), 2)
        ends = Linear.stacked(timeline.along(np.maximum.accumulate(ranks), times, values, size))
        return ends.between(phase, timeline.phases + phase, np.repeat(self.cells, 2)[1:-1] - phase)

    def _adaptive(self, channel: Channel) -> Linear:
        shape = channel.free
        assert shape is not None
        path = self._draft.found.paths[channel.column]
        times = self.timeline.now(self.cells)
        # Look from just inside each cell, since rounding may have set its end on the wrong side of a jump.
        inside = np.column_stack([times[:-1], times[1:]]) + np.diff(times)[:, None] * (
            [1e-6, -1e-6] if shape.linear else [0.5, -0.5]
        )
        jumps = np.isin(self.cells[1:-1], [self.timeline.rank_of(time) for time in self._draft.jumps])
        is_new = np.ones(2 * len(inside), dtype=bool)
        if shape.linear:
            is_new[2::2] = jumps & (shape.max_change == np.inf)
        else:
            is_new[1::2] = False
        # Where a jump leaves or reaches a bound, that side is held there. Otherwise a ramp could take the jump's place.
        leaps = jumps & (np.abs(np.diff(sample(path, inside.ravel()))[1::2]) > 0.01 * channel.span)
        beside = np.pad(np.repeat(leaps, 2), 1) & shape.linear & (shape.max_change == np.inf and not self._draft.frozen)
        knots = self.timeline.at(np.repeat(self.cells, 2)[1:-1][is_new])
        times = inside.ravel()[is_new]
        levels = self._free(channel, shape, sample(path, times), knots[1:] - knots[:-1], times, beside[is_new])
        return levels[np.cumsum(is_new) - 1]

    def _free(
        self, channel: Channel, shape: Free, start: Array, gaps: Linear, times: Array, held: Flags | bool = False
    ) -> Linear:
        """The levels of a free control, which keep to its rules. One that is `held` stays on the bound it is on."""
        nlp, name, span = self._nlp, channel.column, channel.span
        lower, upper = np.full((2, len(start)), [[shape.bounds.low], [shape.bounds.high]])
        ways = [1.0, -1.0]
        if shape.relax_to is not None:
            first = shape.leading[0].at(0.5) if shape.leading else start[0]
            rising = first < shape.relax_to or (
                first == shape.relax_to and shape.relax_to > shape.bounds.low + span / 2
            )
            if rising:
                upper[:] = shape.relax_to
            else:
                lower[:] = shape.relax_to
            ways = [1.0 if rising else -1.0]
        np.copyto(upper, lower, where=held & (start - lower < ON_BOUND * span))
        np.copyto(lower, upper, where=held & (upper - start < ON_BOUND * span))
        for place, allowed in enumerate(shape.leading):
            lower[place], upper[place] = allowed.low, allowed.high
        levels = (
            nlp.add_variables(name, start - shape.bounds.low, lower - shape.bounds.low, upper - shape.bounds.low, span)
            + shape.bounds.low
        )
        steps = (levels[1:] - levels[:-1]) * (1 / span)
        for way in ways:
            move = nlp.add_variables(f"{name}_{'rise' if way > 0 else 'fall'}", way * np.diff(start) / span, 0, 2)
            steps = steps - move * way
            self.penalty = self.penalty + move.summed(0, 1) * REGULARISATION
            if shape.max_change < np.inf:
                nlp.require(f"{name}_max_change", move - gaps * (shape.max_change / span), -np.inf)
        nlp.require(f"{name}_steps", steps)
        away = float(channel.normal <= shape.bounds.low) - float(channel.normal >= shape.bounds.high)
        weights = np.diff([shape.begin, *(times[1:] + times[:-1]) / 2, shape.horizon]) / (shape.horizon - shape.begin)
        self.penalty += (levels * (REGULARISATION * away * np.maximum(weights, 0.1 / len(weights)) / span)).summed(0, 1)
        return levels


def _slope(nlp: Nlp, times: Linear, values: Linear) -> tuple[Linear, Linear, list[Hashable]]:
    """The knots of the slope of a path whose own knots are at fixed times."""
    fixed = times.at(nlp.start)
    lasting = np.flatnonzero(np.diff(fixed) > 0)
    slopes = Linear.stacked([(values[lasting + 1] - values[lasting]) * (1 / np.diff(fixed)[lasting]), [0.0]])
    edges = np.repeat(np.append(fixed[lasting], fixed[-1]), 2)[1:]
    return Linear.of(edges), slopes[np.arange(len(edges)) // 2], [None] * len(edges)


def _pins(draft: Draft, horizon: float) -> Array:
    """Knots that stay put, so that a jump's time enters few equations and the program stays sparse."""
    clear = draft.knots[
        np.abs(draft.knots[:, None] - draft.jumps).min(axis=1, initial=np.inf) >= STRETCH_SHARE * horizon
    ]
    after = np.searchsorted(clear, draft.jumps)
    places = np.append(after - 1, after)
    return np.asarray(clear[places[(places >= 0) & (places < len(clear))]])


def _has_corner(expression: Symbolic, symbols: Symbolic) -> bool:
    function = ca.Function("knot", [symbols], [expression])
    return any(op in (ca.OP_FMIN, ca.OP_FMAX) for op, _, _ in instructions(function))


def _snapped(shares: Array) -> Array:
    """IPOPT ends just inside the bounds that hold a decision; put it on them."""
    return np.where(shares < ON_BOUND, 0.0, np.where(shares > 1 - ON_BOUND, 1.0, shares))


def _obeying(shape: Free, path: Knots) -> Knots:
    """The path, changed to keep the control's own rules exactly. IPOPT keeps them only to its tolerance."""
    if not (shape.tethered or shape.leading):
        return path
    if not shape.linear and not shape.refines:  # each level has two knots
        return shape.path(shape.nearest(path[1][::2]))
    gaps = shape.allowances(path[0])
    return path[0], np.array(shape.levels(shape.nearest(path[1], gaps), gaps))
