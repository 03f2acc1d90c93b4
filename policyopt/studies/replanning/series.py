"""A series that is watched: when its rows fall, when each becomes known, and how it scatters around the model."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import betainc, ndtri, pdtr, xlog1py, xlogy

from policyopt.problem.arrays import Array
from policyopt.studies.fitting.series import LEAST_MEAN, as_chance
from policyopt.tables.observations import TICK

PRECISION = 1e-4
"""The share by which the compiled step may miss a curve. No series is taken to be more exact than this."""


@dataclass(frozen=True, eq=False)
class Watched:
    """The rows of one series, from the earliest. Its methods take the first so many rows, along the last axis.

    The values of a binomial series are shares, and its means are chances.
    """

    name: str
    likelihood: str
    spread: float  # the standard deviation for least squares, and otherwise the dispersion, infinite or not
    delay: float
    times: Array
    starts: Array | None  # where a row is the curve's increase since then
    trials: Array | None = None  # for a binomial series: how many are tested in each row
    key: str = ""  # of its expression

    @property
    def counted(self) -> bool:
        return self.likelihood != "least_squares"

    @property
    def sample_times(self) -> Array:
        """The times at which the model's curve must be known, for `observe`."""
        return self.times if self.starts is None else np.append(self.times, self.starts)

    def observe(self, curve: Array) -> Array:
        """The mean of each row, from the curve at the `sample_times`, which are along the first axis."""
        return curve if self.starts is None else curve[: len(self.times)] - curve[len(self.times) :]

    def known_by(self, time: float) -> int:
        """How many of the rows have been reported by a time."""
        return int(np.searchsorted(self.times + self.delay, time + TICK))

    def followed_by(self, later: "Watched") -> "Watched":
        """These rows, and then those of the same series."""
        starts = None if self.starts is None or later.starts is None else np.append(self.starts, later.starts)
        trials = None if self.trials is None or later.trials is None else np.append(self.trials, later.trials)
        return replace(self, times=np.append(self.times, later.times), starts=starts, trials=trials)

    def only(self, rows: slice) -> "Watched":
        """Some of the rows."""
        starts, trials = (None if column is None else column[rows] for column in (self.starts, self.trials))
        return replace(self, times=self.times[rows], starts=starts, trials=trials)

    def variance(self, means: Array) -> Array:
        """The variance of a row around each of these means."""
        if self.trials is not None:
            chances = as_chance(means)
            return np.asarray(chances * (1 - chances) / self.trials[: means.shape[-1]] + (PRECISION * chances) ** 2)
        if not self.counted:
            return self.spread**2 + (PRECISION * means) ** 2 + 1e-200
        means = np.maximum(means, LEAST_MEAN)
        return np.asarray(means + means**2 * (1 / self.spread + PRECISION**2))

    def log_likelihoods(self, values: Array, means: Array) -> Array:
        """Each row's log-likelihood, less a constant that does not depend on the means."""
        if self.trials is not None:
            chances = as_chance(means)
            return np.asarray(self.trials[: len(values)] * (xlogy(values, chances) + xlog1py(1 - values, -chances)))
        if not self.counted:
            return np.asarray(-((values - means) ** 2) / (2 * self._noise(values) ** 2))
        means = np.maximum(means, LEAST_MEAN)
        if math.isinf(self.spread):
            return np.asarray(xlogy(values, means) - means)
        return np.asarray(xlogy(values, means) - (values + self.spread) * np.log1p(means / self.spread))

    def drawn(self, means: Array, shares: Array) -> Array:
        """Rows as they might be reported: these quantiles of the distribution around each mean."""
        if self.trials is not None:
            trials = self.trials[: means.shape[-1]]
            return np.asarray(stats.binom.ppf(shares, trials, as_chance(means)) / trials)
        if not self.counted:
            return np.asarray(means + self.spread * ndtri(shares))
        means = np.maximum(means, LEAST_MEAN)
        if math.isinf(self.spread):
            return np.asarray(stats.poisson.ppf(shares, means))
        return np.asarray(stats.nbinom.ppf(shares, self.spread, self.spread / (self.spread + means)))

    def residuals(self, values: Array, means: Array) -> Array:
        """Quantile residuals (Dunn and Smyth 1996), taken mid-step: near standard normal if the model is right."""
        if not self.counted:
            return np.asarray((values - means) / self._noise(values))
        means = np.maximum(means, LEAST_MEAN)
        if self.trials is not None:
            values = np.round(values * self.trials[: len(values)])
        below = np.where(values >= 1, self._distribution(np.maximum(values - 1, 0), means), 0.0)
        return np.asarray(ndtri(np.clip((below + self._distribution(values, means)) / 2, 1e-15, 1 - 1e-15)))

    def _distribution(self, values: Array, means: Array) -> Array:
        if self.trials is not None:
            return np.asarray(stats.binom.cdf(values, self.trials[: len(values)], as_chance(means)))
        if math.isinf(self.spread):
            return np.asarray(pdtr(values, means))
        return np.asarray(betainc(self.spread, values + 1, self.spread / (self.spread + means)))

    def _noise(self, values: Array) -> Array:
        """The standard deviation of a row under least squares. It is above zero even for exact data."""
        floor = PRECISION * np.abs(values) + 1e-9 * np.maximum.accumulate(np.abs(values)) + 1e-12
        return np.asarray(np.hypot(self.spread, floor))
