"""Laplace approximations at the posterior's modes, which the Levenberg-Marquardt method finds from several starts.

A fit of differential equations has false modes, as where a wave is matched to the wrong one. So half the starts take in
the rows a stretch at a time, from the earliest.
"""

from dataclasses import dataclass

import numpy as np

from policyopt.inference.posterior import Posterior
from policyopt.problem.arrays import Array, Flags, Indices

STRETCHES = (0.125, 0.25, 0.5, 0.75)  # of the rows, before all of them
ITERATIONS, LAST_ITERATIONS = 6, 50  # for each stretch, and for all the rows
DAMPINGS = 10.0 ** np.arange(-2, 2)  # times the last one. All are tried at once
SETTLED = 0.01  # a gain in the log density
NUDGE = 1e-6
SPREADS = np.linspace(-4, 4, 17)  # the values that are tried of a coordinate that least squares cannot move


@dataclass(frozen=True, eq=False)
class Laplace:
    """A normal distribution about a mode."""

    mode: Array
    factor: Array  # whose product with its transpose is the covariance
    log_mass: float


def laplace_approximations(posterior: Posterior, starts: Array) -> list[Laplace]:
    """One for each start that comes to a finite density, the most massive first."""
    points = np.where(posterior.of_drift, 0.0, starts)  # a learned `sd` has a false mode at 0
    times = np.sort(posterior.times)
    gradual = np.arange(len(points)) % 2 == 1
    for share in STRETCHES:
        until = np.where(gradual, times[int(share * len(times))], np.inf)
        points = _climbed(posterior, points, until, ITERATIONS)
    points = _climbed(posterior, points, np.full(len(points), np.inf), LAST_ITERATIONS)
    densities = posterior.log_density(points)
    found = [_at(posterior, *pair) for pair in zip(points, densities, strict=True) if np.isfinite(pair[1])]
    return sorted(found, key=lambda one: -one.log_mass)


def _free(posterior: Posterior) -> Flags:
    return np.asarray(~(posterior.stepped | posterior.of_noise | posterior.of_drift))


def _climbed(posterior: Posterior, points: Array, until: Array, iterations: int) -> Array:
    """The points after some iterations, each on the rows until its own time."""
    free = _free(posterior)
    points = points.copy()
    densities = posterior.log_density(points, until)
    dampings = np.ones(len(points))
    active = np.flatnonzero(np.isfinite(densities))
    for iteration in range(iterations):
        if not len(active):
            break
        before = densities[active]

        def take(trials: Array, active: Indices = active) -> Indices:
            """Move each active point to the best of its row of trials, if that is better. Return which, or -1."""
            flat = posterior.log_density(trials.reshape(-1, len(free)), np.repeat(until[active], trials.shape[1]))
            own = flat.reshape(len(active), -1)
            best, is_better = own.argmax(axis=1), own.max(axis=1) > densities[active]
            points[active[is_better]] = trials[is_better, best[is_better]]
            densities[active[is_better]] = own.max(axis=1)[is_better]
            return np.where(is_better, best, -1)

        residuals, slopes = _linearised(posterior, points[active], until[active])
        roots, axes = np.linalg.eigh(slopes @ slopes.mT + np.eye(free.sum()))
        downhill = np.einsum("pfr,pr->pf", slopes, residuals) + points[active][:, free]
        tried = dampings[active, None] * DAMPINGS
        along = np.einsum("pfk,pf->pk", axes, downhill)[:, None] / (np.maximum(roots, 1)[:, None] + tried[:, :, None])
        trials = np.repeat(points[active, None], len(DAMPINGS), axis=1)
        trials[:, :, free] -= along @ axes.mT
        chosen = take(trials)
        dampings[active] = np.maximum(dampings[active] * np.where(chosen < 0, 1e4, DAMPINGS[chosen]), 1e-2)
        for place in np.flatnonzero(posterior.stepped | posterior.of_noise) if iteration % 3 == 2 else ():
            trials = np.repeat(points[active, None], len(SPREADS), axis=1)
            trials[:, :, place] = SPREADS
            take(trials)
        is_stuck = (chosen < 0) & (dampings[active] < 1e16)
        active = active[(densities[active] - before > SETTLED) | is_stuck | (iteration < 2)]
    return points


def _linearised(posterior: Posterior, points: Array, until: Array) -> tuple[Array, Array]:
    """Each point's residuals until its time, and their slopes in each free coordinate, by differences."""
    nudges = NUDGE * np.vstack([np.zeros(posterior.size), np.eye(posterior.size)[_free(posterior)]])
    found = posterior.residuals((points[:, None] + nudges).reshape(-1, posterior.size))
    found = found.reshape(len(points), len(nudges), -1) * (posterior.times <= until[:, None, None])
    with np.errstate(all="ignore"):
        slopes = np.clip(np.nan_to_num((found[:, 1:] - found[:, :1]) / NUDGE), -1e8, 1e8)
    return np.clip(np.nan_to_num(found[:, 0]), -1e8, 1e8), slopes


def gauss_newton_matrices(posterior: Posterior, points: Array) -> Array:
    """The precision at each point. A coordinate that least squares cannot move has the prior's."""
    free = np.flatnonzero(_free(posterior))
    slopes = _linearised(posterior, points, np.full(len(points), np.inf))[1]
    precisions = np.tile(np.eye(posterior.size), (len(points), 1, 1))
    precisions[:, free[:, None], free] += slopes @ slopes.mT
    return precisions


def _at(posterior: Posterior, mode: Array, density: float) -> Laplace:
    """The precision is the Gauss-Newton matrix, and each learned spread's own curvature."""
    free = _free(posterior)
    precision = gauss_newton_matrices(posterior, mode[None])[0]
    for place in np.flatnonzero(~free & ~posterior.stepped):
        width = 0.25
        ends = posterior.log_density(mode + np.outer([-width, width], np.arange(posterior.size) == place))
        precision[place, place] = np.clip(np.nan_to_num((2 * density - ends.sum()) / width**2), 1, 1e6)
    roots, axes = np.linalg.eigh(precision)
    roots = np.maximum(roots, 1)
    factor = axes / np.sqrt(roots) * ~posterior.stepped[:, None]
    return Laplace(mode, factor, density - float(np.log(roots).sum()) / 2)
