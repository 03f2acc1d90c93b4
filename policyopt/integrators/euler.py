"""The forward Euler method with a step of one unit of time, of first order (Euler 1768).

Under the daily scheme this is the model itself, and no approximation.
"""

import numpy as np

from policyopt.integrators.base import AddData, Flows, Integrator, Propagator, Split
from policyopt.problem.arrays import Array, Symbolic


class DailyEuler(Integrator):
    """Forward Euler. Each flow is evaluated at the step's start, with each control at its mean over the step."""

    name = "daily Euler"
    order = 1
    scheme = "daily"
    points = (0.0, 1.0)
    nodes = (0,)
    weights = (1.0,)
    guesses = 0
    period = 1.0

    def propagator(self, split: Split, length: float, point: float) -> Propagator:
        time = point * length
        return Propagator(np.eye(len(split.A)) + time * split.A, time * split.b, time * split.B)

    def stages(self, flows: Flows, guess: list[Symbolic]) -> tuple[list[Symbolic], list[Symbolic]]:
        f = [flows(0, [])]
        return f, f

    def next_guess(self, f: list[Symbolic], guess: list[Symbolic], lengths: Array, add: AddData) -> list[Symbolic]:
        return []

    def control_point(self, place: int) -> float:
        return 0.5
