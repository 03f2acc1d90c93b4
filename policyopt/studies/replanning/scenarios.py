"""Scenario reduction: the few particles that stand for a belief in a plan, and when the data could tell them apart."""

from dataclasses import dataclass

import numpy as np

from policyopt.inference.belief import Belief
from policyopt.inference.watched import Watched
from policyopt.problem.arrays import Array, Flags
from policyopt.studies.replanning.prediction import Prediction

NEAR_EXCESS = -0.2  # an excess below this is too far from its bound to need a scenario
COVERED = 5e-4  # the excess by which the scenarios may fall short of the worst particle that is to be kept safe
TOLD_APART = 16.0  # the squared distance, in standard deviations of the noise, between two scenarios' data
LEAST_WEIGHT = 0.02
FEW_SCENARIOS = 4  # that a plan begins with, and adds at a time


@dataclass(frozen=True, eq=False)
class Chosen:
    """The particles that are a plan's scenarios: the central one, and then the others."""

    rows: list[int]  # among the particles
    opened: Array
    weights: Array  # of the particles that are nearest to each
    told_apart: Array  # the review from which each may act on its own, or the horizon


def kept_safe(belief: Belief, ahead: Array, risk: float) -> Flags:
    """The particles in which the constraints are to hold: all but those that break one soonest, up to the risk.

    `ahead` is a forecast's excess, from this review on.
    """
    so_far = np.maximum.accumulate(ahead.max(axis=1, initial=-np.inf), axis=1)
    too_many = belief.weights @ (so_far > COVERED) > risk
    order = np.argsort(-so_far[:, too_many.argmax() if too_many.any() else -1], kind="stable")
    kept = np.ones(len(order), dtype=bool)
    kept[order] = np.cumsum(belief.weights[order]) > risk + 1e-12
    return kept & (belief.weights > 1e-6 / len(order))


def central(belief: Belief) -> int:
    """The particle nearest to the belief's mean, of those that have a fair weight."""
    distances = (_whitened(belief) ** 2).sum(axis=1)
    return int(np.argmin(np.where(belief.weights >= 0.1 * belief.weights.max(), distances, np.inf)))


def uncovered(ahead: Array, kept: Flags, rows: list[int], above: float) -> int | None:
    """The worst kept particle, at the first time when it is above some excess and above all of these rows."""
    if not ahead.size:
        return None
    worst = ahead[kept].max(axis=0)
    short = (worst > above) & (worst > ahead[rows].max(axis=0) + COVERED)
    if not short.any():
        return None
    stretch = int(short.any(axis=0).argmax())
    constraint = int(np.argmax(np.where(short[:, stretch], worst[:, stretch], -np.inf)))
    # The danger is greatest at the top of the wave that begins there, which may be another particle's.
    while stretch + 1 < short.shape[1] and 0 > worst[constraint, stretch] < worst[constraint, stretch + 1]:
        stretch += 1
    found = int(np.flatnonzero(kept)[ahead[kept, constraint, stretch].argmax()])
    return found if found not in rows else uncovered(ahead[:, :, stretch + 1 :], kept, rows, above)


def covering(ahead: Array, kept: Flags, rows: list[int], above: float, most: int) -> list[int]:
    """These rows, and then each that is `uncovered`, up to so many in all."""
    while len(rows) < most and (found := uncovered(ahead, kept, rows, above)) is not None:
        rows = [*rows, found]
    return rows


def chosen(belief: Belief, forecast: Prediction, ahead: Array, kept: Flags) -> list[int]:
    """The central particle, those that come nearest to breaking a constraint, and in any places left the extremes."""
    rows = covering(ahead, kept, [central(belief)], NEAR_EXCESS, FEW_SCENARIOS)
    objectives = np.nan_to_num(forecast.objective)
    for level in belief.quantiles(objectives, (0.05, 0.95)):
        found = int(np.flatnonzero(kept)[np.abs(objectives[kept] - level).argmin()])
        if (
            len(rows) < FEW_SCENARIOS
            and not (belief.particles.samples[rows] == belief.particles.samples[found]).all(1).any()
        ):
            rows.append(found)
    return rows


def scenarios_of(
    belief: Belief, forecast: Prediction, rows: list[int], series: list[Watched], reviews: Array, horizon: float
) -> Chosen:
    """The scenarios of these particles. `reviews` are this one and those to come."""
    places = _whitened(belief)
    nearest = ((places[:, None] - places[rows]) ** 2).sum(axis=2).argmin(axis=1)
    weights = np.maximum(np.bincount(nearest, belief.weights, len(rows)), LEAST_WEIGHT)
    with np.errstate(all="ignore"):
        mean = float(belief.weights @ forecast.objective)
        weights = _calibrated(weights / weights.sum(), forecast.objective[rows], mean)
    distances = np.zeros((len(rows), len(reviews)))
    for one, means in zip(series, forecast.means, strict=True):
        own = means[rows]
        with np.errstate(all="ignore"):
            variances = one.variance(own, belief.particles.opened[rows])
            squares = np.nan_to_num(2 * (own - own[0]) ** 2 / (variances + variances[0]))
        known = [one.known_by(time) for time in reviews]
        squares[:, : known[0]] = 0
        distances += np.cumsum(np.pad(squares, ((0, 0), (1, 0))), axis=1)[:, known]
    told_apart = np.append(reviews, horizon)[(distances < TOLD_APART).sum(axis=1)]
    return Chosen(rows, belief.particles.opened[rows], weights / weights.sum(), told_apart)


def _calibrated(weights: Array, objectives: Array, mean: float) -> Array:
    """The nearest weights that give the belief's own mean objective (Deville and Särndal 1992), within reason."""
    offsets = objectives - weights @ objectives
    factors = 1 + offsets * (mean - weights @ objectives) / (weights @ offsets**2)
    return weights * np.clip(factors, 0.25, 4) if np.isfinite(factors).all() else weights


def _whitened(belief: Belief) -> Array:
    """The particles about their mean, in coordinates in which the belief has unit variance in every direction."""
    samples = belief.particles.samples
    offsets = samples - belief.weights @ samples
    offsets = offsets / (np.sqrt(belief.weights @ offsets**2) + 1e-12 * np.abs(samples).max(axis=0) + 1e-100)
    variances, axes = np.linalg.eigh(offsets.T @ (offsets * belief.weights[:, None]))
    return np.asarray(offsets @ axes / np.sqrt(np.maximum(variances, 1e-9)))
