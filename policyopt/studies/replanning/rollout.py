"""A rollout whose first steps are already past, so that only the rest are run again."""

import numpy as np

from policyopt.codegen.jit import LANES
from policyopt.integrators.inputs import line_weights
from policyopt.integrators.rollout import Rollout
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Policy


class RecedingRollout(Rollout):
    """The steps before the `first` follow a known policy, and the rest follow the decisions.

    The state at a review is then that of each lane's own parameters, with all its histories.
    """

    first = 0
    _past: Array
    _ran_with: Array | None = None  # the opened parameters for which the work arrays hold the past

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_ran_with": None}

    def inputs_of(self, policy: Policy) -> Array:
        """Each step's inputs under a policy, of shape (steps, width, 1)."""
        lines = [weights @ (policy.values - policy.values[0]) for weights in line_weights(policy.times, self.mesh)]
        lines[0] += policy.values[0]
        inputs = np.zeros((self.mesh.steps, self.inputs.width, 1))
        for column, places in self.inputs.columns.items():
            for place, line in zip(places, lines, strict=False):
                inputs[:, place, 0] = line[:, policy.columns.index(column)]
        return inputs

    def step_at(self, time: float) -> int:
        """The step that begins at a time, which must be an edge of the mesh."""
        return int(np.abs(self.mesh.edges - time).argmin())

    def after(self, past: Policy, rest: Controls) -> "RecedingRollout":
        """The rollout of what is left to choose, after a policy."""
        other = self.with_controls(rest)
        assert isinstance(other, RecedingRollout)
        other.first = self.step_at(rest.begin)
        other._past = self.inputs_of(past)[: other.first]
        return other

    def follow(self, inputs: Array) -> None:
        """Take these inputs for every step, in each later `run_as_given`."""
        self._work.inputs[:] = inputs
        self._ran_with = None

    def run_as_given(self, opened: Array, steps: int) -> Array:
        """The column of outputs, of which only those of the first so many steps are new. It is written over."""
        work = self._work
        work.lanes[0, 0] = 0.0
        work.lanes[0, 1:] = opened
        work.states[0] = self._start(opened)
        work.forward(max(steps, 1))
        return work.outputs.reshape(-1, LANES)

    def run(self, z: Array, softness: Array | float = 0.0, opened: Array | None = None) -> Array:
        assert opened is not None
        work = self._set(z, softness, opened)
        if self.first and (self._ran_with is None or not np.array_equal(opened, self._ran_with)):
            work.inputs[: self.first] = self._past
            work.lanes[0, 0] = 0.0  # the past has no corners to round
            work.forward(self.first)
            work.lanes[0, 0] = softness
            self._ran_with = opened.copy()
        work.forward(self.mesh.steps - self.first, self.first)
        return work.outputs.reshape(-1, LANES)

    def gradient(self, on_sums: Array, places: Indices, on_samples: Array, stateless: bool = False) -> Array:
        work, steps = self._work, self.mesh.steps
        work.outputs_bar[:, : self._summed] = on_sums
        work.outputs_bar.reshape(-1, LANES)[places] = on_samples
        weighted = places[on_samples.any(axis=1)] // self.width
        if not on_sums.any():  # nothing after the latest sample that has a weight matters
            steps = int(weighted.max(initial=self.first)) + 1
            work.inputs_bar[steps:] = 0
        first = max(int(weighted.min(initial=steps - 1)) if stateless else 0, self.first)
        work.inputs_bar[:first] = 0
        work.states_bar[0] = 0
        work.backward(steps - first, self.mesh.steps - steps)
        return self.inputs.gradient(work.z, work.inputs_bar, steps)
