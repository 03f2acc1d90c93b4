"""Semi-implicit exponential collocation at the Gauss points and the step's end, of fourth order, for stiff equations.

A node at the end makes it stiffly accurate (Prothero and Robinson 1974). Each sweep fixes the rate per person of
every outflow and solves for the states, as Patankar (1980) does. So the sweeps converge however large those rates are.
"""

from dataclasses import replace

import numpy as np

from policyopt.integrators.base import AddData, Flows, Integrator, Propagator, Split, exponentials
from policyopt.integrators.gauss import FIRST, SECOND
from policyopt.problem.arrays import Array, Symbolic

SWEEPS = 4


class SemiImplicit(Integrator):
    """The stiff integrator. It has the points and weights of `ExponentialGauss`, and takes about four times as long."""

    name = "semi-implicit collocation"
    order = 4
    scheme = "continuous"
    points = (0.0, FIRST, SECOND, 1.0)
    nodes = (1, 2, 3)
    weights = (0.5, 0.5, 0.0)
    guesses = 1
    is_stiff = True

    def propagator(self, split: Split, length: float, point: float) -> Propagator:
        level, slope, curve = exponentials(split, length, point, terms=3)
        basis = np.linalg.inv(np.vander(self.points[1:], increasing=True))  # each node's parabola, in a column
        return replace(level, W=np.hstack([a * level.W + b * slope.W + 2 * c * curve.W for a, b, c in basis.T]))

    def stages(self, flows: Flows, guess: list[Symbolic]) -> tuple[list[Symbolic], list[Symbolic]]:
        f = guess * len(self.nodes)
        for _ in range(SWEEPS):
            before = f
            f = flows.implicitly(f)
        return f, before

    def next_guess(self, f: list[Symbolic], guess: list[Symbolic], lengths: Array, add: AddData) -> list[Symbolic]:
        return f[-1:]
