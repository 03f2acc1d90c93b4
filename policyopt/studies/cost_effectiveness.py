"""Incremental cost-effectiveness analysis: dominance, extended dominance, ratios (ICERs) and net monetary benefit.

See Drummond et al. (2015), Methods for the Economic Evaluation of Health Care Programmes, 4th edition.
"""

from dataclasses import dataclass

import numpy as np

from policyopt.problem.arrays import Array, Flags

CHEAPEST, EFFICIENT, DOMINATED, BREAKS = "cheapest", "efficient", "dominated", "breaks a constraint"
ROUNDING_SHARE = 1e-9  # a difference below this share of the greatest value is round-off error


@dataclass(frozen=True, eq=False)
class Ranking:
    """Each option's verdict and ratio, and the efficiency frontier."""

    verdicts: list[str]
    ratios: Array  # its extra cost for each unit of harm averted; NaN where it has none
    frontier: list[int]  # the options worth having, the cheapest first. Each one's ratio is against the one before


def rank(points: Array, allowed: Flags, nothing: int | None) -> Ranking:
    """Rank options by their cost and harm, which are the columns of `points`.

    Only the `allowed` options compete, unless none is allowed. `nothing` is the row of no intervention. If it is not
    allowed it dominates no other option, but the cheapest is still compared with it.
    """
    points = _without_rounding(points)
    rows = np.flatnonzero(allowed if allowed.any() else ~allowed).tolist()
    verdicts = [BREAKS] * len(points)
    ratios = np.full(len(points), np.nan)
    own_verdicts, ratios[rows] = incremental_ratios(points[rows])
    for row, verdict in zip(rows, own_verdicts, strict=True):
        verdicts[row] = verdict
    frontier = sorted((row for row in rows if verdicts[row] in (CHEAPEST, EFFICIENT)), key=lambda row: points[row, 0])
    if nothing is not None and nothing not in rows:
        extra_cost, extra_harm = points[frontier[0]] - points[nothing]
        if (points[rows] <= points[nothing]).all(axis=1).any():
            verdicts[nothing] = DOMINATED
        elif extra_cost > 0 > extra_harm:
            verdicts[nothing], verdicts[frontier[0]] = CHEAPEST, EFFICIENT
            ratios[frontier[0]] = -extra_cost / extra_harm
            frontier.insert(0, nothing)
    return Ranking(verdicts, ratios, frontier)


def incremental_ratios(points: Array) -> tuple[list[str], Array]:
    """Verdicts and ICERs, from each option's cost and harm. Extended dominance means that a mix of two beats it."""
    verdicts = [DOMINATED] * len(points)
    ratios = np.full(len(points), np.nan)
    kept: list[int] = []

    def ratio(costlier: int, cheaper: int) -> float:
        return float((points[costlier, 0] - points[cheaper, 0]) / (points[cheaper, 1] - points[costlier, 1]))

    for index in np.lexsort(points.T[::-1]).tolist():
        if kept and points[index, 1] >= points[kept[-1], 1]:
            verdicts[index] = "the same as another" if (points[index] == points[kept[-1]]).all() else DOMINATED
            continue
        while len(kept) > 1 and ratio(index, kept[-1]) < ratios[kept[-1]]:
            beaten = kept.pop()
            verdicts[beaten], ratios[beaten] = "dominated by extension", np.nan
        verdicts[index], ratios[index] = (EFFICIENT, ratio(index, kept[-1])) if kept else (CHEAPEST, np.nan)
        kept.append(index)
    return verdicts, ratios


def net_benefits(points: Array, threshold: float, comparator: int) -> Array:
    """The harm that each option averts over the comparator, valued at the threshold, less its extra cost."""
    return np.asarray((points[comparator] - points) @ [1.0, threshold])


def _without_rounding(points: Array) -> Array:
    """The points with nearly equal values made equal, since a ratio of round-off errors means nothing."""
    close = np.abs(points[:, None] - points[None]) <= ROUNDING_SHARE * np.abs(points).max(axis=0)
    return np.take_along_axis(points, close.argmax(axis=1), axis=0)
