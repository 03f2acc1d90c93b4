"""Changes that hold from some step to the end of a run, added to the steps' inputs, with the gradient back."""

import numpy as np

from policyopt.problem.arrays import Array, Indices


class Staircase:
    """A sum of step functions, each in one input of one lane. It is accumulated at their few distinct edges."""

    def __init__(self, steps: Indices, inputs: Indices, lanes: Indices) -> None:
        self._edges, stairs = np.unique(steps, return_inverse=True)
        self._places = stairs, inputs, lanes
        self._width = int(inputs.max()) + 1

    def add_to(self, inputs: Array, heights: Array) -> None:
        """Add changes of these heights to inputs of shape (steps, width, lanes)."""
        inputs = inputs[:, : self._width]
        levels = np.zeros((len(self._edges), *inputs.shape[1:]))
        np.add.at(levels, self._places, heights)
        edges = np.minimum(self._edges, len(inputs))
        inputs[edges[0] :] += np.repeat(np.cumsum(levels, axis=0), np.diff(edges, append=len(inputs)), axis=0)

    def gradient(self, inputs_bar: Array) -> Array:
        """The gradient in each height, from that in the inputs of the first so many steps."""
        inputs_bar = inputs_bar[:, : self._width]
        reached = self._edges[self._edges < len(inputs_bar)]
        later = np.zeros((len(self._edges), *inputs_bar.shape[1:]))
        later[: len(reached)] = np.add.reduceat(inputs_bar, reached, axis=0)
        return np.asarray(np.cumsum(later[::-1], axis=0)[::-1][self._places])
