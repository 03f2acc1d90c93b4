"""The posterior's log density and its gradient, in the coordinates in which it is sampled.

A point holds the prior's standard normal numbers for the constants, and then the steps of drift that come before the
last row of data. Those are centred: each is in units of its drift's median `sd`, so the likelihood does not depend on
a learned one. Later steps are not sampled, since the data say nothing of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from policyopt.inference.means import RowCurves
from policyopt.inference.prior import Prior
from policyopt.inference.watched import Watched
from policyopt.problem.arrays import Array, Flags
from policyopt.shooting.problem import CompiledProblem


@dataclass(frozen=True, eq=False)
class _Steps:
    """The steps of one drift that the data inform."""

    part: slice  # of a point
    among_all: slice  # of the steps of all the drifts
    memory: Array  # from them to the logarithms of the factors
    learned: int | None  # the place of its `sd` among the parameters
    median: float  # of its `sd`


class PosteriorDensity:
    """The target density of the samplers, given some rows of data. Each method takes a row for each point."""

    def __init__(self, prior: Prior, model: CompiledProblem, series: list[Watched], values: list[Array]) -> None:
        """The `model` follows the policy so far. Each series has the `values` for its first rows."""
        self.prior = prior
        self.series = [one.only(slice(len(own))) for one, own in zip(series, values, strict=True)]
        self.values = values
        self.times = np.concatenate([one.times for one in self.series])
        self.curves = RowCurves(model, self.series)
        medians = prior.values(np.zeros((1, prior.constants)))[0][0]
        self.size = prior.constants
        self._drifts: list[_Steps] = []
        first = 0
        for drift in prior.drifts.values():
            count = int(np.count_nonzero(drift.times < self.times.max(initial=0) - 1e-9))
            learned = prior.names.index(drift.sd) if isinstance(drift.sd, str) else None
            median = float(drift.sd if learned is None else medians[learned])
            part, among_all = slice(self.size, self.size + count), slice(first, first + count)
            self._drifts.append(_Steps(part, among_all, median * drift.memory(count), learned, median))
            self.size += count
            first += drift.steps
        self._all_steps = first
        self._to_dimensions = np.eye(prior.constants)[prior.dimension_of]
        self.stepped = self._dimensions(np.flatnonzero(prior.is_stepped).tolist())
        """The discrete coordinates, which have no gradient."""
        self.of_noise = self._dimensions([one.learned for one in series])
        self.of_drift = self._dimensions([one.learned for one in self._drifts])
        """The coordinates of the learned spreads."""

    def _dimensions(self, columns: Sequence[int | None]) -> Flags:
        places = [self.prior.dimension_of[column] for column in columns if column is not None]
        return np.isin(np.arange(self.size), places)

    def points_of(self, latent: Array) -> Array:
        """The points that correspond to some particles' latent numbers."""
        constants, steps = np.split(latent, [self.prior.constants], axis=1)
        values = self.prior.values(constants)[0]
        return np.hstack([constants, *(steps[:, one.among_all] * _spread(one, values) for one in self._drifts)])

    def latent_of(self, points: Array, later: Array) -> Array:
        """The inverse of `points_of`. The steps that have no data come from `later`, which has a column for each."""
        constants = points[:, : self.prior.constants]
        steps = later.copy()
        values = self.prior.values(constants)[0]
        for one in self._drifts:
            steps[:, one.among_all] = points[:, one.part] / _spread(one, values)
        return np.hstack([constants, steps])

    def monitored(self, points: Array, most: int) -> Array:
        """The quantities whose convergence is checked: the constants, and at `most` so many factors of each drift."""
        found = [points[:, : self.prior.constants]]
        for one in (one for one in self._drifts if len(one.memory)):
            chosen = np.unique(np.linspace(len(one.memory) - 1, 0, most).astype(int))
            found.append(points[:, one.part] @ one.memory[:, chosen])
        return np.hstack(found)

    def rescaled(self, points: Array, moved: Array) -> tuple[Array, Array]:
        """The `moved` points with their steps scaled by the change in any learned `sd`, and the log Jacobian."""
        before, after = (self.prior.values(one[:, : self.prior.constants])[0] for one in (points, moved))
        moved = moved.copy()
        growth = np.zeros(len(points))
        for one in self._drifts:
            ratio = _spread(one, after) / _spread(one, before)
            moved[:, one.part] *= ratio
            growth += len(one.memory) * np.log(ratio[:, 0])
        return moved, growth

    def log_likelihood(self, opened: Array, until: Array | None = None) -> Array:
        """The log-likelihood under each row of opened parameters, of all the data or of that until its own time."""
        with np.errstate(all="ignore"):
            means = self.means(opened)
            each = zip(self.series, self.values, means, strict=True)
            terms = np.hstack([one.log_likelihoods(values, own, opened) for one, values, own in each])
            total = (terms if until is None else np.where(self.times <= until[:, None], terms, 0)).sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def log_density(self, points: Array, until: Array | None = None) -> Array:
        """The log density, less a constant."""
        with np.errstate(all="ignore"):
            values = self.prior.values(points[:, : self.prior.constants])[0]
            total = self._log_prior(points, values)[0] + self.log_likelihood(self._opened(points, values), until)
        return np.where(np.isfinite(total), total, -np.inf)

    def residuals(self, points: Array) -> Array:
        """The deviance residuals of all the rows."""
        with np.errstate(all="ignore"):
            opened = self._opened(points, self.prior.values(points[:, : self.prior.constants])[0])
            each = zip(self.series, self.values, self.means(opened), strict=True)
            return np.hstack([one.deviance_residuals(values, means, opened) for one, values, means in each])

    def __call__(self, points: Array, with_density: bool = True) -> tuple[Array, Array]:
        """The log density and its gradient, for a few points. Where either is not finite, they are -inf and 0.

        The middle of a trajectory needs only the gradient. The density then leaves out the likelihood.
        """
        prior = self.prior
        values, derivatives = prior.values(points[:, : prior.constants])
        opened = self._opened(points, values)
        curves = self.curves(opened)
        total, gradient, on_values = self._log_prior(points, values)
        on_curves = np.empty_like(curves)
        for one, rows, part in zip(self.series, self.values, self.curves.parts, strict=True):
            on_curves[:, part] = one.gradient(rows, curves[:, part], opened, on_values)
            if with_density:
                total += one.log_likelihoods(rows, one.expected(curves[:, part], opened), opened).sum(axis=1)
        on_opened = self.curves.gradient(on_curves)
        width = opened.shape[1] - self._all_steps
        on_logarithms = (on_opened * opened)[:, width:]
        for drift in self._drifts:
            gradient[:, drift.part] += on_logarithms[:, drift.among_all] @ drift.memory.T
        on_values += prior.resolve.pulled_back(opened[:, :width], on_opened[:, :width])
        gradient[:, : prior.constants] += np.where(derivatives == 0, 0, on_values * derivatives) @ self._to_dimensions
        if not (is_finite := np.isfinite(total + gradient.sum(axis=1))).all():
            total[~is_finite] = -np.inf
            gradient[~is_finite] = 0.0
        return total, gradient

    def _opened(self, points: Array, values: Array) -> Array:
        factors = np.ones((len(points), self._all_steps))
        for one in self._drifts:
            factors[:, one.among_all] = np.exp(points[:, one.part] @ one.memory)
        return np.concatenate([self.prior.resolve.each(values), factors], axis=1)

    def means(self, opened: Array) -> list[Array]:
        """The mean of each series' rows, under each row of opened parameters."""
        curves = self.curves(opened)
        return [one.expected(curves[:, part], opened) for one, part in zip(self.series, self.curves.parts, strict=True)]

    def _log_prior(self, points: Array, values: Array) -> tuple[Array, Array, Array]:
        """The log density of the prior, and its gradients in the points and in the parameters."""
        gradient = -points
        on_values = np.zeros_like(values)
        total = np.zeros(len(points))
        for one in (one for one in self._drifts if one.learned is not None):
            spread = _spread(one, values)
            count = len(one.memory)
            gradient[:, one.part] /= spread**2
            squares = -np.einsum("pk,pk->p", gradient[:, one.part], points[:, one.part])
            total -= count * np.log(spread[:, 0])
            on_values[:, one.learned] += (squares - count) / values[:, one.learned]
        return total + np.einsum("pk,pk->p", gradient, points) / 2, gradient, on_values


def _spread(steps: _Steps, values: Array) -> Array:
    """A drift's `sd` as a multiple of its median, in a column."""
    return np.ones((len(values), 1)) if steps.learned is None else values[:, [steps.learned]] / steps.median
