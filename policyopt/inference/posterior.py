"""The posterior as weighted particles, which are updated as the data arrive.

New rows reweight the particles by importance sampling. When the weights have become uneven, the sampler draws new
particles. The equations are deterministic, so a particle needs no state of its own: that follows from its parameters,
its drift and the measures so far.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from policyopt.inference.density import PosteriorDensity
from policyopt.inference.prior import Particles, Prior, quasi_normal
from policyopt.inference.sampler import Aims, Convergence, sample
from policyopt.problem.arrays import Array, Indices

LEAST_EFFECTIVE_SHARE = 0.5  # the effective sample size over the number of particles. Below it, new ones are drawn
PRIOR_EDGE = 3.5  # standard deviations from the centre of the prior, in its standard normal coordinates


@dataclass(frozen=True, eq=False)
class Posterior:
    """Weighted particles, with the log-likelihood of the data so far under each."""

    particles: Particles
    weights: Array
    log_likelihood: Array
    when_drawn: Array  # the log-likelihood of the data that the particles were drawn for
    convergence: Convergence | None = None  # of the chains that drew them, unless they are the prior's

    @classmethod
    def of(cls, particles: Particles) -> "Posterior":
        """Equally weighted particles that have seen no data."""
        count = len(particles.latent)
        return cls(particles, np.full(count, 1 / count), np.zeros(count), np.zeros(count))

    @property
    def effective(self) -> float:
        """The effective sample size, allowing for the weights and for the chains' autocorrelation."""
        share = 1 / float(self.weights @ self.weights) / len(self.weights)
        return share * (self.convergence.effective if self.convergence else len(self.weights))

    def quantiles(self, values: Array, shares: tuple[float, ...]) -> Array:
        """The weighted quantiles of values that have a row for each particle."""
        return np.asarray(np.quantile(values, shares, axis=0, weights=self.weights, method="inverted_cdf"))

    def whitened(self, latent: Array) -> Array:
        """Latent points in coordinates in which the particles have zero mean and unit covariance."""
        mean, axes = self._principal_axes
        return np.asarray((latent - mean) @ axes)

    @cached_property
    def _principal_axes(self) -> tuple[Array, Array]:
        mean = self.weights @ self.particles.latent
        offsets = self.particles.latent - mean
        variances, axes = np.linalg.eigh(offsets.T @ (offsets * self.weights[:, None]))
        return mean, axes / np.sqrt(np.maximum(variances, 1e-12))

    def draws(self, count: int) -> Array:
        """`count` equally likely samples, one in each row."""
        random = np.random.default_rng(0)
        return random.permutation(self.particles.samples[self.resampled(count, random)])

    def resampled(self, count: int, random: np.random.Generator) -> Indices:
        """The indices of `count` particles, by systematic resampling (Kitagawa 1996)."""
        levels = (random.random() + np.arange(count)) / count
        return np.minimum(np.searchsorted(np.cumsum(self.weights), levels), len(self.weights) - 1)

    def has_converged(self, aims: Aims) -> bool:
        """Whether the chains that drew the particles have converged. The prior's particles need no chains."""
        return self.convergence is None or self.convergence.meets(aims, strictly=False)

    def at_the_edge(self, prior: Prior) -> list[str]:
        """The parameters that the data push to the very edge of their priors."""
        return [] if prior.enumerated else prior.names_of(np.abs(self.weights @ self.particles.latent) > PRIOR_EDGE)

    def updated(
        self, target: PosteriorDensity, aims: Aims, random: np.random.Generator, report: Callable[[str], None]
    ) -> "Posterior":
        """The particles reweighted or redrawn for a new `target`, whose data must include all the earlier data."""
        prior = target.prior
        log_likelihood = target.log_likelihood(self.particles.opened)
        with np.errstate(invalid="ignore"):
            gains = np.nan_to_num(log_likelihood - self.when_drawn, nan=-np.inf, neginf=-np.inf)
        if np.isfinite(gains).any():
            weights = softmax(gains)
            if prior.enumerated or 1 / (weights @ weights) >= LEAST_EFFECTIVE_SHARE * len(weights):
                return replace(self, weights=weights, log_likelihood=log_likelihood)
        candidates = target.points_of(self.particles.latent[np.argsort(-log_likelihood, kind="stable")])
        points, convergence = sample(target, candidates, aims, random, report)
        particles = with_future_drift(target, points, random)
        log_likelihood = target.log_likelihood(particles.opened)
        return replace(
            Posterior.of(particles), log_likelihood=log_likelihood, when_drawn=log_likelihood, convergence=convergence
        )


def with_future_drift(target: PosteriorDensity, points: Array, random: np.random.Generator) -> Particles:
    """The particles at these points, each with its own random draw of the future drift."""
    prior = target.prior
    steps = prior.dimensions - prior.constants
    later = random.permutation(quasi_normal(len(points), steps, random)) if steps else np.empty((len(points), 0))
    return prior.at(target.latent_of(points, later))
