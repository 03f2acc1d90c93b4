"""A series that is watched: when its rows fall, when each becomes known, and how it scatters around the model."""

from dataclasses import dataclass, replace

import numpy as np

from policyopt.inference.likelihoods import Likelihood, Normal
from policyopt.inference.series import ObservedRows
from policyopt.problem.arrays import Array
from policyopt.tables.observations import TICK

PRECISION = 1e-4
"""The share by which the compiled step may miss a curve. No series is taken to be more exact than this."""


@dataclass(frozen=True, eq=False)
class Watched(ObservedRows):
    """The rows of one series, from the earliest. Its methods take the first so many rows, along the last axis.

    The values of a binomial series are shares, and its means are chances.
    """

    name: str
    likelihood: str
    spread: float  # the standard deviation for least squares, and otherwise the dispersion, infinite or not
    delay: float
    times: Array
    period_starts: Array | None
    trials: Array | None = None
    key: str = ""  # of its expression

    def known_by(self, time: float) -> int:
        """How many of the rows have been reported by a time."""
        return int(np.searchsorted(self.times + self.delay, time + TICK))

    def followed_by(self, later: "Watched") -> "Watched":
        """These rows, and then those of the same series."""
        starts = _joined(self.period_starts, later.period_starts)
        trials = _joined(self.trials, later.trials)
        return replace(self, times=np.append(self.times, later.times), period_starts=starts, trials=trials)

    def only(self, rows: slice) -> "Watched":
        """Some of the rows."""
        starts, trials = (None if column is None else column[rows] for column in (self.period_starts, self.trials))
        return replace(self, times=self.times[rows], period_starts=starts, trials=trials)

    def variance(self, means: Array) -> Array:
        """The variance of a row around each of these means, with that of the compiled step's error."""
        noise = self.noise(self.spread, means.shape[-1])
        return noise.variance(means) + (PRECISION * noise.clipped(means)) ** 2 + 1e-200

    def log_likelihoods(self, values: Array, means: Array) -> Array:
        """Each row's log-likelihood, less a constant that does not depend on the means."""
        return self._noise_of(values).log_kernel(values, means)

    def drawn(self, means: Array, shares: Array) -> Array:
        """Rows as they might be reported: these quantiles of the distribution around each mean."""
        return self.noise(self.spread, means.shape[-1]).quantiles(shares, means)

    def residuals(self, values: Array, means: Array) -> Array:
        """Quantile residuals, which are near standard normal if the model is right."""
        return self._noise_of(values).quantile_residuals(values, means)

    def _noise_of(self, values: Array) -> Likelihood:
        """The likelihood of these reported rows. A standard deviation is above zero even for exact data."""
        if self.counted:
            return self.noise(self.spread, len(values))
        floor = PRECISION * np.abs(values) + 1e-9 * np.maximum.accumulate(np.abs(values)) + 1e-12
        return Normal(np.hypot(self.spread, floor))


def _joined(first: Array | None, second: Array | None) -> Array | None:
    return None if first is None or second is None else np.append(first, second)
