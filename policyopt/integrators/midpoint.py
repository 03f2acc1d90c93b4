"""The exponential midpoint rule, of second order, with an Adams-Bashforth predictor (Hochbruck and Ostermann 2010).

It evaluates the flows only once in a step, so a large model's multistart uses it as a cheap approximation.
"""

import numpy as np

from policyopt.integrators.base import AddData, Flows, Integrator, Propagator, Split, exponentials, step_ratios
from policyopt.problem.arrays import Array, Symbolic


class ExponentialMidpoint(Integrator):
    """The exponential midpoint rule. A step passes on its prediction of the next step's flows, and its own flows."""

    name = "exponential midpoint"
    order = 2
    scheme = "continuous"
    points = (0.0, 0.5, 1.0)
    nodes = (1,)
    weights = (1.0,)
    guesses = 2
    sees_slopes = False

    def propagator(self, split: Split, length: float, point: float) -> Propagator:
        return exponentials(split, length, point)[0]

    def stages(self, flows: Flows, guess: list[Symbolic]) -> tuple[list[Symbolic], list[Symbolic]]:
        f = [flows(0, guess[:1])]
        return f, f

    def next_guess(self, f: list[Symbolic], guess: list[Symbolic], lengths: Array, add: AddData) -> list[Symbolic]:
        # The next midpoint depends on the mean flow over the first half of its step, so extrapolate to a quarter.
        ahead = lengths * (1 + step_ratios(lengths) / 2) / (lengths + np.append(lengths[0], lengths[:-1]))
        return [f[0] + add(ahead) * (f[0] - guess[1]), f[0]]
