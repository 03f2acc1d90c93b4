"""The belief about the uncertain parameters: iterated batch importance sampling (Chopin 2002).

It is a sequential Monte Carlo sampler. New rows of data are tempered in, and whenever the weights have grown uneven the
particles are resampled and moved by Metropolis-Hastings steps, so they do not collapse. The equations are
deterministic, so a particle's state is wherever its parameters and the measures so far have taken it.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri, softmax
from scipy.stats import qmc

from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.parameters import Resolver
from policyopt.problem.uncertainty import Distribution, JointDistribution, Samples

MOST_ENUMERATED = 1_000  # rows of a table of samples, each of which is then a particle that never moves
MOST_STAGES, MOST_SWEEPS = 40, 12
MOVED = 0.9  # the share of the particles that must have moved, for the sweeps to end
ParticleLikelihoods = Callable[[Array], Array]
"""From rows of opened parameters to two columns: the log-likelihoods of the earlier data and of the new."""


@dataclass(frozen=True, eq=False)
class Particles:
    """Each array has a row for each particle."""

    latent: Array  # standard normal under the prior
    samples: Array  # the uncertain parameters
    opened: Array  # those, and all that follow from them

    def __getitem__(self, rows: Indices) -> "Particles":
        return Particles(self.latent[rows], self.samples[rows], self.opened[rows])


class Prior:
    """`[uncertainty]`, as a map from standard normal numbers."""

    def __init__(self, uncertainty: dict[str, Distribution | Samples], resolve: Resolver) -> None:
        laws = list(uncertainty.values())
        self.names = list(uncertainty)
        self._joint = JointDistribution(uncertainty)
        self._resolve = resolve
        self.dimensions = self._joint.dimensions
        rows = len(laws[0].values) if isinstance(laws[0], Samples) and self.dimensions == 1 else 0
        self.enumerated = rows if rows <= MOST_ENUMERATED else 0

    def particles(self, count: int, random: np.random.Generator) -> Particles:
        """So many quasi-random particles, or one for each row of a short table."""
        if self.enumerated:
            return self.at(ndtri((np.arange(self.enumerated)[:, None] + 0.5) / self.enumerated))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the count is no power of two
            return self.at(ndtri(qmc.Sobol(self.dimensions, rng=random).random(count)))

    def at(self, latent: Array) -> Particles:
        """The particles at these points."""
        samples = self._joint.quantiles(ndtr(latent))
        return Particles(latent, samples, self.opened(samples))

    def names_of(self, dimensions: Flags) -> list[str]:
        """The parameters with a distribution of their own that these dimensions stand for."""
        pairs = zip(self._joint.laws.items(), self._joint.dimension_of, strict=True)
        return [name for (name, law), own in pairs if dimensions[own] and isinstance(law, Distribution)]

    def opened(self, samples: Array) -> Array:
        """All that follows from each row of uncertain parameters."""
        with np.errstate(all="ignore"):
            return np.array([self._resolve(sample) for sample in samples])


@dataclass(frozen=True, eq=False)
class Belief:
    """Weighted particles, with the log-likelihood of the data so far under each."""

    particles: Particles
    weights: Array
    log_likelihood: Array

    @classmethod
    def of(cls, particles: Particles) -> "Belief":
        """The belief before any data."""
        count = len(particles.latent)
        return cls(particles, np.full(count, 1 / count), np.zeros(count))

    def quantiles(self, values: Array, shares: tuple[float, ...]) -> Array:
        """The weighted quantiles of values that have a row for each particle."""
        return np.asarray(np.quantile(values, shares, axis=0, weights=self.weights, method="inverted_cdf"))

    def draws(self, count: int) -> Array:
        """So many rows of the uncertain parameters, all equally likely."""
        random = np.random.default_rng(0)
        return random.permutation(self.particles.samples[_resampled(self.weights, count, random)])

    def updated(
        self, new: Array, likelihood: ParticleLikelihoods, prior: Prior, random: np.random.Generator
    ) -> "Belief":
        """The belief after more data, whose log-likelihood under each particle is `new`."""
        belief = self
        left = 1.0  # the share of the new data that is still to be taken in
        if not np.isfinite(new[self.weights > 0]).any():
            return self
        for stage in range(MOST_STAGES):
            step = left if prior.enumerated or stage == MOST_STAGES - 1 else _bearable(belief.weights, new, left)
            belief = replace(belief, weights=_reweighted(belief.weights, new, step))
            left -= step
            if prior.enumerated or (left <= 0 and _evenness(belief.weights) > 0.5):
                break
            rows = _resampled(belief.weights, len(new), random)
            both = np.column_stack([belief.log_likelihood, new])[rows]
            particles, both = _moved(belief.particles[rows], both, 1 - left, likelihood, prior, random)
            belief = replace(Belief.of(particles), log_likelihood=both[:, 0])
            new = both[:, 1]
            if left <= 0:
                break
        log_likelihood = belief.log_likelihood + new
        if prior.enumerated:  # a row whose weight has once underflowed can then come back
            return Belief(belief.particles, softmax(log_likelihood), log_likelihood)
        return replace(belief, log_likelihood=log_likelihood)


def _reweighted(weights: Array, log_likelihood: Array, share: float) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(softmax(np.log(weights) + share * log_likelihood))


def _evenness(weights: Array) -> float:
    """The effective sample size, as a share of the number of particles."""
    return float(1 / (len(weights) * (weights**2).sum()))


def _bearable(weights: Array, new: Array, left: float) -> float:
    """The greatest share of the new data that leaves the weights fairly even, by bisection of its logarithm."""
    if _evenness(_reweighted(weights, new, left)) >= 0.4:
        return left
    low, high = math.log(left) - 80, math.log(left)
    for _ in range(16):
        middle = (low + high) / 2
        if _evenness(_reweighted(weights, new, math.exp(middle))) >= 0.4:
            low = middle
        else:
            high = middle
    return math.exp(low)


def _resampled(weights: Array, count: int, random: np.random.Generator) -> Indices:
    """Systematic resampling (Kitagawa 1996)."""
    spokes = (random.random() + np.arange(count)) / count
    return np.minimum(np.searchsorted(np.cumsum(weights), spokes), len(weights) - 1)


def _moved(
    particles: Particles,
    both: Array,
    power: float,
    likelihood: ParticleLikelihoods,
    prior: Prior,
    random: np.random.Generator,
) -> tuple[Particles, Array]:
    """The particles after sweeps that leave the tempered posterior unchanged, with their log-likelihoods.

    A Gaussian independence proposal alternates with differential evolution (ter Braak 2006), which follows a ridge.
    """
    count = len(both)
    moved = np.zeros(count, dtype=bool)

    def log_density(latent: Array, log_likelihoods: Array) -> Array:
        return np.asarray(log_likelihoods[:, 0] + power * log_likelihoods[:, 1] - (latent**2).sum(axis=1) / 2)

    for sweep in range(MOST_SWEEPS):
        latent, correction = (_by_difference if sweep % 2 else _independent)(particles.latent, random)
        proposed = prior.at(latent)
        theirs = likelihood(proposed.opened)
        gain = log_density(latent, theirs) - log_density(particles.latent, both) + correction
        taken = np.log(random.random(count)) < gain
        pairs = zip(vars(proposed).values(), vars(particles).values(), strict=True)
        particles = Particles(*(np.where(taken[:, None], new, old) for new, old in pairs))
        both = np.where(taken[:, None], theirs, both)
        moved |= taken
        if moved.mean() >= MOVED:
            break
    return particles, both


def _independent(latent: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Points from a Gaussian that is a little wider than the particles, and the logarithm of the Hastings ratio."""
    centre = latent.mean(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(latent.T)))
    widths = 1.15 * np.sqrt(np.maximum(variances, 1e-24))
    old = (latent - centre) @ axes / widths
    new = random.standard_normal(latent.shape)
    return centre + (new * widths) @ axes.T, ((new**2).sum(axis=1) - (old**2).sum(axis=1)) / 2


def _by_difference(latent: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Each point plus a share of the difference between two others. The proposal is symmetric."""
    count, dimensions = latent.shape
    shares = 2.38 / math.sqrt(2 * dimensions) * np.exp(random.uniform(-2, 0, (count, 1)))
    steps = latent[random.permutation(count)] - latent[random.permutation(count)]
    return latent + shares * steps + 1e-9 * random.standard_normal(latent.shape), np.zeros(count)
