"""Decisions under uncertainty: acceptability curves, expected loss, and the value of information (EVPI and EVPPI).

Fenwick, Claxton and Sculpher (2001), Health Econ. 10, 779, has the curves and their frontier. EVPPI is by regression,
after Strong, Oakley and Brennan (2014), Med. Decis. Making 34, 311.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from policyopt.jobs import one_thread
from policyopt.problem.arrays import Array
from policyopt.progress import Progress
from policyopt.studies.cost_effectiveness import ROUNDING_SHARE
from policyopt.studies.uncertain.clusters import Clusters
from policyopt.studies.uncertain.paired import Draws, Paired
from policyopt.studies.uncertain.regression import conditional_mean

THRESHOLD_STEPS = 100
FEWEST_DRAWS, MOST_DRAWS = 100, 100_000  # for a regression


@dataclass(frozen=True, eq=False)
class Acceptability:
    """How each option stands at one threshold. Each figure has its standard error beside it."""

    threshold: float
    chance_best: Array  # options that tie in a draw share it
    chance_best_error: Array
    expected_loss: Array  # of net benefit, against the best option of each draw
    expected_loss_error: Array

    @property
    def leader(self) -> int:
        """The option with the greatest expected net benefit. Its expected loss is the EVPI."""
        return int(self.expected_loss.argmin())

    @property
    def evpi(self) -> "Value":
        return Value(float(self.expected_loss[self.leader]), float(self.expected_loss_error[self.leader]))


@dataclass(frozen=True, order=True)
class Value:
    """A mean over the draws, with its standard error."""

    amount: float
    error: float


@dataclass(frozen=True, eq=False)
class Analysis:
    """A probabilistic analysis of the options: acceptability curves and the value of information."""

    paired: Paired
    harms: Array  # by draw and option: the cost, and the effect with the sign that makes less of it better
    curves: list[Acceptability]
    now: Acceptability | None  # at the threshold
    groups: Mapping[str, Sequence[str]]
    partial: dict[str, Value]  # the EVPPI of each parameter and group, at the threshold

    def saving(self, row: int, over: int, weights: Sequence[float]) -> Value:
        """What one option saves on another, in a weighted sum of the cost and the harm."""
        saved = (self.harms[:, over] - self.harms[:, row]) @ weights
        return Value(float(saved.mean()), float(self.paired.draws.clusters.standard_error(saved)))

    def ratio_error(self, row: int, over: int, ratio: float) -> float:
        """The standard error of one option's cost-effectiveness ratio against another, by the delta method."""
        return self.saving(row, over, [1.0, ratio]).error / self.saving(row, over, [0.0, 1.0]).amount


def analyse(
    paired: Paired,
    sign: float,
    ratios: Array,
    threshold: float | None,
    groups: Mapping[str, Sequence[str]],
    progress: Progress,
) -> Analysis:
    """The curves and, at any threshold, the value of information. `sign` makes the effect a harm."""
    harms = paired.places * [1, sign]
    curves = {one: _acceptability(harms, one, paired.draws.clusters) for one in _thresholds(harms, ratios, threshold)}
    now = None if threshold is None else curves[threshold]
    partial = _evppi_of_all(harms, now, paired.draws, groups, progress) if now else {}
    return Analysis(paired, harms, list(curves.values()), now, groups, partial)


def _losses(harms: Array, threshold: float) -> Array:
    """By draw and option, the net benefit that is lost against the draw's best. `harms` has cost and harm last."""
    totals = harms @ [1.0, threshold]
    lost = totals - totals.min(axis=1, keepdims=True)
    rounding = ROUNDING_SHARE * (np.abs(harms) @ [1.0, threshold]).max(axis=1, keepdims=True)
    return np.where(lost > rounding, lost, 0.0)


def _acceptability(harms: Array, threshold: float, clusters: Clusters) -> Acceptability:
    """Each option's chance of being best, and its expected loss."""
    lost = _losses(harms, threshold)
    wins = (lost == 0) / (lost == 0).sum(axis=1, keepdims=True)
    errors = clusters.standard_error
    return Acceptability(threshold, wins.mean(axis=0), errors(wins), lost.mean(axis=0), errors(lost))


def _thresholds(harms: Array, ratios: Array, threshold: float | None) -> list[float]:
    """Round thresholds from 0 to twice the given one, or further if that is needed to show the options' `ratios`."""
    spread_of_cost, spread_of_harm = np.ptp(harms, axis=1).mean(axis=0)
    usual = spread_of_cost / spread_of_harm if spread_of_cost and spread_of_harm else 1.0
    top = 2 * (np.nanmax(ratios) if (ratios > 0).any() else threshold or usual)
    if threshold:
        top = np.clip(top, 2 * threshold, 10 * threshold)
    power = 10.0 ** np.floor(np.log10(top))
    top = power * next(factor for factor in (1, 2, 3, 4, 5, 10, 20) if factor * power >= top)
    steps = {float(f"{step:.12g}") for step in np.linspace(0, top, THRESHOLD_STEPS + 1)}
    steps |= {ratio for ratio in ratios.tolist() if 0 < ratio < top}  # where the EVPI has its peaks
    return sorted(steps if threshold is None else steps | {threshold})


def _evppi_of_all(
    harms: Array, now: Acceptability, draws: Draws, groups: Mapping[str, Sequence[str]], progress: Progress
) -> dict[str, Value]:
    """The EVPPI of each parameter and each group. Any that needs more draws than there are is left out."""
    sets = {name: {name} for name in draws.names} | {name: set(members) for name, members in groups.items()}
    lost = _losses(harms[:MOST_DRAWS], now.threshold)
    clusters = draws.clusters.first(len(lost))
    found = {}
    with one_thread():
        for done, (name, members) in enumerate(sets.items()):
            progress("the value of information", None, f"{done} of {len(sets)}")
            if len(members) == len(draws.names) and not draws.drifting:
                found[name] = now.evpi
            elif clusters.count >= FEWEST_DRAWS:
                inputs = draws.values[: len(lost), [one in members for one in draws.names]]
                found[name] = min(_evppi(inputs, lost, now.leader, clusters), now.evpi)
    # Knowing a group includes knowing each part of it, so it is worth at least as much.
    return {name: max(found[part] for part in found if sets[part] <= sets[name]) for name in found}


def _evppi(inputs: Array, lost: Array, leader: int, clusters: Clusters) -> Value:
    """The EVPPI of the inputs: the mean gain over the leader from choosing the option that they predict to be best.

    The gain comes from the runs, not the regression. So it is never above the EVPI, and an error of the
    regression matters only where it changes the choice.
    """
    gains = lost[:, [leader]] - lost
    expected = np.zeros_like(gains)
    for rival in np.flatnonzero((gains > 0).any(axis=0)):
        expected[:, rival] = conditional_mean(inputs, gains[:, rival], clusters)
    chosen = np.where(expected.max(axis=1) > 0, expected.argmax(axis=1), leader)
    gained = gains[np.arange(len(gains)), chosen]
    return Value(max(float(gained.mean()), 0.0), float(clusters.standard_error(gained)))
