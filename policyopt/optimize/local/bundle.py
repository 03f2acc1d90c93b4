"""Cutting planes of the Lagrangian, as in a bundle method (Lemaréchal 1975; Schramm and Zowe 1992).

On a kink, each side's gradient promises a gain that the other side takes back. With the gradients of nearby points
as further planes, a linear program can follow the kink, and can show that no direction along it leads down.
"""

from dataclasses import dataclass

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.shooting.base import Evaluation

MOST_PLANES = 60
NEARBY = 2.5  # times the trust region


@dataclass(frozen=True, eq=False)
class _Plane:
    at: Evaluation
    multipliers: Array
    gradient: Array


class Bundle:
    """The planes at some points that a solver has tried. The objective is in units of `scale`."""

    def __init__(self, scale: float) -> None:
        self._scale = scale
        self._planes: list[_Plane] = []

    def add(self, at: Evaluation, multipliers: Array) -> None:
        gradient = at.gradient(1 / self._scale, multipliers)
        if np.isfinite(gradient).all():
            self._planes = [*self._planes[1 - MOST_PLANES :], _Plane(at, multipliers, gradient)]

    def near(self, at: Evaluation, region: Array, rows_gradient: Array) -> tuple[Array, Array]:
        """The gradient of the objective according to each nearby plane, and how far each lies below it here.

        `rows_gradient` is the gradient of the rows here, weighted by their multipliers.
        """
        x = at.point.x
        planes = [one for one in self._planes if (np.abs(one.at.point.x - x) <= NEARBY * region).all()]
        errors = []
        for plane in planes:
            rise = (at.point.objective - plane.at.point.objective) / self._scale
            rise += float(plane.multipliers @ (at.excess - plane.at.excess))
            errors.append(abs(rise - plane.gradient @ (x - plane.at.point.x)))
        return np.reshape([plane.gradient - rows_gradient for plane in planes], (-1, len(x))), np.array(errors)
