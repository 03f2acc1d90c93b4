"""Maximum likelihood by the trust-region Gauss-Newton method (Branch, Coleman and Li 1999), with exact Jacobians."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy.optimize import least_squares

from policyopt.problem.arrays import Array, Flags
from policyopt.studies.fitting.predictor import Predictor
from policyopt.studies.fitting.series import Series
from policyopt.studies.fitting.unknowns import Unknowns

SCREENED_FOR_EACH_START = 16
ROUNDS_OF_SPREADS = 8
STALL_TOLERANCE = 1e-3  # a relative fall in the sum of squares that counts as none
HUGE_RESIDUAL = 1e50  # stands for a residual that is not finite
Tick = Callable[[], None]
"""Called at each run of the model, to show progress."""


@dataclass(frozen=True, eq=False)
class LocalFit:
    """The end of one descent."""

    z: Array
    curves: list[Array]
    spreads: list[float]
    negative_log_likelihood: float
    jacobian: Array  # of the residuals, in z
    converged: bool

    @property
    def unseen(self) -> Flags:
        """Which unknowns have no effect on any residual, as a table's values after the last observation have none."""
        return np.asarray(~self.jacobian.any(axis=0))


class Estimator:
    """Fits the unknowns to the series. The predictor's values are the unknowns', and then those of any others."""

    def __init__(self, predictor: Predictor, unknowns: Unknowns, series: list[Series]) -> None:
        self.predictor = predictor
        self.unknowns = unknowns
        self.series = series
        self.usual = predictor.usual[len(unknowns.labels) :]

    def predict(self, z: Array, others: Array) -> tuple[list[Array], list[Array]]:
        """Each series' curve, and its Jacobian in z."""
        return self.predictor.with_jacobian(np.append(self.unknowns.values(z), others), self.unknowns.derivatives(z))

    def search(
        self, stated: Array, starts: int, random: np.random.Generator, report: Callable[[str], None]
    ) -> list[LocalFit]:
        """Descents from the stated values and from the best of a Latin hypercube, the likeliest first."""
        from scipy.stats import qmc  # which is slow to import, and which the bootstrap's workers do not need

        points = qmc.LatinHypercube(len(stated), scramble=False, rng=random).random(starts * SCREENED_FOR_EACH_START)
        data = [one.values for one in self.series]
        spreads = [one.first_spread() for one in self.series]
        misfits: list[float] = []
        for part in np.split(points, starts):
            report(f"{len(misfits):,} of {len(points):,} points screened")
            curves = self.predictor(np.array([np.append(self.unknowns.values(z), self.usual) for z in part]))
            misfits += [self._misfit(data, [curve[:, k] for curve in curves], spreads) for k in range(len(part))]
        chosen = [stated, *points[np.argsort(misfits, kind="stable")[: starts - 1]]]
        found = [
            self.estimate(z, data, self.usual, spreads, partial(report, f"start {number} of {starts}"))
            for number, z in enumerate(chosen, start=1)
        ]
        return sorted(found, key=lambda one: one.negative_log_likelihood)

    def estimate(
        self, z: Array, data: list[Array], others: Array, spreads: list[float], tick: Tick = lambda: None
    ) -> LocalFit:
        """One local fit. It alternates between the unknowns and the spreads, which set the weights of the series."""
        for _ in range(ROUNDS_OF_SPREADS):
            z, converged = self._descend(z, data, others, spreads, tick)
            curves = self.predict(z, others)[0]
            if not all(np.isfinite(curve).all() and np.abs(curve).max() < HUGE_RESIDUAL for curve in curves):
                return LocalFit(z, curves, spreads, np.inf, np.zeros((1, len(z))), converged=False)
            before = spreads
            spreads = [one.best_spread(own, curve) for one, own, curve in zip(self.series, data, curves, strict=True)]
            if np.allclose(before, spreads, rtol=1e-3, atol=0) or (len(data) == 1 and not self.series[0].counted):
                break
        jacobian = self._residuals(z, data, others, spreads)[1]
        return LocalFit(z, curves, spreads, self._misfit(data, curves, spreads), jacobian, converged)

    def _descend(
        self, z: Array, data: list[Array], others: Array, spreads: list[float], tick: Tick
    ) -> tuple[Array, bool]:
        squares: list[float] = []

        @lru_cache(maxsize=1)
        def at(*point: float) -> tuple[Array, Array]:
            tick()
            residuals, jacobian = self._residuals(np.array(point), data, others, spreads)
            squares.append(float(residuals @ residuals))
            return residuals, jacobian

        tolerance = self.predictor.precision
        with np.errstate(all="ignore"):
            found = least_squares(
                lambda z: at(*z)[0],
                np.clip(z, 1e-6, 1 - 1e-6),
                lambda z: at(*z)[1],
                (0, 1),
                ftol=tolerance,
                xtol=tolerance,
                gtol=1e-12,
                max_nfev=300,
            )
        # In a flat valley the steps go on, though the fit does not improve. That also counts as convergence.
        has_stalled = min(squares[: len(squares) // 2 + 1]) <= (1 + STALL_TOLERANCE) * min(squares)
        return found.x, found.status > 0 or has_stalled

    def _residuals(self, z: Array, data: list[Array], others: Array, spreads: list[float]) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            each = zip(self.series, data, *self.predict(z, others), spreads, strict=True)
            parts = [one.residuals(own, curve, jacobian, spread) for one, own, curve, jacobian, spread in each]
        residuals, jacobian = map(np.concatenate, zip(*parts, strict=True))
        sound = (np.abs(residuals) < HUGE_RESIDUAL).all() and (np.abs(jacobian) < HUGE_RESIDUAL).all()
        return (residuals, jacobian) if sound else (np.full_like(residuals, HUGE_RESIDUAL), np.zeros_like(jacobian))

    def _misfit(self, data: list[Array], curves: list[Array], spreads: list[float]) -> float:
        with np.errstate(all="ignore"):
            each = zip(self.series, data, curves, spreads, strict=True)
            total = sum(one.negative_log_likelihood(own, curve, spread) for one, own, curve, spread in each)
        return total if np.isfinite(total) else np.inf


def refit(estimator: Estimator, best: LocalFit, others: Array, seeds: list[tuple[int, int]]) -> list[LocalFit]:
    """Fit one bootstrap sample for each seed. Each has its own row of the uncertain parameters in `others`."""
    points = sum(len(one.times) for one in estimator.series)
    inflation = np.sqrt(points / (points - len(best.z)))
    found = []
    for row, seed in zip(others, seeds, strict=True):
        random = np.random.default_rng(seed)
        each = zip(estimator.series, best.curves, best.spreads, strict=True)
        data = [one.bootstrap_sample(curve, spread, inflation, random) for one, curve, spread in each]
        found.append(estimator.estimate(best.z, data, row, best.spreads))
    return found
