"""Hamiltonian Monte Carlo (Duane and others 1987; Neal 2011), with many chains in lockstep and a dense metric.

The chains share the length of each trajectory, so that one call of the compiled adjoint serves a leapfrog step of them
all. A library's sampler cannot do that. Metropolis steps move the discrete coordinates. They also move each learned
`sd` of a drift together with its steps, as in the interweaving strategy of Yu and Meng (2011).
"""

import math
from dataclasses import dataclass

import numpy as np

from policyopt.inference.density import PosteriorDensity
from policyopt.inference.geometry import Geometry
from policyopt.problem.arrays import Array, Flags

ACCEPTANCE = 0.8
QUARTER_TURN = math.pi / 2  # the time in which a standard normal distribution forgets its start
MOST_TURNS, MOST_LEAPFROGS = 6.0, 256
DIVERGENT_ENERGY = 1_000.0  # a trajectory whose energy rises by more has diverged


@dataclass(frozen=True, eq=False)
class Trace:
    """The chains' history. Each array is indexed by iteration and then by chain."""

    points: Array
    gradients: Array
    densities: Array
    acceptances: Array
    divergent: Flags

    def since(self, first: int) -> "Trace":
        """The iterations from this one on."""
        return Trace(*(part[first:] for part in vars(self).values()))

    def followed_by(self, later: "Trace") -> "Trace":
        return Trace(*map(np.concatenate, zip(vars(self).values(), vars(later).values(), strict=True)))


class Chains:
    """The chains, and how they are tuned."""

    def __init__(self, target: PosteriorDensity, points: Array, factor: Array, random: np.random.Generator) -> None:
        """The `factor` times its transpose is a first guess at the posterior's covariance."""
        self._target = target
        self._random = random
        self._geometry = Geometry.of(factor, target.prior.constants)
        self._step = 0.8 / target.size**0.25
        self._turns = 1.0
        self.points = points
        self.evaluations = 0
        self._densities, self._gradients = self._evaluate(points)

    def run(self, iterations: int, tuning: bool = False) -> Trace:
        """Run the chains. While `tuning`, the step size adapts to the acceptance rate, so the draws are not valid."""
        found = []
        for _ in range(iterations):
            acceptances, divergent = self._trajectory()
            if tuning:
                self._step = min(self._step * math.exp(1.2 * (acceptances.mean() - ACCEPTANCE)), 1.3)
            if self._target.of_drift.any():
                self._metropolis(self._target.of_drift, self._random.choice([0.1, 0.5]))
            if self._target.stepped.any():
                for width in (math.inf, 10 ** self._random.uniform(-2, 0)):
                    self._metropolis(self._target.stepped, width)
            found.append((self.points, self._gradients, self._densities, acceptances, divergent))
        return Trace(*map(np.array, zip(*found, strict=True)))

    def adapt(self, trace: Trace) -> None:
        """Fit the geometry to some iterations."""
        points, gradients = (rows.reshape(-1, self._target.size) for rows in (trace.points, trace.gradients))
        self._geometry = self._geometry.fitted(points, gradients, self._target.stepped)

    def lengthen(self) -> None:
        """Make the trajectories longer, for a posterior that the geometry cannot make nearly normal."""
        self._turns = min(1.5 * self._turns, MOST_TURNS)

    def replace_stragglers(self, trace: Trace) -> None:
        """Move each chain that is stuck, or whose density is far below the others', to another chain's point."""
        floor = np.median(self._densities) - 10 - 4 * math.sqrt(self._target.size / 2)
        is_lost = (self._densities < floor) | (trace.acceptances.mean(axis=0) < 0.1)
        if is_lost.any() and not is_lost.all():
            rows = np.where(
                is_lost, self._random.choice(np.flatnonzero(~is_lost), len(is_lost)), np.arange(len(is_lost))
            )
            self.points = self.points[rows]
            self._densities = self._densities[rows]
            self._gradients = self._gradients[rows]

    def _evaluate(self, points: Array, with_density: bool = True) -> tuple[Array, Array]:
        self.evaluations += 1
        return self._target(points, with_density)

    def _trajectory(self) -> tuple[Array, Flags]:
        """One trajectory of each chain. Return its probability of acceptance, and whether it diverged.

        Each chain has a random step size, so that none is stuck where the density is sharply curved.
        """
        random = self._random
        count = len(self.points)
        coupling, factor = self._geometry.coupling, self._geometry.factor
        if not factor.any():
            return np.ones(count), np.zeros(count, dtype=bool)
        leapfrogs = min(math.ceil(QUARTER_TURN * self._turns * random.uniform(0.7, 1.5) / self._step), MOST_LEAPFROGS)
        steps = self._step * np.exp(random.uniform(-0.6, 0.25, (count, 1)))
        momenta = random.standard_normal(self.points.shape)
        placed = coupling.from_points(self.points)
        densities, gradients = self._densities, self._gradients
        energies = (momenta**2).sum(axis=1) / 2 - densities - placed.log_scales.sum(axis=1)
        for leapfrog in range(leapfrogs):
            momenta += (steps if leapfrog else steps / 2) * (coupling.pulled_back(placed, gradients) @ factor)
            placed = coupling.from_positions(placed.positions + steps * (momenta @ factor.T))
            densities, gradients = self._evaluate(placed.points, with_density=leapfrog == leapfrogs - 1)
        momenta += steps / 2 * (coupling.pulled_back(placed, gradients) @ factor)
        rise = (momenta**2).sum(axis=1) / 2 - densities - placed.log_scales.sum(axis=1) - energies
        rise = np.fmin(rise, np.inf)  # NaN counts as an infinite rise
        self._accept(-rise, placed.points, densities, gradients)
        return np.exp(-np.maximum(rise, 0)), rise > DIVERGENT_ENERGY

    def _metropolis(self, moved: Flags, width: float) -> None:
        """A random walk in some coordinates or, with an infinite width, a draw of them from the prior."""
        noise = self._random.standard_normal(self.points.shape)
        points = np.where(moved, noise if math.isinf(width) else self.points + width * noise, self.points)
        correction = (points**2 - self.points**2).sum(axis=1) / 2 if math.isinf(width) else 0.0
        points, growth = self._target.rescaled(self.points, points)
        densities, gradients = self._evaluate(points)
        self._accept(densities - self._densities + growth + correction, points, densities, gradients)

    def _accept(self, gains: Array, points: Array, densities: Array, gradients: Array) -> None:
        taken = np.log(self._random.random(len(points))) < gains
        self.points = np.where(taken[:, None], points, self.points)
        self._densities = np.where(taken, densities, self._densities)
        self._gradients = np.where(taken[:, None], gradients, self._gradients)
