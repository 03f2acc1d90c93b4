"""Start a problem from a chosen time of an earlier result."""

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Knots, Policy
from policyopt.problem.definition import Definition
from policyopt.problem.dynamics.start import written_start
from policyopt.problem.section import Document
from policyopt.simulation.path import Path
from policyopt.simulation.run import simulate

QUEUE_POINTS = 400


def start_at(earlier: Definition, policy: Policy, time: float) -> Document:
    """The keys of `[start]` for that moment. A result keeps no stages or history, so its policy is run again."""
    graph = earlier.graph
    if not 0 <= time <= earlier.horizon:
        raise InputError(f"must be from 0 to the result's horizon, {earlier.horizon:g}; got {time:g}", "start.time")
    if graph.has_ledger and not float(time).is_integer():
        raise InputError(f"must be a whole number, since this model counts by the day; got {time:g}", "start.time")
    watch = simulate(earlier, policy).watch
    remembered = watch.daily([memory.body.sx for memory in graph.past])[: int(time)]
    history = [np.append(before, remembered[:, k])[len(remembered) :] for k, before in enumerate(graph.history)]
    waiting = {delay.source: _queue(watch.path, delay.source, delay.length, time) for delay in graph.states.lags.delays}
    return written_start(graph, watch.path.members(np.array([time]))[0], history, waiting)


def _queue(path: Path, state: int, length: float, time: float) -> Knots:
    """How many of those now in a delay had entered it by each earlier time."""
    lags = path.graph.states.lags
    own = int(np.argmax(lags.states == state))
    feeding = [lag for lag, delay in enumerate(lags.through) if delay.target == state]
    # Those who were there at the start, or at the start of a delay before this one, entered all at once.
    bursts = [burst for burst in (0.0, *lags.lengths[feeding]) if time - length < burst <= time]
    times = np.union1d(np.linspace(time - length, time, QUEUE_POINTS), bursts)

    def entered(side: str) -> Array:
        later = np.maximum(times, 0.0)
        counts = path.state(later)[:, state] + path.lags(later, "left" if side == "left" else "right")[:, feeding].sum(
            axis=1
        )
        return np.where(times <= 0 if side == "left" else times < 0, lags.before_start(own, times), counts)

    counts = np.column_stack([entered("left"), entered("right")])
    kept = np.column_stack([np.isin(times, bursts), np.ones(len(times), dtype=bool)])
    return np.repeat(times - time, 2)[kept.ravel()], counts[kept] - counts[0, 1]
