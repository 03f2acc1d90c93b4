"""First-order Sobol' indices from given samples, by a regression spline of the figure on each parameter.

The index is Pearson's correlation ratio, Var(E[Y | X]) / Var(Y): Sobol' (2001), Math. Comput. Simul. 55, 271.
"""

import math
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from policyopt.problem.arrays import Array

FEWEST_SAMPLES = 32
"""Below this, the effects of several parameters cannot be told apart."""
MOST_PIECES = 20
NEGLIGIBLE_SHARE = 0.01  # a share of the variance, or of the curve's range, that is not worth a word


@dataclass(frozen=True)
class Influence:
    """What one parameter does to one figure."""

    share: float  # of the figure's variance, which the parameter explains alone
    trend: str  # "rises", "falls" or "both ways" as the parameter rises; empty where none can be seen

    def __str__(self) -> str:
        return f"{self.share:.0%} ({self.trend})" if self.trend else f"{self.share:.0%}"


def varies(values: Array) -> bool:
    """Whether values differ by more than rounding."""
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def dependent(samples: Array, dimensions: list[int]) -> list[int]:
    """The columns of `samples` that vary with another of the same dimension, as a fit's draws do.

    Each of those would also be credited with the others' effects, so it has no share of its own.
    """
    found: set[int] = set()
    for one, other in permutations(range(len(dimensions)), 2):
        x, y = samples[:, one], samples[:, other]
        if one in found or dimensions[one] != dimensions[other] or not (varies(x) and varies(y)):
            continue
        distinct = min(len(np.unique(x)), len(np.unique(y)))
        by_chance = 2 * _pieces(len(x)) / distinct  # twice what a spline finds in noise
        if (
            np.corrcoef(x, y)[0, 1] ** 2 > NEGLIGIBLE_SHARE
            or _fitted(x, y - y.mean()).share > NEGLIGIBLE_SHARE + by_chance
        ):
            found |= {one, other}
    return sorted(found)


def influences(samples: Array, values: Array) -> list[Influence]:
    """The influence of each column of `samples` on values that vary. Empty if the samples are too few to say."""
    if samples.shape[1] == 1:  # nothing else varies, so the values lie on one curve
        return [Influence(1.0, _trend(values[np.argsort(samples[:, 0])], noise=0.0))]
    if len(values) < FEWEST_SAMPLES:
        return []
    return [_fitted(column, values - values.mean()) for column in samples.T]


def _pieces(count: int) -> int:
    return min(round(math.pow(count, 1 / 3)), MOST_PIECES)


def _fitted(parameter: Array, centred: Array) -> Influence:
    pieces = _pieces(len(centred))
    knots = np.unique(np.quantile(parameter, np.linspace(0, 1, pieces + 1), method="nearest"))
    basis = np.column_stack([np.interp(parameter, knots, hat) for hat in np.eye(len(knots))])
    inverse = np.linalg.pinv(basis.T @ basis)
    curve = inverse @ (basis.T @ centred)
    residuals = centred - basis @ curve
    share = max(1 - float(residuals.var() / centred.var()), 0.0)
    standard_error = float(residuals.std() * np.sqrt(inverse.diagonal().max()))
    return Influence(share, _trend(curve, 3 * standard_error) if share >= NEGLIGIBLE_SHARE else "")


def _trend(curve: Array, noise: float) -> str:
    """Which way a curve goes, leaving aside moves that are slight or within its noise."""
    least = max(noise, NEGLIGIBLE_SHARE * np.ptp(curve))
    rises = (curve - np.minimum.accumulate(curve)).max() > least
    falls = (np.maximum.accumulate(curve) - curve).max() > least
    if rises and falls:
        return "both ways"
    if rises:
        return "rises"
    return "falls" if falls else ""
