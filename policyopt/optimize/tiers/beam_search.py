"""Stochastic beam search (Russell and Norvig 2010) on schedules of tiers. Unlike rounding, it sees costs and limits."""

import numpy as np

from policyopt.interrupts import stop_if_interrupted
from policyopt.problem.arrays import Array
from policyopt.problem.controls.tiers import Tiers
from policyopt.shooting.base import Program

BEAM = 12  # schedules that are kept
NEIGHBOURS = 96  # that are tried in each round
PATIENCE = 12  # rounds with no improvement, after which the next penalty is used
MOST_ROUNDS = 150
CHARGES = (0.3, 1.0, 3.0, 30.0, 1e4)
"""Penalties on constraint violation, as shares of the objective. A mild one lets the search cross infeasible ground."""
VIOLATION_TOLERANCE = 2e-4


def walk(program: Program, starts: list[Array], seed: tuple[int, int]) -> list[tuple[Array, float]]:
    """The best decisions met, each with its objective, the feasible ones first."""
    random = np.random.default_rng(seed)
    objectives: dict[bytes, float] = {}
    violations: dict[bytes, float] = {}
    tiered = [(shape, part) for channel, part in program.controls.parts() if (shape := channel.tiered)]

    def evaluated(policies: list[Array]) -> list[bytes]:
        stop_if_interrupted()
        fresh = [key for key in dict.fromkeys(z.tobytes() for z in policies) if key not in objectives]
        for key, point in zip(fresh, program.points([np.frombuffer(key) for key in fresh]), strict=True):
            objectives[key], violations[key] = (point.objective, point.violation) if point.is_finite else (1e200, 1e200)
        return fresh

    def rank(key: bytes) -> tuple[float, float]:
        return max(violations[key] - VIOLATION_TOLERANCE, 0), objectives[key]

    best = beam = evaluated(starts)
    scale = min(abs(objectives[key]) for key in beam) or 1.0
    for charge in CHARGES if program.rows else CHARGES[:1]:

        def merit(key: bytes, charge: float = charge) -> float:
            return objectives[key] / scale + charge * rank(key)[0]

        beam = sorted(dict.fromkeys(beam + best), key=merit)[:BEAM]
        idle = 0
        for _ in range(MOST_ROUNDS):
            parents = [np.frombuffer(beam[index]) for index in random.integers(len(beam), size=NEIGHBOURS)]
            before = merit(beam[0])
            fresh = evaluated([_neighbour(tiered, z, random) for z in parents])
            beam = sorted(beam + fresh, key=merit)[:BEAM]
            best = sorted(best + fresh, key=rank)[:BEAM]
            idle = 0 if merit(beam[0]) < before - 1e-6 else idle + 1
            if idle == PATIENCE:
                break
    return [(np.frombuffer(key), objectives[key]) for key in best]


def _neighbour(tiered: list[tuple[Tiers, slice]], z: Array, random: np.random.Generator) -> Array:
    z = z.copy()
    for _ in range(random.geometric(0.5)):
        shape, part = tiered[random.integers(len(tiered))]
        schedule = shape.schedule(z[part])
        edges = [0, *(np.flatnonzero(schedule[1:] != schedule[:-1]) + 1).tolist(), len(schedule)]
        spell, kind = random.integers(len(edges) - 1), random.integers(5)
        begin, end = edges[spell : spell + 2]
        if kind == 0:  # the spell takes a review from a neighbour
            schedule[max(begin - 1, 0) if random.random() < 0.5 else min(end, len(schedule) - 1)] = schedule[begin]
        elif kind == 1:  # it, and some or all of those after it, come a review sooner or later
            stop = edges[random.integers(spell + 1, len(edges))]
            way = _either_way(random)
            moved = np.arange(max(begin + min(way, 0), 0), min(stop + max(way, 0), len(schedule)))
            schedule[moved] = schedule[np.clip(moved - way, 0, len(schedule) - 1)]
        else:  # it, or a stretch near one of its ends, or any stretch, takes another tier
            if kind > 2:
                begin = max(begin + int(random.integers(-2 * shape.stay, shape.stay + 1)), 0)
                begin = min(begin, len(schedule) - 1) if random.random() < 0.7 else int(random.integers(len(schedule)))
                end = begin + shape.stay + random.geometric(0.5) - 1
            tier = schedule[begin] + _either_way(random) * random.geometric(0.8)
            schedule[begin:end] = min(max(tier, 0), len(shape.tiers) - 1)
        z[part] = shape.decisions(shape.lasting(schedule))
    return z


def _either_way(random: np.random.Generator) -> int:
    return 1 if random.integers(2) else -1
