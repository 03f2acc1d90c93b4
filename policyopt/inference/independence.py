"""The independence sampler (Tierney 1994): Metropolis-Hastings chains whose proposals all come from one distribution.

It needs no gradient, and all its points are evaluated at once. So it is quick where it mixes, as it does about a single
mode in a few dimensions. The proposal is a mixture of t distributions, which can follow a curved ridge. It is fitted by
population Monte Carlo (Cappé and others 2004).
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.special import logsumexp, softmax

from policyopt.inference.density import PosteriorDensity
from policyopt.inference.laplace import Laplace, gauss_newton_matrices
from policyopt.problem.arrays import Array

DEGREES_OF_FREEDOM = 4  # of Student's t, whose tails are heavier than the prior's
PILOT = 256  # points, to which the first proposal is fitted
ROUNDS, COMPONENTS = 5, 64
TEMPERING = 0.7  # the power of the weights in a fit, so that a few heavy points do not take all the components
NARROWING = 2.0  # a component's precision is that at its centre, plus this multiple of that of all the points
LAPLACE_WEIGHT = 4  # in the covariance of all the points, as a number of points


def independence_chains(
    target: PosteriorDensity, mode: Laplace, chains: int, iterations: int, random: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Runs of some chains about a mode, each with a proposal that is fitted to the points of the one before.

    A run is its points and their log densities, by iteration and then by chain.
    """
    points, _, log_weights = _propose(target, mode.mode[None], mode.factor[None], PILOT, random)
    for _ in range(ROUNDS):
        weights = softmax(TEMPERING * np.maximum(log_weights, -1e300))
        centres, factors = _fit_mixture(target, mode, points, weights, random)
        points, densities, log_weights = _propose(target, centres, factors, chains * iterations, random)
        places = np.arange(chains * iterations).reshape(iterations, chains)
        for before, now in pairwise(places):
            stays = ~(np.log(random.random(chains)) < log_weights[now] - log_weights[before])
            now[stays] = before[stays]
        kept = places[iterations // 8 :]
        yield points[kept], densities[kept]


def _fit_mixture(
    target: PosteriorDensity, mode: Laplace, points: Array, weights: Array, random: np.random.Generator
) -> tuple[Array, Array]:
    """A mixture fitted to weighted points: its components' centres, and the factors of their scale matrices."""
    offsets = points - weights @ points
    effective = 1 / (weights @ weights)
    whole = (effective * (weights * offsets.T) @ offsets + LAPLACE_WEIGHT * mode.factor @ mode.factor.T) / (
        effective + LAPLACE_WEIGHT
    )
    centres = points[random.choice(len(points), COMPONENTS, p=weights)]
    roots, axes = np.linalg.eigh(gauss_newton_matrices(target, centres) + NARROWING * np.linalg.inv(whole))
    return centres, axes / np.sqrt(np.maximum(roots, 1))[:, None]


def _propose(
    target: PosteriorDensity, centres: Array, factors: Array, count: int, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draws of a mixture, with the posterior's log density at each, and the log of its ratio to the mixture's."""
    size = target.size
    nu = DEGREES_OF_FREEDOM
    chosen = random.integers(len(centres), size=count)
    offsets = random.standard_normal((count, size)) / np.sqrt(random.chisquare(nu, (count, 1)) / nu)
    points = centres[chosen] + np.einsum("pij,pj->pi", factors[chosen], offsets)
    standard = np.einsum("cij,pcj->pci", np.linalg.inv(factors), points[:, None] - centres)
    each = -(nu + size) / 2 * np.log1p((standard**2).sum(axis=2) / nu) - np.linalg.slogdet(factors)[1]
    densities = target.log_density(points)
    return points, densities, densities - logsumexp(each, axis=1)
