"""Pontryagin's minimum principle, checked along a simulated run (Pontryagin and others 1962).

At an optimum with free timing, each control minimises the Hamiltonian at every moment. Wherever another level gives a
lower one, a short change there would help.
"""

from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Channel
from policyopt.problem.controls.policy import Knots, Policy, sample
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column, used_in
from policyopt.simulation.adjoint import Adjoint
from policyopt.simulation.answer import PontryaginCheck
from policyopt.simulation.run import Run

LEVELS = 5  # that are tried from one of a control's bounds to the other, besides a small step each way
SMALL_STEP = 0.02
ON_A_BOUND = 1e-4
PARABOLA_TOLERANCE = 0.05  # the relative error within which the Hamiltonian counts as a parabola
MIDDLES = slice(1, None, 3)  # of each three points of the quadrature
CELLS = 400  # over each of which a change is held
CELLS_UNDER_A_LIMIT = 50  # on a path. A briefer change would exploit the ripple in that limit's multipliers


def pontryagin_check(problem: Definition, run: Run, adjoint: Adjoint) -> PontryaginCheck:
    """How much short changes could still save, to first order, and the switching function."""
    times = adjoint.quadrature[0]
    gradients = adjoint.switching_function()
    shown = _Cells(problem, adjoint, CELLS)
    cells = _Cells(problem, adjoint, CELLS_UNDER_A_LIMIT) if adjoint.is_limited else shown
    seen = shown.lengths > 0
    switching = {"time": shown.integral(times)[seen] / shown.lengths[seen]}
    savings = {}
    better = {}
    unchecked = []
    tied = _tied_channels(problem.graph, adjoint.worth)
    at_own: Array | None = None
    for place, channel in enumerate(problem.controls.channels):
        if not (channel.shape.size and channel.shape.timed):
            continue
        total = shown.integral(gradients[:, place]) + shown.impulses[:, place]
        switching[channel.column] = total[seen] / shown.lengths[seen]
        if place in tied:
            unchecked.append(channel.column)
            continue
        own = sample(run.policy.path(channel.column), times)
        trials = _trials(channel, own)
        changes = linear = gradients[:, place] * (trials - own)
        if adjoint.curved[place]:
            at_own = adjoint.hamiltonian(place, own[MIDDLES], MIDDLES) if at_own is None else at_own
            hamiltonian = partial(adjoint.hamiltonian, place, rows=MIDDLES)
            changes = _along_a_curve(hamiltonian, own, at_own, gradients[:, place], trials)
        if not np.isfinite(changes).all():
            unchecked.append(channel.column)
            continue
        if adjoint.is_limited and channel.has_any_path:
            # Along a limit, the true multipliers leave no gradient. The optimiser's do so only on average.
            room = np.minimum(own - channel.bounds.low, channel.bounds.high - own)
            changes = np.where(room > ON_A_BOUND * channel.span, np.maximum(changes, changes - linear), changes)
        moved = np.array([cells.mean(levels - own) for levels in trials])
        by_cell = np.array([cells.integral(change) for change in changes]) + cells.impulses[:, place] * moved
        gains = np.maximum(-by_cell.min(axis=0), 0)
        savings[channel.column] = float(gains.sum()) / (abs(run.objective) or 1.0)
        moves = np.where(gains > 0.01 * gains.max(), moved[by_cell.argmin(axis=0), np.arange(len(gains))], 0.0)
        better[channel.column] = cells.path(run.policy, channel, moves)
    return PontryaginCheck(savings, switching, unchecked, better)


class _Cells:
    """Equal stretches of a run, over which the points of the adjoint's quadrature are added up."""

    def __init__(self, problem: Definition, adjoint: Adjoint, count: int) -> None:
        times, self._weights = adjoint.quadrature
        self._edges = np.linspace(problem.begin, problem.horizon, count + 1)
        self._of_points = np.clip(np.searchsorted(self._edges, times) - 1, 0, count - 1)
        self.lengths = np.bincount(self._of_points, self._weights, count)
        self.impulses = np.zeros((count, adjoint.controls.numel()))
        for time, gradient in adjoint.impulses:
            self.impulses[np.clip(np.searchsorted(self._edges, time) - 1, 0, count - 1)] += gradient

    def integral(self, values: Array) -> Array:
        return np.bincount(self._of_points, self._weights * values, len(self.lengths)).astype(float)

    def mean(self, values: Array) -> Array:
        return np.asarray(self.integral(values) / np.maximum(self.lengths, 1e-300))

    def path(self, policy: Policy, channel: Channel, moves: Array) -> Knots:
        """A channel's mean in each cell, moved by so much."""
        levels = policy.means(self._edges)[:, policy.columns.index(channel.column)] + moves
        return np.repeat(self._edges, 2)[1:-1], np.repeat(np.clip(levels, channel.bounds.low, channel.bounds.high), 2)


def _tied_channels(graph: Graph, worth: Array) -> set[int]:
    """The channels that the Hamiltonian cannot check: their changes have a cost, or they share a supply."""
    pairs = zip(graph.reductions, worth, strict=True)
    charged = [graph.channel_of(item.body.sx) for item, own in pairs if item.how == "variation" and own]
    on_paths = [rule.excess for rule in graph.constraints if rule.kind == Kind.PATH]
    supplies = column([excess for excess in on_paths if not ca.depends_on(excess, graph.states.signals)])
    return {*graph.sloped, *charged, *np.flatnonzero(used_in(supplies, graph.inputs)).tolist()}


def _along_a_curve(
    hamiltonian: Callable[[Array], Array], own: Array, at_own: Array, gradient: Array, trials: Array
) -> Array:
    """The change in a Hamiltonian that is nonlinear in the control, under each trial.

    It is evaluated at both bounds and halfway. If a parabola fits all three, that gives the other trials.
    """
    steps = (trials - own)[:, MIDDLES]

    def bend(trial: int) -> Array:
        return np.asarray(hamiltonian(trials[trial, MIDDLES]) - at_own - gradient[MIDDLES] * steps[trial])

    tried = [0, 1, len(trials) - LEVELS // 2]  # the bounds, and halfway between them
    ends = np.array([bend(trial) for trial in tried])
    far = np.abs(steps[:2]).argmax(axis=0)[None]
    longest = np.take_along_axis(steps, far, axis=0)[0]
    bends = np.take_along_axis(ends, far, axis=0)[0] * (steps / np.where(longest, longest, 1)) ** 2
    if not np.abs(bends[tried] - ends).sum() <= PARABOLA_TOLERANCE * np.abs(ends).sum() + 1e-9 * np.abs(at_own).sum():
        return np.repeat([hamiltonian(levels[MIDDLES]) - at_own for levels in trials], 3, axis=1)
    bends[tried] = ends
    return np.asarray(gradient * (trials - own) + np.repeat(bends, 3, axis=1))


def _trials(channel: Channel, own: Array) -> Array:
    """A row of levels for each trial: both bounds, a small step each way, and the levels between the bounds."""
    low, high = channel.bounds.low, channel.bounds.high
    steps = [np.clip(own + way * SMALL_STEP * channel.span, low, high) for way in (-1, 1)]
    between = [np.full(len(own), level) for level in np.linspace(low, high, LEVELS)[1:-1]]
    return np.array([np.full(len(own), low), np.full(len(own), high), *steps, *between])
