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
from policyopt.problem.controls.policy import sample
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column, used_in
from policyopt.simulation.adjoint import Adjoint
from policyopt.simulation.answer import PontryaginCheck
from policyopt.simulation.run import Run

LEVELS = 5  # that are tried between a control's bounds, besides a small step each way
SMALL_STEP = 0.02
NEARLY = 0.05  # a parabola
MIDDLES = slice(1, None, 3)  # of each three points of the quadrature
CELLS = 400  # over each of which a change is held. A briefer one would ride the ripple of the multipliers


def pontryagin_check(problem: Definition, run: Run, adjoint: Adjoint) -> PontryaginCheck:
    """How much short changes could still save, to first order, and the switching function."""
    times, weights = adjoint.quadrature
    edges = np.linspace(problem.begin, problem.horizon, CELLS + 1)
    cells = np.clip(np.searchsorted(edges, times) - 1, 0, CELLS - 1)
    lengths = np.bincount(cells, weights, CELLS)
    slopes = adjoint.switching_function()
    impulses = np.zeros((CELLS, slopes.shape[1]))
    for time, slope in adjoint.impulses:
        impulses[np.clip(np.searchsorted(edges, time) - 1, 0, CELLS - 1)] += slope
    seen = lengths > 0
    switching = {"time": np.bincount(cells, weights * times, CELLS)[seen] / lengths[seen]}
    savings = {}
    tied = _tied_channels(problem.graph, adjoint.worth)
    at_own: Array | None = None
    for place, channel in enumerate(problem.controls.channels):
        if not (channel.shape.size and channel.shape.timed):
            continue
        own = sample(run.policy.path(channel.column), times)
        at_own = adjoint.hamiltonian(place, own[MIDDLES], MIDDLES) if at_own is None else at_own
        total = np.bincount(cells, weights * slopes[:, place], CELLS) + impulses[:, place]
        switching[channel.column] = total[seen] / lengths[seen]
        if place in tied:
            continue
        changes = []
        trials = _trials(channel, own)
        bends = [np.zeros(len(own))] * len(trials)
        if adjoint.curved[place]:
            bends = _bends(partial(adjoint.hamiltonian, place, rows=MIDDLES), own, at_own, slopes[:, place], trials)

        for levels, bend in zip(trials, bends, strict=True):
            by_flows = np.bincount(cells, weights * np.nan_to_num(slopes[:, place] * (levels - own) + bend), CELLS)
            moved = np.bincount(cells, weights * (levels - own), CELLS) / np.maximum(lengths, 1e-300)
            changes.append(by_flows + impulses[:, place] * moved)
        savings[channel.column] = float(np.maximum(-np.min(changes, axis=0), 0).sum()) / (abs(run.objective) or 1.0)
    return PontryaginCheck(savings, switching)


def _tied_channels(graph: Graph, worth: Array) -> set[int]:
    """The channels that the Hamiltonian does not speak for: a change is charged for, or must fit a shared supply."""
    pairs = zip(graph.reductions, worth, strict=True)
    charged = [graph.channel_of(item.body.sx) for item, own in pairs if item.how == "variation" and own]
    on_paths = [rule.excess for rule in graph.constraints if rule.kind == Kind.PATH]
    supplies = column([excess for excess in on_paths if not ca.depends_on(excess, graph.states.signals)])
    return {*graph.sloped, *charged, *np.flatnonzero(used_in(supplies, graph.inputs)).tolist()}


def _bends(
    hamiltonian: Callable[[Array], Array], own: Array, at_own: Array, slope: Array, trials: list[Array]
) -> list[Array]:
    """How far the Hamiltonian lies above its tangent under each trial. Two levels show if a parabola will do."""
    own, slope = own[MIDDLES], slope[MIDDLES]

    def bend(levels: Array) -> Array:
        return np.asarray(hamiltonian(levels) - at_own - slope * (levels - own))

    steps = np.array([levels[MIDDLES] - own for levels in trials])
    longest = np.take_along_axis(steps, np.abs(steps).argmax(axis=0)[None], axis=0)[0]
    whole, half = bend(own + longest), bend(own + longest / 2)
    if np.abs(whole - 4 * half).sum() <= NEARLY * (np.abs(whole) + np.abs(slope * longest)).sum():
        return [np.repeat(whole * (step / np.where(longest, longest, 1)) ** 2, 3) for step in steps]
    return [np.repeat(bend(own + step), 3) for step in steps]


def _trials(channel: Channel, own: Array) -> list[Array]:
    low, high = channel.bounds.low, channel.bounds.high
    steps = [np.clip(own + way * SMALL_STEP * channel.span, low, high) for way in (-1, 1)]
    return [*steps, *(np.full(len(own), level) for level in np.linspace(low, high, LEVELS))]
