"""Hamiltonian Monte Carlo (Duane and others 1987; Neal 2011), with many chains in lockstep and a dense metric.

The chains share their trajectories' lengths, so that each leapfrog step is one call of the compiled adjoint. That is
what a library's sampler cannot do. Metropolis steps move the coordinates that have no slope, and each learned `sd` of a
drift together with its steps, as in the interweaving strategy of Yu and Meng (2011).
"""

import math
from dataclasses import dataclass

import numpy as np

from policyopt.inference.posterior import Posterior
from policyopt.problem.arrays import Array, Flags

ACCEPTANCE = 0.8
QUARTER_TURN = math.pi / 2  # the time in which a standard normal distribution forgets its start
MOST_TURNS, MOST_LEAPFROGS = 6.0, 256
DIVERGENT = 1_000.0  # a rise in the energy


@dataclass(frozen=True, eq=False)
class Trace:
    """Some iterations. Each array is by iteration and then by chain."""

    points: Array
    gradients: Array
    densities: Array
    acceptances: Array
    divergent: Flags


class Chains:
    """The chains, and how they are tuned."""

    def __init__(self, posterior: Posterior, points: Array, factor: Array, random: np.random.Generator) -> None:
        """The `factor` times its transpose is a first guess at the posterior's covariance."""
        self._posterior = posterior
        self._random = random
        self._factor = factor
        self._step = 0.8 / posterior.size**0.25
        self._turns = 1.0
        self.points = points
        self.evaluations = 0
        self._densities, self._gradients = self._evaluated(points)

    def run(self, iterations: int, tuning: bool = False) -> Trace:
        """So many iterations. While `tuning`, the step follows the rate of acceptance, and the draws are not valid."""
        found = []
        for _ in range(iterations):
            acceptances, divergent = self._leaped()
            if tuning:
                self._step = min(self._step * math.exp(1.2 * (acceptances.mean() - ACCEPTANCE)), 1.3)
            if self._posterior.of_drift.any():
                self._metropolis(self._posterior.of_drift, self._random.choice([0.1, 0.5]))
            for width in (math.inf, 10 ** self._random.uniform(-2, 0)) if self._posterior.stepped.any() else ():
                self._metropolis(self._posterior.stepped, width)
            found.append((self.points, self._gradients, self._densities, acceptances, divergent))
        return Trace(*map(np.array, zip(*found, strict=True)))

    def adapt(self, trace: Trace) -> None:
        """Fit the metric and the trajectories' length to some iterations.

        The metric is the geometric mean of the draws' covariance and the inverse of their gradients'. For a normal
        distribution that is exact, however few the draws (Seyboldt, Carlson and Carpenter, in nutpie).
        """
        moving = ~self._posterior.stepped
        size = self._posterior.size
        points = trace.points.reshape(-1, size) * moving @ np.linalg.pinv(self._factor, rcond=1e-12).T
        gradients = trace.gradients.reshape(-1, size) @ self._factor
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True) + 1e-300
        gradients *= np.minimum(1, 4 * np.median(lengths) / lengths)  # a few far larger would rule the rest
        weight = 10 + size / 2  # of the metric so far, in draws
        spread, steepness = (
            (rows.T @ rows + weight * np.eye(size)) / (len(rows) + weight)
            for rows in (points - points.mean(axis=0), gradients - gradients.mean(axis=0))
        )
        root = _power(steepness, 0.5)
        self._factor = self._factor @ np.linalg.solve(root, _power(root @ spread @ root, 0.25))
        offsets = (trace.points - trace.points.mean(axis=(0, 1)))[:, :, moving]
        jumps = (np.diff(offsets, axis=0) ** 2).mean(axis=(0, 1)) / (2 * (offsets**2).mean(axis=(0, 1)) + 1e-300)
        slowest = float(jumps.min(initial=1)) / max(float(trace.acceptances.mean()), 0.1)  # 1 less the autocorrelation
        self._turns = float(np.clip(self._turns * np.clip(0.5 / max(slowest, 1e-9), 0.7, 2) ** 0.5, 1, MOST_TURNS))

    def replace_stragglers(self, trace: Trace) -> None:
        """Put each chain that is stuck, or far below the others, where another is."""
        floor = np.median(self._densities) - 10 - 4 * math.sqrt(self._posterior.size / 2)
        is_lost = (self._densities < floor) | (trace.acceptances.mean(axis=0) < 0.1)
        if is_lost.any() and not is_lost.all():
            rows = np.where(
                is_lost, self._random.choice(np.flatnonzero(~is_lost), len(is_lost)), np.arange(len(is_lost))
            )
            self.points, self._densities, self._gradients = (
                self.points[rows],
                self._densities[rows],
                self._gradients[rows],
            )

    def _evaluated(self, points: Array) -> tuple[Array, Array]:
        self.evaluations += 1
        return self._posterior(points)

    def _leaped(self) -> tuple[Array, Flags]:
        """One trajectory of each chain. Each has a step of its own, so that none stays where the density is sharp."""
        random, factor, count = self._random, self._factor, len(self.points)
        if not factor.any():
            return np.ones(count), np.zeros(count, dtype=bool)
        leapfrogs = min(math.ceil(QUARTER_TURN * self._turns * random.uniform(0.7, 1.5) / self._step), MOST_LEAPFROGS)
        steps = self._step * np.exp(random.uniform(-0.6, 0.25, (count, 1)))
        momenta = random.standard_normal(self.points.shape)
        energies = (momenta**2).sum(axis=1) / 2 - self._densities
        points, densities, gradients = self.points, self._densities, self._gradients
        for leapfrog in range(leapfrogs):
            momenta += (steps if leapfrog else steps / 2) * (gradients @ factor)
            points = points + steps * (momenta @ factor.T)
            densities, gradients = self._evaluated(points)
        momenta += steps / 2 * (gradients @ factor)
        rise = np.nan_to_num((momenta**2).sum(axis=1) / 2 - densities - energies, nan=np.inf)
        self._accept(-rise, points, densities, gradients)
        return np.exp(-np.maximum(rise, 0)), rise > DIVERGENT

    def _metropolis(self, moved: Flags, width: float) -> None:
        """A random walk in some coordinates or, with an infinite width, a draw of them from the prior."""
        noise = self._random.standard_normal(self.points.shape)
        points = np.where(moved, noise if math.isinf(width) else self.points + width * noise, self.points)
        correction = (points**2 - self.points**2).sum(axis=1) / 2 if math.isinf(width) else 0.0
        points, growth = self._posterior.rescaled(self.points, points)
        densities, gradients = self._evaluated(points)
        self._accept(densities - self._densities + growth + correction, points, densities, gradients)

    def _accept(self, gains: Array, points: Array, densities: Array, gradients: Array) -> None:
        taken = np.log(self._random.random(len(points))) < gains
        self.points = np.where(taken[:, None], points, self.points)
        self._densities = np.where(taken, densities, self._densities)
        self._gradients = np.where(taken[:, None], gradients, self._gradients)


def _power(matrix: Array, power: float) -> Array:
    roots, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.maximum(roots, 1e-300) ** power @ axes.T)
