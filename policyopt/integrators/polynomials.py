"""Interpolation within one step of collocation."""

from collections.abc import Sequence

import numpy as np

from policyopt.problem.arrays import Array


def weights_at(points: Sequence[float], places: Array) -> Array:
    """Lagrange interpolation: for each place, a row of weights on the values at `points`."""
    return np.asarray(np.vander(places, len(points)) @ np.linalg.inv(np.vander(points)))


def derivative_weights_at(points: Sequence[float], places: Array) -> Array:
    """The weights that give the derivative of the interpolating polynomial at each place."""
    powers = np.arange(len(points))[::-1]
    return np.asarray(powers * places[:, None] ** np.maximum(powers - 1, 0) @ np.linalg.inv(np.vander(points)))
