"""One observed series: which of its rows count, and how far a curve is from them."""

import datetime
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln, gammaln, xlog1py, xlogy

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.clock import DAYS_IN
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.observed import SeriesTable
from policyopt.problem.section import Section

LIKELIHOODS = ("least_squares", "poisson", "negative_binomial")
FEWEST_POINTS = 3
LEAST_MEAN = 1e-9


@dataclass(frozen=True, eq=False)
class Series:
    """Its `spread` is the standard deviation for least squares, and otherwise the dispersion, infinite or not."""

    expression: str
    times: Array
    values: Array
    likelihood: str
    cumulative: bool
    redraws_counts: bool  # the bootstrap perturbs the counts themselves, and not the fitted curve
    left_out: int  # rows that are empty, or outside the run
    corrections: int = 0  # negative counts, which have been taken off earlier ones
    period_starts: Array | None = None  # for a summed series: each row counts from here to its time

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
        """Counts are independent from one interval to the next, and their running totals are not."""
        return np.diff(rows, axis=0) if self.counted and self.cumulative else rows

    def first_spread(self) -> float:
        return {"poisson": math.inf, "negative_binomial": 10.0}.get(self.likelihood) or 0.1 * _size(self.values)

    def best_spread(self, data: Array, curve: Array) -> float:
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
        y, mean, k = self.compared(data), np.maximum(self.compared(curve), LEAST_MEAN), spread
        if math.isinf(k):
            return float((mean - xlogy(y, mean) + gammaln(y + 1)).sum())
        return float((betaln(k, y + 1) + np.log(k + y) + k * np.log1p(mean / k) + y * np.log1p(k / mean)).sum())

    def residuals(self, data: Array, curve: Array, slopes: Array, spread: float) -> tuple[Array, Array]:
        """Their squares add up to twice the surprise, less a constant. Also their slopes, given the curve's."""
        if not self.counted:
            return (curve - data) / spread, slopes / spread
        y, mean, k = self.compared(data), np.maximum(self.compared(curve), LEAST_MEAN), spread
        gap, variance = y - mean, mean + mean**2 / k
        deviance = 2 * (xlog1py(y, gap / mean) - (gap if math.isinf(k) else (y + k) * np.log1p(gap / (mean + k))))
        near = gap**2 < 1e-12 * variance  # where the deviance is lost in rounding, and this is its limit
        residuals = np.where(near, -gap / np.sqrt(variance), -np.sign(gap) * np.sqrt(np.abs(deviance)))
        steepness = np.where(near, variance**-0.5, -gap / variance / np.where(near | (residuals == 0), 1, residuals))
        return residuals, self.compared(slopes) * (steepness * (mean > LEAST_MEAN))[:, None]

    def redrawn(self, curve: Array, spread: float, inflation: float, random: np.random.Generator) -> Array:
        """Data as they might as well have been. `inflation` makes up for the noise that the fit has absorbed."""
        data, curve = (np.diff(rows, prepend=0) if self.cumulative else rows for rows in (self.values, curve))
        if self.redraws_counts:
            drawn = random.poisson(data).astype(float)
        elif self.counted:
            mean = np.maximum(curve, 0) * (1 if math.isinf(spread) else random.gamma(spread, 1 / spread, len(curve)))
            drawn = random.poisson(mean).astype(float)
        else:  # each residual keeps its place, since noise grows with the epidemic
            drawn = curve + (data - curve) * inflation * random.choice([-1.0, 1.0], len(data))
        return np.cumsum(drawn) if self.cumulative else drawn

    def error(self, curve: Array) -> float:
        """The root of the sum of squared misses, over the sum of squared observations."""
        return _size(curve - self.values) / _size(self.values)


def _size(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2))) or 1e-300


def read_observed(keys: Section, observed: Value, problem: Definition) -> Series:
    table: SeriesTable = keys["source"]
    name = keys.text("column", next(iter(table.columns)) if len(table.columns) == 1 else keys["expression"])
    name = next(iter(table.columns)) if len(table.columns) == 1 else name  # the reader has already chosen it
    if name not in table.columns:
        raise InputError(f"{table.source}: {unknown('column', name, table.columns)}", keys.at("column"))
    if isinstance(values := table.columns[name], InputError):
        raise values
    times, daily = _times(table, problem, keys), observed.kind == Kind.DAILY
    kept = np.flatnonzero(~np.isnan(values) & (times > 0 if daily else times >= 0) & (times <= problem.horizon))
    kept = kept[np.argsort(times[kept])]
    series = Series(
        expression=keys["expression"],
        times=times[kept],
        values=values[kept],
        likelihood=keys.choice("likelihood", LIKELIHOODS, "least_squares"),
        cumulative=keys.flag("cumulative", False),
        redraws_counts=keys.choice("resample", ("fitted", "counts"), "fitted") == "counts",
        left_out=len(times) - len(kept),
    )
    if len(kept) < FEWEST_POINTS:
        raise InputError(
            f"has too few points: {len(kept)} of the {len(times)} rows of {table.source} have a value and lie within "
            f"the horizon, and a series needs {FEWEST_POINTS}",
            keys.at("source"),
        )

    def refuse(rows: Flags, message: str) -> None:
        if rows.any():
            raise InputError(message, table.places[int(kept[np.argmax(rows)])], table.source)

    if daily or problem.graph.daily_scheme:
        refuse(
            (series.times % 1 != 0) & (series.times != problem.horizon),
            "the time must be whole, as the model's days are",
        )
    if series.counted or series.redraws_counts:
        totals = series.values if series.cumulative else np.cumsum(series.values)
        refuse(totals < 0, "a count cannot be negative, or take back more than came before it")
        mended = np.minimum.accumulate(totals[::-1])[::-1]  # a correction comes off the counts just before it
        if corrections := int((np.diff(totals) < 0).sum()):
            series = replace(
                series, values=mended if series.cumulative else np.diff(mended, prepend=0), corrections=corrections
            )
    return series


def _times(table: SeriesTable, problem: Definition, keys: Section) -> Array:
    start, times = problem.clock.start, []
    for moment in table.when:
        if not isinstance(moment, datetime.date):
            times.append(moment)
        elif start is None:
            raise InputError(f"{table.source} is by date, so the problem needs a start_date", keys.at("source"))
        else:
            times.append((moment - start).days / DAYS_IN[problem.clock.unit])
    return np.array(times)
