"""The likelihoods of observed rows: normal, lognormal, Poisson, negative binomial and binomial.

Rows lie along the last axis, and all arrays broadcast. So the means, or a spread, may differ from particle to particle.
`scipy.stats` is imported only where it is used, since it is slow to import and a fit's workers do not need it.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaln, digamma, gammaln, ndtri, pdtr, xlog1py, xlogy

from policyopt.problem.arrays import Array

LEAST_MEAN = 1e-9
LEAST_MEDIAN = 1e-100
GREATEST_MEAN = 1e18  # of a count that NumPy can draw
LEAST_CHANCE = 1e-12


class Likelihood(ABC):
    """How observed values scatter around the model's means."""

    @abstractmethod
    def clipped(self, means: Array) -> Array:
        """The nearest means under which every value is possible. The other methods use these."""

    @abstractmethod
    def variance(self, means: Array) -> Array:
        """The variance of a value around each mean."""

    @abstractmethod
    def log_kernel(self, values: Array, means: Array) -> Array:
        """The part of each value's log-likelihood that depends on its mean."""

    @abstractmethod
    def log_likelihood(self, values: Array, means: Array) -> Array:
        """Each value's log-likelihood in full, as is needed to compare spreads."""

    @abstractmethod
    def quantiles(self, levels: Array, means: Array) -> Array:
        """The quantile at each level, from 0 to 1. Uniformly random levels give a random sample."""

    @abstractmethod
    def quantile_residuals(self, values: Array, means: Array) -> Array:
        """Residuals that are near standard normal if the model is right (Dunn and Smyth 1996)."""

    @abstractmethod
    def deviance_residuals(self, values: Array, means: Array, jacobian: Array) -> tuple[Array, Array]:
        """Signed roots of the deviances (McCullagh and Nelder 1989), positive where the mean is too high.

        Also their Jacobian, from the `jacobian` of the means, which has one more axis at the end.
        """

    @abstractmethod
    def sample(self, means: Array, random: np.random.Generator) -> Array:
        """A random value around each mean."""

    def score(self, values: Array, means: Array) -> Array:
        """The derivative of each value's log-likelihood in its mean."""
        clipped = self.clipped(means)
        return np.asarray((values - clipped) / self.variance(means) * (clipped == means))

    def spread_score(self, values: Array, means: Array) -> Array:
        """The derivative of each value's log-likelihood in the standard deviation or dispersion, if there is one."""
        return np.zeros_like(means)


@dataclass(frozen=True, eq=False)
class Normal(Likelihood):
    """Normal noise, whose maximum likelihood is least squares."""

    sd: float | Array

    def clipped(self, means: Array) -> Array:
        return means

    def variance(self, means: Array) -> Array:
        return self.sd**2 * np.ones_like(means)

    def log_kernel(self, values: Array, means: Array) -> Array:
        return -((values - means) ** 2) / (2 * self.sd**2)

    def log_likelihood(self, values: Array, means: Array) -> Array:
        return -(self.quantile_residuals(values, means) ** 2) / 2 - np.log(self.sd * math.sqrt(2 * math.pi))

    def quantiles(self, levels: Array, means: Array) -> Array:
        return np.asarray(means + self.sd * ndtri(levels))

    def quantile_residuals(self, values: Array, means: Array) -> Array:
        return (values - means) / self.sd

    def deviance_residuals(self, values: Array, means: Array, jacobian: Array) -> tuple[Array, Array]:
        return (means - values) / self.sd, jacobian / np.expand_dims(self.sd, -1)

    def sample(self, means: Array, random: np.random.Generator) -> Array:
        return means + self.sd * random.standard_normal(means.shape)

    def spread_score(self, values: Array, means: Array) -> Array:
        return (self.quantile_residuals(values, means) ** 2 - 1) / self.sd


