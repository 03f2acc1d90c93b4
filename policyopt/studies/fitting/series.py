"""One observed series, and its likelihood: Gaussian, Poisson, negative binomial or binomial.

Counts enter Gauss-Newton steps as deviance residuals (McCullagh and Nelder 1989, Generalized Linear Models).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln, gammaln, xlog1py, xlogy

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.clock import Clock
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Quantity
from policyopt.problem.section import Section
from policyopt.tables.observations import LIKELIHOODS, observations

LEAST_MEAN = 1e-9
LEAST_CHANCE = 1e-12
CHANCE_TOLERANCE = 1e-4  # by which a chance may leave 0 to 1, as the integrator's error can make it


@dataclass(frozen=True, eq=False)
class Series:
    """An observed series.

    In its methods, `spread` is the standard deviation for least squares, and otherwise the dispersion, infinite or not.
    """

    expression: str
    times: Array
    values: Array
    likelihood: str
    cumulative: bool
    redraws_counts: bool  # the bootstrap perturbs the counts themselves, and not the fitted curve
    left_out: int  # rows that are empty, spoilt, or outside the run
    period_starts: Array | None = None  # for a summed series: each row counts from here to its time
    revised: Flags | None = None  # running totals that were revised downwards, so that their increase is not known

    @property
    def sample_times(self) -> Array:
        """The sorted times at which the model's curve must be known, for `observe`."""
        return self.times if self.period_starts is None else np.union1d(self.period_starts, self.times)

    def observe(self, rows: Array) -> Array:
        """Map the curve, or its slopes, at `sample_times` to the modelled observations at `times`.

        The curve of a summed series is the running integral of its expression, so a row is a difference of two.
        """
        if self.period_starts is None:
            return rows
        samples = self.sample_times
        return rows[np.searchsorted(samples, self.times)] - rows[np.searchsorted(samples, self.period_starts)]

    @property
    def counted(self) -> bool:
        return self.likelihood != "least_squares"

    def compared(self, rows: Array) -> Array:
        """The rows as the likelihood takes them. Counts are independent, and their running totals are not."""
        if not (self.counted and self.cumulative):
            return rows
        increases = np.diff(rows, axis=0)
        return increases if self.revised is None else increases[~self.revised[1:]]

    def as_counts(self, rows: Array) -> Array:
        """Values or a curve in the unit of the table, which differs only for shares."""
        return rows

    def first_spread(self) -> float:
        """A spread to start from."""
        if not self.counted:
            return 0.1 * _size(self.values)
        return 10.0 if self.likelihood == "negative_binomial" else math.inf

    def best_spread(self, data: Array, curve: Array) -> float:
        """The spread of greatest likelihood, for this curve."""
        if self.likelihood == "negative_binomial":
            found = minimize_scalar(
                lambda log: self.negative_log_likelihood(data, curve, math.exp(log)), bounds=(-5, 16), method="bounded"
            )
            return math.exp(found.x)
        return math.inf if self.counted else max(_size(data - curve), 1e-9 * _size(data))

    def negative_log_likelihood(self, data: Array, curve: Array, spread: float) -> float:
        """The negative log-likelihood."""
        if not self.counted:
            return float((((data - curve) / spread) ** 2 / 2 + math.log(spread * math.sqrt(2 * math.pi))).sum())
        y = self.compared(data)
        mean = np.maximum(self.compared(curve), LEAST_MEAN)
        k = spread
        if math.isinf(k):
            return float((mean - xlogy(y, mean) + gammaln(y + 1)).sum())
        return float((betaln(k, y + 1) + np.log(k + y) + k * np.log1p(mean / k) + y * np.log1p(k / mean)).sum())

    def residuals(self, data: Array, curve: Array, slopes: Array, spread: float) -> tuple[Array, Array]:
        """The residuals, and their slopes. The squares sum to twice the negative log-likelihood, less a constant."""
        if not self.counted:
            return (curve - data) / spread, slopes / spread
        y = self.compared(data)
        mean = np.maximum(self.compared(curve), LEAST_MEAN)
        k = spread
        gap = y - mean
        variance = mean + mean**2 / k
        deviance = 2 * (xlog1py(y, gap / mean) - (gap if math.isinf(k) else (y + k) * np.log1p(gap / (mean + k))))
        residuals, steepness = _deviance_residuals(gap, variance, deviance)
        return residuals, self.compared(slopes) * (steepness * (mean > LEAST_MEAN))[:, None]

    def pearson_residuals(self, curve: Array, spread: float) -> tuple[Array, Array]:
        """Each miss that the bootstrap takes as independent, over its standard deviation; and the variance of that.

        The variance is 1, but for a count with a deviation under 1. That is not scaled up, since one case would
        then outweigh all the other rows.
        """
        if not self.counted:
            misses = np.diff(self.values - curve) if self.cumulative else self.values - curve
            return misses / spread, np.ones(len(misses))
        mean = np.maximum(self.compared(curve), LEAST_MEAN)
        return _standardised(self.compared(self.values) - mean, mean + mean**2 / spread)

    def redrawn(self, curve: Array, spread: float, inflation: float, random: np.random.Generator) -> Array:
        """A bootstrap sample of the data. `inflation` makes up for the noise that the fit has absorbed."""
        data, curve = (np.diff(rows, prepend=0) if self.cumulative else rows for rows in (self.values, curve))
        if self.redraws_counts:
            drawn = np.where(data < 0, data, random.poisson(np.maximum(data, 0)))
        elif self.counted:
            mean = np.maximum(curve, 0) * (1 if math.isinf(spread) else random.gamma(spread, 1 / spread, len(curve)))
            drawn = random.poisson(mean).astype(float)
        else:  # each residual keeps its place, since noise grows with the epidemic
            drawn = curve + (data - curve) * inflation * random.choice([-1.0, 1.0], len(data))
        return np.cumsum(drawn) if self.cumulative else drawn

    def error(self, curve: Array) -> float:
        """The root of the sum of squared misses, over the sum of squared observations."""
        return _size(curve - self.values) / _size(self.values)


