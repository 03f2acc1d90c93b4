"""One series of a fit: its data, its spread, its residuals and its bootstrap samples."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from policyopt.errors import InputError
from policyopt.inference.likelihoods import as_chance
from policyopt.inference.series import ObservedRows, check_spread_keys, week_of
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.definition import Definition
from policyopt.problem.drift import spread_or_name
from policyopt.problem.expressions.values import Quantity
from policyopt.problem.section import Section
from policyopt.tables.observations import LIKELIHOODS, Observations, observations


@dataclass(frozen=True, eq=False)
class Series(ObservedRows):
    """An observed series.

    In its methods, `spread` is the standard deviation or the dispersion. It is infinite for a likelihood with neither.
    """

    expression: str
    times: Array
    values: Array
    likelihood: str
    cumulative: bool
    redraws_counts: bool  # the bootstrap perturbs the counts themselves, and not the fitted curve
    left_out: int  # rows that are empty, unusable, or outside the run
    period_starts: Array | None = None  # for a summed series: each row counts from here to its time
    revised: Flags | None = None  # running totals that were revised downwards, so that their increase is not known
    trials: Array | None = None  # for a binomial series, whose values are shares and whose curve is a chance
    factors: Array | None = None  # on each row's mean, for its weekday and for what has not yet arrived
    stated: float | None = None  # the spread, where that is not estimated

    def observe(self, curve: Array) -> Array:
        rows = super().observe(curve)
        return rows if self.factors is None else (rows.T * self.factors).T

    def compared(self, rows: Array) -> Array:
        """The rows as the likelihood takes them. Counts are independent, and their running totals are not."""
        if not (self.counted and self.cumulative):
            return rows
        increases = np.diff(rows, axis=0)
        return increases if self.revised is None else increases[~self.revised[1:]]

    def as_counts(self, rows: Array) -> Array:
        """Values or a curve in the unit of the table, which differs only for shares."""
        return rows if self.trials is None else rows * self.trials

    def first_spread(self) -> float:
        """A spread to start from."""
        if self.stated or self.likelihood == "lognormal":
            return self.stated or 0.1
        if not self.counted:
            return 0.1 * _size(self.values)
        return 10.0 if self.likelihood == "negative_binomial" else math.inf

    def best_spread(self, data: Array, curve: Array) -> float:
        """The spread of greatest likelihood, for this curve, unless it is stated."""
        if self.stated or self.likelihood == "lognormal":
            return self.stated or max(_size(self.noise(1.0).quantile_residuals(data, curve)), 1e-9)
        if self.likelihood == "negative_binomial":
            found = minimize_scalar(
                lambda log: self.negative_log_likelihood(data, curve, math.exp(log)), bounds=(-5, 16), method="bounded"
            )
            return math.exp(found.x)
        return math.inf if self.counted else max(_size(data - curve), 1e-9 * _size(data))

    def negative_log_likelihood(self, data: Array, curve: Array, spread: float) -> float:
        """The negative log-likelihood."""
        return -float(self.noise(spread).log_likelihood(self.compared(data), self.compared(curve)).sum())

    def residuals(self, data: Array, curve: Array, jacobian: Array, spread: float) -> tuple[Array, Array]:
        """The residuals and their Jacobian. The squares sum to twice the negative log-likelihood, less a constant."""
        return self.noise(spread).deviance_residuals(self.compared(data), self.compared(curve), self.compared(jacobian))

    def pearson_residuals(self, curve: Array, spread: float) -> tuple[Array, Array]:
        """The Pearson residuals of the rows that the bootstrap takes as independent, and their variances.

        A variance is 1, except for a count whose standard deviation is under 1. Its residual is not scaled up, since
        one case would then outweigh all the other rows.
        """
        if not self.counted:
            misses = self.noise(spread).quantile_residuals(self.values, curve)
            misses = np.diff(misses) if self.cumulative else misses
            return misses, np.ones(len(misses))
        noise = self.noise(spread)
        means = noise.clipped(self.compared(curve))
        misses = self.as_counts(self.compared(self.values) - means)
        variance = noise.variance(means) * (1 if self.trials is None else self.trials**2)
        return misses / np.sqrt(np.maximum(variance, 1)), np.minimum(variance, 1)

    def bootstrap_sample(self, curve: Array, spread: float, inflation: float, random: np.random.Generator) -> Array:
        """A bootstrap sample of the data. `inflation` makes up for the noise that the fit has absorbed."""
        if self.trials is not None:
            chances = self.values if self.redraws_counts else as_chance(curve)
            return random.binomial(self.trials.round().astype(int), chances) / self.trials
        data, curve = (np.diff(rows, prepend=0) if self.cumulative else rows for rows in (self.values, curve))
        if self.redraws_counts:
            drawn = np.where(data < 0, data, random.poisson(np.maximum(data, 0)))
        elif self.counted:
            mean = np.maximum(curve, 0) * (1 if math.isinf(spread) else random.gamma(spread, 1 / spread, len(curve)))
            drawn = random.poisson(mean).astype(float)
        elif self.likelihood == "lognormal":
            drawn = self.noise(spread * (1.0 if self.stated else inflation)).sample(curve, random)
        else:  # each residual keeps its place, since noise grows with the epidemic
            drawn = curve + (data - curve) * inflation * random.choice([-1.0, 1.0], len(data))
        return np.cumsum(drawn) if self.cumulative else drawn

    def error(self, curve: Array) -> float:
        """The root mean square of the residuals, relative to that of the observations."""
        return _size(curve - self.values) / _size(self.values)


def _size(values: Array) -> float:
    """The root mean square, kept above 0."""
    return float(np.sqrt(np.mean(values**2))) or 1e-300


def read_observed(keys: Section, observed: Quantity, problem: Definition) -> Series:
    """The series with these keys, whose expression has the value `observed`. An uncertain spread is estimated."""
    rows = observations(keys, observed, problem)
    key = check_spread_keys(keys)
    uncertainty = Section(problem.document).section("uncertainty")
    stated = spread_or_name(keys, key, problem.parameters, uncertainty) if keys.data.get(key) else None
    factors = rows.arrived
    if keys.flag("weekday", False):
        factors = _weekday_factors(keys, rows, problem) * (1.0 if factors is None else factors)
    return Series(
        expression=rows.name,
        times=rows.times,
        values=rows.observed,
        likelihood=keys.choice("likelihood", LIKELIHOODS, "least_squares"),
        cumulative=keys.flag("cumulative", False),
        redraws_counts=keys.choice("resample", ("fitted", "counts"), "fitted") == "counts",
        left_out=sum(rows.skipped_rows.values()),
        period_starts=rows.period_starts,
        revised=rows.revised if rows.revised.any() else None,
        trials=rows.trials,
        factors=factors,
        stated=None if isinstance(stated, str) else stated,
    )


def _weekday_factors(keys: Section, rows: Observations, problem: Definition) -> Array:
    """Each row's multiplier, by the ratio of its weekday's rows to their centred seven-day means."""
    week = week_of(keys, problem.clock, rows.times)
    days = week.days(rows.times)
    times = rows.times * week.days_in_a_unit
    values = rows.values if rows.arrived is None else rows.values / rows.arrived
    firsts, lasts = np.searchsorted(times, times - 3.5 + 1e-6), np.searchsorted(times, times + 3.5 + 1e-6)
    running = np.append(0, np.cumsum(values))
    is_whole = lasts - firsts == (lasts - firsts).max()
    means = np.bincount(days, is_whole * (running[lasts] - running[firsts]) / (lasts - firsts), 7)
    if not (means[days] > 0).all():
        raise InputError("needs rows above 0 for each weekday, in at least two weeks without gaps", keys.at("weekday"))
    ratios = np.bincount(days, is_whole * values, 7)[days] / means[days]
    return np.asarray(ratios / ratios[np.unique(days, return_index=True)[1]].mean())
