"""Curves that a compiled problem reads out at chosen times."""

from dataclasses import dataclass

import numpy as np

from policyopt.integrators.mesh import SAME_TIME
from policyopt.integrators.rollout import Rollout
from policyopt.integrators.step import Samples
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.controls.policy import Side
from policyopt.problem.expressions.values import Quantity


@dataclass(frozen=True, eq=False)
class Curve:
    """A quantity, or its running total if it is `summed`, at some edges of the mesh."""

    quantity: Quantity
    times: Array | None = None  # by default, wherever it is sampled
    summed: bool = False
    side: Side = "left"  # of any jump


@dataclass(frozen=True, eq=False)
class Reading:
    """Reads one curve from a column of outputs."""

    times: Array
    places: Indices
    begun: Flags  # otherwise it is still zero, as a count by the day is until the first has ended
    summed: slice | None = None  # the outputs whose running total the places are in

    @classmethod
    def of_total(cls, curve: Curve, rollout: Rollout, output: int) -> "Reading":
        edges = rollout.mesh.edges
        times = edges if curve.times is None else curve.times
        places = np.searchsorted((edges[1:] + edges[:-1]) / 2, times)
        return cls(times, places - 1, places > 0, slice(output, None, rollout.width))

    @classmethod
    def of_samples(cls, curve: Curve, rollout: Rollout, samples: Samples) -> "Reading":
        edges = rollout.mesh.edges
        order = np.lexsort((samples.after, samples.times))
        if curve.side == "left":
            order = order[~samples.after[order] | (samples.times[order] == edges[0])]
        times = samples.times[order] if curve.times is None else curve.times
        latest = np.searchsorted(samples.times[order], times + 100 * SAME_TIME * edges[-1], side="right") - 1
        return cls(times, rollout.places(samples)[order[latest]], latest >= 0)

    def __call__(self, outputs: Array) -> Array:
        rows = outputs if self.summed is None else np.cumsum(outputs[self.summed], axis=0)
        return np.where(self.begun[:, None], rows[self.places], 0.0)
