"""Laplace approximations at the posterior's modes, which the Levenberg-Marquardt method finds from several starts.

A fit of differential equations has spurious modes, as when the model's first wave is matched to the data's second. So
half the starts are fitted to the earliest rows first, and then to more and more of them.
"""

from dataclasses import dataclass

import numpy as np

from policyopt.inference.density import PosteriorDensity
from policyopt.problem.arrays import Array, Flags, Indices

STRETCHES = (0.125, 0.25, 0.5, 0.75)  # the shares of the rows that are fitted in turn, before all of them
ITERATIONS, LAST_ITERATIONS = 6, 50  # for each stretch, and for all the rows
DAMPINGS = 10.0 ** np.arange(-2, 2)  # multiples of the last damping. All are tried at once
DENSITY_TOLERANCE = 0.01  # a point has converged when its log density rises by less
DIFFERENCE_STEP = 1e-6
GRID = np.linspace(-4, 4, 17)  # the values that are tried of a coordinate that least squares cannot move


@dataclass(frozen=True, eq=False)
class Laplace:
    """A normal distribution about a mode."""

    mode: Array
    factor: Array  # whose product with its transpose is the covariance
    log_mass: float


def laplace_approximations(target: PosteriorDensity, starts: Array) -> list[Laplace]:
    """An approximation for each start that reaches a finite density, in falling order of posterior mass."""
    points = np.where(target.of_drift, 0.0, starts)  # a learned `sd` has a false mode at 0
    times = np.sort(target.times)
    gradual = np.arange(len(points)) % 2 == 1
    for share in STRETCHES:
        until = np.where(gradual, times[int(share * len(times))], np.inf)
        points = _levenberg_marquardt(target, points, until, ITERATIONS)
    points = _levenberg_marquardt(target, points, np.full(len(points), np.inf), LAST_ITERATIONS)
    densities = target.log_density(points)
    pairs = zip(points, densities, strict=True)
    found = [_approximation_at(target, point, density) for point, density in pairs if np.isfinite(density)]
    return sorted(found, key=lambda one: -one.log_mass)


def _free(target: PosteriorDensity) -> Flags:
    """The coordinates that least squares can move."""
    return np.asarray(~(target.stepped | target.of_noise | target.of_drift))


def _levenberg_marquardt(target: PosteriorDensity, points: Array, until: Array, iterations: int) -> Array:
    """The points after some iterations. Each is fitted to the rows up to its own time in `until`."""
    free = _free(target)
    points = points.copy()
    densities = target.log_density(points, until)
    dampings = np.ones(len(points))
    active = np.flatnonzero(np.isfinite(densities))
    for iteration in range(iterations):
        if not len(active):
            break
        before = densities[active]

        def take(trials: Array, active: Indices = active) -> Indices:
            """Move each active point to the best of its row of trials, if that is better. Return which, or -1."""
            flat = target.log_density(trials.reshape(-1, len(free)), np.repeat(until[active], trials.shape[1]))
            own = flat.reshape(len(active), -1)
            best = own.argmax(axis=1)
            is_better = own.max(axis=1) > densities[active]
            points[active[is_better]] = trials[is_better, best[is_better]]
            densities[active[is_better]] = own.max(axis=1)[is_better]
            return np.where(is_better, best, -1)

        residuals, jacobian = _linearised(target, points[active], until[active])
        roots, axes = np.linalg.eigh(jacobian @ jacobian.mT + np.eye(free.sum()))
        downhill = np.einsum("pfr,pr->pf", jacobian, residuals) + points[active][:, free]
        tried = dampings[active, None] * DAMPINGS
        along = np.einsum("pfk,pf->pk", axes, downhill)[:, None] / (np.maximum(roots, 1)[:, None] + tried[:, :, None])
        trials = np.repeat(points[active, None], len(DAMPINGS), axis=1)
        trials[:, :, free] -= along @ axes.mT
        chosen = take(trials)
        dampings[active] = np.maximum(dampings[active] * np.where(chosen < 0, 1e4, DAMPINGS[chosen]), 1e-2)
        if iteration % 3 == 2:
            for place in np.flatnonzero(target.stepped | target.of_noise):
                trials = np.repeat(points[active, None], len(GRID), axis=1)
                trials[:, :, place] = GRID
                take(trials)
        is_stuck = (chosen < 0) & (dampings[active] < 1e16)
        active = active[(densities[active] - before > DENSITY_TOLERANCE) | is_stuck | (iteration < 2)]
    return points


def _linearised(target: PosteriorDensity, points: Array, until: Array) -> tuple[Array, Array]:
    """Each point's residuals until its time, and their Jacobian in the free coordinates, by finite differences."""
    nudges = DIFFERENCE_STEP * np.vstack([np.zeros(target.size), np.eye(target.size)[_free(target)]])
    found = target.residuals((points[:, None] + nudges).reshape(-1, target.size))
    found = found.reshape(len(points), len(nudges), -1) * (target.times <= until[:, None, None])
    with np.errstate(all="ignore"):
        jacobian = np.clip(np.nan_to_num((found[:, 1:] - found[:, :1]) / DIFFERENCE_STEP), -1e8, 1e8)
    return np.clip(np.nan_to_num(found[:, 0]), -1e8, 1e8), jacobian


def gauss_newton_matrices(target: PosteriorDensity, points: Array) -> Array:
    """The precision at each point. A coordinate that least squares cannot move has the prior's."""
    free = np.flatnonzero(_free(target))
    jacobian = _linearised(target, points, np.full(len(points), np.inf))[1]
    precisions = np.tile(np.eye(target.size), (len(points), 1, 1))
    precisions[:, free[:, None], free] += jacobian @ jacobian.mT
    return precisions


def _approximation_at(target: PosteriorDensity, mode: Array, density: float) -> Laplace:
    """The precision is the Gauss-Newton matrix, and each learned spread's own curvature."""
    free = _free(target)
    precision = gauss_newton_matrices(target, mode[None])[0]
    for place in np.flatnonzero(~free & ~target.stepped):
        width = 0.25
        ends = target.log_density(mode + np.outer([-width, width], np.arange(target.size) == place))
        precision[place, place] = np.clip(np.nan_to_num((2 * density - ends.sum()) / width**2), 1, 1e6)
    roots, axes = np.linalg.eigh(precision)
    roots = np.maximum(roots, 1)
    factor = axes / np.sqrt(roots) * ~target.stepped[:, None]
    return Laplace(mode, factor, density - float(np.log(roots).sum()) / 2)
