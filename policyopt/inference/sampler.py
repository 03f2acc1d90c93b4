"""Markov chain Monte Carlo for a posterior: find the modes, tune the chains, and run them until they converge."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from policyopt.inference.density import PosteriorDensity
from policyopt.inference.hamiltonian import Chains
from policyopt.inference.independence import independence_chains
from policyopt.inference.laplace import Laplace, laplace_approximations
from policyopt.problem.arrays import Array

CHAINS = 16
STARTS, STARTS_IF_LARGE = 8, 4  # of the search for modes
LARGE = 25  # coordinates
WARM_UP = (8, 8, 12, 16, 24)  # iterations in each window of adaptation, after which the geometry is fitted
RETUNING = 4  # iterations that tune the step size to a new geometry
LONG_RUN = 200  # iterations. If so many have not converged, the trajectories are too short
MONITORED_FACTORS = 6  # of each drift
LEAST_MODE_MASS = 0.02  # relative to the main mode. One with less gets no chain
MOST_INDEPENDENT = 6  # coordinates, for the independence sampler
SAME_MODE = 1.0  # the standard deviations within which two modes count as one
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Aims:
    """The sampler's criteria of convergence, and its budget."""

    effective: float  # draws, of the quantity that has fewest
    r_hat: float
    evaluations: int  # of all the chains, after which it stops
    iterations: int = 64  # the fewest that are kept
    tries_independence: bool = False  # whether the quicker independence sampler is tried first


@dataclass(frozen=True)
class Convergence:
    """The diagnostics of Vehtari and others (2021), each for the quantity that fares worst."""

    r_hat: float  # rank-normalised and split
    effective: float  # draws, in the bulk
    divergent: float = 0.0  # the share of the trajectories

    def meets(self, aims: Aims, strictly: bool = True) -> bool:
        """Whether the draws are as good as was aimed for or, if not `strictly`, good enough to be used."""
        slack = 1.0 if strictly else 1.5
        return self.effective >= aims.effective / slack and self.r_hat - 1 <= (aims.r_hat - 1) * slack

    def __str__(self) -> str:
        return f"R-hat is {self.r_hat:.3f}, with {self.effective:,.0f} effective draws"


NO_DRAWS = Convergence(math.inf, 0.0)


def sample(
    target: PosteriorDensity, candidates: Array, aims: Aims, random: np.random.Generator, report: Callable[[str], None]
) -> tuple[Array, Convergence]:
    """As many draws as there are `candidates`, with their diagnostics. The search for modes starts from the first."""
    with np.errstate(all="ignore"):
        report("finding the modes")
        modes = laplace_approximations(target, candidates[: STARTS if target.size < LARGE else STARTS_IF_LARGE])
        if not modes:
            return candidates, NO_DRAWS
        log.info("The modes have log masses of %s", ", ".join(f"{one.log_mass:.1f}" for one in modes))
        found = _by_independence_chains(target, modes, aims, random) if aims.tries_independence else None
        kept, convergence = found or _by_hamiltonian_chains(target, modes, aims, random, report)
    thinned = np.linspace(len(kept) - 1, 0, math.ceil(len(candidates) / CHAINS)).astype(int)
    return kept[thinned].reshape(-1, target.size)[: len(candidates)], convergence


def _by_independence_chains(
    target: PosteriorDensity, modes: list[Laplace], aims: Aims, random: np.random.Generator
) -> tuple[Array, Convergence] | None:
    """The chains of an independence sampler, if they suit the posterior and have mixed."""
    if target.size > MOST_INDEPENDENT or target.stepped.any():
        return None
    first = modes[0]
    apart = [np.linalg.norm(np.linalg.solve(first.factor, one.mode - first.mode)) for one in _main_modes(modes)]
    if max(apart) > SAME_MODE:
        return None
    usable = []
    for points, densities in independence_chains(target, first, CHAINS, aims.iterations, random):
        convergence = _convergence(target, points, densities)
        log.info("With an independence sampler, %s", convergence)
        if convergence.meets(aims):
            return points, convergence
        if convergence.meets(aims, strictly=False):
            usable.append((points, convergence))
    return min(usable, key=lambda one: one[1].r_hat, default=None)


def _by_hamiltonian_chains(
    target: PosteriorDensity,
    modes: list[Laplace],
    aims: Aims,
    random: np.random.Generator,
    report: Callable[[str], None],
) -> tuple[Array, Convergence]:
    chains = Chains(target, _first_points(target, modes, random), modes[0].factor, random)
    for iterations in WARM_UP:
        report("tuning the sampler")
        trace = chains.run(iterations, tuning=True)
        chains.replace_stragglers(trace)
        chains.adapt(trace.since(iterations // 4))
    chains.run(RETUNING, tuning=True)
    kept = chains.run(aims.iterations)
    while True:
        convergence = _convergence(target, kept.points, kept.densities, float(kept.divergent.mean()))
        log.info("After %d evaluations, %s", chains.evaluations, convergence)
        if convergence.meets(aims) or chains.evaluations >= aims.evaluations:
            return kept.points, convergence
        report(f"sampling: {convergence}")
        count = len(kept.points)
        if convergence.effective < aims.effective / 2:  # the earlier draws may still be part of the warm-up
            chains.adapt(kept)
            if count >= LONG_RUN:
                chains.lengthen()
            chains.run(RETUNING, tuning=True)
            kept = kept.since(count // 4)
        kept = kept.followed_by(chains.run(count // 2))


def _main_modes(modes: list[Laplace]) -> list[Laplace]:
    masses = softmax([one.log_mass for one in modes])
    return [one for one, mass in zip(modes, masses, strict=True) if mass >= LEAST_MODE_MASS * masses[0]]


def _first_points(target: PosteriorDensity, modes: list[Laplace], random: np.random.Generator) -> Array:
    """The chains' starts, spread over the modes. If no chain can pass between two modes, R-hat shows that."""
    kept = _main_modes(modes)
    own = [kept[chain % len(kept)] for chain in range(CHAINS)]
    centres = np.array([one.mode for one in own])
    offsets = np.array([one.factor @ random.standard_normal(target.size) for one in own])
    # On a curved ridge, a draw from the approximation may be far off the ridge. It is then pulled in.
    floor = target.log_density(centres) - 10 - 2 * target.size
    for _ in range(8):
        offsets[target.log_density(centres + offsets) < floor] /= 2
    return np.asarray(centres + offsets)


def _convergence(target: PosteriorDensity, points: Array, densities: Array, divergent: float = 0.0) -> Convergence:
    from arviz_stats.base import array_stats

    monitored = target.monitored(points.reshape(-1, target.size), MONITORED_FACTORS)
    draws = np.column_stack([monitored, densities.ravel()]).reshape(*densities.shape, -1).T
    if not np.isfinite(draws).all():
        return NO_DRAWS
    r_hat = np.nan_to_num(array_stats.rhat(draws), nan=np.inf).max()
    # The log density mixes slowly and is not reported, so its effective sample size does not count.
    effective = np.nan_to_num(array_stats.ess(draws[:-1])).min()
    return Convergence(float(r_hat), float(effective), divergent)
