"""The initial condition that a run leaves at some time, for another run to go on from."""

import math
from dataclasses import replace

import numpy as np

from policyopt.jobs import one_thread
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy, Side
from policyopt.problem.definition import Definition
from policyopt.problem.dynamics.delays import Delay
from policyopt.problem.dynamics.initial_condition import InitialCondition, Queue
from policyopt.simulation.ode import RELATIVE_TOLERANCE
from policyopt.simulation.path import Path
from policyopt.simulation.run import REPRODUCTION, course_of, reductions_of, reproduction_numbers, solve_path
from policyopt.simulation.watch import Watch

_NODES = (1 - np.cos(np.pi * (np.arange(8) + 0.5) / 8)) / 2  # Chebyshev's, within a piece of a queue


def condition_at(problem: Definition, policy: Policy, time: float) -> InitialCondition:
    """The initial condition that a run under this policy reaches at a time after its start."""
    graph = problem.graph
    with one_thread():
        policy, watch, rows = solve_path(problem, policy, RELATIVE_TOLERANCE, until=time)
        past = course_of(problem, policy, watch, rows)
        if (numbers := reproduction_numbers(watch, past.trajectory["time"])) is not None:
            past = replace(past, trajectory=past.trajectory | {REPRODUCTION: numbers})
        day_so_far = np.array([max(math.floor(time), problem.begin), time])
        today = np.diff(watch.path.integrals(day_so_far), axis=0)[0, : len(graph.today)]
        return InitialCondition(
            state=watch.path.members(np.array([time]))[0],  # before any event at that time
            history=ledger_history(watch, len(watch.days)),
            today=today if len(watch.days) else today + graph.initial.today,
            reductions=reductions_of(watch),
            time=time,
            waiting={delay.source: _queue(watch.path, delay, time) for delay in graph.states.lags.delays},
            past=past,
        )


def ledger_history(watch: Watch, days: int) -> list[Array]:
    """What each past() remembers once so many of a run's days have ended."""
    graph = watch.graph
    remembered = watch.daily([memory.body.sx for memory in graph.past])[:days]
    return [np.append(before, remembered[:, k])[len(remembered) :] for k, before in enumerate(graph.initial.history)]


def entered(path: Path, state: int, times: Array, side: Side) -> Array:
    """How many had entered a delayed state by these times, by its flows and through the delays before it."""
    initial, lags = path.graph.initial, path.graph.states.lags
    feeding = [lag for lag, delay in enumerate(lags.through) if delay.target == state]
    later = np.maximum(times, initial.time)
    counts = path.state(later)[:, state] + path.lags(later, side)[:, feeding].sum(axis=1)
    before = times <= initial.time if side == "left" else times < initial.time
    return np.where(before, initial.entered(state, times, side), counts)


def crowds(path: Path, delay: Delay, time: float) -> Array:
    """The times at which many of those who are now in a delay may have entered it at once."""
    initial = path.graph.initial
    own = initial.waiting[delay.source].jumps if delay.source in initial.waiting else np.empty(0)
    times = np.unique([initial.time, *own, *path.graph.delayed_jumps()])
    return np.asarray(times[(times > time - delay.length) & (times <= time)])


def _queue(path: Path, delay: Delay, time: float) -> Queue:
    """The people in a delay at a time, as a piecewise polynomial in the time at which they entered."""
    lags = path.graph.states.lags
    first = time - delay.length
    steps = np.concatenate([path.steps, *(queue.curve.x for queue in path.graph.initial.waiting.values())])
    shifts = [
        0.0,
        *(length for length, by in zip(lags.lengths, lags.through, strict=False) if by.target == delay.source),
    ]
    edges = np.unique(np.add.outer(steps, shifts))
    sudden = crowds(path, delay, time)
    fixed = np.union1d([first, time], sudden)
    tolerance = 1e-9 * delay.length
    edges = edges[(edges > first) & (edges < time) & (np.diff(edges, prepend=-np.inf) > tolerance)]
    edges = np.union1d(fixed, edges[np.abs(edges[:, None] - fixed).min(axis=1) > tolerance])
    spans = np.diff(edges)
    counts = entered(path, delay.source, (edges[:-1] + np.outer(_NODES, spans)).ravel(), "right")
    counts -= entered(path, delay.source, np.array([first]), "right")[0]
    powers = np.arange(len(_NODES))[::-1, None]
    terms = np.linalg.solve(np.vander(_NODES), counts.reshape(len(_NODES), -1)) / spans**powers
    heights = entered(path, delay.source, sudden, "right") - entered(path, delay.source, sudden, "left")
    return Queue.of_pieces(terms, edges, sudden[heights > 1e-9 * np.abs(counts).max()])
