"""Many runs of one rollout, each under its own parameters, with the discrete adjoint in those parameters.

All the runs share each NumPy call. For a small model, those calls would otherwise take longer than its steps.
"""

import numpy as np

from policyopt.codegen.jit import LANES, lane_array
from policyopt.integrators.mesh import UNSTABLE
from policyopt.integrators.rollout import Rollout, repeated
from policyopt.memory import check_memory
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.symbolic import InRows


class Ensemble:
    """`count` runs of the first `steps` of a rollout under a known policy. Only the outputs at `places` are read."""

    def __init__(self, rollout: Rollout, count: int, steps: int, places: Indices) -> None:
        groups = -(-count // LANES)
        states, lanes = rollout.sizes
        what = f"{count} compiled runs, of {steps:,} steps and {states:,} states,"
        check_memory(count * steps * (states + 2 * rollout.width), what, "lengthen solver.step")
        self._rollout = rollout
        self._steps = steps
        self._places = places
        self._sources = np.pad(rollout.sources[:steps], ((0, 0), (1, 0)), constant_values=-2)
        self._start, self._start_back = map(InRows, rollout.start_functions)
        self._states = lane_array(groups, steps + 1, states)
        self._lanes = lane_array(groups, len(self._sources), lanes)
        self._outputs = lane_array(groups, steps, rollout.width)
        self._residual = lane_array(groups, steps, 2)
        self._states_bar = lane_array(groups, 2, states)
        self._outputs_bar = lane_array(groups, steps, rollout.width)
        self._lanes_bar = lane_array(groups, steps, lanes)
        self._opened = np.empty((0, 0))
        self._ones = np.ones(steps)
        self._drifts = [np.unique(column, return_index=True) for column in self._sources.T[1 + rollout.constants :]]
        """For each drift: its factors' places among the opened parameters, and the first step of each."""
        inputs = lane_array(steps, rollout.inputs.width)
        inputs[:] = rollout.known[:steps]

        self._forward, self._backward = [], []
        for group, own in enumerate(self._states):
            given = [own[:-1], inputs, rollout.table[:steps], repeated(rollout.coefficients, steps)]
            given.append(np.broadcast_to(self._lanes[group], (steps, lanes, LANES)))
            self._forward.append(rollout.forward.prepared(*given, own[1:], self._outputs[group], self._residual[group]))
            if hasattr(rollout, "backward"):
                later, earlier = (repeated(row, steps) for row in self._states_bar[group])
                arrays = [*given, later, self._outputs_bar[group], earlier, self._lanes_bar[group]]
                self._backward.append(rollout.backward.prepared(*(array[::-1] for array in arrays)))

    def run(self, opened: Array) -> Array:
        """The outputs, with a column for each row of opened parameters. Those of a run that blows up are NaN."""
        count = len(opened)
        groups = len(self._states)
        self._opened = rows = np.empty((groups * LANES, opened.shape[1] + 2))
        rows[:count, :-2] = opened
        rows[count:, :-2] = opened[0]
        rows[:, -2:] = 0.0, 1.0  # the smoothing, and the factor that applies before a drift begins
        np.take(_in_groups(rows), self._sources, axis=1, out=self._lanes, mode="wrap")
        self._states[:, 0] = _in_groups(self._start(rows[:, : self._rollout.constants]))
        for forward in self._forward:
            forward(self._steps)
        found = _in_columns(self._outputs.reshape(groups, -1, LANES)[:, self._places])
        correction, size = self._summed(self._residual).T
        with np.errstate(all="ignore"):
            self.residual: Array = np.fmin(correction / (size + 1e-300), np.inf)[:count]
        return np.where(self.residual > UNSTABLE, np.nan, found[:, :count])

    def gradient(self, on_outputs: Array) -> Array:
        """The gradient in the opened parameters for each run of the last call. `on_outputs` has its weights."""
        rollout = self._rollout
        groups = len(self._states)
        count = on_outputs.shape[1]
        weights = np.zeros((groups * LANES, len(on_outputs)))
        weights[:count] = on_outputs.T
        self._outputs_bar.reshape(groups, -1, LANES)[:, self._places] = _in_groups(weights)
        self._states_bar[:, 0] = 0
        for backward in self._backward:
            backward(self._steps)
        constants = rollout.constants
        gradient = np.zeros(self._opened.shape)
        at_start = _in_columns(self._states_bar[:, rollout.backward.fed_back_to(self._steps)]).T
        gradient[:, :constants] = self._start_back(self._opened[:, :constants], at_start)
        gradient[:, :constants] += self._summed(self._lanes_bar)[:, 1 : 1 + constants]
        for lane, (places, firsts) in enumerate(self._drifts, start=1 + constants):
            gradient[:, places] = np.add.reduceat(_in_columns(self._lanes_bar[:, :, lane]), firsts).T
        return gradient[:count, :-2]

    def _summed(self, array: Array) -> Array:
        """The sum over the steps, with a row for each run."""
        groups, steps, entries, _ = array.shape
        return _in_columns((self._ones @ array.reshape(groups, steps, -1)).reshape(groups, entries, LANES)).T


def _in_groups(rows: Array) -> Array:
    """An array with a row for each run, by group, entry and lane."""
    return rows.reshape(len(rows) // LANES, LANES, rows.shape[1]).transpose(0, 2, 1)


def _in_columns(groups: Array) -> Array:
    """An array by group, entry and lane, with a column for each run."""
    return groups.transpose(1, 0, 2).reshape(groups.shape[1], len(groups) * LANES)
