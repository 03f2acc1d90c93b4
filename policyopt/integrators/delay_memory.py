"""The method of steps for delay equations: the short history that a step carries, in order to look back."""

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.polynomials import weights_at
from policyopt.integrators.step_data import StepData
from policyopt.problem.arrays import Symbolic
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column

MAX_HISTORY = 2_000_000  # numbers that a step carries. Each takes some kilobytes while the step is built


def check_histories(graph: Graph, for_delays: int = 0) -> None:
    """Refuse a model whose ledger and delays together need too many earlier values in each step."""
    for_ledger = sum(memory.days for memory in graph.past)
    needed = for_ledger + for_delays
    if needed <= MAX_HISTORY:
        return
    limit = f"the compiled integrator can store at most {MAX_HISTORY:,} earlier values, and needs {needed:,}"
    if for_delays > for_ledger:
        longest = max(graph.states.lags.delays, key=lambda delay: delay.length)
        way_out = "Use stages in place of the delay, fewer labels, or a longer solver.step"
        raise InputError(f"{limit}. A delay needs several for each label and each step. {way_out}", longest.key)
    memory = max(graph.past, key=lambda memory: memory.days)
    way_out = "Add the labels up first, as in last(sum(x), days), or look back over fewer days"
    raise InputError(f"{limit}. {memory.call} needs one for each label and each day. {way_out}", memory.key)


class DelayMemory:
    """The history of each delayed state: its values at the `points` of the last few steps, the latest step first."""

    def __init__(self, graph: Graph, points: tuple[float, ...], mesh: Mesh, data: StepData) -> None:
        self._graph = graph
        self._points = points
        self._mesh = mesh
        self._data = data
        lags = graph.states.lags
        sizes: dict[int, int] = {}
        for state in np.unique(lags.states).tolist():
            lengths = lags.lengths[lags.states == state]
            longest = lengths[lengths < mesh.lengths.sum()].max(initial=0)
            first = np.maximum(np.searchsorted(mesh.edges, mesh.edges[:-1] - longest, side="right") - 1, 0)
            sizes[state] = len(points) * max(int((np.arange(mesh.steps) - first).max()), 1)
        check_histories(graph, sum(sizes.values()))
        self._histories = {state: ca.SX.sym("history", size) for state, size in sizes.items()}
        self.needed = column([graph.states.signals[state] for state in self._histories])
        self.state = column(list(self._histories.values()))

    def lagged(self, point: float) -> Symbolic:
        """The delayed values at a point of the step, interpolated from the history."""
        mesh = self._mesh
        lags = self._graph.states.lags
        count = len(self._points)
        steps = np.arange(mesh.steps)
        values = []
        for state, length in zip(lags.states.tolist(), lags.lengths, strict=True):
            then = mesh.at(point) - length
            waiting = mesh.at(0.5) < mesh.edges[0] + length
            source = np.clip(np.searchsorted(mesh.edges, then, side="right") - 1, 0, np.maximum(steps - 1, 0))
            weights = weights_at(self._points, (then - mesh.edges[source]) / mesh.lengths[source])
            weights[np.abs(weights) < 1e-13] = 0
            before = self._graph.initial.entered(state, then, "right" if point == 0 else "left")
            value = self._data.add(before * waiting)
            for age in np.unique((steps - source)[~waiting]).tolist():
                by_step = weights * (~waiting & (steps - source == age))[:, None]
                value += ca.dot(self._data.vector(by_step), self._histories[state][(age - 1) * count : age * count])
            values.append(value)
        return column(values)

    def next_state(self, signals: list[Symbolic]) -> Symbolic:
        """The history after this step, given the signals at each of its points."""
        return column(
            [
                column([*(at[state] for at in signals), history])[: history.numel()]
                for state, history in self._histories.items()
            ]
        )
