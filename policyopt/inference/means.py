"""The model's curve at each row of some series, under many sets of parameters, with its gradient in those."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from policyopt.inference.series import ObservedRows
from policyopt.integrators.ensemble import Ensemble
from policyopt.problem.arrays import Array
from policyopt.shooting.curves import Reading
from policyopt.shooting.problem import CompiledProblem

MOST_AT_ONCE = 64  # runs
MOST_DENSE = 20_000  # entries in the matrix of weights, up to which a dense one is quicker


class RowCurves:
    """The curves at the rows of some series, as weighted sums of the compiled integrator's outputs.

    A run stops at the last row.
    """

    def __init__(self, problem: CompiledProblem, series: Sequence[ObservedRows]) -> None:
        """The problem must follow a known policy, and have a curve for each series that is read at its times."""
        rollout = self._rollout = problem.rollout
        outputs = problem.mesh.steps * rollout.width
        pairs = zip(problem.readings, series, strict=True)
        weights = sparse.vstack([_weights(reading, one, outputs) for reading, one in pairs], format="csr")
        self._places = np.unique(weights.indices)
        weights = weights[:, self._places]
        self._weights = weights.toarray() if math.prod(weights.shape) <= MOST_DENSE else weights
        self._transposed = self._weights.T
        self._steps = int(self._places.max(initial=0)) // rollout.width + 1
        self._ensembles: dict[int, Ensemble] = {}
        self.operations = problem.operations * self._steps // problem.mesh.steps
        ends = np.cumsum([0, *(len(one.times) for one in series)]).tolist()
        self.parts = list(map(slice, ends, ends[1:]))
        """Where each series' rows stand among all."""
        self.residual = np.empty(0)
        """For each of the last runs, the relative residual of the integrator's implicit equations."""

    def __call__(self, opened: Array) -> Array:
        """All the rows, for each row of opened parameters."""
        if len(opened) <= MOST_AT_ONCE:
            ensemble = self._ensemble(len(opened))
            rows = self._weights @ ensemble.run(opened)
            self.residual = ensemble.residual
            return np.asarray(rows.T)
        found, residuals = [], []
        for first in range(0, len(opened), MOST_AT_ONCE):
            found.append(self(opened[first : first + MOST_AT_ONCE]))
            residuals.append(self.residual)
        self.residual = np.concatenate(residuals)
        return np.concatenate(found)

    def gradient(self, on_rows: Array) -> Array:
        """The gradient of a weighted sum of the rows, for each of the last runs, which must have been made at once."""
        return self._ensemble(len(on_rows)).gradient(self._transposed @ on_rows.T)

    def _ensemble(self, count: int) -> Ensemble:
        count = min(1 << (count - 1).bit_length(), MOST_AT_ONCE)
        if count not in self._ensembles:
            self._ensembles[count] = Ensemble(self._rollout, count, self._steps, self._places)
        return self._ensembles[count]


def _weights(reading: Reading, series: ObservedRows, outputs: int) -> sparse.csr_array:
    """A row of weights on the outputs for each row of a series."""
    samples = np.searchsorted(reading.times, series.sample_times)
    places, begun = reading.places[samples], reading.begun[samples]
    if reading.summed is None:
        cells = begun.astype(float), (np.arange(len(places)), places)
        return sparse.csr_array(series.observe(sparse.csr_array(cells, shape=(len(places), outputs))))
    counts = series.observe(places.astype(float)).astype(int)  # of the steps in each row's period
    last = places[np.searchsorted(series.sample_times, series.times)]
    ends = np.cumsum(counts)
    steps = np.arange(counts.sum()) + np.repeat(last + 1 - ends, counts)
    by_row = np.ones(len(steps)), np.arange(outputs)[reading.summed][steps], np.append(0, ends)
    return sparse.csr_array(by_row, shape=(len(counts), outputs))
