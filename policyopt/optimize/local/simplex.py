"""Small linear programs, one after another, by HiGHS's dual simplex method (Huangfu and Hall 2018).

SciPy's `linprog` calls the same solver, but spends ten times as long on its arguments as these take to solve.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import highspy
import numpy as np

from policyopt.problem.arrays import Array

_BY_ROWS, _MINIMISE = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)


@dataclass(frozen=True, eq=False)
class Vertex:
    """The solution of a linear program."""

    x: Array
    objective: float
    multipliers: Array


class Simplex:
    """A solver, as a context manager.

    For each thread that calls it, HiGHS fixes its number of threads at the first run, and then refuses any other. So
    our own choice is undone afterwards. If the user has made another, we call from a new thread: to undo theirs would
    hang in a fork of their process.
    """

    def __enter__(self) -> "Simplex":
        self._highs = highspy.Highs()
        for option, value in (("output_flag", False), ("presolve", "off"), ("threads", 1)):
            self._highs.setOptionValue(option, value)
        is_refused = self._highs.run() == highspy.HighsStatus.kError
        self._thread = ThreadPoolExecutor(1) if is_refused else None
        return self

    def __exit__(self, *_: object) -> None:
        if self._thread is None:
            highspy.Highs.resetGlobalScheduler(True)
        else:
            self._thread.shutdown()

    def _run(self) -> object:
        return self._highs.run() if self._thread is None else self._thread.submit(self._highs.run).result()

    def solve(self, costs: Array, matrix: Array, limits: Array, lower: Array, upper: Array) -> Vertex | None:
        """The x between its bounds with the least `costs @ x`, for which `matrix @ x <= limits`. None if it fails."""
        highs = self._highs
        height, width = matrix.shape
        rows, columns = np.nonzero(matrix)
        starts = np.searchsorted(rows, np.arange(height + 1)).astype(np.int32)
        bounds = (lower, upper, np.full(height, -np.inf), limits)
        cells = (starts, columns.astype(np.int32), matrix[rows, columns])
        continuous = np.zeros(width, dtype=np.int32)
        passed = highs.passModel(width, height, len(rows), _BY_ROWS, _MINIMISE, 0.0, costs, *bounds, *cells, continuous)
        if passed == highspy.HighsStatus.kError or self._run() == highspy.HighsStatus.kError:
            return None
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        found = highs.getSolution()
        return Vertex(np.array(found.col_value), highs.getObjectiveValue(), np.maximum(-np.array(found.row_dual), 0))
