"""Interpolation within one step of collocation."""

from collections.abc import Sequence

import numpy as np

from policyopt.problem.arrays import Array


def weights_at(points: Sequence[float], places: Array) -> Array:
    """A row for each place, of the weights that give the polynomial through `points` there."""
    return np.asarray(np.vander(places, len(points)) @ np.linalg.inv(np.vander(points)))


def slopes_at(points: Sequence[float], places: Array) -> Array:
    """The same for the polynomial's derivative."""
    powers = np.arange(len(points))[::-1]
    return np.asarray(powers * places[:, None] ** np.maximum(powers - 1, 0) @ np.linalg.inv(np.vander(points)))
