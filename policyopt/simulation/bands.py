"""The quantile bands of many runs or samples: their levels, and the times at which they are kept and written."""

import numpy as np

from policyopt.problem.arrays import Array, Flags
from policyopt.problem.definition import Definition
from policyopt.simulation.run import trajectory_times

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
MAX_NUMBERS_KEPT = 3e7  # over all runs, curves and times
MAX_TIMES = 4_000
MAX_FRACTIONAL_TIMES = 300  # times less than a unit apart, which serve to draw a smooth fan
MIN_DAYS, MIN_UNITS = 3, 10  # of a run whose table has whole units only


def row_times(problem: Definition) -> Array:
    """The start of a run, and the trajectory's times after it."""
    times = trajectory_times(problem)
    return np.append(problem.begin, times[times > problem.begin])


def band_times(problem: Definition, curves: int) -> Array:
    """The times at which to keep this many curves: both ends, and multiples of a round step that fits in memory."""
    times = row_times(problem)
    most = max(min(MAX_TIMES, MAX_NUMBERS_KEPT / max(curves, 1)), 10)
    span = problem.horizon - problem.begin
    powers = 10.0 ** np.arange(np.floor(np.log10(span / MAX_TIMES)), np.log10(span) + 1)
    steps = np.outer(powers, [1, 2, 5]).ravel()
    step = next(step for step in steps if span / step <= (most if step >= 1 else min(most, MAX_FRACTIONAL_TIMES)))
    kept = _multiples(times, step)
    kept[[0, -1]] = True
    return np.asarray(times[kept])


def written_rows(problem: Definition, times: Array) -> Flags:
    """Which of the times `bands.csv` has: whole units, to join to data, unless the run is too short for those."""
    fewest = MIN_DAYS if problem.clock.unit == "day" else MIN_UNITS
    return np.asarray(_multiples(times, 1.0) | (times[-1] - times[0] < fewest))


def _multiples(times: Array, step: float) -> Flags:
    return np.asarray(np.abs(times / step - np.round(times / step)) < 1e-6)
