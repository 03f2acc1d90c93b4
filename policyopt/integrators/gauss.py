"""Exponential Gauss collocation with two nodes, of fourth order (Hochbruck and Ostermann 2005).

Within a step the flows are the straight line through their values at the nodes. The step solves for those values by
Gauss-Seidel sweeps, from the previous step's line.
"""

import math
from dataclasses import replace

import numpy as np

from policyopt.integrators.base import AddData, Flows, Integrator, Propagator, Split, exponentials, step_ratios
from policyopt.problem.arrays import Array, Symbolic

FIRST, SECOND = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6
SWEEPS = 3


class ExponentialGauss(Integrator):
    """Exponential Gauss collocation, the default integrator of the continuous scheme."""

    name = "exponential Gauss collocation"
    order = 4
    scheme = "continuous"
    points = (0.0, FIRST, SECOND, 1.0)
    nodes = (1, 2)
    weights = (0.5, 0.5)
    guesses = 2

    def propagator(self, split: Split, length: float, point: float) -> Propagator:
        level, slope = exponentials(split, length, point)
        return replace(level, W=np.hstack([SECOND * level.W - slope.W, slope.W - FIRST * level.W]) / (SECOND - FIRST))

    def stages(self, flows: Flows, guess: list[Symbolic]) -> tuple[list[Symbolic], list[Symbolic]]:
        f = list(guess)
        for _ in range(SWEEPS):
            before = list(f)
            for node in (0, 1):
                f[node] = flows(node, f)
        return f, before

    def next_guess(self, f: list[Symbolic], guess: list[Symbolic], lengths: Array, add: AddData) -> list[Symbolic]:
        ahead = [(1 + node * step_ratios(lengths) - FIRST) / (SECOND - FIRST) for node in (FIRST, SECOND)]
        return [f[0] + (f[1] - f[0]) * add(share) for share in ahead]
