"""Typical sets of parameters, which stand for many particles each.

With drift, one particle has many numbers that say nothing of why it was picked, such as the steps of next spring. A
plan for it would change with the seed. So a scenario is the mean of the particles that are like it, as is the design
point of reliability analysis (Hasofer and Lind 1974).
"""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from policyopt.inference.belief import Belief
from policyopt.inference.prior import Particles
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.studies.replanning.knowledge import Knowledge
from policyopt.studies.replanning.prediction import Feature, Prediction

FEW_DIMENSIONS = 3  # in which the nearest particle is typical enough
ALIKE, FEWEST_ALIKE = 1 / 32, 32  # of the particles
REACHES = np.array([0.0, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0])  # from the centre, where the mean of those is at 1
UNLIKELY = 0.01  # a mean must fit the data better than this share of the particles, or it has left a curved ridge
FAR_OUT = 4.0  # in the log-likelihood, by which a scenario for a very small risk may fall short of that


class Typical:
    """The typical particles of one belief, which rests on the `counts` that came after the `past` policy."""

    def __init__(self, known: Knowledge, belief: Belief, past: Policy, counts: list[Array]) -> None:
        self._known = known
        self._belief = belief
        self._past = past
        self._counts = counts
        prior = known.prior
        self._averages = prior.dimensions > FEW_DIMENSIONS
        last_row = max(one.times[: len(rows)].max(initial=0) for one, rows in zip(known.series, counts, strict=True))
        later = [drift.times >= last_row - 1e-9 for drift in prior.drifts.values()]
        self._is_to_come = np.concatenate([np.zeros(prior.constants, dtype=bool), *later])
        self._is_smooth = prior.is_smooth

    @cached_property
    def central_row(self) -> int:
        """The particle nearest to the belief's mean, of those that have a fair weight. Drift to come does not count."""
        belief = self._belief
        mean = belief.weights @ belief.particles.latent
        distances = (belief.whitened(np.where(self._is_to_come, mean, belief.particles.latent)) ** 2).sum(axis=1)
        return int(np.argmin(np.where(belief.weights >= 0.1 * belief.weights.max(), distances, np.inf)))

    @cached_property
    def centre(self) -> Particles:
        """The belief's mean if that fits the data, or else the particle nearest to it. It has no drift to come."""
        belief = self._belief
        nearest = np.where(self._is_to_come, 0.0, belief.particles.latent[self.central_row])
        if self._averages:
            mean = np.where(self._is_smooth & ~self._is_to_come, belief.weights @ belief.particles.latent, nearest)
            found = self._known.prior.at(mean[None])
            if self._fits(found, self._known.forecaster(self._past, found.opened)):
                return found
        return self._known.prior.at(nearest[None])

    def like(self, row: int, feature: Feature, policy: Policy, forecast: Prediction, most: float = 1.0) -> Particles:
        """A particle in which a feature of a policy's forecast is as in this row, or at `most` at that quantile."""
        belief, values = self._belief, feature(forecast)
        if not self._averages:
            return belief.particles[np.array([row])]
        wanted = min(values[row], belief.quantiles(values, (most,))[0])
        order = np.argsort(values, kind="stable")
        scores = ndtri(np.clip(np.cumsum(belief.weights[order]) - belief.weights[order] / 2, 1e-9, 1 - 1e-9))
        gaps = np.abs(scores - scores[min(np.searchsorted(values[order], wanted), len(order) - 1)])
        alike = order[np.argsort(gaps, kind="stable")[: max(int(ALIKE * len(order)), FEWEST_ALIKE)]]
        mean = np.average(belief.particles.latent[alike], axis=0, weights=belief.weights[alike] + 1e-300)
        centre = self.centre.latent[0]
        nearest = belief.particles.latent[alike[0]]
        for moves in (self._is_smooth, self._is_to_come):
            start, end = np.where(moves, centre, nearest), np.where(moves, mean, nearest)
            if found := self._on_the_way(start, end, feature, policy, wanted):
                return found
        return belief.particles[alike[:1]]

    def further(self, latent: Array, factor: float) -> Particles:
        """The particle that is so many times as far from the centre as a point, or the nearest that fits the data."""
        belief, centre = self._belief, self.centre.latent[0]
        found = self._known.prior.at(np.where(self._is_smooth, centre + factor * (latent - centre), latent)[None])
        if self._fits(found, self._known.forecaster(self._past, found.opened), FAR_OUT):
            return found
        places = belief.whitened(np.vstack([found.latent, belief.particles.latent]))
        return belief.particles[((places[1:] - places[0]) ** 2).sum(axis=1).argsort()[:1]]

    def _on_the_way(
        self, start: Array, end: Array, feature: Feature, policy: Policy, wanted: float
    ) -> Particles | None:
        """The point of a line at which a feature has a wanted value, if there is one and it fits the data."""
        known = self._known
        line = known.prior.at(start + REACHES[:, None] * (end - start))
        misses = feature(known.forecaster(policy, line.opened)) - wanted
        crossings = np.flatnonzero(misses[:-1] * misses[1:] < 0)
        if not len(crossings):
            return None
        first = crossings[0]
        reach = np.interp(first + misses[first] / (misses[first] - misses[first + 1]), range(len(REACHES)), REACHES)
        found = known.prior.at((start + reach * (end - start))[None])
        return found if self._fits(found, known.forecaster(policy, found.opened)) else None

    def _fits(self, particle: Particles, forecast: Prediction, slack: float = 1.0) -> bool:
        total = 0.0
        for one, values, means in zip(self._known.series, self._counts, forecast.means, strict=True):
            with np.errstate(all="ignore"):
                own = one.only(slice(len(values)))
                total += own.log_likelihoods(values, means[:, : len(values)], particle.opened).sum()
        least = self._belief.quantiles(self._belief.log_likelihood, (UNLIKELY,))[0]
        return bool(total >= least - slack and np.isfinite(forecast.objective).all())
