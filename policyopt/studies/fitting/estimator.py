"""Maximise the likelihood by Gauss-Newton steps in a trust region, on the compiled step's exact slopes."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import starmap

import numpy as np
from scipy.optimize import least_squares

from policyopt.errors import InputError
from policyopt.optimize.condensed.curves import Curves
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.problem.tangent import tangent_of
from policyopt.studies.fitting.series import Series
from policyopt.studies.fitting.unknowns import Unknowns

SCREENED_FOR_EACH_START = 16
ROUNDS_OF_SPREADS = 8
WALL = 1e50  # stands for a residual that is not finite


@dataclass(frozen=True, eq=False)
class Estimate:
    z: Array
    curves: list[Array]
    spreads: list[float]
    negative_log_likelihood: float
    slopes: Array  # of the residuals, in z
    converged: bool


class Estimator:
    """`problem` must hold the unknowns as plain parameters. `others` are further ones that a bootstrap varies."""

    def __init__(
        self, problem: Definition, unknowns: Unknowns, series: list[Series], others: list[str], step: float
    ) -> None:
        names = [*map(unknowns.parameter, unknowns.sizes), *others]
        tangent = tangent_of(problem, names)
        for name in sorted(tangent.structural):
            raise InputError(
                "sets a delay, a memory's length or a control's key, which a fit cannot vary",
                f"uncertainty.{name}" if name in others else f"fit.parameters.{name}",
            )
        controls = problem.controls.following(problem.controls.fixed())
        self.curves = Curves(tangent.open_graph(), controls, step, [one.times for one in series])
        self.unknowns, self.series, self._resolve = unknowns, series, tangent.resolve
        self._base = np.concatenate([problem.parameters[name].ravel() for name in names])
        self.usual = self._base[len(unknowns.labels) :]
        self._ends = np.cumsum([len(one.times) for one in series])[:-1]

    def predict(self, z: Array, others: Array) -> tuple[list[Array], list[Array]]:
        """Each series' curve, and its slopes in z."""
        values, chain = self._resolve(np.append(self.unknowns.values(z), others) - self._base)
        curves, slopes = self.curves(np.tile(values[:, None], len(z)), chain[:, : len(z)] * self.unknowns.slopes(z))
        return np.split(curves[:, 0], self._ends), np.split(slopes, self._ends)

    def search(self, stated: Array, starts: int, random: np.random.Generator) -> list[Estimate]:
        """From the stated values and from the best of a Latin hypercube. The likeliest comes first."""
        count, data = starts * SCREENED_FOR_EACH_START, [one.values for one in self.series]
        points = (random.permuted(np.tile(np.arange(count), (len(stated), 1)), axis=1).T + 0.5) / count
        values = np.column_stack(
            [self._resolve(np.append(self.unknowns.values(z), self.usual) - self._base)[0] for z in points]
        )
        curves = np.split(self.curves(values, 0 * values)[0], self._ends)
        spreads = [one.first_spread() for one in self.series]
        misfits = [
            self._negative_log_likelihood(data, [curve[:, k] for curve in curves], spreads) for k in range(count)
        ]
        chosen = [stated, *points[np.argsort(misfits, kind="stable")[: starts - 1]]]
        return sorted(
            (self.estimate(z, data, self.usual, spreads) for z in chosen),
            key=lambda found: found.negative_log_likelihood,
        )

    def estimate(self, z: Array, data: list[Array], others: Array, spreads: list[float]) -> Estimate:
        """The curves and the spreads take turns, since each series' weight depends on how well it can be met."""
        for _ in range(ROUNDS_OF_SPREADS):
            z, converged = self._descend(z, data, others, spreads)
            curves = self.predict(z, others)[0]
            if not all(np.isfinite(curve).all() and np.abs(curve).max() < WALL for curve in curves):
                return Estimate(z, curves, spreads, np.inf, np.zeros((1, len(z))), converged=False)
            before, spreads = (
                spreads,
                [s.best_spread(*pair) for s, *pair in zip(self.series, data, curves, strict=True)],
            )
            if np.allclose(before, spreads, rtol=1e-3, atol=0) or (len(data) == 1 and not self.series[0].counted):
                break
        slopes = self._residuals(z, data, others, spreads)[1]
        return Estimate(z, curves, spreads, self._negative_log_likelihood(data, curves, spreads), slopes, converged)

    def _descend(self, z: Array, data: list[Array], others: Array, spreads: list[float]) -> tuple[Array, bool]:
        @lru_cache(maxsize=1)
        def at(*point: float) -> tuple[Array, Array]:
            return self._residuals(np.array(point), data, others, spreads)

        with np.errstate(all="ignore"):
            found = least_squares(
                lambda z: at(*z)[0],
                np.clip(z, 1e-6, 1 - 1e-6),
                lambda z: at(*z)[1],
                (0, 1),
                ftol=1e-11,
                xtol=1e-11,
                gtol=1e-12,
                max_nfev=300,
            )
        return found.x, found.status > 0

    def _residuals(self, z: Array, data: list[Array], others: Array, spreads: list[float]) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            each = zip(self.series, data, *self.predict(z, others), spreads, strict=True)
            residuals, slopes = map(np.concatenate, zip(*starmap(Series.residuals, each), strict=True))
        sound = (np.abs(residuals) < WALL).all() and (np.abs(slopes) < WALL).all()
        return (residuals, slopes) if sound else (np.full_like(residuals, WALL), np.zeros_like(slopes))

    def _negative_log_likelihood(self, data: list[Array], curves: list[Array], spreads: list[float]) -> float:
        with np.errstate(all="ignore"):
            total = sum(map(Series.negative_log_likelihood, self.series, data, curves, spreads))
        return total if np.isfinite(total) else np.inf


def refit(estimator: Estimator, best: Estimate, others: Array, seeds: list[tuple[int, int]]) -> list[Estimate]:
    """A sample of the bootstrap for each seed, with its own row of the other parameters."""
    points = sum(len(one.times) for one in estimator.series)
    inflation, found = np.sqrt(points / (points - len(best.z))), []
    for row, seed in zip(others, seeds, strict=True):
        random = np.random.default_rng(seed)
        each = zip(estimator.series, best.curves, best.spreads, strict=True)
        data = [one.redrawn(curve, spread, inflation, random) for one, curve, spread in each]
        found.append(estimator.estimate(best.z, data, row, best.spreads))
    return found
