"""Scenario reduction: the few particles that represent a posterior in a plan, and when data could tell them apart."""

from dataclasses import dataclass

import numpy as np

from policyopt.inference.posterior import Posterior
from policyopt.inference.prior import Particles
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.controls.policy import Policy
from policyopt.studies.replanning.context import PlanningContext

NEAR_EXCESS = -0.2  # an excess below this is too far from its bound to need a scenario
COVER_TOLERANCE = 5e-4  # the excess by which the scenarios may fall short of the worst particle that is to be kept safe
LEAST_WEIGHT = 0.02
FEW_SCENARIOS = 4  # that a plan begins with, and adds at a time


@dataclass(frozen=True, eq=False)
class Pick:
    """One scenario's parameters."""

    row: int  # of the posterior's particle that it stands for
    particle: Particles
    at_risk: bool = False  # it was picked for nearly breaking a constraint


@dataclass(frozen=True, eq=False)
class ScenarioSet:
    """A plan's scenarios: the central one, and then the others."""

    picks: list[Pick]
    weights: Array  # of the particles that are nearest to each
    told_apart: Array  # the review from which each may act on its own, or the horizon

    @property
    def rows(self) -> list[int]:
        return [one.row for one in self.picks]

    @property
    def opened(self) -> Array:
        return np.vstack([one.particle.opened for one in self.picks])


@dataclass(frozen=True)
class Worst:
    """The particle that comes nearest to breaking a constraint, in one stretch between the reviews to come."""

    row: int
    constraint: int
    stretch: int


def kept_safe(posterior: Posterior, ahead: Array, risk: float) -> Flags:
    """The particles in which the constraints must hold: all but the first to violate one, up to a weight of `risk`.

    `ahead` is a forecast's excess, from this review on.
    """
    so_far = np.maximum.accumulate(ahead.max(axis=1, initial=-np.inf), axis=1)
    too_many = posterior.weights @ (so_far > COVER_TOLERANCE) > risk
    order = np.argsort(-so_far[:, too_many.argmax() if too_many.any() else -1], kind="stable")
    kept = np.ones(len(order), dtype=bool)
    kept[order] = np.cumsum(posterior.weights[order]) > risk + 1e-12
    return kept & (posterior.weights > 1e-6 / len(order))


def uncovered(ahead: Array, kept: Flags, rows: list[int], above: float, first: int = 0) -> Worst | None:
    """The first kept particle whose excess is greater than `above`, and than that of every scenario in `rows`.

    The search begins at the `first` stretch, and takes the worst particle there.
    """
    if not ahead.size:
        return None
    worst = ahead[kept].max(axis=0)
    short = (worst > above) & (worst > ahead[rows].max(axis=0) + COVER_TOLERANCE)
    short[:, :first] = False
    if not short.any():
        return None
    stretch = int(short.any(axis=0).argmax())
    constraint = int(np.argmax(np.where(short[:, stretch], worst[:, stretch], -np.inf)))
    # The danger is greatest at the top of the wave that begins there, which may be another particle's.
    while stretch + 1 < short.shape[1] and 0 > worst[constraint, stretch] < worst[constraint, stretch + 1]:
        stretch += 1
    found = int(np.flatnonzero(kept)[ahead[kept, constraint, stretch].argmax()])
    return uncovered(ahead, kept, rows, above, stretch + 1) if found in rows else Worst(found, constraint, stretch)


def covering(ahead: Array, kept: Flags, rows: list[int], above: float, most: int) -> list[Worst]:
    """The `uncovered` particles, added one at a time until there are `most` scenarios, counting those in `rows`."""
    found: list[Worst] = []
    while len(rows) < most and (worst := uncovered(ahead, kept, rows, above)):
        found.append(worst)
        rows = [*rows, worst.row]
    return found


def extremes(posterior: Posterior, objectives: Array, kept: Flags) -> list[int]:
    """The kept particles whose objectives are low and high, if those differ."""
    objectives = np.nan_to_num(objectives)
    levels = posterior.quantiles(objectives, (0.05, 0.95))
    if np.ptp(levels) <= 1e-9 * np.abs(levels).max():
        return []
    return [int(np.flatnonzero(kept)[np.abs(objectives[kept] - level).argmin()]) for level in levels]


def scenarios_of(
    context: PlanningContext, review: int, posterior: Posterior, picks: list[Pick], policy: Policy, mean: float
) -> ScenarioSet:
    """The scenarios with their weights and branching times. `mean` is the policy's posterior mean objective."""
    latent = np.vstack([one.particle.latent for one in picks])
    opened = np.vstack([one.particle.opened for one in picks])
    forecast = context.predictor(policy, opened)
    places, own = posterior.whitened(posterior.particles.latent), posterior.whitened(latent)
    nearest = ((own**2).sum(axis=1) - 2 * places @ own.T).argmin(axis=1)
    weights = np.maximum(np.bincount(nearest, posterior.weights, len(picks)), LEAST_WEIGHT)
    with np.errstate(all="ignore"):
        weights = _calibrated_weights(weights / weights.sum(), forecast.objective, mean)
    reviews = context.reviews[review:]
    distances = np.zeros((len(picks), len(reviews)))
    for one, means in zip(context.series, forecast.means, strict=True):
        with np.errstate(all="ignore"):
            variances = one.variance(means, opened)
            squares = np.nan_to_num(2 * (means - means[0]) ** 2 / (variances + variances[0]))
        seen = [one.known_by(time) for time in reviews]
        squares[:, : seen[0]] = 0
        distances += np.cumsum(np.pad(squares, ((0, 0), (1, 0))), axis=1)[:, seen]
    told_apart = np.append(reviews, context.controls.horizon)[(distances < context.branching_distance).sum(axis=1)]
    return ScenarioSet(picks, weights / weights.sum(), told_apart)


def _calibrated_weights(weights: Array, objectives: Array, mean: float) -> Array:
    """The nearest weights that give this mean objective (Deville and Särndal 1992), changed at most fourfold."""
    offsets = objectives - weights @ objectives
    if np.abs(offsets).max() <= 1e-9 * abs(mean):
        return weights
    factors = 1 + offsets * (mean - weights @ objectives) / (weights @ offsets**2)
    return weights * np.clip(factors, 0.25, 4) if np.isfinite(factors).all() else weights
