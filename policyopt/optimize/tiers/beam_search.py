"""Improve schedules of tiers by small changes. Unlike rounding, this sees the costs and the constraints."""

import numpy as np

from policyopt.interrupts import stop_if_interrupted
from policyopt.optimize.condensed.batch import BatchSimulator
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.tiers import Tiers

BEAM, NEIGHBOURS, PATIENCE, MOST_ROUNDS = 12, 96, 12, 150
CHARGES = (0.3, 1.0, 3.0, 30.0, 1e4)
"""Shares of the objective for each share by which a constraint is broken. A mild one lets the walk cut corners."""
FEASIBLE = 2e-4


def walk(
    simulator: BatchSimulator, controls: Controls, sizes: Array, starts: list[Array], seed: tuple[int, int]
) -> list[tuple[Array, float]]:
    """A beam search. Returns the best decisions met, each with its objective, the feasible ones first."""
    random, seen = np.random.default_rng(seed), dict[bytes, tuple[float, float]]()
    tiered = [
        (channel.shape, part)
        for channel, part in controls.parts()
        if isinstance(channel.shape, Tiers) and channel.shape.size
    ]

    def price(policies: list[Array]) -> list[bytes]:
        stop_if_interrupted()
        fresh = [key for key in dict.fromkeys(z.tobytes() for z in policies) if key not in seen]
        if fresh:
            prices = simulator(np.array([np.frombuffer(key) for key in fresh]))
            pairs = np.column_stack([prices.totals[:, 0], (prices.excess / sizes).max(axis=1, initial=0)])
            seen.update(zip(fresh, map(tuple, np.nan_to_num(pairs, nan=1e200).tolist()), strict=True))
        return fresh

    def rank(key: bytes) -> tuple[float, float]:
        return max(seen[key][1] - FEASIBLE, 0), seen[key][0]

    best = beam = price(starts)
    scale = min(abs(seen[key][0]) for key in beam) or 1.0
    for charge in CHARGES[: len(CHARGES) if len(sizes) else 1]:

        def merit(key: bytes, charge: float = charge) -> float:
            return seen[key][0] / scale + charge * rank(key)[0]

        beam, idle = sorted(dict.fromkeys(beam + best), key=merit)[:BEAM], 0
        for _ in range(MOST_ROUNDS):
            parents = [np.frombuffer(beam[index]) for index in random.integers(len(beam), size=NEIGHBOURS)]
            fresh, before = price([_neighbour(tiered, z, random) for z in parents]), merit(beam[0])
            beam, best = sorted(beam + fresh, key=merit)[:BEAM], sorted(best + fresh, key=rank)[:BEAM]
            if (idle := 0 if merit(beam[0]) < before - 1e-6 else idle + 1) == PATIENCE:
                break
    return [(np.frombuffer(key), seen[key][0]) for key in best]


def _neighbour(tiered: list[tuple[Tiers, slice]], z: Array, random: np.random.Generator) -> Array:
    z = z.copy()
    for _ in range(random.geometric(0.5)):
        shape, part = tiered[random.integers(len(tiered))]
        schedule = shape.schedule(z[part])
        edges = np.concatenate([[0], np.flatnonzero(np.diff(schedule)) + 1, [len(schedule)]])
        spell, kind = random.integers(len(edges) - 1), random.integers(5)
        begin, end = edges[spell : spell + 2]
        if kind == 0:  # the spell takes a review from a neighbour
            schedule[max(begin - 1, 0) if random.random() < 0.5 else min(end, len(schedule) - 1)] = schedule[begin]
        elif kind == 1:  # it, and some or all of those after it, come a review sooner or later
            stop, way = edges[random.integers(spell + 1, len(edges))], random.choice([-1, 1])
            moved = np.arange(max(begin + min(way, 0), 0), min(stop + max(way, 0), len(schedule)))
            schedule[moved] = schedule[np.clip(moved - way, 0, len(schedule) - 1)]
        else:  # it, or a stretch near one of its ends, or any stretch, takes another tier
            if kind > 2:
                begin = max(begin + random.integers(-2 * shape.stay, shape.stay + 1), 0)
                begin = min(begin, len(schedule) - 1) if random.random() < 0.7 else random.integers(len(schedule))
                end = begin + shape.stay + random.geometric(0.5) - 1
            schedule[begin:end] = np.clip(
                schedule[begin] + random.choice([-1, 1]) * random.geometric(0.8), 0, len(shape.tiers) - 1
            )
        z[part] = shape.decisions(shape.lasting(schedule))
    return z