@dataclass(frozen=True, eq=False, kw_only=True)
class BinomialSeries(Series):
    """Positives out of so many tested. Its values are their shares, its curve is a chance, and it has no spread."""

    trials: Array

    def as_counts(self, rows: Array) -> Array:
        return rows * self.trials

    def negative_log_likelihood(self, data: Array, curve: Array, spread: float) -> float:
        n, chance = self.trials, as_chance(curve)
        y = n * data
        ways = -np.log1p(n) - betaln(y + 1, n - y + 1)
        return float(-(ways + xlogy(y, chance) + xlog1py(n - y, -chance)).sum())

    def residuals(self, data: Array, curve: Array, slopes: Array, spread: float) -> tuple[Array, Array]:
        n, chance = self.trials, as_chance(curve)
        gap = data - chance
        variance = chance * (1 - chance) / n
        deviance = 2 * n * (xlog1py(data, gap / chance) + xlog1py(1 - data, -gap / (1 - chance)))
        residuals, steepness = _deviance_residuals(gap, variance, deviance)
        # Outside 0 to 1 the likelihood is flat, so a straight slope leads the search back.
        outside = curve - chance
        return residuals + n * outside, slopes * np.where(outside == 0, steepness, n)[:, None]

    def pearson_residuals(self, curve: Array, spread: float) -> tuple[Array, Array]:
        chance = as_chance(curve)
        return _standardised(self.trials * (self.values - chance), self.trials * chance * (1 - chance))

    def redrawn(self, curve: Array, spread: float, inflation: float, random: np.random.Generator) -> Array:
        chances = self.values if self.redraws_counts else as_chance(curve)
        return random.binomial(self.trials.round().astype(int), chances) / self.trials


def as_chance(curve: Array) -> Array:
    """The curve, kept just inside 0 and 1."""
    return np.clip(curve, LEAST_CHANCE, 1 - LEAST_CHANCE)


def check_chances(curves: Array, times: Array, clock: Clock, key: str, whose: str) -> None:
    """Refuse a binomial series whose expression leaves 0 to 1. The last axis of the `curves` goes with the times."""
    outside = np.nan_to_num(np.abs(curves - as_chance(curves)), posinf=0)
    if outside.max(initial=0) > CHANCE_TOLERANCE:
        worst = np.unravel_index(np.argmax(outside), outside.shape)
        raise InputError(
            f'must be a chance from 0 to 1, for the likelihood "binomial"; {whose} it is {curves[worst]:,.6g} '
            f"{clock.when(times[worst[-1]])}. Divide people by N, or limit it with min(..., 1)",
            key,
        )


def _deviance_residuals(gap: Array, variance: Array, deviance: Array) -> tuple[Array, Array]:
    """The signed roots of the deviances, and their slopes in the mean. `gap` is the data less the mean."""
    near = gap**2 < 1e-12 * variance  # where the deviance is lost in rounding, and this is its limit
    residuals = np.where(near, -gap / np.sqrt(variance), -np.sign(gap) * np.sqrt(np.abs(deviance)))
    steepness = np.where(near, variance**-0.5, -gap / variance / np.where(near | (residuals == 0), 1, residuals))
    return residuals, steepness


def _standardised(misses: Array, variance: Array) -> tuple[Array, Array]:
    return misses / np.sqrt(np.maximum(variance, 1)), np.minimum(variance, 1)


def _size(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2))) or 1e-300


def read_observed(keys: Section, observed: Quantity, problem: Definition) -> Series:
    """The series with these keys of `[fit.observed]`, whose expression has the value `observed`."""
    rows = observations(keys, observed, problem)
    series = Series(
        expression=rows.name,
        times=rows.times,
        values=rows.observed,
        likelihood=keys.choice("likelihood", LIKELIHOODS, "least_squares"),
        cumulative=keys.flag("cumulative", False),
        redraws_counts=keys.choice("resample", ("fitted", "counts"), "fitted") == "counts",
        left_out=sum(rows.passed_over.values()),
        period_starts=rows.period_starts,
        revised=rows.revised if rows.revised.any() else None,
    )
    return series if rows.trials is None else BinomialSeries(**vars(series), trials=rows.trials)
