"""The search space, from the controls' shapes. Every point of its unit box is a valid schedule."""

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls

MOST_LEVELS = 40
"""If the free controls have more decisions than this in all, each is searched through a few movable knots."""
FEWEST_KNOTS, MOST_KNOTS = 4, 8


class Space:
    """The coordinates that a search varies, channel by channel."""

    def __init__(self, controls: Controls) -> None:
        free = [channel.shape.size for channel in controls.channels if channel.free]
        knots = min(max(MOST_LEVELS // max(len(free), 1), FEWEST_KNOTS), MOST_KNOTS)
        self._parts = [channel.shape.coordinates(knots, sum(free) <= MOST_LEVELS) for channel in controls.channels]
        pairs = zip(controls.channels, self._parts, strict=True)
        self.names = [f"{channel.column}.{name}" for channel, part in pairs for name in part.names]

    def decisions(self, points: Array) -> Array:
        """The decisions that each row of points stands for."""
        shares = np.split(points, np.cumsum([len(part.names) for part in self._parts])[:-1], axis=1)
        return np.hstack([part.decode(own) for part, own in zip(self._parts, shares, strict=True)])