@dataclass(frozen=True, eq=False)
class Lognormal(Likelihood):
    """Normal noise in the logarithm. What the other likelihoods call a mean is here the median."""

    sd: float | Array

    def clipped(self, means: Array) -> Array:
        return np.maximum(means, LEAST_MEDIAN)

    def variance(self, means: Array) -> Array:
        return np.asarray(self.clipped(means) ** 2 * np.exp(self.sd**2) * np.expm1(self.sd**2))

    def log_kernel(self, values: Array, means: Array) -> Array:
        return -(self.quantile_residuals(values, means) ** 2) / 2

    def log_likelihood(self, values: Array, means: Array) -> Array:
        return np.asarray(self.log_kernel(values, means) - np.log(values * self.sd * math.sqrt(2 * math.pi)))

    def quantiles(self, levels: Array, means: Array) -> Array:
        return np.asarray(self.clipped(means) * np.exp(self.sd * ndtri(levels)))

    def quantile_residuals(self, values: Array, means: Array) -> Array:
        return np.asarray(np.log(values / self.clipped(means)) / self.sd)

    def deviance_residuals(self, values: Array, means: Array, jacobian: Array) -> tuple[Array, Array]:
        derivatives = (means > LEAST_MEDIAN) / (self.sd * self.clipped(means))
        return -self.quantile_residuals(values, means), jacobian * derivatives[..., None]

    def sample(self, means: Array, random: np.random.Generator) -> Array:
        return np.asarray(self.clipped(means) * np.exp(self.sd * random.standard_normal(means.shape)))

    def score(self, values: Array, means: Array) -> Array:
        return self.quantile_residuals(values, means) * (means > LEAST_MEDIAN) / (self.sd * self.clipped(means))

    def spread_score(self, values: Array, means: Array) -> Array:
        return (self.quantile_residuals(values, means) ** 2 - 1) / self.sd


class Discrete(Likelihood):
    """A likelihood of counts. Its quantile residuals are taken in the middle of each step, and not at random."""

    @abstractmethod
    def _cdf(self, counts: Array, means: Array) -> Array:
        """The cumulative distribution function."""

    @abstractmethod
    def _deviance(self, values: Array, means: Array) -> Array:
        """Twice the log-likelihood that is lost because the clipped means are not the values."""

    def clipped(self, means: Array) -> Array:
        return np.maximum(means, LEAST_MEAN)

    def quantile_residuals(self, values: Array, means: Array) -> Array:
        means = np.maximum(means, LEAST_MEAN)
        below = np.where(values >= 1, self._cdf(np.maximum(values - 1, 0), means), 0.0)
        return np.asarray(ndtri(np.clip((below + self._cdf(values, means)) / 2, 1e-15, 1 - 1e-15)))

    def deviance_residuals(self, values: Array, means: Array, jacobian: Array) -> tuple[Array, Array]:
        residuals, derivatives = self._root_deviance(values, self.clipped(means))
        return residuals, jacobian * (derivatives * (means > LEAST_MEAN))[..., None]

    def _root_deviance(self, values: Array, means: Array) -> tuple[Array, Array]:
        """The deviance residuals, and their derivatives in the clipped means."""
        gap = values - means
        variance = self.variance(means)
        near = gap**2 < 1e-12 * variance  # where the deviance is lost in rounding, and this is its limit
        roots = np.sqrt(np.abs(self._deviance(values, means)))
        residuals = np.where(near, -gap / np.sqrt(variance), -np.sign(gap) * roots)
        derivatives = np.where(near, variance**-0.5, -gap / variance / np.where(near | (residuals == 0), 1, residuals))
        return residuals, derivatives


