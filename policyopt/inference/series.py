"""The rows of an observed series: how the model's curve gives their means, and which likelihood they have."""

import math
from functools import cached_property

import numpy as np

from policyopt.errors import InputError
from policyopt.inference.likelihoods import Binomial, Likelihood, NegativeBinomial, Normal, Poisson, as_chance
from policyopt.problem.arrays import Array
from policyopt.problem.clock import Clock

CHANCE_TOLERANCE = 1e-4  # by which a chance may leave 0 to 1, as the integrator's error can make it


class ObservedRows:
    """The base of the series that are fitted and of those that are watched."""

    likelihood: str
    times: Array
    period_starts: Array | None  # where a row is the curve's increase from here to its time
    trials: Array | None  # for a binomial series: how many are tested in each row

    @property
    def counted(self) -> bool:
        return self.likelihood != "least_squares"

    @cached_property
    def sample_times(self) -> Array:
        """The sorted times at which the model's curve must be known, for `observe`."""
        return self.times if self.period_starts is None else np.union1d(self.period_starts, self.times)

    def observe(self, curve: Array) -> Array:
        """Each row's mean, or its slopes, from the curve's at the `sample_times`, which are along the first axis."""
        if self.period_starts is None:
            return curve
        samples = self.sample_times
        return curve[np.searchsorted(samples, self.times)] - curve[np.searchsorted(samples, self.period_starts)]

    def noise(self, spread: float, rows: int | None = None) -> Likelihood:
        """The likelihood of all the rows, or of the first so many.

        `spread` is the standard deviation for least squares, and otherwise the dispersion, infinite or not.
        """
        if self.trials is not None:
            return Binomial(self.trials[:rows])
        if not self.counted:
            return Normal(spread)
        return Poisson() if math.isinf(spread) else NegativeBinomial(spread)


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
