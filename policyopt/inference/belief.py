"""The belief about what is uncertain: weighted particles, which follow the data as they come.

New rows weigh the particles by importance sampling. When the weights have grown uneven, the particles are drawn afresh
from the posterior. The equations are deterministic, so a particle's state is wherever its parameters, its drift and the
measures so far have taken it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from policyopt.inference.posterior import Posterior
from policyopt.inference.prior import Particles, Prior, quasi_normal
from policyopt.inference.sampler import Aims, Convergence, sample
from policyopt.problem.arrays import Array, Indices

EVEN = 0.5  # the effective share of the particles, below which they are drawn afresh
FAR_OUT = 3.5  # standard deviations, where the prior is taken as normal


@dataclass(frozen=True, eq=False)
class Belief:
    """Weighted particles, with the log-likelihood of the data so far under each."""

    particles: Particles
    weights: Array
    log_likelihood: Array
    when_drawn: Array  # the log-likelihood of the data that the particles were drawn for
    convergence: Convergence | None = None  # of the chains that drew them, unless they are the prior's

    @classmethod
    def of(cls, particles: Particles) -> "Belief":
        """The belief before any data."""
        count = len(particles.latent)
        return cls(particles, np.full(count, 1 / count), np.zeros(count), np.zeros(count))

    @property
    def effective(self) -> float:
        """How many independent draws it is worth."""
        share = 1 / float(self.weights @ self.weights) / len(self.weights)
        return share * (self.convergence.effective if self.convergence else len(self.weights))

    def quantiles(self, values: Array, shares: tuple[float, ...]) -> Array:
        """The weighted quantiles of values that have a row for each particle."""
        return np.asarray(np.quantile(values, shares, axis=0, weights=self.weights, method="inverted_cdf"))

    def whitened(self, latent: Array) -> Array:
        """Points about its mean, in coordinates in which it has unit variance in every direction."""
        mean, axes = self._principal_axes
        return np.asarray((latent - mean) @ axes)

    @cached_property
    def _principal_axes(self) -> tuple[Array, Array]:
        mean = self.weights @ self.particles.latent
        offsets = self.particles.latent - mean
        variances, axes = np.linalg.eigh(offsets.T @ (offsets * self.weights[:, None]))
        return mean, axes / np.sqrt(np.maximum(variances, 1e-12))

    def draws(self, count: int) -> Array:
        """So many rows of samples, all equally likely."""
        random = np.random.default_rng(0)
        return random.permutation(self.particles.samples[self.resampled(count, random)])

    def resampled(self, count: int, random: np.random.Generator) -> Indices:
        """So many of the particles, by systematic resampling (Kitagawa 1996)."""
        spokes = (random.random() + np.arange(count)) / count
        return np.minimum(np.searchsorted(np.cumsum(self.weights), spokes), len(self.weights) - 1)

    def is_sound(self, aims: Aims) -> bool:
        """Whether any chains that drew it have converged."""
        return self.convergence is None or self.convergence.meets(aims, strictly=False)

    def at_the_edge(self, prior: Prior) -> list[str]:
        """The parameters that the data push to the very edge of their priors."""
        return [] if prior.enumerated else prior.names_of(np.abs(self.weights @ self.particles.latent) > FAR_OUT)

    def updated(
        self, posterior: Posterior, aims: Aims, random: np.random.Generator, report: Callable[[str], None]
    ) -> "Belief":
        """The belief that this is the posterior of. Its data must include all those of the belief so far."""
        prior = posterior.prior
        log_likelihood = posterior.log_likelihood(self.particles.opened)
        with np.errstate(invalid="ignore"):
            gains = np.nan_to_num(log_likelihood - self.when_drawn, nan=-np.inf, neginf=-np.inf)
        if np.isfinite(gains).any():
            weights = softmax(gains)
            if prior.enumerated or 1 / (weights @ weights) >= EVEN * len(weights):
                return replace(self, weights=weights, log_likelihood=log_likelihood)
        candidates = posterior.points_of(self.particles.latent[np.argsort(-log_likelihood, kind="stable")])
        points, convergence = sample(posterior, candidates, aims, random, report)
        particles = with_any_future(posterior, points, random)
        log_likelihood = posterior.log_likelihood(particles.opened)
        return replace(
            Belief.of(particles), log_likelihood=log_likelihood, when_drawn=log_likelihood, convergence=convergence
        )


def with_any_future(posterior: Posterior, points: Array, random: np.random.Generator) -> Particles:
    """The particles at some points, each with its own draw of the drift that is still to come."""
    prior = posterior.prior
    steps = prior.dimensions - prior.constants
    later = random.permutation(quasi_normal(len(points), steps, random)) if steps else np.empty((len(points), 0))
    return prior.at(posterior.latent_of(points, later))
