"""The prior: `[uncertainty]` and its drift, as a map from standard normal numbers."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.definition import Definition
from policyopt.problem.drift import with_factors
from policyopt.problem.parameters import Resolver
from policyopt.problem.uncertainty import Distribution, JointDistribution, Samples

MOST_ENUMERATED = 1_000  # rows of a table of samples, each of which is then a particle that never moves
REACH, KNOTS_IN_A_UNIT = 7, 32  # of the splines of the quantile functions, in standard deviations


@dataclass(frozen=True, eq=False)
class Particles:
    """Sets of values of the uncertain parameters and their drift. Each array has a row for each particle."""

    latent: Array  # standard normal under the prior: the constants' dimensions, and then each step of each drift
    samples: Array  # the uncertain parameters, and then the factors of each drift
    opened: Array  # the inputs of the compiled problem: all the parameters that those change, and then the factors

    def __getitem__(self, rows: Indices) -> "Particles":
        return Particles(self.latent[rows], self.samples[rows], self.opened[rows])


class Prior:
    """The prior. Each continuous quantile function is replaced by a cubic spline, which is quick and smooth."""

    def __init__(self, problem: Definition, resolve: Resolver) -> None:
        self.names = list(problem.uncertainty)
        self.drifts = problem.drifts
        self.resolve = resolve
        laws = list(problem.uncertainty.values())
        self._laws = laws
        joint = JointDistribution(problem.uncertainty)
        self.dimension_of = np.array(joint.dimension_of)
        self.constants = joint.dimensions
        self.dimensions = self.constants + sum(drift.steps for drift in self.drifts.values())
        rows = len(laws[0].values) if isinstance(laws[0], Samples) and self.dimensions == 1 else 0
        self.enumerated = rows if rows <= MOST_ENUMERATED else 0
        self.is_stepped: Flags = np.array([isinstance(law, Samples) or law.family == "poisson" for law in laws])
        """For each parameter, whether it is discrete, and so has no derivative."""
        self.is_smooth: Flags = ~np.isin(np.arange(self.dimensions), self.dimension_of[self.is_stepped])
        """For each dimension, whether all its parameters are continuous."""
        self._columns = np.arange(len(laws))
        self._stepped_columns = np.flatnonzero(self.is_stepped).tolist()
        knots = np.linspace(-REACH, REACH, 2 * REACH * KNOTS_IN_A_UNIT + 1)
        table = np.column_stack([law.quantiles(ndtr(knots)) for law in laws])
        self._ends = table[0], table[-1]
        self._cubics = CubicSpline(knots, table).c

    def particles(self, count: int, random: np.random.Generator) -> Particles:
        """`count` quasi-random particles, or one for each row of a short table."""
        if self.enumerated:
            return self.at(ndtri((np.arange(self.enumerated)[:, None] + 0.5) / self.enumerated))
        return self.at(quasi_normal(count, self.dimensions, random))

    def at(self, latent: Array) -> Particles:
        """The particles at these points."""
        values = self.values(latent[:, : self.constants])[0]
        samples = with_factors(values, self.names, self.drifts, latent[:, self.constants :])
        return Particles(latent, samples, self.opened(samples))

    def values(self, latent: Array) -> tuple[Array, Array]:
        """The parameters at each row of the constants' dimensions, and each one's derivative in its own dimension."""
        own = latent[:, self.dimension_of]
        within = np.fmin(np.fmax(own, -REACH), REACH - 1e-9)
        knot, x = np.divmod(within + REACH, 1 / KNOTS_IN_A_UNIT)
        a, b, c, d = self._cubics[:, knot.astype(int), self._columns]
        values = np.minimum(np.maximum(((a * x + b) * x + c) * x + d, self._ends[0]), self._ends[1])
        derivatives = ((3 * a * x + 2 * b) * x + c) * (within == own)
        for column in self._stepped_columns:
            values[:, column] = self._laws[column].quantiles(ndtr(within[:, column]))
            derivatives[:, column] = 0
        return values, derivatives

    def names_of(self, dimensions: Flags) -> list[str]:
        """The parameters with a distribution of their own that these dimensions stand for."""
        each = zip(self.names, self._laws, self.dimension_of, strict=True)
        return [name for name, law, own in each if dimensions[own] and isinstance(law, Distribution)]

    def opened(self, samples: Array) -> Array:
        """The inputs of the compiled problem, for each row of samples."""
        count = len(self.names)
        return np.hstack([self.resolve.each(samples[:, :count]), samples[:, count:]])


def quasi_normal(count: int, dimensions: int, random: np.random.Generator) -> Array:
    """Standard normal numbers, from scrambled Sobol points."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the count is no power of two
        return np.asarray(ndtri(np.maximum(qmc.Sobol(dimensions, rng=random).random(count), 1e-12)))
