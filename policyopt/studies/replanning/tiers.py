"""Tiers at a review: a diving heuristic fixes those that are about to be acted on, and the later ones stay relaxed."""

import math
from typing import NamedTuple

import numpy as np

from policyopt.optimize.local.descent import Descent
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.shooting.scenarios import ScenarioProgram
from policyopt.studies.replanning.descents import local_solve

TIER_TOLERANCE = 1e-6


class _Dive(NamedTuple):
    """A solve with some decisions fixed on one tier."""

    descent: Descent
    tier: int
    held: int  # how many decisions
    columns: Indices


def by_diving(tree: ScenarioProgram, descent: Descent, until: float, scale: float) -> Descent:
    """Fix each decision before `until` to the best of its nearest tiers, and solve the rest again.

    A new tier is fixed for its minimum stay.
    """
    for channel, part in tree.controls.parts():
        if not (shape := channel.tiered):
            continue
        tier = shape.in_force
        place = len(shape.leading)
        while place < shape.size and shape.edges[place] < until - 1e-9 * shape.every:
            share = descent.here.x[part][place]
            below, above = np.searchsorted(shape.shares, [share + TIER_TOLERANCE, share - TIER_TOLERANCE]) - [1, 0]
            near = {max(int(below), 0), min(int(above), len(shape.shares) - 1)}
            tried = []
            for choice in sorted(near if tier is None else near | {tier}):
                held = 1 if choice == tier else shape.stay
                columns = tree.columns[:, part][:, place : place + held].ravel()
                there = np.abs(descent.here.x[columns] - shape.shares[choice]).max() <= TIER_TOLERANCE
                if there:
                    tried = [_Dive(descent, choice, held, columns)]
                    break
                holding = tree.holding(columns, shape.shares[choice])
                found = local_solve(holding, descent.here.x, descent.multipliers, scale)
                tried.append(_Dive(found, choice, held, columns))
            descent, tier, held, columns = min(tried, key=lambda one: one.descent.here.rank)
            tree = tree.holding(columns, shape.shares[tier])
            place += held
    return descent


def on_tiers(controls: Controls, z: Array) -> tuple[Array, float]:
    """The decisions with each tier rounded, and the time until which the rounding changes nothing."""
    z = z.copy()
    sound_until = math.inf
    for channel, part in controls.parts():
        if shape := channel.tiered:
            rounded = shape.decisions(shape.lasting(shape.schedule(z[part])))
            moved = np.flatnonzero(np.abs(rounded - z[part]) > TIER_TOLERANCE)
            if len(moved := moved[moved >= len(shape.leading)]):
                sound_until = min(sound_until, shape.edges[max(moved[0] - shape.stay + 1, 0)])
            z[part] = rounded
    return z, sound_until
