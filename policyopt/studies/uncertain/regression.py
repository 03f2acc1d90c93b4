"""A conditional mean by adaptive regression splines: forward selection among products of hinge functions.

This is the forward pass of MARS (Friedman 1991, Ann. Statist. 19, 1), with knots at nested quantiles that are taken a
level at a time. A term enters only if it passes a robust score test, so noise is not fitted.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations, combinations_with_replacement, count, islice

import numpy as np
from scipy.special import chdtrc

from policyopt.interrupts import stop_if_interrupted
from policyopt.problem.arrays import Array
from policyopt.studies.uncertain.clusters import Clusters

LEVELS = 7  # the last of which leaves 64 pieces
MOST_FACTORS = 4  # inputs in one term
MOST_TERM_COLUMNS, MOST_COLUMNS = 32, 400
DRAWS_PER_COLUMN = 5
SIMPLEST_TERMS = 100  # which are always tried, since a product may matter where none of its factors does
SIGNIFICANCE = 0.05  # shared among the terms that are tried in one round
LEAST_GAIN = 2e-5  # the share of the variance that a column must explain
MOST_ROUNDS = 10
LEAST_PROGRESS = 0.002  # of a round, as a share of what is explained so far
ROUND_SHARE = 0.001  # of the best term's gain, which others need to enter in the same round
COLLINEAR = 1e-10  # the share of a column's sum of squares, below which it adds nothing new
Term = tuple[int, ...]
"""For each input, its level in a product: 0 for none, 1 for a straight line, and then ever more knots."""


def conditional_mean(inputs: Array, values: Array, clusters: Clusters) -> Array:
    """The expected value in each draw, given only that draw's row of `inputs`."""
    fit = _Fit(inputs, values, clusters)
    for _ in range(MOST_ROUNDS):
        stop_if_interrupted()
        before = fit.residuals.var()
        fit.grow()
        if before - fit.residuals.var() <= LEAST_PROGRESS * (values.var() - before):
            break
    return values - fit.residuals


@dataclass(frozen=True, eq=False)
class _Addition:
    """What a term would add."""

    columns: Array  # orthonormal, and orthogonal to those of the fit so far
    gain: float  # the fall in the residual sum of squares, for each column


class _Fit:
    """A least-squares fit that grows by whole terms."""

    def __init__(self, inputs: Array, values: Array, clusters: Clusters) -> None:
        self._levels = [_levels(column) for column in inputs.T]
        self._clusters = clusters
        self._basis = np.full((len(values), 1), len(values) ** -0.5)
        self._terms: set[Term] = set()
        self.residuals: Array = values - values.mean()
        self._least_gain = LEAST_GAIN * float(self.residuals @ self.residuals)

    def grow(self) -> None:
        """Add the best of the next terms."""
        candidates = self._candidates()
        significance = SIGNIFICANCE / max(len(candidates), 1)
        gains = {term: addition.gain for term in candidates if (addition := self._addition(term, significance))}
        for term in sorted(gains, key=lambda term: -gains[term]):
            addition = self._addition(term, significance)
            if addition and addition.gain >= ROUND_SHARE * max(gains.values()):
                self._terms.add(term)
                self._basis = np.hstack([self._basis, addition.columns])
                self.residuals = self.residuals - addition.columns @ (self.residuals @ addition.columns)

    def _candidates(self) -> list[Term]:
        """The terms to try: single inputs, pairs of lines, the simplest products, and neighbours of fitted terms."""
        inputs = range(len(self._levels))
        none = (0,) * len(inputs)
        found = {_with_level(none, one, level) for one in inputs for level in range(1, LEVELS + 1)}
        found |= {_with_level(_with_level(none, one, 1), other, 1) for one, other in combinations(inputs, 2)}
        products = (factors for total in count(1) for factors in combinations_with_replacement(inputs, total))
        found |= {tuple(map(factors.count, inputs)) for factors in islice(products, SIMPLEST_TERMS)}
        for term in self._terms:
            for one in inputs:
                steps = (term[one] - 1, term[one] + 1) if term[one] else (1, 2)
                found |= {_with_level(term, one, level) for level in steps}
        found = {term for term in found if 0 < max(term) <= LEVELS and np.count_nonzero(term) <= MOST_FACTORS}
        return sorted(found - self._terms)

    def _addition(self, term: Term, significance: float) -> _Addition | None:
        """What a term would add, unless that is too little, could be chance, or there is no room for it."""
        factors = [levels[level - 1] for levels, level in zip(self._levels, term, strict=True) if level]
        room = min(MOST_COLUMNS, self._clusters.count // DRAWS_PER_COLUMN) - self._basis.shape[1]
        if not 0 < np.prod([factor.shape[1] for factor in factors]) <= min(room, MOST_TERM_COLUMNS):
            return None
        columns = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), factors)
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        columns = columns - self._basis @ (self._basis.T @ columns)
        sizes, directions = np.linalg.eigh(columns.T @ columns)
        new = sizes > COLLINEAR
        if not new.any():
            return None
        columns = columns @ (directions[:, new] / np.sqrt(sizes[new]))
        scores = self.residuals @ columns
        gain = float(scores @ scores) / len(scores)
        if gain <= self._least_gain:
            return None
        parts = self._clusters.sums(columns * self.residuals[:, None])
        statistic = min(scores @ np.linalg.pinv(own.T @ own, hermitian=True) @ scores for own in parts)
        return _Addition(columns, gain) if chdtrc(len(scores), statistic) < significance else None


def _with_level(term: Term, place: int, level: int) -> Term:
    return (*term[:place], level, *term[place + 1 :])


def _levels(values: Array) -> list[Array]:
    """An input's columns at each level: a line, and then hinges at Chebyshev quantiles, which crowd into the tails."""
    middle = np.quantile(values, 0.5, method="nearest")
    levels = [(values - middle)[:, None]]
    used = np.array([values.min(), values.max()])
    for level in range(1, LEVELS):
        shares = (1 - np.cos(np.pi * np.arange(1, 2**level, 2) / 2**level)) / 2
        knots = np.setdiff1d(np.quantile(values, shares, method="nearest"), used)
        used = np.append(used, knots)
        levels.append(np.maximum(np.where(knots < middle, -1, 1) * (values[:, None] - knots), 0))
    return levels
