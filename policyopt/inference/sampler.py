"""The one sampler of a posterior. It finds the modes, tunes its chains, and goes on until they have mixed."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from policyopt.inference.hamiltonian import Chains, Trace
from policyopt.inference.independence import independence_chains
from policyopt.inference.laplace import Laplace, laplace_approximations
from policyopt.inference.posterior import Posterior
from policyopt.problem.arrays import Array

CHAINS = 16
STARTS, STARTS_IF_LARGE, LARGE = 8, 4, 25  # of the search for modes; coordinates
WARM_UP, RETUNING = (8, 8, 12, 16, 24), 4  # iterations, after each of which the geometry is fitted; and after the last
LONG_RUN = 200  # iterations. If so many have not mixed, the trajectories are too short
WATCHED_FACTORS = 6
SLIGHT_MODE = 0.02  # a share of the mass that needs no chain
FEW_COORDINATES, SAME_MODE = 6, 1.0  # for an independence sampler; and the standard deviations between its modes
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Aims:
    """What the sampler is asked for."""

    effective: float  # draws, of the quantity that has fewest
    r_hat: float
    evaluations: int  # of all the chains, after which it stops
    iterations: int = 64  # the fewest that are kept
    hurried: bool = False  # an independence sampler is tried first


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
    posterior: Posterior, candidates: Array, aims: Aims, random: np.random.Generator, report: Callable[[str], None]
) -> tuple[Array, Convergence]:
    """As many draws as there are `candidates` to start from, the likeliest first; and how far they can be trusted."""
    with np.errstate(all="ignore"):
        report("finding the modes")
        modes = laplace_approximations(posterior, candidates[: STARTS if posterior.size < LARGE else STARTS_IF_LARGE])
        if not modes:
            return candidates, NO_DRAWS
        log.info("The modes have log masses of %s", ", ".join(f"{one.log_mass:.1f}" for one in modes))
        found = _independently(posterior, modes, aims, random) if aims.hurried else None
        kept, convergence = found or _by_hamiltonian_chains(posterior, modes, aims, random, report)
    thinned = np.linspace(len(kept) - 1, 0, math.ceil(len(candidates) / CHAINS)).astype(int)
    return kept[thinned].reshape(-1, posterior.size)[: len(candidates)], convergence


def _independently(
    posterior: Posterior, modes: list[Laplace], aims: Aims, random: np.random.Generator
) -> tuple[Array, Convergence] | None:
    """The chains of an independence sampler, if they suit the posterior and have mixed."""
    if posterior.size > FEW_COORDINATES or posterior.stepped.any():
        return None
    first = modes[0]
    apart = [np.linalg.norm(np.linalg.solve(first.factor, one.mode - first.mode)) for one in _massive(modes)]
    if max(apart) > SAME_MODE:
        return None
    usable = []
    for points, densities in independence_chains(posterior, first, CHAINS, aims.iterations, random):
        convergence = _convergence(posterior, points, densities)
        log.info("With an independence sampler, %s", convergence)
        if convergence.meets(aims):
            return points, convergence
        if convergence.meets(aims, strictly=False):
            usable.append((points, convergence))
    return min(usable, key=lambda one: one[1].r_hat, default=None)


def _by_hamiltonian_chains(
    posterior: Posterior, modes: list[Laplace], aims: Aims, random: np.random.Generator, report: Callable[[str], None]
) -> tuple[Array, Convergence]:
    chains = Chains(posterior, _first_points(posterior, modes, random), modes[0].factor, random)
    for iterations in WARM_UP:
        report("tuning the sampler")
        trace = chains.run(iterations, tuning=True)
        chains.replace_stragglers(trace)
        chains.adapt(_later(trace, iterations // 4))
    chains.run(RETUNING, tuning=True)
    kept = chains.run(aims.iterations)
    while True:
        convergence = _convergence(posterior, kept.points, kept.densities, float(kept.divergent.mean()))
        log.info("After %d evaluations, %s", chains.evaluations, convergence)
        if convergence.meets(aims) or chains.evaluations >= aims.evaluations:
            return kept.points, convergence
        report(f"sampling: {convergence}")
        count = len(kept.points)
        if convergence.effective < aims.effective / 2:  # what came before may have been on its way
            chains.adapt(kept)
            if count >= LONG_RUN:
                chains.lengthen()
            chains.run(RETUNING, tuning=True)
            kept = _later(kept, count // 4)
        more = chains.run(count // 2)
        kept = Trace(*map(np.concatenate, zip(vars(kept).values(), vars(more).values(), strict=True)))


def _massive(modes: list[Laplace]) -> list[Laplace]:
    masses = softmax([one.log_mass for one in modes])
    return [one for one, mass in zip(modes, masses, strict=True) if mass >= SLIGHT_MODE * masses[0]]


def _first_points(posterior: Posterior, modes: list[Laplace], random: np.random.Generator) -> Array:
    """Every mode that has some mass gets a chain. If no chain can pass between two, R-hat shows that."""
    kept = _massive(modes)
    own = [kept[chain % len(kept)] for chain in range(CHAINS)]
    centres = np.array([one.mode for one in own])
    offsets = np.array([one.factor @ random.standard_normal(posterior.size) for one in own])
    # On a curved ridge, a draw from the approximation may be far off the ridge. It is then pulled in.
    floor = posterior.log_density(centres) - 10 - 2 * posterior.size
    for _ in range(8):
        offsets[posterior.log_density(centres + offsets) < floor] /= 2
    return np.asarray(centres + offsets)


def _later(trace: Trace, first: int) -> Trace:
    return Trace(*(part[first:] for part in vars(trace).values()))


def _convergence(posterior: Posterior, points: Array, densities: Array, divergent: float = 0.0) -> Convergence:
    from arviz_stats.base import array_stats

    watched = posterior.watched(points.reshape(-1, posterior.size), WATCHED_FACTORS)
    draws = np.column_stack([watched, densities.ravel()]).reshape(*densities.shape, -1).T
    if not np.isfinite(draws).all():
        return NO_DRAWS
    r_hat = np.nan_to_num(array_stats.rhat(draws), nan=np.inf).max()
    # The density itself mixes slowly, and is not asked for.
    effective = np.nan_to_num(array_stats.ess(draws[:-1])).min()
    return Convergence(float(r_hat), float(effective), divergent)
