"""Tiers at a review: a diving heuristic fixes those that are about to be acted on, and the later ones stay relaxed."""

import math

import numpy as np

from policyopt.optimize.local.descent import Descent
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.shooting.scenarios import ScenarioProgram
from policyopt.studies.replanning.descents import descended

ON_A_TIER = 1e-6


def by_diving(tree: ScenarioProgram, descent: Descent, until: float, scale: float) -> Descent:
    """The descent with each decision before a time on a tier, for its least stay: the best of the nearest tiers."""
    for channel, part in tree.controls.parts():
        if not (shape := channel.tiered):
            continue
        tier = shape.in_force
        place = len(shape.leading)
        while place < shape.size and shape.edges[place] < until - 1e-9 * shape.every:
            share = descent.here.x[part][place]
            below, above = np.searchsorted(shape.shares, [share + ON_A_TIER, share - ON_A_TIER]) - [1, 0]
            near = {max(int(below), 0), min(int(above), len(shape.shares) - 1)}
            tried = []
            for choice in sorted(near if tier is None else near | {tier}):
                held = 1 if choice == tier else shape.stay
                columns = tree.columns[:, part][:, place : place + held].ravel()
                there = np.abs(descent.here.x[columns] - shape.shares[choice]).max() <= ON_A_TIER
                if there:
                    tried = [(descent, choice, held, columns)]
                    break
                holding = tree.holding(columns, shape.shares[choice])
                tried.append((descended(holding, descent.here.x, descent.multipliers, scale), choice, held, columns))
            descent, tier, held, columns = min(tried, key=lambda one: one[0].here.rank)
            tree = tree.holding(columns, shape.shares[tier])
            place += held
    return descent


def on_tiers(controls: Controls, z: Array) -> tuple[Array, float]:
    """The decisions with each tier rounded, and the time until which that commits to nothing unplanned."""
    z = z.copy()
    sound_until = math.inf
    for channel, part in controls.parts():
        if shape := channel.tiered:
            rounded = shape.decisions(shape.lasting(shape.schedule(z[part])))
            moved = np.flatnonzero(np.abs(rounded - z[part]) > ON_A_TIER)
            if len(moved := moved[moved >= len(shape.leading)]):
                sound_until = min(sound_until, shape.edges[max(moved[0] - shape.stay + 1, 0)])
            z[part] = rounded
    return z, sound_until
