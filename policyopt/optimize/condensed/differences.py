"""A Jacobian by finite differences, for a program with many more rows than decisions."""

from collections.abc import Callable

import numpy as np

from policyopt.codegen.jit import LANES, in_every_lane
from policyopt.problem.arrays import Array, Indices

STEP = 2e-6
WEIGHTS = (2.0, -0.5)  # of the change after one step and after two, which is exact for a parabola


def by_differences(evaluate: Callable[[Array], tuple[Array, Array]], x: Array, rows: Indices) -> Array:
    """The gradients of these rows at x, which is evaluated last."""
    steps = np.where(x > 0.5, -STEP, STEP)  # inwards, since the model may be undefined outside
    here = evaluate(in_every_lane(x))[1][rows]
    jacobian = np.zeros((len(rows), len(x)))
    for first in range(0, len(x), LANES):
        columns = np.arange(first, min(first + LANES, len(x)))
        for count, weight in enumerate(WEIGHTS, start=1):
            points = in_every_lane(x)
            points[columns, columns - first] += count * steps[columns]
            jacobian[:, columns] += weight * (evaluate(points)[1][rows] - here)[:, : len(columns)] / steps[columns]
    evaluate(in_every_lane(x))
    return jacobian
