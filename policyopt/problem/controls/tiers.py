"""A control that takes one of a few named levels at a time."""

from dataclasses import dataclass, field

import numpy as np

from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.policy import Knots
from policyopt.problem.controls.shapes import Free


@dataclass(frozen=True)
class Tiers(Free):
    """As a `Free` shape, this is the relaxed control: any level from the lowest tier to the highest, at each review.

    A schedule of tiers proper is the number of a tier for each review.
    """

    tiers: dict[str, float] = field(default_factory=dict)  # distinct, and in rising order
    stay: int = 1  # the fewest reviews for which a tier holds, unless the horizon cuts it short

    @property
    def values(self) -> Array:
        return np.array(list(self.tiers.values()))

    def lasting(self, wanted: Indices) -> Indices:
        """The schedule with each change put off until the tier before it has had its stay."""
        schedule, changes, since = wanted.copy(), np.flatnonzero(np.diff(wanted)) + 1, 0
        if np.diff(changes, prepend=0).min(initial=self.stay) < self.stay:
            for review in range(1, len(schedule)):
                if review - since < self.stay:
                    schedule[review] = schedule[review - 1]
                elif schedule[review] != schedule[review - 1]:
                    since = review
        return schedule

    def decisions(self, schedule: Indices) -> Array:
        return self.nearest(self.values[schedule])

    def schedule(self, z: Array) -> Indices:
        """The nearest tier at each review."""
        return np.asarray(np.abs(z[:, None] - self.nearest(self.values)).argmin(axis=1))

    def path(self, z: Array) -> Knots:
        """A level that is a tier but for rounding is that tier exactly."""
        times, values = super().path(z)
        nearest = self.values[np.abs(values[:, None] - self.values).argmin(axis=1)]
        return times, np.where(np.abs(values - nearest) <= 1e-12 * np.ptp(self.values), nearest, values)
