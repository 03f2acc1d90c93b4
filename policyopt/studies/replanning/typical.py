"""Typical sets of parameters, which stand for many particles each.

With drift, most of a particle's numbers have nothing to do with why it was picked, such as its steps far in the future.
A plan for that particle would change with the seed. So a scenario is the mean of similar particles, like the design
point of reliability analysis (Hasofer and Lind 1974).
"""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from policyopt.inference.posterior import Posterior
from policyopt.inference.prior import Particles
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.studies.replanning.context import PlanningContext
from policyopt.studies.replanning.prediction import Feature, Prediction

FEW_DIMENSIONS = 3  # in which the nearest particle is typical enough
ALIKE, FEWEST_ALIKE = 1 / 32, 32  # the share of the particles that are averaged, and the fewest
REACHES = np.array([0.0, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0])  # from the centre, where the mean of those is at 1
UNLIKELY = 0.01  # a mean must fit the data better than this share of the particles, or it has left a curved ridge
EXTREME_SLACK = 4.0  # by which the log-likelihood of a scenario for a very small risk may be lower still


class Typical:
    """The typical particles of a posterior, which is based on the `counts` observed under the `past` policy."""

    def __init__(self, context: PlanningContext, posterior: Posterior, past: Policy, counts: list[Array]) -> None:
        self._context = context
        self._posterior = posterior
        self._past = past
        self._counts = counts
        prior = context.prior
        self._averages = prior.dimensions > FEW_DIMENSIONS
        last_row = max(one.times[: len(rows)].max(initial=0) for one, rows in zip(context.series, counts, strict=True))
        later = [drift.times >= last_row - 1e-9 for drift in prior.drifts.values()]
        self._is_to_come = np.concatenate([np.zeros(prior.constants, dtype=bool), *later])
        self._is_smooth = prior.is_smooth

    @cached_property
    def central_row(self) -> int:
        """The particle nearest to the posterior's mean, among those with enough weight. Future drift is ignored."""
        posterior = self._posterior
        mean = posterior.weights @ posterior.particles.latent
        distances = (posterior.whitened(np.where(self._is_to_come, mean, posterior.particles.latent)) ** 2).sum(axis=1)
        return int(np.argmin(np.where(posterior.weights >= 0.1 * posterior.weights.max(), distances, np.inf)))

    @cached_property
    def centre(self) -> Particles:
        """The posterior's mean if that fits the data, or else the nearest particle. It has no future drift."""
        posterior = self._posterior
        nearest = np.where(self._is_to_come, 0.0, posterior.particles.latent[self.central_row])
        if self._averages:
            mean = np.where(
                self._is_smooth & ~self._is_to_come, posterior.weights @ posterior.particles.latent, nearest
            )
            found = self._context.prior.at(mean[None])
            if self._fits(found, self._context.predictor(self._past, found.opened)):
                return found
        return self._context.prior.at(nearest[None])

    def like(self, row: int, feature: Feature, policy: Policy, forecast: Prediction, most: float = 1.0) -> Particles:
        """A typical particle with the same value of a feature as this row, capped at the quantile `most`."""
        posterior = self._posterior
        values = feature(forecast)
        if not self._averages:
            return posterior.particles[np.array([row])]
        wanted = min(values[row], posterior.quantiles(values, (most,))[0])
        order = np.argsort(values, kind="stable")
        scores = ndtri(np.clip(np.cumsum(posterior.weights[order]) - posterior.weights[order] / 2, 1e-9, 1 - 1e-9))
        gaps = np.abs(scores - scores[min(np.searchsorted(values[order], wanted), len(order) - 1)])
        alike = order[np.argsort(gaps, kind="stable")[: max(int(ALIKE * len(order)), FEWEST_ALIKE)]]
        mean = np.average(posterior.particles.latent[alike], axis=0, weights=posterior.weights[alike] + 1e-300)
        centre = self.centre.latent[0]
        nearest = posterior.particles.latent[alike[0]]
        for moves in (self._is_smooth, self._is_to_come):
            start, end = np.where(moves, centre, nearest), np.where(moves, mean, nearest)
            if found := self._on_the_way(start, end, feature, policy, wanted):
                return found
        return posterior.particles[alike[:1]]

    def further(self, latent: Array, factor: float) -> Particles:
        """The particle `factor` times as far from the centre as a point, or the nearest one that fits the data."""
        posterior = self._posterior
        centre = self.centre.latent[0]
        found = self._context.prior.at(np.where(self._is_smooth, centre + factor * (latent - centre), latent)[None])
        if self._fits(found, self._context.predictor(self._past, found.opened), EXTREME_SLACK):
            return found
        places = posterior.whitened(np.vstack([found.latent, posterior.particles.latent]))
        return posterior.particles[((places[1:] - places[0]) ** 2).sum(axis=1).argsort()[:1]]

    def _on_the_way(
        self, start: Array, end: Array, feature: Feature, policy: Policy, wanted: float
    ) -> Particles | None:
        """The point of a line at which a feature has a wanted value, if there is one and it fits the data."""
        context = self._context
        line = context.prior.at(start + REACHES[:, None] * (end - start))
        misses = feature(context.predictor(policy, line.opened)) - wanted
        crossings = np.flatnonzero(misses[:-1] * misses[1:] < 0)
        if not len(crossings):
            return None
        first = crossings[0]
        reach = np.interp(first + misses[first] / (misses[first] - misses[first + 1]), range(len(REACHES)), REACHES)
        found = context.prior.at((start + reach * (end - start))[None])
        return found if self._fits(found, context.predictor(policy, found.opened)) else None

    def _fits(self, particle: Particles, forecast: Prediction, slack: float = 1.0) -> bool:
        total = 0.0
        for one, values, means in zip(self._context.series, self._counts, forecast.means, strict=True):
            with np.errstate(all="ignore"):
                own = one.only(slice(len(values)))
                total += own.log_likelihoods(values, means[:, : len(values)], particle.opened).sum()
        least = self._posterior.quantiles(self._posterior.log_likelihood, (UNLIKELY,))[0]
        return bool(total >= least - slack and np.isfinite(forecast.objective).all())
