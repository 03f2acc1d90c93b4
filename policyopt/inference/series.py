"""The rows of an observed series: how the model's curve gives their means, and which likelihood they have."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from policyopt.errors import InputError
from policyopt.inference.likelihoods import (
    Binomial,
    Likelihood,
    Lognormal,
    NegativeBinomial,
    Normal,
    Poisson,
    as_chance,
)
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.clock import DAYS_IN, Clock
from policyopt.problem.graph import Graph
from policyopt.problem.section import Section
from policyopt.shooting.curves import Curve
from policyopt.tables.observations import COUNTS, LIKELIHOODS

SPREAD_KEYS = {"least_squares": "sd", "lognormal": "sd", "negative_binomial": "dispersion"}
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
CHANCE_TOLERANCE = 1e-4  # by which a chance may leave 0 to 1, as the integrator's error can make it


class ObservedRows:
    """The base of the series that are fitted and of those that are watched."""

    likelihood: str
    times: Array
    period_starts: Array | None  # where a row is the curve's increase from here to its time
    trials: Array | None  # for a binomial series: how many are tested in each row

    @property
    def counted(self) -> bool:
        return self.likelihood in COUNTS

    @cached_property
    def sample_times(self) -> Array:
        """The sorted times at which the model's curve must be known, for `observe`."""
        return self.times if self.period_starts is None else np.union1d(self.period_starts, self.times)

    def observe(self, curve: Array) -> Array:
        """Each row's mean, from a curve whose first axis is the `sample_times`. It is linear, so Jacobians work too."""
        if self.period_starts is None:
            return curve
        samples = self.sample_times
        return curve[np.searchsorted(samples, self.times)] - curve[np.searchsorted(samples, self.period_starts)]

    def noise(self, spread: float | Array, rows: int | None = None) -> Likelihood:
        """The likelihood of all the rows, or of the first so many.

        `spread` is the standard deviation or the dispersion, if the likelihood has one.
        """
        if self.trials is not None:
            return Binomial(self.trials[:rows])
        if not self.counted:
            return Lognormal(spread) if self.likelihood == "lognormal" else Normal(spread)
        return Poisson() if self.likelihood == "poisson" else NegativeBinomial(spread)


@dataclass(frozen=True)
class Week:
    """Which day of the week a time falls on. With no start date, day 0 is the first."""

    days_in_a_unit: float
    first: int | None  # the weekday of time 0, from 0 for Monday

    @property
    def names(self) -> list[str]:
        return [f"day {day}" for day in range(7)] if self.first is None else list(WEEKDAYS)

    def days(self, times: Array) -> Indices:
        days: Indices = np.floor(times * self.days_in_a_unit + 1e-6).astype(int)
        return (days + (self.first or 0)) % 7


def week_of(keys: Section, clock: Clock, times: Array | None = None) -> Week:
    """The week of a series that has `weekday`, whose rows must be of a day or less."""
    if clock.unit not in DAYS_IN:
        raise InputError(f'needs a time_unit such as "day"; got "{clock.unit}"', keys.at("weekday"))
    if times is not None and len(times) > 1 and np.diff(times).min() * DAYS_IN[clock.unit] > 1 + 1e-6:
        raise InputError("needs a row for each day, and the rows of this series are further apart", keys.at("weekday"))
    return Week(DAYS_IN[clock.unit], clock.start.weekday() if clock.start else None)


def curves_of(graph: Graph, series: Sequence[ObservedRows]) -> list[Curve]:
    """The curves that a compiled problem must read out for the graph's observed series, which have these rows."""
    pairs = zip(graph.observed, series, strict=True)
    return [Curve(observed.value, one.sample_times, observed.summed) for observed, one in pairs]


def check_spread_keys(keys: Section) -> str:
    """Refuse a spread that the series' likelihood does not have. Return the key of the one that it has, or ""."""
    likelihood = keys.choice("likelihood", LIKELIHOODS, "least_squares")
    wanted = SPREAD_KEYS.get(likelihood, "")
    for name in ("sd", "dispersion"):
        if name in keys and name != wanted:
            raise InputError(f'does not go with the likelihood "{likelihood}"', keys.at(name))
    return wanted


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