class Poisson(Discrete):
    """Counts whose variance is their mean."""

    def variance(self, means: Array) -> Array:
        return self.clipped(means)

    def log_kernel(self, values: Array, means: Array) -> Array:
        means = self.clipped(means)
        return np.asarray(xlogy(values, means) - means)

    def log_likelihood(self, values: Array, means: Array) -> Array:
        return np.asarray(self.log_kernel(values, means) - gammaln(values + 1))

    def quantiles(self, levels: Array, means: Array) -> Array:
        from scipy.stats import poisson

        return np.asarray(poisson.ppf(levels, self.clipped(means)))

    def sample(self, means: Array, random: np.random.Generator) -> Array:
        return random.poisson(np.minimum(self.clipped(means), GREATEST_MEAN)).astype(float)

    def _cdf(self, counts: Array, means: Array) -> Array:
        return np.asarray(pdtr(counts, means))

    def _deviance(self, values: Array, means: Array) -> Array:
        gap = values - means
        return np.asarray(2 * (xlog1py(values, gap / means) - gap))


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Discrete):
    """Counts that vary more than Poisson counts do, and the more so the smaller the dispersion is."""

    dispersion: float | Array

    def variance(self, means: Array) -> Array:
        means = self.clipped(means)
        return means + means**2 / self.dispersion

    def log_kernel(self, values: Array, means: Array) -> Array:
        means = self.clipped(means)
        return np.asarray(xlogy(values, means) - (values + self.dispersion) * np.log1p(means / self.dispersion))

    def log_likelihood(self, values: Array, means: Array) -> Array:
        # The kernel and its constant would cancel for large counts, and lose the digits that set the dispersion.
        k = self.dispersion
        means = self.clipped(means)
        log_ways = -betaln(k, values + 1) - np.log(k + values)
        return np.asarray(log_ways - k * np.log1p(means / k) - values * np.log1p(k / means))

    def quantiles(self, levels: Array, means: Array) -> Array:
        from scipy.stats import nbinom

        return np.asarray(nbinom.ppf(levels, self.dispersion, self._success(means)))

    def sample(self, means: Array, random: np.random.Generator) -> Array:
        return Poisson().sample(means * random.gamma(self.dispersion, 1 / self.dispersion, means.shape), random)

    def spread_score(self, values: Array, means: Array) -> Array:
        k = self.dispersion
        means = self.clipped(means)
        return np.asarray(digamma(values + k) - digamma(k) - np.log1p(means / k) + (means - values) / (means + k))

    def _cdf(self, counts: Array, means: Array) -> Array:
        return np.asarray(betainc(self.dispersion, counts + 1, self._success(means)))

    def _success(self, means: Array) -> Array:
        return self.dispersion / (self.dispersion + self.clipped(means))

    def _deviance(self, values: Array, means: Array) -> Array:
        k = self.dispersion
        gap = values - means
        return np.asarray(2 * (xlog1py(values, gap / means) - (values + k) * np.log1p(gap / (means + k))))


@dataclass(frozen=True, eq=False)
class Binomial(Discrete):
    """Positives out of a number of trials. The values are their shares, and the means are chances."""

    trials: Array

    def clipped(self, means: Array) -> Array:
        return as_chance(means)

    def variance(self, means: Array) -> Array:
        chances = as_chance(means)
        return chances * (1 - chances) / self.trials

    def log_kernel(self, values: Array, means: Array) -> Array:
        chances = as_chance(means)
        return np.asarray(self.trials * (xlogy(values, chances) + xlog1py(1 - values, -chances)))

    def log_likelihood(self, values: Array, means: Array) -> Array:
        chances = as_chance(means)
        positives = self.trials * values
        log_ways = -np.log1p(self.trials) - betaln(positives + 1, self.trials - positives + 1)
        return np.asarray(log_ways + xlogy(positives, chances) + xlog1py(self.trials - positives, -chances))

    def quantiles(self, levels: Array, means: Array) -> Array:
        from scipy.stats import binom

        return np.asarray(binom.ppf(levels, self.trials, as_chance(means)) / self.trials)

    def sample(self, means: Array, random: np.random.Generator) -> Array:
        return np.asarray(random.binomial(self.trials.round().astype(int), as_chance(means)) / self.trials)

    def quantile_residuals(self, values: Array, means: Array) -> Array:
        return super().quantile_residuals(np.round(values * self.trials), means)

    def deviance_residuals(self, values: Array, means: Array, jacobian: Array) -> tuple[Array, Array]:
        chances = as_chance(means)
        residuals, derivatives = self._root_deviance(values, chances)
        # Outside 0 to 1 the likelihood is flat, so a linear term leads the search back.
        outside = means - chances
        return residuals + self.trials * outside, jacobian * np.where(outside == 0, derivatives, self.trials)[..., None]

    def _cdf(self, counts: Array, means: Array) -> Array:
        from scipy.stats import binom

        return np.asarray(binom.cdf(counts, self.trials, as_chance(means)))

    def _deviance(self, values: Array, means: Array) -> Array:
        gap = values - means
        return np.asarray(2 * self.trials * (xlog1py(values, gap / means) + xlog1py(1 - values, -gap / (1 - means))))


def as_chance(curve: Array) -> Array:
    """The curve, kept just inside 0 and 1."""
    return np.clip(curve, LEAST_CHANCE, 1 - LEAST_CHANCE)
