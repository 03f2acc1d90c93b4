"""Incremental cost-effectiveness analysis: dominance, extended dominance, ratios (ICERs) and net monetary benefit.

See Drummond et al. (2015), Methods for the Economic Evaluation of Health Care Programmes, 4th edition.
"""

from dataclasses import dataclass

import numpy as np

from policyopt.problem.arrays import Array, Flags

CHEAPEST, EFFICIENT, DOMINATED, BREAKS = "cheapest", "efficient", "dominated", "breaks a constraint"
ROUNDING_SHARE = 1e-9  # a difference below this share of the greatest value is the simulator's rounding


@dataclass(frozen=True, eq=False)
class Ranking:
    """Each option's standing."""

    verdicts: list[str]
    ratios: Array  # its extra cost for each unit of harm averted; NaN where it has none
    frontier: list[int]  # the options worth having, the cheapest first. Each one's ratio is against the one before


def rank(places: Array, allowed: Flags, nothing: int | None) -> Ranking:
    """Rank options by their cost and harm, which are the columns of `places`.

    Only those that are `allowed` compete, unless none is. If `nothing`, the row of no intervention, is not allowed, it
    dominates no other, but is still the comparator of the cheapest.
    """
    places = _without_rounding(places)
    rows = np.flatnonzero(allowed if allowed.any() else ~allowed).tolist()
    verdicts = [BREAKS] * len(places)
    ratios = np.full(len(places), np.nan)
    own_verdicts, ratios[rows] = incremental_ratios(places[rows])
    for row, verdict in zip(rows, own_verdicts, strict=True):
        verdicts[row] = verdict
    frontier = sorted((row for row in rows if verdicts[row] in (CHEAPEST, EFFICIENT)), key=lambda row: places[row, 0])
    if nothing is not None and nothing not in rows:
        extra_cost, extra_harm = places[frontier[0]] - places[nothing]
        if (places[rows] <= places[nothing]).all(axis=1).any():
            verdicts[nothing] = DOMINATED
        elif extra_cost > 0 > extra_harm:
            verdicts[nothing], verdicts[frontier[0]] = CHEAPEST, EFFICIENT
            ratios[frontier[0]] = -extra_cost / extra_harm
            frontier.insert(0, nothing)
    return Ranking(verdicts, ratios, frontier)


def incremental_ratios(places: Array) -> tuple[list[str], Array]:
    """Verdicts and ratios, from each option's cost and harm. One that a mix beats is dominated by extension."""
    verdicts = [DOMINATED] * len(places)
    ratios = np.full(len(places), np.nan)
    kept: list[int] = []

    def ratio(dearer: int, cheaper: int) -> float:
        return float((places[dearer, 0] - places[cheaper, 0]) / (places[cheaper, 1] - places[dearer, 1]))

    for index in np.lexsort(places.T[::-1]).tolist():
        if kept and places[index, 1] >= places[kept[-1], 1]:
            verdicts[index] = "the same as another" if (places[index] == places[kept[-1]]).all() else DOMINATED
            continue
        while len(kept) > 1 and ratio(index, kept[-1]) < ratios[kept[-1]]:
            beaten = kept.pop()
            verdicts[beaten], ratios[beaten] = "dominated by extension", np.nan
        verdicts[index], ratios[index] = (EFFICIENT, ratio(index, kept[-1])) if kept else (CHEAPEST, np.nan)
        kept.append(index)
    return verdicts, ratios


def net_benefits(places: Array, threshold: float, comparator: int) -> Array:
    """The harm that each option averts over the comparator, valued at the threshold, less its extra cost."""
    return np.asarray((places[comparator] - places) @ [1.0, threshold])


def _without_rounding(places: Array) -> Array:
    """The places with all but equal values made equal, since a ratio over rounding errors means nothing."""
    close = np.abs(places[:, None] - places[None]) <= ROUNDING_SHARE * np.abs(places).max(axis=0)
    return np.take_along_axis(places, close.argmax(axis=1), axis=0)
