"""The observed quantities at chosen times, compiled, with their exact slopes in the opened parameters."""

import numpy as np

from policyopt.codegen.jit import LANES
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.rollout import Options, Rollout
from policyopt.integrators.step import Readout
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.definition import Definition


class Curves:
    """Each series' curve under the policy that the problem fixes. The mesh must have an edge at each of their times."""

    def __init__(self, problem: Definition, mesh: Mesh, times: list[Array], opened: Indices) -> None:
        graph = problem.parametric
        controls = problem.controls.following(problem.controls.fixed())
        summed = [series for series in graph.observed if series.summed]
        sampled = [series for series in graph.observed if not series.summed]
        readout = Readout([series.value for series in summed], [series.value for series in sampled])
        rollout = self._rollout = Rollout(graph, controls, mesh, readout, Options(opened=opened, tangent=True))
        self.mesh = mesh
        self.operations = rollout.operations
        self._readings: list[tuple[int | None, Indices]] = []  # the output to add up, if any, and where to read
        for series, wanted in zip(graph.observed, times, strict=True):
            if series.summed:
                self._readings.append((summed.index(series), _nearest(mesh.edges, wanted)))
                continue
            samples = rollout.sampled[sampled.index(series)]
            usable = np.flatnonzero(~samples.after | (samples.times == mesh.edges[0]))
            usable = usable[np.argsort(samples.times[usable])]
            self._readings.append((None, rollout.places(samples)[usable[_nearest(samples.times[usable], wanted)]]))

    def __call__(self, values: Array, directions: Array) -> tuple[Array, Array]:
        """For each column of values of the opened parameters: all the series in a column, and their slopes."""
        found = np.empty((2, sum(len(places) for _, places in self._readings), values.shape[1]))
        for first in range(0, values.shape[1], LANES):
            lanes = np.minimum(first + np.arange(LANES), values.shape[1] - 1)
            with np.errstate(all="ignore"):
                found[:, :, lanes] = [
                    *map(self._read, self._rollout.run_with_slopes(values[:, lanes], directions[:, lanes]))
                ]
        return found[0], found[1]

    def _read(self, outputs: Array) -> Array:
        parts = []
        for output, places in self._readings:
            rows = (
                outputs
                if output is None
                else np.pad(np.cumsum(outputs[output :: self._rollout.width], axis=0), ((1, 0), (0, 0)))
            )
            parts.append(rows[places])
        return np.concatenate(parts)


def _nearest(known: Array, wanted: Array) -> Indices:
    return np.searchsorted((known[1:] + known[:-1]) / 2, wanted)
