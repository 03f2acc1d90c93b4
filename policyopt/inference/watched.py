"""A series that a posterior learns from: the times of its rows, their reporting delay, and their noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from policyopt.inference.likelihoods import Likelihood
from policyopt.inference.series import ObservedRows, Week
from policyopt.problem.arrays import Array, Indices
from policyopt.tables.observations import TIME_RESOLUTION

PRECISION = 1e-4
"""The relative error of the compiled integrator. No series is taken to be more exact than this."""


@dataclass(frozen=True, eq=False)
class Watched(ObservedRows):
    """The rows of one series, from the earliest.

    Its methods take the first so many rows, along the last axis, for each row of `opened` parameters. The values of a
    binomial series are shares, and its means are chances.
    """

    name: str
    likelihood: str
    spread: float  # a standard deviation, or a dispersion that may be infinite. It is not used if it is `learned`
    delay: float
    times: Array
    period_starts: Array | None
    trials: Array | None = None
    key: str = ""  # of its expression
    arrived: Array | None = None  # the share of each row's count, where some are not complete
    learned: int | None = None  # the place of its spread among the opened parameters
    weekdays: tuple[int, ...] = ()  # the places of its seven multipliers, before they are scaled to a mean of 1
    week: Week | None = None

    def known_by(self, time: float) -> int:
        """How many of the rows have been reported by a time."""
        return int(np.searchsorted(self.times + self.delay, time + TIME_RESOLUTION))

    def followed_by(self, later: "Watched") -> "Watched":
        """These rows, and then those of the same series, which are complete."""
        return replace(
            self,
            times=np.append(self.times, later.times),
            period_starts=_joined(self.period_starts, later.period_starts),
            trials=_joined(self.trials, later.trials),
            arrived=_joined(self.arrived, np.ones(len(later.times))),
        )

    def only(self, rows: slice) -> "Watched":
        """Some of the rows."""
        columns = self.period_starts, self.trials, self.arrived
        starts, trials, arrived = (None if column is None else column[rows] for column in columns)
        return replace(self, times=self.times[rows], period_starts=starts, trials=trials, arrived=arrived)

    def multipliers(self, opened: Array) -> Array:
        """The seven multipliers of the weekdays."""
        own = opened[:, self.weekdays]
        return np.asarray(own / own.mean(axis=1, keepdims=True))

    def expected(self, curves: Array, opened: Array) -> Array:
        """Each row's mean as it is reported, from the model's curve at that row."""
        rows = curves.shape[-1]
        if self.weekdays:
            curves = curves * self.multipliers(opened)[:, self._days[:rows]]
        return curves if self.arrived is None else curves * self.arrived[:rows]

    def scatter(self, opened: Array, rows: int) -> Likelihood:
        """How the first so many rows scatter around their means."""
        return self.noise(self._spreads(opened), rows)

    def variance(self, means: Array, opened: Array) -> Array:
        """The variance of a row around each of these means, with that of the compiled integrator's error."""
        noise = self.scatter(opened, means.shape[-1])
        return noise.variance(means) + (PRECISION * noise.clipped(means)) ** 2 + 1e-200

    def log_likelihoods(self, values: Array, means: Array, opened: Array) -> Array:
        """Each row's log-likelihood, less a constant that is the same for all parameters."""
        noise = self._noise_of(values, opened)
        return noise.log_kernel(values, means) if self.learned is None else noise.log_likelihood(values, means)

    def residuals(self, values: Array, means: Array, opened: Array) -> Array:
        """Quantile residuals, which are near standard normal if the model is right."""
        return self._noise_of(values, opened).quantile_residuals(values, means)

    def deviance_residuals(self, values: Array, means: Array, opened: Array) -> Array:
        """Residuals whose squares add up to twice the log-likelihood that is lost."""
        return self._noise_of(values, opened).deviance_residuals(values, means, np.empty((*means.shape, 0)))[0]

    def gradient(self, values: Array, curves: Array, opened: Array, on_opened: Array) -> Array:
        """The log-likelihood's gradient in the curves. Its gradient in the spread and weekdays goes to `on_opened`."""
        factors = self.expected(np.ones(len(values)), opened)
        means = curves * factors
        spreads, derivatives = self._floored(values, opened)
        noise = self.noise(spreads, len(values))
        scores = noise.score(values, means)
        if self.learned is not None:
            on_opened[:, self.learned] += (noise.spread_score(values, means) * derivatives).sum(axis=1)
        if self.weekdays:
            own = opened[:, self.weekdays]
            by_day = (scores * means) @ np.eye(7)[self._days]
            on_opened[:, self.weekdays] += by_day / own - (by_day.sum(axis=1) / own.sum(axis=1))[:, None]
        return np.asarray(scores * factors)

    @cached_property
    def _days(self) -> Indices:
        assert self.week is not None
        return self.week.days(self.times)

    def _spreads(self, opened: Array) -> Array | float:
        return self.spread if self.learned is None else opened[:, self.learned, None]

    def _floored(self, values: Array, opened: Array) -> tuple[Array | float, Array | float]:
        """The spreads for these rows, and their derivatives. A standard deviation is above 0 even for exact data."""
        spreads = self._spreads(opened)
        if self.counted:
            return spreads, 1.0
        floor: Array | float = PRECISION
        if self.likelihood == "least_squares":
            floor = PRECISION * np.abs(values) + 1e-9 * np.maximum.accumulate(np.abs(values)) + 1e-12
        floored = np.hypot(spreads, floor)
        return floored, spreads / floored

    def _noise_of(self, values: Array, opened: Array) -> Likelihood:
        return self.noise(self._floored(values, opened)[0], len(values))


def _joined(first: Array | None, second: Array | None) -> Array | None:
    return None if first is None or second is None else np.append(first, second)
