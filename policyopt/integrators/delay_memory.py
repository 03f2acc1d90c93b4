"""The short history that a step of condensed collocation carries, in order to look back through delays."""

import casadi as ca
import numpy as np

from policyopt.integrators.mesh import POINTS, Mesh, StepData
from policyopt.integrators.polynomials import weights_at
from policyopt.problem.arrays import Symbolic
from policyopt.problem.graph import Graph, column


class DelayMemory:
    """For each delayed state, its values at the `POINTS` of the last few steps, the latest step first."""

    def __init__(self, graph: Graph, mesh: Mesh, data: StepData) -> None:
        self._lags, self._mesh, self._data = graph.states.lags, mesh, data
        self._histories: dict[int, Symbolic] = {}
        for state in np.unique(self._lags.states).tolist():
            longest = self._lags.lengths[self._lags.states == state]
            longest = longest[longest < mesh.edges[-1]].max(initial=0)
            first = np.maximum(np.searchsorted(mesh.edges, mesh.edges[:-1] - longest, side="right") - 1, 0)
            self._histories[state] = ca.SX.sym("history", len(POINTS) * max((np.arange(mesh.steps) - first).max(), 1))
        self.needed = column([graph.states.signals[state] for state in self._histories])
        self.state = column(list(self._histories.values()))

    def lagged(self, point: float) -> Symbolic:
        mesh, steps, values = self._mesh, np.arange(self._mesh.steps), []
        for lag, (state, length) in enumerate(zip(self._lags.states.tolist(), self._lags.lengths, strict=True)):
            then = mesh.edges[:-1] + point * mesh.lengths - length
            waiting = mesh.edges[:-1] + mesh.lengths / 2 < length
            source = np.clip(np.searchsorted(mesh.edges, then, side="right") - 1, 0, np.maximum(steps - 1, 0))
            weights = weights_at(POINTS, (then - mesh.edges[source]) / mesh.lengths[source])
            weights[np.abs(weights) < 1e-11] = 0
            value = self._data.add(self._lags.before_start(lag, then) * waiting)
            for age in np.unique((steps - source)[~waiting]).tolist():
                by_step = weights * (~waiting & (steps - source == age))[:, None]
                value += ca.dot(
                    self._data.vector(by_step), self._histories[state][(age - 1) * len(POINTS) : age * len(POINTS)]
                )
            values.append(value)
        return column(values)

    def next_state(self, signals: list[Symbolic]) -> Symbolic:
        """Given the signals at each of this step's points."""
        return column(
            [
                column([*(at[state] for at in signals), history])[: history.numel()]
                for state, history in self._histories.items()
            ]
        )
